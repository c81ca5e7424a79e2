"""The `Study` itself, and running simulators."""

from botorch_levelset.policy.designs import maximin_latin_hypercube
from botorch_levelset.policy.replicates import ASK
from botorch_levelset.running.program import Program
from botorch_levelset.space import Categorical, Fidelity, Range
from botorch_levelset.storage import Estimate, StorageError
from botorch_levelset.study.study import Study

__all__ = [
    "ASK",
    "Categorical",
    "Estimate",
    "Fidelity",
    "Program",
    "Range",
    "StorageError",
    "Study",
    "maximin_latin_hypercube",
]
