"""A fitted model, brought up to date with later runs but not fitted again."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import torch
from botorch.models.model import Model
from linear_operator.utils.errors import NotPSDError

from botorch_levelset import tuning
from botorch_levelset.auto.particles import with_more_runs
from botorch_levelset.models.auto import AutoGP
from botorch_levelset.policy.settings import Settings
from botorch_levelset.storage.results import Results
from botorch_levelset.utils.copies import copied


@dataclass(frozen=True)
class PlanningModel:
    """A model of all the runs so far, to choose the next ones by.

    Attributes:
        base: For the default model, the one with all but the latest runs whose belief this one's
            extends. Whatever was computed from that can be updated cheaply. It may be the same.
    """

    model: Model
    base: AutoGP | None = None

    @classmethod
    def of(cls, model: Model) -> Self:
        return cls(model, model if isinstance(model, AutoGP) else None)

    @property
    def noise_kind(self) -> str | None:
        """What the default model takes the noise to be. Other models have no such choice."""
        return None if self.base is None else self.base.noise_kind


class Updates:
    """Conditions a fit of the first ``size`` results on the later ones."""

    def __init__(self, model: Model, size: int, knows_noise: bool, settings: Settings) -> None:
        self.model = model
        self.size = size
        self.knows_noise = knows_noise
        self.settings = settings

    @staticmethod
    def of(model: Model, size: int, knows_noise: bool, settings: Settings) -> "Updates":
        kind = Updates if PlanningModel.of(model).base is None else MixtureUpdates
        return kind(model, size, knows_noise, settings)

    def can_take(self, results: Results) -> bool:
        """Whether these runs can be added without a new fit.

        A sampled model is updated by its fit, and other libraries' models each in their own way.
        """
        return getattr(self.model, "has_point_estimates", False) or len(results) <= self.size

    def with_runs(self, results: Results) -> PlanningModel:
        """The model depends on the fit and the runs alone, so a reopened study goes on alike."""
        return PlanningModel(self._conditioned(self.model, results[self.size :]))

    def users_copy(self) -> Model:
        """Return a copy of the fit that the user may change."""
        return copied(self.model)

    def description(self, name: str) -> tuple[str, str, int]:
        """Return the kind of model, the reason for it, and the runs on which it was chosen."""
        return name, "the study's settings call for it.", 0

    def _conditioned(self, model: Model, new: Results) -> Model:
        if not len(new):
            return model
        more: dict[str, Any] = {} if new.grad is None else {"grad": new.grad}
        if self.knows_noise:
            more["noise"] = new.Yvar
        return model.condition_on_observations(new.X, new.Y, **more)


class MixtureUpdates(Updates):
    """For the default model. It plans with a few particles, and adds the latest runs to their
    Cholesky factors."""

    _base: tuple[int, AutoGP] | None = None  # the thinned fit, conditioned on so many results

    def can_take(self, results: Results) -> bool:
        return self.model.stored.holds(self.model.outputs_of(results.data))

    def with_runs(self, results: Results) -> PlanningModel:
        size = len(results)
        if self.settings.target.is_about_the_mean:  # A quantile needs the runs merged into sites.
            size -= (size - self.size) % tuning.MOST_APPENDED
        if self._base is None or self._base[0] != size:
            self._base = size, self._conditioned(self._thinned(), results[self.size : size])
        base = self._base[1]
        new = results[size:]
        if len(new) and base.approximation is None:
            with suppress(NotPSDError):
                return PlanningModel(self._appended(base, new), base)
        return PlanningModel.of(self._conditioned(base, new))

    def users_copy(self) -> Model:
        """The copy shares the belief, which is frozen and may be slow to make."""
        return copied(self.model).variant(belief=self.model.belief())

    def description(self, name: str) -> tuple[str, str, int]:
        best = {key: column[0] for key, column in self.model.candidates.items()}
        reason = (
            f"the best at predicting runs that it has not seen, with the {best['link']!r} link "
            f"and the {best['kernel']!r} kernel ({best['weight']:.0%} of the weight)."
        )
        if self.model.approximation is not None:
            reason += " There are so many distinct inputs that VecchiaGP approximates it."
        return self.model.noise_kind, reason, int(self.model.stored.screened_at)

    def _thinned(self) -> AutoGP:
        """Return the fit with a few of its particles, which are enough to choose runs by."""
        count = self.model.particle_count
        if count == 1:
            return self.model
        # In more inputs a criterion has more integration points to spend its time on.
        share = count // (4 if self.settings.space.dim <= 3 else 6)
        # A small probability's interval ends where the widest particles put it.
        least = 1 if self.settings.copula is None else 6
        return self.model.variant(num_particles=max(share, min(least, count)))

    @torch.no_grad()
    def _appended(self, base: AutoGP, new: Results) -> AutoGP:
        Yvar = 0 * new.Y if self.settings.deterministic else new.Yvar
        Yvar = None if base.data.Yvar is None else Yvar
        variance = None if Yvar is None or base.observed.variance is None else Yvar[:, 0].double()
        belief = with_more_runs(base.belief(), new.X, new.Y[:, 0].double(), variance)
        return base.variant(data=base.data.extended(new.X, new.Y, Yvar, None), belief=belief)
