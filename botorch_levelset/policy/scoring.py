"""A study's criterion, set up for its space, its measure and one threshold of its target."""

from collections.abc import Sequence
from dataclasses import dataclass

from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset._traits import Trait
from botorch_levelset.acquisition import GammaStabilized
from botorch_levelset.belief import belief_of
from botorch_levelset.integration import Distributions, Sample, measure_of
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.models import AutoGP
from botorch_levelset.policy.registry import Spec
from botorch_levelset.policy.replicates import Rule
from botorch_levelset.policy.search import LARGE
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.turns import Turns

MANY_CANDIDATES = 1024
"""Up to this many candidates are also the points that a criterion averages over."""


@dataclass(frozen=True)
class Scoring:
    settings: Settings
    spec: Spec

    def turns(
        self, views: Sequence[Model], seed: int, q: int = 1, measure: Distributions | None = None
    ) -> Turns | None:
        """Return how the thresholds share the runs, if there are several."""
        if len(self.settings.target.edges) < 2:
            return None
        box, table = self.settings.space.box, self._few_candidates
        over = measure_of(box, measure or self.settings.measure, box)
        assert over is not None
        count = self._num_points(views[0], q) or 256
        where = over if table is None else Sample.given(table, None, None)
        return Turns.of(Excursion.of(views, self.settings.target), where, count, seed)

    def replicates_for(self, model: Model) -> int | Rule:
        rule = self.settings.replicates
        return rule if isinstance(rule, int) else rule.rule_for(belief_of(model))

    def criterion_for(
        self,
        model: Model,
        seed: int,
        q: int = 1,
        edge: int = 0,
        measure: Distributions | None = None,
        turns: Turns | None = None,
    ) -> AcquisitionFunction:
        """Build the study's criterion, for a batch of ``q`` points at one of its target's edges."""
        settings, replicates = self.settings, self.replicates_for(model)
        thresholds = [level for part in settings.target.parts for level in part.thresholds]
        points, weights, count = self._few_candidates, None, self._num_points(model, q)
        if turns is not None and count and self.spec.has(Trait.AVERAGES_NEAR_CONTOUR):
            sample = turns.sample(edge, count, seed)
            points, weights = sample.X, sample.weights
        # A local criterion would multiply by the density of a log scale, and favour its low end.
        is_integrated = self.spec.takes("integration_points")
        space = None if self.settings.space.is_box else self.settings.space
        criterion = self.spec.build(
            model,
            threshold=thresholds[edge] if thresholds else None,
            bounds=self.settings.space.box,
            space=space,
            integration_points=points,
            weights=weights,
            distribution=(measure or settings.measure) if is_integrated else self._density,
            num_points=count,
            initial_runs=settings.initial_runs,
            replicates=None if replicates == 1 else replicates,
            seed=seed,
        )
        if settings.gamma is None:
            return criterion
        return GammaStabilized(criterion, self.settings.space.box, settings.gamma, space=space)

    @property
    def _few_candidates(self) -> Tensor | None:
        table = self.settings.candidates if self.settings.distribution is None else None
        return table if table is not None and len(table) <= MANY_CANDIDATES else None

    @property
    def _density(self) -> Distributions | None:
        """The distribution, as a local criterion can weigh points by it."""
        return self.settings.weighted.of_codes if self.settings.weighted else None

    def _num_points(self, model: Model, q: int) -> int | None:
        """Return how many points to average over, unless the criterion's own number will do.

        A contour has more to it in more dimensions, and a large batch exploits too few points.
        """
        has, for_batch = self.spec.has, min(32 * q, 2048) if q >= LARGE else 0
        if has(Trait.AVERAGES_NEAR_CONTOUR):
            is_auto = self.settings.criterion == "auto"
            return max(
                min(128 * max(self.settings.space.dim, 2), 1024) if is_auto else 512, for_batch
            )
        if has(Trait.AVERAGES_EVERYWHERE) and isinstance(model, AutoGP) and q >= LARGE:
            return min(max(512, 4 * (len(model.data.replicates) + q)), 8192)
        return None
