import torch

from botorch_levelset import LevelSet, fit_model
from botorch_levelset.models import ProbitGP
from botorch_levelset.models.outputs import output_moments
from botorch_levelset.models.pointwise import PointwiseGP
from tests.helpers import box, check_gradient, close, data, line, moments, rand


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
    close(output_moments(stated, X), output_moments(known, X), 1e-3)
    check_gradient(stated.log_evidence, stated)


def test_large_counts_are_fitted_and_the_threshold_is_a_count():
    X = line(20)
    model = fit_model(Counts(X, torch.poisson(5000 * (1 + 3 * X))))
    assert abs(LevelSet(model, 12_500, box(1)).volume().estimate - 0.5) < 0.02
    belief = model.belief()
    close(belief.noise(belief.at(X[:1])), [1 / 5000], 0.05)
