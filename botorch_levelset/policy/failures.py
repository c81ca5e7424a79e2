"""What a study does about failed runs: it keeps away from them, and locates a region's edge."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.acquisition import SUR
from botorch_levelset.integration import Distributions, Sample, measure_of
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.level_set.failing import FailingRegion
from botorch_levelset.models.success import RegionModel, Success
from botorch_levelset.policy.candidates import Score, unused
from botorch_levelset.policy.scoring import MANY_CANDIDATES
from botorch_levelset.policy.search import Search
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.turns import Turns
from botorch_levelset.storage.results import Results

CAUTION = 4
"""A criterion is multiplied by this power of the chance of success. The first power would be fair
to one run, but the doubt in a failing region never falls, and would outweigh it in the end."""
TO_TEST, TO_LOCATE = 0.25, 0.6
"""The largest share of the runs that goes to the edges of regions, where half of them fail. It is
the second if an edge is part of the set's boundary, or a likely region has yet to be confirmed."""
POINTS = 256
"""How many points the doubt about an edge is averaged over."""

Lacking = Mapping[str, Tensor]
"""For each output, the inputs of the runs that finished without it."""


@dataclass(frozen=True)
class Failures:
    """The classifiers of a study's runs.

    Attributes:
        failed: The inputs of the failed runs.
        lacking: For each output, those of the runs that finished without it.
        of_runs: Where whole runs fail, once some have failed and some have not.
        of_outputs: Likewise, by name, where finished runs lack one output.
    """

    settings: Settings
    failed: Tensor
    lacking: Lacking
    of_runs: FailingRegion | None
    of_outputs: Mapping[str, FailingRegion]

    @classmethod
    def of(cls, settings: Settings, results: Results, failed: Tensor, lacking: Lacking) -> Self:
        space, target = settings.space, settings.target
        is_discrete = bool(space.discrete.all())

        def region(finished: Tensor, lost: Tensor, parts: Sequence[int]) -> FailingRegion | None:
            if not len(finished) or not len(lost):
                return None
            transform = space.input_transform(torch.cat([finished, lost]))
            return FailingRegion(Success.of(finished, lost, transform, is_discrete), parts)

        of_outputs = {}
        for name, lost in lacking.items():
            parts = [k for k, part in enumerate(target.parts) if part.output == name]
            has_it = ~results.Y[:, target.outputs.index(name)].isnan()
            if found := region(results.X[has_it], lost, parts):
                of_outputs[name] = found
        of_runs = region(results.X, failed, range(len(target.parts)))
        return cls(settings, failed, lacking, of_runs, of_outputs)

    @property
    def regions(self) -> list[FailingRegion]:
        return [each for each in (self.of_runs, *self.of_outputs.values()) if each]

    @property
    def likely(self) -> list[FailingRegion]:
        return [each for each in self.regions if each.is_likely]

    @property
    def leave_a_part_unknown(self) -> bool:
        """Whether the answer has a part that no number of runs would settle."""
        is_open = self.settings.failures == "unknown"
        return is_open and any(each.is_established for each in self.regions)

    def reserved(self, q: int, turn: int) -> int:
        """Return how many of ``q`` runs must not go to gaps: half, if the set ends at a region.

        The outputs may show no contour at all, and gaps would then take every run.
        """
        is_boundary = self.settings.failures != "unknown" and self.settings.target.is_set
        return (q + turn % 2) // 2 if is_boundary and self.likely else 0

    def penalty(self, output: str | None = None) -> Score | None:
        """Return a multiple of the log chance that a run finishes, or then has that output."""
        region = self.of_runs if output is None else self.of_outputs.get(output)
        return None if region is None else partial(_penalty, region.success)

    def excursion(self, views: Sequence[Model]) -> Excursion:
        """Return the set as the answer has it."""
        plain = Excursion.of(views, self.settings.target)
        return plain.with_regions(self.likely, self.settings.failures)

    def turns(
        self, views: Sequence[Model], seed: int, measure: Distributions | None
    ) -> Turns | None:
        """Return how the thresholds share the runs with the edges of regions, if there may be any.

        Those edges come after the target's own.
        """
        settings, box = self.settings, self.settings.space.box
        regions = [each for each in self.regions if each.is_suspected]
        if not regions or not settings.target.is_set:
            return None
        excursion = Excursion.of(views, settings.target).with_regions(regions, settings.failures)
        table = settings.candidates if settings.distribution is None else None
        over = measure_of(box, measure or settings.measure, box)
        assert over is not None
        is_few = table is not None and len(table) <= MANY_CANDIDATES
        where = Sample.given(table, None, None) if table is not None and is_few else over
        count = min(POINTS * max(settings.space.dim // 2, 1), 4 * POINTS)
        is_boundary = settings.failures != "unknown"
        matters = any(is_boundary or each.is_in_question for each in self.likely)
        turns = Turns.of(excursion, where, count, seed)
        return replace(turns, most_to_regions=TO_LOCATE if matters else TO_TEST)


def _penalty(success: Success, X: Tensor) -> Tensor:
    return CAUTION * success.log_probability(X)


def on_the_edge(turns: Turns, edge: int, count: int, search: Search, pending: Tensor) -> Tensor:
    """Choose the runs that tell most about a region's edge, where that decides the answer.

    They may fail, so the search's penalty does not hold for them.
    """
    excursion, sample = turns.excursion, turns.sample(edge, POINTS, search.seed)
    success = excursion.regions[edge - len(excursion.target.edges)].success
    model = RegionModel(success.region)
    criterion = SUR(model, 0.0, integration_points=sample.X, weights=sample.weights)
    # The classifier has seen the failed runs, so for it they are sites and not pending.
    failed = success.failed.to(search.sites)
    running = unused(search.space, pending, failed)
    own = replace(search, sites=torch.cat([search.sites, failed]), penalty=None)
    return own.best(criterion, count, running)
