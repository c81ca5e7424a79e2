"""A study as a table, and as a few lines of text."""

from collections import Counter
from typing import Any

from botorch_levelset.policy.settings import Settings
from botorch_levelset.storage.ledger import Ledger
from botorch_levelset.storage.run import CANCELLED, FAILED, FINISHED, PENDING, QUEUED


def history(settings: Settings, ledger: Ledger) -> dict[str, list[Any]]:
    runs = [run for _, run in sorted(ledger.runs.items()) if run.status != QUEUED]
    names = settings.space.names
    table = {name: [run.x[axis] for run in runs] for axis, name in enumerate(names)}
    more: dict[str, list[Any]] = {
        "y": [run.y for run in runs],
        "status": [run.status for run in runs],
        "reason": [run.reason for run in runs],
    }
    for axis, name in enumerate(names if settings.gradients else ()):
        more[f"dy/d{name}"] = [run.grad and run.grad[axis] for run in runs]
    for name, column in more.items():
        while name in table:  # An input has this name.
            name += "_"
        table[name] = column
    return table


def _plain(text: object) -> str:
    """Show control characters as escapes, so that stored text cannot drive a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def summary(settings: Settings, ledger: Ledger) -> str:
    goal = "the whole surface"
    if settings.threshold is not None:
        goal = (
            f"where the mean is at {'least' if settings.above else 'most'} {settings.threshold:g}"
        )
    lines = [f"Study of {goal}, with seed {settings.seed}"]
    if ledger.store is not None:
        lines.append(f"File: {ledger.store.path}")
    for name, each in zip(settings.space.names, settings.space.ranges, strict=True):
        kinds = ", log scale" * each.log + ", integer" * each.integer
        lines.append(f"Input {name}: {each.lower:g} to {each.upper:g}{kinds}")
    for terms, sense, limit in settings.space.polytope.given if settings.space.polytope else ():
        total = " + ".join(f"{factor:g} {name}" for name, factor in terms.items()).replace(
            "+ -", "- "
        )
        lines.append(f"Constraint: {total} {sense} {limit:g}")
    counts = [f"{ledger.count(s)} {s}" for s in (FAILED, PENDING, CANCELLED) if ledger.count(s)]
    sites = f"{ledger.count(FINISHED)} finished at {len(ledger.results.sites)} distinct inputs"
    lines.append(f"Runs: {', '.join([sites, *counts])}")
    reasons = Counter((run.reason or "").partition("\n")[0] for run in ledger.having(FAILED))
    lines += [f"Failed {count} time(s): {reason[:200]}" for reason, count in reasons.most_common(3)]
    if fit := ledger.state.get("model"):
        lines.append(f"Model at {fit['size']} runs: {fit['kind']}: {fit['reason']}")
    return "\n".join(map(_plain, lines))
