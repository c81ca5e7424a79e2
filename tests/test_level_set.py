import pytest
import torch
from botorch.optim import optimize_acqf
from hetgpy.example_data import mcycle

from botorch_levelset import LevelSet, fit_model
from botorch_levelset.acquisition import ICU
from botorch_levelset.models import KrigingGP, StudentTGP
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
        (lambda: LevelSet(model, 0).probability(rand(4, 3)), "n x 2"),
        (lambda: LevelSet(model, 0).contains(rand(4, 2) / 0), "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
