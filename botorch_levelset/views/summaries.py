"""The mean, a low quantile and the least of a function of normal scores, from a few nodes.

Each summary first evaluates a quick *pilot* at many scores, and keeps the few *nodes* that decide
it. Only there are whole paths drawn. Tensors are ``N x S`` for ``N`` designs and ``S`` scores.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from scipy import special
from torch import Tensor
from torch.special import log_ndtr, ndtr, ndtri

from botorch_levelset.utils.seeds import child
from botorch_levelset.utils.tensors import sobol

BLOCKS = 4
"""A sample comes in so many evenly spread parts, whose scatter gives its error."""
RARE = 0.05
"""From this share on, one evenly spread sample does better than several that seek the tail."""


class ViewEffort(NamedTuple):
    """For each design: the pilot's scores, the nodes among them, and the paths through those."""

    scores: int
    nodes: int
    paths: int


class Piloted(NamedTuple):
    """The pilot's ``L x N x S`` values of the parts of what is summarised, and their doubt."""

    values: Tensor
    std: Tensor


@dataclass(frozen=True)
class Pilot:
    """The function of scores that is summarised, for some designs, as a quick model has it.

    Attributes:
        evaluate: Takes ``N x S x dim`` scores.
        join: Makes the function from its parts, by minima and maxima.
        has_steps: Whether some scores stand for separate values, so that a quantile may jump.
    """

    evaluate: Callable[[Tensor], Piloted]
    join: Callable[[Tensor], Tensor]
    like: Tensor  # N
    dim: int
    has_steps: bool = False

    def uniform(self, count: int, seed: int) -> Tensor:
        """Return Sobol points with a spare coordinate, the same for every design."""
        return sobol(count, self.like, seed, dim=self.dim + 1)

    def heights(self, found: Piloted, level: Tensor) -> Tensor:
        """Return by how many standard deviations the function is above each design's level."""
        return self.join((found.values - level.unsqueeze(-1)) / found.std)


class Nodes(NamedTuple):
    """Where paths are drawn, with what the pilot's many scores add to a summary of those.

    Attributes:
        U: The ``N x S x dim`` scores.
        masses: The ``N x S`` probabilities that they stand for.
        error: The standard error that the many scores leave: of a mean, or of a share's log.
        shift: What a mean over the nodes alone misses.
        window: Half the width of a range of shares that holds some scores, over its middle.
    """

    U: Tensor
    masses: Tensor
    error: Tensor
    shift: Tensor
    window: float = 0.0

    def of_designs(self, rows: Tensor) -> "Nodes":
        return Nodes(
            self.U[rows], self.masses[rows], self.error[rows], self.shift[rows], self.window
        )


class Statistic(Protocol):
    def nodes(self, pilot: Pilot, effort: ViewEffort, seed: int) -> Nodes:
        """Choose the nodes for each of the pilot's designs."""

    def of_paths(self, values: Tensor, nodes: Nodes, slip: Tensor) -> Tensor:
        """Summarise ``... x N x P x S`` values. ``slip`` is a normal draw for the nodes' error."""


def _at(U: Tensor, rows: Tensor) -> Tensor:
    return U.take_along_dim(rows.unsqueeze(-1), dim=1)


class Average:
    """The mean. Its nodes are the first of a Sobol sample."""

    def nodes(self, pilot: Pilot, effort: ViewEffort, seed: int) -> Nodes:
        U = ndtri(pilot.uniform(effort.scores, seed)[:, :-1]).expand(len(pilot.like), -1, -1)
        values = pilot.join(pilot.evaluate(U).values)
        few = values[:, : effort.nodes]
        error = values.unflatten(-1, (BLOCKS, -1)).mean(-1).std(-1) / math.sqrt(BLOCKS)
        masses = torch.full_like(few, 1 / effort.nodes)
        return Nodes(U[:, : effort.nodes], masses, error, values.mean(-1) - few.mean(-1))

    def of_paths(self, values: Tensor, nodes: Nodes, slip: Tensor) -> Tensor:
        return values.mean(-1) + nodes.shift[:, None] + nodes.error[:, None] * slip


class Least:
    """The least value, over scores that stand for the points of a box."""

    ZOOMS = 4

    def nodes(self, pilot: Pilot, effort: ViewEffort, seed: int) -> Nodes:
        """Spread half of the scores to the faces, and zoom in on the best of each block of them."""
        spread = (1.2 * pilot.uniform(effort.scores // 2, seed)[:, :-1] - 0.1).clamp(0, 1)
        V = spread.expand(len(pilot.like), -1, -1).unflatten(1, (BLOCKS, -1))
        size = effort.scores // (2 * self.ZOOMS)
        radius = 0.7 * V.shape[2] ** (-1 / pilot.dim)
        stages: list[tuple[Tensor, Piloted]] = []
        best = V[:, :, :0], V[:, :, :0, 0]
        for zoom in range(self.ZOOMS + 1):
            U = ndtri(V.flatten(1, 2).clamp(1e-16, 1 - 1e-16))
            stages.append((U, found := pilot.evaluate(U)))
            heights = torch.cat([best[1], pilot.join(found.values).view(V.shape[:-1])], dim=2)
            least, row = heights.min(2, keepdim=True)
            best = torch.cat([best[0], V], dim=2).take_along_dim(row[..., None], dim=2), least
            steps = 2 * pilot.uniform(size, child(seed, "zoom", zoom))[:, :-1] - 1
            V = (best[0] + radius * steps.unflatten(0, (BLOCKS, -1))).clamp(0, 1)
            radius *= min(max(1.5 * (size / BLOCKS) ** (-1 / pilot.dim), 0.1), 0.6)
        U, found = _gathered(stages)
        least = best[1].amin((1, 2))
        U = _at(U, _spread_out(ndtr(U), pilot.heights(found, least), effort.nodes))
        return Nodes(U, torch.ones_like(U[..., 0]), 0 * least, 0 * least)

    def of_paths(self, values: Tensor, nodes: Nodes, slip: Tensor) -> Tensor:
        return values.amin(-1)


def _spread_out(V: Tensor, heights: Tensor, count: int) -> Tensor:
    """Return the rows of the lowest point, and then of those that may be low and are far apart."""
    rows = [heights.argmin(-1, keepdim=True)]
    chances = log_ndtr(-heights / 2)
    distances = torch.full_like(heights, torch.inf)
    for _ in range(count - 1):
        distances = distances.minimum((V - _at(V, rows[-1])).square().sum(-1))
        rows.append((chances + distances.log() / 2).argmax(-1, keepdim=True))
    return torch.cat(rows, dim=-1)


def _gathered(stages: list[tuple[Tensor, Piloted]]) -> tuple[Tensor, Piloted]:
    scores, found = zip(*stages, strict=True)
    return torch.cat(scores, 1), Piloted(
        *(torch.cat(each, -1) for each in zip(*found, strict=True))
    )


@dataclass(frozen=True)
class LowQuantile:
    """The quantile at a share of up to a half, which may be tiny.

    The scores are an importance sample. For a rare share a quarter is broad, and the rest lies
    about where each part of the function is least, at the quantile's distance from the origin. The
    nodes are one from each of some strata of that sample, which are narrow where the side of the
    quantile is in doubt.
    """

    share: float

    def nodes(self, pilot: Pilot, effort: ViewEffort, seed: int) -> Nodes:
        U, found, masses, blocks = self._sample(pilot, effort.scores, seed)
        values = pilot.join(found.values)
        level, share = self._crossing(values, masses)
        in_blocks = (masses * (values <= level.unsqueeze(-1))) @ blocks
        error = (in_blocks.std(-1) * math.sqrt(BLOCKS) / in_blocks.sum(-1)).nan_to_num(1)

        # The window spans one over the root of the scores' number either way, as a normal score.
        density = math.exp(-(float(special.ndtri(self.share)) ** 2) / 2) / math.sqrt(math.tau)
        half = density / self.share / math.sqrt(effort.scores)
        # The strata's edges, as log odds about the share's.
        ends = math.asinh(-4 / half), math.asinh(6 / half)
        offsets = half * torch.linspace(*ends, effort.nodes - 1, device=U.device).double().sinh()
        edges = (share.logit().unsqueeze(-1) + offsets).sigmoid()
        edges = torch.cat([0 * edges[:, :1], edges, 0 * edges[:, :1] + 1], dim=-1)
        # The level is known only to the window's width. Without that doubt, far scores at which
        # the pilot is less sure would take the place of the near ones that set the value.
        gaps, nearest = (values - level.unsqueeze(-1)).abs().sort(-1)
        within = masses.gather(-1, nearest).cumsum(-1) < 2 * half * share.unsqueeze(-1)
        blur = gaps.gather(-1, within.sum(-1, keepdim=True).clamp_max(effort.scores - 1))
        order = pilot.heights(Piloted(found.values, found.std.hypot(blur)), level).argsort(-1)
        marks = (edges[:, 1:] + edges[:, :-1]) / 2
        rows = torch.searchsorted(masses.gather(-1, order).cumsum(-1), marks)
        rows = order.gather(-1, rows.clamp_max(effort.scores - 1))
        # The window hides on which side of the share a jump is, so that must count as doubt.
        error = error.clamp(2 * half * pilot.has_steps, 1)
        return Nodes(_at(U, rows), edges.diff(), error, 0 * error, half)

    def _crossing(self, values: Tensor, masses: Tensor) -> tuple[Tensor, Tensor]:
        """Return the value, and the share below it, about which the strata lie."""
        values, order = values.sort(-1)
        below = (masses.gather(-1, order).cumsum(-1) < self.share).sum(-1, keepdim=True)
        level = values.gather(-1, below.clamp_max(values.shape[-1] - 1))[:, 0]
        return level, torch.full_like(level, self.share)

    def of_paths(self, values: Tensor, nodes: Nodes, slip: Tensor) -> Tensor:
        """Average the quantiles over a narrow window of shares, which makes them smooth."""
        share = self.share * (nodes.error[:, None] * slip).exp().clamp_max(0.7 / self.share)
        low, high = (share.unsqueeze(-1) * (1 + side * nodes.window) for side in (-1, 1))
        values, order = values.sort(-1)
        below = nodes.masses[:, None].expand_as(values).gather(-1, order).cumsum(-1)
        covered = ((below - low) / (high - low)).clamp(0, 1)
        return (values * covered.diff(prepend=0 * covered[..., :1])).sum(-1)

    def _sample(
        self, pilot: Pilot, count: int, seed: int
    ) -> tuple[Tensor, Piloted, Tensor, Tensor]:
        """Return the scores, the pilot there, their masses, and the block that each is in."""
        distance = -float(special.ndtri(self.share))
        spread = math.sqrt(1 + distance**2 / pilot.dim)
        sizes = [count // 4, count // 4, count // 2] if self.share < RARE else [count]
        U = spread * ndtri(pilot.uniform(sizes[0], seed)[:, :-1]).expand(len(pilot.like), -1, -1)
        stages = [(U, pilot.evaluate(U))]
        centres = [0 * U[:, :1]]
        for stage, size in enumerate(sizes[1:]):
            U, found = _gathered(stages)
            parts = found.values
            parts = parts if len(parts) == 1 else torch.cat([parts, pilot.join(parts)[None]])
            downhill = _downhill(U, parts.transpose(0, 1), centres[-1])
            centres.append(distance * downhill)
            V = pilot.uniform(size, child(seed, "stage", stage))
            U = _along(downhill[:, (V[:, -1] * len(parts)).long()], ndtri(V[:, :-1]), distance)
            stages.append((U, pilot.evaluate(U)))
        U, found = _gathered(stages)

        # Each proposal's density over the standard normal one, times its number of scores.
        broad = U.square().sum(-1) * (1 - spread**-2) / 2 - pilot.dim * math.log(spread)
        intensity = sizes[0] * broad.exp()
        for size, centre in zip(sizes[1:], centres[1:], strict=True):
            intensity = intensity + size * (U @ centre.mT - distance**2 / 2).exp().mean(-1)
        blocks = torch.eye(BLOCKS, dtype=U.dtype, device=U.device)
        blocks = torch.cat([blocks.repeat_interleave(size // BLOCKS, 0) for size in sizes])
        masses = 1 / intensity
        return U, found, masses if sizes[1:] else masses / masses.sum(-1, keepdim=True), blocks


@dataclass(frozen=True)
class QuantileOfNoise:
    """The low quantile of a function that rises or falls with its one score. It needs one node."""

    share: float

    def nodes(self, pilot: Pilot, effort: ViewEffort, seed: int) -> Nodes:
        score = float(special.ndtri(self.share))
        U = pilot.like.new_tensor([[score], [-score]]).expand(len(pilot.like), -1, -1)
        U = _at(U, pilot.join(pilot.evaluate(U).values).argmin(-1, keepdim=True))
        return Nodes(U, torch.ones_like(U[..., 0]), 0 * pilot.like, 0 * pilot.like)

    def of_paths(self, values: Tensor, nodes: Nodes, slip: Tensor) -> Tensor:
        return values[..., 0]


@dataclass(frozen=True)
class ScoreOfChance(LowQuantile):
    """The normal score of the chance that the function is negative, if that is near the share."""

    def _crossing(self, values: Tensor, masses: Tensor) -> tuple[Tensor, Tensor]:
        chance = (masses * (values < 0)).sum(-1) / masses.sum(-1).where((values < 0).all(-1), 1)
        return 0 * chance, chance.clamp(1e-3 * self.share, 1 - 1e-3)

    def of_paths(self, values: Tensor, nodes: Nodes, slip: Tensor) -> Tensor:
        chance = (nodes.masses[:, None] * (values < 0)).sum(-1)
        chance = chance.maximum(nodes.masses[:, None, 0] / 2) * (nodes.error[:, None] * slip).exp()
        return ndtri(chance.clamp_max(1 - 1e-6))


def _downhill(U: Tensor, values: Tensor, centres: Tensor) -> Tensor:
    """Return ``N x L`` unit vectors along which planes through ``N x L x S`` values fall.

    Each plane is fitted mostly to the scores near its centre.
    """
    nearness = (U.unsqueeze(1) - centres.unsqueeze(2)).square().sum(-1) / -4
    weights = nearness.softmax(-1) + 0.01 / U.shape[1]
    basis = torch.nn.functional.pad(U, (0, 1), value=1).unsqueeze(1)
    weighted = (basis * weights.unsqueeze(-1)).mT
    ridge = 1e-9 * torch.eye(basis.shape[-1], dtype=U.dtype, device=U.device)
    values = values - values[..., :1]
    slopes = torch.linalg.solve_ex(weighted @ basis + ridge, weighted @ values.unsqueeze(-1)).result
    slopes = slopes[..., :-1, 0].nan_to_num(0, 0, 0) + 1e-100
    return -slopes / slopes.norm(dim=-1, keepdim=True)


def _along(directions: Tensor, normal: Tensor, distance: float) -> Tensor:
    """Reflect normal draws so that their first axis, the most evenly spread, is each direction,
    and move them that far along it."""
    mirror = directions.clone()
    mirror[..., 0] += 1 - 2 * (directions[..., 0] < 0).double()
    turned = normal - 2 * mirror * ((mirror * normal).sum(-1) / mirror.square().sum(-1))[..., None]
    return turned + distance * directions
