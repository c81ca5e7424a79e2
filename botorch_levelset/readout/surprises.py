"""How surprising each run was to a model that had not seen it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from botorch_levelset import tuning
from botorch_levelset.auto.scores import with_t_tails

Below = Callable[[Tensor], Tensor]
"""Maps ``k x N`` outputs to the predicted chance that each of ``N`` runs falls below its own."""


@dataclass(frozen=True)
class Surprises:
    """One entry for each run.

    Attributes:
        X: Its inputs.
        y: Its output.
        score: The output's place in the prediction, which is standard normal if the model is right.
        side: The predicted chance of the side of the threshold that it fell on, or of its label.
    """

    X: Tensor
    y: Tensor
    score: Tensor
    side: Tensor

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(self.X[rows], self.y[rows], self.score[rows], self.side[rows])

    @classmethod
    def of(cls, X: Tensor, y: Tensor, below: Below, threshold: float | None, step: float) -> Self:
        """An output stands for all within ``step`` of it, so that counts and ties do not count as
        more surprising than they are."""
        h = torch.full_like(y, threshold or 0)
        low, high, short = below(torch.stack([y - step, y + step, h]))
        score = ndtri(torch.full_like(y, 0.5).clamp(low, high).clamp(1e-15, 1 - 1e-15))
        if threshold is None:
            return cls(X, y, score, torch.ones_like(y))
        side = torch.where(y > h, 1 - short, short).where((y - h).abs() > step, 1)
        return cls(X, y, score, side.clamp_min(1e-15))

    @classmethod
    def of_moments(
        cls, X: Tensor, y: Tensor, mean: Tensor, variance: Tensor, threshold: float | None
    ) -> Self:
        """Score runs by a prediction of that mean and variance, with slightly heavy tails."""

        def below(t: Tensor) -> Tensor:
            squared = (t - mean).square() / variance
            return ndtr((t - mean).sign() * with_t_tails(squared, tuning.PREDICTIVE_DF))

        # An exact GP's jitter moves its fit by about this much.
        return cls.of(X, y, below, threshold, step=1e-4 * float(y.std(correction=0)))

    @classmethod
    def of_labels(cls, X: Tensor, y: Tensor, is_success: Tensor, chance: Tensor) -> Self:
        return cls(X, y, 0 * y, chance.where(is_success, 1 - chance).clamp_min(1e-15))
