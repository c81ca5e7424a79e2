"""Level-set estimation and emulation of noisy simulators, for BoTorch."""

from botorch_levelset.belief import Belief, belief_of
from botorch_levelset.level_set import LevelSet, Region, UnresolvedWarning, Volume
from botorch_levelset.models.fitting import fit_model
from botorch_levelset.study import Study

__all__ = [
    "Belief",
    "LevelSet",
    "Region",
    "Study",
    "UnresolvedWarning",
    "Volume",
    "belief_of",
    "fit_model",
]
