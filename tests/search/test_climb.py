import torch

from botorch_levelset.search.climb import ascended
from tests.helpers import close, tensor


def trials(score, start, steps, tolerance=1e-12):
    seen = []
    ascended(lambda U: seen.append(U[0].detach()) or score(U), tensor([start]), steps, tolerance)
    return torch.stack(seen)


def test_the_first_step_is_a_tenth_of_the_diagonal_along_the_inputs_that_can_move():
    seen = trials(lambda U: U @ tensor([3.0, -4.0, 7.0, -2.0]), [0.3, 0.6, 1.0, 0.0], 1)
    close(seen[1] - seen[0], [0.12, -0.16, 0, 0])


def test_the_second_step_meets_the_peak_of_a_parabola():
    seen = trials(lambda U: -5 * (U[:, 0] - 0.47).square(), [0.3], 5)
    close(seen[:, 0], [0.3, 0.4, 0.47])


def test_the_reach_is_a_third_of_a_step_that_failed_and_doubles_after_one_that_rose():
    seen = trials(lambda U: 3 * U[:, 0] - 9.0 * (U[:, 0] > 0.35), [0.3], 4)
    close(seen[:, 0], [0.3, 0.4, 0.3 + 0.1 / 3, 0.4, 0.3 + 0.1 / 3 + 0.2 / 9])


def test_a_step_is_tried_only_if_it_promises_the_tolerance():
    counts = [len(trials(lambda U: 3 * U[:, 0], [0.3], 1, each)) for each in (0.29, 0.31)]
    assert counts == [2, 1]


def test_a_gentle_slope_takes_the_same_first_step_as_a_steep_one():
    close(trials(lambda U: 1e-3 * U[:, 0], [0.3], 1)[:, 0], [0.3, 0.4])


def test_a_gentle_parabola_is_approached_with_half_of_the_first_curvature():
    # The curvature starts as the slope over the step, and may at most halve at each.
    close(trials(lambda U: -(U[:, 0] - 0.9).square(), [0.3], 2)[2], [0.4 + 1.0 / 6])
