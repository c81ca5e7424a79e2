import pytest
import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from linear_operator.operators import DiagLinearOperator

from botorch_levelset.belief.posterior import PosteriorBelief
from tests.belief.by_hand import Stated
from tests.helpers import close, rand, tensor

ROUNDING = 3.66685e-11
"""Two thirds of the digits of a float64."""


class Pair(Model):
    """An ensemble of two, which shows only its posterior."""

    num_outputs, batch_shape, _is_ensemble = 1, torch.Size([2]), True

    def __init__(self, X=None):
        super().__init__()
        self.register_buffer("unit", tensor(1.0))
        self.train_inputs = None if X is None else (X,)

    def posterior(self, X, observation_noise=False):
        stated, X = Stated.of(), X.unsqueeze(-3)
        covariance = stated.between(X, X) + observation_noise * stated.noise_at(X).diag_embed()
        return GPyTorchPosterior(MultivariateNormal(stated.mean(X), to_linear_operator(covariance)))


def test_an_ensemble_is_read_member_by_member_with_equal_weights():
    belief, stated, Z = PosteriorBelief.of(Pair()), Stated.of(), rand(5, 2)
    a, b = belief.at(Z[None, :2]), belief.at(Z[None, 2:])
    close(belief.weights, [0.5, 0.5])
    close(a.mean, stated.mean(Z[:2]))
    close(belief.noise(a), stated.noise_at(Z[:2]))
    close(belief.covariance(a, b), stated.between(Z[:2], Z[2:]))


def test_the_resolution_follows_the_total_variance_of_the_function_over_the_runs():
    close(PosteriorBelief.of(Pair()).resolution, ROUNDING, 1e-5)
    stated, X = Stated.of(), rand(6, 2)
    squares = (stated.mean(X).square() + stated.std(X).square()).mean(-1)
    total = (squares - stated.mean(X).mean(-1).square()).mean()
    close(PosteriorBelief.of(Pair(X)).resolution, ROUNDING * total, 1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_model_may_read_its_own_tiny_variance_with_no_floor(dtype):
    class Tiny(Pair):
        def posterior(self, X, observation_noise=False):
            normal = super().posterior(X, observation_noise).distribution * 1e-7
            covariance = to_linear_operator(normal.covariance_matrix.to(dtype))
            normal = MultivariateNormal(normal.mean.to(dtype), covariance)
            return GPyTorchPosterior(
                MultivariateNormal(normal.mean, DiagLinearOperator(normal.variance))
            )

    X = rand(4, 2)
    close(
        PosteriorBelief.of(Tiny(X)).at(X[None]).variance, 1e-14 * Stated.of().std(X).square(), 1e-5
    )
