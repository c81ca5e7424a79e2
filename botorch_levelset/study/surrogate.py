"""A study's model, refitted on a schedule that thins out as the data grow."""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from typing import Any

import torch
from botorch.exceptions import InputDataWarning, ModelFittingError
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.acquisition import ESLOO
from botorch_levelset.models.base import SiteGP
from botorch_levelset.models.fitting import ROUGH, Effort, SampledModel, fit_with
from botorch_levelset.models.probit import ProbitGP, are_labels
from botorch_levelset.study.choices import (
    MODELS,
    Factory,
    bare,
    build,
    model_factory,
    name_of,
    repeatably,
)
from botorch_levelset.study.results import Results
from botorch_levelset.study.selection import EXACT, KINDS, Choice, choose, is_binary, kernel_for
from botorch_levelset.study.settings import Settings

GROWTH = 1.1
"""Hyperparameters are fitted again once the runs, or the distinct inputs, grow by this factor."""
RESTART = 1.5
"""A fit only goes on from the last one, unless the runs have passed a power of this."""
TOLERANCE = 3e-3
"""In nats. The next runs will move the peak of the evidence by far more."""


@dataclass(frozen=True)
class Fit:
    """A model of the first ``size`` results."""

    model: Model
    size: int
    choice: Choice


class Surrogate:
    """Makes models of a growing list of runs."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.factory = model_factory(settings.model, settings.replicates, settings.gradients)
        self._anchor: Fit | None = None  # the last scheduled fit
        self._latest: Fit | None = None  # the last fit, scheduled or not
        self._shown: tuple[Fit, Model] | None = None

    def fit_to(self, results: Results) -> Fit:
        """Return a fit to all the runs. The schedule does not notice."""
        if not len(results):
            raise RuntimeError("The study has no results yet. Call run, or ask and tell, first.")
        if self._latest is None or self._latest.size != len(results):
            self._latest = self._fit(results)
        return self._latest

    def refit(self, results: Results) -> Fit:
        """Fit any runs now, starting from the last fit. They need not extend the earlier ones."""
        self._anchor = self._latest = self._fit(results)
        return self._anchor

    def shown(self, results: Results) -> Model:
        """Return a model of that fit which the user may change."""
        fit = self.fit_to(results)
        if self._shown is None or self._shown[0] is not fit:
            # BoTorch's own models cannot be copied once they have predicted.
            is_ours = isinstance(fit.model, SiteGP)
            self._shown = fit, deepcopy(fit.model) if is_ours else self.rebuilt(fit, results)
        return self._shown[1]

    def updated(self, results: Results) -> Model:
        """Return a model of all the runs, whose hyperparameters may come from fewer of them."""
        if self._anchor is None or self._is_due(self._anchor, results):
            self._anchor = self.fit_to(results)
        model, new = self._anchor.model, results[self._anchor.size :]
        if not len(new):
            return model
        gradients = {} if new.grad is None else {"grad": new.grad}
        return model.condition_on_observations(new.X, new.Y, **gradients)

    def _is_due(self, anchor: Fit, now: Results) -> bool:
        old, model, threshold = now[: anchor.size], anchor.model, self._settings.threshold
        # Particles are carried from step to step, which is all that fitting them takes. Other
        # libraries' models condition each in its own way, if at all: a warm fit suits them all.
        if isinstance(model, SampledModel) or not isinstance(model, SiteGP):
            return len(now) > len(old)
        return (
            len(now) >= GROWTH * len(old)
            or len(now.sites) >= GROWTH * len(old.sites)
            or self._cut(now.Y) != self._cut(old.Y)
            or (self.factory is None and is_binary(now.Y, threshold) != is_binary(old.Y, threshold))
            or (anchor.choice.kind == EXACT and now.replicates_differ)
        )

    def snapshot(self) -> dict[str, Any] | None:
        """Return all that the schedule remembers, so that another process can go on alike."""
        if (fit := self._anchor) is None:
            return None
        return {"size": fit.size, **asdict(fit.choice), "values": fit.model.state_dict()}

    def restore(self, snapshot: Mapping[str, Any] | None, results: Results) -> None:
        self._anchor = self._latest = None
        if snapshot is None:
            return
        # If the model's definition has changed since, the runs suffice to fit it afresh.
        with suppress(AttributeError, KeyError, RuntimeError, TypeError):
            size, choice = snapshot["size"], Choice(*(snapshot[key.name] for key in fields(Choice)))
            model = self._unfitted(choice.kind, results[:size])
            model.load_state_dict(snapshot["values"])
            self._anchor = self._latest = Fit(model.eval(), size, choice)

    def rebuilt(self, fit: Fit, results: Results) -> Model:
        """Return a model of these runs with the hyperparameters and transforms of that fit."""
        model = self._unfitted(fit.choice.kind, results)
        model.load_state_dict(fit.model.state_dict())
        return model.eval()

    def _cut(self, Y: Tensor) -> float | None:
        """Return the level at which a classifier should cut the outputs, unless they are labels."""
        threshold = self._settings.threshold
        labels = threshold is not None and 0 <= threshold < 1 and are_labels(Y)
        return None if labels else threshold

    def rehearse(self, X: Tensor) -> Model | None:
        """Build one of this package's models on made-up labels, to refuse bad options early."""
        factory = self.factory or MODELS["KrigingGP"]
        if bare(factory) not in MODELS.values():
            return None
        grad = 0 * X if self._settings.gradients else None
        return self._build(factory, Results(X, torch.ones_like(X[:, :1]), grad))

    def _unfitted(self, kind: str, results: Results) -> Model:
        if self.factory is not None:
            return self._build(self.factory, results)
        kernel = kernel_for(kind, results.X, self._settings.threshold)
        return self._build(KINDS[kind], results, covar_module=kernel)

    def _build(self, factory: Factory, results: Results, **offers: Any) -> Model:
        offers |= {
            "input_transform": self._settings.space.input_transform(),
            "seed": self._settings.seed,
            "train_grad": results.grad,
            "train_Yvar": results.Yvar,
            "threshold": self._cut(results.Y),
            # Chosen runs make labels nearly separable, and Laplace's width would then draw the
            # design to places where the answer is long known.
            "inference": "ep",
        }
        with repeatably(factory, 0, results.X.device):
            return build(factory, results.X, results.Y, **offers)

    def _fit(self, results: Results) -> Fit:
        if self.factory is not None:
            choice = Choice(name_of(self.factory), "the study's settings call for it.")
            return Fit(self._fitted(results, choice.kind), len(results), choice)
        last = None if self._anchor is None else self._anchor.choice
        fit = partial(self._fitted, results)
        gaussian_only = bare(self._settings.criterion) in ("ESLOO", ESLOO)
        choice, model = choose(results, self._settings.threshold, last, fit, gaussian_only)
        return Fit(model, len(results), choice)

    def _fitted(self, results: Results, kind: str, start: Model | None = None) -> Model:
        model, Y, anchor = self._unfitted(kind, results), results.Y, self._anchor
        is_cut = isinstance(model, ProbitGP) and model.threshold
        if is_cut and len(Y.unique()) <= min(3, len(Y) / 3):
            warnings.warn(
                f"The outputs {Y.unique().tolist()} are taken as real values and cut at "
                f"{model.threshold:g}. For a success probability, return labels 0 and 1 only, "
                "and give a threshold between 0 and 1.",
                InputDataWarning,
                stacklevel=2,
            )
        effort = Effort(TOLERANCE) if start is None else ROUGH
        if anchor is not None and (
            kind == anchor.choice.kind or (start is None and type(anchor.model) is type(model))
        ):
            before, now = (int(math.log(size, RESTART)) for size in (anchor.size, len(results)))
            restarts = start is not None or before != now or kind != anchor.choice.kind
            start, effort = anchor.model, replace(effort, restarts=restarts)
        try:
            return fit_with(effort, model, start)
        except ModelFittingError:  # The new runs rule the old hyperparameters out.
            if start is None:
                raise
            return fit_with(Effort(TOLERANCE), model, None)
