import math

import pytest
import torch
from scipy import integrate, special, stats

from botorch_levelset.acquisition import misclassification
from botorch_levelset.acquisition.misclassification import error_share, indicator_variance_share
from botorch_levelset.belief.law import Normal, StudentT
from tests.helpers import array, close, rand, tensor


def test_the_error_share_is_that_of_a_narrower_normal():
    distance, left = 3 * rand(6), rand(6, seed=1)
    after = stats.norm.sf(array(distance), scale=array(left) ** 0.5)
    close(error_share(Normal(), distance, left), 1 - after / stats.norm.sf(array(distance)))


@pytest.mark.parametrize("chunk", [16, 2**18])
def test_the_doubt_falls_as_owens_t_does_and_so_does_its_slope(chunk, monkeypatch):
    monkeypatch.setattr(misclassification, "chunk_elements", lambda _: chunk)
    distance, left = 3 * rand(4), 0.2 + 0.7 * rand(4, seed=1)
    fall = (left * rand(4, seed=2)).requires_grad_()

    def doubt(share):
        return special.owens_t(array(distance), array((share / (2 - share)).sqrt()))

    share, now = indicator_variance_share(Normal(), distance, left, fall), doubt(left / left)
    close(share, (doubt(left) - doubt(left - fall)) / now, 1e-6)
    slope = (doubt(left - fall + 1e-6) - doubt(left - fall - 1e-6)) / 2e-6 / now
    close(torch.autograd.grad(share.sum(), fall)[0], slope, 1e-6)


def test_the_doubt_of_a_student_t_is_that_of_normals_averaged_over_their_scale():
    def doubt(share):
        def integrand(x):  # 2 T, times the density of a chi-square with 6 degrees of freedom
            end = (share / (2 - share)) ** 0.5
            return special.owens_t(1.3 * (x / 4) ** 0.5, end) * x**2 * math.exp(-x / 2) / 8

        return integrate.quad(integrand, 0, math.inf)[0]

    share = indicator_variance_share(StudentT.of(6.0), *tensor([[1.3], [0.8], [0.5]]))
    p = stats.t.cdf(1.3, 6, scale=(4 / 6) ** 0.5)
    close(share * p * (1 - p), [doubt(0.8) - doubt(0.3)], 1e-6)


def test_a_fall_beyond_what_is_left_has_no_slope():
    fall = tensor([0.9]).requires_grad_()
    share = indicator_variance_share(Normal(), tensor([1.3]), tensor([0.8]), fall)
    assert torch.autograd.grad(share.sum(), fall)[0] == 0
