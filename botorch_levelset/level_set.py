"""What a model says about the set where the function is beyond a threshold."""

from functools import partial

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset._checks import as_count, check_bounds, check_finite, check_points
from botorch_levelset.belief import belief_of
from botorch_levelset.integration import Box, focused


class LevelSet:
    """The set ``f >= threshold``, or ``f <= threshold`` with ``above=False``.

    It is a snapshot of the model: later fits do not change it.

    Args:
        model: A single-output model.
        threshold: The level, in the user's units.
        bounds: The ``2 x d`` box that volumes are shares of.
        above: Which side of the threshold the set is on.
        num_points: How many points stand for the box.
        seed: Scrambles the points.
    """

    def __init__(
        self,
        model: Model,
        threshold: float,
        bounds: Tensor | None = None,
        *,
        above: bool = True,
        num_points: int = 2**14,
        seed: int = 0,
    ) -> None:
        self._belief = belief_of(model)
        self._level = self._belief.level(threshold)
        if bounds is not None:
            check_bounds(bounds, self._belief.train_X)
        self._measure = None if bounds is None else Box(bounds)
        self._num_points = as_count("num_points", num_points, 512)
        self._seed = as_count("seed", seed, 0)
        self.threshold, self.above = threshold, above

    def probability(self, X: Tensor) -> Tensor:
        """Return the posterior probability that each of ``... x n x d`` points is in the set."""
        return self._log_sides(X)[0].exp().to(X.dtype)

    def contains(self, X: Tensor) -> Tensor:
        """Return whether each point is more likely in the set than not."""
        inside, outside = self._log_sides(X)
        return inside >= outside

    def empirical_error(self) -> float:
        """Return the expected share of the box that `contains` gets wrong: ``mean min(p, 1-p)``."""
        if self._measure is None:
            raise ValueError("A volume needs a region: build the LevelSet with bounds.")
        log_doubt = partial(self._belief.log_doubt, level=self._level)
        sample = focused(self._measure, log_doubt, self._num_points, self._seed)
        return float(sample.weights @ log_doubt(sample.X).exp())

    def _log_sides(self, X: Tensor) -> Tensor:
        """Return the log probabilities of being inside and outside, as ``2 x ... x n``."""
        check_points("X", X, self._belief.train_X)
        check_finite("X", X)
        sides = torch.stack(self._belief.log_sides(X.flatten(end_dim=-2), self._level))
        return (sides if self.above else sides.flip(0)).reshape(2, *X.shape[:-1])
