"""The loop: propose runs, take their results, keep the model up to date."""

from botorch_levelset.study.loop import Study

__all__ = ["Study"]
