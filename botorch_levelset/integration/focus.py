"""Importance sampling for integrands that vanish on most of the space.

The doubt about a level set lives in a thin shell around its boundary. `focused` finds that shell,
and `thinned` keeps a few points of it. Both keep every integral unbiased.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.integration.measure import Domain, Measure, Sample, unmapped
from botorch_levelset.integration.mixture import Mixture
from botorch_levelset.integration.normal import StandardNormal
from botorch_levelset.integration.rows import Rows
from botorch_levelset.utils.seeds import child
from botorch_levelset.utils.tensors import sobol, weighted_sample

FEW_INPUTS = 5
"""In more, a mixture of local scatters does worse than the proposal of a rare set's own."""
COMPONENTS = 128
MAX_ROUNDS = 4
ENOUGH = 1 / 16
"""The search ends once this share of a sample carries the integral."""


def effective_size(log_terms: Tensor) -> Tensor:
    """Return the number of equal terms that would make a sum as steady as that of these."""
    return 1 / log_terms.softmax(0).square().sum()


@dataclass(frozen=True)
class Proposal:
    """A way to sample a measure: from a mixture and, so that nothing is missed, from all of it."""

    measure: Measure
    mixture: Mixture | None = None
    place: Callable[[Tensor], Tensor] | None = None  # that of a `Mapped` measure

    @classmethod
    def search(
        cls, domain: Domain, log_integrand: Callable[[Tensor], Tensor], count: int, seed: int
    ) -> Self:
        """Fit the mixture, round by round, to the best points of pilot samples of that size."""
        measure, place = unmapped(domain)
        if place is not None:
            found = cls.search(measure, lambda U: log_integrand(place(U)), count, seed)
            return replace(found, place=place)
        if isinstance(measure, Rows):
            return cls(measure.favouring(log_integrand(measure.X)))
        if isinstance(measure, StandardNormal) and measure.proposal.centres.shape[-1] > FEW_INPUTS:
            return cls(measure)
        proposal = cls(measure)
        unit = None
        count = max(count, 4 * COMPONENTS)
        for step in range(1, MAX_ROUNDS + 1):
            pilot = proposal.draw(count, child(seed, "pilot", step))
            log_terms = pilot.weights.log() + log_integrand(pilot.X)
            if effective_size(log_terms) >= ENOUGH * count:
                break
            unit = pilot.X.std(0) if unit is None else unit
            best = weighted_sample(log_terms, COMPONENTS, child(seed, "best", step))
            proposal = cls(measure, Mixture.around(pilot.X[best], unit))
        return proposal

    @property
    def is_in_normal_space(self) -> bool:
        """Whether it samples a rare set, whose own search has gone as far out as need be."""
        return isinstance(self.measure, StandardNormal)

    def draw(self, count: int, seed: int) -> Sample:
        sample = self._draw(count, seed)
        return sample if self.place is None else Sample(self.place(sample.X), sample.weights)

    def _draw(self, count: int, seed: int) -> Sample:
        measure = self.measure
        mixture = self.mixture
        if mixture is None:
            return measure.draw(count, seed)
        broad = measure.points(count // 4, seed)
        narrow = mixture.draw(count - count // 4, seed)
        X = torch.cat([broad, narrow])
        log_intensity = torch.logaddexp(
            math.log(len(broad)) + measure.log_draw_density(X),
            math.log(len(narrow)) + mixture.log_density(X),
        )
        return Sample.weighed(X, measure.log_density(X), log_intensity)


def focused(
    measure: Domain, log_integrand: Callable[[Tensor], Tensor], count: int, seed: int
) -> Sample:
    """Return about ``count`` points, many of which lie where the integrand is large.

    They are drawn afresh after the search, which therefore does not bias them.
    """
    return Proposal.search(measure, log_integrand, min(count // 4, 4096), seed).draw(count, seed)


def _along_curve(X: Tensor) -> Tensor:
    """Order points along a Morton curve, on which neighbours are mostly neighbours in space."""
    X = X[:, :62]
    d = X.shape[-1]
    bits = min(62 // X.shape[-1], 16)
    cells = X.argsort(dim=0, stable=True).argsort(dim=0) * 2**bits // len(X)
    axes = torch.arange(d, device=X.device)
    key = torch.stack([(((cells >> bit) & 1) << (bit * d + axes)).sum(-1) for bit in range(bits)])
    return key.sum(0).argsort(stable=True)


def thinned(sample: Sample, log_integrand: Tensor, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """Choose ``count`` points of a sample, and return their indices and their new weights.

    Point ``i`` is kept with probability ``pi_i`` and its weight is divided by that (Horvitz and
    Thompson). ``pi`` follows the square root of the point's term in the integral, because the
    integrands of interest are wider than the one given, plus 5% spread over all points.
    """
    if len(sample.X) <= count:
        return torch.arange(len(sample.X), device=sample.X.device), sample.weights
    merit = (0.5 * (sample.weights.log() + log_integrand)).softmax(0)
    merit = 0.95 * merit + 0.05 / len(merit)
    # The factor c for which the probabilities min(1, c merit) add up to the count.
    tails = merit.sort().values.cumsum(0).flip(0)[:count]
    factor = (torch.arange(count, 0, -1, device=merit.device) / tails).max()
    probability = (factor * merit).clamp_max(1)

    # Equal steps through the cumulative probabilities spread the points evenly along the curve.
    order = _along_curve(sample.X)
    marks = torch.arange(count, device=merit.device) + sobol(1, merit, seed, dim=1)[0]
    kept = order[torch.searchsorted(probability[order].cumsum(0), marks).clamp_max(len(order) - 1)]
    return kept, sample.weights[kept] / probability[kept]
