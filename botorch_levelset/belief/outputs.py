"""One output of a model that has several, or one combination of them."""

from contextlib import suppress
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import ModelList
from botorch.models.model import Model
from botorch.posteriors import Posterior
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_levelset.utils.copies import copied


class Scalarised(Model):
    """A model with a posterior transform applied, so that it has one output."""

    num_outputs = 1

    def __init__(self, model: Model, transform: PosteriorTransform) -> None:
        super().__init__()
        self.inner = model
        self.transform = transform
        self._is_ensemble = is_ensemble(model)

    @property
    def batch_shape(self) -> torch.Size:
        return self.inner.batch_shape

    def posterior(self, X: Tensor, observation_noise: bool = False, **_: Any) -> Posterior:
        return self.inner.posterior(
            X, observation_noise=observation_noise, posterior_transform=self.transform
        )

    def subset(self) -> Model | None:
        """Return a model of the output that the transform picks, if there is one to be had."""
        if (index := _picked(self.transform)) is not None:
            with suppress(NotImplementedError, UnsupportedError):
                return copied(self.inner).subset_output([index]).eval()
        return None


def single_output(model: Model, transform: PosteriorTransform | None = None) -> Model:
    """Return the model with one output that a model and a posterior transform stand for."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a BoTorch model, but is a {type(model).__name__}.")
    if transform is not None and not callable(transform):
        raise TypeError(f"posterior_transform must be a PosteriorTransform, but is {transform!r}.")
    count = model.num_outputs
    if transform is None and count != 1:
        raise UnsupportedError(
            f"The model must have one output, but this {type(model).__name__} has {count}. Pick "
            "or combine them with posterior_transform=ScalarizedPosteriorTransform(weights)."
        )
    if isinstance(transform, ScalarizedPosteriorTransform) and len(transform.weights) != count:
        raise ValueError(
            f"posterior_transform must have a weight for each of the model's {count} output(s), "
            f"but has {len(transform.weights)}."
        )
    index = 0 if transform is None else _picked(transform)
    if index is not None and isinstance(model, ModelList) and len(model.models) == count:
        return single_output(model.models[index])  # A list would reduce its posterior to a normal.
    return model if index is not None and count == 1 else Scalarised(model, transform)


def members(model: Model) -> list[Model]:
    """Return the models that hold the data."""
    if isinstance(model, Scalarised):
        return members(model.inner)
    if isinstance(model, ModelList):
        return [member for each in model.models for member in members(each)]
    return [model]


def _picked(transform: PosteriorTransform) -> int | None:
    if type(transform) is not ScalarizedPosteriorTransform or transform.offset != 0:
        return None
    weights = transform.weights.tolist()
    return weights.index(1) if sorted(weights) == [0] * (len(weights) - 1) + [1] else None
