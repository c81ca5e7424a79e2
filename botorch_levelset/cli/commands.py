"""The command, and those of its parts that change a study.

Each imports what it needs itself, so that ``--help`` and ``status`` are quick.
"""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from botorch_levelset.cli import reading
from botorch_levelset.cli import status as answers
from botorch_levelset.cli.executors import executor_for
from botorch_levelset.cli.exits import Commands, about, say
from botorch_levelset.cli.options import (
    COUNT,
    FILE,
    SHARE,
    by_force,
    by_name,
    from_a_sheet,
    grids_in,
    loaded,
    on_a_device,
    output_file,
    plain_answer,
    settings_in,
    show_notes,
    the_study,
    to_a_sheet,
    write_sheet,
)
from botorch_levelset.sheets.grids import sheet_content

if TYPE_CHECKING:
    from botorch_levelset.study import Study


@click.group(
    cls=Commands,
    commands=reading.COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="botorch-levelset")
def main() -> None:
    """Find where a simulator's output crosses a limit, or its whole surface, in few runs.

    \b
    With a program as the simulator:
      levelset new ward.db ward.toml
      levelset run ward.db --budget 100 --workers 4 -- ./ward --doctors {doctors}
      levelset report ward.db -o ward.html

    \b
    With results that arrive in a spreadsheet:
      levelset ask ward.db -n 8 -o next.csv
      levelset tell ward.db next.csv
      levelset status ward.db

    \b
    Exit codes:
      0    Done
      1    Not finished: runs keep failing, or there are too few for an answer
      2    Refused: something given is wrong, and the study is as it was
      3    The study's file cannot be read or written
      130  Interrupted: the same command goes on
    """


@main.command()
@the_study
@click.argument("source", metavar="SETTINGS", type=FILE)
def new(path: Path, source: Path) -> None:
    """Make a study from a TOML file of inputs, target and constraints.

    \b
    levelset new ward.db ward.toml, where ward.toml holds:
      target = "wait <= 30"
      constraints = ["arrivals / doctors <= 3"]
      [inputs]
      arrivals = [2, 12]
      doctors = { lower = 2, upper = 8, integer = true }
      triage = ["nurse", "none"]

    With no target, the study learns the whole surface.
    """
    if path.exists() and path.stat().st_size:
        raise FileExistsError(
            f"{path} exists. Use another name, or 'levelset revise' to change it."
        )
    settings = settings_in(source)
    from botorch_levelset.study import Study

    with about(source):
        say(repr(Study(**settings, path=path)), err=False)


@main.command()
@the_study
@click.option("-n", "--runs", type=click.IntRange(1, 100_000), default=1, help="How many.")
@to_a_sheet
@by_force
@on_a_device
def ask(path: Path, runs: int, output: Path, force: bool, device: str) -> None:
    """Write the next runs to a sheet, with empty columns for their results.

    \b
      levelset ask ward.db -n 8 -o next.csv

    They stay pending until they are told, and later runs are chosen with them in mind.
    """
    study = loaded(path, device)
    from botorch_levelset.sheets import studies

    write_sheet(output_file(output, force, path, study), studies.asked(study, runs))
    say(f"Asked for {runs} run(s). {len(study.pending)} are pending in all.")


@main.command()
@the_study
@from_a_sheet
def tell(
    path: Path, source: Path, tab: str | None, encoding: str | None, decimal: str | None
) -> None:
    """Record the results in a .csv or .xlsx sheet: all of them, or none.

    \b
      levelset tell ward.db results.csv

    It needs a column for each input and each output; a lone output's may be called y. Leave a
    result empty if it is yet to come, and write "failed" if the run has. A row with an id counts
    once, however often it is told.
    """
    content = sheet_content(source)
    study = loaded(path)
    from botorch_levelset.cli.outputs import mark_replaceable
    from botorch_levelset.sheets.studies import Reader

    before = int((~study.Y.isnan()).sum()), len(study.failed)
    with about(source):
        reader = Reader.of(study, grids_in(content, tab, encoding), decimal, has_results=True)
        if not reader.table.rows:
            raise ValueError("It has no rows below its header.")
        blanks, is_stored = reader.tell()
    if is_stored:
        mark_replaceable(path, study.answer.state.ledger, content)
    unused = [
        name for name in reader.others() if name.lower() not in ("seed", "reason", "chosen_by")
    ]
    show_notes([f"These columns are not used: {unused}."] * bool(unused) + reader.table.notes)
    added = int((~study.Y.isnan()).sum()) - before[0]
    partial = int(study.Y.isnan().any(-1).sum())
    lacking = f", and {partial} lack an output" * bool(partial)
    say(
        f"Read {len(reader.table.rows)} row(s): {added} new result(s), "
        f"{max(len(study.failed) - before[1], 0)} new failure(s), {blanks} with no result yet. "
        f"{len(study.pending)} run(s) are pending{lacking}.",
        err=False,
    )


@main.command()
@the_study
@click.argument("command", nargs=-1, required=True, metavar="-- PROGRAM [ARGUMENTS]...")
@click.option("--budget", type=COUNT, required=True, help="The runs in all, earlier ones included.")
@click.option("--max-cost", type=float, help="The most to have spent, in the units of the cost.")
@click.option("--workers", type=COUNT, help="Runs at once: by default one, or a cluster's threads.")
@click.option("--timeout", type=float, help="The seconds after which a run is ended.")
@click.option("--template", type=FILE, multiple=True, help="An input file to fill in for each run.")
@click.option(
    "--output",
    "patterns",
    metavar="NAME=PATTERN",
    multiple=True,
    help="A regular expression whose group is that output.",
)
@click.option("--result-file", metavar="NAME", help="A JSON file or a table that each run writes.")
@click.option("--folder", type=click.Path(file_okay=False), help="For the runs: STUDY-runs.")
@click.option("--tolerance", type=SHARE, help="Stop once the set's size is known to this share.")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler's address, or its file.")
@on_a_device
def run(
    path: Path,
    command: tuple[str, ...],
    budget: int,
    max_cost: float | None,
    workers: int | None,
    timeout: float | None,
    template: tuple[Path, ...],
    patterns: tuple[str, ...],
    result_file: str | None,
    folder: str | None,
    tolerance: float | None,
    scheduler: str | None,
    device: str,
) -> None:
    """Run a program as the simulator, until the budget is spent.

    \b
      levelset run ward.db --budget 100 -- ./ward --doctors {doctors} --seed {seed}

    Each {name} becomes that input's value, and {seed} and {id} the run's own. A run starts with no
    shell, in a folder of its own. Its result is the last line that it prints: a number, or a JSON
    object such as {"wait": 27.5, "cost": 4500}. A line such as "wait = 27.5" anywhere serves for an
    output in the target. After Ctrl-C, the same command goes on.
    """
    outputs = by_name("--output", patterns, r"peak='Peak: (\S+)'", strips=False)
    study = loaded(path, device)
    from botorch_levelset.study import Program

    place = folder or path.with_name(f"{path.stem}-runs")
    program = Program(
        command,
        template=template,
        outputs=outputs,
        result_file=result_file,
        folder=place,
        timeout=timeout,
    )
    before = study.history()["status"]
    is_watched = sys.stderr.isatty()
    try:
        with executor_for(workers, scheduler) as (executor, width):
            limits: dict[str, Any] = {"max_cost": max_cost, "tolerance": tolerance}
            study.run(program, budget, width, executor, **limits, progress=is_watched)
    except (TypeError, ValueError) as error:
        if isinstance(error, OSError) or study.history()["status"] == before:
            raise
        # It is too late to call it a refusal.
        raise RuntimeError("\n".join([str(error), *getattr(error, "__notes__", ())])) from None
    say(answers.as_text(answers.status(path, lambda: plain_answer(study))), err=False)
    ended = study.answer.state.ledger.count("finished", "failed")
    if ended < budget and len(study.pending) and max_cost is None:
        raise RuntimeError(f"{len(study.pending)} run(s) are still pending. Run it again for them.")


@main.command()
@the_study
@click.argument("source", metavar="SETTINGS", type=FILE)
def revise(path: Path, source: Path) -> None:
    """Take the settings from an edited TOML file, and keep every run.

    \b
      levelset revise ward.db ward.toml
    """
    given = settings_in(source)
    study = loaded(path)
    from botorch_levelset.policy.settings import DEFAULTS

    # A file cannot state the first two, and leaving out the others means "as they are".
    kept = "gradients", "candidates", "seed", "initial_runs", "target"
    unset = {name: value for name, value in DEFAULTS.items() if name not in kept}
    for kind in ("deviations", "tolerances"):  # A revision keeps those that it does not name.
        before = getattr(study.answer.settings, kind) or {}
        given[kind] = dict.fromkeys(before) | given.get(kind, {})
    with about(source):
        named = {*given["bounds"], *given.get("environment", ())}
        if gone := [name for name in study.names if name not in named]:
            raise ValueError(
                f"It lacks the input {gone[0]!r}, which the runs so far have. To hold that at one "
                f"value from now on, write {gone[0]} = {{ value = ... }}."
            )
        say(repr(study.revise(**unset | given)), err=False)


@main.command(context_settings={"ignore_unknown_options": True})
@the_study
@click.argument("id")
@click.argument("results", nargs=-1, required=True, metavar="RESULT...")
def correct(path: Path, id: str, results: tuple[str, ...]) -> None:
    """Give a run another result.

    \b
      levelset correct ward.db 17 27.5
      levelset correct ward.db 17 wait=27.5 cost=4500
    """
    try:
        named = {name: float(text) for name, _, text in (each.rpartition("=") for each in results)}
    except ValueError:
        named = {}
    if len(named) < len(results) or ("" in named and len(named) > 1):
        raise ValueError("Give one number with a decimal point, or name each as in wait=27.5.")
    with _changes_shown(study := loaded(path)):
        study.correct(_id(id), named.get("", named))


@main.command()
@the_study
@click.argument("ids", nargs=-1, required=True, metavar="ID...")
def discard(path: Path, ids: tuple[str, ...]) -> None:
    """Leave runs out, as if they had never been made.

    \b
      levelset discard ward.db 17 18
    """
    with _changes_shown(study := loaded(path)):
        study.discard([*map(_id, ids)])


@main.command()
@the_study
def retry(path: Path) -> None:
    """Queue the failed runs again, once their cause is mended.

    \b
      levelset retry ward.db
    """
    failed = len((study := loaded(path)).failed)
    study.retry()
    say(f"Queued {failed - len(study.failed)} run(s) again.", err=False)


@main.command()
@the_study
def cancel(path: Path) -> None:
    """Give up all the pending runs.

    \b
      levelset cancel ward.db
    """
    pending = len((study := loaded(path)).pending)
    study.cancel()
    say(f"Cancelled {pending} run(s).", err=False)


def _id(text: str) -> Any:
    return int(text) if re.fullmatch("0|[1-9][0-9]*", text) else text


@contextmanager
def _changes_shown(study: "Study") -> Iterator[None]:
    count = len(study.changes()["id"])
    yield
    for _, what, id, before, after in [*zip(*study.changes().values(), strict=True)][count:]:
        say(f"Run {id}: {what} was {before}, and is now {after}.", err=False)
