"""Integrals over the inputs: the measure, and weighted points that are spent where they count."""

from botorch_levelset.integration.distribution import Distributions, measure_of
from botorch_levelset.integration.focus import Proposal, focused, thinned
from botorch_levelset.integration.measure import Box, Measure, Sample

__all__ = [
    "Box",
    "Distributions",
    "Measure",
    "Proposal",
    "Sample",
    "focused",
    "measure_of",
    "thinned",
]
