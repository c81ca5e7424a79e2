"""What the outputs show before any fit: labels, plateaus, and whether there is noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from botorch_levelset import tuning
from botorch_levelset.auto.pocket import Pocket
from botorch_levelset.belief.labels import are_labels, check_between_rates
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.kernels.biases import Biases
from botorch_levelset.kernels.directions import find_directions
from botorch_levelset.utils.neighbours import Tree, sampled
from botorch_levelset.utils.tensors import in_chunks

DENSE = 1000
"""With more sites than this, a sample misses much of their detail."""
TRIED = 256
"""So many of the runs that tie stand for all, in the search for a plateau."""


def first_conflict(
    y: Tensor, groups: Replicates, slack: Tensor | float = 0.0
) -> tuple[int, int] | None:
    """Return the first two rows that share an input but differ by more than rounding and slack."""
    earlier = groups.first_row[groups.site]
    rounding = torch.finfo(y.dtype).eps ** 0.75 * y.abs()
    differs = ((y - y[earlier]).abs() > rounding + slack).nonzero()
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
    # A solver's tolerance, or a sum in another order, is no noise to speak of.
    slack = 1e-6 * y.abs().clamp_max((y - y.median()).abs().median())
    if first_conflict(y, groups, slack) is not None:
        return False
    return (
        True
        if (chance_of_a_tie(y, groups) ** (groups.counts - 1)).prod() < tuning.EXACT_BELOW
        else None
    )


def as_written(threshold: float, y: Tensor) -> float:
    """Round the threshold to single precision, if some outputs equal it only then."""
    single = y.new_tensor(threshold, dtype=torch.float32).item()
    return single if (y == single).any() and not (y == threshold).any() else threshold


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

    U: Tensor  # n x d: the distinct inputs, in the unit cube
    y: Tensor  # N, in float64
    variance: Tensor | None  # N, where it is known and not all zero
    groups: Replicates
    threshold: float | None
    above: bool
    deterministic: bool | None  # None if neither the user nor the repeats have said
    sources: tuple[int, ...] = ()  # the input of each column of U, if a category has several
    own_units: Callable[[Tensor], Tensor] = Tensor.double  # undoes the inputs' scales on U
    rates: tuple[float, float] | None = None  # of guesses and lapses, if the user has given them
    min_lengthscale: float = 0.0
    allows_laws: bool = True  # whether the model can infer with a stated law of the noise
    noises: tuple[str, ...] = ()  # the kinds of noise that the user has chosen, if any
    biases: Biases | None = None  # if one of the inputs is a fidelity
    source: "Outputs | None" = None  # all the outputs, if these are a sample of them

    @property
    def whole(self) -> "Outputs":
        """A summary of the outputs' range and kind, which decides the links that can hold them."""
        return self.source or self

    def sample(self, count: int) -> "Outputs":
        """Return the runs at no more than that many of the sites."""
        if len(self.U) <= count:
            return self
        kept = sampled(self.U, count, self._notable if len(self.U) > DENSE else None)
        if self.biases is not None:
            dear = self.is_dear.nonzero()[:, 0]
            kept = torch.cat([kept, dear[sampled(self.U[dear], count // 2)]]).unique()
        rows = torch.isin(self.groups.site, kept)
        groups = Replicates.find(self.groups.site[rows, None].double())
        variance = None if self.variance is None else self.variance[rows]
        return replace(
            self, U=self.U[kept], y=self.y[rows], variance=variance, groups=groups, source=self
        )

    @cached_property
    def is_dear(self) -> Tensor:
        """Whether each site is of the source that is asked about."""
        assert self.biases is not None
        return (self.biases.distances(self.U) == 0).all(-1)

    @cached_property
    def say(self) -> Tensor | float:
        """Each run's weight in a candidate's score. The cheap ones weigh as the dear in all."""
        if self.biases is None:
            return 1.0
        is_dear = self.is_dear[self.groups.site]
        cheap = is_dear.sum().clamp_min(tuning.CHEAP_RUNS_HEARD) / (~is_dear).sum()
        return cheap.double().clamp_max(1).where(~is_dear, 1)

    @cached_property
    def _notable(self) -> Tensor:
        """The sites that a sample must keep: extreme outputs, and some on the rarer side."""
        rows = torch.stack([self.y.argmax(), self.y.argmin()])
        is_above = self.y > self.centre
        if self.threshold is not None:
            rare = (is_above == (2 * is_above.sum() < len(self.y))).nonzero()[:, 0]
            rows = torch.cat([rows, rare[sampled(rare, 10)]])
        return self.groups.site[rows]

    @property
    def inputs(self) -> int:
        """How many there are. A category has a column of ``U`` for each of its values."""
        return len({*self.sources}) or self.U.shape[-1]

    @cached_property
    def least(self) -> float:
        return float(self.y.min())

    @cached_property
    def most(self) -> float:
        return float(self.y.max())

    @cached_property
    def is_binary(self) -> bool:
        if self.source is not None:
            return self.source.is_binary
        may_be = self.variance is None and not self.noises
        return self.rates is not None or (may_be and is_binary(self.y, self.threshold))

    @cached_property
    def is_flat(self) -> bool:
        """Whether all outputs are equal, but for rounding."""
        return self.most - self.least <= 1e-14 * abs(self.most) and not self.is_binary

    @cached_property
    def is_a_step(self) -> bool:
        """Whether there are just two outputs, so that no run shows how one turns into the other.

        One that came at a single input may be any point of a slope, unless it is the threshold.
        """
        whole = self.whole
        ends = (self.whole.least, self.whole.most)
        if self.is_flat or ((ends[0] < whole.y) & (whole.y < ends[1])).any():
            return False
        inputs = (len(whole.groups.site[whole.y == end].unique()) for end in ends)
        return all(n > 1 or end == self.threshold for n, end in zip(inputs, ends, strict=True))

    @cached_property
    def centre(self) -> float:
        """The output around which a link should be most sensitive."""
        if self.threshold is None:
            return self.median
        if self.is_a_step and self.threshold in (self.least, self.most):
            return (self.least + self.most) / 2
        # About a threshold that is very far away, the outputs would lose their digits.
        reach = torch.inf if self.is_flat else 1e3 * (self.most - self.least)
        return min(max(self.threshold, self.least - reach), self.most + reach)

    @cached_property
    def median(self) -> float:
        return float(self.y.median())

    @cached_property
    def typical(self) -> Tensor:
        """The outputs, or of very many a sample with the least and the greatest."""
        if len(self.y) <= 5 * DENSE:
            return self.y
        some = self.y[sampled(self.y, 5 * DENSE)]
        return torch.cat([some, self.y.new_tensor([self.least, self.most])])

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

    def is_plateau(self, value: float) -> bool:
        """Whether a whole region has this output.

        On a grid, runs tie without that: along a straight contour, or by symmetry. So the tied runs
        must not lie in a plane, and some must have only tied ones as their nearest neighbours.
        """
        is_tied = self.groups.sum((self.y != value).double()) == 0
        tied = self.U[is_tied]
        is_inner = self.least < value < self.most
        if len(tied) < 3 or is_tied.all() or (is_inner and self.deterministic is False):
            return bool(is_tied.all())
        ranks = [torch.linalg.matrix_rank(X - X[0], rtol=1e-9) for X in (tied, self.U)]

        def is_surrounded(rows: Tensor) -> Tensor:
            distances = torch.cdist(rows, self.U)
            nearest = distances[:, is_tied].topk(2, largest=False).values[:, 1]
            return nearest < (1 - 1e-6) * distances[:, ~is_tied].amin(-1)

        # Counts tie by chance, here and there.
        needed = max(3, len(tied) / 2) if is_inner and not self.deterministic else 3
        spans = ranks[0] >= ranks[1].clamp_max(len(tied) - 1)
        some = tied[sampled(tied, TRIED)]
        count = in_chunks(is_surrounded, some, len(self.U)).sum() * len(tied) / len(some)
        return bool(spans and count >= needed)

    @cached_property
    def plateaus(self) -> tuple[float, float]:
        """The least and the greatest output, where they are plateaus; otherwise infinite.

        No run can show that the outputs never pass one, so it must not hide the threshold.
        """
        if self.source is not None:
            return self.source.plateaus
        if self.is_a_step:
            return -torch.inf, torch.inf
        has_floor = not self.is_flat and self.least <= self.centre and self.is_plateau(self.least)
        has_ceiling = not self.is_flat and self.most >= self.centre and self.is_plateau(self.most)
        return self.least if has_floor else -torch.inf, self.most if has_ceiling else torch.inf

    @cached_property
    def pocket(self) -> Pocket | None:
        """The place whose output is far from its neighbours', unless noise may explain that."""
        if self.deterministic is False or len(self.U) > DENSE or self.U.shape[-1] > 20:
            return None
        return Pocket.find(self.U, self.y[self.groups.first_row])

    @cached_property
    def directions(self) -> Tensor:
        """The ``k x d`` directions that best predict y, or none if they explain little."""
        n, d = self.U.shape
        averages = self.groups.sum(self.y / self.groups.spread(self.groups.counts))
        found, left = find_directions(self.U, averages, max(min(int(n / d / 2.5), 3), 1))
        return found[int(left.argmin())] if left.min() < tuning.DIRECTIONS_LEAVE else self.U[:0]

    @cached_property
    def log_spread(self) -> float:
        """The standard deviation of the logs of the positive outputs."""
        return max(float(self.y[self.y > 0].log().std(correction=0).nan_to_num(1)), 1e-3)

    @cached_property
    def share_of_zeros(self) -> float:
        """The share of outputs that are zero, with half a run added of either kind."""
        return (float((self.y == 0).sum()) + 0.5) / (len(self.y) + 1)

    @cached_property
    def of_neighbours(self) -> Tensor:
        """For each run, the ``N x k`` outputs of the runs nearest to it, replicates first."""
        if len(self.y) > 2 * DENSE + len(self.U):  # Averages then stand for the replicates.
            averages = self.groups.sum(self.y / self.groups.spread(self.groups.counts))
            return averages[Tree(self.U).nearest(self.U, min(tuning.NEIGHBOURS, len(self.U)))][
                self.groups.site
            ]
        U = self.U[self.groups.site]
        count = min(tuning.NEIGHBOURS, len(self.y) - 1)
        nearest = Tree(U).nearest(U, count + 1)
        is_own = nearest == torch.arange(len(U), device=U.device).unsqueeze(-1)
        return self.y[nearest.gather(-1, is_own.int().argsort(dim=-1, stable=True)[:, :count])]

    @cached_property
    def two_outcomes(self) -> tuple[float, float] | None:
        """The averages of the low outputs and of the high ones, if a gap sets the two apart."""
        if len(self.y) < 4 or max(self.most, -self.least) > 1e300:  # Averages would overflow.
            return None
        ranked = self.y.sort().values
        x = (ranked - self.least) / (self.most - self.least)
        x = x - x.mean()
        count = torch.arange(1, len(x), device=x.device)
        explained = x.cumsum(0)[:-1].square() * len(x) / (count * (len(x) - count))
        split = int(explained.argmax()) + 1
        if not (
            explained.max() > tuning.TWO_OUTCOMES_SHARE * x.square().sum()
            and 1 < split < len(x) - 1
        ):
            return None
        return float(ranked[:split].mean()), float(ranked[split:].mean())

    def cut(self, threshold: float, above: bool | None) -> tuple[float, float]:
        """Return the threshold, and a copy nudged so that outputs equal to it fall in the set.

        A smooth function through a plateau would wobble about it, and lose half. So the cut goes
        half of the way to the nearest output outside. Under noise, other ties are chance.
        """
        check_between_rates(threshold or 0.5, *self.rates or (0, 0))
        h = as_written(threshold, self.y)
        side = 1 if (self.above if above is None else above) else -1
        if not (self.y == h).any():
            return h, h
        gaps = side * (h - self.y)
        outside = gaps[gaps > 0] if (gaps > 0).any() else gaps[gaps < 0].abs()
        gap = float(outside.min()) if len(outside) else abs(h) or 1.0
        is_region = self.is_a_step or self.is_plateau(h)
        share = 0.5 if is_region else 1e-3 * (self.deterministic is not False)
        return h, h - side * share * gap

    @property
    def finest_mean(self) -> float:
        """The least change of a mean that noisy outputs in steps can show: one step in one run."""
        are_steps = (
            self.deterministic is False and len(self.typical.unique()) <= len(self.typical) / 2
        )
        return 2 * self.resolution / len(self.y) * are_steps

    @cached_property
    def resolution(self) -> float:
        """Half of the step between outputs, if they come in steps. Less does not matter."""
        steps = self.y.unique().diff()
        least = 1e-5 * self.distance(self.centre, 0.5)
        return max(float(steps.min()) / 2, least) if len(steps) else least
