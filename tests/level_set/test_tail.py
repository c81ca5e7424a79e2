"""Rare sets in normal space: their weights, design points and shares."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats

from botorch_levelset.integration import Sample
from botorch_levelset.integration.laws import Law
from botorch_levelset.integration.normal import Copula
from botorch_levelset.level_set import tail
from tests.helpers import array, close, tensor
from tests.level_set.stated import excursion, stated


def normals(random, root):
    """The first inputs are standard normal, and any others are not random."""
    return Copula({j: Law("normal", [0, 1], [0, 1]) for j in range(random)}, tensor(root))


def tail_of(margin, particles, copula=None, sample=None):
    U = tensor(particles)
    found = SimpleNamespace(
        centres=U[:0], particles=U, measure=SimpleNamespace(draw=lambda count, seed: sample)
    )
    shape = SimpleNamespace(margin=lambda X, sign: margin(X), log_odds=lambda X: -margin(X))
    return tail.Tail(shape, copula or normals(2, np.eye(U.shape[-1])), -1, found)


def test_members_are_tempered_by_their_weighted_mass_on_the_rarer_side():
    chances = tensor([[0.02, 0.3], [0.01, 0.06], [0.03, 0.001]])
    belief = stated(lambda X: -torch.special.ndtri(chances), [1.0] * 3, [0.3, 0.5, 0.2])
    sample = Sample(tensor([[0.0], [1.0]]), tensor([0.2, 0.05]))  # Masses: 0.019, 0.005, 0.00605.
    found = tail._tempered(excursion("y >= 0", belief), -1, sample).weights
    close(found / found[1], [0.6 / 3.8, 1, 0.4 / 1.21])


def test_the_doubt_is_the_chance_of_a_wrong_side_over_that_of_the_rarer_one():
    chances = tensor([0.9, 0.6, 0.2])
    found = tail_of(lambda X: chances.logit(), [[0.0, 0.0]] * 3)
    close(found.doubt, (1 / 9 + 2 / 3 + 1) / 3)
    assert found.holds(None).tolist() == [True, True, False]


@pytest.mark.parametrize(("above", "sign"), [(">=", 1), ("<=", -1)])
def test_the_search_finds_the_rarer_side_of_a_plane_and_its_mass(above, sign):
    plane = excursion(f"y {above} 3.1", stated(lambda X: X @ tensor([0.6, -0.8]), 0.3))
    found = tail.Tail.of(plane, normals(2, np.eye(2)), seed=0, count=512)
    assert found.sign == sign
    close(np.exp(found.found.log_mass), stats.norm.sf(3.1, scale=np.hypot(1, 0.3)), 0.2)


@pytest.mark.parametrize(
    ("d", "level", "count", "starts"),
    [(30, 0.1, 100, 228), (50, 3.0, 200, 127), (50, -20, 200, 696)],
)
def test_more_inputs_get_larger_samples_and_more_starts_far_out(
    d, level, count, starts, monkeypatch
):
    """Of sixteen points for each input, at three times the spread, those in the set are starts."""
    seen = {}

    def near(particles, anchors, log_chance, count, *_):
        seen.update(count=count, starts=len(anchors))
        return SimpleNamespace(size=100, particles=particles)

    monkeypatch.setattr(tail, "anchors_of", lambda margin, U: U)
    monkeypatch.setattr(tail.Found, "near", near)
    shape = SimpleNamespace(
        parts=[SimpleNamespace(belief=SimpleNamespace(weights=tensor([1.0])))],
        sites=None,
        log_odds=lambda X: X[:, 0] - 3,
        margin=lambda X, sign, hope: X[:, 0] - level,
        reweighed=lambda weights: shape,
    )
    tail.Tail.of(shape, normals(d, np.eye(d)), 0, 100, earlier=tensor(np.zeros((0, d))))
    assert seen["count"] == count
    assert abs(seen["starts"] - starts) <= 10


def test_the_design_point_of_a_plane_under_correlated_inputs():
    covariance, slopes = tensor([[1, 0.6], [0.6, 1]]), tensor([2.0, 0.7])
    copula = normals(2, np.linalg.cholesky(array(covariance)))
    found = tail_of(lambda X: X @ slopes - 7, [[4.0, -1.0], [2.5, 3.0]], copula).design_points()
    close(found[0], 7 * covariance @ slopes / (slopes @ covariance @ slopes), 1e-4)
    assert len(found) == 1


def test_a_step_goes_to_the_plane_and_halfway_along_it_but_no_farther_than_one():
    seen = []

    def margin(X):
        seen.append(X.detach())
        return 3.7 * (X[:, 0] - 3)

    tail_of(margin, [[3.4, 0.6], [3.9, -2.4]]).design_points()
    close(seen[1], [[3, 0.3], [3.9 - 0.6, -2.4 + 0.8]])
    close(seen[2][0], [3, 0.15])


def test_steps_that_swing_about_a_curved_boundary_are_shortened():
    def margin(X):
        return X[:, 0] - 3 - 2 * X[:, 1] ** 2

    close(tail_of(margin, [[3.5, 0.4, 2]]).design_points(), [[3, 0, 2]], 1e-3)


def test_design_points_are_ranked_and_merged_by_their_random_inputs_alone():
    def margin(X):
        return X[:, 0] - tensor([4.0, 3.3, 3.0])[(X[:, 2] / 5).round().long()]

    found = tail_of(margin, [[4.2, 0.1, 0], [3.5, -0.2, 5], [3.4, 0.3, 10]]).design_points()
    close(found, [[3, 0, 10], [4, 0, 0]], 1e-4)


def test_on_a_step_the_nearest_points_that_were_inside_will_do():
    """The particles hop across a circle of radius three, 0.3 at a time."""

    def margin(X):
        radius = X[:, :2].norm(dim=-1)
        return torch.where(radius >= 3, 0.3, -0.3) + (radius - radius.detach())

    found = tail_of(margin, [[0, -3.44, 2], [3.7, 0, 7], [-3.17, 0, 1]]).design_points()
    close(found, [[3.1, 0, 7], [0, -3.14, 2]], 1e-5)


def test_importance_averages_the_squared_normal_over_the_set():
    """The third input is not random, the third point is outside, and the last hardly counts."""

    def margin(X):
        return X[:, :2].square().sum(-1) + X[:, 2] - 20

    X = tensor([[3, 4, 1], [12, -5, 1], [1, 0.5, 1], [0, 6, 1]])
    sample = Sample(X, 1e-6 * tensor([2, 0.997, 9, 0.001]))
    first = (2 * 9 / 25 + 0.997 * 144 / 169) / 2.998
    close(tail_of(margin, X, sample=sample).importance(), [first, 1 - first, 0])


def test_a_flat_part_of_the_set_has_no_say_in_the_importance():
    def margin(X):
        return (X @ tensor([3.0, 4.0]) - 10).clamp_max(5)

    X = tensor([[1.0, 2.0], [4.0, 3.0]])
    close(tail_of(margin, X, sample=Sample(X, tensor([0.3, 0.2]))).importance(), [0.36, 0.64])
