"""What every criterion promises."""

import pickle
from copy import deepcopy
from functools import cache

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from torch.distributions import Normal, Uniform

from botorch_levelset import fit_model
from botorch_levelset.acquisition import EIGF, ESLOO, HSGPIMSE, IMSE, MCU
from botorch_levelset.models import KrigingGP
from botorch_levelset.utils import tensors as _tensors
from tests.helpers import (
    BUILDERS,
    CRITERIA,
    INTEGRATED,
    LEVEL,
    SURFACE,
    box,
    close,
    criterion,
    data,
    moments,
    rand,
    surface,
    tensor,
)

pytestmark = pytest.mark.parametrize("kind", CRITERIA + SURFACE)
REFUSED = {
    ESLOO: ("t likelihood", "probit", "monotone probit"),
    HSGPIMSE: ("monotone", "monotone probit"),
}
SEARCH = {"num_restarts": 4, "raw_samples": 128}
# With SciPy 1.18 BoTorch would climb the sum of all restarts, which a kink in any one stops.
CLIMB = {"maxiter": 30, "max_optimization_problem_aggregation_size": 1}


@cache
def fitted(device):
    return fit_model(KrigingGP(*data(noise=0.02)))


@pytest.fixture
def model(device):
    return deepcopy(fitted(device))


@pytest.mark.parametrize("name", BUILDERS)
def test_gradients_with_every_model(kind, name):
    model = BUILDERS[name](*data())
    if name in REFUSED.get(kind, ()):
        with pytest.raises(UnsupportedError, match="use IMSE"):
            criterion(kind, model)
        return
    acqf = criterion(kind, model, X_pending=rand(2, 2, seed=2))
    for q in (1, 3):
        assert torch.autograd.gradcheck(acqf, rand(2, q, 2, seed=1).requires_grad_(), atol=1e-4)


@pytest.mark.parametrize("name", list(BUILDERS)[1:])
def test_optimiser_with_every_model(kind, name):
    if name not in REFUSED.get(kind, ()):
        acqf = criterion(kind, BUILDERS[name](*data()))
        # EIGF has jumps, at which a climb stops, so it needs better starts.
        search = SEARCH | {"raw_samples": 2048} if kind is EIGF else SEARCH
        _, height = optimize_acqf(acqf, box(), q=2, options=CLIMB, **search)
        assert height > acqf(rand(50, 2, 2, seed=1)).max()


def test_the_inputs_distribution_draws_the_choice(kind, model):
    if kind in (ESLOO, HSGPIMSE):
        pytest.skip("It takes no distribution.")
    for centre in (tensor([0.1, 0.4]), tensor([0.7, 0.8])):  # Both are near the contour.
        acqf = criterion(kind, model, distribution=Normal(centre, 0.04))
        X, _ = optimize_acqf(acqf, box(), q=1, **SEARCH)
        assert (X - centre).norm() < 0.15
    acqf = criterion(kind, model, distribution=Uniform(centre - 0.1, centre + 0.1))
    Z = rand(40, 1, 2).requires_grad_()
    assert acqf(Z).isfinite().all()
    assert torch.autograd.grad(acqf(Z).sum(), Z)[0].isfinite().all()


def test_optimiser_sees_an_increasing_function_of_the_value(kind, model):
    acqf, X = criterion(kind, model), rand(50, 2, 2, seed=1)
    assert (acqf.value(X)[acqf(X).argsort()].diff() >= 0).all()
    if kind is not MCU:
        visible = acqf.value(X) > 1e-300
        close(acqf(X)[visible], acqf.value(X)[visible].log())


def test_a_score_does_not_depend_on_its_company(kind, model, monkeypatch):
    acqf, X = criterion(kind, model), rand(5, 3, 2, 2, seed=1)
    together = acqf(X)
    close(torch.cat([acqf(batch) for batch in X.flatten(0, 1)]).view(5, 3), together, 1e-9)
    monkeypatch.setattr(_tensors, "chunk_elements", lambda _: 20)
    close(acqf(X), together, 1e-9)


def test_one_point_beats_a_fine_search(kind, model):
    acqf = criterion(kind, model)
    _, height = optimize_acqf(acqf, box(), q=1, num_restarts=16, raw_samples=512)
    assert height > acqf(rand(3000, 1, 2, seed=1)).max() - 0.01


@pytest.mark.parametrize("sequential", [False, True])
def test_batches_spread_out_and_stay_useful(kind, model, sequential):
    acqf = criterion(kind, model)
    X, _ = optimize_acqf(acqf, box(), q=4, sequential=sequential, options=CLIMB, **SEARCH)
    assert torch.pdist(X).min() > 0.03
    if kind not in (IMSE, MCU, *SURFACE):  # These explore far from the contour.
        mean, variance = moments(model, X)
        assert ((mean - LEVEL).abs() < 0.2 + 3 * variance.sqrt()).all()
    assert acqf.X_pending is None


def test_a_pending_point_repels(kind, model):
    first, _ = optimize_acqf(criterion(kind, model), box(), q=1, **SEARCH)
    second, _ = optimize_acqf(criterion(kind, model, X_pending=first), box(), q=1, **SEARCH)
    assert (first - second).norm() > 0.03


def test_linear_constraints(kind, model):
    below_diagonal = [(tensor([0, 1]).long(), tensor([-1.0, -1.0]), -0.7)]
    acqf = criterion(kind, model)
    # BoTorch draws constrained starts by a slow random walk, which need not be long here.
    options = {"n_burnin": 100, "thinning": 2, "maxiter": 15}
    X, height = optimize_acqf(
        acqf, box(), q=2, inequality_constraints=below_diagonal, options=options, **SEARCH
    )
    assert X.sum(-1).max() < 0.7 + 1e-6
    assert height > acqf(0.35 * rand(50, 2, 2)).max()


def test_discrete_and_mixed_spaces(kind, model):
    acqf, choices = criterion(kind, model), rand(200, 2, seed=1)
    X, _ = optimize_acqf_discrete(acqf, q=3, choices=choices)
    assert torch.equal(X[0], choices[acqf(choices[:, None]).argmax()])
    assert len(X.unique(dim=0)) == 3
    X, _ = optimize_acqf_mixed(acqf, box(), 2, fixed_features_list=[{1: 0.2}, {1: 0.7}], **SEARCH)
    assert set(X[:, 1].tolist()) <= {0.2, 0.7}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("case", ["exact", "constant", "empty set"])
def test_hard_cases_stay_finite(kind, case, dtype):
    X = data()[0].to(dtype)
    Y = torch.ones_like(X[:, :1]) if case == "constant" else surface(X)
    model = fit_model(KrigingGP(X, Y, torch.zeros_like(Y)))
    level = {"exact": Y[0].item(), "constant": 1.0, "empty set": 1e4}[case]
    acqf = criterion(kind, model, level, X_pending=X[:2].repeat(2, 1))
    fresh = rand(4, 2, seed=1).to(dtype)
    for batch in (X[:, None], X[:, None].repeat(1, 2, 1), fresh[:, None].repeat(1, 3, 1)):
        heights = acqf(batch.requires_grad_())
        assert heights.dtype == dtype
        assert heights.isfinite().all()
        assert torch.autograd.grad(heights.sum(), batch)[0].isfinite().all()
    assert len(acqf(fresh[:, None].double()).unique()) == 4


def test_units_shift_the_objective_at_most(kind):
    (X, Y), Z = data(), rand(20, 2, 2, seed=1)
    plain = criterion(kind, KrigingGP(X, Y))(Z)
    model = KrigingGP(1e4 * X - 3, 1e-8 * (Y + 50))
    scaled = criterion(kind, model, 1e-8 * (LEVEL + 50), 1e4 * box() - 3)(1e4 * Z - 3)
    close(scaled - scaled[0], plain - plain[0], 1e-6)


def test_pickle(kind, model):
    acqf, X = criterion(kind, model, X_pending=rand(1, 2, seed=2)), rand(3, 1, 2, seed=1)
    assert torch.equal(pickle.loads(pickle.dumps(acqf))(X), acqf(X))


def test_bad_input_is_refused(kind, model):
    cases = [
        ({"X_pending": rand(2, 3)}, "X_pending must have shape n x 2"),
        ({"X_pending": rand(2, 2).to("meta")}, "device meta"),
        ({"X_pending": rand(2, 2) / 0}, "X_pending must be finite"),
    ]
    if kind is not ESLOO:
        cases.append(({"replicates": 0}, "replicates must be"))
    if kind not in (IMSE, *SURFACE):
        cases.append(({"level": float("nan")}, "threshold must be finite"))
    if kind in INTEGRATED:
        points = {"integration_points": rand(4, 2)}
        cases += [
            ({"bounds": box().flip(0)}, "reversed"),
            ({"bounds": box(3)}, "2 x 2"),
            ({"bounds": box().to("meta")}, "device meta"),
            ({"weights": rand(4)}, "weights belong"),
            ({"integration_points": None}, "exactly one"),
            ({**points, "weights": -rand(4)}, "negative"),
            ({**points, "weights": rand(5)}, "one for each"),
        ]
    for options, message in cases:
        with pytest.raises(ValueError, match=message):
            criterion(kind, model, **options)
    with pytest.raises(ValueError, match="X must have shape n x 2"):
        criterion(kind, model)(rand(4, 1, 3))
