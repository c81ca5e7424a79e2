import math

import numpy as np
import openturns as ot
import pytest
import torch
from scipy import stats
from torch import distributions as D

from botorch_levelset.integration.gaussians import Gaussians
from botorch_levelset.integration.laws import law_of
from botorch_levelset.integration.rows import Rows
from botorch_levelset.integration.subset import Found, anchors_of, subset_simulation
from tests.helpers import array, close, rand, randn, tensor

SAME = {
    "normal": (stats.norm(5, 2), stats.Normal(mu=5, sigma=2), D.Normal(5, 2), ot.Normal(5, 2)),
    "log-normal": (stats.lognorm(1.5, scale=math.e), D.LogNormal(1, 1.5), ot.LogNormal(1, 1.5)),
    "Gumbel": (stats.gumbel_r(3, 2), D.Gumbel(3, 2), ot.Gumbel(2, 3)),
    "gamma": (
        stats.gamma(3, scale=0.5),
        D.Gamma(3.0, 2.0),
        stats.make_distribution(stats.gamma)(a=3) / 2,
    ),
    "Weibull": (stats.weibull_min(2, scale=4), D.Weibull(4.0, 2.0), ot.WeibullMin(4, 2)),
    "uniform": (stats.uniform(70, 10), stats.Uniform(a=70, b=80), D.Uniform(70, 80)),
    "t": (stats.t(3), D.StudentT(3.0)),
    "beta": (stats.beta(2, 5), D.Beta(2.0, 5.0)),
}


@pytest.mark.parametrize("name", SAME)
def test_a_table_has_the_laws_probabilities_far_into_both_tails(name):
    exact, z = SAME[name][0], 12 * rand(400) - 6
    for given in SAME[name]:
        law = law_of("x", given)
        x = array(law.at(z))
        scores = np.where(array(z) < 0, stats.norm.ppf(exact.cdf(x)), stats.norm.isf(exact.sf(x)))
        close(scores, z, 3e-5)
        close(law.score(tensor(x)), z, 1e-7)
        assert (law.is_normal, law.is_bounded) == (name == "normal", name == "uniform")
    low, high = exact.ppf(1e-3), exact.isf(1e-7)
    assert law.mass_outside(low, math.inf) == pytest.approx(1e-3, rel=0.01)
    assert law.mass_outside(-math.inf, high) == pytest.approx(1e-7, rel=0.02)
    assert torch.autograd.gradcheck(law.at, (z[:5] / 3).requires_grad_())


def test_the_proposal_draws_from_its_own_density():
    mixture = Gaussians(tensor([0.3, 0.7]), 2 * randn(2, 3), 0.5 + rand(2, 3), tensor([0.3, 0.8]))
    parts = []
    for share, centre, variances, squeeze in zip(*vars(mixture).values(), strict=True):
        line = centre / centre.norm()
        root = (torch.eye(3).to(line) - (1 - squeeze) * line.outer(line)) * variances.sqrt()
        parts.append((share, centre, root @ root.T))
    U = mixture.draw(2**15, seed=0)
    dense = sum(s * D.MultivariateNormal(c, K).log_prob(U[:50]).exp() for s, c, K in parts)
    close(mixture.log_density(U[:50]), dense.log())
    close(U.T @ U / len(U), sum(s * (K + c.outer(c)) for s, c, K in parts), 5e-3)


@pytest.mark.parametrize(
    ("d", "margin", "exact"),
    [
        (100, lambda U: U.sum(-1) / 10 - 6, stats.norm.sf(6)),
        (100, lambda U: U.sum(-1).abs() / 10 - 5, 2 * stats.norm.sf(5)),
        (50, lambda U: 15 - U.square().sum(-1), stats.chi2(50).cdf(15)),
        (2, lambda U: U.norm(dim=-1) - 6, math.exp(-18)),
        # The slope leads away from the likelier part.
        (2, lambda U: (U[:, 1] - 5).where(U[:, 0] < 4, 1), stats.norm.sf([4, 5]).sum()),
    ],
    ids=["plane", "two planes", "ball", "ring", "cliff"],
)
def test_rare_sets_are_found_and_measured(d, margin, exact):
    def log_chance(U):
        return (margin(U) >= 0).double().log()

    particles = subset_simulation(margin, rand(1, d), 512, seed=0)
    found = Found.near(particles, anchors_of(margin, particles[::8]), log_chance, 4096, 4, seed=0)
    sample = found.measure.draw(2**15, seed=1)
    assert (margin(found.particles) >= 0).all()
    assert float(sample.weights @ log_chance(sample.X).exp()) == pytest.approx(exact, rel=0.03)


def test_draws_from_a_table_are_unbiased():
    rows = Rows(X := rand(5000, 1))
    for measure in (rows, rows.favouring(20 * X[:, 0])):
        samples = [measure.draw(256, seed) for seed in range(100)]
        means = torch.stack([each.weights @ each.X[:, 0] ** 9 for each in samples])
        assert abs(means.mean() - (X**9).mean()) < 4 * means.std() / 10
