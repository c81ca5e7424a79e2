"""Huang and Wong's rejuvenation: a fresh chain of the No-U-Turn sampler, by Pyro."""

from dataclasses import replace
from types import ModuleType

import torch
from torch import Tensor

from botorch_levelset.inference.dual_gp import LogDensity
from botorch_levelset.inference.smc import Particles


def pyro_inference() -> ModuleType:
    try:
        import pyro.infer
    except ImportError as error:
        raise ImportError(
            'sampler="nuts" needs Pyro: pip install "botorch-levelset[nuts]". The default, '
            'sampler="smc", needs nothing more and is much faster.'
        ) from error
    return pyro.infer


def by_nuts(density: LogDensity, particles: Particles, warmup: int, draws: int) -> Particles:
    """Replace the particles by evenly spaced draws of one chain, which starts at their mean."""
    infer = pyro_inference()
    count = len(particles.weights)

    def potential(state: dict[str, Tensor]) -> Tensor:
        return -density(state["position"].unsqueeze(0))[0]

    start = particles.weights @ particles.positions
    if not potential({"position": start}).isfinite():
        start = particles.positions[particles.weights.argmax()]
    chain = infer.MCMC(
        infer.NUTS(potential_fn=potential),
        num_samples=draws,
        warmup_steps=warmup,
        initial_params={"position": start},
        disable_progbar=True,
    )
    with torch.enable_grad():
        chain.run()
    kept = torch.arange(1, count + 1, device=start.device) * draws // count - 1
    positions = chain.get_samples()["position"].detach()
    return replace(
        particles,
        positions=positions[kept],
        weights=torch.full_like(particles.weights, 1 / count),
        rejuvenations=particles.rejuvenations + 1,
        acceptance=float(positions.diff(dim=0).any(-1).double().mean()),
    )
