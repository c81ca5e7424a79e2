"""Kernels that GPyTorch lacks, and spectral densities."""

from botorch_levelset.kernels.sine_errors import hsgp_error_bounds
from botorch_levelset.kernels.spectral import register_spectral_density, spectral_density
from botorch_levelset.kernels.stationary import (
    GeneralMaternKernel,
    ProductMaternKernel,
    WendlandKernel,
)
from botorch_levelset.kernels.structured import LearnedDirectionsKernel, NearlyAdditiveKernel

__all__ = [
    "GeneralMaternKernel",
    "LearnedDirectionsKernel",
    "NearlyAdditiveKernel",
    "ProductMaternKernel",
    "WendlandKernel",
    "hsgp_error_bounds",
    "register_spectral_density",
    "spectral_density",
]
