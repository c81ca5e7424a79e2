"""The default model: many candidates, averaged by how well each answers the question."""

from collections.abc import Callable, Sequence
from copy import copy, deepcopy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.models.transforms.input import InputTransform, Normalize
from botorch.utils.types import DEFAULT
from torch import Tensor

from botorch_levelset import tuning
from botorch_levelset.auto.fits import Fits
from botorch_levelset.auto.noises import NOISES
from botorch_levelset.auto.outputs import (
    Outputs,
    as_written,
    check_repeatable,
    first_conflict,
    shows_determinism,
)
from botorch_levelset.auto.particles import Approximation, mixture_belief
from botorch_levelset.auto.selection import select
from botorch_levelset.auto.stored import StoredFit
from botorch_levelset.auto.table import BLOCKS, pairs_for
from botorch_levelset.belief import belief_of
from botorch_levelset.belief.labels import check_between_rates, checked_rates
from botorch_levelset.belief.mixture import MixtureBelief
from botorch_levelset.belief.transforms import InputMap, input_map, input_steps
from botorch_levelset.belief.whole import DiscreteColumns
from botorch_levelset.inference.data import Data, check_rows
from botorch_levelset.models.fitting import FitsItself, fit_model
from botorch_levelset.models.kriging import KrigingGP
from botorch_levelset.models.parts.belief_model import BeliefModel
from botorch_levelset.models.parts.fantasy import Fantasy
from botorch_levelset.models.parts.mixture_posterior import output_posterior
from botorch_levelset.models.parts.mixture_readout import MixtureReadout
from botorch_levelset.models.parts.noise_process import VaryingNoise
from botorch_levelset.models.parts.posteriors import MixturePosterior
from botorch_levelset.models.parts.readouts import ModelReadout
from botorch_levelset.readout.base import Readout
from botorch_levelset.utils.autograd import kept, outside_inference_mode
from botorch_levelset.utils.checks import (
    as_count,
    as_number,
    check_each,
    check_flag,
    check_points,
    is_overridden,
    shape_of,
)
from botorch_levelset.utils.copies import make_ordinary
from botorch_levelset.utils.traits import Trait

DERIVED = "observed", "kriging_model", "_belief"
"""The cached properties of an `AutoGP`, which follow from its data and its fit."""


def _unscaled(own_units: Callable[[Tensor], Tensor], box: Tensor, U: Tensor) -> Tensor:
    return own_units(box[0] + (box[1] - box[0]) * U)


def _to_own_units(steps: list[InputTransform]) -> Callable[[Tensor], Tensor]:
    """Return the map from the kernel's columns back to the inputs, up to a shift and a factor."""
    match steps:
        case [scales, Normalize() as unit] if hasattr(scales, "own_units"):
            return partial(_unscaled, scales.own_units, unit.bounds.double().clone())
    return Tensor.double


class AutoGP(FitsItself, BeliefModel):
    """A weighted mixture of GPs with different kernels, links, input scales and noises.

    Each candidate is weighed by how well it predicts every run from the others. `posterior` is
    that of the mean output, in the user's units, whatever the links. A model that has not been
    fitted, or that new runs have outgrown, fits itself when it is first used.

    Args:
        train_X: ``n x d`` inputs.
        train_Y: ``n x 1`` outputs: real numbers, counts or labels.
        train_Yvar: The noise variance of each row, if it is known.
        input_transform: The default maps the range of ``train_X`` to the unit cube.
        threshold: The level of interest. Candidates are then judged near it, and by the side of it
            that they put each run on. Without it, they are judged on the whole surface.
        above: Which side outputs that equal the threshold belong to.
        deterministic: Whether an input always gives the same output. By default repeated inputs
            settle that, and without any, candidates of both kinds compete.
        discrete: The columns that have no values between those that were run, such as a switch.
        num_particles: How many GPs stand for the mixture and the doubt about its hyperparameters.
            The default is 12, and fewer from 200 distinct inputs on.
        guess: For labels, the chance of a success by luck alone, as `ProbitGP` has it. By default,
            and given a threshold, candidates with none, a quarter and a half compete.
        lapse: Likewise the chance of a failure however easy the trial: none or a tenth. If one of
            the two is given, the other is zero.
        min_lengthscale: As a share of each input's range. Finer detail is taken as noise.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model
        >>> from botorch_levelset.models import AutoGP
        >>> X = torch.linspace(0, 1, 12, dtype=torch.float64)[:, None]
        >>> model = fit_model(AutoGP(X, (9 * X).exp(), threshold=100))
        >>> round(model.posterior(X.new_tensor([[0.5]])).mean.item())  # exp(4.5)
        90
    """

    traits = Trait.JUDGED_ON_THE_QUESTION
    noises: tuple[str, ...] = ()  # A subclass may narrow the table to these.
    approximation: Approximation | None = None  # A subclass may give up the exact posterior.

    _supports_cache_root = False  # BoTorch's cached sampling would drop the mixture.

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        input_transform: InputTransform | None = DEFAULT,
        *,
        threshold: float | None = None,
        above: bool = True,
        deterministic: bool | None = None,
        discrete: Sequence[int] = (),
        num_particles: int | None = None,
        guess: float | None = None,
        lapse: float | None = None,
        min_lengthscale: float = 0.0,
    ) -> None:
        data = Data.of(train_X, train_Y, train_Yvar)
        d = train_X.shape[-1]
        if data.batch_shape:
            raise UnsupportedError(
                f"{type(self).__name__} takes one set of data, but train_Y has shape "
                f"{shape_of(train_Y)}. Build one model for each."
            )
        check_flag("above", above)
        if deterministic is not None:
            check_flag("deterministic", deterministic)
        if deterministic and train_Yvar is not None and train_Yvar.any():
            raise ValueError("deterministic=True means no noise, but train_Yvar is not all zero.")
        if not set(discrete) <= set(range(d)):
            raise ValueError(f"discrete must hold columns from 0 to {d - 1}, but is {discrete!r}.")
        super().__init__(data, input_transform, None)
        self.threshold = None if threshold is None else as_number("threshold", threshold)
        self.above = bool(above)
        self.deterministic = deterministic
        self.discrete = tuple(discrete)
        self.num_particles = (
            None if num_particles is None else as_count("num_particles", num_particles)
        )
        self.min_lengthscale = as_number("min_lengthscale", min_lengthscale)
        if not 0 <= self.min_lengthscale <= 1:
            raise ValueError(f"min_lengthscale must be from 0 to 1, but is {min_lengthscale:g}.")
        is_told = guess is not None or lapse is not None
        self.rates = checked_rates(guess or 0, lapse or 0) if is_told else None
        if self.rates is not None and self.threshold is not None:
            check_between_rates(self.threshold or 0.5, *self.rates)
        self.likelihood = VaryingNoise().to(train_X).requires_grad_(False)  # BoTorch needs one.
        self.stored = StoredFit(self.kernel_inputs())
        self.data_changed()

    # The fit.

    @kept
    def observed(self) -> Outputs:
        """What the outputs show before any fit."""
        return self.outputs_of(self.data)

    def outputs_of(self, data: Data) -> Outputs:
        """Return `observed` as it would be for other data."""
        y = data.Y[:, 0]
        is_exact = self.deterministic
        variance = None if data.Yvar is None else data.Yvar[:, 0].double()
        if variance is not None and not variance.any():
            variance = None
            is_exact = first_conflict(y, data.replicates) is None
        if is_exact is None:
            is_exact = shows_determinism(y, data.replicates)
        steps = input_steps(getattr(self, "input_transform", None))
        return Outputs(
            U=self._inputs.of_runs(data.sites),
            y=y.double(),
            variance=variance,
            groups=data.replicates,
            threshold=None if self.threshold is None else as_written(self.threshold, y.double()),
            above=self.above,
            deterministic=is_exact,
            sources=next((step.sources for step in steps if hasattr(step, "sources")), ()),
            own_units=_to_own_units(steps),
            rates=self.rates,
            min_lengthscale=self.min_lengthscale,
            allows_laws=self.approximation is None,
            noises=self.noises,
        )

    @property
    def _inputs(self) -> InputMap:
        return input_map(getattr(self, "input_transform", None), self.data.X, frozen=True)

    @outside_inference_mode
    @torch.no_grad()
    def fit_itself(self, warm_start: Model | None) -> None:
        make_ordinary(self)
        y = self.observed
        earlier = self if warm_start is None else warm_start
        is_alike = earlier.stored.theta.shape == self.stored.theta.shape
        screened_at = int(earlier.stored.screened_at)
        screen = (
            warm_start is None
            or not screened_at <= len(y.y) < tuning.RESCREEN_GROWTH * screened_at
            or not set(pairs_for(y)) <= set(pairs_for(earlier.observed))
        )
        by_neighbours = self.approximation is not None and not self.approximation.inducing
        fits = select(y, earlier.stored.fits() if is_alike else None, screen, by_neighbours)
        self.stored = StoredFit.of(fits, y, 0 if y.is_flat else len(y.y) if screen else screened_at)
        self.__dict__.pop("_belief", None)

    def fits(self) -> Fits:
        """Return the candidates that have a weight. Fit first, if need be."""
        if not self.stored.holds(self.observed):
            self.fit_itself(None)
        fits = self.stored.fits()
        assert fits is not None
        return fits

    @property
    def candidates(self) -> dict[str, list[Any]]:
        """Columns for a data frame: each candidate's parts and its weight, the heaviest first."""
        fits = self.fits()
        table = {name: [getattr(each, name) for each in fits.candidates] for name in BLOCKS}
        return {**table, "weight": fits.score.softmax(0).tolist()}

    @property
    def noise_kind(self) -> str:
        """The best candidate's noise, in the words of `Study.model_choice`."""
        return NOISES[self.fits().candidates[0].noise].kind

    # Predictions.

    def belief(self) -> MixtureBelief:
        """Return the particles' posteriors, in their latent units, as a frozen object."""
        return self._belief

    @kept
    @torch.no_grad()
    def _belief(self) -> MixtureBelief:
        fits = self.fits()
        y = self.observed
        X = self.data.sites
        sources = y.sources or range(y.U.shape[-1])
        belief = mixture_belief(
            fits,
            self.stored.links_of(fits),
            X,
            self._inputs,
            y,
            self.particle_count,
            may_curve=X.new_tensor([j not in self.discrete for j in sources]).bool(),
            approximation=self.approximation,
        )
        return replace(belief, whole=DiscreteColumns.of([self], self.data.X, self.discrete))

    @property
    def particle_count(self) -> int:
        return self.num_particles or max(min(12, 2400 // len(self.data.replicates)), 1)

    def readout(self) -> Readout:
        """A subclass with a ``posterior`` of its own is read through that."""
        is_changed = is_overridden(self, "posterior", since="belief")
        is_mixture = not is_changed or belief_of(self) is self.belief()
        return MixtureReadout(self) if is_mixture else ModelReadout(self)

    def variant(self, **changes: Any) -> Self:
        """Return a shallow copy with another ``data``, ``num_particles`` or ready ``belief``."""
        model = copy(self)
        changes["_modules"] = dict(self._modules)  # A new fit of either must not reach the other.
        if "data" not in changes:
            changes["observed"] = self.observed
        if "belief" in changes:
            changes["_belief"] = changes.pop("belief")
        model.__dict__.update(changes)
        return model

    @cached_property
    def kriging_model(self) -> KrigingGP:
        """A plain GP of the same runs, for a criterion that needs a single one."""
        data = self.data
        transform = deepcopy(getattr(self, "input_transform", None))
        noise = 0 * data.Y if self.observed.deterministic else data.Yvar
        return fit_model(KrigingGP(data.X, data.Y, noise, input_transform=transform))

    def _posterior_at(self, X: Tensor, observation_noise: bool | Tensor) -> MixturePosterior:
        belief = self.belief()
        points = belief.at(X.unsqueeze(-3))
        covariance = partial(belief.covariance, points, points)
        return output_posterior(belief, points, covariance, observation_noise, X)

    def success_probability(self, X: Tensor) -> Tensor:
        """Return the chance that a run succeeds, as ``... x n``, if the outputs are labels."""
        if not self.observed.is_binary:
            raise ValueError("The outputs are not labels. Use posterior(X).mean for their mean.")
        failure = min(self.observed.least, 0)
        return (self.posterior(X.unsqueeze(-2)).mean[..., 0, 0] - failure) / (1 - failure)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Any:
        """Return a copy with more runs and the same fit, or a `Fantasy` for a batch of them."""
        if X.dim() == Y.dim() == 2 and not (X.requires_grad or Y.requires_grad):
            if self.data.Yvar is not None and noise is None:
                noise = self.belief().weights @ self.belief().output_variance(self.belief().at(X))
                noise = noise.unsqueeze(-1).to(Y)
            return super().condition_on_observations(X, Y, noise)
        check_points("X", X, self.data.X)
        check_rows(X, Y, noise, ("X", "Y", "noise"))
        return Fantasy(self.belief(), X, Y, noise)

    @staticmethod
    def check_outputs(name: str, Y: Tensor, guess: Any = None, lapse: Any = None) -> None:
        if guess is not None or lapse is not None:
            rule = "labels 0 and 1, as there is a guess or a lapse rate"
            check_each(name, Y, (Y == 0) | (Y == 1), rule, "Compare them with a level.")

    def data_changed(self) -> None:
        super().data_changed()
        for name in DERIVED:
            self.__dict__.pop(name, None)
        self.check_outputs("train_Y", self.data.Y, *self.rates or ())
        if self.deterministic:
            check_repeatable("train_Y", self.data.Y[:, 0], self.data.replicates)

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name not in DERIVED}
