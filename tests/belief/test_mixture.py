import math
from dataclasses import replace

import torch
from scipy import integrate, stats
from torch.special import ndtr

from botorch_levelset.belief import Points
from botorch_levelset.belief.mixture import MixtureBelief, RunNoise
from botorch_levelset.inference.links import FAR, Links
from botorch_levelset.inference.probit import PLAIN
from botorch_levelset.inference.quasi_likelihood import DF, Noises, noise_features
from botorch_levelset.inference.ripples import log_ripples
from tests.belief.by_hand import conditioned, each, normal_rule, particles
from tests.helpers import close, rand, randn, tensor

CURVED = [[0.3, 1.6, 0.5, 0.2, 0.7, -1e300, 1e300], [-0.4, 0.8, 0.7, -0.3, 0.4, -1e300, 1e300]]
LABELS = [[2.6, 2.1, 0, 0.2, 0.7, 2, 5], [2.3, 2.5, 0, -0.3, 0.6, 2, 5]]


def mixture(table=CURVED, known=None, ripples=None, **flags):
    names = "is_exact", "is_smooth", "is_heavy", "saturates", "is_binary"
    kinds = Noises(**{name: each(*flags.get(name, (0, 0))).bool() for name in names})
    links = Links.of(tensor(table))
    noise = RunNoise(links, kinds, randn(2, 6) / 2, known, each(0.01, 0.03), ripples)
    given = {"links": links, "labels": links.labels if "is_binary" in flags else None}
    return particles(MixtureBelief, **given, run_noise=noise, cut=lambda h, _: (h, h))


def slopes(belief, points):
    f = points.mean.clone().requires_grad_()
    return torch.autograd.grad(belief.links.inverse(f).sum(), f)[0]


def test_the_log_noise_is_linear_in_the_features_that_it_was_fitted_with():
    belief, U = mixture(ripples=randn(21) / 9)[0], rand(1, 4, 2)
    noise, points = belief.run_noise, belief.at(U)
    features = noise_features(belief.links, U, points.mean)
    expected = (features @ noise.coefficients[..., None])[..., 0] + log_ripples(U, noise.ripples)
    close(noise.squared_scale(points).log(), expected)


def test_known_noise_goes_to_latent_units_and_back():
    belief = mixture(known=lambda points: 0.2 + points.X[..., 0])[0]
    noise = replace(belief.run_noise, coefficients=0 * randn(2, 6), least=0.0)
    belief, points = replace(belief, noise_model=noise, run_noise=noise), belief.at(rand(1, 4, 2))
    known = (0.2 + points.X[..., 0]).expand(2, -1)
    close(belief.noise(points) * slopes(belief, points).square(), known)
    close(belief.user_noise(points), known)
    close(belief.output_variance(points), known)


def test_a_heavy_tailed_run_is_worth_its_fisher_information_and_an_exact_one_the_jitter():
    belief = mixture(is_heavy=(1, 0), is_exact=(0, 1))[0]
    noise, points = belief.run_noise, belief.at(rand(1, 4, 2))
    peak = stats.t.pdf(0, DF)

    def squared_score(x):
        return ((DF + 1) * x / (DF + x**2)) ** 2 * peak * (1 + x**2 / DF) ** (-(DF + 1) / 2)

    information = integrate.quad(squared_score, -math.inf, math.inf)[0]
    close(noise(points)[0], noise.squared_scale(points)[0] / information + 0.01, 1e-6)
    close(noise(points)[1], [0.03] * 4)


def test_the_variance_of_a_run_is_that_of_its_noise_along_the_links_tangent():
    belief = mixture(is_heavy=(1, 0))[0]
    points = belief.at(rand(1, 4, 2))
    latent = belief.run_noise.squared_scale(points) * each(stats.t.var(DF), 1)
    close(belief.output_variance(points), latent * slopes(belief, points).square())


def test_the_outputs_moments_under_a_log_link_are_lognormal():
    # Far above the centre, a tiny power gives an output of exp(offset + scale f).
    belief = mixture([[0, 2, 1e-9, 12, scale, -1e300, 1e300] for scale in (0.7, 0.4)])[0]
    points = Points(rand(3, 2), randn(2, 3), 0.2 + rand(2, 3))
    spread = each(0.7, 0.4) * points.variance.sqrt()
    law = torch.distributions.LogNormal(12 + each(0.7, 0.4) * points.mean, spread)
    mean, variance, regression = belief.output_moments(points)
    close(mean, law.mean, 1e-6)
    close(variance, law.variance, 1e-6)
    close(regression, spread * law.mean, 1e-6)  # by Stein's lemma


def test_the_variance_of_a_label_is_that_of_a_coin_averaged_over_its_chance():
    belief, (nodes, weights) = mixture(LABELS, is_binary=(1, 1))[0], normal_rule()
    points, table = belief.at(rand(1, 4, 2)), tensor(LABELS).T[..., None]
    f = points.mean + points.variance.sqrt() * nodes[:, None, None]
    chance = (table[0] + table[1] * ndtr(table[3] + table[4] * f) - 2) / 3
    close(
        belief.output_variance(points), (9 * chance * (1 - chance)).movedim(0, -1) @ weights, 1e-5
    )


def test_a_level_gives_the_threshold_and_zero_stands_for_even_odds():
    belief = mixture(LABELS, is_binary=(1, 1))[0]
    close(belief.links.output(belief.level(3.1)), each(3.1, 3.1))
    close(belief.links.output(belief.level(0.0)), each(3.5, 3.5))
    close(belief.level(1.0), each(-FAR, -FAR))
    close(belief.level(6.0), each(FAR, FAR))


def test_the_shared_error_falls_with_the_doubt_that_the_others_leave_about_each_run():
    (belief, runs), level, found = mixture(), each(0.4, -0.2), []
    for i in range(5):
        rest = [j for j in range(5) if j != i]
        others = runs.X[rest], runs.y[:, rest], runs.noise[:, rest]
        mean, covariance = conditioned(runs.kernel, *others, runs.X[i : i + 1])
        found.append(torch.stack([mean[:, 0], covariance[:, 0, 0]]))
    mean, variance = torch.stack(found, dim=-1)
    close(belief.left_out().mean, mean)
    close(belief.left_out().variance, variance)

    above = ndtr((mean - level) / variance.sqrt())
    counts = 1 - (2 * above - 1).abs()  # one at even odds, and none where the side was sure
    removed = 1 - 1 / (1 / variance + 1 / each(0.3, 0.12)) / variance
    for labels, share in ((None, 1), (PLAIN, removed)):
        tested = 1 / replace(belief, labels=labels).shared_error(level) - 1
        close(tested, belief.weights @ (share * counts).sum(-1))
