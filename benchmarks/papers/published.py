"""The papers' own models: no priors, so that each fit is by maximum likelihood."""

from functools import partial

from gpytorch.constraints import Interval
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood, StudentTLikelihood
from gpytorch.means import ZeroMean

from botorch_levelset import models


def between(lower, upper):
    return Interval(lower, upper, initial_value=(lower * upper) ** 0.5)


def lyu_model(name, d, lengthscales, variances=(1e-2, 1e3), noises=(1e-4, 1e2)):
    """A model of Lyu, Binois and Ludkovski: mean zero, on outputs as they are.

    The limits are for the unit cube, and for one run. The monotone models rise along every input.
    """
    shape = RBFKernel(ard_num_dims=d, lengthscale_constraint=between(*lengthscales))
    kernel = {"covar_module": ScaleKernel(shape, outputscale_constraint=between(*variances))}
    signs = {"trend": "zero", **kernel}
    noise = {"noise_constraint": between(*noises)}
    gaussian = {"likelihood": GaussianLikelihood(**noise), "outcome_transform": None, **signs}
    heavy = StudentTLikelihood(deg_free_constraint=between(2.1, 30.0), **noise)
    rising = dict.fromkeys(range(d), +1)
    return {
        "GP": partial(models.KrigingGP, **gaussian),
        "t-GP": partial(
            models.StudentTGP,
            likelihood=heavy,
            mean_module=ZeroMean(),
            outcome_transform=None,
            **kernel,
        ),
        "TP": partial(models.StudentTProcess, df=3.0, look_ahead="printed", **gaussian),
        "Cl-GP": partial(models.ProbitGP, inference="laplace", **signs),
        "M-GP": partial(models.MonotoneGP, directions=rising, **gaussian),
        "MCl-GP": partial(models.MonotoneProbitGP, directions=rising, **signs),
    }[name]
