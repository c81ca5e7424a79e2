"""The papers' problems, as simulators. All but the options are BoTorch test problems."""

from botorch_levelset.test_functions.bermudan import BasketPut, MaxCall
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
    "BasketPut",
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
    "MaxCall",
    "NoisyCamel",
    "NoisyWave",
    "OTLCircuit",
    "Peaks",
    "Piston",
    "Quadratic",
    "RandomCusps",
    "RandomField",
]
