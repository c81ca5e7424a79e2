import torch

from botorch_levelset.acquisition import EIGF, MSE
from botorch_levelset.models import KrigingGP
from tests.belief.by_hand import Holder, Stated
from tests.helpers import close, line, moments, rand, surface, tensor


def test_mse_and_eigf_follow_their_formulas_in_any_units():
    X = torch.cat([rand(10, 2), line(2).repeat(1, 2)])
    Y, Z, units = surface(X), rand(20, 2, seed=1), tensor([1e-3, 50.0])
    model = KrigingGP(X * units, Y, 0 * Y)
    mean, variance = moments(model, Z * units)
    close(MSE(model).value((Z * units)[:, None]), variance)
    nearest = Y[torch.cdist(Z, X).argmin(-1), 0]
    close(EIGF(model).value((Z * units)[:, None]), (mean - nearest) ** 2 + variance, 1e-6)

    pair = torch.cat([Z[:1], Z[:1] + 0.01]) * units
    second = EIGF(model, X_pending=pair[:1]).value(pair[1:])
    close(EIGF(model).value(pair), (EIGF(model).value(pair[:1]) * second).sqrt(), 1e-6)
    told = model.condition_on_observations(pair[:1], mean[:1, None])
    close(second, EIGF(told).value(pair[1:]), 1e-3)


def test_eigf_takes_the_nearest_run_in_units_of_each_inputs_range():
    low, span = tensor([3.0, -0.4]), tensor([0.5, 2.0])
    U, V = torch.cat([line(2).repeat(1, 2), rand(6, 2)]), rand(30, 2, seed=1)
    sites, X = low + span * U, low + span * V
    belief = Stated.of(train_X=sites)
    nearest = sites[torch.cdist(V, U).argmin(-1)]
    scores = (belief.mean(X) - belief.mean(nearest)) ** 2 + belief.std(X) ** 2
    close(EIGF(Holder(belief)).value(X[:, None]), belief.weights @ scores)
