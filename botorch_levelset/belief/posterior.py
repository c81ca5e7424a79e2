"""The general path: a belief that asks a BoTorch model for its posterior each time."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.ensemble import EnsembleModel
from botorch.models.gpytorch import MultiTaskGPyTorchModel
from botorch.models.model import Model
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior
from botorch.utils.transforms import is_ensemble
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.likelihoods.multitask_gaussian_likelihood import _MultitaskGaussianLikelihoodBase
from gpytorch.models import ApproximateGP
from gpytorch.settings import min_variance
from torch import Tensor

from botorch_levelset.belief.base import Belief, Points
from botorch_levelset.belief.outputs import members
from botorch_levelset.belief.training import training_inputs
from botorch_levelset.belief.whole import DiscreteColumns
from botorch_levelset.utils.copies import copied
from botorch_levelset.utils.tensors import folded, joined

BLOCK = 256
"""A joint posterior costs the square of its size, so long lists of points go in blocks."""


@dataclass(frozen=True, kw_only=True, eq=False)
class PosteriorBelief(Belief):
    """The belief of any single-output model with a Gaussian posterior, or an ensemble of such."""

    model: Model
    dtype: torch.dtype

    @classmethod
    def of(cls, model: Model) -> Self:
        """Read a copy of the model: in float64, unless it holds tensors that ``to`` misses."""
        parts = members(model)
        examples = _joined([training_inputs(each, current=False) for each in parts])
        tensors = (*model.parameters(), *model.buffers(), *filter(torch.is_tensor, [examples]))
        like = next((each for each in tensors if each.is_floating_point()), None)
        if like is None or any(isinstance(each, EnsembleModel) for each in parts):
            raise UnsupportedError(f"{_name(model)} holds no GP posterior. Use a GP model.")
        count = batch_shape_of(model).numel()
        eps = torch.finfo(like.dtype).eps
        if examples is not None and any(isinstance(m, ApproximateGP) for m in model.modules()):
            # Its first call draws its state, which the copy must share.
            with torch.no_grad(), suppress(RuntimeError):
                model.posterior(examples[:1].to(like))
        for dtype in (torch.float64, like.dtype):
            belief = cls(
                weights=like.new_full((count,), 1 / count, dtype=torch.float64),
                train_X=_joined([training_inputs(each) for each in parts]),
                resolution=like.new_tensor(eps ** (2 / 3), dtype=torch.float64),
                whole=DiscreteColumns()
                if examples is None
                else DiscreteColumns.of(parts, examples.to(like)),
                model=clear_caches(copied(model)).to(dtype).requires_grad_(False),
                dtype=dtype,
            )
            try:
                return belief if examples is None else belief._tried_at(examples[-BLOCK:])
            except (AttributeError, IndexError, RuntimeError, TypeError, ValueError) as error:
                failure = error
        raise _refusal(model, f"its posterior fails at its own runs: {failure}") from failure

    def _tried_at(self, X: Tensor) -> Self:
        """Evaluate the model once, to fail early and to measure the scale of rounding errors."""
        mean, variance = self._moments(X.unsqueeze(0), observation_noise=False)
        scale = (mean.var(-1, correction=0) + variance.mean(-1)).mean()
        if not scale.isfinite():
            raise ValueError("it is not finite.")
        rounding = torch.finfo(self.dtype).eps ** (2 / 3)
        return replace(self, resolution=rounding * scale.detach().clamp_min(1e-280))

    @property
    def like(self) -> Tensor | None:
        # A multi-task model takes points with or without their task.
        has_tasks = any(isinstance(each, MultiTaskGPyTorchModel) for each in members(self.model))
        return None if has_tasks else self.train_X

    def whole_in(self, bounds: Tensor) -> DiscreteColumns:
        for model in members(self.model):
            d = bounds.shape[-1]
            if isinstance(model, MultiTaskGPyTorchModel) and d > model.num_non_task_features:
                at = model._task_feature % d
                return self.whole.with_column(at, model.train_inputs[0][..., at].unique().double())
        return self.whole

    @property
    def width(self) -> int:
        return super().width + len(self.weights) * BLOCK

    def _posterior(self, X: Tensor, observation_noise: bool = False) -> GPyTorchPosterior:
        if is_ensemble(self.model) and X.dim() > 2:
            X = X[..., 0, :, :]  # An ensemble inserts its own particle dimension here.
        with min_variance(-math.inf, -math.inf):  # Or an ensemble warns of outputs in small units.
            posterior = self.model.posterior(X.to(self.dtype), observation_noise=observation_noise)
        if not isinstance(posterior, GPyTorchPosterior) or posterior.mean.shape[-1] != 1:
            found = f"a {type(posterior).__name__} of shape {tuple(posterior._extended_shape())}"
            raise _refusal(self.model, f"its posterior must be one Gaussian output, but is {found}")
        return posterior

    def _moments(self, X: Tensor, observation_noise: bool) -> tuple[Tensor, Tensor]:
        def evaluate(rows: Tensor) -> Tensor:
            blocks = [self._posterior(block, observation_noise) for block in rows.split(BLOCK, -2)]
            return torch.cat([moments(each) for each in blocks], dim=-2)

        mean, variance = folded(evaluate, X, int(is_ensemble(self.model))).unbind(-1)
        return mean, variance

    def at(self, X: Tensor) -> Points:
        mean, variance = self._moments(X, observation_noise=False)
        return Points(X.double(), mean, variance.clamp_min(self.least_variance))

    def covariance(self, a: Points, b: Points) -> Tensor:
        if a is b:
            return self._posterior(a.X).distribution.covariance_matrix.double()

        def cross(rows: Tensor, columns: Tensor) -> Tensor:
            joint = joined([rows, columns], dim=-2)
            matrix = self._posterior(joint).distribution.covariance_matrix
            return matrix[..., : rows.shape[-2], rows.shape[-2] :].double()

        def blocks(rows: Tensor) -> Tensor:
            bands = (
                torch.cat([cross(band, block) for block in b.X.split(BLOCK, -2)], dim=-1)
                for band in rows.split(BLOCK, -2)
            )
            return torch.cat([*bands], dim=-2)

        return folded(blocks, a.X, max(b.X.dim() - 2, int(is_ensemble(self.model))))

    def noise(self, points: Points) -> Tensor:
        for member in members(self.model):
            likelihood = getattr(member, "likelihood", None)
            gaussian = _GaussianLikelihoodBase | _MultitaskGaussianLikelihoodBase | None
            if not (isinstance(likelihood, gaussian) or hasattr(type(member), "belief")):
                raise UnsupportedError(
                    f"A criterion needs the noise of the next run, which {type(member).__name__} "
                    f"with a {type(likelihood).__name__} does not give. Use a Gaussian likelihood, "
                    "or a model from botorch_levelset.models."
                )
        return (self._moments(points.X, observation_noise=True)[1] - points.variance).clamp_min(0)


def moments(posterior: GPyTorchPosterior) -> Tensor:
    """Return ``... x n x 2`` means and variances. GPyTorch's own ``variance`` has a floor."""
    normal = posterior.distribution
    variance = normal.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
    return torch.stack(torch.broadcast_tensors(posterior.mean[..., 0], variance), dim=-1).double()


def batch_shape_of(model: Model) -> torch.Size:
    try:
        return model.batch_shape
    except NotImplementedError:
        return torch.Size()


def clear_caches(model: Model) -> Model:
    """Clear GPyTorch's caches. Train mode would also discard a fully Bayesian model's fit."""
    for module in model.modules():
        if hasattr(module, "_clear_cache"):
            module._clear_cache()
    return model


def _joined(inputs: list[Tensor | None]) -> Tensor | None:
    """Return the training inputs of a model list's members, with shared rows only once."""
    known = [X for X in inputs if X is not None]
    if len(known) < len(inputs) or len({X.shape[-1] for X in known}) > 1:
        return None
    return torch.cat([known[0], *(X for X in known[1:] if not X.equal(known[0]))])


def _name(model: Model) -> str:
    return " and ".join(dict.fromkeys(type(each).__name__ for each in members(model)))


def _refusal(model: Model, reason: str) -> UnsupportedError:
    for step in model.modules():
        if isinstance(step, OutcomeTransform) and not step._is_linear and not [*step.children()]:
            reason = (
                f"after the outcome transform {type(step).__name__} its posterior is not Gaussian. "
                "Apply that to the outputs and to the threshold yourself, or use AutoGP"
            )
    return UnsupportedError(f"This {_name(model)} cannot be used, as {reason.rstrip('.')}.")
