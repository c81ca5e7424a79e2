"""Predictions of each run from all the others, without refitting."""

from dataclasses import dataclass
from typing import Self

from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_levelset.belief.base import Belief
from botorch_levelset.belief.sites import site_belief


@dataclass(frozen=True)
class LeaveOneOut:
    """Each distinct input's prediction from the others, in the user's units.

    All the replicates of an input are left out together.

    Attributes:
        X: The ``n x d`` distinct inputs, in order of first appearance.
        observed: The average output there.
        mean: The posterior mean of the latent function, given the other inputs' runs.
        variance: Its posterior variance.
        noise: The noise variance of ``observed``.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model, leave_one_out
        >>> from botorch_levelset.models import KrigingGP
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> runs = leave_one_out(fit_model(KrigingGP(X, X**2)))
        >>> runs.observed.allclose(runs.mean, atol=0.05)
        True
    """

    X: Tensor
    observed: Tensor
    mean: Tensor
    variance: Tensor
    noise: Tensor

    @property
    def residual(self) -> Tensor:
        """``(observed - mean) / sqrt(variance + noise)``: standard normal if the model is right."""
        return (self.observed - self.mean) / (self.variance + self.noise).sqrt()

    @classmethod
    def of(cls, given: Belief) -> Self:
        """Compute the predictions in closed form, from the precision matrix ``R`` of the sites.

        ``observed - mean = (R y)_i / R_ii`` and ``variance + noise = 1 / R_ii``.
        """
        belief = site_belief(given)
        if belief is None or belief.solution.noise is None or belief.solution.weights.dim() > 1:
            raise UnsupportedError(
                "Leave-one-out in closed form needs an exact GP with Gaussian noise and no "
                "gradients, such as KrigingGP or SingleTaskGP. For a design criterion with other "
                "models, use IMSE."
            )
        X = belief.train_X
        solution = belief.solution
        assert X is not None
        assert solution.noise is not None
        n = len(X)
        trend_size = 0 if solution.trend is None else len(solution.trend)
        if n <= trend_size:
            raise ValueError(
                f"Leave-one-out needs more distinct inputs than the trend's {trend_size} "
                f"coefficient(s), but there are {n}. Add runs."
            )
        # R_ii vanishes at a run without which the trend is not determined.
        R = solution.factor.dense().diagonal()[:n].clamp_min(1e-30)
        weights = belief.prior.outcomes.scale * solution.weights[:n]
        noise = solution.noise[:n]
        observed = belief.means(X)[:, 0] + noise * weights
        variance = (belief.variance_scale * (1 / R - noise)).clamp_min(belief.least_variance)
        return cls(X, observed, observed - weights / R, variance, belief.variance_scale * noise)
