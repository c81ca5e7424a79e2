"""What all the criteria share: BoTorch's acquisition contract, met by way of a belief."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.acquisition.hints import LossIntegral, SearchHints
from botorch_levelset.acquisition.look_ahead import PendingBelief, PlannedRuns, Replication
from botorch_levelset.belief import belief_of
from botorch_levelset.belief.law import inflation_after
from botorch_levelset.belief.outputs import single_output
from botorch_levelset.models import AutoGP
from botorch_levelset.utils.autograd import outside_inference_mode
from botorch_levelset.utils.checks import as_count, check_finite, check_points, shape_of
from botorch_levelset.utils.copies import copy_attributes, follow
from botorch_levelset.utils.tensors import TINY, in_chunks

UNDERFLOW = -700.0
"""The log of about the least positive float64."""

MIRROR = -5000.0
"""A negative value ``v`` is shown to the optimiser as ``MIRROR - log(-v)``, below every log."""


class Criterion(AcquisitionFunction):
    """A score for a batch of runs, given the pending ones. Larger is better.

    A criterion is a snapshot: it keeps the belief that the model had when it was built. A subclass
    supplies the score, and calls `set_X_pending` once it is ready.
    """

    _is_an_expectation = False  # over the runs' outputs, and so in need of no inflation
    _takes_views = False  # whether its points may be other than the runs

    def __init__(
        self,
        model: Model,
        replicates: Replication,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        belief = belief_of(model, posterior_transform)
        if self._is_an_expectation and belief.inflation != 1:
            belief = replace(belief, inflation=1.0)
        super().__init__(model)
        self.belief = belief
        self._is_from_inference_mode = torch.is_inference_mode_enabled()
        if not callable(replicates) or belief.inflation != 1:
            replicates = as_count("replicates", replicates)
        self.replicates = replicates
        if belief.observed is not belief and not self._takes_views:
            raise UnsupportedError(
                f"{type(self).__name__} scores a run by the belief at that run, and no run "
                "observes a summary over uncontrolled inputs. Use SUR, ICU or IMSE."
            )
        if (sites := belief.observed.train_X) is not None:
            # A model that cannot tell the noise of a run is refused now, not in the optimiser.
            PlannedRuns.at(belief, sites[:1], self.replicates)

    @abstractmethod
    def _value(self, runs: PlannedRuns) -> Tensor:
        """Map ``b x P x q`` runs to ``b`` values."""

    @abstractmethod
    def _objective(self, runs: PlannedRuns) -> Tensor:
        """Return an increasing function of the value that is finite and well scaled."""

    def value(self, X: Tensor) -> Tensor:
        """Return the criterion in the user's units: ``batch x q x d`` inputs give ``batch``."""
        return self._map(self._value, X)

    def forward(self, X: Tensor) -> Tensor:
        """Return what an optimiser should see: an increasing function of `value`."""
        return self._map(self._objective, X)

    @property
    def X_pending(self) -> Tensor | None:
        """The pending runs. Assigning to it, as BoTorch's wrappers do, is `set_X_pending`."""
        return self._X_pending

    @X_pending.setter
    def X_pending(self, X_pending: Tensor | None) -> None:
        self.set_X_pending(X_pending)

    @outside_inference_mode
    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Name the ``p x d`` runs that have been started but have not returned."""
        pending = None
        if X_pending is not None:
            self._check_pending(X_pending)
            X_pending = X_pending.detach().clone()
            if len(X_pending):
                pending = PendingBelief.of(self.belief, X_pending, self.replicates)
        self._X_pending = X_pending
        self.pending_belief = pending
        self.ahead = pending or self.belief  # as it will be once the pending runs are in
        self._prepare()

    def search_hints(self) -> SearchHints:
        return SearchHints(takes_double=True, belief=self.belief.observed)

    def loss_integral(self, runs: int, most: int) -> LossIntegral | None:
        """Return its integral on at most about ``most`` points, if it has one, for a batch."""
        return None

    @property
    def _has_plain_runs(self) -> bool:
        """Whether a run has one output, and does not inflate the variance."""
        return self.belief.inflation == 1 and not self.belief.observed.has_outputs

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        follow(self, function, self.belief.weights)
        return super()._apply(function, recurse)

    def _check_pending(self, X_pending: Tensor) -> None:
        check_points("X_pending", X_pending, self.belief.observed.like)
        if X_pending.dim() != 2:
            raise ValueError(f"X_pending must have shape p x d, but has {shape_of(X_pending)}.")
        check_finite("X_pending", X_pending)

    def _prepare(self) -> None:
        """Do the work that depends on the pending runs but not on the candidate."""

    @property
    def _width(self) -> int:
        """How many numbers the score of one point involves."""
        return self.belief.width

    def _inflation(self, points: int) -> float:
        """Return the factor that so many points put on the variance, beyond the pending ones."""
        if callable(self.replicates):
            return 1.0
        counts = self.ahead.pending, self.ahead.pending + points
        before, after = (
            inflation_after(self.belief.law, self.belief.inflation, each * self.replicates)
            for each in counts
        )
        return after / before

    def _growth(self, variance: Tensor) -> Tensor:
        """Return the inflation before each point's turn, and after the last."""
        return variance.new_tensor([*map(self._inflation, range(variance.shape[-1] + 1))])

    def _in_turn(self, runs: PlannedRuns) -> tuple[PlannedRuns, Tensor]:
        """Return the runs, and the variance that each point has when its turn comes."""
        variance = runs.variance_in_turn()
        if self.belief.inflation == 1:
            return runs, variance
        growth = self._growth(variance)[:-1]
        return replace(runs, noise=growth * runs.noise), growth * variance

    def _map(self, score: Callable[[PlannedRuns], Tensor], X: Tensor) -> Tensor:
        check_points("X", X, self.belief.observed.like)
        if not X.numel():
            raise ValueError(f"X must hold at least one point, but has shape {shape_of(X)}.")
        if self._is_from_inference_mode and torch.is_grad_enabled():
            copy_attributes(self)  # Autograd refuses the tensors that were made there.
            self._is_from_inference_mode = False
        q, d = X.shape[-2:]
        scores = in_chunks(
            lambda chunk: score(PlannedRuns.at(self.ahead, chunk, self.replicates)),
            X.reshape(-1, 1, q, d),
            q * self._width,
        )
        return scores.reshape(X.shape[:-2] or (1,)).to(X.dtype)


class LogCriterion(Criterion):
    """A positive criterion. The optimiser sees its log, as it stalls on values below 1e-5."""

    _log = True  # BoTorch's mark of that.

    @abstractmethod
    def _log_value(self, runs: PlannedRuns) -> Tensor:
        """Map ``b x P x q`` runs to ``b`` finite logs."""

    def _value(self, runs: PlannedRuns) -> Tensor:
        log_value = self._log_value(runs)
        negative = log_value < MIRROR / 2
        return torch.where(negative, MIRROR - log_value, log_value).exp() * (1 - 2 * negative)

    def _objective(self, runs: PlannedRuns) -> Tensor:
        return self._log_value(runs)

    def _log_of(self, gain: Tensor, log_unit: Tensor | float = 0.0) -> Tensor:
        """Return the log of ``gain * exp(log_unit)``. Only inflation makes a gain negative."""
        if self.belief.inflation == 1:
            return log_unit + gain.clamp_min(TINY).log()
        return signed_log(gain, log_unit)


def single_gp(model: Model, posterior_transform: PosteriorTransform | None) -> Model:
    """Return the model of one output, or in place of the default mixture a plain GP of its runs."""
    model = single_output(model, posterior_transform)
    return model.kriging_model if isinstance(model, AutoGP) else model


def signed_log(gain: Tensor, log_unit: Tensor | float) -> Tensor:
    size = log_unit + gain.abs().clamp_min(TINY).log()
    return torch.where(gain < 0, MIRROR - size, size)


def squashed(log_value: Tensor) -> Tensor:
    """Take a second log where the value itself underflows.

    Next to an exact observation a log probability reaches -1e12, which would swamp the statistics
    by which BoTorch picks its starts.
    """
    depth = (UNDERFLOW - log_value).clamp_min(0)
    return torch.where(depth > 0, UNDERFLOW - depth.log1p(), log_value)
