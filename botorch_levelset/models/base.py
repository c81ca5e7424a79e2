"""The base of the models that have one prior and one evidence."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.mlls import MarginalLogLikelihood
from linear_operator import to_linear_operator
from torch import Tensor

from botorch_levelset.belief import Belief
from botorch_levelset.belief.sites import Prior, frozen_mean
from botorch_levelset.belief.transforms import (
    input_map,
    outcome_map,
)
from botorch_levelset.belief.whole import DiscreteColumns
from botorch_levelset.inference.data import Data
from botorch_levelset.kernels.covariance import covariance_of
from botorch_levelset.models.parts import defaults
from botorch_levelset.models.parts.belief_model import BeliefModel
from botorch_levelset.models.parts.posteriors import Deferred, UnflooredNormal
from botorch_levelset.utils.autograd import outside_inference_mode
from botorch_levelset.utils.copies import make_ordinary


class SiteGP(BeliefModel):
    """A single-output GP whose posterior is its prior conditioned on Gaussian sites.

    A subclass sets ``likelihood`` and supplies `log_evidence` and `_infer`.

    Attributes:
        last_mode: Where the last approximate inference ended. The next step of a fit starts there.
        has_point_estimates: Whether a fit gives each hyperparameter one value.
    """

    has_point_estimates = True

    def __init__(
        self,
        data: Data,
        covar_module: Kernel | None,
        input_transform: InputTransform | None,
        outcome_transform: OutcomeTransform | None,
    ) -> None:
        super().__init__(data, input_transform, outcome_transform)
        self.last_mode: Any = None
        self._memo: dict[str, Any] = {}  # what follows from the data. It is never stored.
        self._set_kernel(covar_module, self.kernel_inputs())

    def _default_kernel(self, inputs: Tensor) -> Kernel:
        return defaults.kernel(inputs)

    def _set_kernel(self, covar_module: Kernel | None, inputs: Tensor) -> None:
        if covar_module is None:
            covar_module = self._default_kernel(inputs)
        if not isinstance(covar_module, Kernel):
            raise TypeError(
                f"covar_module must be a GPyTorch kernel, but is a {type(covar_module).__name__}. "
                "Known noise variances go to KrigingGP, as train_Yvar."
            )
        self.covar_module = covar_module.to(self.data.X)
        with torch.no_grad():
            self.covar_module(inputs[..., :1, :], diag=True)  # GPyTorch checks the dimension.

    @abstractmethod
    def log_evidence(self) -> Tensor:
        """Return the log marginal likelihood of the transformed outcomes, one value per batch."""

    @abstractmethod
    def _infer(self, prior: Prior) -> Belief:
        """Condition the frozen prior on the data."""

    def site_prior(self, *, frozen: bool) -> Prior:
        mean = getattr(self, "mean_module", None)
        return Prior(
            inputs=input_map(getattr(self, "input_transform", None), self.data.X, frozen=frozen),
            outcomes=outcome_map(getattr(self, "outcome_transform", None), self.data.X),
            covariance=covariance_of(self.covar_module, frozen=frozen),
            mean=frozen_mean(mean) if frozen and mean is not None else mean,
        )

    def _posterior_from(self, normal: MultivariateNormal) -> GPyTorchPosterior:
        """Return the posterior that has the moments of ``normal``."""
        return GPyTorchPosterior(normal)

    def fit_stages(self) -> Iterator[bool]:
        """Prepare each search for the hyperparameters, and say whether it tries every start.

        Otherwise it goes on from the search before.
        """
        yield True

    def belief(self) -> Belief:
        """Return the posterior at the present hyperparameters, as a frozen object."""
        make_ordinary(self, self.data.X)
        # GPyTorch's setters write through .data, so only the values can tell of a change.
        state = [parameter.detach().clone() for parameter in self.parameters()]
        if "belief" in self._memo and all(map(torch.equal, state, self._memo["state"])):
            return self._memo["belief"]
        tracked = torch.is_grad_enabled() and self.data.requires_grad
        # Some inference takes gradients of its own, which inference mode would forbid.
        with torch.inference_mode(False), torch.set_grad_enabled(tracked):
            belief = self._infer(self.site_prior(frozen=True))
            if not self.batch_shape:
                belief = replace(belief, whole=DiscreteColumns.of([self], self.data.X.detach()))
        if not self.data.requires_grad:
            self._memo.update(belief=belief, state=state)
        return belief

    def _posterior_at(self, X: Tensor, observation_noise: bool | Tensor) -> GPyTorchPosterior:
        return self._posterior_from(UnflooredNormal.of(*self._moments(X, observation_noise)))

    def _moments(self, X: Tensor, observation_noise: bool | Tensor) -> tuple[Tensor, Deferred]:
        belief = self.belief()
        points = belief.at(X)
        variance = points.variance
        if isinstance(observation_noise, Tensor):
            variance = variance + observation_noise.squeeze(-1)
        elif observation_noise:
            variance = variance + self.observation_noise(belief, points)
        return points.mean.to(X), Deferred(
            partial(belief.covariance, points, points), variance.to(X)
        )

    def forward(self, X: Tensor) -> MultivariateNormal:
        """Return the prior of the transformed outcome, at inputs in the user's units."""
        prior = self.site_prior(frozen=False)
        u = prior.inputs(X.double())
        covariance = prior.between(u, u)
        mean = torch.zeros_like(covariance[..., 0])
        if prior.mean is not None:
            mean = mean + prior.mean(u)
        if prior.basis is not None:
            # A vague prior on the trend stands in for the flat one, which has no covariance.
            basis = prior.basis(X.double())
            vague = 1e5 * covariance.detach().amax() / basis.square().mean(-2, keepdim=True)
            covariance = covariance + (vague * basis) @ basis.mT
        return MultivariateNormal(mean.to(X), to_linear_operator(covariance.to(X)))

    @outside_inference_mode
    def log_posterior(self) -> Tensor:
        """Return the log evidence plus the log priors, which is what fitting maximises."""
        total = self.log_evidence()
        for _, module, prior, closure, _ in self.named_priors():
            term = prior.log_prob(closure(module))
            batch_dims = total.dim() if term.shape[: total.dim()] == total.shape else 0
            total = total + term.reshape(*term.shape[:batch_dims], -1).sum(-1)
        return total

    def compute_custom_loss(self, mll: MarginalLogLikelihood) -> Tensor:
        """BoTorch's hook: with any ``mll``, ``fit_gpytorch_mll`` maximises `log_posterior`."""
        self.was_fitted = True
        return -self.log_posterior() / len(self.data.replicates)

    def data_changed(self) -> None:
        super().data_changed()
        self._memo = {}
        self.last_mode = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_memo": {}, "last_mode": None}
