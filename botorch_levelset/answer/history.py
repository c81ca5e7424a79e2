"""A study's runs as a table."""

from collections.abc import Sequence
from typing import Any

from botorch_levelset.answer.state import State
from botorch_levelset.storage.run import QUEUED, Run

Table = dict[str, list[Any]]


def table_of(names: Sequence[str], runs: Sequence[Run], more: Sequence[tuple[str, Any]]) -> Table:
    """Return the runs' inputs, and then more columns, under names that no input has."""
    table = {name: [run.x[axis] for run in runs] for axis, name in enumerate(names)}
    for name, column in more:
        while name in table:
            name += "_"
        table[name] = column
    return table


def history_of(state: State) -> Table:
    settings = state.settings
    names = state.settings.target.outputs
    runs = [run for _, run in sorted(state.ledger.runs.items()) if run.status != QUEUED]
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
        more.append((name, [run.values.get(name) for run in runs]))
    more.append(("chosen_by", [run.chosen_by for run in runs]))
    return table_of(settings.space.names, runs, more)
