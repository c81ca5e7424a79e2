"""The default model: many candidates, averaged by how well each answers the question."""

from collections.abc import Callable, Sequence
from copy import copy, deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.models.transforms.input import InputTransform, Normalize
from botorch.utils.types import DEFAULT
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_levelset._autograd import outside_inference_mode
from botorch_levelset._checks import (
    as_count,
    as_number,
    check_each,
    check_flag,
    check_points,
    shape_of,
)
from botorch_levelset._copies import copied, make_ordinary
from botorch_levelset._neighbours import sampled
from botorch_levelset._traits import Trait
from botorch_levelset.belief.mixture import MixtureBelief
from botorch_levelset.belief.noise import GivenNoise
from botorch_levelset.belief.transforms import InputMap, input_map, input_steps
from botorch_levelset.belief.whole import Whole
from botorch_levelset.inference.links import Links
from botorch_levelset.models.auto.fantasy import Fantasy
from botorch_levelset.models.auto.fits import Fits
from botorch_levelset.models.auto.noises import NOISES
from botorch_levelset.models.auto.outputs import (
    Outputs,
    as_written,
    check_repeatable,
    first_conflict,
    shows_determinism,
)
from botorch_levelset.models.auto.particles import Approximation, informed, mixture_belief
from botorch_levelset.models.auto.posterior import output_posterior
from botorch_levelset.models.auto.search import ALIVE, search
from botorch_levelset.models.auto.table import Candidate, links_of, pairs_for
from botorch_levelset.models.data import Data, check_rows
from botorch_levelset.models.fitting import FitsItself, fit_model
from botorch_levelset.models.kriging import KrigingGP
from botorch_levelset.models.noise_process import VaryingNoise
from botorch_levelset.models.posteriors import MixturePosterior
from botorch_levelset.models.probit import check_between_rates, checked_rates

RESCREEN = 1.25
"""A warm fit lets the whole table compete again once the runs have grown by this factor."""
SMOOTHED = 4096
"""Known noise is carried to new inputs from at most this many sites."""


def _unscaled(own_units: Callable[[Tensor], Tensor], box: Tensor, U: Tensor) -> Tensor:
    return own_units(box[0] + (box[1] - box[0]) * U)


class AutoGP(FitsItself):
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

    _supports_cache_root = False  # BoTorch's cached sampling would drop the mixture.
    parts: Tensor
    theta: Tensor
    score: Tensor
    link_table: Tensor
    screened_at: Tensor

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
        data, d = Data.of(train_X, train_Y, train_Yvar), train_X.shape[-1]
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
        super().__init__(data, None, input_transform, None)
        self.threshold = None if threshold is None else as_number("threshold", threshold)
        self.above, self.deterministic, self.discrete = bool(above), deterministic, tuple(discrete)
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
        # The fit, in a fixed number of slots, so that a state dict suits any number of runs.
        blank = train_X.new_zeros(ALIVE, 1, dtype=torch.float64)
        self.register_buffer("parts", blank.long().repeat(1, 4) - 1)
        self.register_buffer("theta", blank.repeat(1, 4 * self._kernel_inputs().shape[-1] + 3))
        self.register_buffer("score", blank[:, 0].clone())
        self.register_buffer("link_table", blank.repeat(1, 7))
        self.register_buffer("screened_at", blank.long()[0, 0].clone())
        self._data_changed()

    def _set_kernel(self, covar_module: Kernel | None, inputs: Tensor) -> None:
        """The kernels are the candidates' own."""

    # The fit.

    @property
    @outside_inference_mode
    def _outputs(self) -> Outputs:
        if "outputs" not in self._memo:
            self._memo["outputs"] = self._read(self.data)
        return self._memo["outputs"]

    def _read(self, data: Data) -> Outputs:
        y, groups, is_exact = data.Y[:, 0], data.replicates, self.deterministic
        variance = None if data.Yvar is None else data.Yvar[:, 0].double()
        if variance is not None and not variance.any():
            variance, is_exact = None, first_conflict(y, groups) is None
        if is_exact is None:
            is_exact = shows_determinism(y, groups)
        y, U = y.double(), self._inputs.of_runs(data.sites)
        threshold = None if self.threshold is None else as_written(self.threshold, y)
        return Outputs(
            U,
            y,
            variance,
            groups,
            threshold,
            self.above,
            is_exact,
            self._sources,
            self._own_units,
            self.rates,
            self.min_lengthscale,
            allows_laws=self._approximation is None,
            noises=self.noises,
        )

    @property
    def _sources(self) -> tuple[int, ...]:
        """The input that each of the kernel's columns comes from, if the transform says so."""
        steps = input_steps(getattr(self, "input_transform", None))
        return next((step.sources for step in steps if hasattr(step, "sources")), ())

    @property
    def _own_units(self) -> Callable[[Tensor], Tensor]:
        """The way back from the kernel's columns, up to a shift and a factor, if there is one."""
        match input_steps(getattr(self, "input_transform", None)):
            case [scales, Normalize() as unit] if hasattr(scales, "own_units"):
                return partial(_unscaled, scales.own_units, unit.bounds.double().clone())
        return Tensor.double

    def _alive(self) -> Fits | None:
        candidates = [Candidate.numbered(row) for row in self.parts.tolist() if row[0] >= 0]
        if not candidates:
            return None
        theta, score = (each[: len(candidates)].double() for each in (self.theta, self.score))
        return Fits(candidates, theta, score, torch.zeros_like(score))

    def _holds(self, y: Outputs) -> bool:
        """Whether there is a fit, and its candidates can hold these outputs."""
        if (alive := self._alive()) is None:
            return False
        links = Links.of(self.link_table[: len(alive.candidates)])
        # Runs scatter beyond the two levels of a link between outcomes. Only their mean does not.
        links = links[[i for i, c in enumerate(alive.candidates) if c.noise != "two outcomes"]]
        is_inside = links.reach(y.least).all() and links.reach(y.most).all()
        was_flat = int(self.screened_at) == 0
        suits = {each[2:] for each in alive.candidates} <= set(pairs_for(y))
        return bool(is_inside) and suits and was_flat == y.is_flat

    def is_outgrown_by(self, data: Data) -> bool:
        """Whether these runs, the model's own among them, rule any of its candidates out."""
        return not self._holds(self._read(data))

    @outside_inference_mode
    @torch.no_grad()
    def _fit(self, warm_start: Model | None) -> None:
        make_ordinary(self)
        y, earlier = self._outputs, self if warm_start is None else warm_start
        alive = earlier._alive() if earlier.theta.shape == self.theta.shape else None
        screened_at, sizes = int(earlier.screened_at), self._approximation
        is_due = not screened_at <= len(y.y) < RESCREEN * screened_at
        screen = (
            is_due
            or warm_start is None
            or not set(pairs_for(y)) <= set(pairs_for(earlier._outputs))
        )
        fits = search(y, alive, screen, by_neighbours=sizes is not None and not sizes.inducing)
        count = len(fits.candidates)
        self.parts.fill_(-1)[:count] = self.parts.new_tensor([c.numbers for c in fits.candidates])
        self.theta[:count], self.score[:count] = fits.theta, fits.score - fits.score.max()
        self.link_table[:count] = links_of(fits.candidates, y).table
        self.screened_at.fill_(0 if y.is_flat else len(y.y) if screen else screened_at)
        self._memo = {"outputs": y}

    @property
    def _inputs(self) -> InputMap:
        return input_map(getattr(self, "input_transform", None), self.data.X, frozen=True)

    def _fits(self) -> Fits:
        if not self._holds(self._outputs):
            self._fit(None)
        alive = self._alive()
        assert alive is not None
        return alive

    @property
    def candidates(self) -> dict[str, list[Any]]:
        """Columns for a data frame: each candidate's parts and its weight, the heaviest first."""
        fits = self._fits()
        columns = zip(Candidate._fields, zip(*fits.candidates, strict=True), strict=True)
        table = {name: list(column) for name, column in columns}
        return {**table, "weight": fits.score.softmax(0).tolist()}

    @property
    def noise_kind(self) -> str:
        """The best candidate's noise, in the words of `Study.model_choice`."""
        return NOISES[self._fits().candidates[0].noise].kind

    @property
    def finest_mean(self) -> float:
        """The least change of a mean that noisy outputs in steps can show: one step in one run."""
        y = self._outputs
        are_steps = y.deterministic is False and len(y.typical.unique()) <= len(y.typical) / 2
        return 2 * y.resolution / len(y.y) * are_steps

    # Predictions.

    def belief(self) -> MixtureBelief:
        """Return the particles' posteriors, in their latent units, as a frozen object."""
        if "belief" not in self._memo:
            with torch.inference_mode(False), torch.no_grad():
                belief = self._mixture()
            self._memo["belief"] = belief
        return self._memo["belief"]

    def _mixture(self) -> MixtureBelief:
        fits, y, X = self._fits(), self._outputs, self.data.sites
        links, known = Links.of(self.link_table[: len(fits.candidates)].clone()), None
        if y.variance is not None:
            rows = sampled(X, SMOOTHED)
            known = GivenNoise(X[rows], (y.groups.sum(y.variance) / y.groups.counts)[rows])
        sources = y.sources or range(y.U.shape[-1])
        may_curve = X.new_tensor([j not in self.discrete for j in sources]).bool()
        count, sizes = self._particle_count, self._approximation
        belief = mixture_belief(fits, links, X, self._inputs, y, count, known, may_curve, sizes)
        return replace(belief, whole=Whole.of([self], self.data.X, self.discrete))

    @property
    def _particle_count(self) -> int:
        return self.num_particles or max(min(12, 2400 // len(self.data.replicates)), 1)

    @property
    def _approximation(self) -> Approximation | None:
        return None

    def twin(self) -> Self:
        """Return a copy that shares the belief, which is frozen, and may be slow to make."""
        model = copied(self)
        model._memo = {"belief": self.belief()}
        return model

    def thinned(self, least: int = 1) -> Self:
        """Return a copy with a few of the particles, which are enough to choose runs by."""
        if self._particle_count == 1:
            return self.twin()
        model = deepcopy(self, {id(self.data): self.data})
        # In more inputs a criterion has more integration points to spend its time on.
        share = self._particle_count // (4 if self.data.X.shape[-1] <= 3 else 6)
        model.num_particles = max(share, min(least, self._particle_count))
        return model

    @torch.no_grad()
    def informed(self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> Self:
        """Return a view with a few more runs, to choose runs by. Its `belief` is this one's `given`
        those, so whatever was computed from this one can be carried over."""
        Yvar = None if self.data.Yvar is None else Yvar
        if self._approximation or (Yvar is None and self.data.Yvar is not None):
            return self.condition_on_observations(X, Y, Yvar)  # It has no factor, or must guess.
        variance = None if Yvar is None or self._outputs.variance is None else Yvar[:, 0].double()
        model, belief = copy(self), informed(self.belief(), X, Y[:, 0].double(), variance)
        model.data = self.data.extended(X, Y, Yvar, None)
        model._memo = {"belief": belief, "before": self}
        return model

    @property
    def before(self) -> Self:
        """The model that this one was `informed` from, or else itself."""
        return self._memo.get("before", self)

    def reweighed(self, weights: Tensor) -> Self:
        """Return a copy whose particles have other weights, to choose runs by."""
        model = copy(self)
        model._memo = self._memo | {"belief": replace(self.belief(), weights=weights)}
        return model

    def kriging(self) -> KrigingGP:
        """Return a plain GP of the same runs, for a criterion that needs a single one."""
        if "kriging" not in self._memo:
            data, transform = self.data, deepcopy(getattr(self, "input_transform", None))
            noise = 0 * data.Y if self._outputs.deterministic else data.Yvar
            self._memo["kriging"] = fit_model(
                KrigingGP(data.X, data.Y, noise, input_transform=transform)
            )
        return self._memo["kriging"]

    def _posterior_at(self, X: Tensor, observation_noise: bool | Tensor) -> MixturePosterior:
        belief = self.belief()
        points = belief.at(X.unsqueeze(-3))
        covariance = partial(belief.covariance, points, points)
        return output_posterior(belief, points, covariance, observation_noise, X)

    def success_probability(self, X: Tensor) -> Tensor:
        """Return the chance that a run succeeds, as ``... x n``, if the outputs are labels."""
        if not self._outputs.is_binary:
            raise ValueError("The outputs are not labels. Use posterior(X).mean for their mean.")
        failure = min(self._outputs.least, 0)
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

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise UnsupportedError(
            "AutoGP is a mixture, with no single prior or evidence. Fit it with fit_model, and use "
            "its posterior."
        )

    forward = log_evidence = _infer = _refuse

    @staticmethod
    def check_outputs(name: str, Y: Tensor, guess: Any = None, lapse: Any = None) -> None:
        if guess is not None or lapse is not None:
            rule = "labels 0 and 1, as there is a guess or a lapse rate"
            check_each(name, Y, (Y == 0) | (Y == 1), rule, "Compare them with a level.")

    def _data_changed(self) -> None:
        super()._data_changed()
        self.check_outputs("train_Y", self.data.Y, *self.rates or ())
        if self.deterministic:
            check_repeatable("train_Y", self.data.Y[:, 0], self.data.replicates)
