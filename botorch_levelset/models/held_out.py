"""Predictions of each input's runs from all the other runs."""

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.belief import belief_of
from botorch_levelset.belief.leave_one_out import LeaveOneOut
from botorch_levelset.belief.mixture import MixtureBelief
from botorch_levelset.models.base import SiteGP
from botorch_levelset.models.fitting import SampledModel
from botorch_levelset.models.outputs import moments_at, output_moments
from botorch_levelset.models.probit import ProbitGP


@torch.no_grad()
def leave_one_out(model: Model) -> LeaveOneOut:
    """Predict each distinct input from the others, with the hyperparameters held fixed.

    With Gaussian noise that has a closed form, which `AutoGP` uses too. Other models repeat their
    inference for each input. A classifier predicts the share of successes.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model, leave_one_out
        >>> from botorch_levelset.models import KrigingGP
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> Y = X + 0.5 * (X == 0.5)  # The fifth result is wrong.
        >>> int(leave_one_out(fit_model(KrigingGP(X, Y))).residual.abs().argmax())
        4
    """
    belief = belief_of(model)
    try:
        return LeaveOneOut.of(belief)
    except UnsupportedError:
        is_ours = isinstance(model, SiteGP) and not isinstance(model, SampledModel)
        if not is_ours or model.data.grad is not None:
            raise
    data, groups = model.data, model.data.replicates
    if len(groups) < 2:
        raise ValueError("Leave-one-out needs two distinct inputs, but there is one. Add runs.")
    if isinstance(belief, MixtureBelief):
        mean, variance, noise = moments_at(model, belief, belief.left_out())
    else:
        predictions = [_held_out(model, groups.site != site) for site in range(len(groups))]
        mean, variance, noise = torch.cat(predictions, dim=-1)
    observed = groups.sum(data.Y[:, 0].double()) / groups.counts
    return LeaveOneOut(data.sites, observed, mean, variance, noise / observations_at_sites(model))


def observations_at_sites(model: SiteGP) -> Tensor:
    """Count each input's runs, or its labels if a classifier takes the runs in groups."""
    size = model.replicates if isinstance(model, ProbitGP) else 1
    return (model.data.replicates.counts // size).clamp_min(1)


def _held_out(model: SiteGP, kept: Tensor) -> Tensor:
    """Return the mean, its variance and the noise of one run, at the input that is not kept."""
    data, x = model.data, model.data.X[~kept][:1]
    rest = data.at_sites(data.replicates.site[kept])
    moments = output_moments(model._with_data(rest), x)
    if data.Yvar is not None:
        moments[2] = data.Yvar[~kept].mean()
    return moments
