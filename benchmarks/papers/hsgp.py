"""The accuracy and the speed of HSGPIMSE.

python -m benchmarks.papers.hsgp [accuracy] [speed]
"""

import itertools
import warnings
from functools import partial

import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from scipy.special import roots_legendre
from scipy.stats import qmc

from benchmarks import harness
from benchmarks.speed.criteria import propose, unit_box
from botorch_levelset.acquisition import HSGPIMSE, IMSE
from botorch_levelset.kernels import GeneralMaternKernel, ProductMaternKernel, WendlandKernel
from botorch_levelset.models import KrigingGP

KERNELS = {
    "RBF": RBFKernel,
    "Matérn 3/2": partial(MaternKernel, 1.5),
    "Matérn 2": partial(GeneralMaternKernel, 2),
    "Matérn 5/2": partial(MaternKernel, 2.5),
    "Wendland": partial(WendlandKernel, mu=7, kappa=1),
}
LENGTHSCALES = (0.1, 0.25)  # on the unit cube; Wendland's support is four times that
NOISE = 0.025
ROUNDING = 1e-11  # of the prior variance, ten times below the jitter


def model_of(kernel, lengthscale, d, n, noise, seed=0):
    X = torch.from_numpy(qmc.LatinHypercube(d, rng=seed).random(n))
    kernel.lengthscale = lengthscale
    raw = {"trend": "zero", "input_transform": None, "outcome_transform": None}
    return KrigingGP(X, X[:, :1], noise + 0 * X[:, :1], covar_module=kernel, **raw)


def by_quadrature(model, d):
    """`IMSE` on a Gauss-Legendre grid with many points between neighbouring runs."""
    nodes, weights = (torch.from_numpy(t) for t in roots_legendre(4000 if d == 1 else 160))
    nodes, weights = (torch.cartesian_prod(*[t] * d).view(-1, d) for t in (nodes, weights))
    return IMSE(model, integration_points=(nodes + 1) / 2, weights=weights.prod(-1))


def candidates(d):
    """Sobol points, a sixth of their coordinates on the faces."""
    points = torch.quasirandom.SobolEngine(d, True, 7).draw(256, dtype=torch.float64)
    return (1.2 * points - 0.1).clamp(0, 1).unsqueeze(1)


def error(acqf, exact, d):
    return float((acqf.value(candidates(d)) - exact).abs().max() / exact.max())


def accuracy_case(name, d, n, noise, lengthscale):
    lengthscale *= 4 if name == "Wendland" else 1
    model = model_of(KERNELS[name](), lengthscale, d, n, noise)
    exact = by_quadrature(model, d).value(candidates(d))
    if exact.max() < ROUNDING:
        return None
    default, paper = (HSGPIMSE(model, unit_box(d), rule=rule) for rule in ("tolerance", "paper"))
    return {
        "m": max(default.m),
        "default": error(default, exact, d),
        "paper": error(paper, exact, d),
    }


def accuracy_row(name, d):
    settings = itertools.product((20, 200), (0.0, NOISE), LENGTHSCALES)
    cases = [harness.stored(accuracy_case, name, d, *setting) for setting in settings]
    cases = [case for case in cases if case is not None]
    m, default, paper = ([case[key] for case in cases] for key in ("m", "default", "paper"))
    return {
        "Kernel": name,
        "d": d,
        "Cases": len(cases),
        "m": f"{min(m)} to {max(m)}",
        "Worst error": f"{max(default):.2%}",
        "With the paper's rule": f"{max(paper):,.0%}",
    }


def speed_row(name, n):
    box, lengthscale = unit_box(2), 0.1
    kernel = RBFKernel() if name == "RBF" else ProductMaternKernel(2.5)
    model = model_of(kernel, lengthscale, 2, n, NOISE)
    exact = IMSE(model, box).value(candidates(2))
    count = next(
        2**k for k in range(9, 17) if error(IMSE(model, box, num_points=2**k), exact, 2) < 0.01
    )
    ways = {
        "hsgp": propose(lambda seed: HSGPIMSE(model, box), 2),
        "points": propose(partial(IMSE, model, box, num_points=count), 2),
        "closed": propose(partial(IMSE, model, box), 2),
    }
    seconds, _ = harness.race(ways, 9 if n <= 500 else 3)
    return {
        "Kernel": name,
        "n": n,
        "`HSGPIMSE`": f"{seconds['hsgp']:.2f} s",
        "`IMSE` on points, for 1%": f"{seconds['points'] / seconds['hsgp']:.1f} x ({count:,})",
        "`IMSE` in closed form": f"{seconds['closed'] / seconds['hsgp']:.1f} x",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.main(
        accuracy=lambda: (accuracy_row(name, d) for d in (1, 2) for name in KERNELS),
        speed=lambda: (speed_row(k, n) for n in (500, 2000) for k in ("RBF", "Product Matérn 5/2")),
    )
