"""The page itself."""

import base64
import hashlib
import logging
import os
import warnings
from collections.abc import Callable
from datetime import UTC, datetime
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment
from markupsafe import Markup

from botorch_levelset.answer import facts
from botorch_levelset.answer.answer import Answer
from botorch_levelset.answer.privacy import without_paths
from botorch_levelset.report import sections
from botorch_levelset.report.chart import Chart, shown
from botorch_levelset.report.maps import Map
from botorch_levelset.study import Study
from botorch_levelset.utils.progress import working
from botorch_levelset.utils.text import printable

logger = logging.getLogger(__name__)


def write_report(study: Study, path: str | os.PathLike[str], *, details: bool = False) -> None:
    """Write one HTML page with the study's answer, its pictures, its checks and its runs.

    The page needs no other file and no network. Where a part of it cannot be made, it says why.
    It holds no absolute path, and nothing that a run has printed or raised, unless ``details`` is
    true.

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
    Path(path).write_bytes(page_of(answer, details).encode())


@working("Writing the report")
def page_of(answer: Answer, details: bool) -> str:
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

    shares = section("shares", lambda: [*sections.shares(answer)]) or []
    free = [j for j in range(space.dim) if j not in space.fixed]
    ranked = sorted(free, key=lambda j: -sum(s.ranking.get(space.names[j], 0) for s in shares))
    parts = {
        "shares": shares,
        "map": section("map", lambda: Map.of(answer, ranked)),
        "window": section("window", lambda: sections.window(answer)),
        "agreements": section("agreements", lambda: [*sections.agreements(answer)]) or [],
        "progress": section("progress", lambda: sections.progress(answer)),
        "model": section("model", lambda: answer.choice),
    }

    def safe(value: object) -> str:
        return printable(value if details else without_paths(str(value)))

    environment = Environment(
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: value if isinstance(value, Markup) else safe(value),
    )
    environment.filters |= {"shown": shown, "printable": safe, "split_lines": str.splitlines}
    return environment.from_string(_source("page.html")).render(
        parts,
        name="A study" if location is None else Path(location).stem,
        title=facts.title(state.settings),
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
        runs=sections.runs(state, details),
        style=Markup(_source("page.css")),
        script=Markup(script),
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _source(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")
