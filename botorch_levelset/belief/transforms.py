"""BoTorch's input and outcome transforms, reduced to what a belief needs of them."""

from dataclasses import dataclass

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import (
    ChainedInputTransform,
    InputStandardize,
    InputTransform,
    InteractionFeatures,
    Normalize,
)
from botorch.models.transforms.outcome import ChainedOutcomeTransform, OutcomeTransform, Standardize
from torch import Tensor

from botorch_levelset.utils.copies import frozen_copy


@dataclass(frozen=True)
class Affine:
    """The map from the user's units to the model's: ``(x - offset) / scale``."""

    offset: Tensor
    scale: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return (x - self.offset) / self.scale

    of_runs = __call__
    is_affine = True


@dataclass(frozen=True)
class _Transformed:
    transform: InputTransform
    is_affine = False

    @property
    def scale(self) -> Tensor:
        raise UnsupportedError(f"{type(self.transform).__name__} does more than shift and scale.")

    offset = scale

    def __call__(self, X: Tensor) -> Tensor:
        return self.transform(self._converted(X)).double()

    def of_runs(self, X: Tensor) -> Tensor:
        """Transform training inputs, for which a step such as rounding may be switched off."""
        return self.transform.preprocess_transform(self._converted(X)).double()

    def _converted(self, X: Tensor) -> Tensor:
        # Some transforms convert their own buffers to the dtype of whatever they are given.
        return X.to(next((p.dtype for p in self.transform.parameters()), X.dtype))


InputMap = Affine | _Transformed


def input_steps(transform: InputTransform | None) -> list[InputTransform]:
    """Unchain an input transform."""
    if isinstance(transform, ChainedInputTransform):
        return [step for link in transform.values() for step in input_steps(link)]
    return [] if transform is None else [transform]


def as_training_inputs(transform: InputTransform | None, X: Tensor) -> Tensor:
    """Return training rows that the model will see as it sees predictions at ``X``.

    BoTorch conditions on new runs by the transform of eval mode, which may round them, while
    training inputs are not rounded.
    """
    steps = input_steps(transform)
    if transform is None or all(s.transform_on_train == s.transform_on_eval for s in steps):
        return X
    X = transform(X)
    for step in reversed([step for step in steps if step.transform_on_train]):
        X = step.untransform(X)
    return X


def check_input_transform(transform: InputTransform | None) -> None:
    for step in input_steps(transform):
        # InteractionFeatures inherits the mark, but only adds columns.
        if step.is_one_to_many and not isinstance(step, InteractionFeatures):
            raise UnsupportedError(
                f"The input transform {type(step).__name__} turns one input into several, so a "
                "run has no single location. Use a one-to-one transform such as Normalize."
            )


def input_map(transform: InputTransform | None, like: Tensor, *, frozen: bool) -> InputMap:
    """Return the transform as a function of float64 inputs: an `Affine` wherever it is one."""
    check_input_transform(transform)
    if transform is None:
        zero = like.new_zeros(1, like.shape[-1], dtype=torch.float64)
        return Affine(zero, zero + 1)
    if (
        type(transform) in (Normalize, InputStandardize)
        and transform.transform_on_eval
        and transform.transform_on_train
        and not (transform.reverse or hasattr(transform, "indices"))
    ):
        return Affine(transform.offset.double().clone(), transform.coefficient.double().clone())
    return _Transformed(frozen_copy(transform) if frozen else transform)


def outcome_map(transform: OutcomeTransform | None, like: Tensor) -> Affine:
    """Return a fitted outcome transform as a ``batch x 1`` `Affine`, or refuse it."""
    offset = like.new_zeros(1, dtype=torch.float64)
    scale = offset + 1
    for step in outcome_steps(transform):
        offset, scale = offset + scale * step.means[..., 0], scale * step.stdvs[..., 0]
    return Affine(offset, scale)


def outcome_steps(transform: OutcomeTransform | None) -> list[Standardize]:
    """Unchain an outcome transform, and refuse it unless it only shifts and scales."""
    if transform is None:
        return []
    if isinstance(transform, ChainedOutcomeTransform):
        return [step for link in transform.values() for step in outcome_steps(link)]
    if type(transform) is not Standardize:
        raise UnsupportedError(
            f"The outcome transform {type(transform).__name__} is not supported: only Standardize "
            "keeps the posterior Gaussian in the units of the threshold and the noise. To model a "
            "function of the outputs, apply it to the outputs and to the threshold yourself."
        )
    return [transform]
