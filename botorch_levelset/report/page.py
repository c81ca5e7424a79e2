"""The page itself."""

import base64
import hashlib
import logging
import os
import warnings
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment
from markupsafe import Markup

from botorch_levelset.answer import facts
from botorch_levelset.answer.answer import Answer
from botorch_levelset.answer.privacy import without_paths
from botorch_levelset.level_set.decision.window import in_lines
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.report import sections
from botorch_levelset.report.chart import Chart, shown
from botorch_levelset.report.maps import Map, maps_of
from botorch_levelset.report.words import Words
from botorch_levelset.sheets import writing
from botorch_levelset.space.cut import codes_of
from botorch_levelset.study import Study
from botorch_levelset.targets.rules import Clause, Rule
from botorch_levelset.utils.progress import working
from botorch_levelset.utils.text import printable

logger = logging.getLogger(__name__)

MOST_ROWS = 2000
"""The table shows so many runs. Its download has them all."""


def write_report(
    study: Study,
    path: str | os.PathLike[str],
    *,
    at: Mapping[str, Any] | None = None,
    title: str | None = None,
    units: Mapping[str, str] | None = None,
    details: bool = False,
) -> None:
    """Write one HTML page with the study's answer, its pictures, its checks and its runs.

    The page needs no other file and no network. Where a part of it cannot be made, it says why.

    Args:
        at: Values of some inputs, for the slices to pass through.
        title: The heading. By default it is the question.
        units: The unit of any input or output, such as ``{"load": "kN"}``.
        details: Whether to show absolute paths, and what runs have printed or raised.

    Example:
        >>> from botorch_levelset import Study
        >>> from botorch_levelset.report import write_report
        >>> study = Study({"load": (0, 1)}, threshold=0.25, seed=0)
        >>> write_report(study.run(lambda x: x[0] ** 2, budget=10), "beam.html")
    """
    if not isinstance(study, Study):
        raise TypeError(f"study must be a Study, but is a {type(study).__name__}.")
    answer = study.answer
    if str(Path(path).resolve()) == answer.state.ledger.storage.identity:
        raise ValueError(f"{path} is the study's own file. Write the page to another.")
    Path(path).write_bytes(page_of(answer, details, at, title, units).encode())


@working("Writing the report")
def page_of(
    answer: Answer,
    details: bool,
    at: Mapping[str, Any] | None = None,
    title: str | None = None,
    units: Mapping[str, str] | None = None,
) -> str:
    words = Words(answer, units or {})
    held = codes_of(answer.settings.designs, at or {})
    state = answer.state
    summary = answer.summary
    space = state.settings.designs
    location = state.ledger.storage.location
    script = _source("page.js")
    gaps = dict[str, str]()

    def section(name: str, make: Callable[[], Any]) -> Any:
        """Make one section. If that fails, the page says why and keeps the others."""
        try:
            with warnings.catch_warnings(action="ignore"):
                return None if summary.check is None else make()
        except Exception as error:
            logger.debug("The report lacks its %s.", name, exc_info=True)
            gaps[name] = str(error) or type(error).__name__
            return None

    shares = section("shares", lambda: [*sections.shares(words)]) or []
    free = [j for j in range(space.dim) if j not in space.fixed]
    ranked = sorted(free, key=lambda j: -sum(s.ranking.get(space.names[j], 0) for s in shares))
    named = section("decision", lambda: sections.named_points(answer)) or {}
    window = section("window", lambda: sections.window(answer))
    maps = section("map", lambda: [*maps_of(words, ranked, named, held, window or {})]) or []
    parts = {
        "shares": shares,
        "maps": maps,
        "window": None if window is None else in_lines(window),
        "likeliest": "likeliest" in named and space.decoded(named["likeliest"].tolist()),
        "agreements": section("agreements", lambda: [*sections.agreements(answer)]) or [],
        "progress": section("progress", lambda: sections.progress(answer)),
        "model": section("model", lambda: answer.choice),
    }

    def safe(value: object) -> str:
        return printable(value if details else without_paths(str(value)))

    runs = {
        safe(name): [safe(each) if isinstance(each, str) else each for each in cells]
        for name, cells in sections.runs(state, details).items()
    }
    environment = Environment(
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: value if isinstance(value, Markup) else safe(value),
    )
    environment.filters |= {"shown": shown, "printable": safe, "split_lines": str.splitlines}
    return environment.from_string(_source("page.html")).render(
        parts,
        words=words,
        title=title or words.question,
        file=None if location is None else Path(location).name,
        readings=_safely(_readings(words, maps), safe),
        is_of_designs=state.settings.has_uncontrolled,
        date=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
        frame=Chart,
        summary=summary,
        gaps=gaps,
        is_set=state.settings.target.is_set,
        has_infinite=bool(state.results.Y.isinf().any()),
        names=state.settings.space.names,
        facts=facts.of_settings(state.settings) + facts.of_runs(state),
        details=details,
        failures=sections.failures(state, details),
        columns=[*runs],
        rows=[*zip(*(cells[-MOST_ROWS:] for cells in runs.values()), strict=True)],
        count=len(next(iter(runs.values()), ())),
        sheet=base64.b64encode(writing.content(runs, as_workbook=False)).decode(),
        style=Markup(_source("page.css")),
        script=Markup(script),
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _readings(words: Words, maps: list[Map]) -> dict[str, Any]:
    """Return what the script needs to answer for a point."""
    outputs = words.answer.settings.target.outputs
    found = words.answer.summary.level_set
    return {
        **{"left": Chart.LEFT, "top": Chart.TOP, "width": Chart.WIDTH, "height": Chart.HEIGHT},
        "limits": [] if found is None else [*found.estimate.excursion.limits.values()],
        "rule": found and _plain(found.estimate.excursion, found.estimate.excursion.readings[0]),
        "names": {name: [words.quantity(name), words.unit(name)] for name in outputs},
        "maps": [
            {
                "axes": each.axes,
                "layers": {
                    "-".join(map(str, key)): layer.readings.as_plain(outputs)
                    for key, layer in each.layers.items()
                },
            }
            for each in maps
        ],
    }


def _plain(excursion: Excursion, rule: Rule) -> Any:
    """Write a rule with the numbers of its limits."""
    if isinstance(rule, Clause):
        return {"all": rule.needs_all, "of": [_plain(excursion, each) for each in rule.rules]}
    return rule if isinstance(rule, bool) else [*excursion.limits].index(rule)


def _safely(value: Any, safe: Callable[[object], str]) -> Any:
    """Apply a filter to all the texts in it, but for packed numbers."""
    if isinstance(value, dict):
        return {safe(k): v if k == "rest" else _safely(v, safe) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [_safely(each, safe) for each in value]
    return safe(value) if isinstance(value, str) else value


def _source(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")
