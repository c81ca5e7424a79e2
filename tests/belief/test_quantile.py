import torch
from scipy.stats import expon, norm

from botorch_levelset import fit_model
from botorch_levelset.belief.quantile import Shape
from botorch_levelset.models import KrigingGP
from botorch_levelset.models.quantile import QuantileView
from tests.helpers import array, close, line, randn, tensor


def test_a_shape_maps_residuals_to_the_normal_scores_of_their_ranks():
    shape = Shape.of(tensor(expon.ppf(array(line(2001)[1::2]))).T)
    residuals = tensor([[0.1, 0.7, 2.0, 3.0]])
    close(shape(residuals), norm.ppf(expon.cdf(array(residuals))), 0.03)
    close(shape.inverse(1.0), [[expon.ppf(norm.cdf(1.0))]], 0.03)


def test_one_residual_gives_a_rising_shape():
    assert (Shape.of(tensor([[0.3]]))(line(9, -2, 2).T).diff() > 0).all()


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
