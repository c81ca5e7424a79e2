"""Importing this lets BoTorch's ``draw_matheron_paths`` take this package's models."""

from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths

from botorch_levelset.belief import belief_of
from botorch_levelset.belief.paths import Paths
from botorch_levelset.belief.sites import SiteBelief
from botorch_levelset.models.base import SiteGP


@DrawMatheronPaths.register(SiteGP)
def _draw_paths(model: SiteGP, sample_shape: torch.Size, **_: Any) -> Paths:
    belief = belief_of(model)
    if not isinstance(belief, SiteBelief):
        raise UnsupportedError(
            f"{type(model).__name__} has a posterior of its own, and so no paths. Sample that."
        )
    return Paths(belief, torch.Size(sample_shape))
