"""Estimates of the set that keep the points whose probability is in some range."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from botorch_levelset.integration import Domain, Sample, focused, thinned
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.utils.seeds import child

DRAWS = 2000


@dataclass(frozen=True)
class Region:
    """The points whose probability of being in the level set lies in a range.

    Attributes:
        volume: Its share of the box, or its probability under the inputs' distribution.

    Example:
        >>> from botorch_levelset import Study
        >>> study = Study({"x": (0, 1)}, threshold=0.25, seed=0).run(lambda x: x**2, budget=10)
        >>> region = study.level_set().conservative_set(0.95)
        >>> round(region.volume, 1)
        0.5
    """

    volume: float
    _excursion: Excursion = field(repr=False)
    _least: float = field(repr=False)  # log odds
    _most: float = field(repr=False, default=math.inf)

    @property
    def least_probability(self) -> float:
        """The lower end of the range."""
        return 0.5 + 0.5 * math.tanh(self._least / 2)

    def contains(self, X: Tensor) -> Tensor:
        """Return whether each of ``... x n x d`` points is in the region."""
        log_odds = self._excursion.asked(X)
        return (log_odds >= self._least) & (log_odds <= self._most)


def vorobev_log_odds(weights: Tensor, log_odds: Tensor) -> float:
    """Return the ``t`` for which ``{log odds >= t}`` has the expected volume of the set."""
    ranked, order = log_odds.sort(descending=True)
    volumes = torch.nn.functional.pad(weights[order].cumsum(0), (1, 0))
    size = int((volumes - weights @ log_odds.sigmoid()).abs().argmin())
    if size in (0, len(ranked)):  # No point, or every point: the sample cannot place a boundary.
        return max(float(ranked[0]) + 1e-9, 0.0) if size == 0 else min(float(ranked[-1]), 0.0)
    # Any value between two neighbours will do. The one nearest even odds is the natural choice.
    return min(max(0.0, float(ranked[size]) + 1e-12), float(ranked[size - 1]))


def conservative_log_odds(
    excursion: Excursion,
    measure: Domain,
    confidence: float,
    count: int,
    seed: int,
    plausible: Sequence[Excursion] = (),
) -> float:
    """Return the least ``t`` for which ``{log odds > t}`` is inside the set with that confidence.

    In each joint draw, note the largest log odds of a point that falls outside the set; ``t`` is a
    quantile of those. It is decided by points on the region's own edge, so a first pass over a wide
    range of odds finds that edge, and a second adds points along it. A draw can also
    fail between the points, so they get half of the risk in two inputs, and a third in more. The
    draws come from the ``plausible`` versions of the set, if there are any.
    """
    least = math.log(confidence / (1 - confidence))
    X = []
    t = least + 3
    for width, size in ((0.8, 512), (0.15, 1536)):
        near_edge = partial(_log_nearness, excursion, t + 0.3, width)
        pool = focused(measure, near_edge, count, child(seed, "pool", size)).X
        # Containment is not an average: a point in the tail of the inputs counts like any other.
        kept, _ = thinned(
            Sample(pool, torch.ones_like(pool[:, 0])), 2 * near_edge(pool), size, seed
        )
        X.append(pool[kept])
        points = torch.cat(X)
        sources = plausible or [excursion]
        draws = (s.draw(points, DRAWS // len(sources), seed + k) for k, s in enumerate(sources))
        outside = ~torch.cat([*draws])
        worst = torch.where(outside, excursion.log_odds(points), least).amax(-1)
        risk = (1 - confidence) / min(points.shape[-1], 3)
        t = max(float(worst.quantile(1 - risk, interpolation="higher")), least)
    return t


def _log_nearness(excursion: Excursion, edge: float, width: float, X: Tensor) -> Tensor:
    """Return a log weight that peaks where the log odds are near a given value.

    Distances are in ``sqrt(2 log odds)``, which is about a number of standard deviations.
    """
    log_odds = excursion.log_odds(X)
    depth = log_odds.sign() * (2 * log_odds.abs()).sqrt()
    return -0.5 * ((depth - math.sqrt(2 * max(edge, 0))) / width).square()
