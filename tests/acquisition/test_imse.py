import hetgpy
import numpy as np
import pytest
import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from hetgpy.IMSE import crit_IMSPE
from scipy.special import roots_sh_legendre

from botorch_levelset import fit_model
from botorch_levelset.acquisition import IMSE
from botorch_levelset.kernels import ProductMaternKernel
from botorch_levelset.models import KrigingGP, StudentTGP
from tests.belief.by_hand import Holder, Stated, growth, inflated
from tests.helpers import array, box, close, data, line, moments, rand, surface, tensor


@pytest.mark.parametrize("kind", [SingleTaskGP, KrigingGP])
@pytest.mark.parametrize("count", [10, 5])
def test_matches_botorch(kind, count):
    model, Z, X = fit_model(kind(*data())), rand(count, 2, seed=1), rand(5, 2, 2, seed=2)
    expected = moments(model, Z)[1].mean() + qNegIntegratedPosteriorVariance(model, Z)(X)
    close(IMSE(model, integration_points=Z).value(X), expected)


def test_replicates_count_as_repeated_points():
    model, x = KrigingGP(*data()), rand(1, 2, seed=1)
    close(IMSE(model, box(), replicates=4).value(x), IMSE(model, box()).value(x.repeat(4, 1)))


def test_a_gap_is_filled_whatever_the_sign_of_the_outputs():
    X, points = line(10, 0, 0.4), []
    for sign in (1, -1):
        torch.manual_seed(0)
        model = fit_model(KrigingGP(X, sign * torch.sin(9 * X)))
        points.append(optimize_acqf(IMSE(model, box(1)), box(1), 1, 4, 64)[0])
    assert points[0] > 0.6
    close(*points, 1e-4)


def gauss_grid(bounds, count):
    """A tensor Gauss-Legendre rule, as the keyword arguments of a criterion."""
    nodes, weights = map(tensor, roots_sh_legendre(count))
    d = bounds.shape[-1]
    unit, weights = (torch.cartesian_prod(*[t] * d).view(-1, d) for t in (nodes, weights))
    return {"integration_points": torch.lerp(*bounds, unit), "weights": weights.prod(-1)}


KERNELS = {
    "rbf": (2, lambda: RBFKernel(ard_num_dims=2)),
    "product": (2, lambda: ProductMaternKernel(2.5, ard_num_dims=2)),
    "matern12": (1, lambda: MaternKernel(0.5)),
    "matern32": (1, lambda: MaternKernel(1.5)),
    "matern52": (1, lambda: MaternKernel(2.5)),
}


@pytest.mark.parametrize("trend", ["zero", "constant", "linear"])
@pytest.mark.parametrize("name", KERNELS)
def test_closed_form_matches_quadrature(name, trend):
    d, make = KERNELS[name]
    (X, Y), kernel = data(12, d), ScaleKernel(make())
    kernel.base_kernel.lengthscale = [0.3, 0.6][:d]
    model = KrigingGP(10 + 5 * X, 3 * Y, covar_module=kernel, trend=trend)
    bounds = 10 + 5 * tensor([[0.2, -0.1], [0.9, 0.7]])[:, :d]  # Some sites are outside it.
    Z, grid = 10 + 5 * rand(4, 2, d, seed=1), gauss_grid(bounds, 150)
    if d == 1:  # The Matérn kernels have kinks, which need many even steps.
        grid = {"integration_points": torch.lerp(*bounds, line(100_001)[1::2])}
    Z[0, 0], Z[1, 0] = bounds
    for pending in (None, 10 + 5 * rand(2, d, seed=2)):
        exact = IMSE(model, bounds, X_pending=pending, replicates=2)
        assert exact.closed_form
        for batch in (Z, Z[:, :1]):
            close(
                exact.value(batch),
                IMSE(model, X_pending=pending, replicates=2, **grid).value(batch),
                1e-6,
            )
    assert torch.autograd.gradcheck(exact, Z.requires_grad_(), atol=1e-4)


def test_closed_form_counts_sites_that_widen():
    X, Y = data(15, 1)
    model, Z = StudentTGP(X, Y + 3 * (X[4] == X)), rand(5, 1, 1, seed=1)
    assert model.belief().solution.factor.widening is not None
    close(IMSE(model, box(1)).value(Z), IMSE(model, **gauss_grid(box(1), 500)).value(Z), 1e-6)


@pytest.mark.parametrize("n", [5, 10, 15, 20, 30, 80])
def test_closed_form_is_used_only_while_it_is_accurate(n):
    X, Z = rand(n, 2), rand(50, 1, 2, seed=1)
    model = KrigingGP(X, surface(X), 0 * X[:, :1], covar_module=RBFKernel())
    acqf = IMSE(model, box())
    if n in (5, 80):
        assert acqf.closed_form == (n == 5)
    if acqf.closed_form:
        close(acqf.value(Z), IMSE(model, **gauss_grid(box(), 60)).value(Z), 1e-4)


def test_pending_runs_can_end_the_closed_form():
    X, Z = line(4), rand(50, 1, 1, seed=1)
    model, pending = KrigingGP(X, surface(X), 0 * X, covar_module=RBFKernel()), line(25)
    model.covar_module.lengthscale = 0.3
    acqf = IMSE(model, box(1))
    assert acqf.closed_form
    acqf.set_X_pending(pending)
    close(acqf.value(Z), IMSE(model, X_pending=pending, **gauss_grid(box(1), 99)).value(Z), 0.05)
    acqf.set_X_pending(None)
    assert acqf.closed_form


@pytest.mark.parametrize(
    ("covtype", "nu"), [("Gaussian", None), ("Matern3_2", 1.5), ("Matern5_2", 2.5)]
)
def test_closed_form_matches_hetgpy(covtype, nu):
    (X, Y), Z, theta = data(), rand(6, 1, 2, seed=1), np.array([0.3, 0.5])
    peer, known = hetgpy.homGP(), {"theta": theta, "g": 0.05, "beta0": 0.0}
    peer.mle(array(X), array(Y[:, 0]), known=known, covtype=covtype, eps=1e-14)
    kernel = ProductMaternKernel(nu, ard_num_dims=2) if nu else RBFKernel(ard_num_dims=2)
    raw = {"trend": "zero", "input_transform": None, "outcome_transform": None}
    model = KrigingGP(X, Y, covar_module=kernel, **raw)
    kernel.lengthscale = tensor(theta if nu else np.sqrt(theta / 2))
    model.likelihood.noise = tensor(0.05)
    acqf = IMSE(model, box())
    assert acqf.closed_form
    # hetGPy gives what is left of the integral, and for unit prior variance.
    now = moments(model, (grid := gauss_grid(box(), 200))["integration_points"][:, None])[1]
    now = now[:, 0] @ grid["weights"]
    left = tensor([crit_IMSPE(array(z), peer).item() for z in Z])
    close(now - acqf.value(Z), left, 1e-6)
    close(acqf.value(Z).diff(), -left.diff(), 1e-6)


@pytest.mark.parametrize("is_inflated", [False, True])
def test_it_is_the_fall_of_the_variance_in_common_units(is_inflated):
    belief = (inflated if is_inflated else Stated.of)(has_slopes=True)
    X, Z, weights = rand(3, 2), rand(6, 2, seed=1), rand(6, seed=2)

    def average(count):
        variance = belief.variance_after(X[:count], Z, 2) * belief.slope(Z) ** 2
        factor = growth(2 * count) if is_inflated else 1
        return factor * belief.weights @ variance @ weights / weights.sum()

    options = {"integration_points": Z, "weights": weights, "X_pending": X[:1], "replicates": 2}
    acqf = IMSE(Holder(belief), **options)
    close(acqf.value(X[1:])[0], average(1) - average(3))
    assert acqf._width == 2 * (5 + 6)  # a number for each particle, at each site and each target


@pytest.mark.parametrize(("sites", "points"), [(5, 512), (256, 1024), (257, 2048), (3000, 8192)])
def test_the_default_is_a_power_of_two_with_four_points_for_each_site(sites, points):
    assert len(IMSE(Holder(Stated.of(train_X=rand(sites, 2))), box()).weights) == points
