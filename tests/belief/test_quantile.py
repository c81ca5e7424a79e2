import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from scipy.stats import expon, norm

from botorch_levelset import fit_model
from botorch_levelset.belief.mixture import MixtureBelief
from botorch_levelset.belief.quantile import BLUR, KNOTS, TAIL, QuantileBelief, ResidualShape
from botorch_levelset.models import KrigingGP
from botorch_levelset.models.quantile import QuantileView
from tests.belief.by_hand import Stated, normal_rule, particles
from tests.helpers import array, close, line, rand, randn, tensor


def test_a_shape_maps_residuals_to_the_normal_scores_of_their_ranks():
    shape = ResidualShape.of(tensor(expon.ppf(array(line(2001)[1::2]))).T)
    residuals = tensor([[0.1, 0.7, 2.0, 3.0]])
    close(shape(residuals), norm.ppf(expon.cdf(array(residuals))), 0.03)
    close(shape.inverse(1.0), [[expon.ppf(norm.cdf(1.0))]], 0.03)


def test_one_residual_gives_a_rising_shape():
    assert (ResidualShape.of(tensor([[0.3]]))(line(9, -2, 2).T).diff() > 0).all()


def view():
    X = line(20).repeat(30, 1)
    return QuantileView(fit_model(KrigingGP(X, 2 * X + randn(600, 1))), 0.9, 2.2, True)


def test_under_normal_noise_the_shape_is_straight():
    residuals = tensor([[-1.0, 0.0, 1.3]])
    close(view().belief().shape(residuals), residuals, 0.1)


def test_a_planned_run_teaches_as_much_as_its_value_and_its_side():
    belief = view().belief()
    points = belief.at(line(5, 0.2, 0.8).unsqueeze(0))
    f, g, gain = points.cache
    by_value = (gain * f.variance) ** 2 / (f.variance + belief.centre.noise(f))
    # The side is a label, and g's mean moves by this much in mean square.
    draws = g.variance.sqrt() * tensor(norm.ppf(array(line(4001)[1::2]))).view(-1, 1, 1, 1)
    chances = torch.special.ndtr(belief.score - points.mean + draws)
    by_side = (draws * chances).mean(0) ** 2 / (chances.mean(0) * (1 - chances.mean(0)))
    fall = points.variance**2 / (points.variance + belief.noise(points))
    close(fall - by_value, by_side.view_as(fall), 0.005)


def test_the_knots_of_a_shape_are_local_averages_of_the_ranked_residuals_and_their_scores():
    residuals = randn(1, 9).exp()
    shape, z = ResidualShape.of(residuals), norm.ppf(np.linspace(1 / 18, 17 / 18, 9))
    pairs = np.stack([np.arcsinh(np.sort(array(residuals[0]))), z])
    for i, knot in enumerate(np.linspace(z[0], z[-1], KNOTS), start=1):
        expected = np.average(pairs, axis=1, weights=norm.pdf(z, knot, BLUR)) + knot / 1000
        close(torch.stack([shape.residuals[0, i], shape.scores[i]]), expected, 1e-5)


def test_beyond_the_residuals_a_score_grows_by_the_same_for_each_factor_of_e():
    shape, far = ResidualShape.of(randn(1, 30)), tensor([[1e4, 1e4 * math.e]])
    close(shape(far).diff(), [[TAIL]], 1e-6)
    close(shape(-far).diff(), [[-TAIL]], 1e-6)


def test_the_knots_of_a_single_residual_lie_on_a_line_of_slope_one():
    shape = ResidualShape.of(tensor([[0.3]]))
    assert (shape.scores.diff() > 0).all()
    close((shape.scores.diff() / shape.residuals[0].diff())[1:-1], [1.0] * (KNOTS - 1), 1e-4)


def broken_line():
    knots = tensor([[-2.0, -0.3, 0.4, 1.1], [-1.2, -0.6, 0.9, 2.5]])
    return ResidualShape(knots, tensor([-1.7, -0.2, 0.3, 2.1]))


def test_a_shape_follows_each_particles_broken_line_both_ways():
    shape, residuals = broken_line(), 3 * randn(2, 9)
    for i in range(2):
        peer = make_interp_spline(array(shape.residuals[i]), array(shape.scores), k=1)
        close(shape(residuals)[i], peer(np.arcsinh(array(residuals[i]))))
    close(shape(shape.inverse(0.8)), [[0.8], [0.8]])


def stated():
    shape, centre = broken_line(), Stated.of(resolution=tensor(0.02))
    return QuantileBelief(
        weights=centre.weights,
        train_X=centre.train_X,
        resolution=centre.resolution,
        centre=centre,
        cut=1.3,
        shape=shape,
        correction=Stated.of(phase=2.0, train_X=rand(3, 2)),
        score=0.8,
        trust=tensor(0.6),
        residual=shape.inverse(0.8),
    )


def test_the_centres_doubt_is_carried_along_the_secant_to_the_level():
    belief, X = stated(), rand(4, 2)
    f, g, points = belief.centre, belief.correction, belief.at(X)
    scale = (f.noise_at(X) + 0.02).sqrt()
    latent = 0.6 * (0.8 - belief.shape((1.3 - f.mean(X)) / scale))
    close(points.mean, latent - g.mean(X))
    on_level = 1.3 - scale * belief.residual
    secant = (latent / (f.mean(X) - on_level)).diag_embed()
    covariance = secant @ f.between(X, X) @ secant + g.between(X, X)
    close(belief.covariance(points, points), covariance)
    close(points.variance, covariance.diagonal(0, 1, 2))
    assert belief.width == 2 * (5 + 3)


def test_the_noise_of_a_run_takes_off_what_its_value_and_its_side_do():
    belief, X, (nodes, weights) = stated(), rand(4, 2), normal_rule()
    points, f, g = belief.at(X), belief.centre, belief.correction
    left = 1 / (1 / f.std(X).square() + 1 / f.noise_at(X))
    by_value = points.cache.gain.square() * (f.std(X).square() - left)
    draws = g.std(X)[..., None] * nodes
    chances = torch.special.ndtr(0.8 - points.mean[..., None] + draws)
    chance = chances @ weights
    by_side = ((draws * chances) @ weights).square() / (chance * (1 - chance))
    after = 1 / (1 / points.variance + 1 / belief.noise(points))
    close(points.variance - after, by_value + by_side)


def test_the_scatter_of_an_exact_mixture_is_its_resolution():
    noise = SimpleNamespace(squared_scale=lambda points: tensor([0.0, 0.3]))
    belief = particles(MixtureBelief, links=None, run_noise=noise, cut=None)[0]
    close(replace(belief, resolution=tensor(0.02)).scatter(None), [0.02, 0.32])
