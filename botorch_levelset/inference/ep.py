"""Expectation propagation for observed signs, ``P(+ | f) = Phi(f / sqrt(slack))``.

Each observation is replaced by a Gaussian factor ``exp(shift f - precision f^2 / 2)``. Equal
observations at a site share one factor, so the cost follows the sites. All factors are updated at
once, with damping.
"""

import math
import warnings
from dataclasses import dataclass

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from botorch_levelset.inference.factor import Factor
from botorch_levelset.inference.linalg import noisy_cholesky
from botorch_levelset.inference.newton import Regressions, Slope
from botorch_levelset.inference.probit import PLAIN, Labels

MAX_SWEEPS = 400
TOLERANCE = 1e-5
"""EP stops when the moments match to this, in units of the posterior standard deviation."""

WEAKEST, STRONGEST = 1e-6, 1e8
"""Limits on a site's precision times its prior variance. Beyond them cavities lose their digits."""


@dataclass(frozen=True)
class Sites:
    """Pseudo-observations: the evidence is their Gaussian density times ``exp(log_constant)``.

    At the fixed point, the gradient of the evidence is that of the Gaussian density alone.
    """

    y: Tensor  # batch x n
    noise: Tensor  # batch x n
    log_constant: Tensor  # batch
    factors: Tensor  # 2 x batch x 2 x n: precisions and shifts, to start another run from
    converged: bool

    def warn_unless_converged(self, advice: str) -> None:
        if not self.converged:
            message = (
                f"Expectation propagation did not converge, so predictions may be off. {advice}"
            )
            warnings.warn(message, NumericalWarning, stacklevel=2)


def _log_partition(precision: Tensor, shift: Tensor) -> Tensor:
    return 0.5 * (shift.square() / precision + (math.tau / precision).log())


def matching_factors(
    cavity: Tensor,
    slack: Tensor,
    strongest: Tensor,
    edge: Tensor | float = 0.0,
    labels: Labels = PLAIN,
) -> tuple[Tensor, Tensor]:
    """Return the factors that give cavity times factor the moments of cavity times likelihood.

    Both are precisions and shifts, ``2 x batch x 2 x n``, for positive and for negative signs of
    ``f - edge``. The second result is the normal score of each sign under its cavity.
    """
    sign = cavity.new_tensor([[1.0], [-1.0]])
    variance = 1 / cavity[0]
    centre = cavity[1] / cavity[0]
    spread = (variance + slack).sqrt()
    z = sign * (centre - edge) / spread
    slope, curvature = labels.positive_derivatives(z)
    precision = curvature / (slack + variance * (1 - curvature).clamp_min(1e-12))
    precision = precision.minimum(strongest)
    moved = sign * slope / spread
    return torch.stack([precision, moved + precision * (centre + variance * moved)]), z


@torch.no_grad()
def fit_sites(
    K: Tensor,
    mean: Tensor,
    counts: Tensor,
    slack: Tensor,
    start: Tensor | None = None,
    labels: Labels = PLAIN,
    tolerance: float = TOLERANCE,
) -> Sites:
    """Approximate ``batch x 2 x n`` counts of positive and negative signs of ``f ~ N(mean, K)``."""
    prior_precision = 1 / K.diagonal(dim1=-2, dim2=-1)
    shape = torch.broadcast_shapes(counts.shape, mean.unsqueeze(-2).shape, K[..., :1, :].shape)
    factors = K.new_zeros(2, *shape) if start is None else start
    damping = 0.8
    previous = math.inf
    for remaining in reversed(range(MAX_SWEEPS)):
        precision, shift = (counts * factors).sum(-2)
        floor = WEAKEST * prior_precision
        precision = precision + floor
        shift = shift + floor * mean
        y = shift / precision
        noise = 1 / precision

        # Leave each site out, then put back all of it but one observation: the cavity.
        factor = Factor(noisy_cholesky(K, noise))
        R = factor.dense().diagonal(dim1=-2, dim2=-1)
        rest = 1 / torch.maximum(1 / R - noise, 1e-12 / prior_precision)
        rest_mean = y - factor.solve(y - mean) / R
        posterior = torch.stack([rest + precision, rest * rest_mean + shift]).unsqueeze(-2)
        cavity = posterior - factors
        strongest = STRONGEST * prior_precision.unsqueeze(-2)
        wanted, z = matching_factors(cavity, slack, strongest, labels=labels)
        step = (wanted - factors) * (counts > 0)

        precision_step, shift_step = counts * step
        drift = (shift_step - precision_step * posterior[1] / posterior[0]) * posterior[0].rsqrt()
        mismatch = float(torch.maximum(drift.abs(), precision_step.abs() / posterior[0]).max())
        is_first = remaining == MAX_SWEEPS - 1 and mismatch > TOLERANCE
        if not (mismatch > tolerance or is_first) or not remaining:
            break
        damping = min(1.1 * damping, 0.8) if mismatch < previous else max(0.7 * damping, 0.1)
        factors = factors + damping * step
        previous = mismatch

    each = labels.log_chances(z) + _log_partition(*cavity) - _log_partition(*posterior)
    log_constant = ((counts * each).sum(-2) + _log_partition(precision, shift)).sum(-1)
    return Sites(y, noise, log_constant, factors, converged=mismatch < 1e-2)


@dataclass
class EPSlopes:
    """The derivatives of the evidence of labels in the kernel and a constant mean."""

    regressions: Regressions
    counts: Tensor
    start: Tensor | None = None  # the last factors

    def __call__(self, theta: Tensor) -> Slope:
        matrices = self.regressions.matrices(theta)
        K = matrices.K
        mean = matrices.parts.noise.expand(-1, self.counts.shape[-1])
        # The sweeps go on from one step to the next, and catch up as the steps shorten.
        sites = fit_sites(K, mean, self.counts, K.new_ones(()), self.start, tolerance=3e-3)
        self.start = sites.factors if sites.converged else None
        solved, R = self.regressions.solve(K, sites.y - mean, sites.noise)
        a = solved.weights
        return Slope.of(matrices.times(a), matrices.traces(R), a, R) + Slope.of_level(a, R)
