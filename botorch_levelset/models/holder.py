"""A belief in the place of a model."""

from typing import Any, NoReturn

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model

from botorch_levelset.belief import Belief


class BeliefHolder(Model):
    """All that this package's criteria and level sets need of a model. It has no ``posterior``."""

    num_outputs = 1
    batch_shape = torch.Size()

    def __init__(self, belief: Belief) -> None:
        super().__init__()
        self._belief = belief

    def belief(self) -> Any:
        return self._belief

    def posterior(self, *_: Any, **__: Any) -> NoReturn:
        raise UnsupportedError(
            f"A {type(self).__name__} has no posterior. Use a LevelSet, or SUR, ICU or IMSE."
        )
