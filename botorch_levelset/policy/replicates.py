"""How many times a study runs each point."""

from dataclasses import KW_ONLY, dataclass

from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_levelset.belief import Belief
from botorch_levelset.belief.sites import site_belief
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.utils.checks import as_count, as_number, check_choice

MAX_REPLICATES = 1_000_000


@dataclass(frozen=True)
class ASK:
    """Wang's adaptive sequential kriging: run each point as often as the accuracy wanted needs.

    Pass it as a study's ``replicates``. A point of noise variance ``V`` gets ``n > V / target``
    runs, which leaves its posterior variance below the target. A study of the whole surface stops
    once the average posterior variance has stayed below it for two more choices.

    Args:
        target: The mean squared error wanted, in squared units of the output.
        rule: ``"printed"`` takes the paper's ``n > V (1 / target - 1 / prior variance)``, which
            keeps the promise only if the trend is known.
        initial_replicates: The runs at each point of the first design, before ``V`` is known.
        min_replicates: The least ``n``. It takes two runs to measure a variance.
        max_replicates: The greatest ``n``. A point that needs more can be chosen again.

    Example:
        >>> from botorch_levelset import ASK, Study
        >>> study = Study({"x": (0, 1)}, replicates=ASK(0.01, initial_replicates=5), seed=0)
        >>> study.ask_points(2).shape  # five runs at each of two points
        torch.Size([10, 1])
    """

    target: float
    _: KW_ONLY
    rule: str = "guaranteed"
    initial_replicates: int = 10
    min_replicates: int = 2
    max_replicates: int = 1000

    def __post_init__(self) -> None:
        object.__setattr__(self, "target", as_number("target", self.target))
        if self.target <= 0:
            raise ValueError(f"target is a variance and must be positive, but is {self.target}.")
        check_choice("rule", self.rule, ("guaranteed", "printed"))
        as_count("initial_replicates", self.initial_replicates, 2, MAX_REPLICATES)
        least = as_count("min_replicates", self.min_replicates, most=MAX_REPLICATES)
        as_count("max_replicates", self.max_replicates, least)

    def rule_for(self, belief: Belief) -> "Rule":
        precision = 1 / float(self.target)
        if self.rule == "printed":
            gp = site_belief(belief)
            if gp is None or gp.is_model_average:
                raise UnsupportedError(
                    'rule="printed" needs one prior variance, which the model lacks. Leave it out.'
                )
            variance = gp.variance_scale * gp.prior.covariance.diagonal(gp.sites)
            precision -= 1 / float(variance.mean())
        return Rule(precision, self.min_replicates, self.max_replicates)


@dataclass(frozen=True)
class Rule:
    """The number of replicates ``n > precision * V`` for noise variance ``V``, between limits."""

    precision: float
    least: int
    most: int

    def __call__(self, noise: Tensor) -> Tensor:
        """Return ``n`` without its steps, so that a criterion that counts on it stays smooth."""
        return (self.precision * noise + 0.5).clamp(self.least, self.most)

    def counts(self, belief: Belief, X: Tensor) -> Tensor:
        """Return the whole number of runs for each of the ``q x d`` points."""
        noise = belief.weights @ belief.user_noise(belief.at(X.unsqueeze(0)))
        return ((self.precision * noise).floor() + 1).clamp(self.least, self.most).long()


def pending_points(runs: Tensor, replicates: int | ASK) -> Tensor:
    """Return pending runs as a criterion counts them: once for each set of replicates."""
    if not len(runs):
        return runs
    groups = Replicates.find(runs)
    size = replicates if isinstance(replicates, int) else len(runs)
    return runs[groups.first_row].repeat_interleave((groups.counts / size).ceil().long(), 0)
