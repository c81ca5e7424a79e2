"""A classifier of which runs give a result, and of the region in which none does.

Two explanations of the failed runs compete by their evidence:

- *Chance.* A run succeeds with probability ``Phi(g(x))``, where ``g`` is constant or varies gently.
- *A region.* No run succeeds where ``g(x) < 0``, and elsewhere a constant share of them fail.

Each is a few GPs ``g`` with fixed hyperparameters, solved together by expectation propagation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import NamedTuple, Self

import torch
from botorch.models.transforms.input import InputTransform
from scipy.special import betaln
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from botorch_levelset.belief import Belief, Points
from botorch_levelset.belief.labels import matched_noise, success_score
from botorch_levelset.belief.sites import Prior, SiteBelief
from botorch_levelset.belief.transforms import InputMap, input_map, outcome_map
from botorch_levelset.inference import ep, exact
from botorch_levelset.inference.probit import Labels, both_signs
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.kernels.covariance import RadialCovariance
from botorch_levelset.kernels.profiles import matern52
from botorch_levelset.utils.autograd import outside_inference_mode
from botorch_levelset.utils.neighbours import sampled
from botorch_levelset.utils.tensors import exact_distances, in_chunks

SHARP = 300.0
"""The prior standard deviation of a region's ``g``. Beside it ``Phi`` is a step."""
OFFSET = 0.8
"""Its prior mean, in those. A region then takes a fifth of the space on average."""
SIZES = 0.15, 0.35, 1.0
"""A region's lengthscales, as shares of the diagonal of the inputs that it depends on."""
IDLE = 1e3
"""The lengthscale of an input that has no effect."""
GRADED = 0.1
"""The prior probability that failures by chance are likelier in some places than in others."""
SCREENED, MOST = 60, 400
"""All members compete on this many inputs of each outcome, and the best see up to that many."""
TAIL = 2.5
"""With this, stated chances of a wrong side match how often it is wrong, from 1e-4 to a half, for
flat, round, wavy and cornered regions in two to five inputs."""
KEPT = 4
"""How many members stand for the region."""


class Member(NamedTuple):
    """One GP ``g``, with the log of its prior probability."""

    lengthscales: list[float]
    mean: float
    std: float
    log_prior: float
    has_rate: bool = False  # whether runs outside its region fail too

    @property
    def is_region(self) -> bool:
        return self.std == SHARP


@dataclass(frozen=True)
class Outcomes:
    """The distinct inputs, with the counts of successes and of failures at each."""

    X: Tensor  # n x d
    U: Tensor  # n x k: as the kernel sees them
    counts: Tensor  # 2 x n

    def sample(self, most: int) -> Self:
        """Keep up to that many inputs of each outcome. That moves the rate, but not the region."""
        works = self.counts[0] > 0
        groups = (mask.nonzero()[:, 0] for mask in (works, ~works))
        rows = torch.cat([group[sampled(group, most)] for group in groups])
        return replace(self, X=self.X[rows], U=self.U[rows], counts=self.counts[:, rows])

    def stray_rate(self) -> tuple[float, float]:
        """Estimate the rate of failures outside any region, from the inputs whose neighbours mostly
        work. Also return the log of the evidence that a uniform prior on the rate loses to it."""
        distances = exact_distances(self.U, self.U).fill_diagonal_(torch.inf)
        nearest = distances.argsort(stable=True)[:, : min(3, len(self.U) - 1)]
        is_outside = (self.counts[0] > 0)[nearest].double().mean(-1) > 0.5
        good, bad = self.counts[:, is_outside].sum(-1).tolist()
        rate = (bad + 1) / (good + bad + 2)
        peak = bad * math.log(rate) + good * math.log1p(-rate)
        return rate, float(betaln(bad + 1, good + 1)) - peak

    def ranked_inputs(self) -> list[int]:
        """Order the inputs by the most failures that one cut across each parts from the rest."""
        values, order = self.U.sort(dim=0, stable=True)
        below = self.counts[:, order].cumsum(1)  # 2 x n x k
        sides = torch.stack([below, below[:, -1:] - below])
        shares = sides / sides.sum(1, keepdim=True).clamp_min(1)
        log_likelihoods = torch.xlogy(sides, shares).sum((0, 1))
        is_cut = pad(values.diff(dim=0) > 0, (0, 0, 0, 1))
        best = log_likelihoods.where(is_cut, -torch.inf).amax(0)
        return best.argsort(descending=True, stable=True).tolist()


def _members(outcomes: Outcomes) -> list[Member]:
    """Return those of chance and those of a region. Each group's prior sums to at most one.

    A region depends on all the inputs, or on the one, two or three that part the runs best. It
    pays for that choice.
    """
    ranked = outcomes.ranked_inputs()
    d = len(ranked)

    def along(count: int, size: float) -> list[float]:
        return [size * count**0.5 if j in ranked[:count] else IDLE for j in range(d)]

    shapes = [(along(d, size), 1) for size in SIZES]
    shapes += [(along(count, SIZES[2]), math.comb(d, count)) for count in (1, 2, 3) if count < d]
    shapes += [(along(count, SIZES[1]), math.comb(d, count)) for count in (1, 2) if count < d]
    return [
        Member([IDLE] * d, 0.0, 1.0, math.log(1 - GRADED)),
        Member(along(d, SIZES[2]), 0.5, 1.5, math.log(GRADED / 2)),
        Member(along(1, SIZES[2]), 0.5, 1.5, math.log(GRADED / 2 / d)),
        *(
            Member(
                lengthscales, OFFSET * SHARP, SHARP, -math.log(2 * len(shapes) * choices), has_rate
            )
            for lengthscales, choices in shapes
            for has_rate in (False, True)
        ),
    ]


@dataclass(frozen=True, kw_only=True, eq=False)
class SignBelief(Belief):
    """A Gaussian belief about ``g`` whose tails are cut short, as observed signs cut them.

    A sign truncates ``g``, but the Gaussian with the same moments still has about 2% on the wrong
    side, even at the run itself. So at ``z`` standard deviations from zero, the standard deviation
    is divided by ``1 + (z / TAIL)^4``, or at most by four. Correlations stay as they are.
    """

    gaussian: SiteBelief

    @classmethod
    def of(cls, gaussian: SiteBelief) -> Self:
        shared = {each.name: getattr(gaussian, each.name) for each in fields(Belief)}
        return cls(gaussian=gaussian, **shared)

    def at(self, X: Tensor) -> Points:
        points = self.gaussian.at(X)
        excess = (points.mean.square() / points.variance / TAIL**2).square()
        factor = 1 / (1 + excess / (1 + (excess / 3).square()).sqrt())
        return Points(points.X, points.mean, points.variance * factor.square(), (points, factor))

    def covariance(self, a: Points, b: Points) -> Tensor:
        factors = a.cache[1].unsqueeze(-1) * b.cache[1].unsqueeze(-2)
        return factors * self.gaussian.covariance(a.cache[0], b.cache[0])

    def noise(self, points: Points) -> Tensor:
        assert self.labels is not None
        return matched_noise(self.labels, points)


def _whole(counts: Tensor) -> Tensor:
    """Round shares of a run, as expectation propagation needs. Every success is kept, as it rules
    out a region, and the failures keep their sum."""
    good, bad = counts
    carried = pad(bad.frac().cumsum(0).ceil(), (1, 0)).diff()
    return torch.stack([good.ceil(), bad.floor() + carried])


def _constant(mean: Tensor, _: Tensor) -> Tensor:
    return mean


def _solved(
    members: Sequence[Member], outcomes: Outcomes, inputs: InputMap
) -> tuple[SiteBelief, Tensor]:
    """Return the members as one belief, and the log of each one's prior times its evidence."""
    U = outcomes.U
    lengthscales, means, stds, log_priors, has_rate = map(U.new_tensor, zip(*members, strict=True))
    rate, log_cost = outcomes.stray_rate()
    covariance = RadialCovariance(matern52, lengthscales[:, None], stds.square()[:, None, None])
    prior = Prior(inputs, outcome_map(None, U), covariance, partial(_constant, means[:, None]))
    # A floor of exactly zero would make the derivatives NaN.
    labels = Labels(pad(rate * has_rate[:, None, None], (0, 0, 1, 0)).clamp_min(1e-300))
    K = prior.between(U, U)
    mean = means[:, None].expand(-1, len(U))
    sites = ep.fit_sites(K, mean, outcomes.counts, K.new_ones(()), labels=labels, tolerance=0.05)
    log_evidence = exact.log_evidence(K, sites.noise, sites.y - mean) + sites.log_constant
    log_weights = (log_priors + log_cost * has_rate + log_evidence).nan_to_num(-1e300)
    belief = SiteBelief.of(
        prior,
        outcomes.X,
        exact.solve(K, sites.noise, sites.y - mean),
        partial(matched_noise, labels),
        weights=log_weights.softmax(0),
        labels=labels,
    )
    return belief, log_weights


def _best(members: Sequence[Member], log_weights: Tensor, count: int) -> list[Member]:
    """Return up to that many, without those whose weight is negligible beside the first's."""
    values, rows = log_weights.sort(descending=True, stable=True)
    return [members[k] for k in rows[values > values[0] - 5][:count].tolist()]


@dataclass(frozen=True)
class Success:
    """What the runs so far say about where runs give a result.

    Attributes:
        chance: The belief about ``g`` if failures strike by chance.
        region: That if they have a region.
        log_odds: The log of the Bayes factor for a region.
        failed: The inputs of the failed runs.
        oversampling: The factor by which the sample that they saw overstates the odds of a failure.
    """

    chance: Belief
    region: Belief
    log_odds: float
    failed: Tensor
    oversampling: float

    @classmethod
    @outside_inference_mode
    @torch.no_grad()
    def of(
        cls, finished: Tensor, failed: Tensor, transform: InputTransform, is_discrete: bool
    ) -> Self:
        """Classify at least one run of each outcome. ``transform`` maps to the unit cube.

        A simulator may fail at one exact point every time, which is no region. So an input counts
        as one run, shared between its outcomes. Only if the space ``is_discrete``, so that a point
        has a volume, does every run count.
        """
        X = torch.cat([finished, failed]).double()
        groups = Replicates.find(X)
        works = (torch.arange(len(X), device=X.device) < len(finished)).double()
        counts = groups.sum(torch.stack([works, 1 - works]))
        counts = counts if is_discrete else counts / counts.sum(0)
        inputs = input_map(transform, X, frozen=True)
        sites = X[groups.first_row]
        outcomes = Outcomes(sites, inputs(sites), _whole(counts)).sample(MOST)
        kept_good, kept_bad = (outcomes.counts.sum(-1) / counts.sum(-1)).tolist()

        members = _members(outcomes)
        screened = _solved(members, outcomes.sample(SCREENED), inputs)[1]
        first = sum(not each.is_region for each in members)
        regions = _best(members[first:], screened[first:], KEPT)
        chance, log_chances = _solved(members[:first], outcomes, inputs)
        region, log_regions = _solved(regions, outcomes, inputs)
        log_odds = float(log_regions.logsumexp(0) - log_chances.logsumexp(0))
        return cls(chance, SignBelief.of(region), log_odds, failed, kept_bad / kept_good)

    def log_probability(self, X: Tensor) -> Tensor:
        """Return the log probability that a run gives a result, at ``N x d`` inputs."""
        terms = []
        for belief, sign in ((self.chance, -1), (self.region, 1)):
            log_weight = logsigmoid(belief.weights.new_tensor(sign * self.log_odds))
            terms.append(log_weight + in_chunks(partial(_log_success, belief), X, belief.width))
        log_chance = torch.logaddexp(*terms)
        factor = self.oversampling
        return log_chance + math.log(factor) - ((factor - 1) * log_chance.exp()).log1p()


def _log_success(belief: Belief, X: Tensor) -> Tensor:
    assert belief.labels is not None
    log_chances = belief.labels.log_chances(both_signs(success_score(belief.at(X.unsqueeze(0)))))
    return (log_chances[:, 0] + belief.weights.log()[:, None]).logsumexp(0)
