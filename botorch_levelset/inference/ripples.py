"""The finer shape of the noise, which only thousands of runs can show."""

import math

import torch
from torch import Tensor

from botorch_levelset.inference.newton import Solved

WAVES = 10
FEWEST, WILD = 500, 12.0
"""A few wild runs are no sign of noise. So there must be that many sites, and a squared score
counts for at most that much."""


def waves(U: Tensor) -> Tensor:
    """Map ``... x d`` inputs in the unit cube to ``... x d J`` cosines, ``J`` of each input."""
    orders = torch.arange(1, WAVES + 1, dtype=U.dtype, device=U.device)
    return (math.pi * U.clamp(0, 1).unsqueeze(-1) * orders).cos().flatten(-2)


def fitted_ripples(U: Tensor, solved: Solved, squares: Tensor, freedom: Tensor) -> Tensor | None:
    """Return the coefficients of a further term ``g`` in the log noise, or None if none is needed.

    A site's squared left-out score has the mean ``1 - s + s exp(g)``, where ``s`` is the noise's
    share of its variance. Its replicates add ``squares``, of mean ``freedom exp(g)``. An input's
    cosines are kept if they pass Schwarz's criterion.
    """
    if len(U) < FEWEST:
        return None
    scores = (solved.weights.square() / solved.precision)[0]
    share = (solved.noise * solved.precision)[0].clamp(0, 1)
    every = waves(U)

    def fitted(columns: Tensor) -> tuple[Tensor, Tensor]:
        """Fisher scoring with a standard normal prior, for a constant and those cosines."""
        F = torch.cat([torch.ones_like(U[:, :1]), every * columns], dim=-1)
        beta = torch.zeros_like(F[0])
        prior = torch.ones_like(F[0]).diag()
        for _ in range(10):
            factor = (F @ beta).exp()
            mean = 1 - share + share * factor
            leverage = share * factor / mean
            slope = leverage * ((scores / mean).clamp_max(WILD) - 1) + squares / factor - freedom
            information = F.T @ (F * (leverage.square() + freedom).unsqueeze(-1)) / 2 + prior
            step = torch.linalg.solve(information, F.T @ slope / 2 - beta)
            beta = beta + step * (1.5 / (F @ step).abs().max()).clamp_max(1)
        return beta, torch.linalg.inv(information)

    beta, covariance = fitted(torch.ones_like(every[0]))
    by_input = beta[1:].view(-1, WAVES)
    d = U.shape[-1]
    own = covariance[1:, 1:].reshape(d, WAVES, d, WAVES).diagonal(0, 0, 2).movedim(-1, 0)
    is_kept = (by_input * torch.linalg.solve(own, by_input)).sum(-1) > WAVES * math.log(len(U) + 1)
    return fitted(is_kept.repeat_interleave(WAVES))[0] if is_kept.any() else None


def log_ripples(U: Tensor, coefficients: Tensor) -> Tensor:
    return coefficients[0] + waves(U) @ coefficients[1:]
