"""The words that tables hold in place of a result, or beside it as a status."""

import math
from collections.abc import Collection, Iterable
from typing import Any

from botorch_levelset.storage.run import CANCELLED, DISCARDED, FAILED, FINISHED, PENDING

CRASHES = {"crash", "crashed", "error", "errored", "diverged", "aborted", "killed", "timeout"}
CRASHES |= {"timed out", "segfault", "exception", "out of memory", "not converged"}
LABELS = dict.fromkeys(["true", "t", "yes", "pass", "passed"], 1.0)
LABELS |= dict.fromkeys(["false", "f", "no", "fail"], 0.0)
STATUSES = {
    FINISHED: {"finished", "complete", "completed", "done", "ok", "success", "successful"}
    | {"succeeded", "converged", "valid", "good", "pass", "passed"},
    FAILED: {"failed", "fail", "failure", *CRASHES},
    PENDING: {"pending", "queued", "running", "waiting", "submitted", "todo", "to do"}
    | {CANCELLED, "canceled", "preempted", "interrupted"},
    DISCARDED: {DISCARDED},
}


def are_real(values: Iterable[Any]) -> bool:
    """Whether any of these results is a number that is no label."""
    return any(type(y) in (int, float) and math.isfinite(y) and y not in (0, 1) for y in values)


def result_of(word: str, column: Collection[str], has_real_results: bool) -> float | None:
    """Return the result that a word stands for, if any, given the other words in its column.

    Raises:
        ValueError: It may be a label or a failed run. The message is a clause that says so.
    """
    is_labelled = bool({"pass", "passed"} & {*column})
    if word == "failed" and is_labelled and "fail" not in column:
        raise ValueError(
            "that may be the opposite of a pass, or a run with no result. Write 'fail' for the "
            "first, and 'crashed' for the second"
        )
    if word in LABELS and has_real_results:
        raise ValueError(
            "that is a label, and other results are numbers. Write 'failed' for a run that gave no "
            "result"
        )
    return math.nan if word in ("failed", "crashed") else LABELS.get(word)


def status_of(word: str, has_result: bool, is_our_table: bool) -> str:
    """Return whether a row counts as ``FINISHED`` (by its results), ``FAILED`` or ``PENDING``.

    A study's own table still says pending where a result has been typed into it.

    Raises:
        ValueError: The status and the result disagree. The message is a clause that says so.
    """
    status = next((status for status, words in STATUSES.items() if word in words), None)
    if status == DISCARDED:
        return PENDING
    if not word or status == FINISHED:
        return FINISHED
    if not has_result:
        return status or FINISHED
    if is_our_table and word in (PENDING, CANCELLED):
        return FINISHED
    if status is None:
        raise ValueError(
            "that does not say whether the result counts. Write 'finished' or 'failed', or rename "
            "the column"
        )
    raise ValueError("the row has a result. Empty one of the two")
