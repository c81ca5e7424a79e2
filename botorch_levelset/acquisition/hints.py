"""What a criterion tells a search about itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_levelset.belief import Belief, Points
from botorch_levelset.integration import Box


@dataclass(frozen=True, kw_only=True)
class SearchHints:
    """The defaults are those of an acquisition function of which nothing is known.

    Attributes:
        takes_double: Whether it takes float64 points whatever the data's dtype, as a climb needs.
        belief: The belief about the runs that it scores, if it is one of this package's criteria.
        is_local: Whether it scores each candidate by the belief at that candidate alone.
        is_integrated: Whether it measures the fall of a loss that is averaged over the inputs.
        integration_points: Runs at or near the points of that average, unless it has a closed form.
        extra_starts: Points from which a climb is worth starting.
        updates_by_rank_one: Whether a pending run changes it only through the covariance, by a
            matrix of rank one. A large batch is then quick to choose.
    """

    takes_double: bool = False
    belief: Belief | None = None
    is_local: bool = False
    is_integrated: bool = False
    integration_points: Tensor | None = None
    extra_starts: Tensor | None = None
    updates_by_rank_one: bool = False

    @property
    def has_broad_peaks(self) -> bool:
        """An average over different models costs more to score, and smooths an integral's peaks."""
        return self.is_integrated and self.belief is not None and self.belief.is_model_average


def hints_of(criterion: AcquisitionFunction) -> SearchHints:
    return criterion.search_hints() if hasattr(type(criterion), "search_hints") else SearchHints()


class LossIntegral(NamedTuple):
    """An integrated criterion's points and weights, its loss, and the share that runs remove."""

    targets: Points
    weights: Tensor
    log_loss: Callable[[Points], Tensor]
    share: Callable[[Points, Tensor, float], Tensor]

    @classmethod
    def of_variance(cls, belief: Belief, box: Box, runs: int, most: int) -> "LossIntegral":
        """Stand in for a closed-form integral of the variance, for a batch of that many runs.

        The points must outnumber the sites, new ones included, but may be no more than ``most``.
        """
        assert belief.train_X is not None
        wanted = max(4 * (len(belief.train_X) + runs), 2048)
        count = min(2 ** (wanted - 1).bit_length(), max(most // 2048, 1) * 2048)
        sample = box.draw(count, seed=0)
        return cls(
            belief.at(sample.X),
            sample.weights,
            log_loss=lambda targets: targets.variance.log(),
            share=lambda targets, fall, _: fall / targets.variance,
        )
