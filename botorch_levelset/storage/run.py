"""One run of the simulator, from the choice of its inputs to its outcome."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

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

LONGEST_REASON = 20_000


@dataclass(frozen=True)
class Estimate:
    """A result with a known standard error. Return one from a simulator, or tell it.

    Args:
        value: The estimate of the mean output.
        sem: Its standard error, in the same units.

    Example:
        >>> waits = torch.rand(400)
        >>> result = Estimate(waits.mean(), waits.std() / 20)
    """

    value: float
    sem: float | None

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", float(self.value))
        sem = None if self.sem is None else float(self.sem)
        if sem is not None and sem < 0:
            raise ValueError(f"A standard error cannot be negative, but is {sem:g}.")
        object.__setattr__(self, "sem", None if sem is None or math.isnan(sem) else sem)

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.value) and (self.sem or 0) < 1e150


@dataclass(frozen=True)
class Run:
    """Its inputs are plain values, so that they keep their meaning when the space is revised.

    Attributes:
        id: None until it is recorded.
        seed: For the simulator. Runs that the study did not choose have none.
        label: The id of the row that told its result.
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

    @property
    def is_known(self) -> bool:
        """Whether the user has seen it. One that is queued again after a failure has been."""
        return self.status != QUEUED or self.ended is not None

    def output(self, name: str) -> Estimate | None:
        """Return the output of that name. A lone one needs no name, on either side."""
        if name not in self.outputs and len(self.outputs) == 1 and OUTPUT in (name, *self.outputs):
            return next(iter(self.outputs.values()))
        return self.outputs.get(name)

    def finished(
        self, outputs: Mapping[str, Estimate], name: str, grad: Sequence[float] | None = None
    ) -> Self:
        """Return this run with its outputs. It has failed if the named one is not finite."""
        outputs = {name: outputs[OUTPUT]} if list(outputs) == [OUTPUT] else outputs
        run = replace(self, status=FINISHED, outputs=outputs, grad=grad, reason=None)
        if (result := run.output(name)) is None:
            raise TypeError(
                f"The outputs are {list(outputs)}, but the study is about {name!r}. Name one of "
                'them in target, as in "wait <= 30".'
            )
        if not result.is_finite:
            return self.failed(f"The output is {result if result.sem else result.value}.")
        if grad is not None and not all(map(math.isfinite, grad)):
            return self.failed(f"The gradient is {list(grad)}.")
        return replace(run, outputs={key: each for key, each in outputs.items() if each.is_finite})

    def failed(self, reason: str) -> Self:
        if len(reason) > LONGEST_REASON:
            reason = f"{reason[: LONGEST_REASON // 2]}\n...\n{reason[-LONGEST_REASON // 2 :]}"
        # A lone surrogate, as in an undecodable file name, is not valid UTF-8.
        reason = reason.encode(errors="backslashreplace").decode()
        return replace(self, status=FAILED, outputs={}, grad=None, reason=reason)

    @property
    def is_sound(self) -> bool:
        """Whether it could be one that a study recorded. A file may have been edited."""
        return (
            type(self.id) is int
            and self.status in STATUSES
            and isinstance(self.x, list)
            and all(isinstance(each, str | None) or _is_number(each) for each in self.x)
            and all(each.is_finite for each in self.outputs.values())
            and (bool(self.outputs) or self.status != FINISHED)
            and isinstance(self.grad, list | None)
            and all(map(_is_number, self.grad or ()))
            and all(isinstance(each, str | None) for each in (self.reason, self.label))
            and (self.seed is None or (type(self.seed) is int and 0 <= self.seed < 2**32))
            and all(each is None or _is_number(each) for each in (self.asked, self.ended))
        )


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and abs(value) <= 1.7976931348623157e308
