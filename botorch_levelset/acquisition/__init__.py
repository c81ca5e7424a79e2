"""Criteria that choose the next runs. Each reads a belief, and so works with every model."""

from botorch_levelset.acquisition.contour_integrated import ICU, SUR
from botorch_levelset.acquisition.contour_local import MCU, MEE, cSUR, tMSE
from botorch_levelset.acquisition.imse import IMSE

__all__ = ["ICU", "IMSE", "MCU", "MEE", "SUR", "cSUR", "tMSE"]
