"""A study's answer in a sentence, with all that should make one wary of it."""

import heapq
import logging
import math
import statistics
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

from botorch_levelset.level_set import Volume
from botorch_levelset.level_set.misfit import Check
from botorch_levelset.policy.named_level_set import NamedLevelSet
from botorch_levelset.storage.run import FINISHED, QUEUED, STATUSES
from botorch_levelset.study import answers, display, no_results
from botorch_levelset.study.campaign import Campaign

logger = logging.getLogger(__name__)

FAR = 50


@dataclass(frozen=True)
class Summary:
    """There is one whatever state the study is in. Without an answer it has no ``check``."""

    answer: str
    warnings: tuple[str, ...] = ()
    check: Check | None = None
    level_set: NamedLevelSet | None = None
    volume: Volume | None = None
    error: float | None = None  # of a surface

    @classmethod
    def of(cls, campaign: Campaign) -> Self:
        results, planner = campaign.refreshed().results, campaign.current_planner
        if (hopeless := no_results.all_failed(campaign)) is not None:
            return cls(f"There is no answer yet. {hopeless}")
        if len(campaign.settings.target.outputs) == 1:
            for hopeless in no_results.never_finite(campaign):
                return cls(f"There is no answer yet. {hopeless}")
        if campaign.ledger.count(FINISHED) and (absent := campaign.valueless):
            return cls(f"There is no answer yet: no run has a value for {absent}.")
        if planner is not None and not planner.has_model_for(results):
            return cls("There is no answer yet: too few runs have finished.")
        try:
            with warnings.catch_warnings(action="ignore"):
                return cls._answered(campaign)
        except Exception as error:
            logger.debug("There is no answer to show.", exc_info=True)
            return cls(f"There is no answer to show. {error}")

    @classmethod
    def _answered(cls, campaign: Campaign) -> Self:
        settings, models = campaign.settings, answers.models_of(campaign)
        check = answers.check(campaign)
        cautions = _cautions(campaign, check)
        if not settings.target.is_set:
            error = answers.average_variance(settings, models[0]) ** 0.5
            rough = float(f"{error:.2g}")
            line = f"The mean is known to about {rough:g}, as a root mean square over the inputs."
            return cls(line, cautions, check, error=error)
        found = answers.level_set(campaign.failures, models)
        estimate, lower, upper = _shares(volume := found.volume())
        whole = "the feasible inputs" if settings.space.constraints else "the inputs"
        claim = f"makes up {estimate} of {whole}"
        claim = claim if settings.distribution is None else f"has a probability of {estimate}"
        own = [f"Warning: {cut}"] if (cut := found.cut_off(volume)) else []
        if volume.unknown and settings.failures == "unknown":
            part = _unknown_part(volume, None if settings.distribution is not None else whole)
            is_final = campaign.failures.leave_a_part_unknown
            own.append(f"{part} {no_results.SETTLE}" if is_final else part)
        if not volume.resolved:
            own.append("It is too small, or too large, to measure: go by the interval.")
        line = f"The set {settings.target} {claim} (95% interval: {lower} to {upper})."
        return cls(line, (*own, *cautions), check, found, volume)

    @property
    def lines(self) -> list[str]:
        return [self.answer, *self.warnings]

    def as_plain(self, campaign: Campaign) -> dict[str, Any]:
        """Return it, and the study's facts, for JSON."""
        ends = "estimate", "lower", "upper"
        return {
            "answer": self.answer,
            "warnings": [*self.warnings],
            "volume": self.volume and {name: getattr(self.volume, name) for name in ends},
            "unknown": self.volume and self.volume.unknown,
            "error": self.error,
            "check_passed": self.check and self.check.passed,
            "runs": {each: campaign.ledger.count(each) for each in STATUSES if each != QUEUED},
            "facts": [
                f"{name}: {text}"
                for name, text in display.facts(campaign)
                if not name.startswith(("File", "Runs", "Model"))
            ],
        }


def _cautions(campaign: Campaign, check: Check) -> tuple[str, ...]:
    settings, results, count = campaign.settings, campaign.results, campaign.ledger.count
    lines = [] if check.passed else [f"Warning: {' '.join(str(check).split())}"]
    lines += [*_slips(campaign)]
    lines += [*no_results.never_finite(campaign), *no_results.failed_runs(campaign)]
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


def _slips(campaign: Campaign) -> Iterator[str]:
    """The model allows for a few wild outputs, so no check fails. But they may be typing errors."""
    names = campaign.settings.target.outputs
    for k, name in enumerate(names):
        results = ((run.results(names)[k], run.id) for run in campaign.ledger.having(FINISHED))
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


def _shares(volume: Volume) -> list[str]:
    values = volume.estimate, volume.lower, volume.upper
    if volume.estimate < 1e-3:
        return [f"{each:.3g}" for each in values]
    digits = 2 + min(math.ceil(-math.log10(1 - volume.estimate + 1e-300)), 12)
    return [f"{100 * each:.{max(digits, 3)}g}%" for each in values]
