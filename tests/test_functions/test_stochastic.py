import pytest
import torch

from botorch_levelset.test_functions import (
    Camel,
    CrossedSines,
    Griewank,
    MM1Queue,
    NoisyCamel,
    NoisyWave,
    Peaks,
)
from tests.helpers import box, close, rand, tensor


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        (MM1Queue, (1, 0.2004802)),
        (Camel, (0, 1.18874)),
        (CrossedSines, (0, 1.127808)),
        (Peaks, (0.9810118, 2.708638)),
        (Griewank, (0, 1.046075)),
    ],
)
def test_check_values(kind, values):
    problem = kind().to(box())
    U = tensor([[0.5, 0.5], [0.13, 0.23]])[:, : problem.dim]
    close(problem(torch.lerp(*problem.bounds, U), noise=False), values, 1e-6)


@pytest.mark.parametrize(("x", "duration"), [(0.3, 1000), (0.6, 1000), (0.9, 5)])
def test_the_queue_is_unbiased_however_short_the_run(x, duration):
    queue = MM1Queue(duration, seed=0).to(box())
    Y = queue(tensor([[x]]).repeat(1000, 1))
    assert abs(Y.mean() - x / (1 - x)) < 3 * Y.std() / 1000**0.5
    if duration == 1000:
        close(Y.var(), queue.noise_variance(tensor([x])), 0.2)


def test_gradients_and_their_noise():
    problem, x, step = Peaks(seed=0).to(box()), rand(2) / 2, 1e-6 * torch.eye(2).to(box())
    slopes = (problem.evaluate_true(x + step) - problem.evaluate_true(x - step)) / 2e-6
    close(problem.with_gradient(x, noise=False)[1], slopes, 1e-6)
    Y, grad = problem.with_gradient(x.repeat(4000, 1))
    covariance = torch.cat([Y[:, None], grad], dim=-1).T.cov()
    close(covariance, 0.1 * problem.evaluate_true(x).abs() * torch.eye(3).to(x), 0.08)


@pytest.mark.parametrize(
    ("kind", "means", "variances", "points"),
    [
        (NoisyWave, (2.545401, 37.9177), (2.19835, 1.520588), 151),
        (NoisyCamel, (80, 101.621), (640, 1116.923), 441),
    ],
)
def test_huang_and_wongs_problems(kind, means, variances, points):
    problem = kind().to(box())
    X = torch.lerp(*problem.bounds, tensor([[0.5, 0.5], [0.13, 0.23]])[:, : problem.dim])
    close(problem.evaluate_true(X), means, 1e-5)
    close(problem.noise_variance(X), variances, 1e-5)
    assert problem(problem.grid).shape == (points,)
