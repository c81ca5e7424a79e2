"""Pictures of a study, a level set or a model. Each function takes and returns matplotlib axes."""

from importlib.util import find_spec

if find_spec("matplotlib") is None:
    raise ImportError(
        'botorch_levelset.plots needs matplotlib: pip install "botorch-levelset[plot]".'
    )

from botorch_levelset.plots.diagnostics import leave_one_out, progress
from botorch_levelset.plots.effects import main_effects
from botorch_levelset.plots.fields import criterion, noise, surface
from botorch_levelset.plots.sets import level_set, slices

__all__ = [
    "criterion",
    "leave_one_out",
    "level_set",
    "main_effects",
    "noise",
    "progress",
    "slices",
    "surface",
]
