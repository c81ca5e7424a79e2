"""Whether operations are being recorded, to be replayed at other points."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_on = ContextVar("is_recording", default=False)


def is_recording() -> bool:
    """If so, no step may be skipped because the present points do not need it."""
    return _is_on.get()


@contextmanager
def recording() -> Iterator[None]:
    token = _is_on.set(True)
    try:
        yield
    finally:
        _is_on.reset(token)
