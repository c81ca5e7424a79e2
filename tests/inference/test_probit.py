import pytest
import torch

from botorch_levelset.inference.probit import Labels, SignCounts, both_signs
from tests.helpers import close, tensor

RATES = pytest.mark.parametrize(("guess", "lapse"), [(0, 0), (0.2, 0.05)])


def latent():
    return tensor([-2.6, -0.7, 0.4, 2.9]).requires_grad_()


def chances(f, guess, lapse):
    success = guess + (1 - guess - lapse) * torch.distributions.Normal(0, 1).cdf(f)
    return torch.stack([success, 1 - success])


def derivative(values, f):
    return torch.autograd.grad(values.sum(), f, create_graph=True)[0]


@RATES
def test_counts_have_the_bernoulli_likelihood_and_its_derivatives(guess, lapse):
    f, counts = latent(), tensor([[3, 1, 0, 2], [2, 4, 5, 1]])
    data, p = SignCounts(counts, Labels.of(guess, lapse, f)), chances(f, guess, lapse)
    close(data.labels.chance(f), p[0])
    close(data.log_density(f), (counts * p.log()).sum())
    slope = derivative(counts * p.log(), f)
    close(torch.stack(data.derivatives(f)), torch.stack([slope, -derivative(slope, f)]))


@RATES
def test_the_positive_curvatures_keep_the_fisher_information(guess, lapse):
    f = latent()
    labels, p = Labels.of(guess, lapse, f), chances(f, guess, lapse)
    information = derivative(p[0], f) ** 2 / p.prod(0)
    close(labels.information(f), information)
    assert (labels.derivatives(both_signs(f))[1] < 0).any() == bool(guess)
    assert (labels.positive_derivatives(both_signs(f))[1] >= 0).all()
    close(SignCounts(7 * p, labels).safe_precision(f), 7 * information)
