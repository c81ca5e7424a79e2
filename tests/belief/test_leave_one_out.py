import pytest
import torch
from botorch.models import SingleTaskGP

from botorch_levelset import leave_one_out
from botorch_levelset.models import KrigingGP
from tests.helpers import close, data, moments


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
