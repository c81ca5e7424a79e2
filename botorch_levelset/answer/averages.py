"""Averages of a model over a study's inputs: its posterior variance, and Sobol indices."""

from dataclasses import replace
from functools import partial

from botorch.models.model import Model
from torch import Tensor
from torch.special import ndtri

from botorch_levelset.integration import measure_of
from botorch_levelset.integration.normal import Copula
from botorch_levelset.level_set.misfit import Check
from botorch_levelset.level_set.sensitivity import Sensitivity
from botorch_levelset.policy.settings import Settings
from botorch_levelset.readout.base import readout_of
from botorch_levelset.space import Space
from botorch_levelset.targets import OUTPUT
from botorch_levelset.views.uncontrolled import Uncontrolled


def average_variance(settings: Settings, model: Model) -> float:
    bounds = settings.designs.box
    measure = measure_of(bounds, settings.measure, bounds)
    assert measure is not None
    sample = measure.draw(256 if settings.has_uncontrolled else 2048, seed=0)
    variance = readout_of(model).posterior_variance(sample.X)
    return float(variance @ sample.weights / sample.weights.sum())


def has_independent_inputs(settings: Settings) -> bool:
    if settings.space.constraints or (weighted := settings.weighted) is None:
        return not settings.space.constraints
    return weighted.copula is not None and not weighted.copula.root.tril(-1).any()


def check_independent_inputs(settings: Settings) -> None:
    if not has_independent_inputs(settings):
        cause = "constraints tie" if settings.space.constraints else "distribution may tie"
        raise ValueError(
            f"Sobol indices need independent inputs, but the {cause} these together. "
            "Tell these runs to a study with plain ranges or independent laws, and ask that."
        )


def sobol_indices(
    settings: Settings, model: Model, output: str, confidence: float, seed: int
) -> Sensitivity:
    data = readout_of(model).data
    if data is not None and data.Y.min() == data.Y.max():
        raise RuntimeError(f"{output!r} is the same in every run, so it has no variance to divide.")
    space = settings.space
    if (sources := settings.sources) is not None:
        space = Space.of(space.inputs | {sources.name: sources.answered}, None, space.bounds.device)
    Check.of(model, None, names=space.names).warn_unless_passed()
    copula = None if settings.weighted is None else settings.weighted.copula
    place = space.placed if copula is None else partial(_by_laws, copula)
    if settings.question is not None and len(uncontrolled := settings.question.uncontrolled):
        place = partial(_as_run, settings.designs, uncontrolled)
    name = "the output" if output == OUTPUT else output
    return Sensitivity.of(model, space, place, name, confidence, seed)


def _as_run(designs: Space, uncontrolled: Uncontrolled, U: Tensor) -> Tensor:
    """Spread the chosen inputs over their ranges, and the environment by its laws."""
    scores = ndtri(U[:, [*uncontrolled.environment]])
    exact = replace(uncontrolled, deviations={}, tolerances={})
    return exact.runs(designs.placed(U[:, uncontrolled.chosen]), scores)


def _by_laws(copula: Copula, U: Tensor) -> Tensor:
    return copula(ndtri(U))
