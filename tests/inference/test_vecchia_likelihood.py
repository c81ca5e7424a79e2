import torch

from botorch_levelset.inference.linalg import JITTER
from botorch_levelset.inference.newton import Observations
from botorch_levelset.inference.vecchia_likelihood import DRIFT, VecchiaRegressions
from botorch_levelset.kernels.mixed import Shape
from botorch_levelset.kernels.profiles import rbf
from tests.helpers import close, rand, randn, tensor


def slope_and_dense(U, y, noise):
    """Return the slope, the dense covariance, and the gradient of the dense evidence."""
    theta, features = tensor([-1.2, -0.7, 0, 0, 0.4, -0.3]), randn(len(y), 1, seed=1)
    data = Observations(y[None], noise[None], features[None], 0 * y[None], 0 * y[None])
    slope = VecchiaRegressions([Shape(rbf)], U, False, [None]).slope(theta[None], data)
    theta = theta.clone().requires_grad_()
    squares = ((U[:, None] - U) / theta[:2].exp()).square().sum(-1)
    K = theta[4].exp() * (1 + (squares / -2).exp())
    A = K + (noise * (features @ theta[5:]).exp()).maximum(JITTER * K.diag()).diag()
    evidence = torch.distributions.MultivariateNormal(0 * y, A).log_prob(y)
    return slope, A, torch.autograd.grad(evidence, theta)[0]


def test_with_all_earlier_sites_as_neighbours_the_slope_and_the_solve_are_exact():
    y = randn(6)
    slope, A, gradient = slope_and_dense(rand(6, 2), y, 0.1 + rand(6, seed=1))
    close(slope.gradient[0], gradient)
    close(slope.solved().weights[0], torch.linalg.solve(A, y), 1e-6)


def test_without_noise_the_jitter_scales_with_the_kernel():
    y = tensor([0.7, 0.7, -0.4])
    slope, _, gradient = slope_and_dense(rand(2, 2)[[0, 0, 1]], y, 0 * y)
    close(slope.gradient[0], gradient, 1e-3)


def test_the_chain_is_kept_until_a_ratio_of_lengthscales_or_a_bend_has_drifted():
    theta = tensor([[-1.2, -0.7, 0.5, -0.8, 0.4]])

    def is_kept(*moves):
        regressions = VecchiaRegressions([Shape(rbf)], rand(4, 2), True, [None])
        return regressions.chain(0, theta) is regressions.chain(0, theta + DRIFT * tensor(moves))

    assert is_kept(3, 3.9, 0.9, -0.9, 5)
    assert not is_kept(3, 4.1, 0, 0, 0)
    assert not is_kept(0, 0, 0, -1.1, 0)
