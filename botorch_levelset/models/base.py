"""What all the models share: BoTorch's model contract, met by way of a belief."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import MCSampler
from botorch.utils.types import DEFAULT
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from gpytorch.priors.utils import _load_transformed_to_base_dist
from linear_operator import to_linear_operator
from torch import Tensor
from torch.distributions import TransformedDistribution

from botorch_levelset._autograd import outside_inference_mode
from botorch_levelset._checks import MAX_SITES, check_points, check_site_count, shape_of
from botorch_levelset._copies import copied, make_ordinary
from botorch_levelset.belief import Belief, Points
from botorch_levelset.belief.sites import Prior, frozen_mean
from botorch_levelset.belief.transforms import (
    as_training_inputs,
    check_input_transform,
    input_map,
    outcome_map,
    outcome_steps,
)
from botorch_levelset.belief.whole import Whole
from botorch_levelset.kernels.covariance import covariance_of
from botorch_levelset.models import defaults
from botorch_levelset.models.data import Data, check_rows
from botorch_levelset.models.posteriors import Deferred, UnflooredNormal


class SiteGP(GPyTorchModel, GP, FantasizeMixin):
    """A single-output GP whose posterior is its prior conditioned on Gaussian sites.

    A subclass sets ``likelihood`` and supplies `log_evidence` and `_infer`.

    The data stay in the user's units in both train and eval mode. The transforms learn their
    constants once, from the data that the model is built with.
    """

    _num_outputs = 1
    holds_transformed_inputs = False
    most_sites = MAX_SITES
    was_fitted = False  # Otherwise its hyperparameters are the defaults, or the user's own.

    def __init__(
        self,
        data: Data,
        covar_module: Kernel | None,
        input_transform: InputTransform | None,
        outcome_transform: OutcomeTransform | None,
    ) -> None:
        super().__init__()
        check_site_count(len(data.replicates), self.most_sites)
        self.data = data
        # Whatever is derived from the data. It is dropped on any change and never stored.
        self._memo: dict[str, Any] = {}
        if input_transform is DEFAULT:
            input_transform = defaults.normalize(data.X)
        if input_transform is not None:
            check_input_transform(input_transform)
            self.input_transform = input_transform.to(data.X)
            input_transform(data.X)
            input_transform.eval()
        self._set_kernel(covar_module, self._kernel_inputs())

        if outcome_transform is DEFAULT:
            outcome_transform = defaults.standardize(data.Y)
        if outcome_steps(outcome_transform):
            assert outcome_transform is not None
            self.outcome_transform = outcome_transform.to(data.Y)
            outcome_transform(self._typical_outcomes())
            outcome_transform.eval()

    @torch.no_grad()
    def _kernel_inputs(self) -> Tensor:
        """Return the transformed training inputs, which may have other columns than the user's."""
        transform = getattr(self, "input_transform", None)
        return self.data.X if transform is None else transform.preprocess_transform(self.data.X)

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

    def _typical_outcomes(self) -> Tensor:
        """Return the outcomes that the outcome transform learns from."""
        return self.data.Y

    def _prior(self, *, frozen: bool) -> Prior:
        mean = getattr(self, "mean_module", None)
        return Prior(
            inputs=input_map(getattr(self, "input_transform", None), self.data.X, frozen=frozen),
            outcomes=outcome_map(getattr(self, "outcome_transform", None), self.data.X),
            covariance=covariance_of(self.covar_module, frozen=frozen),
            mean=frozen_mean(mean) if frozen and mean is not None else mean,
        )

    def _observation_noise(self, belief: Belief, points: Points) -> Tensor:
        """Return the variance of one run about the latent function."""
        return belief.noise(points)

    def _posterior_from(self, normal: MultivariateNormal) -> GPyTorchPosterior:
        """Return the posterior that has the moments of ``normal``."""
        return GPyTorchPosterior(normal)

    def _outputs_for(self, draws: Tensor, X: Tensor) -> Tensor:
        """Return the outputs that draws of the noisy posterior at ``X`` stand for."""
        return draws

    def _fit_stages(self) -> Iterator[bool]:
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
            belief = self._infer(self._prior(frozen=True))
            if not self.batch_shape:
                belief = replace(belief, whole=Whole.of([self], self.data.X.detach()))
        if not self.data.requires_grad:
            self._memo.update(belief=belief, state=state)
        return belief

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """Return the posterior of the latent function at ``batch x q x d`` inputs.

        Args:
            X: The inputs.
            output_indices: None or ``[0]``; there is one output.
            observation_noise: True adds the noise of one run. A ``batch x q x 1`` tensor adds
                those variances, in the user's units. With ``output_indices``, as a list of models
                passes it, it is in BoTorch's: those after the outcome transform.
            posterior_transform: Applied to the result.
        """
        if len(output_indices or ()) == 1 and isinstance(observation_noise, Tensor):
            # The list passes this model's own place in it as the index.
            observation_noise = self._in_user_units(observation_noise)
        elif output_indices is not None and list(output_indices) != [0]:
            raise ValueError(f"The model has one output, but output_indices is {output_indices}.")
        check_points("X", X, self.data.X)
        if self.training:
            self.eval()
        posterior = self._posterior_at(X, observation_noise)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def _in_user_units(self, variance: Tensor) -> Tensor:
        scale = outcome_map(getattr(self, "outcome_transform", None), variance).scale
        return (scale.unsqueeze(-1).square() * variance).to(variance)

    def _posterior_at(self, X: Tensor, observation_noise: bool | Tensor) -> GPyTorchPosterior:
        return self._posterior_from(UnflooredNormal.of(*self._moments(X, observation_noise)))

    def _moments(self, X: Tensor, observation_noise: bool | Tensor) -> tuple[Tensor, Deferred]:
        belief = self.belief()
        points = belief.at(X)
        variance = points.variance
        if isinstance(observation_noise, Tensor):
            variance = variance + observation_noise.squeeze(-1)
        elif observation_noise:
            variance = variance + self._observation_noise(belief, points)
        return points.mean.to(X), Deferred(
            partial(belief.covariance, points, points), variance.to(X)
        )

    def forward(self, X: Tensor) -> MultivariateNormal:
        """Return the prior of the transformed outcome, at inputs in the user's units."""
        prior = self._prior(frozen=False)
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

    # New data.

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Self:
        """Return a copy with more data, and the same hyperparameters and transforms.

        Args:
            X: ``batch x m x d`` inputs.
            Y: ``batch' x m x 1`` outputs. Further leading dimensions make a batch of models.
            noise: Their variances in the user's units, for a model built with ``train_Yvar``.
                The default is the noise that the model expects there.
        """
        return self._with_rows(X, Y, noise, grad=None)

    def _with_rows(self, X: Tensor, Y: Tensor, noise: Tensor | None, grad: Tensor | None) -> Self:
        check_points("X", X, self.data.X)
        check_rows(X, Y, noise, ("X", "Y", "noise"))
        X = as_training_inputs(getattr(self, "input_transform", None), X)
        if self.data.Yvar is None and noise is not None:
            raise ValueError(
                f"This {type(self).__name__} learns its noise, so it cannot be given the noise of "
                "new rows. Leave noise out, or build a KrigingGP with train_Yvar."
            )
        if self.data.Yvar is not None and noise is None:
            belief = self.belief()
            noise = belief.noise(belief.at(X)).unsqueeze(-1).to(Y)
        return self._with_data(
            self.data.extended(X.to(self.data.X), Y.to(self.data.Y), noise, grad)
        )

    def _with_data(self, data: Data) -> Self:
        model = deepcopy(self, {id(self.data): data})
        model._data_changed()
        return model.eval()

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **_: Any
    ) -> Self:
        """Return a batch of models, each conditioned on one draw of the outputs at ``X``.

        ``observation_noise`` has BoTorch's meaning: variances after the outcome transform.
        """
        noise = None if observation_noise is None else self._in_user_units(observation_noise)
        if X.shape[-2]:
            posterior = self.posterior(X, observation_noise=True if noise is None else noise)
            Y = self._outputs_for(sampler(posterior), X)
        else:  # A list of models asks so for an output that is not evaluated.
            batch = torch.broadcast_shapes(X.shape[:-2], self.batch_shape)
            Y, noise = X.new_empty(*sampler.sample_shape, *batch, 0, 1), None
        if noise is not None:
            noise = noise.expand(Y.shape[len(sampler.sample_shape) :])
        return self.condition_on_observations(X, Y, noise)

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, noise: Any = None) -> Self:
        """`condition_on_observations` as ``ModelListGP`` calls it, with transformed outcomes."""
        Y = self._outputs_of_targets(targets).to(inputs)
        if noise is not None:
            noise = self._in_user_units(noise.unsqueeze(-1))
        return self.condition_on_observations(inputs, Y, noise)

    def _outputs_of_targets(self, targets: Tensor) -> Tensor:
        """Undo the outcome transform: ``... x n`` targets give ``... x n x 1`` outputs."""
        outcomes = outcome_map(getattr(self, "outcome_transform", None), targets)
        return (outcomes.offset + outcomes.scale * targets).unsqueeze(-1)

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
        self._data_changed()

    def _check_rows(self, name: str, Y: Tensor) -> None:
        """Refuse outputs that the likelihood rules out."""

    def subset_output(self, idcs: list[int]) -> Self:
        """Return a copy. There is one output, so ``idcs`` must be ``[0]``."""
        if list(idcs) != [0]:
            raise ValueError(f"The model has one output, but idcs is {idcs}.")
        return copied(self)

    # The state of a GPyTorch model.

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
        self._data_changed()
        return result

    def _data_changed(self) -> None:
        """Refresh whatever follows from the data or from their transforms."""
        check_site_count(len(self.data.replicates), self.most_sites)
        self._memo = {}

    def _set_transformed_inputs(self) -> None:
        """Keep BoTorch from swapping the training inputs for transformed ones in eval mode."""

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(function, recurse)
        for _, _, prior, *_ in self.named_priors():
            if isinstance(prior, TransformedDistribution):
                _load_transformed_to_base_dist(prior)  # GPyTorch moves only its copy of them.
        self.data = self.data.map(function)
        self._data_changed()
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_memo": {}}
