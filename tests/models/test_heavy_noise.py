import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from scipy import stats

from botorch_levelset.models.parts.heavy_noise import HeavyNoisePosterior, HeavyRuns
from tests.helpers import array, close, line, randn, tensor


def test_a_runs_law_is_the_convolution_of_a_normal_and_a_student_t():
    mean, variance, y = tensor([0.4, -1.2]), tensor([0.3, 0.05]), tensor([1.1, -3.9])
    noise = stats.t(3.4, scale=0.7)
    runs = HeavyRuns.of_noise(mean, variance, tensor(noise.var()), tensor(3.4))
    z = line(201, -8, 8)
    weights, gaps = (-(z[:, 0] ** 2) / 2).softmax(0), array(y - mean - variance.sqrt() * z)
    chances = weights @ tensor(noise.cdf(gaps))
    close(runs.cdf(y), chances)
    close(runs.density(y), weights @ tensor(noise.pdf(gaps)))
    close(runs.quantile(chances), y, 1e-6)


def test_a_draw_is_the_function_plus_a_normal_over_the_root_of_a_chi_square():
    mean, variance, base = tensor([0.4, -1.2]), tensor([0.3, 0.05]), randn(5, 6)
    normal = MultivariateNormal(mean, variance.diag())
    runs = HeavyRuns(mean, variance, tensor(0.49), tensor(3.4))
    posterior = HeavyNoisePosterior(normal, GPyTorchPosterior(normal), runs)
    assert posterior.base_sample_shape == (6,)
    chi_square = tensor(stats.chi2.ppf(stats.norm.cdf(array(base[:, 4:])), 3.4))
    expected = mean + variance.sqrt() * base[:, :2] + 0.7 * base[:, 2:4] / (chi_square / 3.4).sqrt()
    close(posterior.rsample_from_base_samples(torch.Size([5]), base)[..., 0], expected)
