"""What is asked of some outputs over the uncontrolled inputs, before there are models of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.views.belief import USUAL, ViewBelief
from botorch_levelset.views.quantity import Gap, Quantity
from botorch_levelset.views.source import Source
from botorch_levelset.views.summaries import (
    Average,
    Least,
    LowQuantile,
    QuantileOfNoise,
    ScoreOfChance,
    Statistic,
)
from botorch_levelset.views.uncontrolled import Uncontrolled


@dataclass(frozen=True)
class Summarised:
    """``sign`` times a summary of a quantity. A high quantile is minus a low one of the negative.

    Attributes:
        share: That of the uncontrolled inputs which lie beyond it: none, for a worst case.
        to_level: Maps a threshold to the latent value that it stands for.
    """

    quantity: Quantity
    summary: Statistic
    sign: int = 1
    share: float = 0.5
    to_level: Callable[[float], float] = float

    @classmethod
    def mean(cls) -> Self:
        return cls(Quantity([Gap(0)], is_output=True), Average())

    @classmethod
    def extreme(cls, is_least: bool) -> Self:
        sign = 1 if is_least else -1
        return cls(Quantity([Gap(0, sign)]), Least(), sign, share=0.0)

    @classmethod
    def quantile(cls, share: float, quantity: Quantity | None = None) -> Self:
        quantity = quantity or Quantity([Gap(0)])
        if share <= 0.5:
            return cls(quantity, LowQuantile(share), 1, share)
        return cls(quantity.negated(), LowQuantile(1 - share), -1, 1 - share)

    @classmethod
    def chance(cls, gaps: Sequence[Gap], join: Callable[[Tensor], Tensor], limit: float) -> Self:
        """Ask whether a condition's chance is above a limit, by the quantile that is zero there.

        A quantile is nearly Gaussian, where a chance is not. The condition holds where its joined
        gaps are positive.
        """
        return replace(cls.quantile(1 - limit, Quantity(gaps, join)), to_level=_Only(limit))

    def as_a_score(self) -> Self:
        """Turn a `chance` into the normal score of that chance itself. No criterion can read it."""
        return replace(self, summary=ScoreOfChance(self.share), sign=-self.sign)

    @property
    def is_worst_case(self) -> bool:
        return not self.share

    @property
    def with_noise(self) -> bool:
        return not (self.quantity.is_output or self.is_worst_case)

    def belief(
        self,
        models: Sequence[Model],
        uncontrolled: Uncontrolled,
        seed: int,
        with_noise: bool = True,
    ) -> ViewBelief:
        summary = self.summary
        if isinstance(summary, LowQuantile) and self.quantity.is_latent and not uncontrolled:
            summary = QuantileOfNoise(self.share)
        return ViewBelief.of(
            [Source.of(model, with_noise and self.with_noise) for model in models],
            uncontrolled.evenly() if self.is_worst_case else uncontrolled,
            quantity=self.quantity,
            summary=summary,
            sign=self.sign,
            to_level=self.to_level,
            effort=USUAL,
            seed=seed,
        )


@dataclass(frozen=True)
class _Only:
    """The level of a belief that was made for one limit on a chance."""

    limit: float

    def __call__(self, threshold: float) -> float:
        if threshold != self.limit:
            raise ValueError(
                f"The view compares a probability with {self.limit:g}, so that must be the "
                f"threshold, but it is {threshold:g}. Make another view for another limit."
            )
        return 0.0
