"""What a study is asked: where means and quantiles are within limits, or the whole surface."""

from botorch_levelset.targets.base import OUTPUT, Target
from botorch_levelset.targets.joint import Joint
from botorch_levelset.targets.kinds import Surface, Threshold, target_of

__all__ = ["OUTPUT", "Joint", "Surface", "Target", "Threshold", "target_of"]
