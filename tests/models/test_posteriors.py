import torch
from gpytorch.distributions import MultivariateNormal
from scipy import stats

from botorch_levelset.models.parts.posteriors import Deferred, MixturePosterior, StudentTPosterior
from tests.helpers import array, close, randn, tensor


def test_a_student_t_posterior_has_scipys_marginals_and_one_scale_for_each_draw():
    mean, shape, base = tensor([0.4, -1.2]), tensor([[0.5, 0.2], [0.2, 1.7]]), randn(5, 3)
    law = stats.t(5.3, array(mean), array(shape.diagonal().sqrt()))
    normal = MultivariateNormal(mean, shape * stats.t.var(5.3))
    posterior = StudentTPosterior(normal, tensor(5.3))
    close(posterior.quantile(tensor(0.85))[:, 0], law.ppf(0.85))
    close(posterior.density(tensor(0.9))[:, 0], law.pdf(0.9))
    assert posterior.base_sample_shape == (3,)
    assert posterior.rsample(torch.Size([4])).shape == (4, 2, 1)
    chi_square = tensor(stats.chi2.ppf(stats.norm.cdf(array(base[:, 2:])), 5.3))
    expected = mean + base[:, :2] @ torch.linalg.cholesky(shape).T / (chi_square / 5.3).sqrt()
    close(posterior.rsample_from_base_samples(torch.Size([5]), base)[..., 0], expected)


def mixture(means, covariances):
    deferred = Deferred(lambda: covariances, covariances.diagonal(0, -2, -1))
    return MixturePosterior(means, deferred, tensor([0.2, 0.5, 0.3]))


def test_a_mixture_has_the_moments_and_the_draws_of_its_weighted_members():
    means, roots = randn(4, 3, 2), randn(4, 3, 2, 2, seed=1).tril().abs()
    means[0, 2, 0] = 0
    posterior = mixture(means, roots @ roots.mT)
    mean = torch.einsum("p,bpi->bi", posterior.weights, means)
    squares = roots @ roots.mT + means[..., None] * means[..., None, :]
    second = torch.einsum("p,bpij->bij", posterior.weights, squares)
    close(posterior.mean[..., 0], mean)
    close(posterior.covariance_matrix, second - mean[..., None] * mean[:, None])
    base, picks = randn(1, 4, 3, seed=2), ([0, 1, 2, 3], [2, 0, 1, 2])
    base[..., -1] = tensor(stats.norm.ppf([0.71, 0.19, 0.21, 0.95]))
    expected = means[picks][..., None] + roots[picks] @ base[..., :2, None]
    close(posterior.rsample_from_base_samples(torch.Size([1]), base), expected, 1e-6)


def test_members_that_are_absurdly_far_apart_leave_the_variance_finite():
    means = tensor([[-1e300], [1e300], [1e299]])
    assert mixture(means, tensor([[[1.0]]] * 3)).variance.isfinite().all()
