"""Simulators whose noise depends on the input. ``noise_variance(X)`` gives it where it is known."""

import math
import random
from abc import abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import torch
from botorch.test_functions.base import BaseTestProblem
from torch import Tensor

from botorch_levelset.utils.checks import as_number
from botorch_levelset.utils.tensors import seeded


class _Stochastic(BaseTestProblem):
    ranges: tuple[tuple[float, float], ...]

    def __init__(self, seed: int | None = None) -> None:
        """
        Args:
            seed: Gives the noise a stream of its own. By default it uses PyTorch's global one.
        """
        self.dim, self._bounds = len(self.ranges), list(self.ranges)
        self.continuous_inds = list(range(self.dim))
        super().__init__()
        self._seeds = None if seed is None else random.Random(seed)

    def _stream(self, X: Tensor) -> AbstractContextManager[None]:
        if self._seeds is None:
            return nullcontext()
        return seeded(self._seeds.getrandbits(32), X.device)

    @abstractmethod
    def noise_variance(self, X: Tensor) -> Tensor:
        """Return the variance of one run at ``... x d`` inputs."""

    def forward(self, X: Tensor, noise: bool = True) -> Tensor:
        f = self.evaluate_true(X)
        if not noise:
            return f
        with self._stream(X):
            return f + self.noise_variance(X).sqrt() * torch.randn_like(f)


# Wang.


class MM1Queue(_Stochastic):
    """The average number of customers, over a simulated time, in a queue that serves at rate one.

    The input is the arrival rate ``x``. The queue starts in its steady state, so the mean is
    exactly ``x / (1 - x)``.

    Example:
        >>> from botorch_levelset.test_functions import MM1Queue
        >>> problem = MM1Queue()
        >>> problem(problem.bounds).shape  # a run at each of two corners
        torch.Size([2])
    """

    ranges = ((0.05, 0.95),)

    def __init__(self, duration: float = 1000.0, seed: int | None = None) -> None:
        super().__init__(seed)
        self.duration = as_number("duration", duration)
        if self.duration <= 0:
            raise ValueError(f"duration must be positive, but is {duration}.")

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return X[..., 0] / (1 - X[..., 0])

    def noise_variance(self, X: Tensor) -> Tensor:
        """Return the limit for long runs. At the default duration it is too high above 0.85."""
        x = X[..., 0]
        return 2 * x * (1 + x) / (self.duration * (1 - x) ** 4)

    def forward(self, X: Tensor, noise: bool = True) -> Tensor:
        f = self.evaluate_true(X)
        if not noise:
            return f
        # Arrivals and services together are a Poisson stream of rate 1 + x. A service that finds
        # the queue empty does nothing. Fewer than this many events happen, beyond all doubt.
        events = int(2 * self.duration + 10 * math.sqrt(2 * self.duration) + 30)
        x = X.double()
        with self._stream(X):
            start, gaps, kinds = (
                1 - torch.rand(*f.shape, size, dtype=x.dtype, device=x.device)
                for size in (1, events, events - 1)
            )
        steps = torch.where(kinds * (1 + x) <= x, 1.0, -1.0)
        walk = torch.cat([(start.log() / x.log()).floor(), steps], dim=-1).cumsum(-1)
        customers = walk - walk.cummin(-1).values.clamp_max(0)
        ends = (-gaps.log() / (1 + x)).cumsum(-1).clamp_max(self.duration)
        stays = ends.diff(prepend=torch.zeros_like(x))
        return ((customers * stays).sum(-1) / self.duration).to(X)


class _WithGradient(_Stochastic):
    ranges = ((-1, 1),) * 2

    def __init__(
        self, variance: Callable[[Tensor], Tensor] | None = None, seed: int | None = None
    ) -> None:
        """
        Args:
            variance: Maps ``... x d`` inputs to the noise variance. The default is ``0.1 |f|``.
            seed: Gives the noise a stream of its own. By default it uses PyTorch's global one.
        """
        super().__init__(seed)
        self._variance = variance

    def noise_variance(self, X: Tensor) -> Tensor:
        return 0.1 * self.evaluate_true(X).abs() if self._variance is None else self._variance(X)

    def with_gradient(self, X: Tensor, noise: bool = True) -> tuple[Tensor, Tensor]:
        """Return a run's value and gradient. Each entry has its own noise, of the same variance."""
        with torch.enable_grad():
            inputs = X.detach().requires_grad_()
            (grad,) = torch.autograd.grad(self.evaluate_true(inputs).sum(), inputs)
        if noise:
            with self._stream(X):
                grad = grad + self.noise_variance(X).sqrt().unsqueeze(-1) * torch.randn_like(grad)
        return self(X, noise), grad


def _camel(X: Tensor) -> Tensor:
    a, b = X.unbind(-1)
    return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4


class Camel(_WithGradient):
    """The middle of the six-hump camel: Wang's first function.

    Example:
        >>> from botorch_levelset.test_functions import Camel
        >>> problem = Camel()
        >>> problem(problem.bounds).shape  # a run at each of two corners
        torch.Size([2])
    """

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return _camel(X)


class CrossedSines(_WithGradient):
    """``a sin(pi b) + b sin(pi a)``: the second.

    Example:
        >>> from botorch_levelset.test_functions import CrossedSines
        >>> problem = CrossedSines()
        >>> problem(problem.bounds).shape  # a run at each of two corners
        torch.Size([2])
    """

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return (X * (math.pi * X.flip(-1)).sin()).sum(-1)


class Peaks(_WithGradient):
    """The middle of MATLAB's peaks: the third.

    Example:
        >>> from botorch_levelset.test_functions import Peaks
        >>> problem = Peaks()
        >>> problem(problem.bounds).shape  # a run at each of two corners
        torch.Size([2])
    """

    def _evaluate_true(self, X: Tensor) -> Tensor:
        a, b = X.unbind(-1)
        return (
            3 * (1 - a) ** 2 * (-(a**2) - (b + 1) ** 2).exp()
            - 10 * (a / 5 - a**3 - b**5) * (-(a**2) - b**2).exp()
            - (-((a + 1) ** 2) - b**2).exp() / 3
        )


class Griewank(_WithGradient):
    """Griewank's function near the origin: the fourth.

    Example:
        >>> from botorch_levelset.test_functions import Griewank
        >>> problem = Griewank()
        >>> problem(problem.bounds).shape  # a run at each of two corners
        torch.Size([2])
    """

    ranges = ((-4, 4),) * 2

    def _evaluate_true(self, X: Tensor) -> Tensor:
        a, b = X.unbind(-1)
        return 1 + (a**2 + b**2) / 4000 - a.cos() * (b / math.sqrt(2)).cos()


# Huang and Wong.


class _OnGrid(_Stochastic):
    steps: tuple[int, ...]

    @property
    def grid(self) -> Tensor:
        """The paper's candidates, which are also its test points."""
        fractions = [
            torch.arange(n + 1, device=self.bounds.device).to(self.bounds) / n for n in self.steps
        ]
        lower, upper = self.bounds
        return torch.lerp(lower, upper, torch.cartesian_prod(*fractions).view(-1, self.dim))


class NoisyWave(_OnGrid):
    """Their example with one input: a wave on a steep slope, with noise from 0.1 to 2.1.

    Example:
        >>> from botorch_levelset.test_functions import NoisyWave
        >>> problem = NoisyWave()
        >>> problem(problem.bounds).shape  # a run at each of two corners
        torch.Size([2])
    """

    ranges = ((-1.5, 0),)
    steps = (150,)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        x = X[..., 0]
        return 5 * (6 * math.pi * x).sin() / x.cos() + (x - 1) ** 4

    def noise_variance(self, X: Tensor) -> Tensor:
        return ((1.5 * math.pi * X[..., 0]).sin() + 1.1) ** 2


class NoisyCamel(_OnGrid):
    """Their example with two inputs: a six-hump camel under noise twice its size.

    Example:
        >>> from botorch_levelset.test_functions import NoisyCamel
        >>> problem = NoisyCamel()
        >>> problem(problem.bounds).shape  # a run at each of two corners
        torch.Size([2])
    """

    ranges = ((-2, 2), (-1, 1))
    steps = (20, 20)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return 10 * _camel(X) + 80

    def noise_variance(self, X: Tensor) -> Tensor:
        return (self.evaluate_true(X) + 10 * (math.pi / 6 * X.prod(-1)).sin()) ** 2 / 10
