"""Criteria that choose the next runs. Each reads a belief, and so works with every model."""

from botorch_levelset.acquisition.box.hsgp import HSGPIMSE
from botorch_levelset.acquisition.contour_integrated import ICU, SUR
from botorch_levelset.acquisition.contour_local import MCU, MEE, cSUR, tMSE
from botorch_levelset.acquisition.contour_outcomes import EAVC, GlobalMI
from botorch_levelset.acquisition.cost_aware import CostAware
from botorch_levelset.acquisition.eeimspe import EEIMSPE
from botorch_levelset.acquisition.es_loo import ESLOO
from botorch_levelset.acquisition.imse import IMSE
from botorch_levelset.acquisition.stabilized import GammaStabilized, fill_distance
from botorch_levelset.acquisition.surface_local import EIGF, MSE

__all__ = [
    "EAVC",
    "EEIMSPE",
    "EIGF",
    "ESLOO",
    "HSGPIMSE",
    "ICU",
    "IMSE",
    "MCU",
    "MEE",
    "MSE",
    "SUR",
    "CostAware",
    "GammaStabilized",
    "GlobalMI",
    "cSUR",
    "fill_distance",
    "tMSE",
]
