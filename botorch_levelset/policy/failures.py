"""Where a study's runs give no result, as classifiers of its failed runs see it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset import tuning
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.level_set.failing import FailingRegion
from botorch_levelset.models.success import Success
from botorch_levelset.policy.settings import Settings
from botorch_levelset.search.candidates import Score
from botorch_levelset.storage.results import Results
from botorch_levelset.targets.question import Question
from botorch_levelset.utils.autograd import kept

Lacking = Mapping[str, Tensor]
"""For each output, the inputs of the runs that finished without it."""


@dataclass(frozen=True)
class Failures:
    """A study's results with its failed runs. The classifiers are fitted when first needed.

    As the log odds of a region against failures at random pass -1, 1 and 3, it is *suspected* and
    gets some runs, *likely* and counts in the answer, and then *established*.

    Attributes:
        failed: The inputs of the failed runs.
        lacking: For each output, those of the runs that finished without it.
    """

    settings: Settings
    results: Results
    failed: Tensor
    lacking: Lacking

    @kept
    def of_runs(self) -> FailingRegion | None:
        """Where whole runs fail, once some have failed and some have not."""
        return self._region(self.results.X, self.failed, range(len(self.settings.target.parts)))

    @kept
    def of_outputs(self) -> Mapping[str, FailingRegion]:
        """Likewise, by name, where finished runs lack one output."""
        target = self.settings.target
        regions = {}
        for name, lost in self.lacking.items():
            parts = [k for k, part in enumerate(target.parts) if name in part.outputs]
            has_it = ~self.results.Y[:, target.outputs.index(name)].isnan()
            if found := self._region(self.results.X[has_it], lost, parts):
                regions[name] = found
        return regions

    def _region(self, finished: Tensor, lost: Tensor, parts: Sequence[int]) -> FailingRegion | None:
        if not len(finished) or not len(lost):
            return None
        space = self.settings.space
        transform = space.input_transform(torch.cat([finished, lost]))
        return FailingRegion(
            Success.of(finished, lost, transform, bool(space.discrete.all())), parts
        )

    @kept
    def infinite(self) -> Mapping[tuple[str, int], FailingRegion]:
        """Over uncontrolled inputs, where each output is infinite with each sign.

        A quantile needs only the side of such a run, but a mean would dilute its stand-in.
        """
        target = self.settings.target
        regions = {}
        if not self.settings.has_uncontrolled:
            return {}
        for (name, y), sign in product(zip(target.outputs, self.results.Y.T, strict=True), (1, -1)):
            means = [k for k, part in enumerate(target.parts) if part.summary.quantity.is_output]
            parts = [k for k in means if target.parts[k].output == name]
            X, is_in = self.results.X, y == sign * torch.inf
            if found := self._region(X[~is_in & ~y.isnan()], X[is_in], parts):
                regions[name, sign] = replace(found, sign=sign)
        return regions

    @property
    def counted(self) -> list[FailingRegion]:
        """The regions that are part of the set's rule."""
        return [*self.likely, *(each for each in self.infinite.values() if each.parts)]

    @property
    def valueless(self) -> list[str]:
        """Those of the target's outputs for which no run has a value."""
        has_one = (~self.results.Y.isnan()).any(0).tolist()
        return [k for k, has in zip(self.settings.target.outputs, has_one, strict=True) if not has]

    @property
    def regions(self) -> list[FailingRegion]:
        return [each for each in (self.of_runs, *self.of_outputs.values()) if each]

    @property
    def suspected(self) -> list[FailingRegion]:
        """The regions that are worth some runs to find out about."""
        return [each for each in self.regions if each.is_suspected]

    @property
    def likely(self) -> list[FailingRegion]:
        """The regions that the answer allows for."""
        return [each for each in self.regions if each.is_likely]

    @property
    def leave_a_part_unknown(self) -> bool:
        """Whether the answer has a part that no number of runs would settle."""
        is_open = self.settings.failures == "unknown"
        return is_open and any(each.is_established for each in self.regions)

    @property
    def largest_region_share(self) -> float:
        """The largest share of the runs for the edges of regions, where half of them will fail.

        It is larger if an edge is part of the set's boundary, or a likely region is unconfirmed.
        """
        is_boundary = self.settings.failures != "unknown"
        matters = any(is_boundary or each.is_in_question for each in self.likely)
        return tuning.SHARE_TO_LOCATE if matters else tuning.SHARE_TO_TEST

    def reserved(self, q: int, turn: int) -> int:
        """Return how many of ``q`` runs must not go to gaps: half, if the set ends at a region.

        The outputs may show no contour at all, and gaps would then take every run.
        """
        is_boundary = self.settings.failures != "unknown" and self.settings.target.is_set
        return (q + turn % 2) // 2 if is_boundary and self.likely else 0

    def penalty(self, output: str | None = None) -> Score | None:
        """Return a log factor that keeps runs from where they fail, or lack that output."""
        if not len(self.failed if output is None else self.lacking.get(output, ())):
            return None
        return partial(self._penalty, output)

    def _penalty(self, output: str | None, X: Tensor) -> Tensor:
        region = self.of_runs if output is None else self.of_outputs.get(output)
        if region is None:
            return torch.zeros_like(X[..., 0])
        return tuning.SUCCESS_POWER * region.success.log_probability(X)

    def excursion(self, views: Sequence[Model]) -> Excursion:
        """Return the set, with the likely regions counted as the settings say."""
        plain = Excursion.of(views, self.settings.target)
        return plain.with_regions(self.counted, self.settings.failures)

    def open_to(
        self, question: Question, views: Sequence[Model], results: Sequence[Results]
    ) -> Excursion | None:
        """Return the designs that may be the best: those in the set whose objective has a value.

        ``results`` are those of each of the objective's outputs. None stands for every design.
        """
        found = self.excursion(views) if question.is_set else Excursion((), question)
        regions = [] if question.is_set or results else self.likely
        every = torch.cat([self.results.X, self.failed, *self.lacking.values()])
        for own in results:
            valued = own.X[own.Y[:, 0].isfinite()]
            sites = Replicates.find(torch.cat([valued, every])).site
            lost = every[~torch.isin(sites[len(valued) :], sites[: len(valued)])].unique(dim=0)
            region = self._region(valued, lost, ())
            regions += [region] if region and (region.is_likely or own.Y.isinf().any()) else []
        for region in regions:
            found = found.without(region, question.uncontrolled)
        return found if found.parts else None
