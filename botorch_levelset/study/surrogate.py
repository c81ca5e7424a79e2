"""A study's model, refitted on a schedule that thins out as the data grow."""

import warnings

import torch
from botorch.exceptions import InputDataWarning
from botorch.models.model import Model
from botorch.models.transforms import Normalize
from torch import Tensor

from botorch_levelset._tensors import seeded
from botorch_levelset.models.base import SiteGP
from botorch_levelset.models.fitting import fit_model
from botorch_levelset.models.probit import ProbitGP, are_labels
from botorch_levelset.study.choices import MODELS, Factory, build

GROWTH = 1.1
"""Hyperparameters are fitted again when the number of runs has grown by this factor."""


class Surrogate:
    """Makes models of a growing list of runs."""

    def __init__(self, factory: Factory, bounds: Tensor, threshold: float | None) -> None:
        self._factory, self._bounds, self._threshold = factory, bounds, threshold
        self._anchor: Model | None = None  # the last scheduled fit
        self._anchor_size = 0
        self._latest: Model | None = None
        self._latest_size = 0

    def fitted(self, X: Tensor, Y: Tensor) -> Model:
        """Return a model fitted to all the runs. The schedule does not notice."""
        if self._latest is None or self._latest_size != len(X):
            self._latest, self._latest_size = self._fit(X, Y), len(X)
        return self._latest

    def updated(self, X: Tensor, Y: Tensor) -> Model:
        """Return a model of all the runs, whose hyperparameters may come from fewer of them."""
        size = self._anchor_size
        if self._anchor is None or len(X) >= GROWTH * size or self._cut(Y) != self._cut(Y[:size]):
            self._anchor, self._anchor_size = self._fit(X, Y), len(X)
        elif len(X) > size and isinstance(self._anchor, SiteGP):
            return self._anchor.condition_on_observations(X[size:], Y[size:])
        elif len(X) > size:
            # Other models condition each in its own way, if at all. A warm fit suits them all.
            return self._fit(X, Y)
        return self._anchor

    def _cut(self, Y: Tensor) -> float | None:
        """Return the level at which a classifier should cut the outputs, unless they are labels."""
        labels = self._threshold is not None and 0 <= self._threshold < 1 and are_labels(Y)
        return None if labels else self._threshold

    def rehearse(self, X: Tensor) -> None:
        """Build one of this package's models on made-up labels, to refuse bad options early."""
        if getattr(self._factory, "func", self._factory) in MODELS.values():
            self._build(X, torch.ones_like(X[:, :1]))

    def _build(self, X: Tensor, Y: Tensor) -> Model:
        offers = {
            "input_transform": Normalize(X.shape[-1], bounds=self._bounds),
            "threshold": self._cut(Y),
            # Chosen runs make labels nearly separable, and Laplace's width would then draw the
            # design to places where the answer is long known.
            "inference": "ep",
        }
        with seeded(0, X.device):
            return build(self._factory, X, Y, **offers)

    def _fit(self, X: Tensor, Y: Tensor) -> Model:
        model = self._build(X, Y)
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
