"""Hyperparameters by Newton's method, for a batch of Gaussian regressions at once.

With ``A`` the covariance of the data, ``R`` its inverse and ``a = R y``, the log evidence has the
gradient ``(a^T A_j a - trace(R A_j)) / 2``. For its curvature we take the average information
``(A_j a)^T R (A_k a) / 2`` of Gilmour, Thompson and Cullis, which is positive and needs no more
than matrix-vector products. No derivative ``A_j`` is ever formed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_levelset.inference import exact
from botorch_levelset.inference.linalg import JITTER, corrected, times, whiten
from botorch_levelset.kernels.matrices import Hyperparameters, Matrices
from botorch_levelset.kernels.mixed import Shape
from botorch_levelset.kernels.structures import Structured
from botorch_levelset.utils.progress import advanced

LONGEST_STEP = 2.0
"""In logs. Far from its peak the evidence is nothing like a quadratic."""


@dataclass(frozen=True)
class LawSlope:
    """The evidence's derivatives in the first ``k`` coefficients, where they describe a noise law.

    A change of them also moves the observations, by minus its product with ``shifts``. The
    ``gradient`` and the ``information`` are what is left when that is taken out.
    """

    gradient: Tensor  # P x k
    information: Tensor  # P x k x k
    shifts: Tensor  # P x k x n

    def add_to(self, slope: "Slope", first: int, a: Tensor, R: Tensor) -> None:
        """Add both parts in place, from the hyperparameter with the index ``first`` on."""
        own = slice(first, first + self.gradient.shape[-1])
        slope.gradient[:, own] += self.gradient + times(self.shifts, a)
        slope.information[:, own, own] += self.information + self.shifts @ R @ self.shifts.mT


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
    of_laws: LawSlope | None = None

    def factor(self, coefficients: Tensor) -> Tensor:
        return times(self.features, coefficients).clamp(-40, 40).exp()

    def with_scatter(self, slope: "Slope", factor: Tensor) -> "Slope":
        """Add what the replicates say about the coefficients, in place."""
        squares = self.scatter / factor
        features = self.features.mT
        k = self.features.shape[-1]
        slope.gradient[:, -k:].add_(times(features, squares - self.freedom), alpha=0.5)
        weighted = features * (squares + self.freedom).unsqueeze(1)
        slope.information[:, -k:, -k:].add_(weighted @ self.features, alpha=0.25)
        return slope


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


Solver = Callable[[Tensor, Tensor], Solved]
"""Maps the sites' ``P x n`` values and variances to the solve, at fixed hyperparameters."""


@dataclass(frozen=True)
class Slope:
    """The derivatives of the log evidence."""

    gradient: Tensor  # P x m
    information: Tensor  # P x m x m

    @classmethod
    def of(cls, moved: Tensor, traces: Tensor, a: Tensor, R: Tensor) -> Self:
        """Take the ``P x m x n`` products ``A_j a``, and the traces of ``R A_j``."""
        return cls((times(moved, a) - traces) / 2, moved @ R @ moved.mT / 2)

    @classmethod
    def of_level(cls, a: Tensor, R: Tensor) -> Self:
        """Return the derivatives in a constant prior mean."""
        return cls(a.sum(-1, keepdim=True), R.sum((1, 2), keepdim=True))

    def __add__(self, other: "Slope") -> "Slope":
        """Join the derivatives in two sets of hyperparameters that say little about each other."""
        m = self.gradient.shape[-1]
        k = other.gradient.shape[-1]
        information = pad(self.information, (0, k, 0, k)) + pad(other.information, (m, 0, m, 0))
        return Slope(torch.cat([self.gradient, other.gradient], dim=-1), information)


@dataclass(frozen=True)
class SolvedSlope(Slope):
    solved: Callable[[], Solved]  # the solve that they belong to
    pulls: Tensor | None = None  # P x s x n: R A_j a for each hyperparameter of a structure

    def refitting(self, precision: Tensor) -> Solved:
        """Return the solve with a structure's hyperparameters fitted again for each site left out.

        To first order each is the coefficient of one more basis function ``A_j a``, with that prior
        precision. Hundreds of them could otherwise pass off a fit to the runs as a prediction.
        """
        solved = self.solved()
        if self.pulls is None:
            return solved
        s = self.pulls.shape[1]
        root = torch.linalg.cholesky_ex(
            2 * self.information[:, :s, :s] + precision[:, :s].diag_embed()
        ).L
        taken = whiten(root, self.pulls.mT).square().sum(-1).nan_to_num(torch.inf)
        return replace(
            solved, precision=(solved.precision - taken).maximum(1e-3 * solved.precision)
        )


def noise_slopes(own: Tensor, total: Tensor, noise: Tensor, features: Tensor) -> Tensor:
    """Return how the noise moves with the log variance and each coefficient: ``P x (1 + k) x n``.

    Where the jitter stands in for it, it follows the kernel's ``own`` part of the prior variance.
    """
    is_jitter = (noise <= JITTER * total).unsqueeze(1)
    shares = torch.cat([is_jitter * (own / total).unsqueeze(1), features.mT * ~is_jitter], dim=1)
    return shares * noise.unsqueeze(1)


def with_noise(of_kernel: Tensor, of_noise: Tensor) -> Tensor:
    """Join ``P x (2 d + 1) x ...`` and ``P x (1 + k) x ...`` terms, which share the variance's."""
    joined = torch.cat([of_kernel, of_noise[:, 1:]], dim=1)
    joined[:, of_kernel.shape[1] - 1] += of_noise[:, 0]
    return joined


@dataclass(frozen=True)
class Regressions:
    """GPs of covariance ``variance (g + constant)`` at shared inputs, with a flat-prior trend."""

    shapes: Sequence[Shape]
    U: Tensor  # n x d
    bends: bool = False
    constant: float = 0.0
    basis: Tensor | None = None  # n x p
    features: Tensor | None = None  # P x n x r: further terms, with standard normal coefficients
    free: Tensor | None = None  # the columns of the hyperparameters that a slope has, if not all

    def matrices(self, theta: Tensor) -> Matrices:
        return Matrices.of(self.shapes, self.U, theta, self.bends, self.constant)

    def structured(self, theta: Tensor) -> Structured | None:
        d = self.U.shape[-1]
        structures = [each.structure for each in self.shapes]
        own = Hyperparameters.of(theta, d).structure
        return Structured(structures, own, d) if any(structures) else None

    def with_features(self, K: Tensor) -> Tensor:
        return K if self.features is None else torch.baddbmm(K, self.features, self.features.mT)

    def whole(self, rest: Tensor, structured: Structured | None) -> Tensor:
        return rest if structured is None else structured.towards(self.U)(self.U, rest.clone())

    def solve(self, K: Tensor, y: Tensor, noise: Tensor) -> tuple[Solved, Tensor]:
        """Return the solve, and ``R``."""
        solution = exact.solve(K, noise, y, self.basis)
        assert solution.noise is not None
        R = solution.factor.dense()
        precision = R.diagonal(dim1=-2, dim2=-1).clamp_min(1e-300)
        return Solved(y, solution.noise, solution.weights, precision), R

    def solver(self, theta: Tensor) -> Solver:
        K = cache(
            lambda: self.whole(self.with_features(self.matrices(theta).K), self.structured(theta))
        )
        return lambda y, noise: self.solve(K(), y, noise)[0]

    def slope(self, theta: Tensor, data: Observations) -> SolvedSlope:
        matrices = self.matrices(theta)
        factor = data.factor(matrices.parts.noise)
        rest, structured = self.with_features(matrices.K), self.structured(theta)
        solved, R = self.solve(K := self.whole(rest, structured), data.y, data.noise * factor)
        a = solved.weights
        own, total = (each.diagonal(dim1=-2, dim2=-1) for each in (matrices.K, K))
        kernel, noise = self._free_of(theta, data)
        data = replace(data, features=data.features[..., noise])
        on_diagonal = noise_slopes(own, total, solved.noise, data.features)
        if structured is None or (gains := structured.gains(self.U)) is None:
            moved, traces = matrices.times(a), matrices.traces(R)
        else:
            moved = gains.unsqueeze(1) * matrices.times(gains * a)
            traces = matrices.traces(R * (gains.unsqueeze(-1) * gains.unsqueeze(-2)))
        moved = with_noise(moved, on_diagonal * a.unsqueeze(1))
        traces = with_noise(traces, times(on_diagonal, solved.precision))
        pulls = None
        if structured is not None:
            first = structured.slopes(self.U, a, R, rest)
            pulls = first[0] @ R
            moved, traces = torch.cat([first[0], moved], 1), torch.cat([first[1], traces], 1)
        if self.free is not None:
            moved, traces = moved[:, kernel], traces[:, kernel]
        slope = data.with_scatter(Slope.of(moved, traces, a, R), factor)
        if data.of_laws is not None:
            data.of_laws.add_to(slope, traces.shape[-1] - data.features.shape[-1], a, R)
        return SolvedSlope(slope.gradient, slope.information, lambda: solved, pulls)

    def _free_of(self, theta: Tensor, data: Observations) -> tuple[Tensor | slice, Tensor | slice]:
        """Return the free rows of the derivatives, and the free ones of the noise's features."""
        if self.free is None:
            return slice(None), slice(None)
        first = theta.shape[-1] - data.features.shape[-1]
        noise = self.free[self.free >= first] - first
        rows = torch.arange(first, first + len(noise), device=noise.device)
        return torch.cat([self.free[: -len(noise)], rows]), noise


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

    def of_columns(self, free: Tensor | slice) -> "Priors":
        coupling = None if self.coupling is None else self.coupling[free][:, free]
        limits = self.lower[:, free], self.upper[:, free]
        return Priors(self.centre[:, free], self.precision[:, free], *limits, coupling)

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
    converged: Tensor  # P
    ahead: Tensor  # P x m: where one more step would lead


def climb(
    slope_at: Callable[[Tensor], Slope],
    theta: Tensor,
    priors: Priors,
    steps: int,
    tolerance: float,
    least: int = 2,
) -> Peak:
    """Maximise the evidence times the priors, until no step promises ``tolerance`` nats.

    No height is compared, so ``slope_at`` may refine its observations as it goes. In place of a
    line search, the slopes at the ends of the last two steps correct the curvature. It takes from
    ``least`` to ``steps`` slopes.
    """
    theta = theta.clamp(priors.lower, priors.upper)
    last: tuple[Tensor, Tensor] | None = None
    secants: list[tuple[Tensor, Tensor]] = []
    for count in range(1, steps + 1):
        gradient, curvature = priors.posterior(theta, slope_at(theta))
        if last is not None:
            latest = (theta - last[0]).unsqueeze(-1), (last[1] - gradient).unsqueeze(-1)
            secants = [*secants[-1:], latest]
        model = reduce(lambda matrix, secant: corrected(matrix, *secant), secants, curvature)
        # This ridge shortens each long step by itself, and vanishes at the peak.
        ridge = (gradient.abs() / (2 * LONGEST_STEP) + 1e-9).diag_embed()
        step = torch.linalg.solve_ex(model + ridge, gradient).result.nan_to_num(0, 0, 0)
        converged = (step * gradient).sum(-1) < 2 * tolerance
        step = step * (LONGEST_STEP / step.abs().amax(-1, keepdim=True)).clamp_max(1)
        ahead = (theta + step).clamp(priors.lower, priors.upper)
        if count == steps or (count >= least and converged.all()):
            break
        advanced(count, steps, "steps")
        last = (theta, gradient)
        theta = ahead
    return Peak(theta, curvature, converged, ahead)
