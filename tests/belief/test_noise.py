from functools import partial

import torch
from torch.distributions import LogNormal

from botorch_levelset.belief import Points
from botorch_levelset.belief.noise import ConstantNoise, GivenNoise, LatentNoise, ScaledNoise
from botorch_levelset.inference.factor import Factor
from tests.belief.by_hand import bell, conditioned
from tests.helpers import close, rand, randn, tensor


def smoothed(X, variance):
    return GivenNoise(X, variance)(Points(X, variance, variance))


def test_a_scaled_noise_is_multiplied():
    close(ScaledNoise(ConstantNoise(tensor([0.3])), tensor([2.5]))(None), [0.75])


def test_given_variances_at_one_input_have_their_mean_up_to_twice_the_geometric_one():
    X = tensor([[0.4]] * 3)
    close(smoothed(X, tensor([0.2, 0.3, 0.7])), [0.4] * 3)
    close(smoothed(X, tensor([0.003, 0.3, 30])), [0.6] * 3)


def test_an_exact_run_counts_as_a_ten_thousandth_of_the_least_noise():
    close(smoothed(tensor([[0.4]] * 2), tensor([0.0, 0.3])), [2 * 0.003] * 2)


def test_given_variances_are_kept_in_total_or_on_average_whichever_asks_for_less():
    X, step = tensor([[0.0]] * 4 + [[1.0]] * 4), tensor([0.01] * 4 + [30.0] * 4)
    rough, even = [1.0, 3.0, 0.7, 2.0], [1.0, 1.1, 0.9, 1.0]
    variance = step * tensor(rough + even)
    close(smoothed(X, variance).sum(), variance.sum())
    variance = step * tensor(even + rough)
    close((variance / smoothed(X, variance)).mean(), 1.0)


def test_a_latent_noise_is_lognormal_and_its_mean_at_most_e_medians():
    X, y, noise = rand(5, 2), randn(5), 0.1 + rand(5, seed=1)
    Z = torch.cat([X[:3] + 0.03, tensor([[9.0, 9.0]])])

    def kernel(A, B):
        return 2.6 * bell(A, B, 0.4)

    A = kernel(X, X) + noise.diag()
    parts = tensor([2.6]), tensor([-0.7]), A.inverse() @ y, Factor(torch.linalg.cholesky(A))
    field = LatentNoise(lambda X: X, partial(kernel, B=X), *parts)
    mean, covariance = conditioned(kernel, X, y, noise, Z)
    law = LogNormal(mean - 0.7, covariance.diag().sqrt())
    close(field.median(Z), law.loc.exp())
    close(field.mean(Z)[:3], law.mean[:3])
    close(field.mean(Z)[3], torch.e * law.loc[3].exp())
