"""A study's model, refitted on a schedule that thins out as the data grow."""

import logging
import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import torch
from botorch.exceptions import InputDataWarning, ModelFittingError, UnsupportedError
from botorch.models.model import Model

from botorch_levelset import tuning
from botorch_levelset.models.fitting import Effort, fit_with
from botorch_levelset.policy.model_builder import ModelBuilder
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.updates import PlanningModel, Updates
from botorch_levelset.readout.base import readout_of
from botorch_levelset.readout.surprises import Surprises
from botorch_levelset.storage import codec
from botorch_levelset.storage.results import Results

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Choice:
    """The kind of model that a study uses, and why. Print it for a sentence."""

    kind: str
    reason: str
    runs: int = 0  # how many runs all the candidates were last compared on

    def __str__(self) -> str:
        return f"{self.kind}: {self.reason}"


class Fit:
    """A model of the first ``size`` results, which have that many distinct inputs or ``sites``."""

    def __init__(
        self, model: Model, results: Results, builder: ModelBuilder, settings: Settings
    ) -> None:
        self.model = model
        self.size = len(results)
        self.sites = len(results.sites)
        self.knows_noise = builder.knows_noise(results)
        self.updates = Updates.of(model, self.size, self.knows_noise, settings)
        self._name = builder.spec.name

    @cached_property
    def choice(self) -> Choice:
        return Choice(*self.updates.description(self._name))

    @cached_property
    def users_copy(self) -> Model:
        return self.updates.users_copy()


class Surrogate:
    """Keeps a model of one part of the target as its runs come in.

    Planning uses the last scheduled fit, with the later runs added. An answer uses a fit to all the
    runs, which the schedule does not notice. So looking at the answer does not change the design.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.builder = ModelBuilder(settings)
        self.forget()

    def forget(self) -> None:
        self._scheduled: Fit | None = None
        self._latest: Fit | None = None  # the last fit, scheduled or not
        self._planning: Model | None = None  # the last plan's model, of the first _seen results
        self._seen = 0
        self._scores: list[list[float]] = []  # of the latest runs, by models that had not seen them

    def fit_to(self, results: Results) -> Fit:
        """Return a fit to all the runs, for an answer."""
        if not len(results):
            raise RuntimeError("The study has no results yet. Call run, or ask and tell, first.")
        self._forget_if_noise_changed(results)
        if self._latest is None or self._latest.size != len(results):
            self._latest = self._fit(results)
        return self._latest

    def refit(self, results: Results) -> Fit:
        """Fit any runs now, starting from the last fit. They need not extend the earlier ones."""
        self._scheduled = self._latest = self._fit(results)
        return self._scheduled

    def updated(self, results: Results) -> PlanningModel:
        """Return a model of all the runs for planning, and fit it again if that is due."""
        self._forget_if_noise_changed(results)
        self._scores = self._scores_up_to(results)
        self._seen = len(results)
        if self._scheduled is None or self._is_due(self._scheduled, results):
            self._scheduled = self.fit_to(results)
        planning = self._scheduled.updates.with_runs(results)
        self._planning = planning.model
        return planning

    def _is_due(self, fit: Fit, now: Results) -> bool:
        target = self._settings.target
        then = now[: fit.size]
        return (
            len(now) >= tuning.REFIT_GROWTH * fit.size
            or len(now.sites) >= tuning.REFIT_GROWTH * fit.sites
            or self.builder.label_cut(now.Y) != self.builder.label_cut(then.Y)
            or now.censoring(target).stand_ins != then.censoring(target).stand_ins
            or not fit.updates.can_take(now)
        )

    def _fit(self, results: Results) -> Fit:
        model = self.builder.build(results)
        Y = results.Y
        earlier = self._scheduled
        if (cut := readout_of(model).label_cut) and len(Y.unique()) <= min(3, len(Y) / 3):
            warnings.warn(
                f"The outputs {Y.unique().tolist()} are taken as real values and cut at {cut:g}. "
                "For a success probability, return labels 0 and 1 only, and give a threshold "
                "between 0 and 1.",
                InputDataWarning,
                stacklevel=2,
            )
        # As each iteration costs more, the tolerance rises, to one nat at 2,000 sites.
        tolerance = max(tuning.FIT_TOLERANCE, min(len(results.sites) / 2000, 1) ** 4)
        is_warm = False
        if earlier is not None:
            before, now = (
                int(math.log(n, tuning.RESTART_GROWTH)) for n in (earlier.size, len(results))
            )
            with suppress(ModelFittingError):  # The new runs may rule the old hyperparameters out.
                fit_with(Effort(tolerance, restarts=before != now), model, earlier.model)
                is_warm = True
        if not is_warm:
            fit_with(Effort(tolerance), model, None)
        fit = Fit(model, results, self.builder, self._settings)
        logger.info("Fitted %d runs. The model is %s", fit.size, fit.choice)
        return fit

    def _forget_if_noise_changed(self, results: Results) -> None:
        """One run without a standard error makes every model of known noise useless."""
        latest = self._latest
        if latest is not None and latest.knows_noise != self.builder.knows_noise(results):
            self.forget()

    def _first(self, size: int, results: Results) -> Results:
        """Return the first results, with the stand-ins for infinite ones that they then had."""
        return results[:size].censored(self._settings.target)

    # Forecasts: how well each run was predicted before it was made.

    def forecasts(self, results: Results) -> Surprises | None:
        """Return the latest runs, each scored by the last model that had not seen it."""
        self._forget_if_noise_changed(results)
        if not (scores := self._scores_up_to(results)) or self._scheduled is None:
            return None
        X, y = results.X.double(), results.Y[:, 0].double()
        runs = Surprises(X[-len(scores) :], y[-len(scores) :], *y.new_tensor(scores).T)
        return readout_of(self._scheduled.model).regrouped(X, y, runs)

    @torch.no_grad()
    def _scores_up_to(self, results: Results) -> list[list[float]]:
        """Add the scores that the last plan's model gives the runs that have come in since."""
        settings = self._settings
        new = results[self._seen :]
        if not settings.target.is_about_the_mean:  # The outputs may have any shape.
            return []
        if self._scheduled is None or not self._seen or not len(new):
            return self._scores
        knows_noise = self.builder.knows_noise(results)
        shows_noise = results.replicates_differ and not results[: self._seen].replicates_differ
        if shows_noise and not knows_noise:  # The earlier models could not know of it.
            return []
        model = self._planning
        if model is None:
            model = self._scheduled.updates.with_runs(self._first(self._seen, results)).model
        readout = readout_of(model)
        Yvar = new.Yvar if knows_noise else None
        try:
            runs = readout.score_new_runs(
                new.X.double(), new.Y[:, 0].double(), settings.threshold, Yvar
            )
        except UnsupportedError:  # The model cannot predict outputs.
            return []
        scores = self._scores + torch.stack([runs.score, runs.side], dim=-1).tolist()
        count = min(tuning.FORECAST_SHARE * len(results), 100 * readout.runs_per_label)
        return scores[-math.ceil(count) :]

    # Storing it.

    def snapshot(self) -> dict[str, Any] | None:
        """Return all that the schedule remembers, so that another process can go on alike."""
        if (fit := self._scheduled) is None:
            return None
        forecasts = {"seen": self._seen, "scored": self._scores}
        return {
            "size": fit.size,
            **asdict(fit.choice),
            "values": fit.model.state_dict(),
            **forecasts,
        }

    def restore(self, snapshot: Mapping[str, Any] | None, results: Results) -> None:
        self.forget()
        if snapshot is None:
            return
        try:
            size = snapshot["size"]
            seen = snapshot.get("seen", 0)
            scores = [[float(a), float(b)] for a, b in snapshot.get("scored", [])]
            if not len(scores) <= seen <= len(results) or not 0 < size <= len(results):
                raise ValueError("It is of more runs than there are.")
            first = self._first(size, results)
            model = self.builder.build(first)
            if model.state_dict().keys() - snapshot["values"].keys():
                logger.info("The stored fit is another release's, so it will be made again.")
                return
            model.load_state_dict(snapshot["values"])
            fit = Fit(model.eval(), first, self.builder, self._settings)
        except codec.ERRORS as error:
            logger.warning("The stored fit does not load, so it will be made again: %r", error)
            return
        if fit.knows_noise == self.builder.knows_noise(results):
            self._scheduled = self._latest = fit
            self._seen = int(seen)
            self._scores = scores

    def rebuilt(self, fitted: Model, results: Results) -> Model:
        """Return a model of these runs with the hyperparameters and transforms of a fitted one."""
        model = self.builder.build(results)
        model.load_state_dict(fitted.state_dict())
        return model.eval()
