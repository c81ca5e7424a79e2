"""Seeded data, and slow dense formulas to check the package against."""

from functools import partial

import torch

from botorch_levelset.acquisition import (
    EIGF,
    ESLOO,
    HSGPIMSE,
    ICU,
    IMSE,
    MCU,
    MEE,
    MSE,
    SUR,
    cSUR,
    tMSE,
)
from botorch_levelset.models import (
    HeteroskedasticGP,
    KrigingGP,
    MonotoneGP,
    MonotoneProbitGP,
    ProbitGP,
    StochasticKrigingGP,
    StudentTGP,
    StudentTProcess,
)

DEVICE = torch.device("cpu")  # set for each test by conftest.py

MODELS = [KrigingGP, StudentTGP, StudentTProcess]
LOCAL = [MCU, tMSE, cSUR, MEE]
INTEGRATED = [ICU, SUR, IMSE]
CRITERIA = LOCAL + INTEGRATED
SURFACE = [MSE, EIGF, ESLOO, HSGPIMSE]
LEVEL = 0.8


def stochastic_kriging(X, Y, **options):
    """Repeat the first rows, with other noise."""
    again = Y[..., :5, :] + 0.1 * randn(5, 1).to(Y)
    return StochasticKrigingGP(
        torch.cat([X[..., :5, :], X], -2), torch.cat([again, Y], -2), **options
    )


# Every model, ready for real outputs of `surface`, which rises along its last input.
BUILDERS = {
    "kriging": KrigingGP,
    "heteroskedastic": HeteroskedasticGP,
    "stochastic": stochastic_kriging,
    "t likelihood": StudentTGP,
    "t process": StudentTProcess,
    "probit": partial(ProbitGP, threshold=LEVEL),
    "monotone": partial(MonotoneGP, directions={1: 1}),
    "monotone probit": partial(MonotoneProbitGP, directions={1: 1}, threshold=LEVEL),
}


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64, device=DEVICE)


def array(values):
    return values.detach().cpu().numpy()


def rand(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return tensor(torch.rand(*shape, generator=generator, dtype=torch.float64))


def randn(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed + 1000)
    return tensor(torch.randn(*shape, generator=generator, dtype=torch.float64))


def line(count, lower=0.0, upper=1.0):
    return tensor(torch.linspace(lower, upper, count, dtype=torch.float64))[:, None]


def box(d=2):
    return tensor([[0.0] * d, [1.0] * d])


def surface(X):
    return torch.sin(5 * X[..., :1]) + 2 * X[..., -1:] ** 2


def data(n=20, d=2, noise=0.1, seed=0):
    X = rand(n, d, seed=seed)
    return X, surface(X) + noise * randn(n, 1, seed=seed)


def criterion(kind, model, level=LEVEL, bounds=None, **options):
    """Build any criterion, with a few integration points in the unit square by default."""
    if kind in INTEGRATED and "integration_points" not in options:
        options = {"bounds": box() if bounds is None else bounds, "num_points": 64, **options}
    if kind in (ESLOO, HSGPIMSE):
        options["bounds"] = box() if bounds is None else bounds
    return kind(model, **options) if kind in (IMSE, *SURFACE) else kind(model, level, **options)


def moments(model, X, **options):
    """The posterior means and variances, as vectors."""
    with torch.no_grad():
        posterior = model.posterior(X, **options)
        return posterior.mean[..., 0], posterior.variance[..., 0]


def noise_at(model, X):
    return moments(model, X, observation_noise=True)[1] - moments(model, X)[1]


def dense_posterior(kernel, X, y, noise, Z):
    """The mean and covariance at ``Z`` of a centred GP, by an LU solve on every row."""
    with torch.no_grad():
        K, cross = kernel(X).to_dense() + torch.diag(noise), kernel(Z, X).to_dense()
        gain = torch.linalg.solve(K, cross.T).T
        return gain @ y, kernel(Z).to_dense() - gain @ cross.T


def close(actual, expected, tolerance=1e-7):
    """Assert agreement relative to the largest expected value."""
    actual, expected = tensor(actual), tensor(expected)
    scale = max(expected.abs().max().item(), 1e-300)
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * scale)


def check_gradient(objective, module, tolerance=1e-5, step=1e-5):
    """Compare autograd with central differences, in every raw parameter of a module."""
    parameters = [p for p in module.parameters() if p.requires_grad]
    exact = torch.cat([g.flatten() for g in torch.autograd.grad(objective(), parameters)])
    numeric = []
    with torch.no_grad():
        for entry in (entry for p in parameters for entry in p.view(-1)):
            upper = (entry.add_(step), objective())[1]
            lower = (entry.sub_(2 * step), objective())[1]
            entry.add_(step)
            numeric.append((upper - lower) / (2 * step))
    close(exact, torch.stack(numeric), tolerance)
