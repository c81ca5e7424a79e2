"""A GP on the log of the noise variance, by a variational bound.

With ``g ~ N(0, K)`` and ``m_i`` squared normal errors of variance ``exp(level + g_i)`` at site
``i``, take ``q(g) = N(K a, S)``, where ``S = (K^-1 + W)^-1`` and ``W = diag(m / 2)`` is the Fisher
information. The bound of Lázaro-Gredilla and Titsias then comes to::

    log p(data | log noise = level + K a - diag(S) / 2) - a^T K a / 2 - log det(I + W K) / 2

The last term is what a joint maximum over ``g`` lacks: it charges for the freedom to fit the noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from botorch_levelset.inference.factor import Factor
from botorch_levelset.inference.linalg import log_diagonal, noisy_cholesky, times
from botorch_levelset.inference.newton import Observations, Regressions, Slope
from botorch_levelset.utils.autograd import with_gradients

LogLikelihood = Callable[[Tensor], Tensor]
"""Maps ``batch x n`` log noise variances to ``batch`` values."""

LONGEST_STEP = 3.0
"""The most that one step may move a log variance. Far from the peak, the likelihood is not near
to a quadratic."""


def log_scatter_density(log_noise: Tensor, scatter: Tensor, freedom: Tensor) -> Tensor:
    """Return the log likelihood of each site's sum of squares, less a constant."""
    return -0.5 * (freedom * log_noise + scatter * (-log_noise).exp()).sum(-1)


@dataclass(frozen=True)
class LogNoise:
    """The best ``q(g)``."""

    factor: Factor  # of K + W^-1
    weights: Tensor  # batch x n: a
    log_noise: Tensor  # batch x n: level + K a - diag(S) / 2
    pseudo: Tensor  # batch x n: the observations, of variance W^-1, that would give this mean
    inverse: Tensor  # (K + W^-1)^-1
    information: Tensor  # n: W

    @classmethod
    @torch.no_grad()
    def fit(
        cls,
        K: Tensor,
        level: Tensor,
        counts: Tensor,
        log_likelihood: LogLikelihood,
        start: Tensor | None = None,
        tolerance: float = 1e-12,
    ) -> Self:
        """Maximise the bound over ``a``, from the pseudo-observations ``start`` if given."""
        W = counts / 2
        factor = Factor(noisy_cholesky(K, 1 / W))
        inverse = factor.dense()
        offset = level - (1 - inverse.diagonal(dim1=-2, dim2=-1) / W) / (2 * W)
        a = torch.zeros_like(offset) if start is None else factor.solve(start - level)

        def slope_of(log_noise: Tensor) -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                value = log_likelihood(log_noise.requires_grad_())
                return value.detach(), torch.autograd.grad(value.sum(), log_noise)[0]

        def newton(slope: Tensor) -> Tensor:
            step = factor.solve(slope / W)
            return torch.stack([step, times(K, step)])

        state = torch.stack([a, times(K, a)])
        a, g = _climb(state, lambda g: slope_of(offset + g), newton, tolerance)
        return cls(factor, a, offset + g, level + g + a / W, inverse, W)

    def bound(self, K: Tensor, level: Tensor, log_likelihood: Tensor) -> Tensor:
        """Complete the log likelihood at ``log_noise`` to the bound, with its gradients.

        The bound is stationary in ``log_noise``, so they hold that fixed.
        """
        a = self.weights
        W = self.information
        log_det = 2 * log_diagonal(self.factor.root) + W.log().sum()
        penalty = -0.5 * ((a * times(K.detach(), a)).sum(-1) + log_det)
        if not torch.is_grad_enabled():
            return log_likelihood + penalty
        spread = self.inverse / W  # d diag(S)_i / d K is the outer product of its column i
        in_K = a.unsqueeze(-1) * a.unsqueeze(-2) - self.inverse
        in_K = 0.5 * (in_K - (spread * a.unsqueeze(-2)) @ spread.mT)
        return log_likelihood + with_gradients(penalty, (K, in_K), (level, a.sum(-1, keepdim=True)))


@dataclass
class VaryingRegressions:
    """The derivatives of that bound in a regression's kernel, the level, and the kernel of ``g``.

    ``q(g)`` is not found afresh at each call. It takes one step of Fisher scoring, and reaches its
    peak together with the hyperparameters.
    """

    of_mean: Regressions
    of_noise: Regressions
    data: Observations
    pseudo: Tensor | None = None  # as in `LogNoise`

    def __call__(self, theta: Tensor) -> Slope:
        data = self.data
        m = theta.shape[-1] // 2
        means = self.of_mean.matrices(theta)
        noises = self.of_noise.matrices(theta[:, m + 1 :])
        level = theta[:, m : m + 1]
        W = (data.freedom + 1) / 2
        inverse = Factor(noisy_cholesky(noises.K, 1 / W)).dense()
        offset = level - (1 - inverse.diagonal(dim1=-2, dim2=-1) / W) / (2 * W)
        gaps = torch.zeros_like(offset) if self.pseudo is None else self.pseudo - level
        b = times(inverse, gaps)

        factor = (offset + gaps - b / W).clamp(-40, 40).exp()
        solved, R = self.of_mean.solve(means.K, data.y, data.noise * factor)
        a = solved.weights
        slope = solved.noise * (a.square() - solved.precision) + data.scatter / factor
        move = ((slope - data.freedom) / 2 - b) / W
        step = times(inverse, move)
        share = (LONGEST_STEP / (move - step / W).abs().amax(-1, keepdim=True)).clamp_max(1)
        self.pseudo = level + gaps + share * move
        b = b + share * step

        spread = inverse / W
        traces = noises.traces(torch.baddbmm(inverse, spread * b.unsqueeze(-2), spread.mT))
        return (
            Slope.of(means.times(a), means.traces(R), a, R)
            + Slope.of_level(b, inverse)
            + Slope.of(noises.times(b), traces, b, inverse)
        )


class _Secant(NamedTuple):
    step: Tensor  # 2 x batch x n: of a, and of g = K a
    turn: Tensor  # batch x n: the fall of the gradient along it
    scale: Tensor  # batch x 1: one over their product, or zero if that is not positive


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


def _climb(
    state: Tensor,
    likelihood: Callable[[Tensor], tuple[Tensor, Tensor]],
    newton: Callable[[Tensor], Tensor],
    tolerance: float,
) -> Tensor:
    """Maximise ``likelihood(g) - a^T g / 2`` by L-BFGS, with Fisher scoring as its first guess.

    Each step moves ``a`` and ``g = K a`` together, so ``K``, which is often singular, is never
    inverted. The members of a batch climb independently.
    """

    def evaluate(state: Tensor) -> tuple[Tensor, Tensor]:
        a, g = state
        value, slope = likelihood(g)
        return value.unsqueeze(-1) - _dot(a, g) / 2, slope - a

    value, slope = evaluate(state)
    secants = list[_Secant]()
    trust = torch.ones_like(value)
    for _ in range(200):
        rest = slope
        shares = []
        for secant in reversed(secants[-8:]):
            shares.append(secant.scale * _dot(secant.step[1], rest))
            rest = rest - shares[-1] * secant.turn
        step = newton(rest)
        for secant, share in zip(secants[-8:], reversed(shares), strict=True):
            step = step + (share - secant.scale * _dot(secant.turn, step[1])) * secant.step
        if not (trust * _dot(step[1], slope) > tolerance).any():
            break
        step = step * trust * (LONGEST_STEP / step[1].abs().amax(-1, keepdim=True)).clamp_max(1)
        new_value, new_slope = evaluate(state + step)
        better = new_value >= value - 1e-12 * value.abs()  # Rounding must not stop the last steps.
        curvature = _dot(step[1], slope - new_slope)
        scale = torch.where(better & (curvature > 1e-300), 1 / curvature, 0)
        secants.append(_Secant(step, (slope - new_slope).where(better, 0), scale))
        state = torch.where(better, state + step, state)
        value = new_value.where(better, value)
        slope = new_slope.where(better, slope)
        trust = torch.where(better, 1, trust / 4)
    return state
