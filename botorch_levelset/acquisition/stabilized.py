"""Zhu and Li's gamma-stabilising rule: keep each new run away from the others."""

import reprlib
from collections.abc import Callable
from typing import Self

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_levelset.acquisition.base import Criterion
from botorch_levelset.acquisition.hints import SearchHints
from botorch_levelset.integration import Box
from botorch_levelset.space import Geometry, Space
from botorch_levelset.utils.autograd import outside_inference_mode
from botorch_levelset.utils.checks import as_probability, check_bounds, check_finite, check_points
from botorch_levelset.utils.copies import follow
from botorch_levelset.utils.tensors import (
    exact_distances,
    in_chunks,
    joined,
    sobol,
    sobol_to_the_faces,
)

MARGIN = 1e-6
"""The rule is kept with this share to spare. An optimiser ends right on its edge, and distances
that are computed by another route, or on another processor, differ in their last digits."""


def _largest_gap(X: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor]:
    """Return the point that may be run and is farthest from ``X``, and its distance."""
    taken = geometry.embedded(X)

    def placed(U: Tensor) -> Tensor:
        return geometry.nearest(geometry.from_unit(U))

    def room(U: Tensor) -> Tensor:
        features = geometry.embedded((points := placed(U)).double())
        distance = in_chunks(lambda chunk: torch.cdist(chunk, taken).amin(-1), features, len(X))
        return distance.where(geometry.may_run(points), -1)

    U = sobol_to_the_faces(max(2048, 8 * len(X)), X, seed=0)
    if geometry.constraints:
        U = torch.cat([U, geometry.to_unit(geometry.spread(1024, seed=0).double())])
    distance, best = room(U).topk(32)
    U = U[best]
    steps = 2 * sobol(32, X, seed=0) - 1
    steps[0] = 0
    # The distance has a kink at its peak, so close in on it by trial steps that shrink.
    for shrink in range(1, 21):
        trials = (U.unsqueeze(1) + steps * distance.max() * (-0.7) ** shrink).clamp(0, 1)
        distance, best = room(trials.flatten(end_dim=1)).view(32, 32).max(-1)
        U = trials.take_along_dim(best[:, None, None], dim=1)[:, 0]
    return placed(U[distance.argmax(0, keepdim=True)]).double(), distance.max()


def fill_distance(X: Tensor, bounds: Tensor) -> float:
    """Return the greatest distance from a point of the box to the nearest row of ``X``.

    The box is scaled to the unit cube first. The value comes from a search, so it can be a little
    low, more so with many inputs.

    Example:
        >>> import torch
        >>> from botorch_levelset.acquisition import fill_distance
        >>> X = torch.tensor([[0.0], [0.2], [1.0]], dtype=torch.float64)
        >>> round(float(fill_distance(X, bounds=X[[0, -1]])), 2)
        0.4
    """
    check_points("X", X, None)
    check_finite("X", X)
    check_bounds(bounds, X)
    if not X.numel():
        raise ValueError("X must hold at least one point.")
    return float(_largest_gap(X.flatten(end_dim=-2), Box(bounds))[1])


class GammaStabilized(AcquisitionFunction):
    """A criterion, restricted to points at least ``gamma`` fill distances from every other run.

    That keeps the design quasi-uniform and its covariance matrix well conditioned. Pending runs and
    the other points of a batch count as runs. A batch that breaks the rule scores below the point
    in the largest gap, and the lower the closer it comes, so an optimiser needs no constraint.

    Args:
        criterion: One of this package's criteria.
        bounds: The ``2 x d`` box. Distances are measured with it scaled to the unit cube.
        gamma: Between 0 and 1.
        space: A study passes its own, if that has scales, categories or constraints.

    Attributes:
        radius: ``gamma`` times the fill distance of the runs, pending ones included.
        largest_gap: The ``1 x d`` point farthest from them, which always keeps the rule.

    Example:
        >>> import torch
        >>> from botorch_levelset import acquisition, fit_model, models
        >>> X = torch.tensor([[0.0], [0.1], [0.2], [0.9], [1.0]], dtype=torch.float64)
        >>> model = fit_model(models.KrigingGP(X, (4 * X).cos()))
        >>> criterion = acquisition.GammaStabilized(acquisition.MSE(model), bounds=X[[0, -1]])
        >>> bool(criterion(X.new_tensor([[[0.4]]])) > criterion(X.new_tensor([[[0.05]]])))
        True
    """

    def __init__(
        self,
        criterion: Criterion,
        bounds: Tensor,
        gamma: float = 0.25,
        *,
        space: Space | None = None,
    ) -> None:
        if not isinstance(criterion, Criterion) or criterion.belief.train_X is None:
            raise TypeError(
                "The rule needs one of this package's criteria, on a model that reveals its "
                f"training inputs, but got {reprlib.repr(criterion)}."
            )
        check_bounds(bounds, criterion.belief.train_X)
        super().__init__(criterion.model)
        self.criterion = criterion
        self.gamma = as_probability("gamma", gamma)
        self._space = space or Box(bounds.detach().double())
        self._sites = criterion.belief.train_X
        self._update()

    @property
    def X_pending(self) -> Tensor | None:
        return self.criterion.X_pending

    @X_pending.setter
    def X_pending(self, X_pending: Tensor | None) -> None:
        self.set_X_pending(X_pending)

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        follow(self, function, self._sites)
        return super()._apply(function, recurse)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        self.criterion.set_X_pending(X_pending)
        self._update()

    @outside_inference_mode
    @torch.no_grad()
    def _update(self) -> None:
        pending = [] if self.X_pending is None else [self.X_pending]
        taken = torch.cat([self._sites, *pending])
        self.largest_gap, distance = _largest_gap(taken, self._space)
        self._taken, self.radius = self._space.embedded(taken), self.gamma * distance
        probes = torch.cat([self.largest_gap, self._space.spread(16, seed=0)])
        self._floor = self.criterion(probes.unsqueeze(-2)).min() - 1

    def value(self, X: Tensor) -> Tensor:
        """Return the criterion's own value, whether or not ``X`` keeps the rule."""
        return self.criterion.value(X)

    def forward(self, X: Tensor) -> Tensor:
        heights = self.criterion(X)
        U = self._space.embedded(X)
        distances = exact_distances(U, joined([self._taken, U], dim=-2))
        later = torch.ones_like(distances, dtype=torch.bool).triu(len(self._taken))
        shortfall = 1 + MARGIN - distances / self.radius
        intrusion = shortfall.clamp_min(0).masked_fill(later, 0).amax(-1).sum(-1)
        return torch.where(intrusion > 0, (self._floor - intrusion).to(heights), heights)

    def search_hints(self) -> SearchHints:
        return SearchHints(takes_double=True, extra_starts=self.largest_gap)
