import pytest
import torch
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskMultiFidelityGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_levelset import LevelSet, fit_model
from botorch_levelset.acquisition import IMSE, SUR, CostAware
from botorch_levelset.models import MultiFidelityGP
from tests.helpers import box, close, line, rand, tensor


def runs():
    x = torch.cat([line(9), line(4)])
    X = torch.cat([x, (torch.arange(13).to(x) > 8).to(x)[:, None]], -1)
    return X, (5 * x).sin() + 0.3 * X[:, 1:]


def asked():
    return tensor([[0, 1], [1, 1]])


def stock():
    model = SingleTaskMultiFidelityGP(*runs(), data_fidelities=[1])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def test_every_form_of_cost_divides_the_fall_of_the_variance_at_the_answer():
    model, X = stock(), rand(3, 2, 2)
    plain = IMSE(model, asked(), num_points=64)
    Z = plain.integration_points
    assert (Z[:, 1] == 1).all()
    falls = []
    for batch in X:
        K = model.posterior(torch.cat([batch, Z])).distribution.covariance_matrix
        A = model.posterior(batch, observation_noise=True).distribution.covariance_matrix
        falls.append((K[2:, :2] @ A.inverse() @ K[:2, 2:]).diag().mean())
    expected = (torch.stack(falls) / (0.1 + X[..., 1]).sum(-1)).log()
    affine = AffineFidelityCostModel(fixed_cost=0.1).to(X)
    utilities = (InverseCostWeightedUtility(affine, log=log) for log in (False, True))
    for cost in (lambda X: 0.1 + X[..., 1], affine, *utilities):
        close(CostAware(plain, cost)(X), expected, 1e-6)


@pytest.mark.parametrize("make", [stock, lambda: fit_model(MultiFidelityGP(*runs()))])
def test_botorchs_optimisers_pick_the_cheap_source_only_while_it_is_cheap(make):
    model = make()
    for slope, expected in ((1e5, 0), (-0.99999, 1)):
        criterion = CostAware(
            SUR(model, 0.0, asked(), num_points=32), lambda X, s=slope: 1 + s * X[..., 1]
        )
        X, _ = optimize_acqf_mixed(criterion, box(2), 2, 2, [{1: 0.0}, {1: 1.0}], raw_samples=16)
        assert (X[:, 1] == expected).all()
        assert criterion.X_pending is None
    assert optimize_acqf(criterion, box(2), 1, 2, 16)[0].shape == (1, 2)
    volume = LevelSet(model, 0.0, asked(), num_points=2048).volume()
    assert volume.lower < 0.6893 < volume.upper
    assert volume.estimate == pytest.approx(0.6893, abs=0.02)
