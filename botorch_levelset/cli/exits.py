"""How a command ends: with a few words and a code, and never with a traceback for bad input."""

import re
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from botorch_levelset.utils.text import printable

STOPPED, REFUSED, UNREADABLE, INTERRUPTED = 1, 2, 3, 130
CALLS = re.compile(r"(?:\b[Cc]all )?\b(correct|discard|retry|cancel|revise)\([^()]*\)")


def say(message: object, *, err: bool = True) -> None:
    """Print a message. Where the library advises a method, advise its command."""
    text = CALLS.sub(
        lambda call: "use " * call[0].startswith("call") + f"'levelset {call[1]}'", str(message)
    )
    click.echo(printable(text), err=err)


@contextmanager
def about(path: Path) -> Iterator[None]:
    """Say which file a refusal is about."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if isinstance(error, OSError):
            raise
        raise ValueError(f"{path}: {error}") from None


def _code_of(error: Exception) -> int:
    # None of these classes can be imported without PyTorch.
    kinds = {kind.__name__ for kind in type(error).__mro__}
    if "StorageError" in kinds:
        return UNREADABLE
    paths = FileExistsError, FileNotFoundError, IsADirectoryError, NotADirectoryError
    is_input = isinstance(error, (*paths, PermissionError, TypeError, ValueError))
    return REFUSED if is_input or kinds & {"InUseError", "UnusableError"} else STOPPED


@contextmanager
def _ended_like_ctrl_c() -> Iterator[None]:
    """A scheduler's or a closed terminal's signal must end the simulator's programs too."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    numbers = [each for each in numbers if signal.getsignal(each) == signal.SIG_DFL]  # not nohup's
    try:
        with suppress(ValueError):  # Only the main thread may do this.
            for number in numbers:
                signal.signal(number, signal.default_int_handler)
        yield
    finally:
        with suppress(ValueError):
            for number in numbers:
                signal.signal(number, signal.SIG_DFL)


def _drop_what_cannot_be_printed() -> None:
    """On a full disk, Python would try again as it exits, and print a traceback."""
    try:
        sys.stdout.flush()
    except OSError:
        with suppress(OSError):
            sys.stdout.close()


class Commands(click.Group):
    """Keeps the commands in the order of their use, and turns errors into exit codes."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            with suppress(AttributeError, ValueError):
                stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
        with _ended_like_ctrl_c(), warnings.catch_warnings(action="default"):
            for category in (DeprecationWarning, FutureWarning, ImportWarning, ResourceWarning):
                warnings.simplefilter("ignore", category)  # They are for programmers.
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
            try:
                return super().invoke(ctx)
            except (click.exceptions.Exit, click.Abort, BrokenPipeError):
                raise
            except KeyboardInterrupt:
                say("Interrupted. Every result so far is kept, and the same command goes on.")
                ctx.exit(INTERRUPTED)
            except (OSError, RuntimeError, TypeError, ValueError, ImportError) as error:
                name = getattr(error, "filename", None)
                message = f"{name}: {getattr(error, 'strerror', '')}." if name else str(error)
                say("\n".join([f"Error: {message}", *getattr(error, "__notes__", ())]))
                _drop_what_cannot_be_printed()
                ctx.exit(_code_of(error))
