import math

import torch

from botorch_levelset.inference.links import Links
from tests.helpers import close, line, tensor

INF = math.inf
LINKS = [[1, 2, power, 0.3, 1.5, -INF, INF] for power in (1, 0.5, 1e-9, 0, -1)]


def test_each_link_is_the_function_that_it_stands_for():
    links, y = Links.of(tensor(LINKS)), line(9, 1.1, 2.9)[:, 0]
    x = (y - 1) / 2
    root = 2**0.5 * ((1 + x**2).sqrt() - 1).sqrt()
    expected = torch.stack([x, root, x.asinh(), torch.special.ndtri(x), x.asinh().asinh()])
    close(0.3 + 1.5 * links.latent(y), expected)
    close(links.inverse(links.latent(y)), y.expand(5, -1))


def test_slopes_match_finite_differences():
    links, f = Links.of(tensor(LINKS)), line(9, -1.5, 1.2)[:, 0]
    slopes = (links.inverse(f + 1e-6) - links.inverse(f - 1e-6)) / 2e-6
    close(links.log_slope(f), slopes.log(), 1e-6)
    close(links.residual(links.inverse(f) + 0.1, f), 0.1 / slopes, 1e-6)


def test_six_hundred_decades_survive_a_round_trip():
    links, y = Links.of(tensor([[0, 1e-303, 1e-9, 0, 400, 0, INF]])), 10 ** line(7, -300, 300)[:, 0]
    close(links.inverse(links.latent(y)).log(), y.log()[None], 1e-9)
