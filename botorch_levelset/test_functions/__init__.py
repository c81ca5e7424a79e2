"""The papers' problems, as BoTorch test problems. Each can be a study's simulator."""

from botorch_levelset.test_functions.level_sets import BraninHoo, FourBranch, Hartman6, Quadratic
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
    "Chirp",
    "FourBranch",
    "FourPeaks",
    "Franke",
    "Friedman",
    "GramacyLee",
    "Hartman6",
    "Hartmann3",
    "OTLCircuit",
    "Piston",
    "Quadratic",
    "RandomCusps",
    "RandomField",
]
