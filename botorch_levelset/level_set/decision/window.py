"""A box of designs, and how it is written for people."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any, Self

import torch
from torch import Tensor

from botorch_levelset.space import Space


@dataclass(frozen=True)
class Window:
    """A box in the unit cube, for the columns that move, and the codes that each other may take."""

    space: Space
    columns: list[int]
    ends: Tensor  # 2 x m
    listed: Mapping[int, Tensor]

    def at(self, V: Tensor) -> Tensor:
        """Map ``N x d`` points of the unit cube into it."""
        U = V.clone()
        U[:, self.columns] = self.ends[0].lerp(self.ends[1], V[:, self.columns])
        X = self.space.from_unit(U)
        for j, codes in self.listed.items():
            X[:, j] = codes[(V[:, j] * len(codes)).long().clamp_max(len(codes) - 1)]
        return X

    @property
    def log_volume(self) -> float:
        counts = self.ends.new_tensor([len(each) for each in self.listed.values()])
        return float((self.ends.diff(dim=0) + self.floors).log().sum() + counts.log().sum())

    @property
    def floors(self) -> Tensor:
        """What each width counts for beyond itself: one step of an integer."""
        counts = [self.space.parameters[j].count or 1e9 for j in self.columns]
        return 1 / (self.ends.new_tensor(counts) - 1)

    def whole(self) -> Self:
        """Round the integers' ends inwards, and hold them there."""
        limits = self.at(
            torch.stack([0 * self.space.bounds[0], 0 * self.space.bounds[0] + 1]).double()
        )
        listed = dict(self.listed)
        for j in (j for j in self.columns if self.space.parameters[j].count):
            each = self.space.parameters[j]
            slack = 1e-9 * (each.limits[1] - each.limits[0])
            shares = each.cdf(limits[:, j] + limits.new_tensor([-slack, slack]))
            first, last = each.quantile(shares + limits.new_tensor([1e-13, -1e-13]))
            steps = torch.linspace(0, 1, 64, dtype=limits.dtype, device=limits.device)
            listed[j] = each.rounded(first.lerp(last, steps)).unique()
        kept = [k for k, j in enumerate(self.columns) if j not in listed]
        columns = [self.columns[k] for k in kept]
        return replace(self, columns=columns, ends=self.ends[:, kept], listed=listed)

    def shrunk(self, x: Tensor, share: float) -> Self:
        """Keep that share of each side, about one of its designs."""
        u = self.space.to_unit(x)[self.columns].clamp(*self.ends)
        listed = {
            j: codes[(codes - x[j]).abs().argsort(stable=True)][: math.ceil(share * len(codes))]
            for j, codes in self.listed.items()
        }
        listed = {j: codes.sort().values for j, codes in listed.items()}
        return replace(self, ends=u.lerp(self.ends, share), listed=listed)

    def in_words(self) -> dict[str, Any]:
        space = self.space
        limits = self.at(torch.stack([0 * space.bounds[0], 0 * space.bounds[0] + 1]).double())
        limits = limits.clamp(*space.bounds.double())
        found: dict[str, Any] = {}
        for j, (name, each) in enumerate(space.inputs.items()):
            is_a_number = each.is_ordered or (each.count == 1 and not each.labels)
            codes = limits[:, j] if is_a_number else self.listed[j].sort().values
            values = [*map(each.decode, codes.tolist())]
            found[name] = tuple(values) if is_a_number else values
        return found


def in_lines(box: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Write a box for people. Its ends are rounded inwards, so that what is shown lies in it."""

    def shown(value: Any, rounding: str) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{float(Context(prec=5, rounding=rounding).create_decimal(f'{value:.12g}')):.10g}"

    def text(each: Any) -> str:
        if isinstance(each, list):
            return ", ".join(map(str, each))
        lower, upper = shown(each[0], ROUND_CEILING), shown(each[1], ROUND_FLOOR)
        return f"{lower} to {upper}" if float(lower) < float(upper) else f"{each[0]} to {each[1]}"

    return [(name, text(each)) for name, each in box.items()]
