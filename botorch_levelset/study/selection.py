"""The choice of a model from the data, for ``model="auto"``."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_levelset.belief.sites import SiteBelief
from botorch_levelset.models import HeteroskedasticGP, KrigingGP, ProbitGP, StudentTGP, defaults
from botorch_levelset.models.base import SiteGP
from botorch_levelset.models.probit import are_labels
from botorch_levelset.study.choices import Factory
from botorch_levelset.study.outliers import residuals_of, skew_of
from botorch_levelset.study.results import Results


def _exact_kriging(train_X: Tensor, train_Y: Tensor, input_transform: Any) -> KrigingGP:
    return KrigingGP(train_X, train_Y, torch.zeros_like(train_Y), input_transform=input_transform)


KINDS: dict[str, Factory] = {
    "no noise": _exact_kriging,
    "constant noise": KrigingGP,
    "input-dependent noise": HeteroskedasticGP,
    "heavy-tailed noise": StudentTGP,
    "heavy-tailed, input-dependent noise": partial(StudentTGP, scale="log-linear"),
    "binary outputs": ProbitGP,
    "known noise": KrigingGP,
}
EXACT, CONSTANT, VARYING, HEAVY, HEAVY_VARYING, BINARY, KNOWN = KINDS

FEW_RUNS = 20
"""Fewer runs than this cannot tell kinds of noise apart."""
FAINT = 2e-5
"""Noise above this share of the variance is kept: to take it for detail costs far more."""
REVISIT = 1.5
"""The costlier models are tried again once the runs have grown by this factor, and by its square
from `MANY_RUNS` on."""
MANY_RUNS = 250
MARGIN = 2.0
"""How far their log evidence must exceed that of constant noise, to pay for more parameters."""
OUTLIER = 3.0
"""In standard deviations. A new residual beyond this, and the largest yet, reopens the choice."""


@dataclass(frozen=True)
class Choice:
    """The kind of model that a study uses, and why. Print it for a sentence."""

    kind: str
    reason: str
    runs: int = 0  # how many runs the costlier models were last compared on

    def __str__(self) -> str:
        return f"{self.kind}: {self.reason}"


def kernel_for(kind: str, X: Tensor, threshold: float | None) -> Kernel | None:
    """Return the kernel for that kind of model, or None for the model's own.

    A level set's runs crowd around the contour, so their variance understates the function's. In
    strong noise a fit would shrink it further, to a flat surface that never meets the threshold.
    """
    if threshold is None or kind in (EXACT, BINARY):
        return None
    return defaults.kernel(X, variance=3.0, variance_spread=1.0)


def is_binary(Y: Tensor, threshold: float | None) -> bool:
    """Whether the outputs are labels, and the threshold can be a probability or their sign."""
    if not are_labels(Y):
        return False
    if threshold:  # Rare successes start as all zeros.
        return bool(Y.min() >= 0 and 0 < threshold < 1)
    return bool(Y.min() < Y.max())


def choose(
    results: Results,
    threshold: float | None,
    last: Choice | None,
    fit: Callable[..., Any],
    gaussian_only: bool,
) -> tuple[Choice, SiteGP]:
    """Return the kind that suits the runs, with its model.

    ``fit(kind)`` fits one kind to them, and ``fit(kind, model)`` starts from what that one found.
    """
    if is_binary(results.Y, threshold) and not gaussian_only:
        return Choice(BINARY, "every output is one of two labels."), fit(BINARY)
    if results.Yvar is not None:
        return Choice(KNOWN, "every run comes with its standard error."), fit(KNOWN)
    runs = len(results)
    is_due = last is None or runs >= REVISIT ** (1 + (last.runs >= MANY_RUNS)) * last.runs
    if last is not None and last.kind in (VARYING, HEAVY, HEAVY_VARYING) and not is_due:
        model = fit(last.kind)
        # Skew shows late, and moves the answer for as long as it is missed. So look at every fit.
        if last.kind == VARYING or not skew_of(model, results):
            return last, model

    plain = fit(CONSTANT)
    noise = float(plain.likelihood.noise.detach())
    ties = len(results.sites) < runs
    if noise < (1e-3 if ties else FAINT) and not results.replicates_differ:
        exact = fit(EXACT)
        if ties or _log_evidence(exact) > _log_evidence(plain):
            return Choice(EXACT, "the outputs are explained as well without any."), exact
    if runs < FEW_RUNS:
        return Choice(CONSTANT, f"{runs} runs are too few to show more."), plain
    if last is not None and last.kind == CONSTANT and not is_due:
        size, row = residuals_of(plain, results).abs().max(0)
        if row < last.runs or size < OUTLIER:
            return last, plain
    return (_compare_gaussian if gaussian_only else _compare)(results, plain, fit)


def _compare_gaussian(
    results: Results, plain: SiteGP, fit: Callable[..., Any]
) -> tuple[Choice, SiteGP]:
    varying = fit(VARYING, plain)
    reason = "it fits best of the Gaussian models, which the criterion needs."
    if _log_evidence(varying) > _log_evidence(plain) + MARGIN:
        return Choice(VARYING, reason, len(results)), varying
    return Choice(CONSTANT, reason, len(results)), plain


def _compare(results: Results, plain: SiteGP, fit: Callable[..., Any]) -> tuple[Choice, SiteGP]:
    models = {HEAVY: fit(HEAVY, plain), VARYING: fit(VARYING, plain)}
    models[HEAVY_VARYING] = fit(HEAVY_VARYING, models[HEAVY])
    base, choice = _log_evidence(plain), partial(Choice, runs=len(results))
    gains = {kind: _log_evidence(model) - base for kind, model in models.items()}
    # Its slopes are fitted, not integrated out, so each is charged a nat (Akaike).
    scale_varies = gains[HEAVY_VARYING] - results.X.shape[-1] > gains[HEAVY] + MARGIN
    heavy = HEAVY_VARYING if scale_varies else HEAVY
    best = heavy if gains[heavy] > gains[VARYING] else VARYING
    if gains[best] <= MARGIN:
        return choice(CONSTANT, "neither heavy tails nor varying noise fit clearly better."), plain
    evidence = f"its log evidence is {gains[best]:.1f} above that of constant noise"
    if best == VARYING:
        return choice(VARYING, f"{evidence}."), models[VARYING]
    if not (side := skew_of(models[best], results)):
        return choice(best, f"{evidence}, and no skew shows in the outliers."), models[best]
    reason = (
        f"heavy tails fit better, but the outliers are mostly {side}, "
        "and a model that discounts them would miss the mean. "
        'If they are glitches, pass model="StudentTGP".'
    )
    # A Gaussian model of varying noise can discount outliers too, so it needs the other's word.
    if scale_varies and gains[VARYING] > MARGIN:
        return choice(VARYING, reason), models[VARYING]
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
