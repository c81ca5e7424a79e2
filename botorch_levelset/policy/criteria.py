"""A study's criterion, set up for its space, its measure and one threshold of its target."""

from collections.abc import Sequence

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset import tuning
from botorch_levelset.acquisition import GammaStabilized
from botorch_levelset.acquisition.contour_integrated import POOL
from botorch_levelset.belief import belief_of
from botorch_levelset.integration import Distributions, Sample, focused, measure_of
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.policy.failures import Failures
from botorch_levelset.policy.registry import criterion_spec, model_spec
from botorch_levelset.policy.replicates import Rule
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.shares import RunShares
from botorch_levelset.search.search import LARGE
from botorch_levelset.utils.traits import Trait

MANY_CANDIDATES = 1024
"""Up to this many candidates are also the points that a criterion averages over."""


class CriterionBuilder:
    """Builds the criterion that the settings name, or the default one for their target."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        model = model_spec(settings.model, settings.replicates, settings.gradients)
        self.spec = criterion_spec(settings.criterion, settings.target, model, settings.space)

    def shares(
        self,
        views: Sequence[Model],
        failures: Failures,
        seed: int,
        q: int = 1,
        measure: Distributions | None = None,
    ) -> RunShares | None:
        """Return how the thresholds and the edges of failing regions share the runs.

        There is nothing to share for a whole surface, or for one threshold and no such region.
        """
        settings = self.settings
        target = self.settings.target
        box = self.settings.designs.box
        regions = failures.suspected if target.is_set else []
        if len(target.edges) + len(regions) < 2:
            return None
        excursion = Excursion.of(views, target)
        count = self._num_points(views[0], q) or 256
        if regions:
            excursion = excursion.with_regions(regions, settings.failures)
            count = tuning.REGION_POINTS * min(max(settings.space.dim // 2, 1), 4)
        if (table := self._few_candidates) is not None:
            pool = Sample.given(table, None, None)
        else:
            domain = measure_of(box, measure or settings.measure, box)
            assert domain is not None
            with torch.no_grad():
                pool = focused(domain, excursion.log_doubt, 2 * POOL * count, seed)
        shares = RunShares.of(excursion, pool, failures.largest_region_share)
        return shares.discounted([failures.penalty(part.output) for part in target.parts])

    def replicates_for(self, model: Model) -> int | Rule:
        rule = self.settings.replicates
        return rule if isinstance(rule, int) else rule.rule_for(belief_of(model))

    def build(
        self,
        model: Model,
        seed: int,
        q: int = 1,
        edge: int = 0,
        measure: Distributions | None = None,
        shares: RunShares | None = None,
    ) -> AcquisitionFunction:
        """Build the study's criterion, for a batch of ``q`` points at one of its target's edges."""
        settings = self.settings
        replicates = self.replicates_for(model)
        thresholds = [level for part in settings.target.parts for level in part.thresholds]
        points = self._few_candidates
        weights = None
        count = self._num_points(model, q)
        if shares is not None and count and self.spec.has(Trait.AVERAGES_NEAR_CONTOUR):
            sample = shares.sample(edge, count, seed)
            points = sample.X
            weights = sample.weights
        # A local criterion would multiply by the density of a log scale, and favour its low end.
        is_integrated = self.spec.takes("integration_points")
        space = None if settings.designs.is_box else settings.designs
        criterion = self.spec.build(
            model,
            threshold=thresholds[edge] if thresholds else None,
            bounds=settings.designs.box,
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
        table = self.settings.listed_designs if self.settings.distribution is None else None
        return table if table is not None and len(table) <= MANY_CANDIDATES else None

    @property
    def _density(self) -> Distributions | None:
        """The distribution, as a local criterion can weigh points by it."""
        return self.settings.weighted.of_codes if self.settings.weighted else None

    def _num_points(self, model: Model, q: int) -> int | None:
        """Return how many points to average over, unless the criterion's own number will do.

        A contour needs more of them in more inputs. A large batch would overfit a few.
        """
        has = self.spec.has
        for_batch = min(32 * q, 2048) if q >= LARGE else 0
        if has(Trait.AVERAGES_NEAR_CONTOUR):
            is_auto = self.settings.criterion == "auto"
            return max(
                min(128 * max(self.settings.space.dim, 2), 1024) if is_auto else 512, for_batch
            )
        if (
            has(Trait.AVERAGES_EVERYWHERE)
            and q >= LARGE
            and (belief := belief_of(model)).is_model_average
        ):
            assert belief.train_X is not None
            return min(max(512, 4 * (len(belief.train_X) + q)), 8192)
        return None
