"""Models and criteria as parts of Ax's own modular BoTorch generator."""

import inspect
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import torch
from ax.exceptions.core import UnsupportedError, UserInputError
from ax.generators.torch.botorch_modular.surrogate import Surrogate, submodel_input_constructor
from ax.generators.torch.botorch_modular.utils import ModelConfig, fit_botorch_model
from ax.storage import botorch_modular_registry as registry
from botorch.acquisition.input_constructors import ACQF_INPUT_CONSTRUCTOR_REGISTRY
from botorch.exceptions import InputDataWarning
from botorch.models.model import Model
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from botorch_levelset.acquisition.base import Criterion
from botorch_levelset.ax.predictions import predict
from botorch_levelset.models import KrigingGP, LogEvidence
from botorch_levelset.models.fitting import fit_model
from botorch_levelset.models.parts.belief_model import BeliefModel
from botorch_levelset.policy.registry import CRITERIA, MODELS, Spec

REGISTERED: dict[str, type] = {}

_FOR_OPTIMISATION = ("X_baseline", "ref_point", "objective", "posterior_transform", "constraints")
"""What Ax offers every criterion. The transform is the sign of the objective."""


def register(*classes: type) -> None:
    """Let Ax build and save models and criteria that subclass this package's, by their names.

    Example:
        >>> from botorch_levelset.acquisition import tMSE
        >>> from botorch_levelset.ax import generation_strategy, register
        >>> class Mine(tMSE):
        ...     pass
        >>> register(Mine)
        >>> strategy = generation_strategy(threshold=0.25, criterion=Mine)
    """
    for kind in classes:
        if inspect.isclass(kind) and issubclass(kind, BeliefModel):
            registry.register_model(kind)
        elif inspect.isclass(kind) and issubclass(kind, Criterion):
            registry.register_acquisition_function(kind)
            ACQF_INPUT_CONSTRUCTOR_REGISTRY[kind] = partial(_criterion_inputs, kind)
        else:
            raise TypeError(
                f"register takes subclasses of this package's models and criteria, not {kind!r}."
            )
        REGISTERED[kind.__name__] = kind


def known_noise(dataset: SupervisedDataset, model: Spec) -> Tensor | None:
    """Return the squared standard errors, if all trials have one and the model can use them."""
    if dataset.Yvar is None:
        return None
    Yvar = dataset.Yvar.masked_fill(dataset.Y.isinf(), 0)  # An infinite result needs none.
    if Yvar.isnan().any():
        reason = "Only some trials have one"
    elif not model.takes("train_Yvar"):
        reason = f"{model.name} has a model of the noise of its own"
    else:
        return Yvar
    message = f"The standard errors of {dataset.outcome_names[0]!r} are not used. {reason}."
    warnings.warn(message, InputDataWarning, stacklevel=2)
    return None


@submodel_input_constructor.register(BeliefModel)
def _model_inputs(
    kind: type[BeliefModel],
    model_config: ModelConfig,
    dataset: SupervisedDataset,
    search_space_digest: Any,
    surrogate: Surrogate,
) -> dict[str, Any]:
    inputs = submodel_input_constructor.dispatch(Model)(
        kind, replace(model_config, model_options={}), dataset, search_space_digest, surrogate
    )
    inputs.pop("train_Yvar", None)
    if (noise := known_noise(dataset, Spec(kind))) is not None:
        inputs["train_Yvar"] = noise
    # Ax switches standardisation off, as it normally does that itself. The priors need it.
    if inputs.get("outcome_transform") is None:
        inputs.pop("outcome_transform", None)
    if getattr(kind, "has_link", False):  # Ax would compare the latent function with the outputs.
        surrogate.predict = partial(predict, surrogate)
    options = dict(model_config.model_options)
    if "directions" in options:  # JSON makes strings of the keys.
        options["directions"] = {int(key): sign for key, sign in options["directions"].items()}
    return inputs | options


@fit_botorch_model.register(BeliefModel)
def _fit(model: BeliefModel, mll_class: Any = None, mll_options: Any = None) -> None:
    fit_model(model)
    if type(model) is not KrigingGP:
        # Ax tries a plain GP's leave-one-out formulas first, and takes folds if that raises.
        model.likelihood.marginal = _no_closed_form


def _no_closed_form(*_: Any, **__: Any) -> NoReturn:
    raise UnsupportedError("The model is not a plain GP. Use its posterior.")


def _criterion_inputs(
    kind: type[Criterion],
    model: Model,
    training_data: Any,
    bounds: list[tuple[float, float]],
    **options: Any,
) -> dict[str, Any]:
    name = kind.__name__
    if options.pop("constraints_tuple", None) is not None or model.num_outputs > 1:
        raise UnsupportedError(
            f"{name} studies one metric, with no outcome constraints. To pick one of several, use "
            "botorch_levelset.ax.generation_strategy(metric=...)."
        )
    inputs = {key: value for key, value in options.items() if key not in _FOR_OPTIMISATION}
    if Spec(kind).needs("threshold") and "threshold" not in inputs:
        raise UserInputError(f'{name} needs botorch_acqf_options={{"threshold": ...}}.')
    datasets = list(training_data.values()) if isinstance(training_data, dict) else [training_data]
    if inputs.get("threshold") is not None and all(map(_is_standardised, datasets)):
        raise UserInputError(
            f"Ax has warped and standardised the metric, so the threshold of {name} would be in "
            'the wrong units. Put "transforms": ax.adapter.registry.MBM_X_trans among the '
            "generator_kwargs, or use botorch_levelset.ax.generation_strategy."
        )
    if Spec(kind).takes("bounds") and "integration_points" not in inputs:
        X = datasets[0].X
        inputs["bounds"] = torch.tensor(bounds, dtype=X.dtype, device=X.device).T
    return {"model": model, **inputs}


def _is_standardised(dataset: SupervisedDataset) -> bool:
    Y = dataset.Y
    return len(Y) > 1 and bool(Y.mean().abs() < 1e-9 and (Y.std() - 1).abs() < 1e-9)


register(*MODELS.values(), *CRITERIA.values())
registry.register_mll(LogEvidence)
