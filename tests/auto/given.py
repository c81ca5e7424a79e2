"""Outputs, candidates and mixtures that are set up by hand, with no fit."""

import torch

from botorch_levelset.auto.fits import Fits
from botorch_levelset.auto.outputs import Outputs
from botorch_levelset.auto.stored import StoredFit
from botorch_levelset.auto.table import Candidate, priors_of
from botorch_levelset.inference.links import Links
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.models import AutoGP
from tests.helpers import line, tensor


def outputs(y, threshold=None, X=None, deterministic=None, above=True, **fields):
    """By default the runs are evenly spaced along one input."""
    X = line(len(y)) if X is None else tensor(X)
    groups = Replicates.find(X)
    U = X[groups.first_row]
    return Outputs(U, tensor(y), None, groups, threshold, above, deterministic, **fields)


def candidate(link="identity", noise="constant", kernel="Matérn 5/2", scale="as given"):
    return Candidate(kernel, scale, link, noise)


def straight(centre=0.0, width=1.0, floor=-torch.inf, ceiling=torch.inf):
    return [centre, width, 1, 0, 1, floor, ceiling]


def exponential(scale=1.0):
    """The row of a link whose output is ``exp(scale f)``."""
    return [0, 2e-8, 1e-9, float(tensor(1e8).log()), scale, 0, torch.inf]


def links(*rows):
    return Links.of(tensor(rows))


def mixture(X, Y, candidates, weights=(1.0,), Yvar=None, **options):
    """A model of those candidates, each with hyperparameters a little off its prior's centre."""
    model = AutoGP(X, Y, Yvar, input_transform=None, **options)
    y = model.observed
    priors = priors_of(candidates, y)
    theta = (priors.centre - 0.3).clamp(priors.lower, priors.upper)
    scores = tensor(weights).log().expand(len(candidates))
    model.stored = StoredFit.of(Fits(candidates, theta, scores, 0 * scores), y, len(Y))
    return model
