"""Where another library's model was trained, in the user's units."""

from collections.abc import Iterator
from contextlib import suppress

import torch
from botorch.models.gpytorch import MultiTaskGPyTorchModel
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.utils.tensors import first_of_batch


@torch.no_grad()
def training_inputs(model: Model, *, current: bool = True) -> Tensor | None:
    """Return the ``n x d`` inputs of a model in eval mode, in float64, if it reveals them.

    It holds them transformed, and remembers the originals, but not after ``set_train_data``.
    Unless they must be ``current``, earlier ones will do.
    """
    # A variational model keeps them in the GPyTorch model that it wraps.
    inputs = getattr(getattr(model, "model", model), "train_inputs", None)
    if not inputs or not isinstance(inputs[0], Tensor):
        return None
    held = first_of_batch(inputs[0])
    transform = getattr(model, "input_transform", None)
    X: Tensor | None = held
    if transform is not None and getattr(model, "holds_transformed_inputs", True):
        matches = (X for X in _readings(model, held) if not current or _leads_to(model, X, held))
        X = next(matches, None)
    if X is None:
        return None
    if isinstance(model, MultiTaskGPyTorchModel):  # Its posterior adds the task by itself.
        column = model._task_feature % X.shape[-1]
        X = X[torch.isin(X[:, column], X.new_tensor(model._output_tasks))] if current else X
        X = torch.cat([X[:, :column], X[:, column + 1 :]], dim=-1)
    return X.detach().to(torch.float64, copy=True) if len(X) else None


def _readings(model: Model, held: Tensor) -> Iterator[Tensor]:
    if model._original_train_inputs is not None:
        yield first_of_batch(model._original_train_inputs).to(held)
    with suppress(NotImplementedError):
        yield first_of_batch(model.input_transform.untransform(held))
    yield held


def _leads_to(model: Model, X: Tensor, held: Tensor) -> bool:
    try:
        U = first_of_batch(model.input_transform.preprocess_transform(X))
    except (RuntimeError, IndexError):
        return False
    # A float32 model that has been moved to float64 keeps its rounding.
    return U.shape == held.shape and bool(((U - held).abs() <= 1e-5 * held.abs().amax(0)).all())
