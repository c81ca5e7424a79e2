"""The volume of the set, with a credible interval."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor
from torch.nn.functional import logsigmoid

from botorch_levelset.integration import Domain, Proposal, Sample, thinned
from botorch_levelset.integration.focus import effective_size
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.level_set.pockets import unseen_changes
from botorch_levelset.utils.seeds import child
from botorch_levelset.utils.tensors import sobol
from botorch_levelset.views.belief import ROUGH

REPEATS = 8
"""The sample comes in independent parts, whose scatter gives its error."""

JOINT_POINTS, DRAWS = 1024, 2000
LEAST_POINTS = 512


class UnresolvedWarning(UserWarning):
    """The integration points or the runs are too few to settle what was asked.

    Example:
        >>> import warnings
        >>> from botorch_levelset import Study, UnresolvedWarning
        >>> study = Study({"x": (0, 1)}, threshold=50, seed=0).run(lambda x: x**2, budget=10)
        >>> with warnings.catch_warnings(action="ignore", category=UnresolvedWarning):
        ...     study.level_set().volume().resolved  # The set is empty, as far as can be told.
        False
    """


@dataclass(frozen=True)
class Volume:
    """A share of the box, or a probability under the inputs' distribution.

    Attributes:
        estimate: The posterior mean. Under laws it is the median, as the mean of a small
            probability is ruled by unlikely draws in which it is large.
        lower: The lower end of the credible interval, which allows for the sampling error too.
        upper: Its upper end.
        sampling_error: The standard error that the integration points alone give the estimate.
        resolved: Whether that is below a tenth of the volume, or of its complement if smaller.
        unknown: The part in which no run gives a result, if that counts as unknown or may yet be
            chance. The interval spans none and all of it.

    Example:
        >>> from botorch_levelset import Study
        >>> study = Study({"x": (0, 1)}, threshold=0.25, seed=0).run(lambda x: x**2, budget=10)
        >>> volume = study.level_set().volume()
        >>> volume.lower < 0.5 < volume.upper
        True
    """

    estimate: float
    lower: float
    upper: float
    sampling_error: float
    resolved: bool
    unknown: float = 0.0

    @classmethod
    def spanning(cls, least: "Volume", most: "Volume", chance: float) -> "Volume":
        """Combine the volumes without and with the unknown places, given the latter's chance."""
        estimate = least.estimate + chance * (most.estimate - least.estimate)
        return cls(
            estimate=estimate,
            lower=min(least.lower, most.lower),
            upper=max(least.upper, most.upper),
            sampling_error=max(least.sampling_error, most.sampling_error),
            resolved=least.resolved or most.resolved or least.upper < most.lower,
            unknown=max(most.estimate - least.estimate, 0.0),
        )

    def widened(self, below: float, above: float) -> "Volume":
        return replace(self, lower=max(self.lower - below, 0.0), upper=min(self.upper + above, 1.0))


class Index(float):
    """An estimate of an index, with the ends of its interval."""

    lower: float
    upper: float

    @classmethod
    def within(cls, estimate: float, lower: float, upper: float) -> "Index":
        index = cls(estimate)
        index.lower, index.upper = lower, upper
        return index

    @classmethod
    def of_reliability(cls, volume: Volume) -> "Index":
        return cls.within(
            *(-float(ndtri(p)) for p in (volume.estimate, volume.upper, volume.lower))
        )

    @property
    def estimate(self) -> float:
        return float(self)


def affordable(count: int, excursion: Excursion) -> int:
    """Reduce a number of points if each is costly: for a view, a mixture or very many sites."""
    if excursion.has_views:
        return max(count // 32, 256)
    is_dear = any(len(p.belief.weights) > 1 or p.belief.width > 2500 for p in excursion.parts)
    return max(count // 4, min(count, 2048)) if is_dear else count


@dataclass(frozen=True)
class ExpectedVolume:
    mean: float
    error: float
    members: Tensor  # P: the mean under each member of a mixture
    unseen: float  # what could hide between the points if they do not resolve it, else zero

    @classmethod
    def of(
        cls, excursion: Excursion, measure: Domain, count: int, seed: int, doubt: float
    ) -> "ExpectedVolume":
        """Integrate the smaller of the set and its complement, so that either may be rare.

        An error that is small beside the posterior's standard deviation, the ``doubt``, will do.
        """
        rough = excursion.with_effort(ROUGH)
        pilot = measure.draw(128, seed)
        sign = -1 if pilot.weights @ rough.log_odds(pilot.X).tanh() > 0 else 1

        def log_probability(X: Tensor) -> Tensor:
            return logsigmoid(sign * rough.log_odds(X))

        given, most = count, affordable(count, excursion)
        proposal = Proposal.search(measure, log_probability, most // 8, seed)
        # Every set is rare in normal space, where a small sample is asked for to save time.
        enough = 0.5 / math.sqrt(count) if proposal.is_in_normal_space else 0.003
        enough = 0.1 if excursion.has_views else enough
        # Runs can place a region's edge more finely than the smaller sample resolves it.
        is_sharp = excursion.regions and not (proposal.is_in_normal_space or excursion.has_views)
        count = count if is_sharp else most
        weights = excursion.weights
        # A rare set needs the largest sample, and the smallest does only beside much doubt.
        small = [count // 4] if 4 * LEAST_POINTS <= count < given and doubt else []
        for size in (*small, count, 8 * count):
            parts = [proposal.draw(size // REPEATS, child(seed, "part", i)) for i in range(REPEATS)]
            log_odds = excursion.by_member(torch.cat([p.X for p in parts]))
            pairs = zip(parts, log_odds.split([len(p.X) for p in parts], -1), strict=True)
            log_terms = [logsigmoid(sign * each) + p.weights.log() for p, each in pairs]
            members = torch.stack([terms.exp().sum(-1) for terms in log_terms])
            sums = members @ weights
            smaller = min(float(sums.mean()), 1.0)
            error = float(sums.std()) / math.sqrt(REPEATS)
            if error <= max(enough * smaller * (size >= count), min(doubt / 4, 0.02 * smaller)):
                break
        # Every part is divided by the same estimate of the feasible share.
        error = math.hypot(error, smaller * getattr(proposal.measure, "relative_error", 0.0))
        mixed = (torch.cat(log_terms, -1) + weights.log().unsqueeze(-1)).logsumexp(0)
        resolved = error < 0.1 * smaller and effective_size(mixed) > 30
        # The rule of three, for the quarter of the sample that always covers the whole measure.
        unseen = 12 / size
        if proposal.is_in_normal_space:  # The points have gone as far as need be.
            unseen = smaller + 3 * error + 1e-15
        members = members.mean(0).clamp_max(1)
        mean, members = (smaller, members) if sign > 0 else (1 - smaller, 1 - members)
        return cls(mean, error, members, 0.0 if resolved else unseen)


class Deviations(NamedTuple):
    """Joint posterior draws of ``sum_j w_j (1[x_j is inside] - p_j)``, with their members.

    Each has the ``p`` of its own member of a mixture. Only points in doubt add to that sum, so a
    thousand well chosen ones stand for the whole space. Their finite number adds a little spread,
    which errs on the wide side.
    """

    values: Tensor
    members: Tensor

    @classmethod
    def of(
        cls, excursion: Excursion, sample: Sample, log_odds: Tensor, count: int, seed: int
    ) -> "Deviations":
        kept, weights = thinned(sample, logsigmoid(-log_odds.abs()), count, seed)
        X = sample.X[kept]
        members = excursion.parts[0].members_of(DRAWS)
        drawn = excursion.draw(X, DRAWS, seed, shares_error=True).double() @ weights
        return cls(drawn - (excursion.by_member(X).sigmoid() @ weights)[members], members)


def credible_volume(
    excursion: Excursion,
    expected: ExpectedVolume,
    deviations: Deviations,
    confidence: float,
    seed: int,
    by_median: bool = False,
    even: Domain | None = None,
) -> Volume:
    """Return the set's volume, with quantiles of its members' ``expected`` plus their deviations.

    If the measure is an ``even`` one, each draw may also have a pocket that no run has met.
    """
    volumes = deviations.values + expected.members[deviations.members]
    if even is not None:
        changes = unseen_changes(excursion, even.points(DRAWS, seed), seed)
        volumes = volumes + changes[torch.arange(DRAWS, device=changes.device) % len(changes)]
    # The error is itself an estimate, from a few repeats.
    levels = sobol(DRAWS, volumes, seed, dim=1)[:, 0]
    slip = expected.error * volumes.new_tensor(stdtrit(REPEATS - 1, levels.tolist()))
    tails = volumes.new_tensor([1 - confidence, 1 + confidence]) / 2
    lower, upper = (volumes + slip).quantile(tails).tolist()
    estimate = expected.mean
    if by_median:  # The sample cannot place it nearer to zero or one than its own error.
        least = min(expected.error, estimate, 1 - estimate)
        estimate = float(volumes.median().clamp(least, 1 - least))
    return Volume(
        estimate=estimate,
        lower=max(min(lower, estimate) - expected.unseen, 0.0),
        upper=min(max(upper, estimate) + expected.unseen, 1.0),
        sampling_error=expected.error,
        resolved=not expected.unseen and min(estimate, 1 - estimate) > 3 * expected.error,
    )
