"""What a user asks of Ax, as plain values that Ax can save."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

from ax.core.experiment import Experiment
from ax.core.search_space import SearchSpace
from ax.exceptions.core import UnsupportedError, UserInputError

from botorch_levelset.ax.modular import REGISTERED
from botorch_levelset.ax.space import OneHot, space_of
from botorch_levelset.policy.registry import Factory
from botorch_levelset.policy.settings import Settings
from botorch_levelset.search.candidates import LATTICE
from botorch_levelset.space.expressions import read_formula
from botorch_levelset.space.fidelity import Fidelity, Sources
from botorch_levelset.space.formulas import names_in
from botorch_levelset.space.space import Space
from botorch_levelset.storage import codec
from botorch_levelset.targets import target_of


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `generation_strategy`."""

    threshold: float | None = None
    above: bool = True
    metric: str | None = None
    model: str = "auto"
    criterion: str = "auto"
    model_options: dict[str, Any] = field(default_factory=dict)
    criterion_options: dict[str, Any] = field(default_factory=dict)
    initial_trials: int | None = None
    seed: int = 0
    deterministic: bool | None = None
    target: str | None = None
    failures: str = "unknown"
    failure_values: list[float] | None = None
    device: str = "cpu"
    uncontrolled: str | None = None  # the environment, deviations and tolerances, encoded
    minimize: str | None = None
    maximize: str | None = None
    fidelity: str | None = None  # by name, encoded
    cost: str | None = None

    def __post_init__(self) -> None:
        if self.target is not None:
            if not isinstance(self.target, str) or self.metric is not None:
                raise ValueError(
                    'target is a text that names its own metrics, such as "wait <= 30", so leave '
                    f"metric out. They are {self.target!r} and {self.metric!r}."
                )
            target_of(self.target, self.threshold, self.above)

    @property
    def formula_names(self) -> list[str]:
        """The names in the objective."""
        text = self.minimize or self.maximize
        return [] if text is None else sorted(map(str, names_in(read_formula(text))))

    def metrics_of(self, experiment: Experiment) -> tuple[str, ...]:
        """Return the names of the metrics to study, and refuse an experiment that cannot work."""
        if experiment.search_space.is_hierarchical:
            raise UnsupportedError(
                "A level set needs the same parameters in every trial, but some here depend on "
                "others. Run one experiment for each branch."
            )
        known = sorted(experiment.metrics)
        config = experiment.optimization_config
        named: tuple[str, ...] = () if self.metric is None else (self.metric,)
        named = named if self.target is None else target_of(self.target, None, True).outputs
        extra = [
            name for name in self.formula_names if name not in experiment.search_space.parameters
        ]
        is_only_objective = bool(extra) and self.threshold is None and self.target is None
        if extra and self.target is None and (self.metric or not is_only_objective):
            raise UserInputError(
                "An objective with metrics in it needs a target that names its own."
            )
        named = tuple(dict.fromkeys([*named, *extra]))
        for metric in named:
            if metric not in known:
                raise UserInputError(
                    f"The experiment has no metric {metric!r}. Name one of {known}, or "
                    "declare it with client.configure_tracking_metrics."
                )
        if named:
            return named
        objectives = [] if config is None else list(config.objective.metric_names)
        if len(objectives) != 1:
            raise UserInputError(
                f"The experiment's objectives are {objectives}, so it is not clear which metric "
                f"to study. Pass metric= with one of {known}."
            )
        return (objectives[0],)

    def for_space(self, search_space: SearchSpace) -> Self:
        """Take a parameter that Ax has as a fidelity, unless one was given.

        Without a ``cost``, its runs cost from 0.01 to 1.01, in a straight line.
        """
        marked = [each for each in search_space.parameters.values() if each.is_fidelity]
        if self.fidelity is not None or not marked:
            return self
        inputs = space_of(search_space).inputs
        found = {}
        for each in marked:
            far, near = sorted(inputs[each.name].limits, key=lambda end: end == each.target_value)
            line = f"0.01 + (`{each.name}` - {far!r}) / {near - far!r}"
            cost = None if self.cost or inputs[each.name].labels else line
            found[each.name] = Fidelity(inputs[each.name], cost=cost, answer=each.target_value)
        return replace(self, fidelity=codec.dumps(found))

    def _sources(self, space: Space) -> Sources | None:
        if (sources := Sources.among(codec.loads(self.fidelity or "null"))) is None:
            return None
        own = space.inputs.get(sources.name)
        listed = {*getattr(own, "values", ())}
        is_alike = own is not None and own.limits == sources.parameter.limits
        if own is None or not (listed == {*sources.costs} if sources.costs else is_alike):
            raise UserInputError(
                f"The fidelity {sources.name!r} is {sources.parameter}, but the experiment has "
                f"{own or 'no such parameter'}."
            )
        return replace(sources, column=space.names.index(sources.name), parameter=own)

    def settings(self, space: Space) -> Settings:
        """Return the settings of a study that does the same in that space."""
        model_options = dict(self.model_options)
        if "directions" in model_options:
            model_options["directions"] = _by_column(model_options["directions"], space)
        # Each value of an unordered choice counts as an input.
        start = 10 * len(OneHot(space).names) if space.lattice(LATTICE) is None else None
        start = None if self.formula_names else start
        if (sources := self._sources(space)) is not None:  # Sobol trials ignore the cost.
            start = (space.dim + 1) * (len(sources.others(space.bounds)) + 1)
        settings = Settings.of(
            {
                "sources": sources,
                "cost": self.cost,
                "bounds": space,
                "threshold": self.threshold,
                "above": self.above,
                "target": self.target,
                "model": _with_options(self.model, model_options),
                "criterion": _with_options(self.criterion, self.criterion_options),
                "initial_runs": self.initial_trials or start,
                "seed": self.seed,
                "deterministic": self.deterministic,
                "failures": self.failures,
                "failure_values": self.failure_values,
                "minimize": self.minimize,
                "maximize": self.maximize,
                **codec.loads(self.uncontrolled or codec.dumps({})),
            }
        )
        if settings.cost_rule.measured:
            raise UserInputError(
                f"cost must be a formula in the parameters, but is {self.cost!r}. Only a Study "
                "learns its costs."
            )
        return settings


def _with_options(name: str, options: Mapping[str, Any]) -> str | Factory:
    if name == "auto":
        return name
    if name not in REGISTERED:
        raise UserInputError(f"The strategy needs the class {name}. Pass it to register first.")
    return partial(REGISTERED[name], **options)


def _by_column(directions: Mapping[str, int], space: Space) -> dict[int, int]:
    ordered = [name for name, each in space.inputs.items() if each.is_ordered]
    if unknown := [name for name in directions if name not in ordered]:
        raise UserInputError(
            f"directions must name ordered parameters, out of {ordered}, but has {unknown[0]!r}."
        )
    return {space.names.index(name): sign for name, sign in directions.items()}
