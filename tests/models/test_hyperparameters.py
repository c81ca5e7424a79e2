import math

import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import RBFKernel
from gpytorch.priors import LogNormalPrior, NormalPrior

from botorch_levelset.models.parts.hyperparameters import Positive, RealParameter
from tests.helpers import close, tensor


@pytest.mark.parametrize("is_positive", [False, True])
def test_a_prior_is_the_stated_normal_on_the_scale_of_the_search(is_positive):
    prior = (LogNormalPrior if is_positive else NormalPrior)(tensor(0.4), tensor(1.7))
    theta = tensor([-0.8, 0.3, 2.1])
    part = Positive(theta, prior, None) if is_positive else RealParameter(theta, prior)
    centre, precision = part.normal()
    density = prior.log_prob(theta.exp() if is_positive else theta)
    close((-precision * (theta - centre) ** 2 / 2).diff(), density.diff())


def test_the_limits_are_just_inside_the_constraint():
    kernel = RBFKernel(lengthscale_constraint=Interval(0.125, 2.5)).to(tensor(0))
    part = Positive.of(kernel, "lengthscale")
    close(torch.stack(part.limits()) - tensor([0.125, 2.5]).log(), [1e-6, -1e-6], 1e-3)
    free = Positive.of(RBFKernel().to(tensor(0)), "lengthscale")
    close(torch.stack(free.limits()), [-30, 30], 1e-6)
    assert RealParameter(tensor(0.3), None).limits() == (-math.inf, math.inf)
