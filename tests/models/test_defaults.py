import math

import pytest
import torch

from botorch_levelset.models.parts import defaults
from tests.helpers import close, rand, randn, tensor

EPS = torch.finfo(torch.float64).eps


def test_the_priors_are_those_of_the_manual():
    X = rand(4, 3)
    kernel = defaults.kernel(X)
    for prior, mode, spread in [
        (kernel.base_kernel.lengthscale_prior, math.sqrt(3) / 2, 1),
        (kernel.outputscale_prior, 1, 2),
        (defaults.noise_prior(X), 0.05, 3),
        (defaults.df_prior(X), 5, 1),
    ]:
        logs = tensor([-0.7, 0.0, 1.3])
        fall = prior.log_prob(mode * logs.exp()) - prior.log_prob(tensor(mode))
        close(fall, -((logs / spread) ** 2) / 2)
    close(kernel.base_kernel.lengthscale, [[math.sqrt(3) / 2] * 3])


def test_a_column_that_is_constant_but_for_rounding_is_scaled_by_its_size():
    rounding = 300 * EPS**0.85
    widths = tensor([0.7 * rounding, 1.4 * rounding, 0, 5])
    lower = tensor([300, 300, 0, -2])
    ranges = defaults.normalize(torch.stack([lower, lower + widths])).bounds.diff(dim=0)[0]
    close(ranges / tensor([300, 1.4 * rounding, 1, 5]), [1.0] * 4, 0.01)


@pytest.mark.parametrize(("roundings", "is_constant"), [(3, True), (6, False)])
def test_outputs_within_four_roundings_count_as_constant(roundings, is_constant):
    Y = 1000 * (1 + roundings * EPS * randn(200, 1))
    transform = defaults.standardize(Y)
    transform(Y)
    assert (transform.stdvs.item() == 1) == is_constant
