"""The volume of the set, with a credible interval."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from botorch_levelset._seeds import child
from botorch_levelset._tensors import sobol
from botorch_levelset.integration import Domain, Proposal, Sample, thinned
from botorch_levelset.integration.focus import effective_size
from botorch_levelset.level_set.excursion import Excursion

REPEATS = 8
"""The sample comes in independent parts, whose scatter gives its error."""

JOINT_POINTS, DRAWS = 1024, 2000


class UnresolvedWarning(UserWarning):
    """The integration points are too few for the volume that was asked for."""


@dataclass(frozen=True)
class Volume:
    """A share of the box, or a probability under the inputs' distribution.

    Attributes:
        estimate: The posterior mean.
        lower: The lower end of the credible interval, which allows for the sampling error too.
        upper: Its upper end.
        sampling_error: The standard error that the integration points alone give the estimate.
        resolved: Whether that is below a tenth of the volume, or of its complement if smaller.
    """

    estimate: float
    lower: float
    upper: float
    sampling_error: float
    resolved: bool


def affordable(count: int, excursion: Excursion) -> int:
    """Return fewer points for a mixture, where each costs as much again for every particle."""
    return count if len(excursion.belief.weights) == 1 else max(count // 4, min(count, 2048))


@dataclass(frozen=True)
class ExpectedVolume:
    mean: float
    error: float
    unseen: float  # what could hide between the points if they do not resolve it, else zero

    @classmethod
    def of(cls, excursion: Excursion, measure: Domain, count: int, seed: int) -> "ExpectedVolume":
        """Integrate the smaller of the set and its complement, so that either may be rare."""
        pilot = measure.draw(1024, seed)
        sign = -1 if pilot.weights @ excursion.log_odds(pilot.X).tanh() > 0 else 1

        def log_probability(X: Tensor) -> Tensor:
            return logsigmoid(sign * excursion.log_odds(X))

        proposal = Proposal.search(measure, log_probability, count // 8, seed)
        count = affordable(count, excursion)
        for size in (count, 8 * count):  # A rare set needs the larger sample.
            parts = [proposal.draw(size // REPEATS, child(seed, "part", i)) for i in range(REPEATS)]
            log_terms = [part.weights.log() + log_probability(part.X) for part in parts]
            sums = torch.stack([terms.exp().sum() for terms in log_terms])
            smaller, error = min(float(sums.mean()), 1.0), float(sums.std()) / math.sqrt(REPEATS)
            if error <= 0.003 * smaller:
                break
        # Every part is divided by the same estimate of the feasible share.
        error = math.hypot(error, smaller * getattr(proposal.measure, "relative_error", 0.0))
        resolved = error < 0.1 * smaller and effective_size(torch.cat(log_terms)) > 30
        # The rule of three, for the quarter of the sample that always covers the whole measure.
        return cls(smaller if sign > 0 else 1 - smaller, error, 0.0 if resolved else 12 / size)


def credible_volume(
    excursion: Excursion,
    expected: ExpectedVolume,
    sample: Sample,
    log_odds: Tensor,
    confidence: float,
    seed: int,
) -> Volume:
    """Take quantiles of ``expected + sum_j w_j (1[x_j is inside] - p_j)`` over joint draws.

    Only points in doubt add to that sum, so a thousand well chosen ones stand for the whole space.
    Their finite number adds a little spread, which errs on the wide side.
    """
    kept, weights = thinned(sample, logsigmoid(-log_odds.abs()), JOINT_POINTS, seed)
    shared = max(excursion.belief.shared_error(level) for level in excursion.levels)
    inside = excursion.draw(sample.X[kept], DRAWS, seed, shared)
    deviations = (inside.double() - log_odds[kept].sigmoid()) @ weights
    slip = expected.error * torch.special.ndtri(sobol(DRAWS, weights, seed, dim=1)[:, 0])
    tails = weights.new_tensor([1 - confidence, 1 + confidence]) / 2
    below, above = (deviations + slip).quantile(tails).tolist()
    return Volume(
        estimate=expected.mean,
        lower=max(expected.mean + min(below, 0) - expected.unseen, 0.0),
        upper=min(expected.mean + max(above, 0) + expected.unseen, 1.0),
        sampling_error=expected.error,
        resolved=not expected.unseen,
    )
