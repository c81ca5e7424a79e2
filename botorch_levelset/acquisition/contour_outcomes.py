"""Level-set criteria that follow each outcome that a run can have.

They are those of Letham, Guan, Tymms, Bakshy and Shvartsman, "Look-ahead acquisition functions for
Bernoulli level set estimation". Below, ``p(z)`` is the probability that ``f(z) >= h``, and
``p'(z)`` is that once the run's outcome is known. For a label both ``p'`` are exact. Any other
outcome is normal, and is integrated by quadrature.

Pending runs, and the earlier ones of a batch, lower the variances and leave the means. A batch is
worth the sum of its runs' values, each in its turn.
"""

import math
from abc import abstractmethod
from dataclasses import replace

import torch
from scipy.special import roots_sh_legendre
from torch import Tensor

from botorch_levelset.acquisition.contour_integrated import ContourCriterion
from botorch_levelset.acquisition.hints import SearchHints
from botorch_levelset.acquisition.look_ahead import PlannedRuns
from botorch_levelset.belief import Points
from botorch_levelset.belief.law import Normal
from botorch_levelset.inference.probit import Labels, both_signs
from botorch_levelset.utils.traits import Trait

ANGLES = [*zip(*(each.tolist() for each in roots_sh_legendre(12)), strict=True)]
OUTCOMES = [k / 4 for k in range(-16, 17)]
"""Even steps, as after an exact run ``p'`` is all but a jump, which a Gauss rule would misplace."""
SURE = 1e-14
"""A probability is kept this far from zero and one, where an entropy has no slope."""


def indicator_covariance(a: Tensor, b: Tensor, correlation: Tensor) -> Tensor:
    """Return ``P(A <= a, B <= b) - Phi(a) Phi(b)`` for standard normals with that correlation.

    By Plackett's formula it is the integral of
    ``exp(-(a^2 + b^2 - 2 a b sin t) / (2 cos^2 t)) / 2 pi`` from zero to ``asin(correlation)``.
    """
    end = correlation.asin()
    squares = (a.square() + b.square()) / 2
    product = a * b
    total = torch.zeros_like(end)
    for node, weight in ANGLES:
        sine = (node * end).sin()
        total = total + weight * ((product * sine - squares) / (1 - sine.square())).exp()
    return total * end / math.tau


def _after_label(
    labels: Labels, a: Tensor, b: Tensor, correlation: Tensor
) -> tuple[Tensor, Tensor]:
    """``p' = p +- (1 - guess - lapse) indicator_covariance / P(that label)``."""
    chances = labels.log_chances(both_signs(a[..., 0])).exp().movedim(-2, 0).unsqueeze(-1)
    span = torch.as_tensor(labels.span, dtype=a.dtype, device=a.device).unsqueeze(-1)
    moved = span * indicator_covariance(a, b, correlation)
    return chances, Normal().cdf(b) + torch.stack([moved, -moved]) / chances.clamp_min(1e-100)


def _after_number(b: Tensor, correlation: Tensor) -> tuple[Tensor, Tensor]:
    """``p' = Phi((b + correlation t) / sqrt(1 - correlation^2))`` for a standardised outcome t."""
    t = b.new_tensor(OUTCOMES).view(-1, *[1] * b.dim())
    scores = (b + correlation * t) * (1 - correlation.square()).rsqrt()
    return (-t.square() / 2).softmax(0), Normal().cdf(scores)


class OutcomeCriterion(ContourCriterion):
    @abstractmethod
    def _gain(self, chances: Tensor, after: Tensor, before: Tensor) -> Tensor:
        """Map ``K`` outcomes' chances and ``K x ... x M`` values of ``p'`` to ``...`` values."""

    def _log_loss(self, targets: Points) -> Tensor:
        return torch.zeros_like(targets.mean)

    def _share(self, targets: Points, fall: Tensor, inflation: float) -> Tensor:
        raise NotImplementedError("The value depends on more than the fall of the variance.")

    @property
    def _has_labels(self) -> bool:
        return self.belief.labels is not None and self.replicates == self.belief.runs_per_label

    @property
    def _width(self) -> int:
        return super()._width + len(self._stakes) * (4 if self._has_labels else len(OUTCOMES))

    def _log_value(self, runs: PlannedRuns) -> Tensor:
        targets, explained = self._targets, runs.explained(self._targets)  # b x P x q x M
        falls = explained.square()
        weights = self.belief.weights
        variance = targets.variance.unsqueeze(-2) - (falls.cumsum(-2) - falls)
        unit = variance.clamp_min(self.belief.least_variance).rsqrt()
        b = ((targets.mean - self.level).unsqueeze(-2) * unit).clamp(-30, 30)
        if (labels := self.belief.labels) is not None and self._has_labels:
            # A label is the sign of the latent value plus standard normal noise.
            scale = (1 + runs.variance_in_turn()).rsqrt().unsqueeze(-1)
            covariance = explained * runs.root.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
            a = (runs.points.mean.unsqueeze(-1) * scale).clamp(-30, 30)
            chances, after = _after_label(labels, a, b, _inside(covariance * scale * unit))
            # A label also tells which particles are right, so the mixture is taken as a whole.
            joint = chances * weights[:, None, None]
            chances = joint.sum(-3, keepdim=True)
            weights = weights.new_ones(1)
            after = (joint * after).sum(-3, keepdim=True) / chances.clamp_min(1e-100)
        else:
            chances, after = _after_number(b, _inside(explained * unit))
        gains = self._gain(chances, after, (chances * after).sum(0))
        return self._log_of(gains.sum(-1) @ weights).clamp_min(-700)

    def search_hints(self) -> SearchHints:
        return replace(super().search_hints(), updates_by_rank_one=False)


def _inside(correlation: Tensor) -> Tensor:
    return correlation.clamp(-1 + 1e-9, 1 - 1e-9)


class EAVC(OutcomeCriterion):
    """Expected absolute volume change: ``E |mean_z (p' - p)|``.

    It seeks the run that will move the set's volume most, so errors that cancel do not count.

    Example:
        >>> import torch
        >>> from botorch_levelset import acquisition, fit_model, models
        >>> X = torch.tensor([[0.0], [0.1], [0.2], [0.9], [1.0]], dtype=torch.float64)
        >>> model = fit_model(models.KrigingGP(X, (4 * X).cos()))
        >>> criterion = acquisition.EAVC(model, threshold=0.0, bounds=X[[0, -1]])
        >>> bool(criterion(X.new_tensor([[[0.4]]])) > criterion(X.new_tensor([[[0.05]]])))
        True
    """

    traits = Trait.AVERAGES_NEAR_CONTOUR
    _is_an_expectation = True

    def _gain(self, chances: Tensor, after: Tensor, before: Tensor) -> Tensor:
        return (chances[..., 0] * ((after - before) @ self.weights).abs()).sum(0)


class GlobalMI(OutcomeCriterion):
    """Global mutual information: ``mean_z [H(p) - E H(p')]``, with the binary entropy in bits.

    It is what the outcome tells about each point's side of the level, on average.

    Example:
        >>> import torch
        >>> from botorch_levelset import acquisition, fit_model, models
        >>> X = torch.tensor([[0.0], [0.1], [0.2], [0.9], [1.0]], dtype=torch.float64)
        >>> model = fit_model(models.KrigingGP(X, (4 * X).cos()))
        >>> criterion = acquisition.GlobalMI(model, threshold=0.0, bounds=X[[0, -1]])
        >>> bool(criterion(X.new_tensor([[[0.4]]])) > criterion(X.new_tensor([[[0.05]]])))
        True
    """

    traits = Trait.AVERAGES_NEAR_CONTOUR
    _is_an_expectation = True

    def _gain(self, chances: Tensor, after: Tensor, before: Tensor) -> Tensor:
        return (_entropy(before) - (chances * _entropy(after)).sum(0)) @ self.weights


def _entropy(p: Tensor) -> Tensor:
    p = p.clamp(SURE, 1 - SURE)
    return -(p * p.log() + (1 - p) * (-p).log1p()) / math.log(2)
