"""What can be said of a study without a fit, as pairs of a name and a text."""

from collections import Counter

from botorch_levelset.answer.state import State
from botorch_levelset.policy.settings import Settings
from botorch_levelset.space.uncertain import has_laws
from botorch_levelset.storage.run import CANCELLED, DISCARDED, FAILED, FINISHED, PENDING

Facts = list[tuple[str, str]]


def title(settings: Settings) -> str:
    return f"Study of {settings.target}, with seed {settings.seed}"


def of_study(state: State) -> Facts:
    location = state.ledger.storage.location
    lines = [] if location is None else [("File", location)]
    return (
        lines + of_settings(state.settings) + of_runs(state) + of_failures(state) + of_fits(state)
    )


def of_settings(settings: Settings) -> Facts:
    laws = settings.distribution if has_laws(settings.distribution) else {}
    lines = []
    for name, each in settings.designs.inputs.items():
        texts = [laws[name]] if name in laws else []
        texts += [] if texts and name in settings.unbounded else [each]
        text = ", run at ".join(map(str, texts))
        for word, given in (("times", settings.tolerances), ("plus", settings.deviations)):
            text += f", {word} {given[name]}" if given and name in given else ""
        if settings.sources is not None and name == settings.sources.name:
            lines.append((f"Fidelity {name}", str(settings.sources)))
        else:
            lines.append((f"Input {name}", text))
    lines += [(f"Environment {k}", str(each)) for k, each in (settings.environment or {}).items()]
    for a, row in (settings.correlation or {}).items():
        lines += [(f"Correlation of {a} and {b}", f"{r:g}") for b, r in row.items() if a < b]
    lines += [("Constraint", each.text) for each in settings.space.constraints]
    lines += [("Cost of a run", settings.cost)] if settings.cost else []
    if settings.failures != "unknown":
        lines.append(("Places with no result", f"{settings.failures} the set"))
    if settings.failure_values:
        values = ", ".join(f"{y:g}" for y in settings.failure_values)
        lines.append(("Values that fail a run", values))
    return lines


def of_runs(state: State) -> Facts:
    results = state.results
    count = state.ledger.count
    counts = [f"{len(results)} finished at {len(results.sites)} distinct inputs"]
    if infinite := int(results.Y.isinf().any(-1).sum()):
        counts[0] += f" ({infinite} with an infinite result)"
    if aside := count(FINISHED) - len(results):
        counts.append(f"{aside} set aside by a revision")
    statuses = FAILED, PENDING, CANCELLED, DISCARDED
    counts += [f"{count(each)} {each}" for each in statuses if count(each)]
    spent = [("Spent", f"{state.prices.spent:.4g}")] if state.settings.cost_rule.varies else []
    return [("Runs", ", ".join(counts)), *spent]


def of_failures(state: State) -> Facts:
    """Return the three most common reasons. They may hold what a program has printed."""
    reasons = Counter((run.reason or "").partition("\n")[0] for run in state.ledger.having(FAILED))
    return [(f"Failed {count} time(s)", reason[:200]) for reason, count in reasons.most_common(3)]


def of_fits(state: State) -> Facts:
    """Return the models that the last plan has stored."""
    stored = state.ledger.state
    others = stored.get("other_models")
    fits = [stored.get("model"), *(others if isinstance(others, list) else ())]
    lines = []
    for part, fit in zip(state.settings.target.modelled, fits, strict=False):
        if isinstance(fit, dict):
            name = f"Model{f' of {part}' * (len(fits) > 1)} at {fit.get('size')} runs"
            lines.append((name, f"{fit.get('kind')}: {fit.get('reason')}"))
    return lines
