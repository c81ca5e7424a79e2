"""What one model believes about its thresholds."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.belief import Belief, Level
from botorch_levelset.belief.marginals import Marginals
from botorch_levelset.inference.linalg import noisy_cholesky, whiten
from botorch_levelset.targets import Target
from botorch_levelset.utils.autograd import kept
from botorch_levelset.utils.recording import is_recording
from botorch_levelset.views.belief import ROUGH, ViewEffort, as_view
from botorch_levelset.views.source import size_of

ANCHORS = 320
"""A mixture's draws are joint at this many of the points, and independent elsewhere given those.
A factorisation of all the points for each particle would take ten times as long."""
FEW, NEAR, OPEN = 16, 0.05, -7.0
"""Of more designs than so few, a side is open within that share of the spread from a level, or if
the other side has this log probability."""


@dataclass(frozen=True)
class Part:
    belief: Belief
    levels: tuple[Level, ...]  # the thresholds, in the belief's latent units
    is_one_of_many: bool = False  # Like a mixture's members, it then makes only a few of the draws.
    thresholds: tuple[float, ...] = (0.0,)  # as the belief's `level` takes them

    @classmethod
    def of(cls, belief: Belief, target: Target) -> Self:
        levels = tuple(map(belief.level, target.thresholds, target.ties))
        return cls(belief, levels, thresholds=target.thresholds)

    def with_effort(self, effort: ViewEffort) -> Self:
        """Return the part with a view that looks more closely, or less."""
        if (view := as_view(self.belief)) is None:
            return self
        vars(part := replace(self, belief=replace(view, effort=effort)))["spread"] = self.spread
        return part

    def reweighed(self, weights: Tensor) -> Self:
        return replace(self, belief=replace(self.belief, weights=weights))

    def log_sides(
        self, X: Tensor, by_member: bool = False, known: Marginals | None = None
    ) -> list[tuple[Tensor, Tensor]]:
        """Return the log chances of being above and below each level, as ``N`` or ``P x N``.

        ``known`` is the belief at ``X``, if that has been evaluated already.
        """
        marginals = known or self._marginals(X)
        return [marginals.log_sides(level, by_member) for level in self.levels]

    def _marginals(self, X: Tensor) -> Marginals:
        """A view takes a rough look first, and a close one only where that leaves a side open."""
        view = as_view(self.belief)
        if view is None and len(X) > FEW and not is_recording():
            mean, std = self.belief.marginals_near(X, self.levels)
            return Marginals(mean.mT, std.mT, self.belief.weights, self.belief.law)
        if view is None or view.effort == ROUGH or len(X) <= FEW:
            return Marginals.of(self.belief, X)
        found = Marginals.of(replace(view, effort=ROUGH), X)
        doubts = [torch.minimum(*found.log_sides(level)) for level in self.levels]
        gaps = [(found.weights @ (found.mean - level)).abs() for level in self.levels]
        is_near = torch.stack(gaps).amin(0) < NEAR * self.spread
        if len(rows := (is_near | (torch.stack(doubts).amax(0) > OPEN)).nonzero()[:, 0]):
            close = Marginals.of(view, X[rows])
            found.mean[:, rows], found.std[:, rows] = close.mean, close.std
        return found

    def gaps(self, X: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return the latent mean less each level, and the standard deviation, on average."""
        mean, std = self.belief.marginals(X)
        weights = self.belief.weights
        return [weights @ (mean.mT - level) for level in self.levels], std @ weights

    @kept
    def spread(self) -> Tensor | float:
        """The size of the latent function, by which parts in different units can be compared."""
        return size_of(self.belief) if (view := as_view(self.belief)) is None else view.size

    def members_of(self, count: int) -> Tensor:
        """Return the member that each of that many draws comes from."""
        edges = (count * self.belief.weights.cumsum(0)[:-1]).round().long()
        return torch.searchsorted(edges, torch.arange(count, device=edges.device), right=True)

    def draw(self, X: Tensor, count: int, seed: int, shares_error: bool) -> list[Tensor]:
        """Return ``count x M`` joint draws of the latent function, less each level.

        If it ``shares_error``, a part of each variance is drawn once for all the points.
        """
        belief = self.belief
        generator = torch.Generator(X.device).manual_seed(seed)
        points = anchors = belief.at(X.unsqueeze(0))
        if (len(belief.weights) > 1 or self.is_one_of_many) and len(X) > ANCHORS:
            anchors = belief.at(
                X[torch.linspace(0, len(X) - 1, ANCHORS, device=X.device).long()][None]
            )
        covariance = belief.covariance(anchors, anchors)
        covariance = covariance.diagonal_scatter(anchors.variance, dim1=-2, dim2=-1)
        # Very short lengthscales round the covariances more coarsely than the belief's resolution.
        rounding = belief.resolution.maximum(1e-8 * anchors.variance.amax(-1, keepdim=True))
        roots = noisy_cholesky(covariance, rounding.expand_as(anchors.variance))

        def normal(columns: int) -> Tensor:
            # Single precision is four times as fast to draw, and as good.
            return torch.randn(count, columns, generator=generator, device=X.device).double()

        draws = normal(roots.shape[-1] + 1)
        particle = self.members_of(count)
        stretches = belief.law.stretch(draws[:, :1])
        shares = draws[:, 1:].split(particle.bincount(minlength=len(belief.weights)).tolist())
        if anchors is not points:
            roots = whiten(roots, belief.covariance(points, anchors))
        errors = torch.cat([share @ root.mT for share, root in zip(shares, roots, strict=True)])
        if anchors is not points:
            rest = (points.variance - torch.linalg.vecdot(roots, roots)).clamp_min(0).sqrt()
            errors = errors.addcmul_(rest[particle], normal(len(X)))
        if shares_error and (shared := max(map(belief.shared_error, self.levels))):
            common = (shared * points.variance).sqrt()[particle]
            errors = errors.mul_((1 - shared) ** 0.5).addcmul_(common, normal(1))
        errors = errors.mul_(stretches)
        return [errors + (points.mean - each)[particle] for each in self.levels]
