"""The commands. Each imports what it needs itself, so that ``--help`` and ``status`` are quick."""

import json
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from botorch_levelset.cli import status as answers
from botorch_levelset.cli.executors import executor_for
from botorch_levelset.cli.exits import Commands, about, say
from botorch_levelset.sheets import writing
from botorch_levelset.sheets.grids import Grid, sheet_content, text_grids
from botorch_levelset.sheets.workbooks import workbook_grids
from botorch_levelset.utils.files import content_of, decoded
from botorch_levelset.utils.text import key_of

if TYPE_CHECKING:
    from botorch_levelset.cli.outputs import Output
    from botorch_levelset.study import Study

LARGEST_SETTINGS = 1_000_000
FILE = click.Path(dir_okay=False, allow_dash=True, path_type=Path)
COUNT = click.IntRange(min=1)
SHARE = click.FloatRange(0, 1, min_open=True, max_open=True)

the_study = click.argument("path", metavar="STUDY", type=FILE)
to_a_sheet = click.option(
    "-o", "--output", type=FILE, default="-", help="A .csv or .xlsx file. By default, print it."
)
on_a_device = click.option(
    "--device",
    default="cpu",
    envvar="LEVELSET_DEVICE",
    show_envvar=True,
    help="Where to compute: cpu, cuda, or a card such as cuda:1.",
)
in_json = click.option("--json", "as_json", is_flag=True, help="Print it as a JSON object.")
how_sure = click.option("--confidence", type=SHARE, default=0.95, help="How sure it must be: 0.95.")
by_force = click.option("--force", is_flag=True, help="Replace that file, whatever it holds.")


def _code_page(name: str) -> str:
    try:
        b"-".decode(name, errors="replace")
    except LookupError as error:
        raise click.BadParameter(str(error)) from None
    return name


def from_a_sheet(command: Callable[..., None]) -> Callable[..., None]:
    command = click.option(
        "--decimal", type=click.Choice([".", ","]), help="The decimal mark, if 1,234 may be either."
    )(command)
    command = click.option(
        "--encoding", type=_code_page, metavar="NAME", help="A text's code page, such as cp1251."
    )(command)
    command = click.option("--sheet", "tab", help="Which of a workbook's sheets.")(command)
    return click.argument("source", metavar="SHEET", type=FILE)(command)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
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
    settings = _settings(source)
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
    study = _loaded(path, device)
    from botorch_levelset.sheets import studies

    _write_sheet(_output(output, force, path, study), studies.asked(study, runs))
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
    study = _loaded(path)
    from botorch_levelset.cli.outputs import mark_replaceable
    from botorch_levelset.sheets.studies import Reader

    before = int((~study.Y.isnan()).sum()), len(study.failed)
    with about(source):
        reader = Reader.of(study, _grids(content, tab, encoding), decimal, has_results=True)
        if not reader.table.rows:
            raise ValueError("It has no rows below its header.")
        blanks, is_stored = reader.tell()
    if is_stored:
        mark_replaceable(path, study.answer.state.ledger, content)
    unused = [
        name for name in reader.others() if name.lower() not in ("seed", "reason", "chosen_by")
    ]
    _show([f"These columns are not used: {unused}."] * bool(unused) + reader.table.notes)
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
    object such as {"wait": 27.5, "cost": 4500}. After Ctrl-C, the same command goes on.
    """
    study = _loaded(path, device)
    from botorch_levelset.study import Program

    place = folder or path.with_name(f"{path.stem}-runs")
    program = Program(command, template=template, folder=place, timeout=timeout)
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
    say(answers.as_text(answers.status(path, lambda: _answer(study))), err=False)
    ended = study.answer.state.ledger.count("finished", "failed")
    if ended < budget and len(study.pending) and max_cost is None:
        raise RuntimeError(f"{len(study.pending)} run(s) are still pending. Run it again for them.")


@main.command()
@the_study
@in_json
@on_a_device
def status(path: Path, as_json: bool, device: str) -> None:
    """Say what the study has found so far.

    \b
      levelset status ward.db
    """
    answer = answers.status(path, lambda: _answer(_loaded(path, device)))
    if as_json:
        click.echo(json.dumps(answer, indent=2))
    else:
        say(answers.as_text(answer), err=False)


@main.command()
@the_study
@click.option("--minimize", metavar="FORMULA", help="In place of the study's own objective.")
@click.option("--maximize", metavar="FORMULA", help="Likewise.")
@how_sure
@in_json
@on_a_device
def best(
    path: Path,
    minimize: str | None,
    maximize: str | None,
    confidence: float,
    as_json: bool,
    device: str,
) -> None:
    """Name the best design that surely meets the target.

    \b
      levelset best ward.db --maximize "arrivals / doctors"

    If none is sure enough, it names the nearest, and the exit code is 1.
    """
    found = _loaded(path, device).answer.best(confidence, minimize, maximize)
    if as_json:
        click.echo(json.dumps(found.as_plain(), indent=2))
    else:
        say(str(found), err=False)
    if not found.is_sure:
        step = "'levelset revise' with that objective, and then " * bool(minimize or maximize)
        raise RuntimeError(f"No design is sure enough yet. {step}'levelset run' can settle it.")


@main.command()
@the_study
@click.option(
    "--containing", metavar="NAME=VALUE", multiple=True, help="A value that it must hold."
)
@how_sure
@in_json
@on_a_device
def box(
    path: Path, containing: tuple[str, ...], confidence: float, as_json: bool, device: str
) -> None:
    """Give the largest box of inputs that surely lies wholly in the set.

    \b
      levelset box ward.db --containing arrivals=6

    If there is none, the exit code is 1.
    """
    if wrong := [each for each in containing if "=" not in each]:
        raise ValueError(f"--containing takes NAME=VALUE, such as load=2.5, but has {wrong[0]!r}.")
    held = {name.strip(): text.strip() for name, _, text in (k.partition("=") for k in containing)}
    if not (found := _loaded(path, device).level_set().box(confidence, held)):
        raise RuntimeError("There is no such box yet.")
    from botorch_levelset.level_set.decision.window import in_lines

    if as_json:
        click.echo(json.dumps(found, indent=2))
    else:
        say("\n".join(f"{name}: {text}" for name, text in in_lines(found)), err=False)


@main.command()
@the_study
@from_a_sheet
@to_a_sheet
@by_force
@click.option("--confidence", type=SHARE, default=0.95, help="That of the intervals: 0.95.")
@click.option("--of", metavar="NAME", help="Which output: any number that the runs have returned.")
@on_a_device
def predict(
    path: Path,
    source: Path,
    tab: str | None,
    encoding: str | None,
    decimal: str | None,
    output: Path,
    force: bool,
    confidence: float,
    of: str | None,
    device: str,
) -> None:
    """Predict the cases in a sheet that has a column for each input.

    \b
      levelset predict ward.db cases.csv

    The mean output lies between lower and upper, single runs scatter about it by noise_sd, and
    probability is that of meeting the target. Once a run has failed, success is the chance that
    one gives a result.
    """
    content = sheet_content(source)
    study = _loaded(path, device)
    from botorch_levelset.sheets.studies import Reader

    file = _output(output, force, path, study)
    with about(source):
        reader = Reader.of(study, _grids(content, tab, encoding), decimal, has_results=False)
        columns = reader.predict(confidence, of)
    _write_sheet(file, columns)
    _show(reader.table.notes)


@main.command()
@the_study
@to_a_sheet
@by_force
def export(path: Path, output: Path, force: bool) -> None:
    """Write every run to a sheet, the failed and the pending ones too.

    \b
      levelset export ward.db -o runs.csv
    """
    study = _loaded(path)
    from botorch_levelset.sheets import studies

    _write_sheet(_output(output, force, path, study), studies.exported(study))


@main.command()
@the_study
@click.option("-o", "--output", type=FILE, help="The page. By default, STUDY.html.")
@by_force
@click.option("--details", is_flag=True, help="Show the runs' own messages, and full paths.")
@on_a_device
def report(path: Path, output: Path | None, force: bool, details: bool, device: str) -> None:
    """Write one page with the answer, its pictures and its checks. It opens offline.

    \b
      levelset report ward.db -o ward.html
    """
    study = _loaded(path, device)
    output = output or path.with_suffix(".html")
    from botorch_levelset.report.page import page_of

    file = _output(output, force, path, study)
    answers.status(path, lambda: _answer(study), is_stale=True)
    file.write(page_of(study.answer, details).encode())
    say(f"Wrote {output}.")


@main.command()
@the_study
@click.argument("source", metavar="SETTINGS", type=FILE)
def revise(path: Path, source: Path) -> None:
    """Take the settings from an edited TOML file, and keep every run.

    \b
      levelset revise ward.db ward.toml
    """
    given = _settings(source)
    study = _loaded(path)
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
    with _changes_shown(study := _loaded(path)):
        study.correct(_id(id), named.get("", named))


@main.command()
@the_study
@click.argument("ids", nargs=-1, required=True, metavar="ID...")
def discard(path: Path, ids: tuple[str, ...]) -> None:
    """Leave runs out, as if they had never been made.

    \b
      levelset discard ward.db 17 18
    """
    with _changes_shown(study := _loaded(path)):
        study.discard([*map(_id, ids)])


@main.command()
@the_study
def retry(path: Path) -> None:
    """Queue the failed runs again, once their cause is mended.

    \b
      levelset retry ward.db
    """
    failed = len((study := _loaded(path)).failed)
    study.retry()
    say(f"Queued {failed - len(study.failed)} run(s) again.", err=False)


@main.command()
@the_study
def cancel(path: Path) -> None:
    """Give up all the pending runs.

    \b
      levelset cancel ward.db
    """
    pending = len((study := _loaded(path)).pending)
    study.cancel()
    say(f"Cancelled {pending} run(s).", err=False)


def _loaded(path: Path, device: str = "cpu") -> "Study":
    if not path.is_file() or not path.stat().st_size:
        raise FileNotFoundError(f"There is no study at {path}. 'levelset new' makes one.")
    from botorch_levelset.study import Study

    return Study.load(path, device=device)


def _settings(source: Path) -> dict[str, Any]:
    content = content_of(source, LARGEST_SETTINGS)
    from botorch_levelset.cli.settings import settings_of

    with about(source):
        return settings_of(content)


def _answer(study: "Study") -> answers.Status:
    answer = study.answer
    return answer.summary.as_plain(answer.state)


def _id(text: str) -> Any:
    return int(text) if re.fullmatch("0|[1-9][0-9]*", text) else text


@contextmanager
def _changes_shown(study: "Study") -> Iterator[None]:
    count = len(study.changes()["id"])
    yield
    for _, what, id, before, after in [*zip(*study.changes().values(), strict=True)][count:]:
        say(f"Run {id}: {what} was {before}, and is now {after}.", err=False)


def _show(notes: list[str]) -> None:
    for note in notes[:5] + [f"There are {len(notes) - 5} more such notes."] * (len(notes) > 5):
        say(note)


def _grids(content: bytes, tab: str | None, encoding: str | None) -> list[Grid]:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("It is an old or a locked workbook. Save it as .xlsx or .csv.")
    is_workbook = content.startswith(b"PK\x03\x04")
    grids = workbook_grids(content) if is_workbook else text_grids(decoded(content, encoding))
    if not (chosen := [each for each in grids if tab is None or key_of(each.name) == key_of(tab)]):
        raise ValueError(f"It has no sheet {tab!r}, only {[g.name for g in grids if g.name]}.")
    return chosen


def _output(output: Path, force: bool, path: Path, study: "Study") -> "Output":
    from botorch_levelset.cli.outputs import Output

    return Output(output, force, path, study.answer.state.ledger)


def _write_sheet(file: "Output", columns: dict[str, list[Any]]) -> None:
    file.write(writing.content(columns, as_workbook=file.path.suffix.lower() == ".xlsx"))
