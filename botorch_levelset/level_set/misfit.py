"""Whether a model's own runs contradict it, in plain words."""

import math
import sys
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Self

import torch
from botorch.models.model import Model
from scipy.special import ndtri
from torch import Tensor

from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.readout.base import readout_of
from botorch_levelset.readout.surprises import Surprises
from botorch_levelset.targets import Target
from botorch_levelset.utils.neighbours import SLACK, Tree, sampled

ODDS = 200.0
"""A test fails once the runs favour its alternative by these odds. Under a model that is right,
that has a chance of at most one in as many (Markov's inequality)."""
POCKET = 0.005
"""At most this share of data sets would show a pocket of outliers by chance."""
EXTREME, NEIGHBOURS = 10.0, 10
"""A lone extreme is that many times as far from the threshold as is usual on the other side, and
at most one of that many nearest runs is on its own."""
PAIRS = 5000
"""With more pairs of neighbours than this, a pattern too faint to matter would be found."""


class MisfitWarning(UserWarning):
    """The runs contradict the model, so its answer may be wrong by more than it claims.

    Example:
        >>> import warnings
        >>> from botorch_levelset import MisfitWarning
        >>> warnings.simplefilter("error", MisfitWarning)  # Rather no answer than a doubtful one.
    """


@dataclass(frozen=True)
class Check:
    """The evidence for or against a model. Print it for a few sentences.

    Attributes:
        findings: A sentence for each way in which the runs contradict the model.
        left_out: Each run, scored by a prediction from the other inputs' runs. It is None for a
            model that has no quick way to that.
        forecasts: A study's latest runs, each scored by the prediction made before it was seen.
            Both are for the first output that fails, or else the first.
    """

    findings: tuple[str, ...]
    left_out: Surprises | None
    forecasts: Surprises | None
    _advice: str

    @property
    def passed(self) -> bool:
        return not self.findings

    @classmethod
    def of(
        cls,
        model: Model,
        threshold: float | None,
        forecasts: Surprises | None = None,
        names: Sequence[str] | None = None,
    ) -> Self:
        readout = readout_of(model)
        held_out = readout.score_left_out(threshold)
        findings: list[str] = []
        for runs, when in ((held_out, "from the other runs"), (forecasts, "before they were run")):
            if runs is not None and len(runs):
                findings += [
                    f"Predicted {when}, {each}." for each in _failures(runs, threshold, names)
                ]
        if held_out is not None:
            sites, U = _distinct(held_out)
            if _log_odds_of_a_pattern(sites, U) > math.log(ODDS):
                findings.append(
                    "Neighbouring runs err alike, so what passes for noise has a pattern."
                )
            if _log_odds_of_one_sign(sites.score) > math.log(ODDS):
                findings.append("Nearly all runs lie on one side of what the model expects.")
            findings += _pockets(sites, U, threshold, names)
        advice = "Check those results, and add runs: a jump, a kink or a narrow peak takes many."
        if held_out is not None and threshold is not None and readout.sets_outliers_aside:
            findings += _set_aside(held_out, threshold, names, readout.has_shocks)
        if held_out is not None and readout.misses_fine_detail:
            findings += _far_from_the_rest(_distinct(held_out)[0], names)
        findings += [text for odds, text in readout.noise_evidence() if odds > math.log(ODDS)]
        if not readout.is_flexible:
            advice += ' Or try model="auto" (AutoGP), which allows for more shapes and noises.'
        return cls(tuple(findings), held_out, forecasts, advice)

    @classmethod
    def of_models(
        cls,
        models: Sequence[Model],
        target: Target,
        forecasts: Sequence[Surprises | None] = (),
        names: Sequence[str] | None = None,
    ) -> Self:
        """Check each of a target's models, as the answer reads it."""
        rows = zip_longest(models, target.modelled, forecasts)
        checks = [
            cls.of(each.view(model), each.threshold, seen, names) for model, each, seen in rows
        ]
        if len(checks) == 1 and not target.is_joint:
            return checks[0]
        pairs = zip(target.modelled, checks, strict=True)
        findings = tuple(f"For {part}: {each}" for part, check in pairs for each in check.findings)
        return replace(min(checks, key=lambda check: check.passed), findings=findings)

    def __str__(self) -> str:
        if self.passed:
            count = max(len(runs or ()) for runs in (self.left_out, self.forecasts))
            if not count:
                return "No run could be checked: this model cannot predict its own from the others."
            return f"{count} runs could be checked, and they do not contradict the model."
        return (
            "The runs contradict the model, so the answer may be wrong by more than it claims. "
            f"{' '.join(self.findings)} {self._advice}"
        )

    def warn_unless_passed(self) -> None:
        if self.passed:
            return
        frame = sys._getframe()
        level = 1
        while frame.f_back and frame.f_globals["__name__"].startswith("botorch_levelset."):
            frame = frame.f_back
            level = level + 1
        warnings.warn(str(self), MisfitWarning, stacklevel=level)


def _log_odds(ratios: Tensor) -> float:
    """Return the log odds that some unknown share of the runs follows another law than the model's.

    ``ratios`` holds each run's likelihood under that law over its likelihood under the model.
    """
    shares = ratios.new_tensor([[0.003], [0.01], [0.03], [0.1], [0.3]])
    return float((1 - shares + shares * ratios).log().sum(-1).logsumexp(0) - math.log(len(shares)))


def _failures(
    runs: Surprises, threshold: float | None, names: Sequence[str] | None
) -> Iterator[str]:
    # Against a coin's toss for the side.
    if _log_odds((0.5 / runs.side).where(runs.side < 1, 0.5)) > math.log(ODDS):
        worst = runs[runs.side.argmin()]
        count = max(int((runs.side < 0.05).sum()), 1)
        yield (
            f"{count} of {len(runs)} runs fell on a side that the model all but ruled out; "
            f"the worst, {_described(worst, names)}, had a chance of {float(worst.side):.1g}"
        )
        return
    if threshold is not None:  # Errors far from the threshold do not move the answer.
        distance = (runs.y - threshold).abs()
        runs = runs[distance <= distance.median()]
    # Against errors that are three times as large.
    if _log_odds((runs.score.square() * 4 / 9).exp() / 3) > math.log(ODDS):
        worst = runs[runs.score.abs().argmax()]
        count = max(int((runs.score.abs() > 2.5).sum()), 1)
        yield (
            f"{count} of {len(runs)} outputs{' near the threshold' * (threshold is not None)} "
            f"lay far outside the model's range; the worst is {_described(worst, names)}"
        )


def in_pockets(U: Tensor, z: Tensor) -> Tensor:
    """Return which of ``n`` inputs lie in a cluster of outliers of one sign.

    A cluster is an input with its two nearest, if they are more extreme than chance gives among so
    many. ``z`` holds ``P x n`` normal scores.
    """
    least = max(-float(ndtri((POCKET / (2 * len(U))) ** (1 / 3))), 2.5)
    rows = (z.abs() > least).any(0).nonzero()[:, 0]
    found = torch.zeros_like(z, dtype=torch.bool)
    if len(rows) >= 3:
        around = z[:, Tree(U).nearest(U[rows], 3)]
        found[:, rows] = (around > least).all(-1) | (around < -least).all(-1)
    return found


def _pockets(
    runs: Surprises, U: Tensor, threshold: float | None, names: Sequence[str] | None
) -> Iterator[str]:
    """Look for clusters of outliers. Among thousands of runs only lone ones are expected."""
    found = in_pockets(U, runs.score.unsqueeze(0))[0]
    if (found := found if threshold is None else found & (runs.side < 0.5)).any():
        worst = runs[(runs.score.abs() * found).argmax()]
        yield (
            f"The run {_described(worst, names)} and its nearest neighbours all lay far to one "
            "side of the model's range, so it may have missed a narrow peak or dip there."
        )


def _far_from_the_rest(runs: Surprises, names: Sequence[str] | None) -> Iterator[str]:
    """Look for one or two runs on the wrong side that are far more surprising than the next.

    Among uniform tail chances, the ``k``-th least over the next, to the power ``k``, is uniform.
    That holds too if the model's tails are too heavy, as they are once it has met those runs.
    """
    sizes, rows = runs.score.abs().topk(3)
    log_tails = torch.special.log_ndtr(-sizes)
    for count in (1, 2):
        log_odds = count * (log_tails[count] - log_tails[count - 1]) - math.log(2)
        if log_odds > math.log(ODDS) and runs.side[rows[0]] < 0.05:
            yield (
                f"The run {_described(runs[rows[0]], names)} is far from all the others. It may be "
                "a glitch, or a narrow peak or dip: run that input again."
            )
            return


def _distinct(runs: Surprises) -> tuple[Surprises, Tensor]:
    """Return the first run at each input, and those inputs standardised."""
    runs = runs[Replicates.find(runs.X).first_row]
    return runs, _standardised(runs.X)


def _standardised(X: Tensor) -> Tensor:
    return ((X - X[0]) / X.std(0)).nan_to_num(0, 0, 0)


def lone_extremes(runs: Surprises, threshold: float) -> Tensor:
    """Return each run's signed distance from the threshold if it is a lone extreme, else zero.

    It may be a glitch, a narrow peak, or a rare event that moves the mean all around it.
    The unit is the upper quartile of the distances on the other side.
    """
    sizes = torch.zeros_like(runs.y)
    if len(runs) <= NEIGHBOURS:
        return sizes
    U = _standardised(runs.X)
    for sign in (1, -1):
        beyond = sign * (runs.y - threshold)
        if not (beyond < 0).any():
            continue
        size = beyond / (-beyond[beyond < 0]).quantile(0.75)
        if len(rows := (size > EXTREME).nonzero()[:, 0]):
            nearest = Tree(U).nearest(U[rows], NEIGHBOURS + 1, SLACK * (len(U) > 5000))
            is_lone = (beyond[nearest] > 0).sum(-1) <= 2  # itself, and one more
            sizes[rows] = sign * size[rows].clamp_max(1e100) * is_lone
    return sizes


def _set_aside(
    runs: Surprises, threshold: float, names: Sequence[str] | None, has_shocks: bool = False
) -> Iterator[str]:
    """Look for lone extremes whose sum outweighs the standard error of all the other runs' sum.

    Those that a law with a tail has foreseen are part of the mean already. But one or two runs
    of such a size are too few to tell a tail from a glitch.
    """
    is_unforeseen = runs.side < 0.5
    distances = (runs.y - threshold).abs() * is_unforeseen
    are_large = distances > distances.max() / EXTREME
    are_few = 0 < int(are_large.sum()) <= 2
    sizes = lone_extremes(runs, threshold) * (is_unforeseen & (are_few | (runs.score.abs() > 2.5)))
    is_weighty = float(sizes.sum().abs()) > 2.5 * math.sqrt(len(runs))
    if has_shocks and are_few:  # The model has added them to the mean everywhere.
        sizes = distances * are_large
        is_weighty = True
    if is_weighty:
        worst = runs[sizes.abs().argmax()]
        yield (
            f"{int(sizes.count_nonzero())} of {len(runs)} outputs lay far beyond the threshold, "
            f"alone among their neighbours; the worst is {_described(worst, names)}. If these are "
            "rare events, and not glitches or narrow peaks, they move the mean all around them: "
            "run those inputs again to find out."
        )


def _described(run: Surprises, names: Sequence[str] | None) -> str:
    names = names or [f"x{axis}" for axis in range(len(run.X))]
    place = ", ".join(f"{name}={x:.4g}" for name, x in zip(names, run.X.tolist(), strict=True))
    return f"{float(run.y):.4g} at {place}"


def _log_odds_of_one_sign(scores: Tensor) -> float:
    """Return the log odds that 99% of the residuals have one sign, and not 70%.

    Skewed noise may well put 70% on one side.
    """
    count = int(max((scores > 0.1).sum(), (scores < -0.1).sum()))
    return count * math.log(0.99 / 0.7) + (len(scores) - count) * math.log(0.01 / 0.3)


def _log_odds_of_a_pattern(runs: Surprises, U: Tensor) -> float:
    """Return the log odds that neighbouring inputs have correlated residuals.

    Under a model that is right, two neighbours' leave-one-out errors are if anything opposed.
    """
    rows = sampled(U, PAIRS)
    scores = runs.score.clamp(-2, 2)
    scores = scores - scores.mean()
    products = scores[rows] * scores[Tree(U).nearest(U[rows], 2)[:, 1]]
    # Most pairs count twice. The constant keeps scores that are all tiny from showing anything.
    z = products.sum().clamp_min(0) / (2 * products.square().sum() + 0.1 * len(rows)).sqrt()
    return float(z.square() / 2)
