"""What was observed beside what the other runs predict, in the form in which it is drawn."""

from dataclasses import dataclass
from typing import Self

import torch
from botorch.models.model import Model
from scipy.special import betaincinv
from torch import Tensor

from botorch_levelset.readout.base import readout_of
from botorch_levelset.utils.tensors import sums_by

BINS = 8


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
    @torch.no_grad()
    def of(cls, model: Model) -> Self:
        readout = readout_of(model)
        runs = readout.leave_one_out()
        if readout.is_classifier and readout.data is not None:
            counts = (readout.data.replicates.counts // readout.runs_per_label).clamp_min(1)
            return cls.pooled(runs.mean, runs.observed, counts)
        reach = readout.half_width(runs)
        return cls(runs.mean, runs.observed, runs.observed - reach, runs.observed + reach)

    @classmethod
    def pooled(cls, chances: Tensor, shares: Tensor, counts: Tensor) -> Self:
        pool = (BINS * chances).long().clamp(0, BINS - 1)
        sums = torch.stack([counts, counts * chances, counts * shares])
        sums = sums_by(pool, sums, BINS)
        size, expected, found = sums[:, sums[0] > 0]
        wins = found.round()
        losses = size - found.round()
        lower = betaincinv((wins + 1e-12).tolist(), (losses + 1).tolist(), 0.025)
        upper = betaincinv((wins + 1).tolist(), (losses + 1e-12).tolist(), 0.975)
        observed = wins / size
        ends = size.new_tensor(lower).minimum(observed), size.new_tensor(upper).maximum(observed)
        return cls(expected / size, observed, *ends)
