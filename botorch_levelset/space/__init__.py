"""The inputs: their kinds, their constraints, and tables of points."""

from botorch_levelset.space.fidelity import Fidelity
from botorch_levelset.space.parameters import Categorical, Parameter, Range
from botorch_levelset.space.space import Bounds, Geometry, Space

__all__ = ["Bounds", "Categorical", "Fidelity", "Geometry", "Parameter", "Range", "Space"]
