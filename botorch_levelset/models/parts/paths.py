"""Importing this lets BoTorch's ``draw_matheron_paths`` take this package's models."""

from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths

from botorch_levelset.belief import belief_of
from botorch_levelset.belief.paths import Paths
from botorch_levelset.belief.sites import site_belief
from botorch_levelset.models.parts.belief_model import BeliefModel


@DrawMatheronPaths.register(BeliefModel)
def _draw_paths(model: BeliefModel, sample_shape: torch.Size, **_: Any) -> Paths:
    belief = site_belief(belief_of(model))
    if belief is None:
        raise UnsupportedError(
            f"{type(model).__name__} has a posterior of its own, and so no paths. Sample that."
        )
    return Paths(belief, torch.Size(sample_shape))
