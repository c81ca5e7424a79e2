"""Predictions as Ax compares them with the data: in each metric's own units."""

import torch
from ax.generators.torch.botorch_modular.surrogate import Surrogate
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.readout.base import readout_of


@torch.no_grad()
def predict(
    surrogate: Surrogate, X: Tensor, use_posterior_predictive: bool = False
) -> tuple[Tensor, Tensor]:
    """Return the ``n x m`` means of the metrics, and their ``n x m x m`` covariances."""
    models = getattr(surrogate.model, "models", [surrogate.model])
    columns = [
        _moments(model, dataset.Y, X, use_posterior_predictive)
        for model, dataset in zip(models, surrogate.training_data, strict=True)
    ]
    mean, variance = torch.stack(columns, dim=-1)
    return mean, variance.diag_embed()


def _moments(model: Model, Y: Tensor, X: Tensor, with_noise: bool) -> Tensor:
    readout = readout_of(model)
    mean, variance, noise = readout.moments(X)
    variance = variance + noise if with_noise else variance
    if not (readout.is_classifier and readout.has_link):
        return torch.stack([mean, variance])
    if readout.label_cut is not None:
        raise ValueError(
            f"The model knows only whether the metric reaches {readout.label_cut:g}, so it cannot "
            "predict or cross-validate its value. Report 0 or 1 instead, or use another model."
        )
    failure = Y.min().clamp_max(0)  # 0 or -1
    return torch.stack([failure + (1 - failure) * mean, (1 - failure) ** 2 * variance])
