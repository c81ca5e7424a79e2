"""What was observed beside what the other runs predict, in the form in which it is drawn."""

from dataclasses import dataclass
from typing import Self

import torch
from botorch.models.model import Model
from scipy.special import betaincinv
from torch import Tensor

from botorch_levelset.models.auto import AutoGP
from botorch_levelset.models.base import SiteGP
from botorch_levelset.models.heavy_noise import HeavyRuns
from botorch_levelset.models.held_out import leave_one_out, observations_at_sites
from botorch_levelset.models.probit import ProbitGP
from botorch_levelset.models.student_t import StudentTGP

BINS = 8


def is_classifier(model: Model) -> bool:
    if isinstance(model, AutoGP):
        return model.noise_kind == "binary outputs" and bool(model.data.Y.min() >= 0)
    return isinstance(model, ProbitGP)


@dataclass(frozen=True)
class Agreement:
    """About 95% of the bars, from ``lower`` to ``upper``, should hold the prediction.

    A single label says nothing of a probability. So a classifier's runs are pooled by their
    predictions, and each pool's share of successes has Clopper and Pearson's interval.
    """

    predicted: Tensor
    observed: Tensor
    lower: Tensor
    upper: Tensor

    @property
    def holds(self) -> Tensor:
        return (self.lower <= self.predicted) & (self.predicted <= self.upper)

    @classmethod
    def of(cls, model: Model) -> Self:
        runs = leave_one_out(model)
        if isinstance(model, SiteGP) and is_classifier(model):
            return cls.pooled(runs.mean, runs.observed, observations_at_sites(model))
        reach = 1.96 * (runs.variance + runs.noise).sqrt()
        if isinstance(model, StudentTGP):
            law = HeavyRuns.of_noise(0 * reach, runs.variance, runs.noise, model._df)
            reach = law.quantile(reach.new_tensor(0.975))
        return cls(runs.mean, runs.observed, runs.observed - reach, runs.observed + reach)

    @classmethod
    def pooled(cls, chances: Tensor, shares: Tensor, counts: Tensor) -> Self:
        pool = (BINS * chances).long().clamp(0, BINS - 1)
        sums = torch.stack([counts, counts * chances, counts * shares])
        sums = sums.new_zeros(3, BINS).index_add(1, pool, sums)
        size, expected, found = sums[:, sums[0] > 0]
        wins, losses = found.round(), size - found.round()
        lower = betaincinv((wins + 1e-12).tolist(), (losses + 1).tolist(), 0.025)
        upper = betaincinv((wins + 1).tolist(), (losses + 1e-12).tolist(), 0.975)
        observed = wins / size
        ends = size.new_tensor(lower).minimum(observed), size.new_tensor(upper).maximum(observed)
        return cls(expected / size, observed, *ends)
