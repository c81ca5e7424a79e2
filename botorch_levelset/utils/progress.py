"""A line on the terminal, or in a notebook, that shows a computation which takes a while."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from tqdm.auto import tqdm

DELAY = 2.0
"""In seconds. Anything quicker shows nothing."""


@dataclass
class _Work:
    what: str | None
    began: float = field(default_factory=time.monotonic)
    line: Any = None


_WORK: ContextVar[_Work | None] = ContextVar("work", default=None)


@contextmanager
def working(what: str | None) -> Iterator[None]:
    """Name what is being done, unless it is a part of other work. With None, show nothing."""
    if _WORK.get() is not None:
        yield
        return
    token = _WORK.set(work := _Work(what))
    try:
        yield
    finally:
        _WORK.reset(token)
        if work.line is not None:
            work.line.close()


def advanced(done: int, total: int, unit: str) -> None:
    """Show how far the present stage has come."""
    work = _WORK.get()
    if work is None or work.what is None or (seconds := time.monotonic() - work.began) < DELAY:
        return
    if work.line is None:  # With disable=None it keeps out of logs and pipes.
        work.line = tqdm(bar_format="{desc}", leave=False, disable=None, miniters=1)
    text = f"{work.what} ({seconds:.0f} s): {done:,} of {total:,} {unit} in this stage"
    work.line.set_description_str(text, refresh=False)
    work.line.update()
