"""A model's training data and transforms, as GPyTorch and BoTorch expect to find them."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any, Self

import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from gpytorch.models import GP
from gpytorch.priors.utils import _load_transformed_to_base_dist
from torch import Tensor
from torch.distributions import TransformedDistribution

from botorch_levelset.belief.transforms import (
    check_input_transform,
    outcome_map,
    outcome_steps,
)
from botorch_levelset.inference.data import Data
from botorch_levelset.models.parts import defaults
from botorch_levelset.utils.checks import MAX_SITES, check_points, check_site_count, shape_of
from botorch_levelset.utils.copies import copied


class DataModel(GPyTorchModel, GP):
    """A single-output model whose data stay in the user's units in both train and eval mode.

    The transforms learn their constants once, from the data that the model is built with.
    """

    _num_outputs = 1
    holds_transformed_inputs = False
    most_sites = MAX_SITES
    was_fitted = False  # Otherwise its hyperparameters are the defaults, or the user's own.

    def __init__(
        self,
        data: Data,
        input_transform: InputTransform | None,
        outcome_transform: OutcomeTransform | None,
    ) -> None:
        super().__init__()
        check_site_count(len(data.replicates), self.most_sites)
        self.data = data
        if input_transform is DEFAULT:
            input_transform = defaults.normalize(data.X)
        if input_transform is not None:
            check_input_transform(input_transform)
            self.input_transform = input_transform.to(data.X)
            input_transform(data.X)
            input_transform.eval()

        if outcome_transform is DEFAULT:
            outcome_transform = defaults.standardize(data.Y)
        if outcome_steps(outcome_transform):
            assert outcome_transform is not None
            self.outcome_transform = outcome_transform.to(data.Y)
            outcome_transform(self._typical_outcomes())
            outcome_transform.eval()

    @torch.no_grad()
    def kernel_inputs(self) -> Tensor:
        """Return the transformed training inputs, which may have other columns than the user's."""
        transform = getattr(self, "input_transform", None)
        return self.data.X if transform is None else transform.preprocess_transform(self.data.X)

    def _typical_outcomes(self) -> Tensor:
        """Return the outcomes that the outcome transform learns from."""
        return self.data.Y

    def _in_user_units(self, variance: Tensor) -> Tensor:
        scale = outcome_map(getattr(self, "outcome_transform", None), variance).scale
        return (scale.unsqueeze(-1).square() * variance).to(variance)

    def _outputs_of_targets(self, targets: Tensor) -> Tensor:
        """Undo the outcome transform: ``... x n`` targets give ``... x n x 1`` outputs."""
        outcomes = outcome_map(getattr(self, "outcome_transform", None), targets)
        return (outcomes.offset + outcomes.scale * targets).unsqueeze(-1)

    def _check_rows(self, name: str, Y: Tensor) -> None:
        """Refuse outputs that the likelihood rules out."""

    @property
    def batch_shape(self) -> torch.Size:
        return self.data.batch_shape

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self.data.X.expand(*self.batch_shape, -1, -1),)

    @property
    def train_targets(self) -> Tensor:
        outcomes = outcome_map(getattr(self, "outcome_transform", None), self.data.Y)
        return outcomes(self.data.Y[..., 0]).to(self.data.Y).expand(*self.batch_shape, -1)

    def set_train_data(
        self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True
    ) -> None:
        """Replace `train_inputs`, `train_targets` or both, and keep hyperparameters and transforms.

        Args:
            inputs: ``batch x n x d`` inputs, in the user's units in both train and eval mode.
            targets: ``batch x n`` outputs, after the outcome transform.
            strict: Whether to insist on the present shapes.
        """
        data = self.data
        X, Y = inputs[0] if isinstance(inputs, tuple | list) else inputs, data.Y
        X = data.X if X is None else X
        check_points("inputs", X, data.X)
        if targets is not None:
            Y = self._outputs_of_targets(targets).to(targets)
        if (strict or data.Yvar is not None or data.grad is not None) and Y.shape != data.Y.shape:
            raise ValueError(
                f"The new data must have the shape of the old, {shape_of(data.Y)}, but have "
                f"{shape_of(Y)}. Pass strict=False, or with known noise build a new model."
            )
        self._check_rows("targets", Y)
        self.data = Data.of(X, Y, data.Yvar, data.grad)
        self.data_changed()

    def with_data(self, data: Data) -> Self:
        model = deepcopy(self, {id(self.data): data})
        model.data_changed()
        return model.eval()

    def subset_output(self, idcs: list[int]) -> Self:
        """Return a copy. There is one output, so ``idcs`` must be ``[0]``."""
        if list(idcs) != [0]:
            raise ValueError(f"The model has one output, but idcs is {idcs}.")
        return copied(self)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for name in ("input_transform", "outcome_transform"):
            if hasattr(self, name):
                getattr(self, name).eval()  # In train mode it would learn from every call.
        return self

    def load_state_dict(
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        """Load hyperparameters and transforms. The data keep their meaning in either case."""
        result = GP.load_state_dict(self, state_dict, strict=strict, assign=assign)
        self.was_fitted = True
        self.data_changed()
        return result

    def data_changed(self) -> None:
        """Refresh whatever follows from the data or from their transforms."""
        check_site_count(len(self.data.replicates), self.most_sites)

    def _set_transformed_inputs(self) -> None:
        """Keep BoTorch from swapping the training inputs for transformed ones in eval mode."""

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(function, recurse)
        for _, _, prior, *_ in self.named_priors():
            if isinstance(prior, TransformedDistribution):
                _load_transformed_to_base_dist(prior)  # GPyTorch moves only its copy of them.
        self.data = self.data.map(function)
        self.data_changed()
        return self
