"""EAVC and GlobalMI against SciPy's bivariate normal, and against sampling."""

import numpy as np
import pytest
import torch
from scipy import stats

from botorch_levelset import belief_of, optimize_batch
from botorch_levelset.acquisition import EAVC, GlobalMI
from botorch_levelset.models import AutoGP, KrigingGP, ProbitGP
from tests.helpers import LEVEL, array, box, close, data, rand

Z, X = (lambda: rand(6, 2, seed=5)), (lambda: rand(2, 2, seed=6))


def values(chances, after):
    """Both criteria, from ``K`` outcomes' chances and the ``K x M`` probabilities after each."""
    before = chances @ after

    def entropy(p):
        return stats.entropy([p, 1 - p], base=2)

    return {
        EAVC: chances @ np.abs((after - before).mean(-1)),
        GlobalMI: (entropy(before) - chances @ entropy(after)).mean(),
    }


def joint(belief, x, particle):
    points = belief.at(torch.cat([x[None], Z()])[None])
    return array(points.mean[particle]), array(belief.covariance(points, points)[particle])


@pytest.mark.parametrize(
    ("kind", "guess", "lapse"), [(ProbitGP, 0, 0), (ProbitGP, 0.5, 0.04), (AutoGP, 0.25, 0)]
)
def test_a_label_has_the_exact_look_ahead(kind, guess, lapse):
    sites, Y = data(14)
    options = {"num_particles": 2} if kind is AutoGP else {}
    model = kind(sites, (Y > LEVEL).double(), guess=guess, lapse=lapse, **options)
    belief, span, x = belief_of(model), 1 - guess - lapse, X()[0]
    level, table = stats.norm.ppf((0.7 - guess) / span), 0
    for particle, weight in enumerate(belief.weights.tolist()):
        m, C = joint(belief, x, particle)
        C[0, 0] += 1
        success, p = (
            guess + span * stats.norm.cdf(m[0] / C[0, 0] ** 0.5),
            stats.norm.sf(level, m, np.diag(C) ** 0.5)[1:],
        )
        pairs = (
            stats.multivariate_normal(-m[[0, j]], C[np.ix_([0, j], [0, j])]) for j in range(1, 7)
        )
        both = guess * p + span * np.array([each.cdf([0, -level]) for each in pairs])
        table = table + weight * np.c_[[success, 1 - success], np.stack([both, p - both])]
    chances, after = table[:, 0], (table[:, 1:] / table[:, :1]).clip(0, 1)
    for criterion, value in values(chances, after).items():
        close(criterion(model, 0.7, integration_points=Z()).value(x[None]), [value], 2e-3)


@pytest.mark.parametrize("criterion", [EAVC, GlobalMI])
def test_a_number_is_integrated_over(criterion):
    sites, Y = data(6)
    model, x = KrigingGP(sites, Y, torch.full_like(Y, 0.2)), X()[0]
    m, C = joint(belief_of(model), x, 0)
    t, gain = stats.norm.ppf((np.arange(4000) + 0.5) / 4000), C[0, 1:] / (C[0, 0] + 0.2) ** 0.5
    after = stats.norm.sf(LEVEL, m[1:] + t[:, None] * gain, (np.diag(C)[1:] - gain**2) ** 0.5)
    expected = values(np.full(4000, 1 / 4000), after)[criterion]
    close(criterion(model, LEVEL, integration_points=Z()).value(x[None]), [expected], 0.01)


@pytest.mark.parametrize("criterion", [EAVC, GlobalMI])
def test_a_batch_is_its_runs_in_turn_and_has_gradients(criterion):
    sites, Y = data(14)
    model = ProbitGP(sites, Y > LEVEL, guess=0.25, inference="ep")
    scored, batch = criterion(model, 0.6, integration_points=Z()), X()
    later = criterion(model, 0.6, integration_points=Z(), X_pending=batch[:1])
    close(scored.value(batch), scored.value(batch[:1]) + later.value(batch[1:]), 0.02)
    assert torch.autograd.gradcheck(scored, batch.requires_grad_())
    assert optimize_batch(scored, box(), q=3)[0].shape == (3, 2)
