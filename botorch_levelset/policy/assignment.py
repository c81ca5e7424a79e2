"""Some points of a batch that one criterion is to choose."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_levelset.search.kept_pool import KeptPool
from botorch_levelset.search.search import Search


@dataclass
class Assignment:
    """The points for one threshold, for the whole surface, or for the edge of a failing region.

    Attributes:
        count: How many.
        search: Where they may go.
        build: Makes the criterion.
        pending: Maps the points that have no result to those that this criterion takes as pending.
        pool: Candidates whose scores were kept from earlier batches, if there are any.
        is_region: Whether they locate where runs fail, and not where an output crosses a limit.
    """

    count: int
    search: Search
    build: Callable[[], AcquisitionFunction]
    pending: Callable[[Tensor], Tensor]
    pool: KeptPool | None = None
    is_region: bool = False

    @cached_property
    def criterion(self) -> AcquisitionFunction:
        return self.build() if self.pool is None else self.pool.criterion
