"""Problems for learning a whole surface. Each takes BoTorch's ``noise_std``."""

import math

import torch
from botorch.test_functions.base import BaseTestProblem
from botorch.test_functions.synthetic import Hartmann
from torch import Tensor

from botorch_levelset.inference.linalg import noisy_cholesky, unwhiten
from botorch_levelset.kernels.profiles import matern52
from botorch_levelset.utils.checks import as_count


class _Surface(BaseTestProblem):
    ranges: tuple[tuple[float, float], ...]

    def __init__(self, noise_std: float | None = None) -> None:
        self.dim, self._bounds = len(self.ranges), list(self.ranges)
        self.continuous_inds = list(range(self.dim))
        super().__init__(noise_std)


# Mohammadi, Challenor, Williamson and Goodfellow.


class Franke(_Surface):
    """Two peaks, a ridge and a dip on the unit square.

    Example:
        >>> from botorch_levelset.test_functions import Franke
        >>> problem = Franke()
        >>> problem(problem.bounds).shape  # a run at each of two corners
        torch.Size([2])
    """

    ranges = ((0, 1),) * 2

    def _evaluate_true(self, X: Tensor) -> Tensor:
        a, b = (9 * X).unbind(-1)
        return (
            0.75 * (-((a - 2) ** 2 + (b - 2) ** 2) / 4).exp()
            + 0.75 * (-((a + 1) ** 2) / 49 - (b + 1) / 10).exp()
            + 0.5 * (-((a - 7) ** 2 + (b - 3) ** 2) / 4).exp()
            - 0.2 * (-((a - 4) ** 2) - (b - 7) ** 2).exp()
        )


class Hartmann3(Hartmann):
    """BoTorch's Hartmann function with three inputs.

    Example:
        >>> from botorch_levelset.test_functions import Hartmann3
        >>> problem = Hartmann3()
        >>> problem(problem.bounds).shape  # a run at each of two corners
        torch.Size([2])
    """

    def __init__(self, noise_std: float | None = None) -> None:
        super().__init__(dim=3, noise_std=noise_std)


class Friedman(_Surface):
    """Five inputs, of which two act together and two linearly.

    Example:
        >>> from botorch_levelset.test_functions import Friedman
        >>> problem = Friedman()
        >>> problem(problem.bounds).shape  # a run at each of two corners
        torch.Size([2])
    """

    ranges = ((0, 1),) * 5

    def _evaluate_true(self, X: Tensor) -> Tensor:
        a, b, c, d, e = X.unbind(-1)
        return 10 * (math.pi * a * b).sin() + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


class GramacyLee(_Surface):
    """It oscillates ever faster along the first input, and ignores the last two.

    Example:
        >>> from botorch_levelset.test_functions import GramacyLee
        >>> problem = GramacyLee()
        >>> problem(problem.bounds).shape  # a run at each of two corners
        torch.Size([2])
    """

    ranges = ((0, 1),) * 6

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return ((0.9 * (X[..., 0] + 0.48)) ** 10).sin().exp() + X[..., 1] * X[..., 2] + X[..., 3]


class OTLCircuit(_Surface):
    """The midpoint voltage of a transformerless amplifier, from five resistances and a gain.

    Example:
        >>> from botorch_levelset.test_functions import OTLCircuit
        >>> problem = OTLCircuit()
        >>> problem(problem.bounds).shape  # a run at each of two corners
        torch.Size([2])
    """

    ranges = ((50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300))

    def _evaluate_true(self, X: Tensor) -> Tensor:
        b1, b2, feedback, c1, c2, gain = X.unbind(-1)
        base = 12 * b2 / (b1 + b2)
        load = gain * (c2 + 9)
        return ((base + 0.74) * load + feedback * (11.35 + 0.74 * load / c1)) / (load + feedback)


class Piston(_Surface):
    """The cycle time of a piston in a cylinder, in seconds.

    Example:
        >>> from botorch_levelset.test_functions import Piston
        >>> problem = Piston()
        >>> problem(problem.bounds).shape  # a run at each of two corners
        torch.Size([2])
    """

    ranges = (
        (30, 60),
        (0.005, 0.02),
        (0.002, 0.01),
        (1e3, 5e3),
        (9e4, 11e4),
        (290, 296),
        (340, 360),
    )

    def _evaluate_true(self, X: Tensor) -> Tensor:
        mass, area, start, spring, pressure, ambient, filling = X.unbind(-1)
        gas = pressure * start * ambient / filling
        force = pressure * area + 19.62 * mass - spring * start / area
        volume = area / (2 * spring) * ((force**2 + 4 * spring * gas).sqrt() - force)
        return math.tau * (mass / (spring + area**2 * gas / volume**2)).sqrt()


# Zhu and Li, on (-1, 1)^d. They give no seeds for the random ones.


def _uniform(generator: torch.Generator, *shape: int) -> Tensor:
    return 2 * torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu") - 1


class RandomField(_Surface):
    """Their ``f1``: a Matérn-5/2 field of lengthscale 0.1, interpolated from ``200 d`` points.

    Example:
        >>> from botorch_levelset.test_functions import RandomField
        >>> problem = RandomField()
        >>> problem(problem.bounds).shape  # a run at each of two corners
        torch.Size([2])
    """

    def __init__(self, dim: int = 1, seed: int = 0, noise_std: float | None = None) -> None:
        self.ranges = ((-1, 1),) * as_count("dim", dim)
        super().__init__(noise_std)
        generator = torch.Generator().manual_seed(seed)
        self.register_buffer("knots", _uniform(generator, 200 * dim, dim))
        root = noisy_cholesky(self._kernel(self.knots), self.knots.new_zeros(1))
        normal = math.sqrt(2) * _uniform(generator, 1, 200 * dim).erfinv()
        self.register_buffer("weights", unwhiten(root, normal)[0])

    def _kernel(self, X: Tensor) -> Tensor:
        return matern52(torch.cdist(X, self.knots).div(0.1).square())[0]

    def _evaluate_true(self, X: Tensor) -> Tensor:
        rows = X.detach().reshape(-1, self.dim).to(self.knots)
        return (self._kernel(rows) @ self.weights).view(X.shape[:-1]).to(X)


class FourPeaks(_Surface):
    """Their ``f2``: normal densities of variance 0.01 at ``(+-0.5, +-0.5)``, two negated.

    Example:
        >>> from botorch_levelset.test_functions import FourPeaks
        >>> problem = FourPeaks()
        >>> problem(problem.bounds).shape  # a run at each of two corners
        torch.Size([2])
    """

    ranges = ((-1, 1),) * 2

    def _evaluate_true(self, X: Tensor) -> Tensor:
        waves = (-50 * (X - 0.5) ** 2).exp() - (-50 * (X + 0.5) ** 2).exp()
        return waves.prod(-1) / (0.01 * math.tau)


class RandomCusps(_Surface):
    """Their ``f3``: 100 terms ``A exp(-|x - c| / s)`` with random ``A``, ``c``, ``s``.

    Example:
        >>> from botorch_levelset.test_functions import RandomCusps
        >>> problem = RandomCusps()
        >>> problem(problem.bounds).shape  # a run at each of two corners
        torch.Size([2])
    """

    def __init__(self, dim: int = 2, seed: int = 0, noise_std: float | None = None) -> None:
        self.ranges = ((-1, 1),) * as_count("dim", dim)
        super().__init__(noise_std)
        self.register_buffer("terms", _uniform(torch.Generator().manual_seed(seed), 100, dim + 2))

    def _evaluate_true(self, X: Tensor) -> Tensor:
        heights, widths, centres = self.terms.to(X).tensor_split([1, 2], dim=-1)
        distances = (X.unsqueeze(-2) - centres).norm(dim=-1)
        return (-distances / (0.505 + 0.495 * widths[:, 0])).exp() @ heights[:, 0]


class Chirp(_Surface):
    """Their ``f4``: ``sum_i cos(10 pi x_i / (1 + x_i + 5 x_i^2))``.

    Example:
        >>> from botorch_levelset.test_functions import Chirp
        >>> problem = Chirp()
        >>> problem(problem.bounds).shape  # a run at each of two corners
        torch.Size([2])
    """

    def __init__(self, dim: int = 2, noise_std: float | None = None) -> None:
        self.ranges = ((-1, 1),) * as_count("dim", dim)
        super().__init__(noise_std)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return (10 * math.pi * X / (1 + X + 5 * X**2)).cos().sum(-1)
