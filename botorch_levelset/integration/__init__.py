"""Integrals over the inputs: the measure, and weighted points that are spent where they count."""

from botorch_levelset.integration.distribution import Distributions, domain_of, measure_of
from botorch_levelset.integration.focus import Proposal, focused, thinned
from botorch_levelset.integration.measure import Box, Domain, Mapped, Measure, Sample

__all__ = [
    "Box",
    "Distributions",
    "Domain",
    "Mapped",
    "Measure",
    "Proposal",
    "Sample",
    "domain_of",
    "focused",
    "measure_of",
    "thinned",
]
