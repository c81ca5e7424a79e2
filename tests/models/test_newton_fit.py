import pytest
import torch

from botorch_levelset.inference import newton
from botorch_levelset.models import HeteroskedasticGP, KrigingGP, ProbitGP, StudentTGP
from botorch_levelset.models.parts.newton_fit import NewtonFit
from tests.helpers import close, rand, randn, surface, tensor


def with_constant_noise(X, Y):
    model = HeteroskedasticGP(X, Y)
    model.noise_varies.fill_(False)
    return model


KINDS = {
    "kriging": KrigingGP,
    "heteroskedastic": with_constant_noise,
    "student_t": lambda X, Y: StudentTGP(X, Y, scale="log-linear", replicates=2),
    "probit": lambda X, Y: ProbitGP(X, Y, threshold=0.6, guess=0.1),
}


def runs():
    X = rand(5, 3).repeat_interleave(tensor([1, 3, 2, 4, 1]).long(), 0)
    return X, surface(X) + 0.2 * randn(11, 1)


@pytest.mark.parametrize("name", KINDS)
def test_the_slope_in_the_hyperparameters_is_that_of_the_log_posterior(name):
    model = KINDS[name](*runs())
    fit, parameters = NewtonFit.of(model), dict(model.named_parameters())

    def height(theta):
        for key, value in fit.vector.written(theta[0]).items():
            parameters[key].copy_(value)
        return model.log_posterior()

    with torch.no_grad():
        theta = fit.vector.read([parameters])
        theta, direction = theta + 0.2 * rand(*theta.shape), randn(*theta.shape)
        slope_at = fit.problem.slopes(fit.regression)
        for _ in range(1 if name in ("kriging", "heteroskedastic") else 4):  # The mode catches up.
            slope = slope_at(theta)
        gradient = fit.vector.priors(theta).posterior(theta, slope)[0]
        rise = height(theta + 1e-3 * direction) - height(theta - 1e-3 * direction)
    close((gradient * direction).sum(), rise / 2e-3, 1e-3)


def test_peaks_count_as_one_within_ten_tolerances_of_height(monkeypatch):
    model = KrigingGP(*runs())
    fit, start = NewtonFit.of(model), dict(model.named_parameters())

    def climb(slope_at, theta, *_):
        assert slope_at(theta).gradient.shape == theta.shape
        ends = theta.clone()
        ends[:, 0] += (2 * tensor([0, 8, 12]) * 1e-3 / 3).sqrt()  # A height falls by 3 gap^2 / 2.
        curvature = 3 * torch.eye(theta.shape[-1]).to(theta)
        return newton.Peak(ends, curvature, ends[:, 0].isfinite(), ends)

    monkeypatch.setattr(newton, "climb", climb)
    peaks = fit.vector.read(fit.peaks([start] * 3, 1e-3))
    close(peaks[:, 0].diff(), [0.008**0.5])
