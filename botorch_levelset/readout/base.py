"""The read-out of a model with Gaussian noise and no link, which the others refine."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.belief import Belief, Points, belief_of
from botorch_levelset.belief.leave_one_out import LeaveOneOut
from botorch_levelset.belief.marginals import Marginals
from botorch_levelset.inference.data import Data
from botorch_levelset.readout.surprises import Surprises
from botorch_levelset.utils.tensors import in_chunks

MOST_LEFT_OUT = 5000
"""Beyond this many distinct inputs, leaving runs out would double an answer's time and memory."""


class OutputPrediction(NamedTuple):
    """The mean output at ``N`` points, and the belief there that it follows from."""

    estimate: Tensor
    lower: Tensor
    upper: Tensor
    noise: Tensor  # the variance of one run
    marginals: Marginals


def readout_of(model: Model) -> "Readout":
    """Return a model's own read-out, or else the plain one."""
    return model.readout() if hasattr(type(model), "readout") else Readout(model)


@dataclass
class Readout:
    """Turns a model's belief about its latent function into statements about outputs.

    Attributes:
        has_link: Whether the model's ``posterior`` is that of a latent function behind a link.
        runs_per_label: How many replicates the model averages for one label.
        is_flexible: Whether it already allows for many shapes and noises.
        misses_fine_detail: Whether it is an approximation that a narrow peak can escape.
        sets_outliers_aside: Whether it may take a lone extreme output for a glitch.
        has_shocks: Whether it takes such outputs for rare shocks, which move the mean everywhere.
    """

    model: Model

    has_link = False
    runs_per_label = 1
    is_flexible = False
    misses_fine_detail = False
    sets_outliers_aside = False
    has_shocks = False

    @cached_property
    def belief(self) -> Belief:
        return belief_of(self.model)

    @property
    def data(self) -> Data | None:
        """The model's runs, if it keeps them in the user's units."""
        return None

    @property
    def label_cut(self) -> float | None:
        """The level at which the model has cut real outputs into labels, if it has."""
        return None

    @property
    def takes_labels(self) -> bool:
        """Whether the outputs are labels, which are noisy to the model even if they are exact."""
        return False

    @property
    def is_classifier(self) -> bool:
        """Whether the mean output is the chance of a success."""
        return False

    def with_weights(self, weights: Tensor) -> Model:
        """Return the model with other weights for its particles, if it can take them."""
        return self.model

    def leading_model(self) -> Model:
        """Return the model without all but its best particle, if it can do without them."""
        return self.model

    # The mean output.

    def particle_outputs(self, f: Tensor) -> Tensor:
        """Map each particle's ``P x N`` latent values to mean outputs."""
        return f.double()

    def particle_moments(self, points: Points) -> tuple[Tensor, Tensor, Tensor]:
        """Return each particle's mean output, the variance of that, and one run's noise."""
        return points.mean, points.variance, self.belief.noise(points)

    def moments_at(self, points: Points) -> Tensor:
        """Return `moments` for ``P x N`` points of the belief."""
        means, variances, noise = self.particle_moments(points)
        weights = self.belief.weights
        mean = weights @ means
        variance = weights @ (variances + (means - mean).clamp(-1e150, 1e150).square())
        return torch.stack([mean, variance, weights @ noise])

    @torch.no_grad()
    def moments(self, X: Tensor) -> Tensor:
        """Return the mean output at ``N x d`` inputs, its variance and a run's noise: ``3 x N``."""

        def evaluate(chunk: Tensor) -> Tensor:
            return self.moments_at(self.belief.at(chunk.unsqueeze(0))).T

        return in_chunks(evaluate, X, self.belief.width).T

    def posterior_variance(self, X: Tensor) -> Tensor:
        """Return the variance of the model's ``posterior`` at ``N x d`` inputs."""
        mean, std = self.belief.marginals(X)
        weights = self.belief.weights
        return (std.square() + (mean - (mean @ weights).unsqueeze(-1)).square()) @ weights

    @torch.no_grad()
    def quantiles(self, X: Tensor, shares: Sequence[float]) -> Tensor:
        """Return a row for each of those quantiles of the mean output, at ``N x d`` inputs."""
        return self.quantiles_of(Marginals.of(self.belief, X.double()), shares)

    def quantiles_of(self, marginals: Marginals, shares: Sequence[float]) -> Tensor:
        return torch.stack([*map(self.particle_outputs, marginals.quantiles(shares))])

    @torch.no_grad()
    def predict(self, X: Tensor, confidence: float) -> OutputPrediction:
        """Predict the mean output at ``N x d`` inputs, from one evaluation of the belief."""
        belief = self.belief

        def evaluate(chunk: Tensor) -> Tensor:
            points = belief.at(chunk.unsqueeze(0))
            return torch.cat([points.mean, points.variance.sqrt(), self._averages(points)]).T

        count = len(belief.weights)
        columns = in_chunks(evaluate, X.double(), belief.width).T.contiguous()
        mean, std, (*means, noise) = columns.tensor_split([count, 2 * count])
        marginals = Marginals(mean, std, belief.weights, belief.law)
        shares = [*[0.5] * (not means), (1 - confidence) / 2, (1 + confidence) / 2]
        values = self._mended(torch.stack([*means, *self.quantiles_of(marginals, shares)]))
        estimate, lower, upper = values.clamp(values[1], values[2])
        return OutputPrediction(estimate, lower, upper, noise, marginals)

    def _averages(self, points: Points) -> Tensor:
        """Return the mean output, unless the estimate is the median, and a run's noise variance."""
        return self.moments_at(points)[::2]

    def _mended(self, values: Tensor) -> Tensor:
        """Correct the ``3 x N`` estimates and ends of their intervals by what the runs show."""
        return values

    # Single runs.

    def leave_one_out(self) -> LeaveOneOut:
        return LeaveOneOut.of(self.belief)

    def half_width(self, runs: LeaveOneOut) -> Tensor:
        """Return half the width of each left-out average's 95% predictive interval."""
        return 1.96 * (runs.variance + runs.noise).sqrt()

    def score_new_runs(
        self, X: Tensor, y: Tensor, threshold: float | None, Yvar: Tensor | None = None
    ) -> Surprises:
        """Score float64 runs that the model has not seen, by their own noise if they report it."""
        mean, variance, noise = self.moments(X)
        variance = variance + (noise if Yvar is None else Yvar[:, 0])
        return Surprises.of_moments(X, y, mean, variance, threshold)

    def regrouped(self, X: Tensor, y: Tensor, latest: Surprises) -> Surprises | None:
        """Turn the scores of the latest of these runs into those of what the model observes."""
        return latest

    @torch.no_grad()
    def score_left_out(self, threshold: float | None) -> Surprises | None:
        """Score each run by the other inputs' runs. Return None where that has no closed form."""
        X = self.belief.train_X
        if X is not None and 3 <= len(X) <= MOST_LEFT_OUT:
            with suppress(UnsupportedError, ValueError):
                runs = LeaveOneOut.of(self.belief)
                variance = runs.variance + runs.noise
                return Surprises.of_moments(runs.X, runs.observed, runs.mean, variance, threshold)
        return None

    def noise_evidence(self) -> Iterator[tuple[float, str]]:
        """Yield the log odds against each assumption about the noise, with a sentence for it."""
        yield from ()


@torch.no_grad()
def leave_one_out(model: Model) -> LeaveOneOut:
    """Predict each distinct input from the others, with the hyperparameters held fixed.

    With Gaussian noise that has a closed form, which `AutoGP` uses too. Other models repeat their
    inference for each input. A classifier predicts the share of successes.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model, leave_one_out
        >>> from botorch_levelset.models import KrigingGP
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> Y = X + 0.5 * (X == 0.5)  # The fifth result is wrong.
        >>> int(leave_one_out(fit_model(KrigingGP(X, Y))).residual.abs().argmax())
        4
    """
    return readout_of(model).leave_one_out()
