"""What the outputs show before any fit: labels, plateaus, and whether there is noise."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.models.probit import are_labels

CHANCE = 0.02
"""Repeats that agree prove a simulator exact once noise would give that with less than this."""


def first_conflict(y: Tensor, groups: Replicates) -> tuple[int, int] | None:
    """Return the first two rows that share an input but differ by more than rounding."""
    earlier = groups.first_row[groups.site]
    rounding = torch.finfo(y.dtype).eps ** 0.75 * y.abs()
    differs = ((y - y[earlier]).abs() > rounding).nonzero()
    return (int(earlier[differs[0, 0]]), int(differs[0, 0])) if len(differs) else None


def check_repeatable(name: str, y: Tensor, groups: Replicates) -> None:
    if (rows := first_conflict(y, groups)) is not None:
        first, second = rows
        raise ValueError(
            f"With deterministic=True an input has one output, but row {second} of {name} is "
            f"{y[second].item()!r} and row {first}, at the same input, is {y[first].item()!r}. "
            "Correct it, or leave deterministic out if the simulator is noisy."
        )


def chance_of_a_tie(y: Tensor, groups: Replicates) -> Tensor:
    """Return, for each site, a cautious chance that noise would give its output again.

    An output that other inputs have too may be a plateau of a noisy simulator, such as no damage.
    Whole numbers may be counts.
    """
    values, index, counts = y[groups.first_row].unique(return_inverse=True, return_counts=True)
    is_rounded = (counts[1:-1] > 1).any() | (values == values.round()).all()
    is_end = (index == 0) | (index == len(values) - 1)
    return torch.where(is_end & (counts[index] > 1), 0.9, 0.25 * is_rounded).double()


def shows_determinism(y: Tensor, groups: Replicates) -> bool | None:
    """Return whether repeats prove the outputs exact or noisy, or None if they do neither."""
    if first_conflict(y, groups) is not None:
        return False
    return True if (chance_of_a_tie(y, groups) ** (groups.counts - 1)).prod() < CHANCE else None


def is_binary(y: Tensor, threshold: float | None) -> bool:
    """Whether the outputs are labels, and the threshold can be a probability or their sign."""
    if not are_labels(y):
        return False
    if threshold:  # Rare successes start as all zeros.
        return bool(y.min() >= 0 and 0 < threshold < 1)
    return bool(y.min() < y.max())


@dataclass(frozen=True)
class Outputs:
    """The outputs with the question that is asked of them."""

    y: Tensor  # N, in float64
    variance: Tensor | None  # N, where it is known and not all zero
    groups: Replicates
    threshold: float | None
    above: bool
    deterministic: bool | None  # None if neither the user nor the repeats have said

    @cached_property
    def least(self) -> float:
        return float(self.y.min())

    @cached_property
    def most(self) -> float:
        return float(self.y.max())

    @cached_property
    def is_binary(self) -> bool:
        return self.variance is None and is_binary(self.y, self.threshold)

    @cached_property
    def is_flat(self) -> bool:
        """Whether all outputs are equal, but for rounding."""
        return self.most - self.least <= 1e-14 * abs(self.most) and not self.is_binary

    @cached_property
    def centre(self) -> float:
        """Where a link resolves the outputs best."""
        return float(self.y.median()) if self.threshold is None else self.threshold

    def distance(self, origin: float, share: float) -> float:
        """Return that quantile of the outputs' distances from an origin, without the zeros."""
        if origin not in self._distances:
            distances = (self.y - origin).abs()
            self._distances[origin] = distances[distances > 0].sort().values.tolist()
        ranked = self._distances[origin] or [abs(origin) or 1.0]
        return max(ranked[int(share * (len(ranked) - 1))], 1e-305)

    @cached_property
    def _distances(self) -> dict[float, list[float]]:
        return {}

    @cached_property
    def plateaus(self) -> tuple[float, float]:
        """The least and the greatest output, where several inputs have it; otherwise infinite."""
        sites, ends = self.y[self.groups.first_row], []
        for end, beyond in ((self.least, -torch.inf), (self.most, torch.inf)):
            ends.append(end if (sites == end).sum() > 1 and not self.is_flat else beyond)
        return ends[0], ends[1]

    @cached_property
    def resolution(self) -> float:
        """Half of the step between outputs, if they come in steps. Less does not matter."""
        steps = self.y.unique().diff()
        least = 1e-5 * self.distance(self.centre, 0.5)
        return max(float(steps.min()) / 2, least) if len(steps) else least
