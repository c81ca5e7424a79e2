import math
from dataclasses import replace

import pytest
import torch
from torch.distributions import Normal, StudentT

from botorch_levelset.inference import quasi_likelihood
from botorch_levelset.inference.links import Links
from botorch_levelset.inference.newton import Solved
from botorch_levelset.inference.quasi_likelihood import (
    DAMPING,
    DF,
    FIRM,
    Noises,
    Runs,
    noise_features,
)
from botorch_levelset.inference.replicates import Replicates
from tests.helpers import close, line, rand, randn, tensor

NONE = None  # Only members with a law read the coefficients at the start.
SITE, ROWS = [0, 1, 0, 2, 0, 2], [[0, 2, 4], [1], [3, 5]]
KINDS = "exact", "smooth", "heavy", "saturates", "binary"
CURVED = [0.7, 3, 1e-9, 0.3, 1.5, -math.inf, math.inf]
STRAIGHT = [0.7, 3, 1, 0.3, 1.5, -math.inf, math.inf]
CLIPPED = [0.7, 3, 1, 0.3, 1.5, -0.2, 7.0]  # with its edges at -0.4 and 1.2


def curve(f):
    return 0.7 + 3 * (0.3 + 1.5 * f).sinh()


def curve_slope(f):
    return (curve(f + 1e-5) - curve(f - 1e-5)) / 2e-5


def runs_of(link, y, kind=None, variance=None):
    U, noises = rand(3, 2), Noises(*(tensor([[each == kind]]).bool() for each in KINDS))
    return Runs(U, tensor(y), variance, Replicates.find(U[SITE]), Links.of(tensor([link])), noises)


def solved_as(mean, variance):
    """A solve that has this posterior, from observations of twice its variance."""
    mean, variance = tensor([mean]), tensor([variance])
    return Solved(mean + 0.6 * variance, 2 * variance, 0 * mean + 0.3, 1 / (4 * variance))


def test_the_noise_features_are_the_log_slope_and_legendre_polynomials():
    U, f = rand(3, 2), randn(1, 3)
    first = 2 * U - 1
    log_slope = (curve_slope(f) / curve_slope(0 * f)).log().T
    expected = torch.cat([1 + 0 * f.T, log_slope, first / 2, 2 / 3 * (1.5 * first**2 - 0.5)], -1)
    close(noise_features(Links.of(tensor([CURVED])), U, f)[0], expected)


@pytest.mark.parametrize("is_known", [False, True])
def test_a_site_observes_the_weighted_least_squares_fit_of_the_tangent(is_known):
    f, weights = tensor([0.4, -0.6, 0.9]), 0.5 + rand(6, seed=1)
    y, variance = curve(f)[SITE] + 0.8 + 0.5 * randn(6), 0.2 + rand(6, seed=2)
    runs = runs_of(CURVED, y, variance=variance if is_known else None)
    data = replace(runs.start(NONE, f[None]), weights=weights[None]).observations
    slope = curve_slope(f)[SITE]
    weights, worth = (
        slope**2 / variance if is_known else weights,
        f[SITE] + (y - curve(f)[SITE]) / slope,
    )
    design = tensor(torch.eye(3))[SITE]
    covariance = (design.T @ weights.diag() @ design).inverse()
    fit = covariance @ design.T @ (weights * worth)
    close(data.y[0], fit)
    close(data.noise[0], covariance.diag())
    close(data.scatter[0], (weights * (worth - fit[SITE]) ** 2) @ design)
    close(data.freedom[0], [2, 0, 1])


@pytest.mark.parametrize("is_known", [False, True])
def test_a_tangent_that_overshoots_goes_twice_the_way_with_the_same_pull(is_known):
    f, y, variance = tensor([0.4, -0.6, 0.9]), 300 + 400 * rand(6), 0.2 + rand(6, seed=2)
    data = (
        runs_of(CURVED, y, variance=variance if is_known else None)
        .start(NONE, f[None])
        .observations
    )
    weights = curve_slope(f)[SITE] ** 2 / variance if is_known else 1 + 0 * y
    total = tensor([weights[rows].sum() for rows in ROWS])
    average = tensor([weights[rows] @ y[rows] for rows in ROWS]) / total
    close(curve((f + data.y[0] - 1e-3) / 2), average)
    close((data.y[0] - f) / data.noise[0], total * (average - curve(f)) / curve_slope(f))


def test_exact_runs_are_observed_through_the_link_about_any_fit():
    f = tensor([0.4, -0.6, 0.9])
    runs = runs_of(CURVED, curve(f)[SITE], "exact")
    close(runs.start(NONE).f[0], f)
    close(runs.start(NONE, randn(1, 3)).observations.y[0], f)


def test_a_curved_link_takes_a_share_of_each_move():
    moved = runs_of(CURVED, randn(6)).start(NONE, tensor([[1, 2, 3]]))
    moved = moved.refined(solved_as([2, 0, 3], [0.2, 0.5, 0.3]), None)
    close(moved.f, [[1 + DAMPING, 2 - 2 * DAMPING, 3]])


def test_the_weight_and_the_cost_of_a_heavy_tailed_run_follow_from_the_slope_of_its_density():
    f, mean, variance = randn(6), tensor([0.4, -0.6, 0.9]), tensor([0.2, 0.5, 0.3])
    state = runs_of(STRAIGHT, 1.6 + 4.5 * f, "heavy").start(NONE)
    moved = state.refined(
        solved_as(mean.tolist(), variance.tolist()), tensor([[-0.8, 0, 0, 0, 0, 0]])
    )
    score = (((f - mean[SITE]) ** 2 + variance[SITE]) / math.exp(-0.8)).sqrt().requires_grad_()
    slope = torch.autograd.grad(StudentT(tensor(DF)).log_prob(score).sum(), score)[0]
    close(moved.weights[0], -slope / score)
    close(moved.f[0], mean)

    x = line(4001, -200, 200).requires_grad_()
    logs = StudentT(tensor(DF)).log_prob(x)
    information = 0.1 * (logs.exp() * torch.autograd.grad(logs.sum(), x)[0] ** 2).sum()
    close(quasi_likelihood.T_COST, 1 / information)


def on_plateaus():
    """The first site is on the ceiling, the second on the floor, and the last partly on neither."""
    return runs_of(CLIPPED, [7, -0.2, 7, 7, 7, 2.5], "saturates").start(NONE)


def test_a_site_on_a_plateau_starts_half_a_unit_beyond_its_edge():
    data = on_plateaus().observations
    close(data.y, [[1.7, -0.9, 0.7]])
    close(data.noise, [[1, 1, 0.5]])
    close(data.freedom, [[0, 0, 1]])
    close(data.scatter, [[0, 0, 0.5]])
    close(data.features[0, :, 0], [0, 0, 1])


def test_labels_that_tell_nothing_leave_the_fit_where_it_is():
    state = runs_of([0, 1, 0, 0, 1, 0, 1], [1, 0, 1, 1, 0, 1], "binary").start(NONE, randn(1, 3))
    data = replace(state, factors=0 * state.factors).observations
    close(data.y, state.f)
    close(data.noise, [[1e8] * 3])


def test_the_factor_of_a_plateau_moves_towards_the_truncated_normal():
    state, solved = on_plateaus(), solved_as([0.9, -0.1, 0.5], [0.2, 0.7, 0.3])
    moved = state.refined(solved, None)
    wanted = state.factors + (moved.factors - state.factors) / DAMPING
    for site, (edge, far) in enumerate([(1.2, 10), (-0.4, -10)]):
        centre, doubt = (each[0, site] for each in solved.left_out)
        ends = line(4001, edge, far)[:, 0]
        f = (ends[1:] + ends[:-1]) / 2
        weights = Normal(centre, doubt.sqrt()).log_prob(f).softmax(0)
        precision, shift = wanted[:, 0, site, site] + torch.stack([1 / doubt, centre / doubt])
        close(shift / precision, weights @ f, 1e-4)
        close(1 / precision, weights @ (f - weights @ f) ** 2, 1e-4)


def test_the_factor_of_a_label_is_matched_in_the_presence_of_the_other_labels():
    state = runs_of([0, 1, 0, 0, 1, 0, 1], [1, 0, 1, 1, 0, 1], "binary").start(NONE)
    state = replace(state, factors=0.2 + rand(2, 1, 2, 3))
    solved = solved_as([0.9, -0.1, 0.5], [0.2, 0.7, 0.3])
    wanted = state.factors + (state.refined(solved, None).factors - state.factors) / DAMPING
    centre, doubt = (each[0, 0] for each in solved.left_out)
    f = line(401, -8, 8)[:, 0]
    powers = torch.stack([f**2 / -2, f], -1)
    # The first site has two successes and a failure, so one of each is left.
    cavity = Normal(centre, doubt.sqrt()).log_prob(f) + powers @ state.factors[:, 0, :, 0].sum(-1)
    matched, tilted = cavity + powers @ wanted[:, 0, 0, 0], cavity + torch.special.log_ndtr(f)
    close(matched.softmax(0) @ powers, tilted.softmax(0) @ powers)


def test_the_solve_gets_the_noise_that_the_coefficients_give():
    state = runs_of(STRAIGHT, randn(6)).start(NONE)
    noise = state.solved(lambda y, noise: noise, tensor([[-0.8, 0, 0, 0, 0, 0]]))
    close(noise, math.exp(-0.8) / tensor([[3, 1, 2]]))


@pytest.mark.parametrize(("variance", "still"), [(0.36, 0.06), (1e-20, 1e-6)])
def test_the_fit_has_settled_when_it_moves_by_a_tenth_of_a_standard_deviation(variance, still):
    means = iter(0.5 + still * tensor([0, 1.05, 2.1, 3.05, 9]))
    state = runs_of(CURVED, randn(6)).start(NONE)
    state.settled(lambda *_: solved_as([next(means)] * 3, [variance] * 3), 0 * rand(1, 6), 5)
    assert len([*means]) == 1


def test_firming_puts_a_plateau_well_beyond_its_edge_and_moves_no_mean():
    state = replace(on_plateaus(), factors=0.3 + rand(2, 1, 2, 3))
    data, centre, doubt = state.observations, tensor([[1.9, -1.5, 0.2]]), tensor([[0.4, 0.9, 0.6]])

    def posterior(data):
        variance = 1 / (1 / doubt + 1 / data.noise)
        return variance * (centre / doubt + data.y / data.noise), variance

    total = doubt + data.noise
    firm = state.firmed(Solved(data.y, data.noise, (data.y - centre) / total, 1 / total))
    (mean, variance), before = posterior(firm), posterior(data)
    close(mean, before[0])
    close((mean[0, :2] - tensor([1.2, -0.4])).abs(), FIRM * variance[0, :2].sqrt())
    close(variance[0, 2], before[1][0, 2])


def test_a_plateau_that_the_others_rule_out_has_at_most_a_thousand_times_their_precision():
    state, solved = on_plateaus(), solved_as([-90, -0.1, 0.5], [0.2, 0.7, 0.3])
    wanted = state.factors + (state.refined(solved, None).factors - state.factors) / DAMPING
    close(wanted[0, 0, 0, 0], 1e3 / 0.4)
