"""A study's model, refitted on a schedule that thins out as the data grow."""

import warnings
from copy import deepcopy

import torch
from botorch.exceptions import InputDataWarning
from botorch.models.model import Model
from botorch.models.transforms import Normalize
from torch import Tensor

from botorch_levelset._tensors import seeded
from botorch_levelset.models.base import SiteGP
from botorch_levelset.models.fitting import SampledModel, fit_model
from botorch_levelset.models.probit import ProbitGP, are_labels
from botorch_levelset.study.choices import MODELS, Factory, build
from botorch_levelset.study.results import Results

GROWTH = 1.1
"""Hyperparameters are fitted again once the runs, or the distinct inputs, grow by this factor."""


class Surrogate:
    """Makes models of a growing list of runs."""

    def __init__(
        self, factory: Factory, bounds: Tensor, threshold: float | None, seed: int
    ) -> None:
        self._seed = seed
        self._factory, self._bounds, self._threshold = factory, bounds, threshold
        self._anchor: Model | None = None  # the last scheduled fit
        self._anchor_size = 0
        self._latest: Model | None = None  # the last fit, scheduled or not
        self._latest_size = 0
        self._shown: tuple[Model, Model] | None = None

    def fitted(self, results: Results) -> Model:
        """Return a model fitted to all the runs. The schedule notices neither this nor its fate."""
        model = self._fitted(results)
        if self._shown is None or self._shown[0] is not model:
            self._shown = (
                model,
                deepcopy(model) if isinstance(model, SiteGP) else self._fit(results),
            )
        return self._shown[1]

    def _fitted(self, results: Results) -> Model:
        if self._latest is None or self._latest_size != len(results):
            self._latest, self._latest_size = self._fit(results), len(results)
        return self._latest

    def updated(self, results: Results) -> Model:
        """Return a model of all the runs, whose hyperparameters may come from fewer of them."""
        old, new = results[: self._anchor_size], results[self._anchor_size :]
        if self._anchor is None or self._is_due(old, results):
            self._anchor, self._anchor_size = self._fitted(results), len(results)
        elif len(new) and isinstance(self._anchor, SiteGP):
            gradients = {} if new.grad is None else {"grad": new.grad}
            return self._anchor.condition_on_observations(new.X, new.Y, **gradients)
        elif len(new):
            # Other models condition each in its own way, if at all. A warm fit suits them all.
            return self._fit(results)
        return self._anchor

    def _is_due(self, old: Results, now: Results) -> bool:
        grown = len(now) >= GROWTH * len(old) or len(now.sites) >= GROWTH * len(old.sites)
        # Particles are carried from step to step, which is all that fitting them takes.
        grown |= isinstance(self._anchor, SampledModel) and len(now) > len(old)
        return grown or self._cut(now.Y) != self._cut(old.Y)

    def _cut(self, Y: Tensor) -> float | None:
        """Return the level at which a classifier should cut the outputs, unless they are labels."""
        labels = self._threshold is not None and 0 <= self._threshold < 1 and are_labels(Y)
        return None if labels else self._threshold

    def rehearse(self, X: Tensor, gradients: bool) -> Model | None:
        """Build one of this package's models on made-up labels, to refuse bad options early."""
        if getattr(self._factory, "func", self._factory) not in MODELS.values():
            return None
        return self._build(Results(X, torch.ones_like(X[:, :1]), 0 * X if gradients else None))

    def _build(self, results: Results) -> Model:
        X, Y = results.X, results.Y
        offers = {
            "input_transform": Normalize(X.shape[-1], bounds=self._bounds),
            "seed": self._seed,
            "train_grad": results.grad,
            "threshold": self._cut(Y),
            # Chosen runs make labels nearly separable, and Laplace's width would then draw the
            # design to places where the answer is long known.
            "inference": "ep",
        }
        with seeded(0, X.device):
            return build(self._factory, X, Y, **offers)

    def _fit(self, results: Results) -> Model:
        model, Y = self._build(results), results.Y
        if (
            isinstance(model, ProbitGP)
            and model.threshold
            and len(Y.unique()) <= min(3, len(Y) / 3)
        ):
            warnings.warn(
                f"The outputs {Y.unique().tolist()} are taken as real values and cut at "
                f"{model.threshold:g}. For a success probability, return labels 0 and 1 only, "
                "and give a threshold between 0 and 1.",
                InputDataWarning,
                stacklevel=2,
            )
        same_kind = type(model) is type(self._anchor)
        return fit_model(model, warm_start=self._anchor if same_kind else None)
