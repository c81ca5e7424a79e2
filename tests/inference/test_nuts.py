from types import SimpleNamespace

import torch

from botorch_levelset.inference import nuts
from botorch_levelset.inference.smc import Particles
from tests.helpers import close, randn, tensor


def test_the_chain_starts_at_the_mean_and_is_thinned_evenly_up_to_its_end(monkeypatch):
    draws, seen = randn(6, 2).repeat_interleave(2, 0), {}

    def chain(potential, initial_params, **_):
        seen.update(start=initial_params["position"], potential=potential(initial_params))
        return SimpleNamespace(run=lambda: None, get_samples=lambda: {"position": draws})

    infer = SimpleNamespace(NUTS=lambda potential_fn: potential_fn, MCMC=chain)
    monkeypatch.setattr(nuts, "pyro_inference", lambda: infer)
    before = Particles(tensor([[1, 0], [0, 2], [3, 1]]), tensor([0.2, 0.3, 0.5]), rejuvenations=4)
    draws[::2] += torch.eye(6, 2).to(draws)
    after = nuts.by_nuts(lambda x: -x.square().sum(-1), before, warmup=5, draws=12)
    close(seen["start"], [1.7, 1.1])
    close(seen["potential"], 4.1)
    close(after.positions, draws[[3, 7, 11]])
    close(after.weights, [1 / 3] * 3)
    close(after.acceptance, 7 / 11)
    assert after.rejuvenations == 5
