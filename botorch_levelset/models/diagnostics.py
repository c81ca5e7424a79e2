"""What a user should know of a model's particles."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Diagnostics:
    """The health of a weighted sample. Print it for a summary.

    Attributes:
        num_particles: Its size.
        ess: The effective sample size. Identical particles count as one.
        rejuvenations: How often the particles have been moved or drawn again.
        acceptance: The share of moves that were accepted the last time, or zero if the last
            rows were too surprising to take in.
        quantiles: For each hyperparameter, its 10%, 50% and 90% quantiles in the user's units, as
            ``3 x 1``, or ``3 x d`` for a lengthscale.
    """

    num_particles: int
    ess: float
    rejuvenations: int
    acceptance: float
    quantiles: dict[str, Tensor]

    @property
    def collapsed(self) -> bool:
        """Whether the particles are too few, or too stuck, to stand for the posterior."""
        return self.ess < 0.25 * self.num_particles or self.acceptance < 0.1

    def __str__(self) -> str:
        lines = [
            f"{self.ess:.0f} effective particles of {self.num_particles}"
            f"{' (collapsed)' * self.collapsed}; {self.rejuvenations} rejuvenations, the last with "
            f"{self.acceptance:.0%} of moves accepted",
            f"{'':22}{'10%':>11}{'50%':>11}{'90%':>11}",
        ]
        for name, table in self.quantiles.items():
            for axis, column in enumerate(table.T.tolist()):
                label = f"{name}[{axis}]" if table.shape[-1] > 1 else name
                lines.append(f"{label:22}" + "".join(f"{value:11.3g}" for value in column))
        return "\n".join(lines)
