"""Everything that can be said from a study's runs, each part computed when first asked for."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.answer import averages, interval, no_results
from botorch_levelset.answer.progress import Progress
from botorch_levelset.answer.state import State
from botorch_levelset.answer.summary import Summary, why_there_is_no_answer
from botorch_levelset.level_set.level_set import LevelSet, Naming
from botorch_levelset.level_set.misfit import Check
from botorch_levelset.level_set.sensitivity import Sensitivity
from botorch_levelset.policy.criteria import CriterionBuilder
from botorch_levelset.policy.replicates import pending_points
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.surrogate import Choice
from botorch_levelset.policy.surrogates import Surrogates
from botorch_levelset.readout.base import Prediction, readout_of
from botorch_levelset.space import tables
from botorch_levelset.storage.results import coded
from botorch_levelset.storage.run import PENDING
from botorch_levelset.targets import OUTPUT

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Answer:
    """What a study had learned at one moment. Reading it does not change the design.

    Attributes:
        surrogates: Returns the keepers of the models, which fit only what they have not yet.
    """

    state: State
    surrogates: Callable[[], Surrogates]

    @property
    def settings(self) -> Settings:
        return self.state.settings

    # The models.

    @cached_property
    def models(self) -> list[Model]:
        """A model of all the runs for each part of the target."""
        surrogates = self.surrogates()
        if (hopeless := no_results.all_failed(self.state)) is not None:
            raise RuntimeError(hopeless)
        return surrogates.users_copies(self.state.results)

    @property
    def choice(self) -> Choice:
        return self.surrogates().choice(self.state.results)

    def model_of(self, output: str | None, everywhere: bool = False) -> Model:
        """Return the study's own model of an output's mean, or else the default for its surface.

        The default model of a set is judged near the threshold, so it will not do ``everywhere``.
        """
        output = self.state.output_named(output)
        target = self.settings.target
        is_partial = everywhere and target.is_set and self.settings.model == "auto"
        for k, part in enumerate(target.parts):
            if part.output == output and not is_partial:
                return self.models[k]
        return self.surrogates().of_surface(output, self.state.results_of(output))

    @cached_property
    def check(self) -> Check:
        """Whether the runs contradict those models."""
        target = self.settings.target
        views = target.views(self.models)
        forecasts = self.surrogates().forecasts(self.state.results)
        return Check.of_parts(views, target, forecasts, self.settings.space.names)

    # The set.

    def level_set(self, naming: Naming | None = None, **options: Any) -> LevelSet:
        """Return the set, with a `MisfitWarning` if the check fails.

        ``naming`` replaces the study's own names. The ``options`` go to `SetEstimate`.
        """
        failures = self.state.failures
        estimate = interval.estimate_of(failures, self.models, **options)
        self.check.warn_unless_passed()
        volume = partial(interval.reported_volume, failures, estimate)
        return LevelSet.of(estimate, naming or self._naming, failures.failed, volume)

    @property
    def _naming(self) -> Naming:
        space = self.settings.space
        output = self.settings.target.outputs[0]
        metric = "output" if output == OUTPUT else output
        return Naming(space, space.names, metric, read=partial(tables.queries, space))

    def criterion(self) -> AcquisitionFunction:
        """Return the study's criterion for the threshold most in doubt, with its pending runs."""
        settings = self.settings
        builder = CriterionBuilder(settings)
        views = settings.target.views(self.models)
        # The edges of failing regions have another criterion, so they get no share here.
        no_failures = replace(self.state.failures, failed=settings.space.bounds[:0], lacking={})
        shares = builder.shares(views, no_failures, seed=0)
        edge = 0 if shares is None else int(shares.shares.argmax())
        part = settings.target.edges[edge][0] if settings.target.is_set else 0
        criterion = builder.build(views[part], seed=0, edge=edge, shares=shares)
        pending = coded(settings.space, self.state.ledger.having(PENDING))[0]
        if len(pending):
            criterion.set_X_pending(pending_points(pending, settings.replicates))
        return criterion

    # The outputs.

    def predict(self, X: Any, confidence: float, output: str | None) -> dict[str, list[float]]:
        """Return the columns of `Study.predict`, for one output or else for all of the target's."""
        models = self.models
        space = self.settings.space
        target = self.settings.target
        outputs = target.outputs if output is None else (self.state.output_named(output),)
        X = tables.queries(space, tables.points(space, X))
        columns = {}
        evaluated = {}
        for each in outputs:
            values = [X[:, 0]] * 4
            if len(X):
                readout = readout_of(self.model_of(each))
                found = readout.predict(X, confidence)
                evaluated[readout.belief] = found.marginals
                values = self._restored(each, found)
            prefix = f"{each}_" * (len(outputs) > 1)
            for name, column in zip(("mean", "lower", "upper", "noise_sd"), values, strict=True):
                columns[prefix + name] = column.tolist()
        failures = self.state.failures
        if target.is_set:
            log_odds = failures.excursion(target.views(models)).log_odds(X, evaluated)
            columns["probability"] = log_odds.sigmoid().tolist()
        if failures.of_runs is not None:
            log_chances = failures.of_runs.success.log_probability(X) if len(X) else X[:, 0]
            columns["success"] = log_chances.exp().clamp_max(1).tolist()
        if output is None or output in target.outputs:
            self.check.warn_unless_passed()
        else:
            Check.of(self.model_of(output), None, names=space.names).warn_unless_passed()
        return columns

    def _restored(self, output: str, found: Prediction) -> list[Tensor]:
        """Return an output's mean, the ends of its interval, and the scatter of single runs."""
        mean, lower, upper = map(self.state.censoring(output).restored, found[:3])
        return [mean, lower, upper, found.noise.sqrt().masked_fill(mean.isinf(), 0)]

    def imse(self, output: str | None = None) -> float:
        return averages.average_variance(self.settings, self.model_of(output))

    def sensitivity(
        self, output: str | None, confidence: float = 0.95, seed: int = 0
    ) -> Sensitivity:
        output = self.state.output_named(output)
        averages.check_independent_inputs(self.settings)
        model = self.model_of(output, everywhere=True)
        indices = averages.sobol_indices(self.settings, model, output, confidence, seed)
        if (note := no_results.infinite_results(self.state, output)) is not None:
            warnings.warn(note, stacklevel=3)
        return indices

    # For people.

    def progress(self, steps: int) -> Progress:
        return Progress.of(self.state.failures, self.models, steps)

    @cached_property
    def summary(self) -> Summary:
        """The answer in a sentence. There is one whatever state the study is in."""
        if (excuse := why_there_is_no_answer(self.state)) is not None:
            return Summary(excuse)
        try:
            with warnings.catch_warnings(action="ignore"):
                if self.settings.target.is_set:
                    return Summary.of_set(self.state, self.check, self.level_set())
                return Summary.of_surface(self.state, self.check, self.imse())
        except Exception as error:
            logger.debug("There is no answer to show.", exc_info=True)
            return Summary(f"There is no answer to show. {error}")
