"""What a study has learned: its set, its predictions, and a few sentences."""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

from botorch.models.model import Model
from torch import Tensor
from torch.special import ndtri

from botorch_levelset.belief import belief_of
from botorch_levelset.integration import measure_of
from botorch_levelset.integration.normal import Copula
from botorch_levelset.level_set import MisfitWarning, UnresolvedWarning, Volume
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.level_set.misfit import Check
from botorch_levelset.level_set.sensitivity import Sensitivity
from botorch_levelset.models import AutoGP
from botorch_levelset.models.base import SiteGP
from botorch_levelset.models.outputs import output_moments, output_quantile
from botorch_levelset.policy.named_level_set import NamedLevelSet
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.surrogates import as_one
from botorch_levelset.space import tables
from botorch_levelset.storage.results import Results, results_of
from botorch_levelset.storage.run import FINISHED
from botorch_levelset.study.campaign import Campaign
from botorch_levelset.targets import OUTPUT, Surface


def level_set(settings: Settings, models: Sequence[Model], **options: Any) -> NamedLevelSet:
    read, output = partial(tables.queries, settings.space), settings.target.outputs[0]
    metric = "output" if output == OUTPUT else output
    return NamedLevelSet(as_one(models), settings, read, metric, **options)


def output_of(campaign: Campaign, output: str | None) -> str:
    """Check the name of an output. It may be left out if the study is about just one."""
    names = campaign.settings.target.outputs
    others = (name for run in campaign.ledger.having(FINISHED) for name in run.outputs)
    known = list(dict.fromkeys([*names, *others]))
    if output not in known and (output is not None or len(names) > 1):
        raise ValueError(f"output must be one of {known}, but is {output!r}.")
    return names[0] if output is None else output


def model_of_mean(campaign: Campaign, output: str | None, everywhere: bool = False) -> Model:
    """Return the study's own model of an output's mean, or else the default one for its surface.

    The default model of a set is judged near the threshold, so it will not do ``everywhere``.
    """
    planner, settings = campaign.planner(), campaign.settings
    output, target = output_of(campaign, output), settings.target
    is_partial = everywhere and target.is_set and settings.model == "auto"
    for k, part in enumerate(target.parts):
        if part.output == output and not is_partial:
            return planner.surrogates.users_copies(campaign.results)[k]
    runs = campaign.ledger.having(FINISHED)
    runs = runs if target.outputs == (output,) else [run for run in runs if output in run.outputs]
    results = results_of(settings.space, runs, Surface(output=output), gradients=False)
    return planner.surrogates.of_surface(output, results)


def interim_volume(settings: Settings, models: Sequence[Model], **options: Any) -> Volume:
    """Return the volume without the warnings, which are for the answer that the user asks for."""
    with warnings.catch_warnings():
        for category in (UnresolvedWarning, MisfitWarning):
            warnings.simplefilter("ignore", category)
        return level_set(settings, models, **options).volume()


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


def predictions(campaign: Campaign, X: Any, confidence: float) -> dict[str, list[float]]:
    models = campaign.planner().surrogates.users_copies(campaign.results)
    space, target = campaign.settings.space, campaign.settings.target
    X, columns = tables.queries(space, tables.points(space, X)), {}
    for output in target.outputs:
        values = [X[:, 0]] * 4
        if len(X):
            mean, _, noise = output_moments(model := model_of_mean(campaign, output), X.double())
            ends = [output_quantile(model, X, (1 + side * confidence) / 2) for side in (-1, 1)]
            values = [mean, *ends, noise.sqrt()]
        prefix = f"{output}_" * (len(target.outputs) > 1)
        for name, column in zip(("mean", "lower", "upper", "noise_sd"), values, strict=True):
            columns[prefix + name] = column.tolist()
    if target.is_set:
        log_odds = Excursion.of(target.views(models), target).log_odds(X) if len(X) else X[:, 0]
        columns["probability"] = log_odds.sigmoid().tolist()
    return columns


def sensitivity(
    campaign: Campaign, output: str | None, confidence: float, seed: int
) -> Sensitivity:
    settings, output = campaign.settings, output_of(campaign, output)
    space, weighted = settings.space, settings.weighted
    copula = None if weighted is None else weighted.copula
    if space.constraints or (weighted and (copula is None or copula.root.tril(-1).any())):
        raise ValueError(
            "Sobol indices need independent inputs, but the "
            f"{'constraints tie' if space.constraints else 'distribution may tie'} these together. "
            "Tell these runs to a study with plain ranges or independent laws, and ask that."
        )
    model = model_of_mean(campaign, output, everywhere=True)
    if isinstance(model, SiteGP) and model.data.Y.min() == model.data.Y.max():
        raise RuntimeError(f"{output!r} is the same in every run, so it has no variance to divide.")
    Check.of(model, None, names=space.names).warn_unless_passed()
    place = space.placed if copula is None else partial(_by_laws, copula)
    return Sensitivity.of(
        model, space, place, "the output" if output == OUTPUT else output, confidence, seed
    )


def _by_laws(copula: Copula, U: Tensor) -> Tensor:
    return copula(ndtri(U))


def in_words(
    settings: Settings, models: Sequence[Model], check: Check, results: Results, failed: Tensor
) -> list[str]:
    if not settings.target.is_set:
        error = average_variance(settings, models[0]) ** 0.5
        lines = [f"The mean is known to about {error:.2g}, as a root mean square over the inputs."]
    else:
        answer, target = level_set(settings, models, failed=failed), settings.target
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
    for name, count in zip(settings.target.outputs, results.Y.isnan().sum(0).tolist(), strict=True):
        if count:
            lines.append(
                f"{count} run(s) have no finite {name}. In such places, this is an extrapolation."
            )
    if settings.missing(len(results)):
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
