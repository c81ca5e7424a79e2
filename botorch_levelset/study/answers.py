"""What a study has learned: its set, its predictions, and a few sentences."""

import math
import warnings
from functools import partial
from typing import Any

from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.belief import belief_of
from botorch_levelset.integration import measure_of
from botorch_levelset.level_set import MisfitWarning, UnresolvedWarning, Volume
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.level_set.misfit import Check
from botorch_levelset.models import AutoGP
from botorch_levelset.models.outputs import output_moments, output_quantile
from botorch_levelset.policy.named_level_set import NamedLevelSet
from botorch_levelset.policy.settings import Settings
from botorch_levelset.space import tables
from botorch_levelset.targets import OUTPUT


def level_set(settings: Settings, model: Model, **options: Any) -> NamedLevelSet:
    read, output = partial(tables.queries, settings.space), settings.target.output
    return NamedLevelSet(model, settings, read, "output" if output == OUTPUT else output, **options)


def interim_volume(settings: Settings, model: Model, **options: Any) -> Volume:
    """Return the volume without the warnings, which are for the answer that the user asks for."""
    with warnings.catch_warnings():
        for category in (UnresolvedWarning, MisfitWarning):
            warnings.simplefilter("ignore", category)
        return level_set(settings, model, **options).volume()


def average_variance(settings: Settings, model: Model) -> float:
    bounds = settings.space.box
    measure = measure_of(bounds, settings.measure, bounds)
    assert measure is not None
    sample, belief = measure.draw(2048, seed=0), belief_of(model)
    if isinstance(model, AutoGP):
        variance = output_moments(model, sample.X)[1]
    else:
        (mean, std), weights = belief.marginals(sample.X), belief.weights
        variance = (std.square() + (mean - (mean @ weights).unsqueeze(-1)).square()) @ weights
    return float(variance @ sample.weights / sample.weights.sum())


def predictions(
    settings: Settings, model: Model, X: Any, confidence: float
) -> dict[str, list[float]]:
    X = tables.queries(settings.space, tables.points(settings.space, X))
    names = ["mean", "lower", "upper", "noise_sd", *["probability"] * settings.target.is_set]
    if not len(X):
        return {name: [] for name in names}
    mean, _, noise = output_moments(model, X.double())
    ends = [output_quantile(model, X, (1 + side * confidence) / 2) for side in (-1, 1)]
    columns = [mean, *ends, noise.sqrt()]
    if settings.target.is_set:
        columns.append(Excursion.of(belief_of(model), settings.target).log_odds(X).sigmoid())
    return {name: column.tolist() for name, column in zip(names, columns, strict=True)}


def in_words(
    settings: Settings, model: Model, check: Check, runs: int, failed: Tensor
) -> list[str]:
    if not settings.target.is_set:
        error = average_variance(settings, model) ** 0.5
        lines = [f"The mean is known to about {error:.2g}, as a root mean square over the inputs."]
    else:
        answer, target = level_set(settings, model, failed=failed), settings.target
        volume = answer.volume()
        estimate, lower, upper = _shares(volume)
        whole = "the feasible inputs" if settings.space.constraints else "the inputs"
        claim = f"makes up {estimate} of {whole}"
        claim = claim if settings.distribution is None else f"has a probability of {estimate}"
        lines = [f"The set {target} {claim} (95% interval: {lower} to {upper})."]
        lines += [f"Warning: {cut}"] if (cut := answer.cut_off(volume)) else []
        if not volume.resolved:
            lines.append("It is too small, or too large, to measure: go by the interval.")
    if not check.passed:
        lines.append(f"Warning: {' '.join(str(check).split())}")
    if failures := len(failed):
        lines.append(f"{failures} run(s) have failed. Where runs fail, this is an extrapolation.")
    if settings.missing(runs):
        lines.append(
            "The space-filling start is not complete, so this may yet change a great deal."
        )
    return lines


def _shares(volume: Volume) -> list[str]:
    values = volume.estimate, volume.lower, volume.upper
    if volume.estimate < 1e-3:
        return [f"{each:.3g}" for each in values]
    digits = 2 + min(math.ceil(-math.log10(1 - volume.estimate + 1e-300)), 12)
    return [f"{100 * each:.{max(digits, 3)}g}%" for each in values]
