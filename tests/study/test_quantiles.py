"""Sets of quantiles, under noise of several shapes."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from botorch_levelset import Study, fit_model
from botorch_levelset.belief.quantile import ResidualShape
from botorch_levelset.models import AutoGP
from botorch_levelset.models.quantile import QuantileView
from tests.helpers import array, box, close, line, rand, tensor


class Spikes:
    """Its bulk is the same everywhere, and only the rate of a far mode varies."""

    def __init__(self, x):
        self.rate = 0.4 * x**2

    def rvs(self, size, random_state):
        return random_state.normal(size=size) + 20 * (random_state.random(size) < self.rate)

    def cdf(self, y):
        return 1 - self.rate


LAWS = {  # the law at x, the share and the level
    "skewed and growing": (lambda x: stats.expon(np.sin(2 * x), 0.1 + x), 0.95, 2.5),
    "changing shape": (lambda x: stats.gamma(0.5 + 8 * x, scale=1 / (0.5 + 8 * x)), 0.1, 0.45),
    "counts": (lambda x: stats.poisson(1 + 6 * x), 0.9, 6),
    "spikes": (Spikes, 0.9, 10),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_crossing_holds_the_true_one(name):
    (law, share, level), X = LAWS[name], line(40).repeat(40, 1)
    truth = optimize.brentq(lambda x: law(x).cdf(level) - share, 0, 1)
    study = Study(box(1), target=f"quantile(y, {share}) <= {level}")
    study.tell(X, law(array(X[:, 0])).rvs(len(X), random_state=np.random.default_rng(0)))
    (found,) = study.level_set().crossings(0)
    assert found.lower < truth < found.upper < found.lower + 0.3
    assert not found.enters


def test_runs_without_replicates_go_to_the_quantile_and_not_to_the_mean():
    rng, X = np.random.default_rng(0), line(120)
    study = Study(box(1), target="quantile(y, 0.9) <= 4", seed=0)
    study.tell(X, 5 * X[:, 0] + tensor(rng.exponential(1, 120)))  # They cross at 0.34 and 0.6.
    assert abs(study.ask(8).median() - 0.34) < 0.12
    columns = study.predict(tensor([[0.05], [0.55]]))
    close(columns["probability"], [1, 0], 0.15)
    close(columns["mean"], [1.25, 3.75], 0.1)


def test_the_shape_gives_normal_scores_and_has_an_inverse():
    shape = ResidualShape.of(tensor(stats.expon.ppf(array(rand(2, 4000)))))
    points = tensor([[0.1, 1.0, 3.0]] * 2)
    close(shape(points), stats.norm.ppf(stats.expon.cdf(array(points))), 0.06)
    for score in (-9.0, 1.3, 9.0):
        close(shape(shape.inverse(score)), [[score]] * 2)


def test_the_belief_is_consistent_and_has_gradients():
    X = rand(30, 2)
    model = fit_model(AutoGP(X, X[:, :1] - 0.2 * rand(30, 1, seed=1).log(), deterministic=False))
    belief, Z = QuantileView(model, 0.9, 1.0, True).belief(), rand(1, 3, 2, seed=2)
    points = belief.at(Z)
    close(belief.covariance(points, points).diagonal(0, -2, -1), points.variance, 1e-5)
    assert (belief.noise(points) > 0).all()
    assert torch.autograd.gradcheck(lambda Z: belief.at(Z).mean, Z.requires_grad_(), atol=1e-3)


@pytest.mark.parametrize(("sense", "inside"), [("<=", True), ("<", False)])
def test_runs_that_all_sit_on_the_limit(sense, inside):
    study = Study(box(1), target=f"quantile(y, 0.9) {sense} 0")
    study.tell(line(60), 0 * line(60))
    assert ((study.level_set().probability(line(5)) - float(inside)).abs() < 0.3).all()


@pytest.mark.parametrize("seed", [1, 4, 5])
def test_spikes_without_replicates_are_noise_and_not_narrow_peaks(seed):
    rng, study = np.random.default_rng(seed), Study(box(1), target="quantile(y, 0.9) <= 10")
    x = rng.random(200)
    study.tell(x, rng.normal(5 - 2 * x, 0.3) + 20 * (rng.random(200) < 0.25 * x))
    volume = study.level_set(num_points=1024).volume()
    assert volume.lower < 0.4 < volume.upper < volume.lower + 0.8
