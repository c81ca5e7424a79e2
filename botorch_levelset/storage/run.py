"""One run of the simulator, from the choice of its inputs to its outcome."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

QUEUED, PENDING, FINISHED, FAILED, CANCELLED = STATUSES = (
    "queued",  # chosen, but not yet asked for
    "pending",
    "finished",
    "failed",
    "cancelled",
)
OPEN = PENDING, CANCELLED
"""A result may still come in for these."""


@dataclass(frozen=True)
class Run:
    id: int | None  # None until it is recorded
    status: str
    x: Sequence[float]
    y: float | None = None
    grad: Sequence[float] | None = None
    reason: str | None = None

    def ended(self, y: float, grad: Sequence[float] | None = None) -> Self:
        """Return this run with its output. One that is not finite is a failure."""
        if not math.isfinite(y):
            return self.failed(f"The output is {y}.")
        if grad is not None and not all(map(math.isfinite, grad)):
            return self.failed(f"The gradient is {list(grad)}.")
        return replace(self, status=FINISHED, y=y, grad=grad)

    def failed(self, reason: str) -> Self:
        # A lone surrogate, as in an undecodable file name, is not valid UTF-8.
        return replace(
            self, status=FAILED, reason=reason.encode(errors="backslashreplace").decode()
        )
