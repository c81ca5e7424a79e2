from types import SimpleNamespace

import pytest
import torch
from botorch.optim import optimize_acqf
from gpytorch.kernels import RBFKernel, ScaleKernel
from hetgpy.example_data import mcycle
from scipy.special import ndtri
from torch.distributions import Normal

from botorch_levelset import LevelSet, UnresolvedWarning, fit_model
from botorch_levelset.acquisition import ICU
from botorch_levelset.level_set import regions, tail
from botorch_levelset.models import KrigingGP, StudentTGP, StudentTProcess
from tests.helpers import LEVEL, box, close, data, line, moments, rand, tensor


def test_probability_and_error_match_posterior_draws():
    model = KrigingGP(*data())
    Z = tensor(torch.quasirandom.SobolEngine(2, True, 0).draw(1024))
    inside = model.posterior(Z).rsample(torch.Size([4000]))[..., 0] >= LEVEL
    answer = LevelSet(model, LEVEL, box())
    close(answer.probability(Z), inside.double().mean(0), 0.04)
    assert torch.equal(answer.contains(Z), moments(model, Z)[0] >= LEVEL)
    close(answer.empirical_error(), (inside != answer.contains(Z)).double().mean(), 0.04)


def test_below_is_the_complement():
    model, Z = KrigingGP(*data()), rand(3, 20, 2, seed=1)
    above, below = (LevelSet(model, LEVEL, box(), above=side) for side in (True, False))
    close(above.probability(Z) + below.probability(Z), torch.ones(3, 20))
    assert torch.equal(above.contains(Z), ~below.contains(Z))
    assert above.empirical_error() == below.empirical_error()


@pytest.mark.parametrize("kind", [KrigingGP, StudentTGP])
def test_motorcycle_data(kind):
    measured = mcycle()
    times, bounds = tensor(measured["times"]), tensor([[2.4], [57.6]])
    model, grid = fit_model(kind(times, tensor(measured["accel"])[:, None])), line(553, 2.4, 57.6)
    inside = LevelSet(model, -50, bounds, above=False).contains(grid)
    ends = grid[1:][inside.diff()][:, 0]
    close(ends, [16.3, 26.0], 0.02)
    proposal, _ = optimize_acqf(ICU(model, -50, bounds=bounds), bounds, 1, 8, 128)
    assert (proposal - ends).abs().min() < 1.5


def test_bad_input_is_refused():
    model = KrigingGP(*data())
    for call, message in [
        (lambda: LevelSet(model, float("inf"), box()), "threshold must be finite"),
        (lambda: LevelSet(model, 0, box().flip(0)), "reversed"),
        (lambda: LevelSet(model, 0).empirical_error(), "with bounds"),
        (lambda: LevelSet(model, 0, box()).volume(95), "between 0 and 1"),
        (lambda: LevelSet(model, 0).probability(rand(4, 3)), "n x 2"),
        (lambda: LevelSet(model, 0).contains(rand(4, 2) / 0), "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def on_grid(kind=KrigingGP):
    """A 1-D level set with two crossings, a fine grid, and joint draws of the set on it."""
    X, Y = data(14, 1, noise=0.3)
    model, grid = kind(X, Y), line(1001)[1::2]
    inside = model.posterior(grid).rsample(torch.Size([8000]))[..., 0] >= LEVEL
    return LevelSet(model, LEVEL, box(1), num_points=4096), model, grid, inside


@pytest.mark.filterwarnings("ignore:A not p.d.")
@pytest.mark.parametrize("kind", [KrigingGP, StudentTProcess])
@pytest.mark.filterwarnings("ignore::botorch_levelset.MisfitWarning")  # It is not fitted.
def test_volume_and_regions_match_draws_on_a_fine_grid(kind):
    answer, model, grid, inside = on_grid(kind)
    volumes, volume = inside.double().mean(-1), answer.volume(0.9)
    close([volume.estimate], volumes.mean(0, keepdim=True), 0.01)
    close([volume.lower, volume.upper], volumes.quantile(tensor([0.05, 0.95])), 0.025)

    lower, upper = model.posterior(grid).quantile(tensor([0.05, 0.95]))[..., 0]
    band = answer.credible_band(0.9)
    assert torch.equal(band.contains(grid), (lower < LEVEL) & (upper > LEVEL))
    close(band.volume, band.contains(grid).double().mean(), 0.02)

    expectation = answer.vorobev_expectation().contains(grid)
    close(expectation.double().mean(), volume.estimate, 0.01)
    close(answer.vorobev_deviation(), (inside != expectation).double().mean(), 0.03)
    cautious = lower >= LEVEL
    close(answer.vorobev_deviation(alpha=0.1), (inside != cautious).double().mean(), 0.03)

    safe = answer.conservative_set(0.9)
    close(inside[:, safe.contains(grid)].all(-1).double().mean(), 0.9, 0.025)
    close(safe.volume, safe.contains(grid).double().mean(), 0.02)
    assert safe.least_probability > 0.9


@pytest.mark.parametrize("above", [True, False])
def test_error_rate_and_bias(above):
    X = line(12)
    model = fit_model(KrigingGP(X, X, 0 * X, trend="linear"))
    answer = LevelSet(model, 0.5, box(1), above=above)
    close(answer.error_rate(lambda X: X + 0.1), 0.1, 0.01)
    close(answer.bias(lambda X: X + 0.1), 0.1 if above else -0.1, 0.01)
    close(answer.bias(lambda X: X[:, 0] < 0.2), -0.3, 0.01)
    with pytest.raises(ValueError, match="truth must map"):
        answer.error_rate(lambda X: X[:5])


def plane(d):
    """A model that is all but sure of a function whose value is standard normal."""
    X, kernel = 12 * rand(10 * d, d) - 6, ScaleKernel(RBFKernel())
    Y, kernel.outputscale = X.sum(-1, keepdim=True) / d**0.5, 1e-10
    return KrigingGP(X, Y, 0 * Y, covar_module=kernel, trend="linear")


@pytest.mark.parametrize(("d", "probability"), [(1, 1e-4), (2, 1e-4), (6, 1e-4), (2, 1e-7)])
@pytest.mark.parametrize("above", [True, False])
def test_rare_events(d, probability, above):
    model, inputs = plane(d), Normal(tensor([0.0] * d), 1.0)
    volume = LevelSet(model, -ndtri(probability), distribution=inputs, above=above).volume()
    exact = probability if above else 1 - probability
    assert abs(volume.estimate - exact) < 0.02 * probability
    assert abs(volume.estimate - exact) < 4 * volume.sampling_error + 2e-3 * probability


@pytest.mark.parametrize(("threshold", "size"), [(1e3, 0.0), (-1e3, 1.0)])
def test_empty_and_full_sets(threshold, size):
    answer, Z = LevelSet(KrigingGP(*data()), threshold, box(), num_points=2048), rand(50, 2)
    with pytest.warns(UnresolvedWarning, match="cannot resolve"):
        volume = answer.volume()
    assert (volume.estimate, volume.resolved) == (size, False)
    assert 0 < volume.upper - volume.lower < 0.01
    assert answer.empirical_error() == answer.vorobev_deviation() == 0
    assert answer.credible_band().volume == 0
    for region in (answer.vorobev_expectation(), answer.conservative_set()):
        assert region.volume == region.contains(Z).double().mean() == size


def test_float32_parameters_far_from_zero():
    X = 1e7 + line(11, -5, 5)
    inputs = Normal(tensor(1e7).float(), 1.0)
    answer = LevelSet(fit_model(KrigingGP(X, X - 1e7)), 3, distribution=inputs)
    close(answer.volume().estimate, 1.3499e-3, 0.01)


def test_the_conservative_search_looks_near_the_regions_edge():
    depths = tensor([-1.0, 2.0, 2.5, 3.0])
    excursion = SimpleNamespace(log_odds=lambda X: X * X.abs() / 2)
    close(regions._log_nearness(excursion, 2.0, 0.5, depths), [-18, 0, -0.5, -2])


def test_a_member_with_ten_times_the_probability_gets_a_tenth_of_its_weight():
    log_odds, weights = tensor([[0.999], [0.99], [0.9999]]).logit(), tensor([0.5, 0.3, 0.2])
    excursion = SimpleNamespace(
        parts=[SimpleNamespace(belief=SimpleNamespace(weights=weights))],
        by_member=lambda X, part: log_odds,
        reweighed=lambda weights: weights[0],
    )
    found = tail._tempered(excursion, -1, SimpleNamespace(X=None, weights=tensor([1.0])))
    close(found, tensor([0.5, 0.03, 0.2]) / 0.73)
