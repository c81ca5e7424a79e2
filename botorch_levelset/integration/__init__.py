"""Integrals over the inputs: the measure, and weighted points that are spent where they count."""

from botorch_levelset.integration.focus import focused, thinned
from botorch_levelset.integration.measure import Box, Measure, Sample

__all__ = ["Box", "Measure", "Sample", "focused", "thinned"]
