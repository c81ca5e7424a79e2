"""The members of a batch whose noise has a stated law, between their latent units and the law's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_levelset.inference.links import Links
from botorch_levelset.inference.noise_laws import NoiseLaw, Parameters, information
from botorch_levelset.utils.autograd import kept

COUNT = len(Parameters._fields)
"""A law's parameters are the first so many of a member's coefficients of the noise."""
KNOTS = 11
"""The information of a run is computed at so many whole latent values about zero."""


class Group(NamedTuple):
    """The members of one law. Each tensor but ``rows`` is ``G x 1``."""

    law: NoiseLaw
    rows: Tensor  # G: their places in the batch
    origin: Tensor  # The law's output is ``(y - origin) / unit``.
    unit: Tensor
    stretch: Tensor  # The law's ``f`` is the latent value times this.

    def outputs(self, y: Tensor) -> Tensor:
        return ((y - self.origin) / self.unit).clamp(-1e100, 1e100)

    def own(self, values: Tensor) -> Tensor:
        """Pick its rows from ``... x P x n`` values."""
        return values.index_select(-2, self.rows)

    def parameters(self, coefficients: Tensor) -> Parameters:
        return Parameters(*self.own(coefficients)[:, :COUNT].split(1, dim=-1))


@dataclass(frozen=True)
class LawMembers:
    """Its methods take and return ``... x P x n`` tensors. Members with no law get zeros."""

    groups: Sequence[Group]
    mask: Tensor  # P x 1: which members have a law

    @classmethod
    def of(cls, laws: Sequence[NoiseLaw | None], links: Links) -> Self | None:
        """Each member's link must be its law's own: the identity, the log or the probit."""
        if not any(laws):
            return None
        is_straight = links.power == 1
        is_probit = links.power == 0
        origin = links.centre + is_straight * links.width * links.offset
        side = links.offset.sign()  # A log of the distance below a bound mirrors the law.
        of_log = side * (links.offset.abs() + (links.width / 2).log()).exp()
        unit = (links.width * links.scale).where(is_straight | is_probit, of_log)
        stretch = (side * links.scale).masked_fill(is_straight | is_probit, 1)
        groups = []
        for law in filter(None, dict.fromkeys(laws)):
            rows = unit.new_tensor([i for i, each in enumerate(laws) if each == law]).long()
            groups.append(Group(law, rows, origin[rows], unit[rows], stretch[rows]))
        return cls(groups, unit.new_tensor([[each is not None] for each in laws]).bool())

    @kept
    def _rows(self) -> Tensor:
        return torch.cat([group.rows for group in self.groups])

    def each(self, function: Callable[[Group], Tensor]) -> Tensor:
        """Put each group's ``... x G x n`` result into its rows."""
        found = torch.cat([function(group) for group in self.groups], dim=-2)
        blank = found.new_zeros(*found.shape[:-2], len(self.mask), found.shape[-1])
        return blank.index_copy(-2, self._rows, found)

    def excess(self, f: Tensor, coefficients: Tensor) -> Tensor:
        """Return how far the mean lies above the bulk of the runs, in latent units."""

        def of(group: Group) -> Tensor:
            found = group.law.excess(group.stretch * group.own(f), group.parameters(coefficients))
            return found / group.stretch

        return self.each(of)

    def variance(self, f: Tensor, coefficients: Tensor) -> Tensor:
        """Return the variance of one run, in the user's units."""

        def of(group: Group) -> Tensor:
            found = group.law.variance(group.stretch * group.own(f), group.parameters(coefficients))
            return found * group.unit.clamp(-1e150, 1e150).square()

        return self.each(of)

    def pull(self, y: Tensor, f: Tensor, coefficients: Tensor) -> Tensor:
        """Return the slope of ``log p(y | f)`` in ``f``."""
        step = 1e-5
        ends = torch.stack([f - step / 2, f + step / 2])

        def of(group: Group) -> Tensor:
            own = group.stretch * group.own(ends)
            return group.law.log_density(group.outputs(y), own, group.parameters(coefficients))

        return self.each(of).diff(dim=0)[0] / step

    def normal_score(
        self, t: Tensor, mean: Tensor, variance: Tensor, coefficients: Tensor
    ) -> Tensor:
        """Return the ``z`` for which a run is below ``k x 1 x n`` outputs ``t`` with the chance
        ``Phi(z)``, when the latent function is normal with that mean and variance."""
        nodes = torch.linspace(-4.5, 4.5, 19, dtype=t.dtype, device=t.device).view(-1, 1, 1, 1)
        weights = (-nodes.square() / 2).softmax(0)
        f = mean + variance.sqrt() * nodes

        def of(group: Group) -> Tensor:
            own = group.stretch * group.own(f)
            tails = group.law.tails(group.outputs(t), own, group.parameters(coefficients))
            below, above = (weights * tails).sum(1)
            z = torch.special.ndtri(below.minimum(above).clamp(1e-300, 0.5))
            return group.unit.sign() * z.where(below < above, -z)

        return self.each(of)

    def information(self, coefficients: Tensor) -> "Information":
        knots = torch.arange(KNOTS, device=coefficients.device).double() - KNOTS // 2

        def of(group: Group) -> Tensor:
            found = information(group.law, group.stretch * knots, group.parameters(coefficients))
            units = pad(group.stretch, (0, COUNT), value=1)[:, None]
            return (found * units.unsqueeze(-1) * units.unsqueeze(-2)).flatten(1)

        return Information(self.each(of).nan_to_num(0, 0, 0).view(-1, KNOTS, COUNT + 1, COUNT + 1))


@dataclass(frozen=True)
class Information:
    """One run's Fisher information about the latent value and the law's parameters."""

    table: Tensor  # P x KNOTS x 5 x 5

    def _between_knots(self, f: Tensor) -> Tensor:
        """Return the ``... x P x n x KNOTS`` weights of linear interpolation."""
        place = (f + KNOTS // 2).clamp(0, KNOTS - 1).unsqueeze(-1)
        return (1 - (place - torch.arange(KNOTS, device=f.device)).abs()).clamp_min(0)

    def at(self, f: Tensor) -> Tensor:
        """Map ``P x n`` latent values to ``P x n x 5 x 5``."""
        return (self._between_knots(f) @ self.table.flatten(2)).unflatten(-1, self.table.shape[2:])

    def noise(self, f: Tensor) -> Tensor:
        """Return the variance of the Gaussian observation that a run is worth."""
        logs = self.table[..., 0, :1].clamp(1e-6, 1e12).log()
        return (-self._between_knots(f) @ logs)[..., 0].exp()
