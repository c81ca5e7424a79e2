"""The commands that read a study's answer, and change nothing."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from botorch_levelset.cli import status as answers
from botorch_levelset.cli.exits import about, say
from botorch_levelset.cli.options import (
    FILE,
    SHARE,
    by_force,
    by_name,
    from_a_sheet,
    grids_in,
    how_sure,
    in_json,
    loaded,
    on_a_device,
    output_file,
    plain_answer,
    show_notes,
    the_study,
    to_a_sheet,
    write_sheet,
)
from botorch_levelset.sheets.grids import sheet_content
from botorch_levelset.utils.numbers import digits_to_part

if TYPE_CHECKING:
    pass


@click.command()
@the_study
@in_json
@on_a_device
def status(path: Path, as_json: bool, device: str) -> None:
    """Say what the study has found so far.

    \b
      levelset status ward.db
    """
    answer = answers.status(path, lambda: plain_answer(loaded(path, device)))
    if as_json:
        click.echo(json.dumps(answer, indent=2))
    else:
        say(answers.as_text(answer), err=False)


@click.command()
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
    found = loaded(path, device).answer.best(confidence, minimize, maximize)
    if as_json:
        click.echo(json.dumps(found.as_plain(), indent=2))
    else:
        say(str(found), err=False)
    if not found.is_sure:
        step = "'levelset revise' with that objective, and then " * bool(minimize or maximize)
        raise RuntimeError(f"No design is sure enough yet. {step}'levelset run' can settle it.")


@click.command()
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
    held = by_name("--containing", containing, "load=2.5")
    if not (found := loaded(path, device).level_set().box(confidence, held)):
        raise RuntimeError("There is no such box yet.")
    from botorch_levelset.level_set.decision.window import in_lines

    if as_json:
        click.echo(json.dumps(found, indent=2))
    else:
        say("\n".join(f"{name}: {text}" for name, text in in_lines(found)), err=False)


@click.command()
@the_study
@click.argument("name")
@click.option("--at", metavar="NAME=VALUE", multiple=True, help="The value of another input.")
@how_sure
@click.option("--json", "as_json", is_flag=True, help="Print them as a JSON list of objects.")
@on_a_device
def crossings(
    path: Path, name: str, at: tuple[str, ...], confidence: float, as_json: bool, device: str
) -> None:
    """Say where the set begins and ends along one input, with the others held.

    \b
      levelset crossings ward.db arrivals --at doctors=4
    """
    held = by_name("--at", at, "doctors=4")
    level_set = loaded(path, device).level_set()
    found = level_set.crossings(name, held, confidence)
    if as_json:
        click.echo(json.dumps([*map(asdict, found)], indent=2))
        return
    for each in found:
        ends = each.estimate, each.lower, each.upper
        if isinstance(each.estimate, float):
            digits = digits_to_part(each.lower, each.upper, 4) + 1
            ends = tuple(f"{end:.{digits}g}" for end in ends)  # type: ignore[assignment]
        interval = f"{100 * confidence:g}% interval: {ends[1]} to {ends[2]}"
        say(
            f"The set {'begins' if each.enters else 'ends'} at {name} = {ends[0]} ({interval}).",
            err=False,
        )
    if not found:
        say(f"The set neither begins nor ends along {name}.", err=False)


@click.command()
@the_study
@click.option("-o", "--output", type=FILE, help="The file. By default, STUDY.onnx.")
@by_force
@click.option("--confidence", type=SHARE, default=0.95, help="That of the intervals: 0.95.")
@on_a_device
def surrogate(path: Path, output: Path | None, force: bool, confidence: float, device: str) -> None:
    """Write the model as an ONNX file, which predicts without this package.

    \b
      levelset surrogate ward.db -o ward.onnx
    """
    study = loaded(path, device)
    file = output_file(output or path.with_suffix(".onnx"), force, path, study)
    try:
        from botorch_levelset.export.surrogate import surrogate_of
    except ImportError as error:
        raise RuntimeError(str(error)) from None
    file.write(surrogate_of(study.answer, confidence))
    say(f"Wrote {file.path}.")


@click.command()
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
    study = loaded(path, device)
    from botorch_levelset.sheets.studies import Reader

    file = output_file(output, force, path, study)
    with about(source):
        reader = Reader.of(study, grids_in(content, tab, encoding), decimal, has_results=False)
        columns = reader.predict(confidence, of)
    write_sheet(file, columns)
    show_notes(reader.table.notes)


@click.command()
@the_study
@to_a_sheet
@by_force
def export(path: Path, output: Path, force: bool) -> None:
    """Write every run to a sheet, the failed and the pending ones too.

    \b
      levelset export ward.db -o runs.csv
    """
    study = loaded(path)
    from botorch_levelset.sheets import studies

    write_sheet(output_file(output, force, path, study), studies.exported(study))


@click.command()
@the_study
@click.option("-o", "--output", type=FILE, help="The page. By default, STUDY.html.")
@by_force
@click.option("--at", metavar="NAME=VALUE", multiple=True, help="A value for the slices to have.")
@click.option("--title", help="The heading. By default, the question.")
@click.option("--unit", metavar="NAME=UNIT", multiple=True, help="An input's or an output's unit.")
@click.option("--details", is_flag=True, help="Show the runs' own messages, and full paths.")
@on_a_device
def report(
    path: Path,
    output: Path | None,
    force: bool,
    at: tuple[str, ...],
    title: str | None,
    unit: tuple[str, ...],
    details: bool,
    device: str,
) -> None:
    """Write one page with the answer, its pictures and its checks. It opens offline.

    \b
      levelset report ward.db -o ward.html
    """
    study = loaded(path, device)
    output = output or path.with_suffix(".html")
    from botorch_levelset.report.page import page_of

    file = output_file(output, force, path, study)
    held, units = by_name("--at", at, "doctors=4"), by_name("--unit", unit, "wait=min")
    page = page_of(study.answer, details, held, title, units)
    answers.status(path, lambda: plain_answer(study), is_stale=True)
    file.write(page.encode())
    say(f"Wrote {output}.")


COMMANDS = status, best, box, crossings, predict, export, report, surrogate
