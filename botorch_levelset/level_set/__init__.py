"""What a model says about the set where the function is beyond a threshold."""

from botorch_levelset.level_set.level_set import LevelSet
from botorch_levelset.level_set.misfit import MisfitWarning
from botorch_levelset.level_set.regions import Region
from botorch_levelset.level_set.volume import UnresolvedWarning, Volume

__all__ = ["LevelSet", "MisfitWarning", "Region", "UnresolvedWarning", "Volume"]
