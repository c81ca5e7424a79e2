"""The papers' problems, as BoTorch test problems. Each can be a study's simulator."""

from botorch_levelset.test_functions.level_sets import BraninHoo, FourBranch, Hartman6, Quadratic

__all__ = ["BraninHoo", "FourBranch", "Hartman6", "Quadratic"]
