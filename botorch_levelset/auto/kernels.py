"""The kernels and the input scales that a candidate may have, with their priors."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

from torch import Tensor

from botorch_levelset import tuning
from botorch_levelset.auto.noises import NOISES, MeanAndSpread, Noise
from botorch_levelset.auto.outputs import Outputs
from botorch_levelset.kernels.mixed import Shape
from botorch_levelset.kernels.profiles import matern32, matern52, rbf
from botorch_levelset.kernels.structures import Additive, Directions

Pair = tuple[str, str]
"""The names of a link and a noise."""


@dataclass(frozen=True)
class KernelBlock:
    """A kernel, whose ``shape`` gives its correlations and their derivatives.

    Attributes:
        pairs: The links and noises that it is tried with from the start. A kernel with none is
            tried with whichever of them do best under the plain kernel.
        least_inputs: With fewer inputs than this, it is not tried.
    """

    shape: Shape
    pairs: Collection[Pair] = ()
    least_inputs: int = 1

    def suits(self, y: Outputs) -> bool:
        """Whether there are enough runs for it, and few enough."""
        n, d = y.U.shape
        if y.inputs < self.least_inputs or (self.shape.has_pocket and y.whole.pocket is None):
            return False
        if (structure := self.shape.structure) is not None:
            return (
                y.biases is None
                and y.allows_laws
                and 1.5 * structure.size(d) < min(n, tuning.STRUCTURE_SITES)
            )
        if self.shape.is_product:
            # It holds a matrix for each input, and in one input it is the plain kernel.
            return 1 < d <= 20 and d * min(len(y.whole.U), tuning.FITTED_SITES) ** 2 < 1e8
        # A trend takes a run for each coefficient before it can predict any other.
        return not self.shape.trend or self.shape.trend * d < n - 2

    def variance_prior(self, noise: Noise, y: Outputs) -> MeanAndSpread:
        """Return the prior of the log of its variance."""
        if self.shape.is_for_the_rest:
            # Labels say too little to show that it leaves nothing.
            return (0.0, 1.0) if noise.is_binary else (math.log(0.1), 3.0)
        if noise.is_binary:
            return math.log(4), 1.5
        if y.threshold is not None and not noise.is_exact:
            # Runs crowd around the contour, and understate the function's variance. In strong noise
            # a fit would shrink it further, to a flat surface that never meets the threshold.
            return math.log(2), 1.0
        return 0.0, 2.0

    def shape_for(self, y: Outputs) -> Shape:
        """Return the shape with the errors of any cheap sources, which are as smooth as it is."""
        if y.biases is None:
            return self.shape
        return replace(self.shape, structure=replace(y.biases, profile=self.shape.profile))

    def start(self, y: Outputs) -> Tensor:
        """Return those of its structure's hyperparameters that do not start from their prior."""
        return y.y[:0]

    def charge(self, sites: int) -> float:
        """Return its penalty in nats. A pocket pays for being put at the best of the sites."""
        return self.shape.has_pocket * math.log(sites)


class AlongDirections(KernelBlock):
    """It is tried if the outputs suggest as many directions as it has, and starts from those."""

    def suits(self, y: Outputs) -> bool:
        return super().suits(y) and self.shape.structure == Directions(len(y.directions))

    def start(self, y: Outputs) -> Tensor:
        return y.directions.flatten()


STRAIGHT = [("identity", noise) for noise in ("none", "constant", "known")]
WITH_TRENDS = [*STRAIGHT, *((link, "binary") for link in NOISES["binary"].links)]

KERNELS = {
    "Matérn 5/2": KernelBlock(Shape(matern52)),
    "squared exponential": KernelBlock(Shape(rbf)),
    "Matérn 3/2": KernelBlock(Shape(matern32)),
    "product Matérn 3/2": KernelBlock(Shape(matern32, is_product=True)),
    "plane and Matérn 5/2": KernelBlock(Shape(matern52, trend=1), WITH_TRENDS),
    "parabolas and Matérn 5/2": KernelBlock(Shape(matern52, trend=2), WITH_TRENDS),
    "plane, Matérn 5/2 and a pocket": KernelBlock(
        Shape(matern52, trend=1, has_pocket=True),
        [("identity", "none"), ("identity", "none, rough")],
    ),
    "additive and Matérn 5/2": KernelBlock(
        Shape(matern52, structure=Additive()), STRAIGHT, least_inputs=2
    ),
    **{
        f"{words} and Matérn 5/2": AlongDirections(
            Shape(matern52, structure=Directions(count)), least_inputs=tuning.MANY_INPUTS
        )
        for count, words in enumerate(["one direction", "two directions", "three directions"], 1)
    },
}


BETWEEN_SOURCES = math.log(8), 1.5
"""The prior of a fidelity's log lengthscale. Each source may have detail that the others lack."""


@dataclass(frozen=True)
class InputScale:
    """The priors of each input's log lengthscale and of its bend.

    Attributes:
        bend: The standard deviation of the bend, which warps an input towards a log scale.
        shift: How far the mean of the log lengthscale is above the usual one.
        spread: Its standard deviation.
        least_inputs: With fewer inputs than this, the scale is not tried.
    """

    bend: float = 0.0
    shift: float = 0.0
    spread: float = 1.0
    least_inputs: int = 1

    def priors(self, y: Outputs) -> list[MeanAndSpread]:
        """Return the priors of the ``d`` log lengthscales, and then of the ``d`` bends."""
        d = y.U.shape[-1]
        usual = math.log(0.5 * math.sqrt(y.inputs))
        lengths = [(usual + self.shift, self.spread)] * d
        for j in () if y.biases is None else y.biases.columns:
            lengths[j] = BETWEEN_SOURCES
        return lengths + [(0.0, self.bend)] * d


INPUT_SCALES = {
    "as given": InputScale(),
    "bent": InputScale(bend=1.5),
    "few matter": InputScale(shift=3.0, spread=2.0, least_inputs=6),
}
