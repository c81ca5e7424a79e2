"""What a model says about the outputs of runs, in the user's units."""

from botorch_levelset.readout.base import Readout, readout_of

__all__ = ["Readout", "readout_of"]
