"""The options that commands share, and the files that those name."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from botorch_levelset.cli import status as answers
from botorch_levelset.cli.exits import about, say
from botorch_levelset.sheets import writing
from botorch_levelset.sheets.grids import Grid, text_grids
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


def loaded(path: Path, device: str = "cpu") -> "Study":
    if not path.is_file() or not path.stat().st_size:
        raise FileNotFoundError(f"There is no study at {path}. 'levelset new' makes one.")
    from botorch_levelset.study import Study

    return Study.load(path, device=device)


def settings_in(source: Path) -> dict[str, Any]:
    content = content_of(source, LARGEST_SETTINGS)
    from botorch_levelset.cli.settings import settings_of

    with about(source):
        return settings_of(content)


def plain_answer(study: "Study") -> answers.Status:
    answer = study.answer
    return answer.summary.as_plain(answer.state)


def by_name(
    option: str, pairs: tuple[str, ...], example: str, strips: bool = True
) -> dict[str, str]:
    """Read an option that is given once for each name."""
    found = dict[str, str]()
    for pair in pairs:
        name, sign, text = pair.partition("=")
        if not sign or not name.strip():
            raise ValueError(f"{option} takes NAME=VALUE, such as {example}, but has {pair!r}.")
        if found.setdefault(name.strip(), text := text.strip() if strips else text) != text:
            raise ValueError(f"{option} has two values for {name.strip()!r}.")
    return found


def show_notes(notes: list[str]) -> None:
    for note in notes[:5] + [f"There are {len(notes) - 5} more such notes."] * (len(notes) > 5):
        say(note)


def grids_in(content: bytes, tab: str | None, encoding: str | None) -> list[Grid]:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("It is an old or a locked workbook. Save it as .xlsx or .csv.")
    is_workbook = content.startswith(b"PK\x03\x04")
    grids = workbook_grids(content) if is_workbook else text_grids(decoded(content, encoding))
    if not (chosen := [each for each in grids if tab is None or key_of(each.name) == key_of(tab)]):
        raise ValueError(f"It has no sheet {tab!r}, only {[g.name for g in grids if g.name]}.")
    return chosen


def output_file(output: Path, force: bool, path: Path, study: "Study") -> "Output":
    from botorch_levelset.cli.outputs import Output

    return Output(output, force, path, study.answer.state.ledger)


def write_sheet(file: "Output", columns: dict[str, list[Any]]) -> None:
    file.write(writing.content(columns, as_workbook=file.path.suffix.lower() == ".xlsx"))
