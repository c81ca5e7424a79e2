"""How cheap sources differ from the one that is asked about: by a factor, and by a function."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_levelset.kernels.covariance import RadialCovariance
from botorch_levelset.kernels.matrices import Matrices
from botorch_levelset.kernels.mixed import Shape
from botorch_levelset.kernels.profiles import Profile, matern52
from botorch_levelset.kernels.structures import Structure


@dataclass(frozen=True)
class Biases(Structure):
    """A run gives ``(1 + sum_l r_l w_l) f + sum_l w_l b_l``, where each ``b_l`` is a GP of its own.

    ``w_l`` is one for a run of the cheap source ``l``, and else zero. For a range it is the
    distance from the answer's value. The hyperparameters are, for each ``l``: the log lengthscales
    of ``b_l``, its log variance, and ``r_l``.

    Attributes:
        columns: Those of the kernel's inputs that say which source a run is from.
        answer: Their values for the source that is asked about.
    """

    columns: tuple[int, ...]
    answer: tuple[float, ...]
    profile: Profile = matern52

    @property
    def _cheap(self) -> list[tuple[int, float]]:
        """Of several indicators, the answer's own says nothing that the others do not."""
        pairs = [*zip(self.columns, self.answer, strict=True)]
        return pairs if len(pairs) == 1 else [pair for pair in pairs if pair[1] < max(self.answer)]

    def distances(self, U: Tensor) -> Tensor:
        """Return ``w`` as ``... x L``."""
        return torch.stack([(U[..., j] - at).abs() for j, at in self._cheap], -1)

    def priors(self, d: int) -> list[tuple[float, float]]:
        others = d - len(self.columns)
        lengths = [(math.log(0.5 * math.sqrt(others)), 1.0)] * others
        return [*lengths, (math.log(0.1), 3.0), (0.0, 0.5)] * len(self._cheap)

    def _terms(self, own: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each source's ``P x 1 x d`` log lengthscales and ``P x 1 x 1`` log variance."""
        for each in own.unsqueeze(1).chunk(len(self._cheap), dim=-1):
            yield each[..., :-2], each[..., -2:-1]

    def _others(self, U: Tensor) -> Tensor:
        return U[..., [j for j in range(U.shape[-1]) if j not in self.columns]]

    def gains(self, own: Tensor, A: Tensor) -> Tensor:
        factors = own.unflatten(-1, (len(self._cheap), -1))[..., -1:]
        return 1 + (self.distances(A) @ factors)[..., 0]

    def towards(self, own: Tensor, B: Tensor) -> Callable[[Tensor], Tensor]:
        kernels = [
            RadialCovariance(self.profile, length.exp(), variance.exp())
            for length, variance in self._terms(own)
        ]
        terms = [(each.towards(self._others(B)), each.variance) for each in kernels]
        return partial(self._between, terms, self.distances(B).unsqueeze(-3))

    def _between(
        self, terms: list[tuple[Callable[[Tensor], Tensor], Tensor]], at_B: Tensor, A: Tensor
    ) -> Tensor:
        weights = (self.distances(A).unsqueeze(-2) * at_B).unbind(-1)
        X = self._others(A)
        each = (w * (k(X) + variance) for w, (k, variance) in zip(weights, terms, strict=True))
        return sum(each, A.new_zeros(()))

    def diagonal(self, own: Tensor, A: Tensor) -> Tensor:
        variances = torch.cat([variance for _, variance in self._terms(own)], dim=-2).exp()
        return 2 * (self.distances(A).square() @ variances)[..., 0]

    def slopes(
        self, own: Tensor, U: Tensor, a: Tensor, R: Tensor, rest: Tensor
    ) -> tuple[Tensor, Tensor]:
        X = self._others(U)
        d = X.shape[-1]
        gains = self.gains(own, U)
        by_rest = (gains * a).unsqueeze(1) @ rest
        traced = (R * rest) @ gains.unsqueeze(-1)
        kept = [*range(d), 2 * d]  # There are no bends.
        moved, traces = [], []
        for w, (length, variance) in zip(self.distances(U).T, self._terms(own), strict=True):
            theta = torch.cat([pad(length, (0, d)), variance], -1)[:, 0]
            matrices = Matrices.of([Shape(self.profile)], X, theta, bends=False, constant=1.0)
            by_gain = w * by_rest + gains.unsqueeze(1) * ((w * a).unsqueeze(1) @ rest)
            moved += [w * matrices.times(w * a)[:, kept], by_gain]
            traces += [matrices.traces(R * w.outer(w))[:, kept], 2 * w @ traced]
        return torch.cat(moved, 1), torch.cat(traces, 1)

    def with_unseen_detail(self, own: Tensor, usual: Tensor, shorter: float) -> None:
        """Change one member's hyperparameters in place: a source may err where no run has shown."""
        mine, priors = (each.view(len(self._cheap), -1) for each in (own, usual))
        mine[:, :-2] = mine[:, :-2].minimum(priors[:, :-2]) - shorter
        mine[:, -2] = mine[:, -2].maximum(priors[:, -2])
