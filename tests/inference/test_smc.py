import math
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

from botorch_levelset.inference import smc
from botorch_levelset.inference.smc import Particles
from botorch_levelset.models import FullyBayesianGP
from tests.helpers import close, rand, randn, tensor


def test_resampling_keeps_each_particle_as_often_as_its_weight_says():
    weights = tensor([0.05, 0.6, 0.1, 0.25])
    particles = Particles(torch.eye(4).to(weights), weights)
    counts = torch.stack([particles.resampled().positions.sum(0) for _ in range(400)])
    close(counts.mean(0), 4 * weights, 0.04)
    assert (counts - 4 * weights).abs().max() < 1


def test_reweighting_is_bayes_rule_and_drops_what_cannot_be_computed():
    particles = Particles(randn(5, 1), tensor([0.1, 0.3, 0.2, 0.3, 0.1]))
    after = particles.reweighted(tensor([3, 2, math.nan, math.inf, 0]).log())
    close(after.weights, [1 / 3, 2 / 3, 0, 0, 0])
    close(after.ess, 9 / 5)


def test_the_top_quantile_survives_weights_that_round_to_less_than_one():
    particles = Particles(tensor([[3], [1], [2]]), tensor([0.5, 0.2, 0.3 - 1e-15]))
    assert [particles.quantile(level).item() for level in (0.1, 0.4, 0.6, 1)] == [1, 2, 3, 3]


def test_moves_leave_equal_weights_and_count_as_one_rejuvenation():
    before = replace(Particles.equal(randn(4, 2)), rejuvenations=3)
    after = smc.by_moves(lambda x: -x.square().sum(-1), before, moves=1)
    close(torch.stack([before.weights, after.weights]), [[0.25] * 4] * 2)
    assert after.rejuvenations == 4


def absorbed(monkeypatch, log_likelihoods, threshold=0.0):
    """Return the particles, and the moves in each rejuvenation, which here only evens weights."""
    calls, positions = [], tensor(log_likelihoods)[:, None]

    def by_moves(density, particles, moves, leapfrogs=None):
        calls.append(moves)
        return Particles.equal(particles.positions)

    monkeypatch.setattr(smc, "by_moves", by_moves)
    model = SimpleNamespace(
        y=range(9),
        extended=lambda positions: positions,
        sites=lambda known, power: power,
        log_density=lambda positions, sites: (sites + 0.7) * positions[:, 0],
    )
    return smc.absorb(model, replace(Particles.equal(positions), rows=5), threshold), calls


def test_mild_rows_only_reweigh_until_the_effective_share_falls_to_the_threshold(monkeypatch):
    logs, share = tensor([6, 2, 1, 1]).log(), 100 / 42 / 4
    particles, calls = absorbed(monkeypatch, logs, 0.99 * share)
    close(particles.weights, [0.6, 0.2, 0.1, 0.1])
    assert (particles.rows, calls) == (9, [])
    assert absorbed(monkeypatch, logs, share * (1 - 1e-13))[1] == [smc.MOVES]


def test_rows_that_would_leave_under_half_of_the_particles_come_in_by_stages(monkeypatch):
    assert absorbed(monkeypatch, tensor([12, 1, 1, 1]).log())[1] == [1, smc.MOVES]


@pytest.mark.parametrize(("stages", "rounds"), [(2, 1), (3, 2), (7, 3), (15, 5)])
def test_more_stages_end_in_more_moves_and_too_many_count_as_stuck(monkeypatch, stages, rounds):
    monkeypatch.setattr(smc, "MOST_STAGES", stages)
    particles, calls = absorbed(monkeypatch, [1e9, 0, 0, 0])
    assert calls == [1] * stages + [rounds * smc.MOVES]
    assert particles.acceptance == 0


@pytest.mark.parametrize("gap", [0.1, 3.0, 500.0])
def test_the_next_power_rises_by_most_of_what_is_safe(gap):
    """Of two particles whose log weights differ by ``t``, ``1 + 1 / cosh(t)`` are effective."""
    particles = smc.Particles.equal(tensor([[0.0], [1.0]]))
    safe = min(math.acosh(2) / gap, 1)
    assert 0.85 * safe <= smc._largest_share(particles, tensor([0, gap]), 1.5) <= safe


def test_the_order_of_the_sites_changes_neither_the_noise_nor_the_density():
    X = rand(9, 2)[[0, 1, 2, 1, 3, 4, 5, 6, 0, 7, 8]]
    model = FullyBayesianGP(X, randn(11, 1))._target()
    order = tensor([4, 0, 8, 2, 6, 1, 7, 3, 5]).long()
    shuffled = model.at_sites(order)
    there = shuffled.draw(5)
    here = model.from_order(order, there)
    theta = model.hyperparameters(here)
    close(model.log_noise(theta, here)[:, order], shuffled.log_noise(theta, there), 1e-7)
    close(
        model.log_density(here, model.sites()), shuffled.log_density(there, shuffled.sites()), 1e-6
    )
    assert len(model.at_sites(order[:2]).y) == 3
