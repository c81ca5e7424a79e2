import math
from dataclasses import dataclass, field, replace

import pytest
import torch

from botorch_levelset.inference import laplace
from botorch_levelset.inference.newton import Regressions
from botorch_levelset.kernels.mixed import Shape
from botorch_levelset.kernels.profiles import rbf
from tests.helpers import close, tensor


@dataclass
class Gaussian:
    """It notes where its derivatives are taken, and may misstate its curvature by a factor."""

    y: torch.Tensor
    precision: torch.Tensor
    safe: float = 1.0
    stated: float = 1.0
    constant: float = 0.0
    seen: list = field(default_factory=list)

    def log_density(self, f):
        return self.constant - (self.precision * (f - self.y) ** 2).sum(-1) / 2

    def derivatives(self, f):
        self.seen.append(f)
        return self.precision * (self.y - f), self.stated * self.precision

    def safe_precision(self, f):
        return self.safe * self.precision

    def relaxations(self):
        return []


@dataclass
class Cauchy:
    """One run at each site, of which the third is an outlier. It is its own family."""

    log_spread: torch.Tensor

    def gaps(self, f):
        gaps = tensor([0.9, 0.5, 3.1, -0.4]) - f
        return gaps, self.log_spread.exp() + gaps**2

    def log_density(self, f):
        return (self.log_spread / 2 - self.gaps(f)[1].log()).sum(-1)

    def derivatives(self, f):
        gaps, total = self.gaps(f)
        return 2 * gaps / total, 2 / total - 4 * gaps**2 / total**2

    def safe_precision(self, f):
        return 2 / self.gaps(f)[1]

    def relaxations(self):
        return []

    def at(self, parameters):
        return Cauchy(parameters)

    def curvature(self, parameters, variance):
        return variance.sum().view(1, 1, 1)


def inputs():
    return tensor([[0.1], [0.35], [0.5], [0.9]])


def prior(theta):
    """From a log lengthscale, an idle bend, a log variance and a mean."""
    V = inputs() / theta[0].exp()
    return (theta[2] - (V - V.T) ** 2 / 2).exp(), theta[3].expand(4)


def hyperparameters():
    return tensor([-1.1, 0, -0.3, 0.2, -0.6]).requires_grad_()


def dense_laplace(theta, least=-math.inf):
    """The mode, its curvature and the evidence, with autograd through the iterations."""
    (K, mean), data = prior(theta), Cauchy(theta[4])
    inverse, f = K.inverse(), mean
    for count in range(10):
        g, W = data.derivatives(f)
        W = data.safe_precision(f) if count < 5 else W
        f = f + torch.linalg.solve(inverse + W.diag(), g - inverse @ (f - mean))
    W = data.derivatives(f)[1]
    log_det = (inverse + W.clamp_min(least).diag()).logdet() + K.logdet()
    return f, W, data.log_density(f) - ((f - mean) @ inverse @ (f - mean) + log_det) / 2


def gradient(value, theta):
    return torch.autograd.grad(value, theta, retain_graph=True)[0]


def test_the_posterior_moves_with_the_hyperparameters_as_the_mode_does():
    theta, probe = hyperparameters(), tensor([0.3, -1.2, 0.8, 0.5])
    (K, mean), (f, W, _) = prior(theta), dense_laplace(theta)
    assert W[2] < 0
    solution = laplace.solve(K, mean, Cauchy(theta[4]))
    pairs = [
        (mean + K @ solution.weights, f),
        (
            K @ (probe - solution.factor.solve(K @ probe)),
            (K.inverse() + W.diag()).inverse() @ probe,
        ),
    ]
    for found, expected in pairs:
        close(found, expected, 1e-6)
        close(gradient(found @ probe, theta), gradient(expected @ probe, theta), 1e-5)


@pytest.mark.parametrize(("converged", "least"), [(True, -math.inf), (False, 0)])
def test_the_evidence_counts_negative_sites_only_at_a_sound_mode(converged, least):
    theta = hyperparameters()
    (K, mean), data = prior(theta), Cauchy(theta[4])
    mode = replace(laplace.find_mode(K, mean, data), converged=converged)
    found, expected = laplace.log_evidence(K, mean, data, mode), dense_laplace(theta, least)[2]
    close(found, expected, 1e-6)
    if converged:
        close(gradient(found, theta), gradient(expected, theta), 1e-5)


def test_the_slopes_are_those_of_the_evidence_with_the_average_information():
    theta = hyperparameters()
    slopes = laplace.LaplaceSlopes(Regressions([Shape(rbf)], inputs()).matrices, Cauchy(theta[4]))
    slope, (f, W, evidence) = slopes(theta.detach()[None]), dense_laplace(theta)
    close(slope.gradient[0], gradient(evidence, theta), 1e-3)

    K, mean = prior(theta)
    a = torch.linalg.solve(K, f - mean).detach()
    moves = torch.stack([gradient(each, theta)[:3] for each in K @ a])
    R = torch.linalg.solve(torch.eye(4).to(K) + W.relu()[:, None] * K, W.relu().diag())
    doubt = (K.inverse() + W.diag()).inverse().trace()
    close(slope.information[0], torch.block_diag(moves.T @ R @ moves / 2, R.sum(), doubt), 1e-3)


def regression(**options):
    """The prior, the data, the posterior's mean and its precision."""
    K, mean = prior(hyperparameters().detach())
    data = Gaussian(tensor([0.9, -0.5, 2.1, -0.4]), tensor([3.0, 0.6, 1.7, 5.0]), **options)
    peak = mean + K @ torch.linalg.solve(K + (1 / data.precision).diag(), data.y - mean)
    return K, mean, data, peak, K.inverse() + data.precision.diag()


@pytest.mark.parametrize(("squared_move", "steps"), [(0.009, 1), (0.011, 2)])
def test_reweighting_solves_a_regression_at_once_and_stops_on_a_short_move(squared_move, steps):
    K, mean, data, peak, _ = regression()
    start = peak + (squared_move / data.precision).sqrt()
    f, weights = laplace._reweigh(K, mean, data, start, 5)
    close(f, peak)
    close(K @ weights, peak - mean)
    assert len(data.seen) == steps


@pytest.mark.parametrize("constant", [0, -1e13])
def test_one_newton_step_solves_a_regression(constant):
    K, mean, data, peak, _ = regression(safe=7.0, constant=constant)
    mode = laplace.find_mode(K, mean, data, start=mean + 1)
    assert len(data.seen) == 3
    close(mode.f, peak)
    close(K @ mode.weights, peak - mean)


@pytest.mark.parametrize(("slack", "steps"), [(1.01, 0), (0.99, 1)])
def test_the_search_ends_when_the_newton_decrement_is_within_the_tolerance(slack, steps):
    K, mean, data, peak, precision = regression(safe=7.0)
    laplace.find_mode(K, mean, data, start=peak + 1e-3)
    gap = data.seen[1] - peak
    data.seen.clear()
    laplace.find_mode(K, mean, data, peak + 1e-3, slack * float(gap @ precision @ gap))
    assert len(data.seen) == 2 + steps


@pytest.mark.parametrize("has_hole", [False, True])
def test_a_step_that_is_four_times_too_long_is_cut_to_a_quarter(has_hole):
    # The posterior's precision is 0.5 + 3.5, and the stated one 0.5 + 0.5.
    data = Gaussian(tensor([2.3]), tensor([3.5]), safe=9.0, stated=1 / 7)
    if has_hole:
        plain = data.log_density
        data.log_density = lambda f: plain(f).where(f[..., 0] < 4, math.nan)
    mode = laplace.find_mode(tensor([[2.0]]), tensor([0.7]), data, start=tensor([0.4]))
    assert len(data.seen) == 3
    close(mode.f, [2.1])
    close(mode.weights, [0.7])


def test_where_heights_differ_by_rounding_alone_the_whole_step_is_taken():
    K, mean, data, peak, _ = regression(safe=7.0)
    data.log_density = lambda f: -1e13 - 50 * (f - peak).abs().amax(-1).lt(1e-6).double()
    close(laplace.find_mode(K, mean, data, start=mean + 1).f, peak)
    assert len(data.seen) == 3


def test_the_evidence_short_of_the_mode_is_the_same_with_and_without_gradients():
    K, mean, data, *_ = regression(safe=7.0, stated=1.5)
    mode = laplace.find_mode(K, mean, data, tolerance=1e9)
    mode = replace(mode, f=mean.lerp(mode.f, 0.6), weights=0.6 * mode.weights)
    found = laplace.log_evidence(K, mean, data, mode)
    with torch.no_grad():
        close(found, laplace.log_evidence(K, mean, data, mode))
