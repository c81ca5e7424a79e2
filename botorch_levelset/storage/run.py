"""One run of the simulator, from the choice of its inputs to its outcome."""

import json
import math
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from botorch_levelset.space.derived import (
    LONGEST_CURVE,
    curves,
    formula_named,
    ingredients,
    with_lone_named,
    worked_out,
)
from botorch_levelset.targets import OUTPUT

QUEUED, PENDING, FINISHED, FAILED, CANCELLED, DISCARDED = STATUSES = (
    "queued",  # chosen, but not yet asked for
    "pending",
    "finished",
    "failed",
    "cancelled",
    "discarded",
)
OPEN = PENDING, CANCELLED
"""A result may still come in for these."""

SECONDS = "seconds"
"""The name under which a run's duration is kept, if that is its cost."""

LONGEST_REASON = 20_000
REFUSED = "The model has refused this output."
"""It ends the reason of such a run."""


@dataclass(frozen=True)
class Estimate:
    """A result with a known standard error. Return one from a simulator, or tell it.

    Args:
        value: The estimate of the mean output.
        sem: Its standard error, in the same units.

    Example:
        >>> from botorch_levelset import Estimate, Study
        >>> study = Study({"load": (0, 1)})
        >>> study.tell({"load": 0.4}, Estimate(27.5, sem=0.3))
        >>> study.history()["sem"]
        [0.3]
    """

    value: float
    sem: float | None

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", float(self.value))
        sem = None if self.sem is None else float(self.sem)
        if sem is not None and sem < 0:
            raise ValueError(f"A standard error cannot be negative, but is {sem:g}.")
        has_none = sem is None or math.isnan(sem) or math.isinf(self.value)
        object.__setattr__(self, "sem", None if has_none else sem)

    @property
    def is_result(self) -> bool:
        """Whether it says anything about the output. An infinite value does."""
        return not math.isnan(self.value) and (self.sem or 0) < 1e150


@dataclass(frozen=True)
class Run:
    """One run. Its inputs are plain values, which keep their meaning if the space is revised.

    Attributes:
        id: None until it is recorded.
        seed: For the simulator. Runs that the study did not choose have none.
        label: The id of the row that told its result.
        reason: Why it has failed, or which of the target's outputs it finished without.
        extras: What else it returned, as plain values. An output that was NaN is None.
        withheld: The numbers that it returned which do not count, because of ``failure_values``.
        missing: Those outputs of the target, as it then was, that it finished without.
        chosen_by: Why the study chose it, such as "start" or "criterion". Others have None.
    """

    id: int | None
    status: str
    x: Sequence[Any]
    outputs: Mapping[str, Estimate] = field(default_factory=dict)
    grad: Sequence[float] | None = None
    reason: str | None = None
    seed: int | None = None
    label: str | None = None
    asked: float | None = field(default=None, compare=False)
    ended: float | None = field(default=None, compare=False)
    extras: Mapping[str, Any] = field(default_factory=dict)
    withheld: Mapping[str, Estimate] = field(default_factory=dict)
    missing: tuple[str, ...] = ()
    chosen_by: str | None = None

    @property
    def unscreened(self) -> Self:
        """This run with the withheld numbers among its outputs."""
        return replace(self, outputs={**self.outputs, **self.withheld}, withheld={})

    @property
    def is_known(self) -> bool:
        """Whether the user has seen it. One that is queued again after a failure has been."""
        return self.status != QUEUED or self.ended is not None

    @property
    def is_refused(self) -> bool:
        return (self.reason or "").endswith(REFUSED)

    def results(self, names: Sequence[str]) -> list[Estimate | None]:
        """Return the outputs of those names, with None for each that the run lacks.

        If just one is wanted and there is just one, it needs no name on either side.
        """
        if len(names) == 1 and names[0] not in self.outputs and len(given := self.given) == 1:
            is_unnamed = given == [OUTPUT] and OUTPUT not in ingredients(names)
            if is_unnamed or names[0] == OUTPUT:
                return [self.outputs[given[0]]]
        return [self.outputs.get(name) for name in names]

    @property
    def given(self) -> list[str]:
        """The names of its outputs, without those that were worked out from the rest."""
        plain = [name for name in self.outputs if formula_named(name) is None]
        return plain or [*self.outputs]

    def values_for(self, name: str) -> dict[str, Any]:
        """Return the `values` from which a formula is worked out. A lone output needs no name."""
        is_lone = {*self.given} - {OUTPUT} <= {*filter(formula_named, self.given)}
        return with_lone_named([name], self.values, OUTPUT) if is_lone else self.values

    def mentions(self, name: str, names: Sequence[str]) -> bool:
        """Whether it returned that one of the wanted outputs, be it only as NaN."""
        is_void = name in self.extras or name in self.withheld
        return is_void or self.results(names)[names.index(name)] is not None

    def finished(
        self, returned: Mapping[str, Any], names: Sequence[str], grad: Sequence[float] | None = None
    ) -> Self:
        """Return this run as finished, with its outputs and extras.

        It has failed instead if all of the named outputs that it returned are NaN.
        """
        returned = _completed(returned, names)
        outputs = {name: each for name, each in returned.items() if isinstance(each, Estimate)}
        results = replace(self, outputs=outputs).results(names)
        shown = [each if each.sem else each.value for each in results if each is not None]
        usable = {name: each for name, each in outputs.items() if each.is_result}
        lacking = [
            k for k, each in zip(names, results, strict=True) if not (each and each.is_result)
        ]
        extras = {k: None if k in outputs else v for k, v in returned.items() if k not in usable}
        if grad is not None and any(each and math.isinf(each.value) for each in results):
            grad = [0.0] * len(grad)  # Models see infinite results as a plateau.
        run = replace(
            self,
            status=FINISHED,
            outputs=usable,
            grad=grad,
            reason=None,
            extras=extras,
            withheld={},
            missing=tuple(lacking),
        )
        if shown and len(lacking) == len(names):
            # Its other numbers, such as its cost, are kept.
            others = {k: each.value for k, each in usable.items()}
            run = replace(run, extras=extras | others)
            hint = " A list may be empty, or too short for an index." * bool(curves(names))
            return run.failed(f"The output is {' and '.join(map(str, shown))}.{hint}")
        if grad is not None and not all(map(math.isfinite, grad)):
            return run.failed(f"The gradient is {list(grad)}.")
        given = ", ".join(f"{k!r} is {outputs[k].value}" for k in lacking if k in outputs)
        reason = f"It has no value for {lacking}{': ' * bool(given)}{given}."
        return replace(run, reason=reason) if lacking else run

    @property
    def values(self) -> dict[str, Any]:
        """All that it returned, without standard errors."""
        return {**self.extras, **{name: each.value for name, each in self.outputs.items()}}

    @property
    def returned(self) -> dict[str, Any]:
        return {**self.extras, **self.outputs}

    def check_has_any(self, names: Sequence[str]) -> None:
        if self.status == FINISHED and not any(self.results(names)):
            raise MissingOutputError.of(names, self)

    def failed(self, reason: str) -> Self:
        if len(reason) > LONGEST_REASON:
            reason = f"{reason[: LONGEST_REASON // 2]}\n...\n{reason[-LONGEST_REASON // 2 :]}"
        # A lone surrogate, as in an undecodable file name, is not valid UTF-8.
        reason = reason.encode(errors="backslashreplace").decode()
        extras = {name: each for name, each in self.extras.items() if each is not None}
        return replace(
            self,
            status=FAILED,
            outputs={},
            grad=None,
            reason=reason,
            extras=extras,
            withheld={},
            missing=(),
        )

    @property
    def is_sound(self) -> bool:
        """Whether it could be one that a study recorded. A file may have been edited."""
        return (
            type(self.id) is int
            and self.status in STATUSES
            and isinstance(self.x, list)
            and all(isinstance(each, str | None) or _is_number(each) for each in self.x)
            and all(each.is_result for each in (*self.outputs.values(), *self.withheld.values()))
            and (bool(self.outputs) or self.status != FINISHED)
            and isinstance(self.grad, list | None)
            and all(map(_is_number, self.grad or ()))
            and all(
                isinstance(each, str | None) for each in (self.reason, self.label, self.chosen_by)
            )
            and all(isinstance(each, str) for each in self.missing)
            and (self.seed is None or (type(self.seed) is int and 0 <= self.seed < 2**32))
            and all(each is None or _is_number(each) for each in (self.asked, self.ended))
        )


def _completed(returned: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """Give a lone output its name, and work out the formulas of outputs, old ones included."""
    if list(returned) == [OUTPUT] and len(names) == 1 and formula_named(names[0]) is None:
        return {names[0]: returned[OUTPUT]}
    outputs = {name: each for name, each in returned.items() if isinstance(each, Estimate)}
    run = Run(None, FINISHED, (), outputs, extras=returned)
    has_one = len(ingredients(names)) == 1
    found = dict(returned)
    for name in filter(formula_named, (*returned, *names)):
        value = worked_out(name, run.values_for(name) if has_one or name in outputs else run.values)
        if value is not None and not (math.isnan(value) and name in outputs):
            found[name] = Estimate(value, None)
    return found


class MissingOutputError(TypeError, ValueError):
    """The target names an output that the simulator does not return."""

    @classmethod
    def of(cls, names: Sequence[str], run: Run) -> Self:
        return cls(
            f"The outputs are {list(run.returned)}, but the study is about "
            f"{' and '.join(map(repr, names))}. Return that in a dict, as NaN where it has no "
            'value, or name the outputs in target, as in "wait <= 30".'
            + " A formula must give one number: max, min and an index need a list, and lists need "
            "equal lengths. For the extreme over an environment, use worst." * bool(curves(names))
        )


def plain(value: Any) -> Any:
    """Return a value as a study's file can hold it: as JSON, or else in words."""
    try:
        text = json.dumps(value, default=lambda each: each.tolist())
    except (AttributeError, TypeError, ValueError, RecursionError):
        text = json.dumps(reprlib.repr(value))
    stored = json.loads(text)
    is_curve = isinstance(stored, list) and len(stored) <= LONGEST_CURVE
    is_curve = is_curve and all(isinstance(each, int | float | None) for each in stored)
    return stored if is_curve or len(text) <= LONGEST_REASON else f"{text[:LONGEST_REASON]}..."


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and abs(value) <= 1.7976931348623157e308
