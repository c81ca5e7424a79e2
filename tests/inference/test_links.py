import math

import torch

from botorch_levelset.inference.links import FAR, LARGEST, Links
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


def test_a_straight_link_is_a_change_of_units():
    links, y, f = (
        Links.of(tensor([[0.7, 3, 1, 0.3, 1.5, 1, 9]])),
        tensor([0.25, 10.6]),
        tensor([-0.3, 2]),
    )
    close(links.latent(y)[0], f)
    close(links.output(f), [[1, 9]])
    mean, log_slope = links.tangent(f)
    close(mean[0], y)
    close(log_slope.exp(), [[4.5, 4.5]])


def test_far_from_the_centre_each_link_is_still_its_function():
    y = tensor([-1e200, -1e30, -50, 7e9, 1e150])
    links = Links.of(tensor([[0.7, 3, power, 0.3, 1.5, -INF, INF] for power in (1e-9, 0.01, -1)]))
    angle = tensor([math.asinh((each - 0.7) / 3) for each in y.tolist()])
    f = (torch.stack([angle, 100 * (angle / 100).sinh(), angle.asinh()]) - 0.3) / 1.5
    close(links.latent(y), f)
    close(links.inverse(f) / y, torch.ones(3, 5))


def test_outputs_and_latent_values_are_cut_off_on_both_sides():
    for power in (1, 0.5):
        links, huge = Links.of(tensor([[0, 3, power, 0, 1.5, -INF, INF]])), tensor([-1e307, 1e307])
        close(links.latent(huge), [[-FAR, FAR]])
        close(links.residual(huge, tensor([0.2, 0.3])), [[-FAR, FAR]])
        close(links.inverse(huge), power * tensor([[-LARGEST, LARGEST]]))


def test_asymptotes_between_the_labels_are_guess_and_lapse_rates():
    links = Links.of(tensor([[2.8, 3, 0, 0, 1, 2, 6]]))
    close(links.labels.floors, [[[0.2], [0.05]]])
    reached = [bool(links.reach(y)) for y in (1, 2, 2.5, 2.9, 5.7, 5.9, 6, 7)]
    assert reached == [False, True, False, True, True, False, True, False]


def test_outputs_on_an_end_move_half_of_the_way_to_the_next():
    links = Links.of(tensor([[2, 4, 0, 0, 1, 2, 6]]))
    close(links.off_the_ends(tensor([2, 2.6, 5, 6])), [[2.3, 2.6, 5, 5.5]])
    close(links.off_the_ends(tensor([2, 6, 6])), [[3, 5, 5]])


def test_outputs_on_the_asymptotes_are_about_eight_deviations_out():
    close(Links.of(tensor([[2, 4, 0, 0, 1, 2, 6]])).latent(tensor([2, 6])), [[-7.941, 7.941]], 1e-3)
