"""What a study has learned: its set, its predictions, and which inputs matter."""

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
from botorch_levelset.level_set.misfit import Check
from botorch_levelset.level_set.sensitivity import Sensitivity
from botorch_levelset.models import AutoGP
from botorch_levelset.models.base import SiteGP
from botorch_levelset.models.outputs import output_moments
from botorch_levelset.models.predictions import predicted
from botorch_levelset.models.surprise import Surprises
from botorch_levelset.policy.failures import Failures
from botorch_levelset.policy.named_level_set import NamedLevelSet
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.surrogates import as_one
from botorch_levelset.space import tables
from botorch_levelset.storage.censoring import Censoring
from botorch_levelset.storage.results import Results, results_of
from botorch_levelset.storage.run import FINISHED
from botorch_levelset.study import no_results
from botorch_levelset.study.campaign import Campaign
from botorch_levelset.targets import OUTPUT, Surface


def level_set(known: Failures, models: Sequence[Model], **options: Any) -> NamedLevelSet:
    settings = known.settings
    read, output = partial(tables.queries, settings.space), settings.target.outputs[0]
    metric = "output" if output == OUTPUT else output
    return NamedLevelSet(as_one(models), known, read, metric, **options)


def models_of(campaign: Campaign) -> list[Model]:
    """Return a model of all the runs for each part of the target."""
    planner = campaign.planner()
    if (hopeless := no_results.all_failed(campaign)) is not None:
        raise RuntimeError(hopeless)
    return planner.surrogates.users_copies(campaign.results)


def forecasts(campaign: Campaign) -> list[Surprises | None]:
    return campaign.planner().surrogates.forecasts(campaign.results)


def check(campaign: Campaign) -> Check:
    target, names = campaign.settings.target, campaign.settings.space.names
    return Check.of_parts(target.views(models_of(campaign)), target, forecasts(campaign), names)


def check_of_output(campaign: Campaign, output: str | None) -> Check:
    """Check the model that predicts an output: the study's own, unless the target leaves it out."""
    if output is None or output in campaign.settings.target.outputs:
        return check(campaign)
    return Check.of(model_of_mean(campaign, output), None, names=campaign.settings.space.names)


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
    return planner.surrogates.of_surface(output, _results_for(campaign, output))


def _results_for(campaign: Campaign, output: str) -> Results:
    settings, runs = campaign.settings, campaign.ledger.having(FINISHED)
    if settings.target.outputs != (output,):
        runs = [run for run in runs if output in run.outputs]
    return results_of(settings.space, runs, Surface(output=output), gradients=False)


def censoring_of(campaign: Campaign, output: str) -> Censoring:
    """Return the stand-ins that `model_of_mean` has for an output's infinite results."""
    target = campaign.settings.target
    for part, own in zip(target.parts, campaign.results.by_part(target), strict=True):
        if part.output == output:
            return own.censoring(part)
    return _results_for(campaign, output).censoring(Surface(output=output))


def interim_volume(failures: Failures, models: Sequence[Model], **options: Any) -> Volume:
    """Return the volume without the warnings, which are for the answer that the user asks for."""
    with warnings.catch_warnings():
        for category in (UnresolvedWarning, MisfitWarning):
            warnings.simplefilter("ignore", category)
        return level_set(failures, models, **options).volume()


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
    campaign: Campaign, X: Any, confidence: float, output: str | None
) -> dict[str, list[float]]:
    """Return the columns of `Study.predict`, for one output or else for all of the target's."""
    models = models_of(campaign)
    space, target = campaign.settings.space, campaign.settings.target
    outputs = target.outputs if output is None else (output_of(campaign, output),)
    X, columns = tables.queries(space, tables.points(space, X)), {}
    for each in outputs:
        values = _predicted(campaign, each, X, confidence) if len(X) else [X[:, 0]] * 4
        prefix = f"{each}_" * (len(outputs) > 1)
        for name, column in zip(("mean", "lower", "upper", "noise_sd"), values, strict=True):
            columns[prefix + name] = column.tolist()
    failures = campaign.failures
    if target.is_set:
        log_odds = failures.excursion(target.views(models)).log_odds(X)
        columns["probability"] = log_odds.sigmoid().tolist()
    if failures.of_runs is not None:
        log_chances = failures.of_runs.success.log_probability(X) if len(X) else X[:, 0]
        columns["success"] = log_chances.exp().clamp_max(1).tolist()
    return columns


def _predicted(campaign: Campaign, output: str, X: Tensor, confidence: float) -> list[Tensor]:
    """Return an output's mean, the ends of its interval, and the scatter of single runs."""
    model, restored = model_of_mean(campaign, output), censoring_of(campaign, output).restored
    mean, lower, upper, noise = predicted(model, X, confidence)
    mean, lower, upper = map(restored, (mean, lower, upper))
    return [mean, lower, upper, noise.sqrt().masked_fill(mean.isinf(), 0)]


def has_independent_inputs(settings: Settings) -> bool:
    if settings.space.constraints or (weighted := settings.weighted) is None:
        return not settings.space.constraints
    return weighted.copula is not None and not weighted.copula.root.tril(-1).any()


def sensitivity(
    campaign: Campaign, output: str | None, confidence: float, seed: int
) -> Sensitivity:
    settings, output = campaign.settings, output_of(campaign, output)
    space, weighted = settings.space, settings.weighted
    copula = None if weighted is None else weighted.copula
    if not has_independent_inputs(settings):
        raise ValueError(
            "Sobol indices need independent inputs, but the "
            f"{'constraints tie' if space.constraints else 'distribution may tie'} these together. "
            "Tell these runs to a study with plain ranges or independent laws, and ask that."
        )
    model = model_of_mean(campaign, output, everywhere=True)
    if isinstance(model, SiteGP) and model.data.Y.min() == model.data.Y.max():
        raise RuntimeError(f"{output!r} is the same in every run, so it has no variance to divide.")
    Check.of(model, None, names=space.names).warn_unless_passed()
    if (note := no_results.infinite_results(campaign, output)) is not None:
        warnings.warn(note, stacklevel=3)
    place = space.placed if copula is None else partial(_by_laws, copula)
    return Sensitivity.of(
        model, space, place, "the output" if output == OUTPUT else output, confidence, seed
    )


def _by_laws(copula: Copula, U: Tensor) -> Tensor:
    return copula(ndtri(U))
