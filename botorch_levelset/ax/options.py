"""What a user asks of Ax, as plain values that Ax can save."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ax.core.experiment import Experiment
from ax.exceptions.core import UnsupportedError, UserInputError

from botorch_levelset.ax.modular import REGISTERED
from botorch_levelset.ax.space import OneHot
from botorch_levelset.policy.registry import Factory
from botorch_levelset.policy.settings import Settings
from botorch_levelset.search.candidates import LATTICE
from botorch_levelset.space.expressions import read_formula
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

    def settings(self, space: Space) -> Settings:
        """Return the settings of a study that does the same in that space."""
        model_options = dict(self.model_options)
        if "directions" in model_options:
            model_options["directions"] = _by_column(model_options["directions"], space)
        # Each value of an unordered choice counts as an input.
        start = 10 * len(OneHot(space).names) if space.lattice(LATTICE) is None else None
        start = None if self.formula_names else start
        return Settings.of(
            {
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
