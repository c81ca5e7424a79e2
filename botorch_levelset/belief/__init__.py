"""What a model believes about the function: all that a criterion or a level set may read."""

from botorch_levelset.belief.base import Belief, Level, Points
from botorch_levelset.belief.stock import belief_of

__all__ = ["Belief", "Level", "Points", "belief_of"]
