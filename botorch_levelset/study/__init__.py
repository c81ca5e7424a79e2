"""The loop: propose runs, take their results, keep the model up to date."""

from botorch_levelset.policy.designs import maximin_latin_hypercube
from botorch_levelset.policy.replicates import ASK
from botorch_levelset.space.space import Range
from botorch_levelset.storage.sqlite import StorageError
from botorch_levelset.study.study import Study

__all__ = ["ASK", "Range", "StorageError", "Study", "maximin_latin_hypercube"]
