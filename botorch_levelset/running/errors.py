"""The ways in which a run can end without a result."""

import signal

from botorch_levelset.running.supervisor import ENDING

KILL = 9
"""SIGKILL, which Windows does not name."""


class RunFailedError(RuntimeError):
    """A simulator's own account of a failed run. It needs no traceback."""


class UnusableError(RunFailedError):
    """A failure that casts doubt on the simulator itself, and not on the run's inputs."""


class NoResultError(UnusableError):
    """A program has ended well, but has printed no result."""


class RunInterruptedError(RuntimeError):
    """The run was ended from outside. That says nothing about its inputs."""


class RunKilledError(RunInterruptedError):
    """The run alone got SIGKILL. If that recurs, it probably needs more memory than there is."""


class SetupError(ValueError):
    """The way in which runs are set up could give wrong results, so none may be recorded."""


def exit_error(subject: str, code: int) -> RunFailedError | RunInterruptedError:
    """Return the error for an exit code. A shell reports a signal as 128 plus its number."""
    number = -code if code < 0 else code - 128
    how = f"was ended by a signal: {signal.strsignal(-code)}" if code < 0 else None
    message = f"{subject} {how or f'ended with exit code {code}'}."
    if number in ENDING:
        return RunInterruptedError(message)
    return RunKilledError(message) if number == KILL else RunFailedError(message)
