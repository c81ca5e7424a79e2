"""The loop: propose runs, take their results, keep the model up to date."""

from botorch_levelset.study.designs import maximin_latin_hypercube
from botorch_levelset.study.loop import Study

__all__ = ["Study", "maximin_latin_hypercube"]
