"""Level-set problems. In each, the level is zero."""

import math
import random
from collections.abc import Callable

import torch
from botorch.test_functions.base import BaseTestProblem
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal, StudentT

from botorch_levelset.utils.tensors import seeded


def _student(df: Tensor) -> Tensor:
    return StudentT(df, torch.zeros_like(df), torch.ones_like(df)).sample()


NOISES: dict[str, Callable[[Tensor], Tensor]] = {
    "t/small": lambda x: 0.1 * _student(torch.full_like(x, 3)),
    "t/large": lambda x: 0.5 * _student(torch.full_like(x, 3)),
    "gsn/mix": lambda x: torch.randn_like(x) / (1 + (torch.rand_like(x) < 0.5)),
    "t/hetero": lambda x: 0.4 * (4 * x + 1) * _student(6 - 4 * x),
}
"""Table 2 of Lyu, Binois and Ludkovski, as functions of the first input."""


class _NoisyProblem(BaseTestProblem):
    """A problem of Lyu, Binois and Ludkovski on the unit cube. The set is ``f >= 0``."""

    dim: int

    def __init__(self, noise: str | None = None, seed: int | None = None) -> None:
        """
        Args:
            noise: ``"t/small"``, ``"t/large"``, ``"gsn/mix"``, ``"t/hetero"``, or None.
            seed: Gives the noise a stream of its own. By default it uses PyTorch's global one.
        """
        if noise is not None and noise not in NOISES:
            raise ValueError(f"noise must be None or one of {', '.join(NOISES)}, but is {noise!r}.")
        self._bounds, self.continuous_inds = [(0.0, 1.0)] * self.dim, list(range(self.dim))
        super().__init__()
        self.noise = noise
        self._seeds = None if seed is None else random.Random(seed)

    def forward(self, X: Tensor, noise: bool = True) -> Tensor:
        f = self.evaluate_true(X)
        if not noise or self.noise is None:
            return f
        if self._seeds is None:
            return f + NOISES[self.noise](X[..., 0])
        with seeded(self._seeds.getrandbits(32), X.device):
            return f + NOISES[self.noise](X[..., 0])


class Quadratic(_NoisyProblem):
    """``(x + 0.75) (x - 0.75)``. The set is ``[0.75, 1]``.

    Example:
        >>> from botorch_levelset.test_functions import Quadratic
        >>> problem = Quadratic()
        >>> problem(problem.bounds).shape  # a run at each of two corners
        torch.Size([2])
    """

    dim = 1

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return (X[..., 0] + 0.75) * (X[..., 0] - 0.75)


class BraninHoo(_NoisyProblem):
    """A rescaled Branin-Hoo function that falls along its first input. The set is 37.8%.

    The cosine takes the second input, as in the authors' code; the paper prints the first.

    Example:
        >>> from botorch_levelset.test_functions import BraninHoo
        >>> problem = BraninHoo()
        >>> problem(problem.bounds).shape  # a run at each of two corners
        torch.Size([2])
    """

    dim = 2

    def _evaluate_true(self, X: Tensor) -> Tensor:
        a, b = 15 * X[..., 0], 15 * X[..., 1] - 5
        valley = a - 5.1 * b**2 / (4 * math.pi**2) + 5 * b / math.pi - 20
        return (valley**2 + (10 - 10 / (8 * math.pi)) * b.cos() - 181.47) / 178


class Hartman6(_NoisyProblem):
    """Four wells in six dimensions, flatter than Hartmann's own. The set is 88.3%.

    Example:
        >>> from botorch_levelset.test_functions import Hartman6
        >>> problem = Hartman6()
        >>> problem(problem.bounds).shape  # a run at each of two corners
        torch.Size([2])
    """

    dim = 6
    _DEPTHS = (0.2, 0.22, 0.28, 0.3)
    _RATES = (
        (8, 3, 10, 3.5, 1.7, 6),
        (0.5, 8, 10, 1, 6, 9),
        (3, 3.5, 1.7, 8, 10, 6),
        (10, 6, 0.5, 8, 1, 9),
    )
    _CENTRES = (
        (1312, 1696, 5569, 124, 8283, 5886),
        (2329, 4135, 8307, 3736, 1004, 9991),
        (2348, 1451, 3522, 2883, 3047, 6650),
        (4047, 8828, 8732, 5743, 1091, 381),
    )

    def _evaluate_true(self, X: Tensor) -> Tensor:
        offsets = X.unsqueeze(-2) - X.new_tensor(self._CENTRES) / 1e4
        wells = (-(X.new_tensor(self._RATES) * offsets**2).sum(-1)).exp()
        return 1 - 10 * wells @ X.new_tensor(self._DEPTHS)


class FourBranch(BaseTestProblem):
    """A series system with two standard normal inputs, which fails where ``f <= 0``.

    With ``k = 6``, the failure probability is 4.4573e-3.

    Example:
        >>> from botorch_levelset.test_functions import FourBranch
        >>> problem = FourBranch()
        >>> problem(problem.bounds).shape  # a run at each of two corners
        torch.Size([2])
    """

    dim = 2

    def __init__(self, k: float = 6.0) -> None:
        self._bounds = [(-5.0, 5.0)] * 2
        self.continuous_inds = [0, 1]
        super().__init__()
        self.k = k

    @property
    def distribution(self) -> Distribution:
        return Independent(Normal(self.bounds.new_zeros(2), self.bounds.new_ones(2)), 1)

    def branches(self, X: Tensor) -> Tensor:
        """Return the ``... x 4`` margins of the branches. The function is the least of them."""
        along = (X[..., 0] + X[..., 1]) / math.sqrt(2)
        across = X[..., 0] - X[..., 1]
        curved = 3 + 0.1 * across**2
        straight = self.k / math.sqrt(2)
        return torch.stack(
            [curved - along, curved + along, straight + across, straight - across], -1
        )

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return self.branches(X).amin(-1)

    def evaluate_true(self, X: Tensor) -> Tensor:
        # BoTorch would refuse points outside the bounds, and the distribution reaches them.
        return self._evaluate_true(X)
