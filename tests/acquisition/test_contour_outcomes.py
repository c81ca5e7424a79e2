"""EAVC and GlobalMI against SciPy's bivariate normal, and against sampling."""

from collections import Counter

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from scipy.special import ndtr

from botorch_levelset import belief_of, optimize_batch
from botorch_levelset.acquisition import EAVC, GlobalMI
from botorch_levelset.acquisition.contour_outcomes import (
    _after_number,
    _entropy,
    _inside,
    indicator_covariance,
)
from botorch_levelset.inference.probit import Labels
from botorch_levelset.models import AutoGP, KrigingGP, ProbitGP
from tests.belief.by_hand import Holder, Stated, normal_rule
from tests.helpers import LEVEL, array, box, close, data, rand, tensor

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


def test_the_covariance_of_two_indicators_is_an_integral_over_the_first_variable():
    for a, b, r in [(0.7, -1.2, 0.6), (-0.4, -0.9, -0.8), (1.5, 0.3, 0.9)]:

        def integrand(x, b=b, r=r):
            return np.exp(-(x**2) / 2) * (ndtr((b - r * x) / (1 - r**2) ** 0.5) - ndtr(b))

        expected = integrate.quad(integrand, -np.inf, a)[0] / (2 * np.pi) ** 0.5
        close(indicator_covariance(*tensor([a, b, r])), expected, 1e-6)


def in_turn(belief, batch, i):
    """The ``P x 7`` means and ``P x 7 x 7`` covariances of run ``i`` and the targets."""
    points = torch.cat([batch[i : i + 1], Z()])
    return array(belief.mean(points)), array(belief.covariance_after(batch[:i], points))


def above_given(t, m, C, variance):
    """``P(f(z) >= 0.4)``, as ``K x P x M``, given scores of the run's output of that variance."""
    gain = C[:, 0, 1:] / variance[:, None] ** 0.5
    left = C.diagonal(0, 1, 2)[:, 1:] - gain**2
    return ndtr((m[:, 1:] + t[:, None, None] * gain - 0.4) / left**0.5)


def test_a_batch_of_labels_is_summed_in_turn_over_the_whole_mixture():
    belief, batch = Stated.of(labels=Labels.of(0.2, 0.05, Z())), rand(3, 2)
    (t, weights), total = map(array, normal_rule(150)), Counter()
    for i in range(3):
        m, C = in_turn(belief, batch, i)
        success = 0.2 + 0.75 * ndtr(m[:, 0] + t[:, None] * C[:, 0, 0] ** 0.5)
        joint = np.stack([success, 1 - success]) * np.outer(weights, array(belief.weights))
        chances = joint.sum((1, 2))
        both = np.einsum("okp,kpm->om", joint, above_given(t, m, C, C[:, 0, 0]))
        total.update(values(chances, both / chances[:, None]))
    for criterion, value in total.items():
        close(criterion(Holder(belief), 0.4, integration_points=Z()).value(batch), [value], 1e-3)


def test_a_batch_of_numbers_is_summed_in_turn_particle_by_particle():
    belief, batch, total = Stated.of(), rand(3, 2), Counter()
    t = np.linspace(-6, 6, 601)
    chances = stats.norm.pdf(t) * 0.02
    for i in range(3):
        m, C = in_turn(belief, batch, i)
        after = above_given(t, m, C, C[:, 0, 0] + array(belief.noise_at(batch[i]))[:, 0])
        for particle, weight in enumerate(belief.weights.tolist()):
            total.update({k: weight * v for k, v in values(chances, after[:, particle]).items()})
    for criterion, tolerance in ((EAVC, 0.01), (GlobalMI, 1e-3)):
        found = criterion(Holder(belief), 0.4, integration_points=Z()).value(batch)
        close(found, [total[criterion]], tolerance)


def test_certainty_is_kept_just_out_of_reach():
    ends = tensor([-1.0, 1.0])
    assert (_inside(ends).abs() < 1).all()
    close(_inside(ends), ends, 1e-8)
    p = tensor([0.0, 1.0]).requires_grad_()
    assert (_entropy(p).abs() < 1e-11).all()
    assert torch.autograd.grad(_entropy(p).sum(), p)[0].isfinite().all()


def test_the_probabilities_after_a_nearly_exact_run_average_to_the_present_one():
    b = tensor([-0.9, -0.35, 0.1, 0.6])
    chances, after = _after_number(b, tensor([0.98] * 4))
    close((chances * after).sum(0), ndtr(array(b)), 2e-4)
