"""The choice of a model from the data, for ``model="auto"``."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from botorch_levelset.belief.sites import SiteBelief
from botorch_levelset.models import HeteroskedasticGP, KrigingGP, ProbitGP, StudentTGP
from botorch_levelset.models.base import SiteGP
from botorch_levelset.models.probit import are_labels
from botorch_levelset.study.choices import Factory
from botorch_levelset.study.results import Results


def _exact_kriging(train_X: Tensor, train_Y: Tensor, input_transform: Any) -> KrigingGP:
    return KrigingGP(train_X, train_Y, torch.zeros_like(train_Y), input_transform=input_transform)


KINDS: dict[str, Factory] = {
    "no noise": _exact_kriging,
    "constant noise": KrigingGP,
    "input-dependent noise": HeteroskedasticGP,
    "heavy-tailed noise": StudentTGP,
    "binary outputs": ProbitGP,
    "known noise": KrigingGP,
}
EXACT, CONSTANT, VARYING, HEAVY, BINARY, KNOWN = KINDS

FEW_RUNS = 20
"""Fewer runs than this cannot tell kinds of noise apart."""
FAINT = 2e-5
"""Noise above this share of the variance is kept: to take it for detail costs far more."""
REVISIT = 1.5
"""The costlier models are tried again once the runs have grown by this factor."""
MARGIN = 2.0
"""How far their log evidence must exceed that of constant noise, to pay for more parameters."""
SKEW = 1.5
"""Outliers count as one-sided from this z-score. It is low, as the wrong model moves the answer."""


@dataclass(frozen=True)
class Choice:
    """The kind of model that a study uses, and why. Print it for a sentence."""

    kind: str
    reason: str
    runs: int = 0  # how many runs the costlier models were last compared on

    def __str__(self) -> str:
        return f"{self.kind}: {self.reason}"


def is_binary(Y: Tensor, threshold: float | None) -> bool:
    """Whether there are two labels, and the threshold can be a probability or their sign."""
    if not are_labels(Y) or Y.min() == Y.max():
        return False
    return not threshold or bool(Y.min() == 0 and 0 < threshold < 1)


def choose(
    results: Results, threshold: float | None, last: Choice | None, fit: Callable[[str], Any]
) -> tuple[Choice, SiteGP]:
    """Return the kind that suits the runs, with its model. ``fit`` fits one kind to them."""
    if is_binary(results.Y, threshold):
        return Choice(BINARY, "every output is one of two labels."), fit(BINARY)
    if results.Yvar is not None:
        return Choice(KNOWN, "every run comes with its standard error."), fit(KNOWN)
    runs = len(results)
    is_due = last is None or runs >= REVISIT * last.runs
    if last is not None and last.kind in (VARYING, HEAVY) and not is_due:
        return last, fit(last.kind)

    plain = fit(CONSTANT)
    noise, base = float(plain.likelihood.noise.detach()), _log_evidence(plain)
    ties = len(results.sites) < runs
    if noise < (1e-3 if ties else FAINT) and not results.replicates_differ:
        exact = fit(EXACT)
        if ties or _log_evidence(exact) > base:
            return Choice(EXACT, "the outputs are explained as well without any."), exact
    if runs < FEW_RUNS:
        return Choice(CONSTANT, f"{runs} runs are too few to show more."), plain
    if last is not None and last.kind == CONSTANT and not is_due:
        return last, plain

    heavy, varying = fit(HEAVY), fit(VARYING)
    gains = {HEAVY: _log_evidence(heavy) - base, VARYING: _log_evidence(varying) - base}
    best = max(gains, key=gains.__getitem__)
    choice = partial(Choice, runs=runs)
    if gains[best] <= MARGIN:
        return choice(CONSTANT, "neither heavy tails nor varying noise fit clearly better."), plain
    evidence = f"its log evidence is {gains[best]:.1f} above that of constant noise"
    if best == VARYING:
        return choice(VARYING, f"{evidence}."), varying
    if not (side := _skew(heavy, results)):
        return choice(HEAVY, f"{evidence}, and the outliers fall on both sides."), heavy
    reason = (
        f"heavy tails fit better, but the outliers are mostly {side}, "
        "and a model that discounts them would miss the mean."
    )
    return choice(CONSTANT, reason), plain


@torch.no_grad()
def _log_evidence(model: SiteGP) -> float:
    """Return the log density of the outputs in the user's units, at the best constant mean."""
    belief = model.belief()
    assert isinstance(belief, SiteBelief)
    evidence = model.log_evidence() - len(model.data.Y) * belief.prior.outcomes.scale.log()
    if (root := belief.solution.trend_root) is not None:  # It was integrated out: undo that.
        evidence = evidence - root.abs().log().sum() - math.log(math.tau) / 2
    return float(evidence)


def _skew(model: SiteGP, results: Results) -> str | None:
    """Return the side that the outliers are mostly on, unless they are balanced."""
    residuals = results.Y[:, 0] - model.belief().marginals(results.X)[0][:, 0]
    scaled = residuals / residuals.abs().median().clamp_min(1e-300)
    excess = scaled - scaled.clamp(-2, 2)
    # Under symmetry both are about standard normal. One counts outliers, the other weighs them.
    scores = [each.sum() / each.norm().clamp_min(1e-300) for each in (excess.clamp(-3, 3), excess)]
    lean = max(scores, key=abs)
    # A score cannot exceed the root of their number, so very few need a test of their own.
    if abs(lean) < SKEW and scaled.min() < -4 and scaled.max() > 4:
        return None
    return "high" if lean > 0 else "low"
