import pytest
import torch

from botorch_levelset.kernels.profiles import RATES, product_and_rates
from tests.helpers import close, randn
from tests.kernels.closed_forms import FORMS, PROFILES


@pytest.mark.parametrize("name", PROFILES)
def test_values_slopes_and_rates_are_those_of_the_closed_form(name):
    profile, gaps = PROFILES[name], randn(3, 4, 5)
    r = gaps.abs().requires_grad_()
    g = FORMS[profile](r)
    slope = -torch.autograd.grad(g.sum(), r)[0] / r
    close(torch.stack(profile(gaps.square())), torch.stack([g, slope]), 1e-12)
    close(RATES[profile](gaps.abs()), slope / g, 1e-12)
    product, rates = product_and_rates(profile, gaps.clone())
    close(product, g.prod(0), 1e-12)
    close(rates(), slope / g, 1e-12)
