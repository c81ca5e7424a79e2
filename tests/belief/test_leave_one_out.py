import pytest
import torch
from botorch.models import SingleTaskGP

from botorch_levelset import leave_one_out
from botorch_levelset.belief.leave_one_out import LeaveOneOut
from botorch_levelset.models import KrigingGP, ProbitGP, StudentTGP
from tests.belief.by_hand import conditioned, kriging
from tests.helpers import close, data, moments, noise_at


@pytest.mark.parametrize("trend", ["zero", "constant", "linear"])
@pytest.mark.parametrize("exact", [False, True])
def test_closed_form_equals_refitting(trend, exact):
    X, Y = data(10)
    X, Y = 5 * torch.cat([X, X[:2]]), 40 + 3 * torch.cat([Y, Y[:2] + 0.1 * (not exact)])

    def build(rows):
        return KrigingGP(X[rows], Y[rows], 0 * Y[rows] if exact else None, trend=trend)

    model = build(slice(None))
    left_out = leave_one_out(model)
    for i in range(10):
        same = (X[i] == X).all(-1)
        rest = build(~same)
        rest.load_state_dict(model.state_dict())
        mean, variance = moments(rest, X[i : i + 1])
        close(left_out.mean[i], mean[0])
        close(left_out.variance[i], variance[0], 1e-6)
        close(left_out.observed[i], Y[same].mean())
        if not exact:
            noise = moments(rest, X[i : i + 1], observation_noise=True)[1] - variance
            close(left_out.noise[i], noise[0] / same.sum())


def test_botorchs_own_model():
    X, Y = data()
    left_out, rest = leave_one_out(SingleTaskGP(X, Y)), SingleTaskGP(X[1:], Y[1:])
    rest.load_state_dict(SingleTaskGP(X, Y).state_dict())
    mean, variance = moments(rest, X[:1], observation_noise=True)
    close(left_out.residual[:1], (Y[0] - mean) / variance.sqrt())


@pytest.mark.parametrize("kind", [StudentTGP, ProbitGP])
def test_other_models_are_conditioned_on_the_other_runs(kind):
    X, Y = data(8)
    X, Y = torch.cat([X, X[:1]]), torch.cat([Y, Y[:1] + 0.1])
    Y, plain = (Y > 1).to(Y) if kind is ProbitGP else Y, {"input_transform": None}
    left_out = leave_one_out(kind(X, Y, outcome_transform=None, **plain))
    rest = kind(X[1:-1], Y[1:-1], outcome_transform=None, **plain)
    f = rest.posterior(X[:1]).rsample(torch.Size([200_000])).flatten()
    mean = torch.special.ndtr(f) if kind is ProbitGP else f
    noise = (mean * (1 - mean)).mean() if kind is ProbitGP else noise_at(rest, X[:1])[0]
    found = [left_out.mean[0], left_out.variance[0], left_out.noise[0], left_out.observed[0]]
    expected = [mean.mean(), mean.var(), noise / 2, Y[[0, -1]].mean()]
    torch.testing.assert_close(torch.stack(found), torch.stack(expected), rtol=0.015, atol=1e-3)


def test_each_site_is_predicted_by_a_dense_solve_with_the_others():
    belief, runs = kriging()
    left_out = LeaveOneOut.of(belief)
    close(left_out.observed, 0.6 + 1.7 * runs.y)
    close(left_out.noise, 1.7**2 * runs.noise)
    U, kernel = belief.sites, belief.prior.covariance
    mean, variance = conditioned(kernel, U[1:], runs.y[1:], runs.noise[1:], U[:1])
    close(left_out.mean[:1], 0.6 + 1.7 * mean)
    close(left_out.variance[:1], 1.7**2 * variance[0])
    close(left_out.residual[:1], (runs.y[0] - mean) / (variance[0] + runs.noise[0]).sqrt())
