import math

import pytest
import torch

from botorch_levelset import LevelSet, fit_model
from botorch_levelset.belief import Points
from botorch_levelset.models import ProbitGP
from botorch_levelset.models.pointwise import PointwiseGP
from botorch_levelset.readout.base import readout_of
from tests.helpers import box, check_gradient, close, data, line, moments, rand, tensor


class Labels(PointwiseGP):
    def log_prob(self, y, f):
        return torch.special.log_ndtr((2 * y - 1) * f)

    def information(self, f):
        return (-(f**2)).exp() / (2 * torch.pi * torch.special.ndtr(f) * torch.special.ndtr(-f))

    def mean_output(self, f):
        return torch.special.ndtr(f)

    def output_variance(self, f):
        return torch.special.ndtr(f) * torch.special.ndtr(-f)


class Counts(PointwiseGP):
    def log_prob(self, y, f):
        return y * f - f.exp() - (y + 1).lgamma()

    def information(self, f):
        return f.exp()

    mean_output = output_variance = information


def test_a_stated_density_gives_the_handwritten_model():
    X, Y = data(15)
    X, labels = torch.cat([X, X[:4]]), (torch.cat([Y, Y[4:8]]) > 0.8).double()
    known = ProbitGP(X, labels)
    stated = Labels(X, labels, known.covar_module)
    close(torch.stack(moments(stated, rand(9, 2))), torch.stack(moments(known, rand(9, 2))))
    close(stated.log_evidence(), known.log_evidence())
    close(readout_of(stated).moments(X), readout_of(known).moments(X), 1e-3)
    check_gradient(stated.log_evidence, stated)


def test_large_counts_are_fitted_and_the_threshold_is_a_count():
    X = line(20)
    model = fit_model(Counts(X, torch.poisson(5000 * (1 + 3 * X))))
    assert abs(LevelSet(model, 12_500, box(1)).volume().estimate - 0.5) < 0.02
    belief = model.belief()
    close(belief.noise(belief.at(X[:1])), [1 / 5000], 0.05)


def few_counts():
    return Counts(tensor([[0.2], [0.7], [0.2], [0.2]]), tensor([[3.0], [9.0], [0.0], [2.0]]))


def test_a_site_sums_its_rows_and_no_safe_step_is_longer_than_one():
    rows, f = few_counts()._site_likelihood(None), tensor([0.6, -0.4])
    expected = tensor([3, 1]) * f.exp()
    slope, curvature = rows.derivatives(f)
    close(slope, tensor([5, 9]) - expected)
    close(curvature, expected)
    close(rows.safe_precision(f), torch.stack([expected[0], 9 - expected[1]]))


def test_each_member_of_a_batch_has_its_own_slopes_at_shared_latent_values():
    Y, f = tensor([[3.0, 9.0], [1.0, 4.0]]), tensor([0.6, -0.4])
    rows = Counts(line(2).expand(2, 2, 1), Y[..., None])._site_likelihood(None)
    close(rows.derivatives(f)[0], Y - f.exp())


def test_a_log_link_gives_log_normal_moments_and_the_log_of_the_threshold():
    model, points = few_counts(), Points(line(2), tensor([0.6, -0.4]), tensor([0.3, 0.7]))
    law = torch.distributions.LogNormal(points.mean, points.variance.sqrt())
    expected = torch.stack([law.mean, law.variance, law.mean])
    close(torch.stack(model.output_moments_at(points)), expected)
    options = model._belief_options(None)
    close(options["noise"](points), (-points.mean).exp())
    for threshold in (0.3, 7.0):
        assert options["to_level"](threshold) == pytest.approx(math.log(threshold))


def test_a_fantasy_has_the_outputs_moments_within_five_latent_units_of_the_mean():
    model, x, scores = few_counts(), tensor([[0.4]]), tensor([-50, -0.4, 1.3, 1e4])
    fantasy = model.fantasize(x, lambda p: p.mean + p.variance.sqrt() * scores[:, None, None])
    f, variance = moments(model, x)
    law = torch.distributions.LogNormal(f, variance.sqrt())
    inside = law.mean + scores[1:3] * (law.mean + law.variance).sqrt()
    close(fantasy.data.Y[:, -1, 0].log(), torch.cat([f - 5, inside.log(), f + 5]))
