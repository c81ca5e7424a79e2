"""The nodes of each summary, on functions of normal scores whose answers are known."""

import math

import pytest
import torch
from scipy import stats

from botorch_levelset.views import summaries
from botorch_levelset.views.belief import USUAL
from botorch_levelset.views.summaries import (
    Average,
    Least,
    LowQuantile,
    Pilot,
    Piloted,
    ScoreOfChance,
)
from tests.helpers import close, rand, randn, tensor


def summarised(summary, parts, dim, designs=1, seed=0):
    """Return the summary of the least of the parts, and its nodes."""

    def evaluate(U):
        values = torch.stack(parts(U))
        return Piloted(values, torch.ones_like(values))

    pilot = Pilot(evaluate, lambda values: values.amin(0), rand(designs), dim)
    nodes = summary.nodes(pilot, USUAL, seed)
    values = pilot.join(evaluate(nodes.U).values).unsqueeze(1)
    return summary.of_paths(values, nodes, tensor([0.0]))[:, 0], nodes


@pytest.mark.parametrize("dim", [1, 3, 12])
@pytest.mark.parametrize("share", [0.5, 0.1, 1e-3, 1e-6])
def test_the_quantile_of_a_plane_in_any_direction(share, dim):
    slopes = randn(4, 1, dim)
    found, _ = summarised(LowQuantile(share), lambda U: [(U * slopes).sum(-1)], dim, designs=4)
    errors = found / slopes.norm(dim=-1)[:, 0] - stats.norm.ppf(share)
    assert errors.abs().max() < (0.06 if share > 0.05 and dim > 3 else 0.025)


@pytest.mark.parametrize("share", [1e-2, 1e-6])
def test_a_series_system_has_a_proposal_for_each_way_to_fail(share):
    found, _ = summarised(LowQuantile(share), lambda U: [U[..., 0], -U[..., 0], U[..., 1]], 4)
    assert found.item() == pytest.approx(stats.norm.ppf(share / 3), abs=0.03)


def test_the_stated_error_covers_a_bowl_that_no_direction_suits():
    runs = [
        summarised(LowQuantile(1e-3), lambda U: [-U.square().sum(-1)], 3, seed=k) for k in range(12)
    ]
    errors = [math.log(stats.chi2.sf(-found.item(), 3) / 1e-3) for found, _ in runs]
    stated = [nodes.error.item() for _, nodes in runs]
    assert 0.3 < tensor(errors).norm() / tensor(stated).norm() < 1.3


def test_the_mean_is_that_of_all_the_scores_and_not_of_its_few_nodes():
    found, nodes = summarised(Average(), lambda U: [(U[..., 0] / 2).exp() + U[..., 1] ** 2], 2)
    assert abs(found.item() - math.exp(1 / 8) - 1) < 3 * nodes.error.item() < 0.04


@pytest.mark.parametrize("peak", [[0.31, 0.77, 0.5], [-0.2, 0.4, 1.3]])
def test_the_least_is_found_inside_the_box_and_on_its_edges(peak):
    def bowl(U):
        return [(torch.special.ndtr(U) - tensor(peak)).square().sum(-1)]

    least = (tensor(peak) - tensor(peak).clamp(0, 1)).square().sum()
    assert 0 <= summarised(Least(), bowl, 3)[0] - least < 1e-3


def test_a_chance_is_read_off_near_its_limit_and_far_from_it():
    offsets = tensor([[3.0], [2.0], [3.6], [-1.0]])
    found, _ = summarised(ScoreOfChance(1e-3), lambda U: [offsets + U[..., 1]], 2, designs=4)
    close(found, -offsets[:, 0], 0.03)


def test_a_reflection_keeps_lengths_and_turns_the_first_axis():
    directions = torch.nn.functional.normalize(randn(5, 1, 3), dim=-1)
    turned = summaries._along(directions, normal := randn(7, 3, seed=1), 2.0) - 2 * directions
    close(turned.norm(dim=-1), normal.norm(dim=-1).expand(5, -1))
    close((turned * directions).sum(-1).abs(), normal[:, 0].abs().expand(5, -1))
