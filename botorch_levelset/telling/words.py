"""The words that tables hold in place of a result, or beside it as a status."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from botorch_levelset.storage.run import CANCELLED, DISCARDED, FAILED, FINISHED, PENDING
from botorch_levelset.utils.text import key_of

CRASHES = {"crash", "crashed", "error", "errored", "diverged", "aborted", "killed", "timeout"}
CRASHES |= {"timed out", "segfault", "exception", "out of memory", "not converged", "node fail"}
LABELS = dict.fromkeys(["true", "t", "yes", "pass", "passed"], 1.0)
LABELS |= dict.fromkeys(["false", "f", "no", "fail"], 0.0)
PASSES = {"pass", "passed"}
STATUSES = {
    FINISHED: {"finished", "complete", "completed", "done", "ok", "success", "successful"}
    | {"succeeded", "converged", "valid", "good", *PASSES},
    FAILED: {"failed", "fail", "failure", *CRASHES},
    PENDING: {"pending", "queued", "running", "waiting", "submitted", "todo", "to do"}
    | {CANCELLED, "canceled", "preempted", "interrupted"},
    DISCARDED: {DISCARDED},
}
TRUE_IF_SOUND = re.compile(r"(is )?(ok|success|successful|succeeded|converged|valid|finished)")
TRUE_IF_CRASHED = re.compile(
    r"(is )?(failed|crashed|diverged)|rc|(exit|return|error) ?(code|status)"
)
ABOUT_THE_RUN = re.compile(r"\b(status|state|outcome|result)\b")
CRASH_RULE = "the row has a result. Write 'failed' in its place, or remove this column"


def are_real(values: Iterable[Any]) -> bool:
    """Whether any of these results is a number that is no label."""
    return any(type(y) in (int, float) and math.isfinite(y) and y not in (0, 1) for y in values)


def are_labels(thresholds: Sequence[float], results: Sequence[float]) -> bool | None:
    """Whether an output is a label, by a study's limits on it and its results. None if unknown."""
    if are_real(results) or not all(0 <= each <= 1 for each in thresholds):
        return False
    return True if any(map(math.isfinite, results)) else None


def result_of(word: str, column: Collection[str], are_labels: bool | None) -> float | None:
    """Return the result that a word stands for, if any, given the other words in its column.

    Raises:
        ValueError: It may be a label or a failed run. The message is a clause that says so.
    """
    has_pass = bool(PASSES & {*column})
    if word in LABELS and are_labels is False:
        raise ValueError(
            "that is a label, and this output is a number. Write 'failed' for a run that gave no "
            "result"
        )
    may_be_label = word == "failed" and has_pass and "fail" not in column
    if may_be_label or (word == "fail" and not (has_pass or are_labels)):
        raise ValueError(
            "that may be the opposite of a pass, or a run with no result. Write 0 for the first, "
            "and 'crashed' for the second"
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


def crashes_in(title: Any, cells: Sequence[Any]) -> list[bool]:
    """Return which cells of a column that a study does not use say that their run did not finish.

    A column with a pass in it is a verdict on the results, and not on the runs.
    """
    title = key_of(str(title))
    column = [key_of(str(cell)) for cell in cells]
    unfinished = STATUSES[FAILED] | STATUSES[PENDING]
    is_status = ABOUT_THE_RUN.search(title) and not PASSES & {*column}

    def is_crash(word: str) -> bool:
        if word in CRASHES or (is_status and word.partition(":")[0] in unfinished | CRASHES):
            return True
        if TRUE_IF_SOUND.fullmatch(title):
            return LABELS.get(word) == 0 or word in ("0", "0.0")
        is_nonzero = bool(re.fullmatch(r"[-\d.:]*[1-9][\d.:]*", word))  # Slurm writes 0:15.
        if TRUE_IF_CRASHED.fullmatch(title):
            return LABELS.get(word) == 1 or is_nonzero
        return title == "error" and LABELS.get(word) == 1

    return [*map(is_crash, column)]
