"""Hyperparameters by Newton's method, for a batch of Gaussian regressions at once.

With ``A`` the covariance of the data, ``R`` its inverse and ``a = R y``, the log evidence has the
gradient ``(a^T A_j a - trace(R A_j)) / 2``. For its curvature we take the average information
``(A_j a)^T R (A_k a) / 2`` of Gilmour, Thompson and Cullis, which is positive and needs no more
than matrix-vector products. No derivative ``A_j`` is ever formed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from botorch_levelset.inference import exact
from botorch_levelset.inference.linalg import JITTER, times
from botorch_levelset.kernels.mixed import Shape, bend_slope, bent, by_shape

LONGEST_STEP = 2.0
"""In logs. Far from its peak the evidence is nothing like a quadratic."""


class Hyperparameters(NamedTuple):
    """The parts of a ``P x m`` matrix that has one row for each regression."""

    log_lengthscale: Tensor  # P x d
    bend: Tensor  # P x d
    log_variance: Tensor  # P x 1
    noise: Tensor  # P x k: the coefficients of the log of the noise variance

    @classmethod
    def of(cls, theta: Tensor, d: int) -> Self:
        return cls(*theta.tensor_split([d, 2 * d, 2 * d + 1], dim=-1))


@dataclass(frozen=True)
class Observations:
    """Site averages ``y``, of variance ``noise * exp(features . coefficients)``.

    A site's replicates add a sum of squares ``scatter``, which has that factor too.
    """

    y: Tensor  # P x n
    noise: Tensor  # P x n
    features: Tensor  # P x n x k
    scatter: Tensor  # P x n
    freedom: Tensor  # P x n: the degrees of freedom of that sum

    def factor(self, coefficients: Tensor) -> Tensor:
        return times(self.features, coefficients).clamp(-40, 40).exp()


@dataclass(frozen=True)
class Solved:
    """``P x n`` numbers from which the posterior at the sites follows, with each or without it."""

    y: Tensor
    noise: Tensor
    weights: Tensor  # a
    precision: Tensor  # the diagonal of R

    @property
    def posterior(self) -> tuple[Tensor, Tensor]:
        variance = self.noise * (1 - self.noise * self.precision).clamp_min(1e-12)
        return self.y - self.noise * self.weights, variance

    @property
    def left_out(self) -> tuple[Tensor, Tensor]:
        total = 1 / self.precision
        return self.y - self.weights * total, torch.maximum(total - self.noise, 1e-12 * total)


@dataclass(frozen=True)
class Slope:
    """The derivatives of the log evidence, with the solve that they came from."""

    gradient: Tensor  # P x m
    information: Tensor  # P x m x m
    solved: Solved


@dataclass(frozen=True)
class Regressions:
    """GPs of covariance ``variance (g + constant)`` at shared inputs, with a flat-prior trend."""

    shapes: Sequence[Shape]
    U: Tensor  # n x d
    bends: bool = False
    constant: float = 0.0
    basis: Tensor | None = None  # n x p
    known: Tensor | None = None  # P x n x n: a part of the covariance that has no hyperparameters

    def covariance(self, theta: Tensor) -> tuple[Tensor, Tensor, list[Callable[[], Tensor]]]:
        """Return the ``P x n x n`` matrices, the scaled inputs, and ways to the kernels' slopes."""
        parts = Hyperparameters.of(theta, self.U.shape[-1])
        V = bent(self.U, parts.bend.unsqueeze(1)) if self.bends else self.U - self.U[:1]
        V = V * (-parts.log_lengthscale).exp().unsqueeze(1)
        blocks, slopes = zip(
            *(shape.correlation(V[rows]) for shape, rows in by_shape(self.shapes)), strict=True
        )
        K = torch.cat(blocks).add_(self.constant).mul_(parts.log_variance.exp().unsqueeze(-1))
        return K, V, list(slopes)

    def solve(self, K: Tensor, y: Tensor, noise: Tensor) -> tuple[Solved, Tensor]:
        """Return the solve, and ``R``."""
        solution = exact.solve(K if self.known is None else K + self.known, noise, y, self.basis)
        assert solution.noise is not None
        R = solution.factor.dense()
        precision = R.diagonal(dim1=-2, dim2=-1).clamp_min(1e-300)
        return Solved(y, solution.noise, solution.weights, precision), R

    def slope(self, theta: Tensor, data: Observations) -> Slope:
        parts = Hyperparameters.of(theta, self.U.shape[-1])
        K, V, slopes = self.covariance(theta)
        factor = data.factor(parts.noise)
        solved, R = self.solve(K, data.y, data.noise * factor)
        a = solved.weights

        # A lengthscale or a bend moves one column of the scaled inputs, along these tangents.
        tangents = torch.zeros_like(V).unsqueeze(-1).repeat(1, 1, 1, 2)
        tangents[..., 0] = -V
        if self.bends:
            moves = bend_slope(self.U, parts.bend.unsqueeze(1))
            tangents[..., 1] = moves * (-parts.log_lengthscale).exp().unsqueeze(1)
        moved, traces = torch.empty_like(tangents), torch.empty_like(tangents[:, 0])
        for (_, rows), slope in zip(by_shape(self.shapes), slopes, strict=True):
            moved[rows], traces[rows] = _along(tangents[rows], V[rows], slope(), R[rows], a[rows])
        variance = parts.log_variance.exp()

        # Where the jitter stands in for the noise, it follows the kernel's variance instead.
        own = K.diagonal(dim1=-2, dim2=-1)
        total = own if self.known is None else own + self.known.diagonal(dim1=-2, dim2=-1)
        is_jitter = (solved.noise <= JITTER * total).unsqueeze(-1)
        on_diagonal = torch.cat(
            [is_jitter * (own / total)[..., None], data.features * ~is_jitter], -1
        )
        on_diagonal = on_diagonal * solved.noise.unsqueeze(-1)
        columns = on_diagonal * a.unsqueeze(-1)
        columns[..., 0] += times(K, a)
        columns = torch.cat([variance.unsqueeze(-1) * moved.mT.flatten(-2), columns], dim=-1)
        diagonal_traces = times(on_diagonal.mT, solved.precision)
        diagonal_traces[:, 0] += torch.linalg.vecdot(R.flatten(1), K.flatten(1))
        traces = torch.cat([variance * traces.mT.flatten(-2), diagonal_traces], dim=-1)
        gradient = (times(columns.mT, a) - traces) / 2
        information = columns.mT @ (R @ columns) / 2

        squares, k = data.scatter / factor, data.features.shape[-1]
        gradient[:, -k:] += times(data.features.mT, squares - data.freedom) / 2
        weighted = data.features * (squares + data.freedom).unsqueeze(-1) / 4
        information[:, -k:, -k:] += data.features.mT @ weighted
        return Slope(gradient, information, solved)


def _along(T: Tensor, V: Tensor, S: Tensor, R: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``C' a`` and ``trace(R C')`` for each of the ``P x n x d x r`` tangents ``T``.

    ``C'_ik = -S_ik (V_i - V_k) (T_i - T_k)``, which multiplies out to products with ``S``.
    """

    def pulled(M: Tensor, x: Tensor) -> Tensor:
        """``sum_k M_ik (V_i - V_k) x_k``."""
        both = torch.cat([x, V.unsqueeze(-1) * x], dim=-1)
        if M.shape[1] == 1:
            sums = (M[:, 0] @ both.flatten(-2)).view_as(both)
        else:
            sums = (M @ both.transpose(1, 2)).transpose(1, 2)
        plain, weighted = sums.chunk(2, dim=-1)
        return V.unsqueeze(-1) * plain - weighted

    ones = torch.ones_like(T[..., :1])
    pulls = pulled(S, a[..., None, None] * torch.cat([ones, T], dim=-1))
    return pulls[..., 1:] - T * pulls[..., :1], -2 * (T * pulled(S * R.unsqueeze(1), ones)).sum(1)


@dataclass(frozen=True)
class Priors:
    """Normal priors, each ``P x m``, and limits. Equal limits hold a value fixed.

    ``coupling`` is an ``m x m`` precision that is added to theirs, to tie some values together.
    """

    centre: Tensor
    precision: Tensor
    lower: Tensor
    upper: Tensor
    coupling: Tensor | None = None

    @property
    def information(self) -> Tensor:
        independent = self.precision.diag_embed()
        return independent if self.coupling is None else independent + self.coupling

    def posterior(self, theta: Tensor, slope: Slope) -> tuple[Tensor, Tensor]:
        """Return the gradient and the curvature. Values that are held at a limit drop out."""
        gradient = slope.gradient - self.precision * (theta - self.centre)
        information = slope.information
        if self.coupling is not None:
            gradient = gradient - (theta - self.centre) @ self.coupling
            information = information + self.coupling
        free = torch.where(gradient > 0, theta < self.upper, theta > self.lower)
        curvature = information * (free.unsqueeze(-1) & free.unsqueeze(-2))
        return gradient * free, curvature + self.precision.where(free, 1e12).diag_embed()


@dataclass(frozen=True)
class Peak:
    theta: Tensor  # P x m
    curvature: Tensor  # P x m x m
    slope: Slope
    converged: Tensor  # P


def climb(
    slope_at: Callable[[Tensor], Slope], theta: Tensor, priors: Priors, steps: int, tolerance: float
) -> Peak:
    """Maximise the evidence times the priors, until no step promises ``tolerance`` nats.

    No height is compared, so ``slope_at`` may refine its observations as it goes. In place of a
    line search, the slopes at both ends of the last step tell how long it should have been.
    """
    theta, pace = theta.clamp(priors.lower, priors.upper), torch.ones_like(theta[:, :1])
    last: tuple[Tensor, Tensor] | None = None
    for remaining in reversed(range(steps)):
        slope = slope_at(theta)
        gradient, curvature = priors.posterior(theta, slope)
        # This ridge shortens each long step by itself, and vanishes at the peak.
        ridge = (gradient.abs() / (2 * LONGEST_STEP) + 1e-9).diag_embed()
        step = torch.linalg.solve_ex(curvature + ridge, gradient).result.nan_to_num(0, 0, 0)
        converged = (step * gradient).sum(-1) < 2 * tolerance
        if not remaining or (last is not None and converged.all()):
            break
        if last is not None:
            left = (gradient * last[0]).sum(-1, keepdim=True) / last[1]
            pace = (pace / (1 - left.nan_to_num(0).clamp(-3, 0.5))).clamp(0.02, 1.5)
        step = pace * step * (LONGEST_STEP / step.abs().amax(-1, keepdim=True)).clamp_max(1)
        theta = (theta + step).clamp(priors.lower, priors.upper)
        last = step, (step * gradient).sum(-1, keepdim=True)
    return Peak(theta, curvature, slope, converged)
