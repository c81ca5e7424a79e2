import math

import torch

from botorch_levelset.kernels.sines import SineAxis, outer
from tests.helpers import close, randn, tensor
from tests.kernels.closed_forms import averaging_rule


def test_the_sines_and_their_averages_over_the_box_match_quadrature():
    centre, B, L = 0.4, 0.7, 1.9
    axis = SineAxis(tensor(centre), tensor(B), tensor(L), 5)
    x, weights = averaging_rule(tensor([-B, B]), 20)
    phi = (math.pi * tensor(range(1, 6)) * (x[:, None] + L) / (2 * L)).sin() / math.sqrt(L)
    close(axis(centre + x), phi, 1e-12)
    close(axis.gram, (phi.T * weights) @ phi, 1e-12)
    close(torch.stack(axis.moments()), torch.stack([weights, weights * x]) @ phi, 1e-12)


def test_factors_multiply_out_as_a_kronecker_product():
    a, b, c = (randn(size, seed=size) for size in (2, 3, 4))
    close(outer([a, b, c]), torch.kron(a, torch.kron(b, c)), 1e-14)
