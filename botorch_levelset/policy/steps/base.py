"""The interface of a planning step, and the batch that the steps fill in turn."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Any, ClassVar

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.integration import Distributions
from botorch_levelset.level_set.tail import Tail
from botorch_levelset.policy.assignment import Assignment
from botorch_levelset.policy.failures import Failures
from botorch_levelset.policy.prices import Prices, affordable
from botorch_levelset.policy.replicates import pending_points
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.updates import PlanningModel
from botorch_levelset.search.search import Search
from botorch_levelset.storage.results import Results

START, REPEAT, GAP, PROBE, CRITERION = REASONS = "start", "repeat", "gap", "probe", "criterion"
"""Why a run was chosen, as `Study.history` says it."""


@dataclass
class Draft:
    """A batch that is being chosen. A step adds points, or changes how later steps choose theirs.

    Attributes:
        size: How many points are wanted.
        results: The finished runs.
        pending: The runs that were chosen earlier and have not ended, with their replicates.
        failures: The runs that gave no result, and where that is likely.
        search: Where points may go. A step may add a penalty to it.
        fit: Returns a model for each part of the target, or none if there are too few results.
        prices: What runs cost.
        allowance: What the rest of the batch may cost.
        runs_left: How many more runs there may be, with this batch.
        measure: What criteria average over, if a step has replaced the study's own measure.
        tail: The rare set, in a study of a small probability.
        doubt: The share of that probability that is in doubt, or 1.0 while probes remain.
        assignments: The points that are left for a criterion, by threshold.
        is_closed: Whether no later step may add points, even if some are still wanted.
    """

    settings: Settings
    size: int
    results: Results
    pending: Tensor
    failures: Failures
    search: Search
    fit: Callable[[], Sequence[PlanningModel]]
    prices: Prices
    allowance: float = math.inf
    runs_left: float = math.inf
    measure: Distributions | None = None
    tail: Tail | None = None
    doubt: float | None = None
    assignments: list[Assignment] = field(default_factory=list)
    is_closed: bool = False
    is_short_of_funds: bool = False
    reasons: list[str] = field(default_factory=list)  # one for each point of `X`

    def __post_init__(self) -> None:
        self.X = self.pending[:0]  # the points so far

    def add(self, X: Tensor, reason: str) -> None:
        """Add those of the points that can be paid for."""
        if self.allowance < math.inf and len(X):
            costs = (self.settings.first_replicates * self.prices(X)).tolist()
            is_paid = affordable(costs, self.allowance)
            self.allowance -= math.fsum(compress(costs, is_paid))
            self.is_short_of_funds |= not all(is_paid)
            X = X[is_paid]
        self.X = torch.cat([self.X, X])
        self.reasons += [reason] * len(X)

    def per_cost(self, search: Search) -> Search:
        """Return a search for the most worth per cost, among the runs that can be paid for.

        Where the runs are limited too, one that costs less than its even share of the allowance
        saves nothing that could be spent. So it counts as costing that share.
        """
        if not self.prices.rule.varies:
            return search
        most = self.allowance / self.settings.first_replicates
        least = most / self.runs_left if most < math.inf else 0.0

        def penalty(X: Tensor) -> Tensor:
            costs = self.prices(X)
            return -costs.clamp_min(least).log() - 1e4 * (costs > most)

        return search.penalised(penalty)

    def check(self, step: str) -> None:
        """Refuse what a user's own step has added, unless the study may run it."""
        if self.left < 0:
            raise ValueError(f"{step} has added {-self.left} more point(s) than draft.left.")
        if len(barred := self.X[~self.settings.space.may_run(self.X)]):
            raise ValueError(
                f"{step} has added {barred[0].tolist()}, which the bounds or the constraints rule "
                "out. The space's nearest and may_run find points that are allowed."
            )

    @property
    def left(self) -> int:
        """How many points are still wanted."""
        return self.size - len(self.X)

    @property
    def left_to_explore(self) -> int:
        """How many of those may go to gaps and repeats."""
        return self.left - self.failures.reserved(self.size, self.turn)

    def quota(self, period: int, among: int) -> int:
        """Return how many of so many points to take, to get one in ``period`` over the study."""
        return (among + self.turn % period) // period

    @cached_property
    def turn(self) -> int:
        """A count of the points chosen so far, so that a quota carries over between batches."""
        return len(self.results) // self.settings.first_replicates + len(self.pending_or_failed)

    @cached_property
    def pending_or_failed(self) -> Tensor:
        """The earlier points that have no result. A failed one counts as pending for good."""
        pending = pending_points(self.pending, self.settings.replicates)
        return torch.cat([self.failures.failed.unique(dim=0), pending])

    @property
    def taken(self) -> Tensor:
        """Those, and this batch's own points so far."""
        return torch.cat([self.pending_or_failed, self.X])

    # The parts of the target: one for each mean and each quantile in it.

    @cached_property
    def fits(self) -> Sequence[PlanningModel]:
        return self.fit()

    @property
    def models(self) -> list[Model]:
        return [each.model for each in self.fits]

    @cached_property
    def views(self) -> list[Model]:
        """The models as criteria see them. A step may replace these."""
        return self.settings.target.views(self.models)

    @cached_property
    def results_by_model(self) -> list[Results]:
        return self.results.by_model(self.settings.target)


class Step(ABC):
    """One rule for choosing runs. The planner applies its steps in order, while points are wanted.

    Attributes:
        needs_a_study: Whether it is left out where Ax makes the first runs and the fits.
    """

    needs_a_study: ClassVar[bool] = False

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def applies(self) -> bool:
        """Whether the step has any part in a study with these settings."""
        return True

    @abstractmethod
    def apply(self, draft: Draft) -> None:
        """Add at most ``draft.left`` points, or prepare the draft for a later step."""

    def state(self) -> dict[str, Any]:
        """Return what the step must remember until the next batch, under keys of its own."""
        return {}

    def restore(self, state: Mapping[str, Any]) -> None:  # noqa: B027
        """Take that back from the stored state of all the steps, which may lack it."""
