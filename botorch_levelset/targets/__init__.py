"""What a study is asked: where the mean output is in some set, or the whole surface."""

from botorch_levelset.targets.base import OUTPUT, Target
from botorch_levelset.targets.kinds import Surface, Threshold, target_of

__all__ = ["OUTPUT", "Surface", "Target", "Threshold", "target_of"]
