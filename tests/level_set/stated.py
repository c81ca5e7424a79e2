"""Beliefs whose means and variances are stated outright, so that every answer has a closed form."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from botorch.models.model import Model

from botorch_levelset.belief import Belief, Points
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.level_set.part import Part
from botorch_levelset.targets import target_of
from tests.helpers import tensor


@dataclass(frozen=True, kw_only=True, eq=False)
class Stated(Belief):
    """Each member has one standard deviation, and the correlation ``exp(-distance / reach)``."""

    mean: Callable
    std: torch.Tensor
    reach: float = torch.inf
    shared: float = 0.0

    def at(self, X):
        mean = self.mean(X[0]).expand(len(self.weights), -1)
        return Points(X, mean, self.std.square().expand_as(mean))

    def covariance(self, a, b):
        return self.std.square()[..., None] * (-torch.cdist(a.X, b.X, p=1) / self.reach).exp()

    def noise(self, points):
        return 0 * points.mean

    def shared_error(self, level):
        return self.shared


class StatedModel(Model):
    num_outputs = 1
    batch_shape = torch.Size()

    def __init__(self, belief):
        super().__init__()
        self._belief = belief

    def belief(self):
        return self._belief

    def posterior(self, X, **options):
        raise NotImplementedError


def stated(mean, std, weights=(1.0,), train_X=None, **fields):
    """``mean`` maps ``N x d`` inputs to ``N`` values, or to a row of them for each member."""
    fields |= {"weights": tensor(weights), "train_X": train_X, "resolution": tensor(1e-12)}
    return Stated(mean=mean, std=tensor(std).view(-1, 1), **fields)


def excursion(text, *beliefs):
    target = target_of(text, None, True)
    return Excursion(tuple(map(Part.of, beliefs, target.parts)), target)
