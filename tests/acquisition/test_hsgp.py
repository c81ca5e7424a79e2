import math

import pytest
import torch
from botorch.exceptions import UnsupportedError
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from scipy.stats import qmc

from botorch_levelset.acquisition import HSGPIMSE, IMSE
from botorch_levelset.kernels import GeneralMaternKernel, WendlandKernel, spectral_density
from botorch_levelset.models import KrigingGP
from tests.belief.by_hand import Holder, kriging
from tests.helpers import box, close, data, line, rand, surface, tensor

RAW = {"trend": "zero", "input_transform": None, "outcome_transform": None}


def test_a_given_basis_is_equation_19():
    X, Y = data(9)
    model, t = KrigingGP(2 * X - 1, Y, 0.01 + 0 * Y, **RAW), tensor([[0.3, -0.6]])
    kernel, X, m, L = model.covar_module, 2 * X - 1, 7, 1.4
    omega = math.pi / (2 * L) * torch.cartesian_prod(*[line(m, 1, m)[:, 0]] * 2)

    def approximate(A, B):
        phi_A, phi_B = (((Z[:, None] + L) * omega).sin().prod(-1) / L for Z in (A, B))
        return phi_A * spectral_density(kernel, omega) @ phi_B.T

    grid = torch.cartesian_prod(*[line(801, -1, 1)[1::2, 0]] * 2)
    cross = kernel(X, t).to_dense()
    a = torch.linalg.solve(kernel(X).to_dense() + 0.01 * torch.eye(9).to(X), cross)
    residual = approximate(grid, t) - approximate(grid, X) @ a
    expected = residual.square().mean() / (kernel(t).to_dense() - cross.T @ a + 0.01)
    close(HSGPIMSE(model, 2 * box() - 1, m=m, L=L).value(t), expected[0], 1e-4)


@pytest.mark.parametrize("trend", ["zero", "constant", "linear"])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_fine_basis_is_the_closed_form_on_any_box(d, trend):
    X, Y = data(12, d)
    kernel = ScaleKernel(RBFKernel(ard_num_dims=d))
    kernel.base_kernel.lengthscale = [0.3, 0.6, 0.5][:d]
    model = KrigingGP(10 + 5 * X, 3 * Y, covar_module=kernel, trend=trend)
    bounds = 10 + 5 * tensor([[0.2, -0.1, 0], [0.9, 0.7, 1]])[:, :d]
    Z, options = torch.lerp(*bounds, rand(4, 3, d)), {"X_pending": bounds, "replicates": 2}
    acqf = HSGPIMSE(model, bounds, tolerance=1e-6, **options)
    close(acqf.value(Z), IMSE(model, bounds, **options).value(Z), 1e-6)


@pytest.mark.parametrize("noise", [0.0, 0.025])
@pytest.mark.parametrize(
    "make", [lambda: MaternKernel(1.5), lambda: GeneralMaternKernel(2), lambda: WendlandKernel(7)]
)
def test_the_default_is_within_one_percent_where_the_papers_rule_is_not(make, noise):
    X, Z, kernel = 2 * rand(200, 1) - 1, line(301, -1, 1)[:, None], make()
    kernel.lengthscale = 0.2
    model, bounds = KrigingGP(X, X, noise + 0 * X, covar_module=kernel, **RAW), 2 * box(1) - 1
    exact = IMSE(model, integration_points=line(10_001, -1, 1)[1::2]).value(Z)
    close(HSGPIMSE(model, bounds).value(Z), exact, 0.01)
    paper = HSGPIMSE(model, bounds, rule="paper")
    assert (paper.m, round(paper.L[0], 2)) == ([23], 1.53)
    assert (paper.value(Z) - exact).abs().max() > 0.1 * exact.max()


def test_two_thousand_exact_runs():
    X = rand(2000, 2)
    kernel = RBFKernel()
    kernel.lengthscale = 0.2
    model, Z = KrigingGP(X, surface(X), 0 * X[:, :1], covar_module=kernel), rand(5, 1, 2, seed=1)
    for acqf in (HSGPIMSE(model, box()), IMSE(model, box(), num_points=512)):
        heights = acqf(Z.requires_grad_())
        assert heights.isfinite().all()
        assert torch.autograd.grad(heights.sum(), Z)[0].isfinite().all()


def test_bad_bases_are_refused():
    with pytest.raises(UnsupportedError, match=r"too large.*Use IMSE"):
        HSGPIMSE(KrigingGP(*data(d=8)), box(8))
    for options, message in [
        ({"m": 9}, "both m and L"),
        ({"m": 9, "L": 1.0}, "above 1"),
        ({"m": [9] * 3, "L": 2}, "one number or 2"),
        ({"rule": "best"}, "rule must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            HSGPIMSE(KrigingGP(*data()), box(), **options)
    acqf = HSGPIMSE(KrigingGP(*data()), box())
    for call in (acqf, acqf.set_X_pending):
        with pytest.raises(ValueError, match="inside its bounds"):
            call(tensor([[0.5, 1.3]]))


def test_a_sum_of_a_short_and_a_long_kernel():
    short, long = RBFKernel(), ScaleKernel(RBFKernel())
    short.lengthscale, long.base_kernel.lengthscale, long.outputscale = 0.01, 2.0, 0.9
    X, Z = rand(5, 1), line(200)[:, None]
    model = KrigingGP(X, X, 1 + 0 * X, covar_module=short + long, **RAW)
    close(HSGPIMSE(model, box(1)).value(Z), IMSE(model, box(1), num_points=8192).value(Z), 0.01)


def test_a_rough_kernel_is_resolved_although_the_variance_is_tiny():
    X, kernel = (
        torch.from_numpy(qmc.LatinHypercube(1, rng=0).random(200)).to(box()),
        GeneralMaternKernel(2),
    )
    kernel.lengthscale = 0.25
    model, Z = KrigingGP(X, X, 0 * X, covar_module=kernel, **RAW), line(101)[:, None]
    close(HSGPIMSE(model, box(1)).value(Z), IMSE(model, box(1), num_points=8192).value(Z), 0.02)


def test_the_papers_rule_takes_each_lengthscale_in_half_widths():
    model = Holder(kriging(lengthscale=(0.01, 0.03))[0])
    acqf = HSGPIMSE(model, tensor([[0.0, 0.0], [1.3, 1.6]]), rule="paper")
    # The lengthscales are 0.02 and 0.03 half-widths, and log(6) is 1.79176.
    assert acqf.m == [40 + 9, 40 + 6]
    close(acqf.L, [1.0179176, 1.0268764], 1e-6)


def test_one_size_serves_every_input_and_candidates_may_lie_on_the_faces():
    acqf = HSGPIMSE(Holder(kriging()[0]), box(), m=5, L=2.5)
    assert acqf.m == [5, 5]
    close(acqf.L, [2.5, 2.5])
    assert acqf(box()).isfinite()
    for outside in (-0.01, 1.01):
        with pytest.raises(ValueError, match="inside its bounds"):
            acqf(tensor([[0.5, outside]]))
