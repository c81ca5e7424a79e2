"""The choice of a sine series that is fine enough for a criterion, and no finer."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.acquisition.box.closed_form import average_fall
from botorch_levelset.acquisition.box.expansion import Expansion
from botorch_levelset.acquisition.box.sine_gram import SineGram
from botorch_levelset.acquisition.look_ahead import PlannedRuns
from botorch_levelset.kernels.profiles import rbf

GROWTH = 1.35
"""The factor by which a knob is turned up."""


@dataclass(frozen=True)
class Resolution:
    """A sine basis by its two knobs, each a ``d``-vector in the model's units."""

    padding: Tensor  # how far the basis reaches beyond the box and the sites
    cutoff: Tensor  # its highest frequency

    @classmethod
    def coarse(cls, expansion: Expansion) -> Self:
        """Start from the distances along each input at which the correlation has fallen so far."""
        k = expansion.belief.prior.covariance
        width = expansion.box.diff(dim=0)[0].abs()
        factors = torch.logspace(-5, 5, 201, dtype=torch.float64, device=width.device)
        origin = torch.zeros_like(width).unsqueeze(0)
        steps = (factors[:, None, None] * width.diag()).flatten(end_dim=1)
        correlation = (k(steps, origin) / k(origin, origin)).view(len(factors), -1)
        half, twentieth = (
            width * factors[(correlation > level).cumprod(0).sum(0).clamp_max(200)]
            for level in (0.5, 0.05)
        )
        # A sum of kernels can fall fast and then linger, and the padding must outlast that.
        return cls(padding=torch.maximum(1.5 * half, twentieth / 2), cutoff=4 / half)

    def size(self, expansion: Expansion) -> tuple[list[int], Tensor]:
        """Return ``m`` and ``L``."""
        box = expansion.box
        sites = expansion.sites
        reach = (torch.cat([box, sites]) - box.mean(0)).abs().amax(0) + self.padding
        m = (2 * reach * self.cutoff / math.pi).ceil().clamp_max(2**40).long().tolist()
        return m, 2 * reach / box.diff(dim=0)[0].abs()

    def turned_up(self, knob: str) -> Self:
        return replace(self, **{knob: GROWTH * getattr(self, knob)})

    def refined(
        self, expansion: Expansion, probes: PlannedRuns, tolerance: float
    ) -> tuple[Self, SineGram]:
        """Turn the knobs up until neither moves the criterion at the probes any more.

        So the noise and the spacing of the design count through the criterion itself: the less
        variance they leave, the finer the series must be to show it.
        """
        terms = expansion.coefficients(probes.points)
        is_rbf = getattr(expansion.belief.prior.covariance, "profile", None) is rbf

        def tried(resolution: Self) -> tuple[Self, SineGram, Tensor]:
            gram = SineGram.of(expansion, *resolution.size(expansion))
            return resolution, gram, average_fall(lambda _: gram.of_terms(terms), probes)

        best, gram, current = tried(self)
        # What a turn of each knob last changed. One error hides the other, so the larger leads.
        changes = {"padding": math.inf, "cutoff": math.inf}
        trials: dict[str, tuple[Self, SineGram, Tensor]] = {}
        while True:
            m = best.turned_up("cutoff").size(expansion)[0]
            # A criterion that is about as small as the jitter is worth no more work.
            negligible = current.max() < 100 * probes.belief.resolution
            if negligible and (math.prod(m) > 2**15 or max(m) > 4096):
                return best, gram
            knob = max(changes, key=changes.__getitem__)
            # A quarter of the tolerance, for two knobs and for the candidates between the probes.
            settled = not changes[knob] > tolerance / 4 * current.max()
            if settled and len(trials) == len(changes):
                return best, gram
            # A low cutoff makes the padding seem to matter, so that needs a fresh comparison too.
            if knob in trials and (settled or knob == "padding"):
                knob = next((name for name in changes if name not in trials), knob)
            if knob in trials:
                best, gram, current = trials[knob]
                trials = {}
                continue
            trials[knob], before = tried(best.turned_up(knob)), changes[knob]
            changes[knob] = float((trials[knob][2] - current).abs().max())
            # An RBF series converges so fast that a change which has grown is rounding error.
            if negligible and is_rbf and before < changes[knob] < 0.1 * current.max():
                return best, gram
