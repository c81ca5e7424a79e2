"""A study as tables, as a few lines of text, and in a notebook."""

import html
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from botorch_levelset._text import printable
from botorch_levelset.space.uncertain import has_laws
from botorch_levelset.storage import Memory
from botorch_levelset.storage.run import (
    CANCELLED,
    DISCARDED,
    FAILED,
    FINISHED,
    PENDING,
    QUEUED,
    Estimate,
    Run,
)
from botorch_levelset.study import revisions
from botorch_levelset.study.campaign import Campaign

Table = dict[str, list[Any]]


def table_of(campaign: Campaign, runs: Sequence[Run], more: Sequence[tuple[str, Any]]) -> Table:
    """Return the runs' inputs, and then more columns, under names that no input has."""
    names = campaign.settings.space.names
    table = {name: [run.x[axis] for run in runs] for axis, name in enumerate(names)}
    for name, column in more:
        while name in table:
            name += "_"
        table[name] = column
    return table


def history(campaign: Campaign) -> Table:
    settings, names = campaign.settings, campaign.settings.target.outputs
    runs = [run for _, run in sorted(campaign.ledger.runs.items()) if run.status != QUEUED]
    results = [run.results(names) for run in runs]
    columns = {name: [row[k] for row in results] for k, name in enumerate(names)}
    more: list[tuple[str, Any]] = [
        *((name, [each and each.value for each in column]) for name, column in columns.items()),
        ("status", [run.status for run in runs]),
        (
            "reason",
            [None if all(row) else run.reason for run, row in zip(runs, results, strict=True)],
        ),
    ]
    for axis, name in enumerate(settings.space.names if settings.gradients else ()):
        more.append((f"dy/d{name}", [run.grad and run.grad[axis] for run in runs]))
    more += [("id", [run.id for run in runs]), ("seed", [run.seed for run in runs])]
    for name, column in columns.items():
        if any(each and each.sem is not None for each in column):
            title = "sem" if len(names) == 1 else f"{name}_sem"
            more.append((title, [each and each.sem for each in column]))
    if any(run.label not in (None, str(run.id)) for run in runs):
        more.append(("label", [run.label for run in runs]))
    others = (
        name
        for run, used in zip(runs, results, strict=True)
        for name, each in run.returned.items()
        if name not in names and not any(each is wanted for wanted in used if wanted)
    )
    for name in dict.fromkeys(others):
        values = (run.returned.get(name) for run in runs)
        more.append((name, [each.value if isinstance(each, Estimate) else each for each in values]))
    return table_of(campaign, runs, more)


def changes(campaign: Campaign) -> Table:
    ledger, outputs = campaign.ledger, campaign.settings.target.outputs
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


def title(campaign: Campaign) -> str:
    return f"Study of {campaign.settings.target}, with seed {campaign.settings.seed}"


def facts(campaign: Campaign) -> list[tuple[str, str]]:
    """Return what can be said without a fit."""
    ledger, space, results = campaign.ledger, campaign.settings.space, campaign.results
    lines = [] if isinstance(ledger.storage, Memory) else [("File", str(ledger.storage))]
    settings = campaign.settings
    laws = settings.distribution if has_laws(settings.distribution) else {}
    for name, each in space.inputs.items():
        texts = [laws[name]] if name in laws else []
        texts += [] if texts and name in settings.unbounded else [each]
        lines.append((f"Input {name}", ", run at ".join(map(str, texts))))
    for a, row in (settings.correlation or {}).items():
        lines += [(f"Correlation of {a} and {b}", f"{r:g}") for b, r in row.items() if a < b]
    lines += [("Constraint", each.text) for each in space.constraints]
    if settings.failures != "unknown":
        lines.append(("Places with no result", f"{settings.failures} the set"))
    if settings.failure_values:
        lines.append(
            ("Values that fail a run", ", ".join(f"{y:g}" for y in settings.failure_values))
        )
    counts = [f"{len(results)} finished at {len(results.sites)} distinct inputs"]
    if infinite := int(results.Y.isinf().any(-1).sum()):
        counts[0] += f" ({infinite} with an infinite result)"
    if aside := ledger.count(FINISHED) - len(results):
        counts.append(f"{aside} set aside by a revision")
    statuses = FAILED, PENDING, CANCELLED, DISCARDED
    counts += [f"{ledger.count(each)} {each}" for each in statuses if ledger.count(each)]
    lines.append(("Runs", ", ".join(counts)))
    reasons = Counter((run.reason or "").partition("\n")[0] for run in ledger.having(FAILED))
    lines += [(f"Failed {count} time(s)", reason[:200]) for reason, count in reasons.most_common(3)]
    others = ledger.state.get("other_models")
    fits = [ledger.state.get("model"), *(others if isinstance(others, list) else ())]
    for part, fit in zip(settings.target.parts, fits, strict=False):
        if isinstance(fit, dict):
            name = f"Model{f' of {part}' * (len(fits) > 1)} at {fit.get('size')} runs"
            lines.append((name, f"{fit.get('kind')}: {fit.get('reason')}"))
    return lines


def as_text(campaign: Campaign, answer: Sequence[str] = ()) -> str:
    lines = [*answer, title(campaign), *(f"{name}: {text}" for name, text in facts(campaign))]
    return "\n".join(printable(line, keep="") for line in lines)


def as_html(campaign: Campaign, answer: Sequence[str]) -> str:
    def text(value: str) -> str:
        return html.escape(printable(value, keep=""))

    cell = "style='text-align: left'"
    rows = (
        f"<tr><th {cell}>{text(k)}</th><td {cell}>{text(v)}</td></tr>" for k, v in facts(campaign)
    )
    lead = "".join(f"<p><strong>{text(line)}</strong></p>" for line in answer)
    return f"<div>{lead}<p>{text(title(campaign))}</p><table>{''.join(rows)}</table></div>"
