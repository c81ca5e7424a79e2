"""A study's changes as a table, and its summary as text and for a notebook."""

import html
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from botorch_levelset.answer import facts
from botorch_levelset.answer.history import Table
from botorch_levelset.answer.state import State
from botorch_levelset.campaign import revisions
from botorch_levelset.storage.run import (
    FINISHED,
    Run,
)
from botorch_levelset.utils.text import printable


def changes(state: State) -> Table:
    ledger = state.ledger
    outputs = state.settings.target.outputs
    rows: list[tuple[Any, ...]] = []
    stored = [revisions.stored_arguments(ledger, i, None) for i in range(len(ledger.revisions))]
    for old, new, revision in zip(stored, stored[1:], ledger.revisions[1:], strict=False):
        names = revisions.differences(old, new)
        rows += [(revision.time, name, None, old[name], new[name]) for name in names]

    def outcomes(run: Run) -> list[Any]:
        if run.status != FINISHED:
            return [run.status] * len(outputs)
        return [each and (each if each.sem else each.value) for each in run.results(outputs)]

    for id in ledger.earlier:
        for before, after in zip(versions := ledger.versions(id), versions[1:], strict=False):
            for name, was, now in zip(outputs, outcomes(before), outcomes(after), strict=True):
                if was != now or len(outputs) == 1:
                    rows.append((after.ended, name, id, was, now))
    rows.sort(key=lambda row: row[0] or 0)
    dated = [(time and datetime.fromtimestamp(time, UTC), *rest) for time, *rest in rows]
    names = ["time", "what", "id", "before", "after"]
    return {name: [row[k] for row in dated] for k, name in enumerate(names)}


def as_text(state: State, answer: Sequence[str] = ()) -> str:
    lines = [*answer, facts.title(state.settings)]
    lines += [f"{name}: {text}" for name, text in facts.of_study(state)]
    return "\n".join(printable(line, keep="") for line in lines)


def as_html(state: State, answer: Sequence[str]) -> str:
    def text(value: str) -> str:
        return html.escape(printable(value, keep=""))

    cell = "style='text-align: left'"
    rows = (
        f"<tr><th {cell}>{text(k)}</th><td {cell}>{text(v)}</td></tr>"
        for k, v in facts.of_study(state)
    )
    lead = "".join(f"<p><strong>{text(line)}</strong></p>" for line in answer)
    return (
        f"<div>{lead}<p>{text(facts.title(state.settings))}</p><table>{''.join(rows)}</table></div>"
    )
