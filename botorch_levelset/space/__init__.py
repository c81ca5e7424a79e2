"""The inputs: their kinds, their constraints, and tables of points."""
