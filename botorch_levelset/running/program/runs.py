"""A study's runs by a program."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Self

from botorch_levelset.policy.settings import Settings
from botorch_levelset.running.call import Call
from botorch_levelset.running.errors import UnusableError
from botorch_levelset.running.program.formats import Formats
from botorch_levelset.running.program.launcher import INPUTS, Launcher
from botorch_levelset.storage.run import FINISHED, SECONDS, Run
from botorch_levelset.telling.outputs import WrongKindError


@dataclass(frozen=True)
class ProgramRuns:
    """Does a study's calls with a program, here or on a worker."""

    launcher: Launcher
    formats: Formats

    @classmethod
    @contextmanager
    def of(cls, launcher: Launcher, settings: Settings, study: str) -> Iterator[Self]:
        """Check that the program suits the study. Its runs all end with the block."""
        space = settings.space
        if settings.gradients:
            raise ValueError("A Program returns no gradient. Call it from a function that does.")
        in_command, in_templates = launcher.placeholders(["id", "seed", *space.names])
        formats = Formats([*in_command, *in_templates], in_templates, space, settings.candidates)
        used = {each.name for each in (*in_command, *in_templates)}
        unused = [k for j, k in enumerate(space.names) if k not in used and j not in space.fixed]
        if unused and not any(INPUTS in each for each in launcher.arguments.texts):
            warnings.warn(
                f"No {{name}} stands for {unused} in the command or a template, so the program "
                f"gets them only if it reads {INPUTS}.",
                stacklevel=7,
            )
        measured = settings.cost_rule.measured
        reader = replace(
            launcher.reader,
            wanted=[*map(str, settings.target.outputs)],
            cost=None if measured == SECONDS else measured,
            inputs=[*map(str, space.names)],
        )
        with replace(launcher, reader=reader).leased(study) as leased:
            yield cls(leased, formats)

    def __call__(self, call: Call) -> Run:
        """Return the run with its outcome, and with its inputs as the program has read them."""
        values = self.formats.as_written({"id": call.run.id, "seed": call.run.seed} | call.inputs)
        call = replace(call, run=replace(call.run, x=[values[name] for name in call.inputs]))
        if (output := self.launcher.earlier_output(values, call.run.asked)) is not None:
            with suppress(UnusableError, WrongKindError):  # The program may have been mended.
                run = replace(call, is_timed=False).outcome(
                    lambda: self.launcher.reader.result_in(output)
                )
                if run.status == FINISHED:
                    return run
        return call.outcome(lambda: self.launcher.run(values, call.run.asked))
