"""Terms that a kernel in many inputs can learn from few runs: a sum, or a few directions.

Each is a function of its own ``P x s`` hyperparameters, for inputs in about the unit cube. It comes
with products with its derivatives, for Newton's method.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_levelset.kernels.covariance import RadialCovariance, squared_distances
from botorch_levelset.kernels.profiles import matern52

WAVES = 20
"""Each input's term has so many basis functions, the finest with five waves over its range."""


class Structure(ABC):
    """A covariance of ``... x 1 x m x d`` inputs, for each of ``P`` members."""

    @abstractmethod
    def priors(self, d: int) -> list[tuple[float, float]]:
        """Return the mean and the standard deviation of each hyperparameter's normal prior."""

    def size(self, d: int) -> int:
        return len(self.priors(d))

    @abstractmethod
    def towards(self, own: Tensor, B: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the map from inputs to their ``... x P x m x n`` covariances with ``B``."""

    @abstractmethod
    def diagonal(self, own: Tensor, A: Tensor) -> Tensor:
        """Return variances that broadcast to ``... x P x m``."""

    @abstractmethod
    def slopes(
        self, own: Tensor, U: Tensor, a: Tensor, R: Tensor, rest: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return each ``K' a`` as ``P x s x n``, and each ``trace(R K')`` as ``P x s``.

        ``rest`` is the matrix of the kernel's other terms, before any `gains`.
        """

    def gains(self, own: Tensor, A: Tensor) -> Tensor | None:
        """Return ``... x P x m`` factors on the function that those other terms stand for."""
        return None


@dataclass(frozen=True)
class Additive(Structure):
    """A sum of one function of each input: a line, and cosines with a Matérn spectrum.

    The hyperparameters are the logs of each input's variance, of each one's lengthscale, and of the
    smoothness that they share. A finite basis costs one matrix product, where a kernel for each
    input would cost ``d`` matrices.
    """

    def priors(self, d: int) -> list[tuple[float, float]]:
        return [(-math.log(d), 3.0)] * d + [(math.log(0.3), 0.7)] * d + [(math.log(5), 1.0)]

    def towards(self, own: Tensor, B: Tensor) -> Callable[[Tensor], Tensor]:
        return partial(self._between, (_basis(B) * self._spectrum(own).flatten(1)[:, None]).mT)

    @staticmethod
    def _between(weighted: Tensor, A: Tensor) -> Tensor:
        return _basis(A) @ weighted + 1

    def diagonal(self, own: Tensor, A: Tensor) -> Tensor:
        return (_basis(A).square() @ self._spectrum(own).flatten(1)[..., None])[..., 0] + 1

    def slopes(
        self, own: Tensor, U: Tensor, a: Tensor, R: Tensor, rest: Tensor
    ) -> tuple[Tensor, Tensor]:
        basis = _basis(U)
        spectrum = self._spectrum(own)
        nu, ratio = self._ratios(own)
        in_length = -(2 * nu + 1) * ratio / (1 + ratio)
        logs = torch.stack([in_length, -in_length / 2 - nu * ratio.log1p()], 1)
        shares = spectrum / spectrum.sum(-1, keepdim=True)
        logs = logs - (logs * shares.unsqueeze(1)).sum(-1, keepdim=True)
        moves = pad(logs, (0, 0, 0, 0, 1, 0), value=1) * spectrum.unsqueeze(1)  # P x 3 x d x WAVES
        pulls = moves * (a @ basis).view_as(spectrum).unsqueeze(1)
        moved = torch.einsum("pkdw,ndw->pkdn", pulls, basis.unflatten(-1, (-1, WAVES)))
        traces = (moves * (R @ basis * basis).sum(1).view_as(spectrum).unsqueeze(1)).sum(-1)
        by_parameter = (
            torch.cat([each[:, 0], each[:, 1], each[:, 2].sum(1, keepdim=True)], dim=1)
            for each in (moved, traces)
        )
        return next(by_parameter), next(by_parameter)

    @staticmethod
    def _ratios(own: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``nu``, and ``(lengthscale frequency)^2 / (2 nu)`` as ``P x d x WAVES``."""
        nu = own[:, -1:, None].exp()
        lengthscale = own[:, own.shape[-1] // 2 : -1, None].exp()
        return nu, (lengthscale * _frequencies(own)).square() / (2 * nu)

    def _spectrum(self, own: Tensor) -> Tensor:
        nu, ratio = self._ratios(own)
        return own[:, : ratio.shape[1], None].exp() * (-(nu + 0.5) * ratio.log1p()).softmax(-1)


def _frequencies(like: Tensor) -> Tensor:
    return torch.arange(WAVES, dtype=like.dtype, device=like.device) * (math.pi / 2)


def _basis(U: Tensor) -> Tensor:
    """Map ``... x d`` inputs to ``... x (d WAVES)``. The cosines end half a range outside."""
    x = U.unsqueeze(-1)
    waves = ((x + 0.5).clamp(0, 2) * _frequencies(U)[1:]).cos()
    return torch.cat([2 * x - 1, waves], -1).flatten(-2) * math.sqrt(2)


@dataclass(frozen=True)
class Directions(Structure):
    """A Matérn 5/2 function of ``count`` linear combinations of the inputs.

    The hyperparameters are their coefficients, in lengthscales, and then the log of the variance.
    """

    count: int

    def priors(self, d: int) -> list[tuple[float, float]]:
        return [(0.0, 2 / math.sqrt(d))] * (self.count * d) + [(0.0, 2.0)]

    def coefficients(self, own: Tensor) -> Tensor:
        """Return them as ``P x count x d``."""
        return own[:, :-1].unflatten(-1, (self.count, -1))

    def towards(self, own: Tensor, B: Tensor) -> Callable[[Tensor], Tensor]:
        W = self.coefficients(own).mT
        variance = own[:, -1:, None].exp()
        kernel = RadialCovariance(matern52, own.new_ones(1, 1, 1), variance).towards(B @ W)
        return partial(self._between, kernel, W, variance)

    @staticmethod
    def _between(
        kernel: Callable[[Tensor], Tensor], W: Tensor, variance: Tensor, A: Tensor
    ) -> Tensor:
        return kernel(A @ W) + variance

    def diagonal(self, own: Tensor, A: Tensor) -> Tensor:
        return 2 * own[:, -1:].exp()

    def slopes(
        self, own: Tensor, U: Tensor, a: Tensor, R: Tensor, rest: Tensor
    ) -> tuple[Tensor, Tensor]:
        """For input ``j`` in a direction ``V``, ``K'_ik = -S_ik (V_i - V_k) (U_ij - U_kj)``."""
        U = U - U[:1]
        V = U @ self.coefficients(own).mT
        variance = own[:, -1:, None].exp()
        norms = V.square().sum(-1).unsqueeze(-2)
        correlation, S = matern52(squared_distances(V, V, norms, matern52))
        K = variance * (correlation + 1)
        G = (variance * S).unsqueeze(1) * (V.mT.unsqueeze(-1) - V.mT.unsqueeze(-2))
        column = a[:, None, :, None]
        moved = (G @ (column * U) - U * (G @ column)).mT.flatten(1, 2)
        traces = -2 * ((G * R.unsqueeze(1)).sum(-1) @ U).flatten(1)
        return (
            torch.cat([moved, a.unsqueeze(1) @ K], 1),
            torch.cat([traces, (R * K).sum((1, 2)).unsqueeze(-1)], 1),
        )


@dataclass(frozen=True)
class Structured:
    """The structures of a batch of members, some of which have none.

    Each reads the last columns of ``own``, which is as wide as the largest needs.
    """

    structures: Sequence[Structure | None]
    own: Tensor  # P x s
    d: int

    def __iter__(self) -> Iterator[tuple[Structure, Tensor, slice]]:
        """Yield each structure, with its members' hyperparameters and their rows."""
        start = 0
        for structure, members in groupby(self.structures):
            rows = slice(start, start := start + len([*members]))
            if structure is not None:
                yield structure, self.own[rows, -structure.size(self.d) :], rows

    def gains(self, A: Tensor) -> Tensor | None:
        """Either all the members have them, or none."""
        each = [gains for one, own, _ in self if (gains := one.gains(own, A)) is not None]
        return torch.cat(each, dim=-2) if each else None

    def towards(self, B: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """Return a function of some inputs and of the other terms' covariances with ``B``, which
        it may overwrite. It returns the whole covariances."""
        terms = [(each.towards(own, B), rows) for each, own, rows in self]
        return partial(self._added, terms, self.gains(B))

    def _added(
        self,
        terms: list[tuple[Callable[[Tensor], Tensor], slice]],
        at_B: Tensor | None,
        A: Tensor,
        matrix: Tensor,
    ) -> Tensor:
        if at_B is not None and (at_A := self.gains(A)) is not None:
            matrix = matrix * (at_A.unsqueeze(-1) * at_B.unsqueeze(-2))
        for term, rows in terms:
            matrix[..., rows, :, :] += term(A)
        return matrix

    def diagonal(self, A: Tensor, rest: Tensor) -> Tensor:
        """Return the whole variances, given those of the other terms."""
        total = A.new_zeros(*A.shape[:-3], len(self.own), A.shape[-2])
        for each, own, rows in self:
            total[..., rows, :] += each.diagonal(own, A)
        return total + (rest if (gains := self.gains(A)) is None else rest * gains.square())

    def slopes(self, U: Tensor, a: Tensor, R: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
        moved = a.new_zeros(*self.own.shape, len(U))
        traces = torch.zeros_like(self.own)
        for each, own, rows in self:
            at = rows, slice(-own.shape[-1], None)
            moved[at], traces[at] = each.slopes(own, U, a[rows], R[rows], rest[rows])
        return moved, traces
