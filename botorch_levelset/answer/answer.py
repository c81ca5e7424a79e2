"""Everything that can be said from a study's runs, each part computed when first asked for."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.answer import averages, interval, no_results
from botorch_levelset.answer.progress import Progress
from botorch_levelset.answer.state import State
from botorch_levelset.answer.summary import Summary, why_there_is_no_answer
from botorch_levelset.answer.worth import worth_of_sources
from botorch_levelset.belief import Belief
from botorch_levelset.belief.marginals import Marginals
from botorch_levelset.level_set.decision.best import Best, best_design
from botorch_levelset.level_set.decision.contenders import DesignProblem
from botorch_levelset.level_set.decision.costs import Costs
from botorch_levelset.level_set.level_set import LevelSet, Naming
from botorch_levelset.level_set.misfit import Check
from botorch_levelset.level_set.sensitivity import Sensitivity
from botorch_levelset.policy.criteria import CriterionBuilder
from botorch_levelset.policy.replicates import pending_points
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.steps.designs import in_doubt
from botorch_levelset.policy.surrogate import Choice
from botorch_levelset.policy.surrogates import Surrogates
from botorch_levelset.readout.base import OutputPrediction, readout_of
from botorch_levelset.space import tables
from botorch_levelset.space.expressions import Chance
from botorch_levelset.space.fidelity import shown, without_fidelity
from botorch_levelset.storage.results import coded
from botorch_levelset.storage.run import PENDING
from botorch_levelset.targets import OUTPUT
from botorch_levelset.targets.limits import Extreme, written
from botorch_levelset.targets.objective import Objective
from botorch_levelset.targets.parts import part_for
from botorch_levelset.targets.question import Question
from botorch_levelset.targets.view import values_of
from botorch_levelset.utils.autograd import outside_inference_mode
from botorch_levelset.utils.progress import working
from botorch_levelset.views.spaces import check_are_chosen
from botorch_levelset.views.summarised import Summarised
from botorch_levelset.views.uncontrolled import Uncontrolled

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
    @working("Fitting the model")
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
        for k, each in enumerate(target.modelled):
            is_partial = everywhere and each.is_set and self.settings.model == "auto"
            if each.output == output and not is_partial:
                return self.models[k]
        return self.surrogates().of_surface(output, self.state.results_of(output))

    def mean_of(self, output: str | None, everywhere: bool = False) -> Model:
        """Return a model of that output's mean at each design, over any uncontrolled inputs."""
        if not self.settings.has_uncontrolled:
            return self.model_of(output, everywhere)
        return self._question.view_of(Summarised.mean(), [self.model_of(output, everywhere=True)])

    @cached_property
    def _question(self) -> Question:
        settings = self.settings
        nothing = Uncontrolled(settings.space.dim, {}, {}, {}, reach=0.0)
        return settings.question or Question(settings.asked, nothing, None, settings.seed)

    @cached_property
    def check(self) -> Check:
        """Whether the runs contradict those models."""
        settings = self.settings
        forecasts = self.surrogates().forecasts(self.state.results)
        return Check.of_models(self.models, settings.target, forecasts, settings.space.names)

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

    def _designs(self, X: Any) -> Tensor:
        check_are_chosen(tables.columns_of(X) or (), self.settings.environment or ())
        space, sources = self.settings.designs, self.settings.sources
        is_whole = isinstance(X, Tensor) and X.shape[-1:] == (space.dim,)
        if sources is None or is_whole or tables.columns_of(X) is not None:
            return tables.queries(space, X)
        return sources.inserted(tables.queries(without_fidelity(space), X))

    @property
    def _naming(self) -> Naming:
        space = self.settings.designs
        output = self.settings.target.outputs[0]
        metric = "output" if output == OUTPUT else output
        return Naming(
            space,
            without_fidelity(space).names,
            metric,
            read=self._designs,
            write=None if self.settings.sources is None else partial(shown, space),
            candidates=self.settings.listed_designs,
        )

    def criterion(self) -> AcquisitionFunction:
        """Return the study's criterion for the threshold most in doubt, with its pending runs."""
        settings = self.settings
        if settings.question is not None:
            return self._with_pending(
                in_doubt(settings.question, self.models, self.state.failures).criterion
            )
        builder = CriterionBuilder(settings)
        views = settings.target.views(self.models)
        # The edges of failing regions have another criterion, so they get no share here.
        no_failures = replace(self.state.failures, failed=settings.space.bounds[:0], lacking={})
        shares = builder.shares(views, no_failures, seed=0)
        edge = 0 if shares is None else int(shares.shares.argmax())
        part = settings.target.edges[edge][0] if settings.target.is_set else 0
        return self._with_pending(builder.build(views[part], seed=0, edge=edge, shares=shares))

    def _with_pending(self, criterion: AcquisitionFunction) -> AcquisitionFunction:
        settings = self.settings
        pending = coded(settings.space, self.state.ledger.having(PENDING))[0]
        if len(pending):
            criterion.set_X_pending(pending_points(pending, settings.replicates))
        return criterion

    @outside_inference_mode
    @torch.no_grad()
    @working("Finding the best design")
    def best(self, confidence: float, minimize: str | None, maximize: str | None) -> Best:
        """Return the best design, by the study's objective unless another is given."""
        settings = self.settings
        known = self.state.outputs
        objective = Objective.of(
            minimize, maximize, settings.designs, settings.environment or (), known, are_all=True
        )
        if (objective := objective or settings.target.objective) is None:
            raise ValueError(
                'The study has no objective, so say what is best: minimize="width * depth", or '
                "maximize."
            )
        if (excuse := why_there_is_no_answer(self.state)) is not None:
            raise RuntimeError(excuse)
        excursion = self.state.failures.open_to(
            replace(self._question, objective=objective),
            settings.target.views(self.models),
            [*map(self.state.results_of, objective.outputs)],
        )
        means = {name: self.mean_of(name, everywhere=True) for name in objective.outputs}
        space, table = settings.designs, settings.listed_designs
        problem = DesignProblem(space, excursion, Costs(objective, means), table, settings.seed)
        self.check.warn_unless_passed()
        known_designs = self.state.results.sites[-256:, self._question.uncontrolled.chosen]
        if settings.sources is not None:
            known_designs = settings.sources.at(known_designs)
        return best_design(problem, known_designs, confidence)

    # The outputs.

    @working("Predicting")
    def predict(self, X: Any, confidence: float, output: str | None) -> dict[str, list[float]]:
        """Return the columns of `Study.predict`, for one output or else for all of the target's."""
        space = self.settings.designs
        _ = self.models  # If there are none, that is the first thing to say.
        if isinstance(X, Tensor):
            is_whole = X.shape[-1:] == (space.dim,)
            X = tables.points(space if is_whole else without_fidelity(space), X)
        columns = self.predicted(self._designs(X), confidence, output)
        if output is None or output in self.settings.target.outputs:
            self.check.warn_unless_passed()
        else:
            names = self.settings.space.names
            Check.of(self.model_of(output), None, names=names).warn_unless_passed()
        return {name: column.tolist() for name, column in columns.items()}

    def predicted(self, X: Tensor, confidence: float, output: str | None) -> dict[str, Tensor]:
        """Return those columns at ``N x d`` designs that have been checked."""
        target = self.settings.target
        columns = self.values(X, confidence, output, evaluated := dict[Belief, Marginals]())
        success = {"success": columns.pop("success")} if "success" in columns else {}
        if target.is_set:
            excursion = self.state.failures.excursion(target.views(self.models))
            columns["probability"] = excursion.log_odds(X, evaluated).sigmoid()
        return columns | success

    def values(
        self, X: Tensor, confidence: float, output: str | None, evaluated: dict[Belief, Marginals]
    ) -> dict[str, Tensor]:
        """Return them all but the probability, and note each belief that is ``evaluated``."""
        target = self.settings.target
        outputs = target.outputs if output is None else (self.state.output_named(output),)
        columns = {}
        for each in outputs:
            values = [X[:, 0]] * 4
            if len(X):
                readout = readout_of(self.mean_of(each))
                found = readout.predict(X, confidence)
                evaluated[readout.belief] = found.marginals
                values = self._restored(each, X, found)
            prefix = f"{each}_" * (len(outputs) > 1)
            for name, column in zip(("mean", "lower", "upper", "noise_sd"), values, strict=True):
                columns[prefix + name] = column
        columns |= self._summaries(X, confidence) if output is None else {}
        failures = self.state.failures
        if failures.of_runs is not None:
            log_chances = failures.of_runs.success.log_probability
            columns["success"] = self._question.averaged(
                lambda Z: log_chances(Z).exp().clamp_max(1), X
            )
        return columns

    def _summaries(self, X: Tensor, confidence: float) -> dict[str, Tensor]:
        """Return the value of each quantile, probability and worst case in the target."""
        columns = {}
        limits = getattr(self.settings.asked, "limits", {}).values()
        subjects = {each.of for each in limits}
        for limit in limits:
            name = written(of := limit.of)
            if isinstance(of, Extreme) and replace(of, is_least=not of.is_least) in subjects:
                name = name.replace("worst", "least" if of.is_least else "greatest", 1)
            if limit.is_on_a_mean or name in columns:
                continue
            part = part_for(limit.of, (limit.edge,))
            models = [self.model_of(each) for each in part.outputs]
            view = self._question.view_of(part.summary, models)
            values = values_of(view, part.summary, X, confidence) if len(X) else X.new_empty(3, 0)
            if len(X) and not isinstance(limit.of, Chance):
                values = self.state.censoring(part.output).restored(values)
            for end, column in zip(("", "_lower", "_upper"), values, strict=True):
                columns[name + end] = column
        return columns

    def _restored(self, output: str, X: Tensor, found: OutputPrediction) -> list[Tensor]:
        """Return an output's mean, the ends of its interval, and the scatter of single runs."""
        mean, lower, upper = map(self.state.censoring(output).restored, found[:3])
        for sign in (1, -1):
            if region := self.state.failures.infinite.get((output, sign)):
                chance = region.part(self._question.uncontrolled).log_sides(X)[0][1].exp()
                near, far = (lower, upper)[::sign]
                for each, least in ((near, 0.975), (mean, 0.5), (far, 0.025)):
                    each.masked_fill_(chance > least, sign * torch.inf)
        return [mean, lower, upper, found.noise.sqrt().masked_fill(mean.isinf(), 0)]

    def imse(self, output: str | None = None) -> float:
        return averages.average_variance(self.settings, self.mean_of(output))

    @working("Finding which inputs matter")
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
    @working("Working out the answer")
    def summary(self) -> Summary:
        """The answer in a sentence. There is one whatever state the study is in."""
        if (excuse := why_there_is_no_answer(self.state)) is not None:
            return Summary(excuse)
        try:
            with warnings.catch_warnings(action="ignore"):
                target = self.settings.target
                if target.is_set:
                    summary = Summary.of_set(self.state, self.check, self.level_set())
                elif target.objective is None:
                    summary = Summary.of_surface(
                        self.state, self.check, {name: self.imse(name) for name in target.outputs}
                    )
                else:
                    summary = Summary.of_runs(self.state, self.check)
                worth = worth_of_sources(self.state, self.models)
                summary = replace(summary, warnings=(*summary.warnings, *worth))
                return summary.led_by(self.best(0.95, None, None)) if target.objective else summary
        except Exception as error:
            logger.debug("There is no answer to show.", exc_info=True)
            return Summary(f"There is no answer to show. {error}")
