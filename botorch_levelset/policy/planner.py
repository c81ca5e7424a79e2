"""The choice of a study's next runs."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from botorch_levelset.belief import belief_of
from botorch_levelset.models.quantile import check_has_quantiles
from botorch_levelset.policy.criteria import CriterionBuilder
from botorch_levelset.policy.failures import Failures
from botorch_levelset.policy.prices import OutOfFundsError, Prices
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.steps.base import START, Draft, Step
from botorch_levelset.policy.steps.criterion import AssignThresholds, ByCriterion
from botorch_levelset.policy.steps.designs import ForDesigns
from botorch_levelset.policy.steps.fidelity import RunsAtTheAnswer
from botorch_levelset.policy.steps.gaps import (
    GapsBeforeAModel,
    GapsForLabels,
    GapsOnceSettled,
    GapsWhileFlat,
    GapsWithoutAContour,
)
from botorch_levelset.policy.steps.noise_test import NoiseTest
from botorch_levelset.policy.steps.rare_events import FocusOnTheTail, Probes
from botorch_levelset.policy.steps.start import Start
from botorch_levelset.policy.surrogates import Surrogates
from botorch_levelset.policy.updates import PlanningModel
from botorch_levelset.search.candidates import CandidatesExhaustedError
from botorch_levelset.search.search import Search
from botorch_levelset.storage.results import Results
from botorch_levelset.utils.autograd import outside_inference_mode
from botorch_levelset.utils.progress import working
from botorch_levelset.utils.seeds import child
from botorch_levelset.utils.traits import Trait

STEPS: list[type[Step]] = [
    Start,  # "start": the whole batch, until the first design is used up
    RunsAtTheAnswer,  # "gap": all, while a fidelity's dearest source has too few runs
    GapsBeforeAModel,  # "gap": the whole batch, while too few runs have finished for a fit
    GapsWhileFlat,  # "gap": all, while every output is the same
    NoiseTest,  # "repeat": one, until repeats have shown whether there is noise
    GapsWithoutAContour,  # "gap": every other, while the whole space seems on one side
    GapsForLabels,  # "gap": one in five, for labels in three or more inputs
    FocusOnTheTail,  # none: for a probability, it moves the integration points to the rare set
    Probes,  # "probe": one in four for a probability, and all once its doubt is small
    AssignThresholds,  # none: it shares the rest among the edges
    ForDesigns,  # "probe": some, if inputs are uncontrolled. It sets one criterion for all limits
    GapsOnceSettled,  # "gap": every other of an edge's share, once its contour is well known
    ByCriterion,  # "criterion": the rest
]
"""The rules, in the order in which they get a batch. Each leaves the rest to those after it.

The quoted word is the column ``chosen_by`` of `Study.history`. The log names the very rule.
"""


@dataclass(frozen=True)
class ChosenRuns:
    """The next runs. A point comes once for each of its replicates.

    Attributes:
        reasons: Why each run was chosen, for the column ``chosen_by``.
        points: How many of the wanted points need no further call. That is all, unless the start
            has ended the batch early: asking again would not bring back candidates that ran out.
    """

    X: Tensor
    reasons: list[str]
    points: int


class Planner:
    """Chooses the next runs, by applying in order those `STEPS` that suit the settings.

    Attributes:
        doubt: The share of a small probability that was in doubt at the last batch, or zero if
            that is not known. While it is large, a study saves the work of testing its tolerance.
    """

    def __init__(self, settings: Settings, surrogates: Surrogates | None = None) -> None:
        """Given fitted ``surrogates``, the caller makes the first runs and the fits itself."""
        self.settings = settings
        self.criteria = CriterionBuilder(settings)
        self._is_a_study = surrogates is None
        self.surrogates = surrogates or Surrogates(settings)
        steps = (kind(settings) for kind in STEPS if self._is_a_study or not kind.needs_a_study)
        self.steps = [step for step in steps if step.applies()]
        self.doubt = 0.0

    def check_settings(self) -> None:
        """Refuse what cannot work now, and not once the start has been paid for."""
        settings = self.settings
        criterion = self.criteria.spec
        kind = self.surrogates.spec.kind
        if isinstance(kind, type) and not all(
            p.is_about_the_mean for p in settings.target.modelled
        ):
            check_has_quantiles(kind)
        X = settings.space.spread(32, seed=0)[: min(settings.initial_runs, 32)]
        with warnings.catch_warnings(action="ignore"):
            runs = X.repeat(min(settings.first_replicates, 4), 1)
            model, *_ = [each.builder.trial_model(runs) for each in self.surrogates.each]
        if not criterion.has(Trait.EVEN_WEIGHTS):  # The others suit any model and measure.
            return
        if settings.distribution is not None:
            message = f"{criterion.name} ignores the distribution. IMSE would heed it."
            warnings.warn(message, stacklevel=3)
        if model is not None and len(X) > 1:
            self.criteria.build(settings.target.parts[0].view(model), seed=0)

    @outside_inference_mode
    @working("Choosing runs")
    def propose(
        self,
        q: int,
        pending: Tensor,
        failures: Failures,
        held: Mapping[int, float] | None = None,
        prices: Prices | None = None,
        allowance: float = math.inf,
        runs_left: float = math.inf,
    ) -> ChosenRuns:
        """Choose ``q`` points, or fewer if the start or the candidates run out.

        ``held`` fixes some columns of these points, but not of a criterion's integration points.
        Together they cost at most the ``allowance``.
        """
        settings = self.settings
        results = failures.results
        space = settings.space.holding(held or {})
        table = settings.candidates
        search = Search(
            space=space,
            candidates=table[space.may_run(table)] if held and table is not None else table,
            sites=results.sites,
            sources=None
            if held and settings.sources and settings.sources.column in held
            else settings.sources,
            penalty=failures.penalty(),
            seed=child(settings.seed, "plan", len(results) + len(pending) + len(failures.failed)),
        )
        fit = partial(self._models, results)
        prices = prices or Prices(settings.cost_rule)
        draft = Draft(
            settings, q, results, pending, failures, search, fit, prices, allowance, runs_left
        )
        for step in self.steps:
            if draft.left and not draft.is_closed:
                step.apply(draft)
                if not type(step).__module__.startswith(__package__):
                    draft.check(type(step).__name__)
        if draft.doubt is not None:
            self.doubt = draft.doubt
        if not len(draft.X):
            raise OutOfFundsError if draft.is_short_of_funds else CandidatesExhaustedError
        counts = self._replicates(draft)
        reasons = [why for why, n in zip(draft.reasons, counts, strict=True) for _ in range(n)]
        X = draft.X.repeat_interleave(draft.X.new_tensor(counts).long(), 0, output_size=sum(counts))
        return ChosenRuns(X, reasons, points=len(draft.X) if START in reasons else q)

    def _models(self, results: Results) -> Sequence[PlanningModel]:
        if not self._is_a_study:
            return [PlanningModel.of(model) for model in self.surrogates.fitted(results)]
        return self.surrogates.updated(results) if self.settings.has_model_for(results) else []

    def _replicates(self, draft: Draft) -> list[int]:
        """Return how often to run each point. Without a model, that is the start's number."""
        if not draft.is_closed:
            rule = self.criteria.replicates_for(draft.models[0])
            if not isinstance(rule, int):
                return rule.counts(belief_of(draft.models[0]), draft.X).tolist()
        return [self.settings.first_replicates] * len(draft.X)

    def state(self) -> dict[str, Any]:
        """Return what the steps and the models remember, so that another process goes on alike."""
        of_steps = {key: value for step in self.steps for key, value in step.state().items()}
        return of_steps | self.surrogates.snapshot()

    def restore_steps(self, state: Mapping[str, Any]) -> None:
        """Give each step its part of a `state`. Call it before each batch."""
        for step in self.steps:
            step.restore(state)
