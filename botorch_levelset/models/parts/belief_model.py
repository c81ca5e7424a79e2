"""BoTorch's model contract, met by way of a belief."""

from abc import abstractmethod
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import FantasizeMixin
from botorch.posteriors import Posterior
from botorch.sampling import MCSampler
from torch import Tensor

from botorch_levelset.belief import Belief, Points
from botorch_levelset.belief.transforms import (
    as_training_inputs,
)
from botorch_levelset.inference.data import check_rows
from botorch_levelset.models.parts.data_model import DataModel
from botorch_levelset.models.parts.readouts import ModelReadout
from botorch_levelset.readout.base import Readout
from botorch_levelset.utils.checks import check_points


class BeliefModel(DataModel, FantasizeMixin):
    """The base of all this package's models. A subclass supplies `belief` and `_posterior_at`."""

    has_link = False  # whether its ``posterior`` is that of a latent function behind a link

    @abstractmethod
    def belief(self) -> Belief:
        """Return the posterior at the present hyperparameters, as a frozen object."""

    @abstractmethod
    def _posterior_at(self, X: Tensor, observation_noise: bool | Tensor) -> Posterior:
        """Return `posterior` for arguments that have been checked."""

    def readout(self) -> Readout:
        """Return what the model says about the outputs of runs."""
        return ModelReadout(self)

    def observation_noise(self, belief: Belief, points: Points) -> Tensor:
        """Return the variance of one run about the latent function."""
        return belief.noise(points)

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
        return self.with_data(self.data.extended(X.to(self.data.X), Y.to(self.data.Y), noise, grad))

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
            Y = X.new_empty(*sampler.sample_shape, *batch, 0, 1)
            noise = None
        if noise is not None:
            noise = noise.expand(Y.shape[len(sampler.sample_shape) :])
        return self.condition_on_observations(X, Y, noise)

    def _outputs_for(self, draws: Tensor, X: Tensor) -> Tensor:
        """Return the outputs that draws of the noisy posterior at ``X`` stand for."""
        return draws

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, noise: Any = None) -> Self:
        """`condition_on_observations` as ``ModelListGP`` calls it, with transformed outcomes."""
        Y = self._outputs_of_targets(targets).to(inputs)
        if noise is not None:
            noise = self._in_user_units(noise.unsqueeze(-1))
        return self.condition_on_observations(inputs, Y, noise)
