from functools import partial

import pytest
import torch

from botorch_levelset.belief.gradients import GradientBelief, basis_with_slopes
from botorch_levelset.inference import exact
from botorch_levelset.kernels.slopes import SlopeCovariance
from botorch_levelset.kernels.trend import LinearBasis
from tests.belief.by_hand import kriging
from tests.helpers import close, rand, randn, tensor


def with_gradients(has_trend=False):
    plain, runs = kriging(LinearBasis(tensor([0.2, 0.7])) if has_trend else None, n=3)
    prior, slopes = plain.prior, SlopeCovariance.of(plain.prior.covariance)
    K = slopes.with_gradients(plain.sites, plain.sites, both=True)
    return GradientBelief.of(
        prior,
        runs.X,
        exact.solve(K, 0.1 + rand(9), randn(9), basis_with_slopes(prior, runs.X)),
        plain.noise_model,
        to_sites=partial(slopes.with_gradients, B=plain.sites, both=False),
        run_covariance=lambda X: rand(len(X), 3, 3),
    )


@pytest.mark.parametrize("has_trend", [False, True])
def test_the_outputs_are_the_value_and_its_differences_along_the_transformed_inputs(has_trend):
    belief, x, step = with_gradients(has_trend), rand(1, 2), 1e-4
    moves = step * tensor([[0, 0], [1.3, 0], [-1.3, 0], [0, 0.8], [0, -0.8]])
    stencil = tensor([[2 * step, 0, 0, 0, 0], [0, 1, -1, 0, 0], [0, 0, 0, 1, -1]]) / (2 * step)
    near, outputs = belief.at(x + moves), belief.outputs(belief.at(x))
    covariance = belief.covariance(near, near)
    close(outputs.mean, stencil @ (near.mean - 0.6), 1e-5)
    close(outputs.variance, (stencil @ covariance @ stencil.T).diag(), 1e-5)
    close(belief.covariance(outputs, outputs), stencil @ covariance @ stencil.T, 1e-5)
    close(belief.covariance(outputs, near), stencil @ covariance, 1e-5)
    assert belief.width == outputs.cache.removed.numel()


def test_replicates_divide_the_noise_of_each_runs_outputs():
    belief, blocks = with_gradients(), rand(2, 3, 3)
    noise = belief.output_noise(belief.at(rand(2, 2)), tensor([3, 5]))
    close(noise, torch.block_diag(blocks[0] / 3, blocks[1] / 5))
