"""A study's answer in a sentence, with all that should make one wary of it."""

import heapq
import math
import statistics
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from botorch_levelset.answer import facts, no_results
from botorch_levelset.answer.interval import cut_off_note
from botorch_levelset.answer.state import State
from botorch_levelset.level_set import Volume
from botorch_levelset.level_set.decision.best import Best
from botorch_levelset.level_set.level_set import LevelSet
from botorch_levelset.level_set.misfit import Check
from botorch_levelset.storage.run import FINISHED, QUEUED, STATUSES
from botorch_levelset.utils.numbers import digits_to_part

FAR = 50
"""An output that is this many times as far from the median as the others may be a slip."""


@dataclass(frozen=True)
class Summary:
    """A sentence with its warnings, and what they rest on. Without an answer there is no check."""

    answer: str
    warnings: tuple[str, ...] = ()
    check: Check | None = None
    level_set: LevelSet | None = None
    volume: Volume | None = None
    error: float | None = None  # of a surface
    best: Best | None = None

    @classmethod
    def of_runs(cls, state: State, check: Check) -> Self:
        """Return the warnings alone, for a study whose only answer is its best design."""
        return cls("", _cautions(state, check), check)

    def led_by(self, best: Best) -> Self:
        return replace(self, answer=f"{best} {self.answer}".strip(), best=best)

    @classmethod
    def of_surface(cls, state: State, check: Check, variances: Mapping[str, float]) -> Self:
        errors = {name: each**0.5 for name, each in variances.items()}
        rough = {name: f"{float(f'{each:.2g}'):g}" for name, each in errors.items()}
        columns = zip(errors, state.results.Y.T, strict=True)
        same = [name for name, y in columns if len(errors) > 1 and y.min() == y.max()]
        first, *others = [name for name in rough if name not in same] or rough
        line = f"The mean{f' of {first}' * (len(errors) > 1)} is known to about {rough[first]}"
        line += "".join(f", that of {name} to {rough[name]}" for name in others)
        line += ", as a root mean square over the inputs."
        line += f" Every run had the same {' and '.join(same)}." * bool(same)
        return cls(
            line, _cautions(state, check), check, error=errors[first] if len(errors) == 1 else None
        )

    @classmethod
    def of_set(cls, state: State, check: Check, found: LevelSet) -> Self:
        settings = state.settings
        volume = found.volume()
        estimate, lower, upper = shares_of(volume)
        whole = "designs" if settings.has_uncontrolled else "inputs"
        whole = f"the {'feasible ' * bool(settings.designs.constraints)}{whole}"
        claim = f"makes up {estimate} of {whole}"
        claim = claim if settings.distribution is None else f"has a probability of {estimate}"
        own = [f"Warning: {cut}"] if (cut := cut_off_note(settings, volume)) else []
        if volume.unknown and settings.failures == "unknown":
            part = _unknown_part(volume, None if settings.distribution is not None else whole)
            is_final = state.failures.leave_a_part_unknown
            own.append(f"{part} {no_results.SETTLE}" if is_final else part)
        if not volume.resolved:
            own.append("It is too small, or too large, to measure: go by the interval.")
        line = f"The set {settings.asked} {claim} (95% interval: {lower} to {upper})."
        return cls(line, (*own, *_cautions(state, check)), check, found, volume)

    @property
    def lines(self) -> list[str]:
        return [self.answer, *self.warnings]

    def as_plain(self, state: State) -> dict[str, Any]:
        """Return it, and the study's facts, for JSON."""
        ends = "estimate", "lower", "upper"
        lines = (
            facts.of_settings(state.settings) + facts.of_runs(state)[1:] + facts.of_failures(state)
        )
        return {
            "answer": self.answer,
            "warnings": [*self.warnings],
            "volume": self.volume and {name: getattr(self.volume, name) for name in ends},
            "unknown": self.volume and self.volume.unknown,
            "error": self.error,
            **({} if self.best is None else {"best": self.best.as_plain()}),
            **({"spent": state.prices.spent} if state.settings.cost_rule.varies else {}),
            "check_passed": self.check and self.check.passed,
            "runs": {each: state.ledger.count(each) for each in STATUSES if each != QUEUED},
            "facts": [f"{name}: {text}" for name, text in lines],
        }


def why_there_is_no_answer(state: State) -> str | None:
    """Say so if the runs so far cannot be fitted."""
    settings = state.settings
    if (hopeless := no_results.all_failed(state)) is not None:
        return f"There is no answer yet. {hopeless}"
    if len(settings.target.outputs) == 1:
        for hopeless in no_results.never_finite(state):
            return f"There is no answer yet. {hopeless}"
    if state.ledger.count(FINISHED) and (absent := state.failures.valueless):
        return f"There is no answer yet: no run has a value for {absent}."
    if not settings.unstored and not settings.has_model_for(state.results):
        return "There is no answer yet: too few runs have finished."
    return None


def _cautions(state: State, check: Check) -> tuple[str, ...]:
    settings = state.settings
    results = state.results
    count = state.ledger.count
    lines = [] if check.passed else [f"Warning: {' '.join(str(check).split())}"]
    lines += [*_slips(state)]
    lines += [*no_results.never_finite(state), *no_results.failed_runs(state)]
    if aside := count(FINISHED) - len(results):
        lines.append(f"{aside} finished run(s) lack the output or fit the inputs no longer.")
    is_untested = settings.deterministic is None and len(results.sites) == len(results)
    if is_untested and settings.candidates is not None and results.Yvar is None:
        lines.append(
            "No input has been run twice, so noise may have gone unseen. If the simulator has any, "
            "revise the study with deterministic set to false."
        )
    if settings.missing(len(results)):
        lines.append(
            "The space-filling start is not complete, so this may yet change a great deal."
        )
    return tuple(lines)


def _slips(state: State) -> Iterator[str]:
    """Yield a sentence for outputs so wild that they may be typing errors.

    The model allows for a few outliers, so no check would fail.
    """
    names = state.settings.target.outputs
    for k, name in enumerate(names):
        results = ((run.results(names)[k], run.id) for run in state.ledger.having(FINISHED))
        found = [(each.value, id) for each, id in results if each and math.isfinite(each.value)]
        if len(found) < 12:
            continue
        middle = statistics.median(value for value, _ in found)
        far = heapq.nlargest(4, ((abs(value - middle), value, id) for value, id in found))
        count = max((n for n in (1, 2, 3) if 0 < FAR * far[n][0] < far[n - 1][0]), default=0)
        if count:
            runs = ", ".join(f"{value:g} in run {id}" for _, value, id in far[:count])
            yield (
                f"{name} is {runs}: over {FAR} times as far out as in any other. If that is a "
                "slip, correct or discard it."
            )


def _unknown_part(volume: Volume, whole: str | None) -> str:
    """Say how much is unknown: as a share of the ``whole``, or else as a probability."""
    unknown = _share(volume.unknown)
    known = _share(max(volume.estimate - volume.unknown / 2, 0.0))
    part = f"{unknown} of {whole}" if whole else f"inputs with a probability of {unknown}"
    return (
        f"For {part} the answer is unknown, as no run gives a result there. Without them the set "
        f"has {known}, and the interval spans both readings."
    )


def _share(value: float) -> str:
    return f"{value:.3g}" if value < 1e-3 else f"{100 * value:.3g}%"


def shares_of(volume: Volume) -> list[str]:
    """Write the estimate and the ends of its interval."""
    values = volume.estimate, volume.lower, volume.upper
    if volume.estimate < 1e-3:
        return [f"{each:.{digits_to_part(*values[1:], 3)}g}" for each in values]
    digits = 2 + min(math.ceil(-math.log10(1 - volume.estimate + 1e-300)), 12)
    return [f"{100 * each:.{digits_to_part(*values[1:], max(digits, 3))}g}%" for each in values]
