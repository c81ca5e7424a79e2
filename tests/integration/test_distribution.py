import pytest
import torch
from torch import distributions as D

from botorch_levelset.integration import focused, measure_of
from tests.helpers import box, close, tensor

CASES = {
    "batch": lambda: D.Normal(tensor([1.0, -2.0]), tensor([0.1, 3.0])),
    "float32": lambda: D.Independent(D.LogNormal(tensor([0.0, 1.0]).float(), 0.4), 1),
    "correlated": lambda: D.MultivariateNormal(tensor([1.0, 2.0]), tensor([[1, 0.8], [0.8, 2]])),
    "no quantiles": lambda: D.Beta(tensor([2.0, 1.0]), tensor([3.0, 4.0])),
    "shifted": lambda: D.TransformedDistribution(D.Uniform(*box()), D.AffineTransform(5.0, 2.0)),
    "mixture": lambda: D.MixtureSameFamily(
        D.Categorical(tensor([0.2, 0.8])), D.Independent(D.Normal(4 * box(), 1.0), 1)
    ),
    "list": lambda: [D.Gumbel(tensor(3.0), tensor(1.0)), D.Gamma(tensor(2.0), tensor(1.0))],
}


@pytest.mark.parametrize("name", CASES)
def test_weighted_samples_have_the_distributions_tails(name):
    distribution = CASES[name]()
    parts = distribution if isinstance(distribution, list) else [distribution]
    draws = torch.cat([part.sample((400_000,)).view(400_000, -1) for part in parts], -1).double()
    edge, state = draws.sum(-1).quantile(0.99), torch.get_rng_state()
    measure = measure_of(None, distribution, box())
    sample = focused(measure, lambda X: -9 * (edge - X.sum(-1)).relu(), 2**16, seed=0)
    close(sample.weights.sum(), 1.0, 0.03)
    close(sample.weights @ (sample.X.sum(-1) > edge).double(), 0.01, 0.08)
    assert torch.equal(state, torch.get_rng_state())


def test_bad_distributions_are_refused():
    for distribution, message in [
        (D.Normal(tensor(0.0), 1.0), "cover all 2 inputs, but covers 1"),
        (D.Poisson(tensor([1.0, 2.0])), "continuous"),
        (D.Normal(box(), 1.0), "vectors"),
        (box(), "torch.distributions"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            measure_of(None, distribution, box())
