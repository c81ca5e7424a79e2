"""The loop: propose runs, take their results, keep the model up to date."""

from botorch_levelset.study.designs import maximin_latin_hypercube
from botorch_levelset.study.loop import Study
from botorch_levelset.study.replication import ASK
from botorch_levelset.study.space import Range
from botorch_levelset.study.storage import StorageError

__all__ = ["ASK", "Range", "StorageError", "Study", "maximin_latin_hypercube"]
