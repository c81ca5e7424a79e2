"""The papers' problems, as BoTorch test problems. Each can be a study's simulator."""

from botorch_levelset.test_functions.level_sets import BraninHoo, FourBranch, Hartman6, Quadratic
from botorch_levelset.test_functions.stochastic import (
    Camel,
    CrossedSines,
    Griewank,
    MM1Queue,
    NoisyCamel,
    NoisyWave,
    Peaks,
)
from botorch_levelset.test_functions.surfaces import (
    Chirp,
    FourPeaks,
    Franke,
    Friedman,
    GramacyLee,
    Hartmann3,
    OTLCircuit,
    Piston,
    RandomCusps,
    RandomField,
)

__all__ = [
    "BraninHoo",
    "Camel",
    "Chirp",
    "CrossedSines",
    "FourBranch",
    "FourPeaks",
    "Franke",
    "Friedman",
    "GramacyLee",
    "Griewank",
    "Hartman6",
    "Hartmann3",
    "MM1Queue",
    "NoisyCamel",
    "NoisyWave",
    "OTLCircuit",
    "Peaks",
    "Piston",
    "Quadratic",
    "RandomCusps",
    "RandomField",
]
