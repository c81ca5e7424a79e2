"""Level-set estimation and emulation of noisy simulators, for BoTorch."""

from botorch_levelset.acquisition.batch import optimize_batch
from botorch_levelset.belief import Belief, belief_of
from botorch_levelset.belief.leave_one_out import LeaveOneOut
from botorch_levelset.level_set import LevelSet, MisfitWarning, Region, UnresolvedWarning, Volume
from botorch_levelset.models.fitting import fit_model
from botorch_levelset.models.held_out import leave_one_out
from botorch_levelset.study import (
    ASK,
    Categorical,
    Estimate,
    Range,
    StorageError,
    Study,
    maximin_latin_hypercube,
)

__all__ = [
    "ASK",
    "Belief",
    "Categorical",
    "Estimate",
    "LeaveOneOut",
    "LevelSet",
    "MisfitWarning",
    "Range",
    "Region",
    "StorageError",
    "Study",
    "UnresolvedWarning",
    "Volume",
    "belief_of",
    "fit_model",
    "leave_one_out",
    "maximin_latin_hypercube",
    "optimize_batch",
]
