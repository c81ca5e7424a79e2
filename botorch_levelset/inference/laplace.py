"""The Laplace approximation: Gaussian sites from the curvature at the posterior's mode."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from botorch_levelset.inference.factor import Factor, Solution, factor_sites
from botorch_levelset.inference.linalg import times, whiten
from botorch_levelset.inference.newton import Slope
from botorch_levelset.kernels.matrices import Matrices
from botorch_levelset.utils.autograd import with_gradients

MAX_STEPS = 100
TOLERANCE = 1e-13
"""Newton's method stops when a step promises less than this many nats."""


class SiteLikelihood(Protocol):
    """The likelihood of all the data, as a function of the ``... x n`` latent site values."""

    def log_density(self, f: Tensor) -> Tensor:
        """Return the ``...`` log likelihood."""

    def derivatives(self, f: Tensor) -> tuple[Tensor, Tensor]:
        """Return its gradient and its negative second derivative ``W``, each ``... x n``."""

    def safe_precision(self, f: Tensor) -> Tensor:
        """Return a positive stand-in for ``W``, for steps far from the mode."""

    def relaxations(self) -> Sequence["SiteLikelihood"]:
        """Return likelihoods that lead from one with a single mode to this one, if it has many."""


class Family(Protocol):
    """Likelihoods with ``P x k`` parameters."""

    def at(self, parameters: Tensor) -> SiteLikelihood:
        """Return that member."""

    def curvature(self, parameters: Tensor, variance: Tensor) -> Tensor:
        """Return about the ``P x k x k`` information, given the sites' posterior variances."""


@dataclass(frozen=True)
class Mode:
    """The mode ``f = mean + K weights``, with `factor_sites` of the curvature there."""

    f: Tensor
    weights: Tensor
    factor: Factor
    log_det: Tensor
    converged: bool


def _newton_step(K: Tensor, factor: Factor, residual: Tensor) -> Tensor:
    """Return ``(I + W K)^-1 residual``."""
    return residual - factor.solve(times(K, residual))


def _height(mean: Tensor, data: SiteLikelihood, f: Tensor, weights: Tensor) -> Tensor:
    return data.log_density(f) - 0.5 * (weights * (f - mean)).sum(-1)


def _reweigh(
    K: Tensor, mean: Tensor, data: SiteLikelihood, f: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Climb from ``f`` by reweighted least squares, and return the new ``f`` with its weights."""
    for _ in range(steps):
        precision = data.safe_precision(f)
        previous = f
        factor, _ = factor_sites(K, precision)
        weights = factor.solve(f - mean + data.derivatives(f)[0] / precision)
        f = mean + times(K, weights)
        if (precision * (f - previous).square()).max() < 0.01:
            break
    return f, weights


def _cold_start(K: Tensor, mean: Tensor, data: SiteLikelihood) -> tuple[Tensor, Tensor]:
    """Take the better of two ways up: directly, and through the relaxed likelihoods.

    With little noise every run is an outlier to the prior mean, and the direct way gets stuck.
    """
    f, weights = _reweigh(K, mean, data, mean, MAX_STEPS // 5)
    eased = mean
    for relaxed in data.relaxations():
        eased, _ = _reweigh(K, mean, relaxed, eased, 3)
    if eased is mean:
        return f, weights
    eased, eased_weights = _reweigh(K, mean, data, eased, MAX_STEPS // 5)
    better = _height(mean, data, eased, eased_weights) > _height(mean, data, f, weights)
    return eased.where(better[..., None], f), eased_weights.where(better[..., None], weights)


@torch.no_grad()
def find_mode(
    K: Tensor,
    mean: Tensor,
    data: SiteLikelihood,
    start: Tensor | None = None,
    tolerance: float = TOLERANCE,
) -> Mode:
    """Maximise ``log p(y | f) - a^T K a / 2`` over ``f = mean + K a``.

    Reweighted least squares with positive precisions picks the mode, and Newton's method with a
    line search converges to it. ``start``, the mode at nearby hyperparameters, shortens both.
    """
    f, weights = _cold_start(K, mean, data) if start is None else _reweigh(K, mean, data, start, 1)

    # All step lengths are tried at once. The last is zero, for when none of the others helps.
    lengths = 0.5 ** torch.arange(12, dtype=K.dtype, device=K.device)
    lengths[-1] = 0
    lengths = lengths.view(-1, *[1] * f.dim())
    for remaining in reversed(range(MAX_STEPS)):
        gradient, precision = data.derivatives(f)
        factor, log_det = factor_sites(K, precision)
        step = _newton_step(K, factor, gradient - weights)
        move = times(K, step)
        promise = ((gradient - weights) * move).sum(-1).abs().max()
        if promise < tolerance or not remaining:
            break
        height = _height(mean, data, f + lengths * move, weights + lengths * step)
        # Near the mode the heights differ by rounding alone, and the full step is the right one.
        height[0] += 1e-10 * (1 + height[0].abs())
        length = lengths.flatten()[height.nan_to_num(-torch.inf).argmax(0)].unsqueeze(-1)
        if not length.any():
            break
        f = f + length * move
        weights = weights + length * step
    converged = bool(promise < 1e-4)
    if start is not None and not converged:
        return find_mode(K, mean, data)
    return Mode(f, weights, factor, log_det, converged)


def _follow(K: Tensor, mean: Tensor, data: SiteLikelihood, mode: Mode) -> tuple[Tensor, Tensor]:
    """Return the mode and its weights as differentiable functions of the arguments.

    At the mode a Newton step is zero, and its derivative is that of the mode itself.
    """
    residual = data.derivatives(mean + times(K, mode.weights))[0] - mode.weights
    weights = mode.weights + _newton_step(K.detach(), mode.factor, residual - residual.detach())
    return mean + times(K, weights), weights


def solve(K: Tensor, mean: Tensor, data: SiteLikelihood) -> Solution:
    """Return the Laplace posterior."""
    mode = find_mode(K, mean, data)
    if not mode.converged:
        warnings.warn(
            "Newton's method did not converge to the posterior mode, so predictions may be off. "
            "Fit the model, or check its hyperparameters against the scale of the data.",
            NumericalWarning,
            stacklevel=2,
        )
    f, weights = _follow(K, mean, data, mode)
    factor = factor_sites(K, data.derivatives(f)[1])[0] if f.requires_grad else mode.factor
    return Solution(factor, weights)


def _trusted(K: Tensor, data: SiteLikelihood, mode: Mode) -> tuple[Mode, float]:
    """Return the mode with the determinant to use, and the least precision that counts in it.

    If the mode is about to vanish, the determinant's gradient is not to be trusted. Leaving the
    negative sites out of it gives a lower value, from which a fit backs away.
    """
    if mode.converged and not mode.factor.capped:
        return mode, -torch.inf
    with torch.no_grad():
        factor, log_det = factor_sites(K, data.derivatives(mode.f)[1].clamp_min(0))
    return replace(mode, factor=factor, log_det=log_det), 0.0


def log_evidence(K: Tensor, mean: Tensor, data: SiteLikelihood, mode: Mode) -> Tensor:
    """Return ``log p(y | f) - a^T K a / 2 - log det(I + W K) / 2`` at the mode.

    The gradient counts the movement of the mode, and of ``W`` with it. The determinant's
    derivative is ``R`` in ``K``, and the posterior variances in ``W``.
    """
    mode, least = _trusted(K, data, mode)
    f = mode.f
    weights = mode.weights
    log_det = mode.log_det
    if torch.is_grad_enabled():
        f, weights = _follow(K, mean, data, mode)
        variance = K.detach().diagonal(dim1=-2, dim2=-1) - mode.factor.explained(K.detach())
        precision = data.derivatives(f)[1].clamp_min(least)
        log_det = with_gradients(log_det, (K, mode.factor.dense()), (precision, variance))
    return _height(mean, data, f, weights) - 0.5 * log_det


@dataclass
class LaplaceSlopes:
    """The derivatives of that evidence in the kernel, a constant mean and the likelihood.

    To those of a Gaussian regression, the mode's movement adds ``z . (K' a + mean') + K z . g'``.
    Here ``g`` is the likelihood's slope, ``z = (I + W K)^-1 p``, and ``p`` is the slope of
    ``-log det / 2`` in ``f`` (Rasmussen and Williams, section 5.5.1).
    """

    matrices: Callable[[Tensor], Matrices]
    family: Family
    start: Tensor | None = None  # the last mode

    def __call__(self, theta: Tensor) -> Slope:
        matrices = self.matrices(theta)
        K = matrices.K
        level, own = matrices.parts.noise.tensor_split([1], dim=-1)
        data = self.family.at(own)
        mode = find_mode(K, level.expand(-1, K.shape[-1]), data, self.start, tolerance=1e-7)
        self.start = mode.f if mode.converged else None
        mode, least = _trusted(K, data, mode)
        a = mode.weights
        R = mode.factor.dense()
        variance = K.diagonal(dim1=-2, dim2=-1) - mode.factor.explained(K)
        with torch.enable_grad():  # Only through the likelihood, whose cost follows the rows.
            f, own = (each.clone().requires_grad_() for each in (mode.f, own))
            data = self.family.at(own)
            g, W = data.derivatives(f)
            spread = -(variance * W.clamp_min(least)).sum() / 2
            z = _newton_step(K, mode.factor, torch.autograd.grad(spread, f, retain_graph=True)[0])
            total = data.log_density(f).sum() + spread + (times(K, z) * g).sum()
            (in_own,) = torch.autograd.grad(total, own, materialize_grads=True)
        moved = matrices.times(a)
        root = mode.factor.root
        # The curvature leaves the sites of negative precision out, so that it is positive.
        whitened = whiten(root, moved)
        ones = whiten(root, torch.ones_like(a).unsqueeze(1))
        return (
            Slope(times(moved, a / 2 + z) - matrices.traces(R) / 2, whitened @ whitened.mT / 2)
            + Slope((a + z).sum(-1, keepdim=True), ones @ ones.mT)
            + Slope(in_own, self.family.curvature(own.detach(), variance))
        )
