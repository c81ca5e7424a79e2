"""Beliefs that need no model, with unequal particles, and dense formulas for them."""

from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import numpy as np
import torch
from botorch.models.model import Model

from botorch_levelset.belief import Belief, Points
from botorch_levelset.belief.law import StudentT
from botorch_levelset.belief.noise import ConstantNoise
from botorch_levelset.belief.sites import Prior, SiteBelief
from botorch_levelset.belief.transforms import Affine
from botorch_levelset.inference import exact
from botorch_levelset.kernels.covariance import RadialCovariance
from botorch_levelset.kernels.profiles import rbf
from tests.helpers import rand, randn, tensor


def each(*values):
    """One value for each particle."""
    return tensor(values)[:, None]


def bell(A, B, lengthscale):
    return (-((A[..., None, :] - B[..., None, :, :]) / lengthscale).square().sum(-1) / 2).exp()


def normal_rule(count=80):
    """Gauss-Hermite nodes and weights for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return tensor(nodes), tensor(weights / weights.sum())


@dataclass(frozen=True, kw_only=True, eq=False)
class Stated(Belief):
    """Two particles whose means, covariances, noises and units are written out."""

    phase: float = 0.0
    has_slopes: bool = False

    @classmethod
    def of(cls, **fields):
        usual = {"weights": tensor([0.3, 0.7]), "train_X": rand(5, 2, seed=9)}
        return cls(**usual | {"resolution": tensor(1e-12)} | fields)

    scatter = SiteBelief.scatter

    def mean(self, X):
        return (self.phase + each(3.0, 2.2) * X[..., 0]).sin() + each(-0.6, 0.3) * X[..., 1]

    def std(self, X):
        return each(0.5, 0.8) + each(0.4, -0.2) * X[..., 1]

    def between(self, A, B):
        correlation = bell(A, B, each(0.4, 0.7)[..., None, None])
        return self.std(A)[..., None] * correlation * self.std(B)[..., None, :]

    def noise_at(self, X):
        return each(0.3, 0.15) + 0.2 * X[..., 0]

    def slope(self, X):
        return each(1.7, 0.6) + X[..., 0] if self.has_slopes else 1 + 0 * self.mean(X)

    def at(self, X):
        return Points(X, self.mean(X), self.std(X).square())

    def covariance(self, a, b):
        return self.between(a.X, b.X)

    def noise(self, points):
        return self.noise_at(points.X)

    def log_slope(self, points):
        return self.slope(points.X).log()

    def covariance_after(self, X, Z, replicates=1):
        """The covariance at ``Z`` once ``X`` has been run."""
        A = self.between(X, X) + (self.noise_at(X) / replicates).diag_embed()
        return self.between(Z, Z) - self.between(Z, X) @ A.inverse() @ self.between(X, Z)

    def variance_after(self, X, Z, replicates=1):
        return self.covariance_after(X, Z, replicates).diagonal(0, -2, -1)

    def variance_in_turn(self, X, replicates=1, own=False):
        """The variance at each row, once those before it have been run, or its ``own`` too."""
        columns = [self.variance_after(X[: i + own], X, replicates)[:, i] for i in range(len(X))]
        return torch.stack(columns, dim=-1)


DF = 9.0


def growth(runs):
    """The factor on a variance whose scale is 5.3 / 7, when each run adds 1.9 and 1 to those."""
    return (5.3 + 1.9 * runs) / (DF - 2 + runs) / (5.3 / (DF - 2))


@cache
def _law():
    return StudentT.of(DF)


def inflated(**fields):
    return Stated.of(law=_law(), inflation=growth(1), **fields)


class Holder(Model):
    """A model that only has a belief."""

    num_outputs = 1

    def __init__(self, belief):
        super().__init__()
        self.held = belief

    def belief(self):
        return self.held

    def posterior(self, X):
        raise NotImplementedError


def kriging(basis=None, mean=None, n=6, lengthscale=(0.35, 0.6), profile=rbf, scale=1.7):
    """A GP at ``n`` sites in other units than the user's, and the data that it was made from."""
    inputs = Affine(tensor([[-0.2, 0.1]]), tensor([[1.3, 0.8]]))
    covariance = RadialCovariance(profile, tensor([lengthscale]), tensor([[1.4]]))
    prior = Prior(inputs, Affine(tensor([0.6]), tensor([scale])), covariance, mean, basis)
    X, y, noise = rand(n, 2, seed=7), randn(n, seed=7), 0.05 + 0.2 * rand(n, seed=8)
    K, H = covariance(inputs(X), inputs(X)), None if basis is None else basis(X)
    solution = exact.solve(K, noise, y, H)
    belief = SiteBelief.of(prior, X, solution, ConstantNoise(tensor([0.3])))
    return belief, SimpleNamespace(X=X, y=y, noise=noise)


def particles(kind=SiteBelief, **fields):
    """Two GPs at the same five sites, with their kernel and their data."""
    lengthscale, variance = tensor([[[0.3, 0.5]], [[0.6, 0.4]]]), each(1.4, 0.7)[..., None]
    inputs, outcomes = Affine(tensor(0.0), tensor(1.0)), Affine(tensor([0.0]), tensor([1.0]))
    prior = Prior(inputs, outcomes, RadialCovariance(rbf, lengthscale, variance))
    X, y, noise = rand(5, 2, seed=7), randn(2, 5, seed=7), 0.05 + 0.2 * rand(2, 5, seed=8)

    def kernel(A, B):
        return variance * bell(A, B, lengthscale[:, None])

    solution, of_run = exact.solve(kernel(X, X), noise, y), ConstantNoise(each(0.3, 0.12))
    belief = kind.of(prior, X, solution, of_run, weights=tensor([0.3, 0.7]), **fields)
    return belief, SimpleNamespace(X=X, y=y, noise=noise, kernel=kernel)


def conditioned(kernel, X, y, noise, Z):
    """The mean and covariance at ``Z`` of a batch of centred GPs."""
    gain = kernel(Z, X) @ (kernel(X, X) + noise.diag_embed()).inverse()
    return (gain @ y[..., None])[..., 0], kernel(Z, Z) - gain @ kernel(X, Z)
