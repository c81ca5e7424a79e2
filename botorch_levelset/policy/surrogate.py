"""A study's model, refitted on a schedule that thins out as the data grow."""

import logging
import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from typing import Any, Self

import torch
from botorch.exceptions import InputDataWarning, ModelFittingError
from botorch.models.model import Model
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from botorch_levelset._autograd import outside_inference_mode
from botorch_levelset._checks import MAX_SITES, check_row_count, check_site_count
from botorch_levelset._copies import copied
from botorch_levelset._traits import Trait
from botorch_levelset.belief import belief_of
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.level_set.part import Part
from botorch_levelset.models import AutoGP, VecchiaGP
from botorch_levelset.models.auto.outputs import check_repeatable
from botorch_levelset.models.auto.table import TABLE_SIZE
from botorch_levelset.models.base import SiteGP
from botorch_levelset.models.fitting import Effort, SampledModel, fit_with
from botorch_levelset.models.probit import ProbitGP, are_labels
from botorch_levelset.models.surprise import Surprises, of_groups, of_new_runs
from botorch_levelset.policy.registry import MODELS, Spec, model_spec
from botorch_levelset.policy.settings import Settings
from botorch_levelset.storage import codec
from botorch_levelset.storage.results import Results

logger = logging.getLogger(__name__)

GROWTH = 1.1
"""Hyperparameters are fitted again once the runs, or the distinct inputs, grow by this factor."""
RESTART = 1.5
"""A fit only goes on from the last one, unless the runs have passed a power of this."""
TOLERANCE = 3e-3
"""In nats. The next runs will move the peak of the evidence by far more. As a step grows dear
it rises, to one nat at 2,000 sites: the last step, which is not checked, then gains nearly all."""
MANY_SITES = 5000
"""With more distinct inputs than this, `VecchiaGP` is quicker, and the default moves to it."""
RECENT = 32
"""Between fits, fewer than this many of the latest runs extend the default model's factors."""
LATEST = 0.2
"""The share of the runs whose forecasts are kept. The model has since learned from the rest."""
RESOLVED = 10
"""The model behind a quantile has about this many runs within a lengthscale, at least. It would
otherwise take rare spikes for narrow peaks of the mean, and leave them out of the noise."""


@dataclass(frozen=True)
class Choice:
    """The kind of model that a study uses, and why. Print it for a sentence."""

    kind: str
    reason: str
    runs: int = 0  # how many runs all the candidates were last compared on

    @classmethod
    def of(cls, model: Model, name: str) -> Self:
        if not isinstance(model, AutoGP):
            return cls(name, "the study's settings call for it.")
        best = {name: column[0] for name, column in model.candidates.items()}
        reason = (
            f"the best at predicting runs that it has not seen, with the {best['link']!r} link "
            f"and the {best['kernel']!r} kernel ({best['weight']:.0%} of the weight)."
        )
        if isinstance(model, VecchiaGP):
            reason += " There are so many distinct inputs that VecchiaGP approximates it."
        return cls(model.noise_kind, reason, int(model.screened_at))

    def __str__(self) -> str:
        return f"{self.kind}: {self.reason}"


@dataclass(frozen=True)
class Fit:
    """A model of the first ``size`` results."""

    model: Model
    size: int
    choice: Choice
    knows_noise: bool


class Surrogate:
    """Makes models of a growing list of runs."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.spec = model_spec(settings.model, settings.replicates, settings.gradients)
        self._anchor: Fit | None = None  # the last scheduled fit
        self._latest: Fit | None = None  # the last fit, scheduled or not
        self._copy: tuple[Fit, Model] | None = None
        self._planning: Model | None = None  # the last plan's model, of the first _seen results
        self._base: tuple[Fit, int, Model] | None = None  # a fit, conditioned on so many results
        self._seen, self._scored = 0, list[list[float]]()

    def fit_to(self, results: Results) -> Fit:
        """Return a fit to all the runs. The schedule does not notice."""
        if not len(results):
            raise RuntimeError("The study has no results yet. Call run, or ask and tell, first.")
        self._forget_if_changed(results)
        if self._latest is None or self._latest.size != len(results):
            self._latest = self._fit(results)
        return self._latest

    def refit(self, results: Results) -> Fit:
        """Fit any runs now, starting from the last fit. They need not extend the earlier ones."""
        self._anchor = self._latest = self._fit(results)
        return self._anchor

    def users_copy(self, results: Results) -> Model:
        """Return a model of that fit which the user may change."""
        fit = self.fit_to(results)
        if self._copy is None or self._copy[0] is not fit:
            is_slow = isinstance(fit.model, VecchiaGP)
            self._copy = fit, fit.model.twin() if is_slow else copied(fit.model)
        return self._copy[1]

    def updated(self, results: Results) -> Model:
        """Return a model of all the runs, whose hyperparameters may come from fewer of them."""
        self._forget_if_changed(results)
        self._scored, self._seen = self._scored_up_to(results), len(results)
        if self._anchor is None or self._is_due(self._anchor, results):
            self._anchor = self.fit_to(results)
        self._planning = self._extended(self._anchor, results)
        return self._planning

    def _extended(self, fit: Fit, results: Results) -> Model:
        """Return a model of these runs with that fit's hyperparameters.

        It depends on nothing else, such as the plans in between, so a reopened study goes on alike.
        """
        if not isinstance(fit.model, AutoGP):
            return self._conditioned(fit.model, results[fit.size :], fit)
        size = len(results)
        if self._settings.target.is_about_the_mean:  # A quantile needs the runs merged into sites.
            size -= (size - fit.size) % RECENT
        if self._base is None or self._base[0] is not fit or self._base[1] != size:
            # A small probability's interval ends where the widest particles put it.
            model = fit.model.thinned(1 if self._settings.copula is None else 6)
            self._base = fit, size, self._conditioned(model, results[fit.size : size], fit)
        base, new, is_exact = self._base[2], results[size:], self._settings.deterministic
        if len(new):
            with suppress(NotPSDError):
                return base.informed(new.X, new.Y, 0 * new.Y if is_exact else new.Yvar)
        return self._conditioned(base, new, fit)

    def _conditioned(self, model: Model, new: Results, fit: Fit) -> Model:
        if not len(new):
            return model
        more: dict[str, Any] = {} if new.grad is None else {"grad": new.grad}
        if fit.knows_noise:
            more["noise"] = new.Yvar
        return model.condition_on_observations(new.X, new.Y, **more)

    def _first(self, size: int, results: Results) -> Results:
        """Return the first results as a model saw them when they were all."""
        return results[:size].censored(self._settings.target)

    def _knows_noise(self, results: Results) -> bool:
        is_used = self.spec.takes("train_Yvar") and not self._settings.deterministic
        return is_used and results.Yvar is not None

    def _forget_if_changed(self, results: Results) -> None:
        """One run without a standard error makes every model of known noise useless."""
        if self._latest is not None and self._latest.knows_noise != self._knows_noise(results):
            self.restore(None, results)

    def _scored_up_to(self, results: Results) -> list[list[float]]:
        """Add the runs that have come in since the last plan, as that plan's model saw them."""
        new = results[self._seen :]
        if not self._settings.target.is_about_the_mean:  # The outputs may have any shape.
            return []
        if self._anchor is None or not self._seen or not len(new):
            return self._scored
        is_news = results.replicates_differ and not results[: self._seen].replicates_differ
        if is_news and not self._knows_noise(results):
            return []  # The earlier models could not know of the noise.
        model = self._planning or self._extended(self._anchor, self._first(self._seen, results))
        Yvar = new.Yvar if self._knows_noise(results) else None
        runs = of_new_runs(model, new.X, new.Y[:, 0], self._settings.threshold, Yvar)
        if runs is None:
            return []
        scored = self._scored + torch.stack([runs.score, runs.side], dim=-1).tolist()
        most = 100 * (model.replicates if isinstance(model, ProbitGP) else 1)
        return scored[-math.ceil(min(LATEST * len(results), most)) :]

    def forecasts(self, results: Results) -> Surprises | None:
        """Return the latest runs, each scored by the last model that had not seen it."""
        self._forget_if_changed(results)
        if not (scored := self._scored_up_to(results)):
            return None
        X, y = results.X.double(), results.Y[:, 0].double()
        model = self._anchor and self._anchor.model
        runs = Surprises(X[-len(scored) :], y[-len(scored) :], *y.new_tensor(scored).T)
        if isinstance(model, ProbitGP) and model.replicates > 1:
            return of_groups(model, X, y, runs) or None
        return runs

    def _is_due(self, anchor: Fit, now: Results) -> bool:
        model, target = anchor.model, self._settings.target
        # Particles are carried from step to step, which is all that fitting them takes. Other
        # libraries' models condition each in its own way, if at all: a warm fit suits them all.
        if isinstance(model, SampledModel) or not isinstance(model, SiteGP):
            return len(now) > anchor.size
        return (
            len(now) >= GROWTH * anchor.size
            or len(now.sites) >= GROWTH * len(model.data.replicates)
            or self._cut(now.Y) != self._cut(now.Y[: anchor.size])
            or now.censoring(target).stand_ins != now[: anchor.size].censoring(target).stand_ins
            or (isinstance(model, AutoGP) and model.is_outgrown_by(now.data))
        )

    def snapshot(self) -> dict[str, Any] | None:
        """Return all that the schedule remembers, so that another process can go on alike."""
        if (fit := self._anchor) is None:
            return None
        forecasts = {"seen": self._seen, "scored": self._scored}
        return {
            "size": fit.size,
            **asdict(fit.choice),
            "values": fit.model.state_dict(),
            "table": TABLE_SIZE,
            **forecasts,
        }

    def restore(self, snapshot: Mapping[str, Any] | None, results: Results) -> None:
        self._anchor = self._latest = self._planning = None
        self._seen, self._scored = 0, []
        if snapshot is None:
            return
        try:
            size, choice = snapshot["size"], Choice(*(snapshot[key.name] for key in fields(Choice)))
            seen, scored = snapshot.get("seen", 0), snapshot.get("scored", [])
            if not len(scored) <= seen <= len(results) or not 0 < size <= len(results):
                raise ValueError("It is of more runs than there are.")
            model = self._unfitted(self._first(size, results))
            if isinstance(model, AutoGP) and snapshot.get("table") != TABLE_SIZE:
                logger.info("The stored fit knew fewer candidates, so it will be made again.")
                return
            model.load_state_dict(snapshot["values"])
            self._seen, self._scored = int(seen), [[float(a), float(b)] for a, b in scored]
            self._anchor = self._latest = Fit(
                model.eval(), size, choice, self._knows_noise(results)
            )
        except codec.ERRORS as error:  # The model's definition may have changed since.
            logger.warning("The stored fit does not load, so it will be made again: %r", error)

    def rebuilt(self, fit: Fit, results: Results) -> Model:
        """Return a model of these runs with the hyperparameters and transforms of that fit."""
        model = self._unfitted(results)
        model.load_state_dict(fit.model.state_dict())
        return model.eval()

    def _cut(self, Y: Tensor) -> float | None:
        """Return the level at which a classifier should cut the outputs, unless they are labels."""
        threshold = self._settings.threshold
        labels = threshold is not None and 0 <= threshold < 1 and are_labels(Y)
        return None if labels else threshold

    def check_outputs(self, Y: Tensor) -> None:
        """Refuse outputs that the model's likelihood rules out, before they are recorded."""
        if (check := getattr(self.spec.kind, "check_outputs", None)) is not None:
            Spec(check).build("Y", Y, **self.spec.options)

    def check_results(self, results: Results) -> None:
        """Refuse settings that the runs so far rule out."""
        self.check_outputs(results.Y)
        if self._settings.deterministic:
            check_repeatable("the results", results.Y[:, 0], results.groups)
        if self.spec.kind in MODELS.values():
            with warnings.catch_warnings(action="ignore"):
                self._unfitted(results)

    def trial_model(self, X: Tensor) -> Model | None:
        """Build one of this package's models on made-up labels, to refuse bad options early."""
        if self.spec.kind not in MODELS.values():
            return None
        grad = 0 * X if self._settings.gradients else None
        model = self._unfitted(Results(X, torch.ones_like(X[:, :1]), grad))
        if {"guess", "lapse"} & self.spec.options.keys():  # They rule some thresholds out.
            Part.of(belief_of(model), self._settings.target)
        return model

    def _spec_for(self, sites: int) -> Spec:
        is_default = self._settings.model == "auto" and self.spec.kind is AutoGP
        return Spec(VecchiaGP) if is_default and sites > MANY_SITES else self.spec

    def check_size(self, X: Tensor, more: Tensor) -> None:
        """Refuse more runs than the model can hold, before any time goes into reading them."""
        check_row_count(len(X) + len(more))
        if len(X) + len(more) > MAX_SITES:
            sites = len(Replicates.find(torch.cat([X, more])))
            check_site_count(sites, getattr(self._spec_for(sites).kind, "most_sites", sites))

    @outside_inference_mode
    def _unfitted(self, results: Results) -> Model:
        settings, spec = self._settings, self._spec_for(len(results.sites))
        offers: dict[str, Any] = {
            "train_grad": results.grad,
            "train_Yvar": 0 * results.Y if settings.deterministic else results.Yvar,
            "threshold": self._cut(results.Y),
        }
        if spec.is_ours:
            # Chosen runs make labels nearly separable, and Laplace's width would then draw the
            # design to places where the answer is long known.
            offers |= {"inference": "ep", "above": all(settings.target.ties)}
            if settings.target.is_about_the_mean:
                offers["replicates"] = settings.first_replicates
        else:  # A default of the user's own is a choice, like an argument that is bound.
            offers = {name: offers[name] for name in offers if spec.leaves_open(name)}
        by_column = settings.gradients or spec.takes("directions") or "covar_module" in spec.options
        offers |= {
            "input_transform": settings.space.input_transform(results.sites, by_column),
            "seed": settings.seed,
        }
        if spec.has(Trait.JUDGED_ON_THE_QUESTION):
            offers |= {
                "threshold": settings.threshold,
                "deterministic": settings.deterministic,
                "discrete": settings.space.switches,
            }
            if not settings.target.is_about_the_mean:
                free = settings.space.dim - len(settings.space.fixed)
                least = min((RESOLVED / len(results)) ** (1 / free), 0.25)
                offers |= {"threshold": None, "min_lengthscale": least}
        with spec.repeatably(0, results.X.device):
            return spec.build(results.X, results.Y, **offers)

    def _fit(self, results: Results) -> Fit:
        model, Y, anchor = self._unfitted(results), results.Y, self._anchor
        is_cut = isinstance(model, ProbitGP) and model.threshold
        if is_cut and len(Y.unique()) <= min(3, len(Y) / 3):
            warnings.warn(
                f"The outputs {Y.unique().tolist()} are taken as real values and cut at "
                f"{model.threshold:g}. For a success probability, return labels 0 and 1 only, "
                "and give a threshold between 0 and 1.",
                InputDataWarning,
                stacklevel=2,
            )
        is_warm, tolerance = False, max(TOLERANCE, min(len(results.sites) / 2000, 1) ** 4)
        if anchor is not None:
            before, now = (int(math.log(size, RESTART)) for size in (anchor.size, len(results)))
            # The new runs may rule the old hyperparameters out.
            with suppress(ModelFittingError):
                fit_with(Effort(tolerance, restarts=before != now), model, anchor.model)
                is_warm = True
        if not is_warm:
            fit_with(Effort(tolerance), model, None)
        fit = Fit(model, len(results), Choice.of(model, self.spec.name), self._knows_noise(results))
        logger.info("Fitted %d runs. The model is %s", fit.size, fit.choice)
        return fit
