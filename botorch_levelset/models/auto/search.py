"""Fitting the candidates, a batch at a time, and keeping those that predict best."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from botorch_levelset.inference import newton
from botorch_levelset.inference.linalg import checked_once, dot
from botorch_levelset.inference.links import Links
from botorch_levelset.inference.newton import Hyperparameters, Regressions
from botorch_levelset.inference.quasi_likelihood import Linearisation, Runs, noise_features
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.models.auto import scores
from botorch_levelset.models.auto.outputs import Outputs
from botorch_levelset.models.auto.skew import chance_of_rare_events, chance_of_skew
from botorch_levelset.models.auto.table import (
    INPUT_SCALES,
    KERNELS,
    NOISES,
    Candidate,
    links_of,
    noises_of,
    pairs_for,
    priors_of,
)
from botorch_levelset.models.auto.trends import Trends

PLAIN = "Matérn 5/2", "as given"
WITH_TRENDS = [
    *(("identity", noise) for noise in ("none", "constant", "known")),
    *((link, "binary") for link in NOISES["binary"].links),
]
ALIVE = 6
"""The most candidates that a mixture keeps."""
SCREENING_SITES = 200
"""The whole table is tried on at most this many distinct inputs, and its best on all. Labels get
three times as many: near the contour each is all but a toss of a coin, and so few show nothing."""
MATRIX_ENTRIES = 4e6
"""Fewer candidates stay alive once their covariance matrices would have more entries in all."""
CHARGE = 1.0
"""In nats, for each hyperparameter that the data set, as it has seen the run that is left out."""
LINK_CHARGE = 2.0
"""In nats, for any link but the identity. There are many, and one of them wins by luck."""
NEGLIGIBLE = 8.0
"""A candidate this many nats behind the best is dropped."""


@dataclass(frozen=True)
class Fits:
    """Candidates with their hyperparameters and their scores."""

    candidates: Sequence[Candidate]
    theta: Tensor  # P x m
    score: Tensor  # P
    skew: Tensor  # P: the chance of skewed noise, if a candidate would not follow it, else zero

    def __getitem__(self, members: list[int]) -> Self:
        chosen = [self.candidates[i] for i in members]
        return type(self)(chosen, self.theta[members], self.score[members], self.skew[members])

    def __add__(self, more: Self) -> Self:
        pairs = (self.theta, more.theta), (self.score, more.score), (self.skew, more.skew)
        return type(self)([*self.candidates, *more.candidates], *map(torch.cat, pairs))

    @property
    def log_weights(self) -> Tensor:
        """If the noise is skewed, only the candidates that follow its mean count, however well the
        others predict single runs."""
        is_robust, log_weights = self.skew > 0, self.score.log_softmax(0)
        if is_robust.all() or not is_robust.any():
            return log_weights
        skew = self.score.masked_fill(~is_robust, -torch.inf).softmax(0) @ self.skew
        of_the_mean = self.score.masked_fill(is_robust, -torch.inf).log_softmax(0)
        return torch.logaddexp(
            (1 - skew).clamp_min(1e-9).log() + log_weights, skew.log() + of_the_mean
        )

    def by_kernel(self) -> Self:
        return self[sorted(range(len(self.candidates)), key=self.candidates.__getitem__)]

    def best(self, count: int, by: slice = slice(None)) -> Self:
        """Keep the best fit of each of the best candidates, or of those parts of them."""
        leaders: dict[tuple[str, ...], int] = {}
        # The best of those that follow the mean stands for them all, lest they split their weight.
        merit, follows = self.log_weights, self.skew == 0
        shares = merit.masked_fill(~follows, -torch.inf)
        if follows.any():
            merit[shares.argmax()] = shares.logsumexp(0)
        for i in merit.argsort(descending=True, stable=True).tolist():
            leaders.setdefault(self.candidates[i][by], i)
        return self[[*leaders.values()][:count]]


@dataclass(frozen=True)
class Batch:
    """Some candidates, in the order of their kernels, set up on the data."""

    regressions: Regressions
    runs: Runs
    priors: newton.Priors

    @classmethod
    def of(cls, candidates: Sequence[Candidate], y: Outputs, links: Links) -> Self:
        U = y.U
        bends = any(INPUT_SCALES[each.input_scale].bend for each in candidates)
        trends = Trends.of(candidates, y)
        known = None if trends is None else (H := trends(U)) @ H.mT
        return cls(
            Regressions(
                [KERNELS[each.kernel] for each in candidates], U, bends, constant=1.0, known=known
            ),
            Runs(U, y.y, y.variance, y.groups, links, noises_of(candidates, U)),
            priors_of(candidates, y),
        )

    def noise_part(self, theta: Tensor) -> Tensor:
        return Hyperparameters.of(theta, self.runs.U.shape[-1]).noise

    def settled(self, theta: Tensor, steps: int) -> Linearisation:
        """Linearise and solve in turn, at fixed hyperparameters, until the fit stands still."""
        state, runs, noise = self.runs.start(), self.runs, self.noise_part(theta)
        is_linear = runs.noises.is_exact | ((runs.links.power == 1) & ~runs.noises.is_heavy)
        if is_linear.all() and runs.sides is None:
            return state
        K, before = self.regressions.covariance(theta)[0], state.f
        for step in range(steps):
            data = state.observations
            solved = self.regressions.solve(K, data.y, data.noise * data.factor(noise))[0]
            state, (mean, variance) = state.refined(solved, noise), solved.posterior
            if step and ((mean - before).square() < 0.01 * variance + 1e-12).all():
                break
            before = mean
        return state


@checked_once
def fitted(start: Fits, y: Outputs, steps: int, settling: int) -> Fits:
    """Climb from these hyperparameters, and score where that ends."""
    start = start.by_kernel()
    batch = Batch.of(start.candidates, y, links_of(start.candidates, y))
    state = batch.settled(start.theta, settling)

    def slope_at(theta: Tensor) -> newton.Slope:
        nonlocal state
        slope = batch.regressions.slope(theta, state.observations)
        state = state.refined(slope.solved, batch.noise_part(theta))
        return slope

    peak = newton.climb(slope_at, start.theta, batch.priors, steps, tolerance=0.02)
    runs, (mean, variance) = batch.runs, peak.slope.solved.left_out
    coefficients = batch.noise_part(peak.theta)
    log_noise = dot(noise_features(runs.links, y.U, mean), coefficients)
    noise = log_noise.clamp(-40, 40).exp() * ~runs.noises.is_smooth
    variance, noise = variance + noise * runs.noises.is_exact, noise * ~runs.noises.is_exact
    mean, variance, noise = map(y.groups.spread, (mean, variance, noise))
    if y.variance is not None:
        noise = (y.variance.log() - 2 * runs.links.log_slope(mean)).clamp(-40, 40).exp()
    score = scores.score(y, mean, variance, noise, runs.links, runs.noises, coefficients)
    spread = torch.linalg.inv_ex(peak.curvature).inverse
    counts = (1 - (batch.priors.information * spread).sum(-1)).clamp(0, 1)
    batch.noise_part(counts)[:, :1] = ~runs.noises.is_smooth  # even where it has fallen to nothing
    skew = chance_of_skew(state, state.observations.factor(coefficients))
    skew = skew.maximum(chance_of_rare_events(state, y, mean))
    charge = CHARGE * counts.sum(-1) + LINK_CHARGE * (runs.links.power[:, 0] != 1)
    return Fits(start.candidates, peak.theta, (score - charge).nan_to_num(-1e300), skew)


def _fresh(candidates: Sequence[Candidate], y: Outputs, shrink: float) -> Fits:
    """Start from the priors, with lengthscales that many times shorter."""
    theta = priors_of(candidates, y).centre.clone()
    theta[:, : y.U.shape[-1]] -= math.log(shrink)
    return Fits(candidates, theta, *theta.new_zeros(2, len(theta)))


def _screened(y: Outputs, alive: Fits | None, kernels: list[str]) -> Fits:
    """Try every link and noise with one kernel, and then the best of them with every kernel."""
    (n, d), pairs = y.U.shape, pairs_for(y)
    # A trend takes a run for each coefficient before it can predict any other.
    trended = [
        Candidate(name, "as given", *pair)
        for name, shape in KERNELS.items()
        for pair in pairs
        if 0 < shape.trend * d < n - 2 and pair in WITH_TRENDS
    ]
    start = _fresh([*(Candidate(*PLAIN, *pair) for pair in pairs), *trended], y, shrink=2)
    first = fitted(start, y, steps=7, settling=0)
    count = 1 if y.is_binary else 3
    leaders = (first if alive is None else first + alive).best(count, by=slice(2, None))
    scales = [name for name, scale in INPUT_SCALES.items() if d >= scale.least_inputs]
    shapes = [(kernel, scale) for kernel in kernels for scale in scales]
    variants = replace(
        leaders[[i for i in range(len(leaders.candidates)) for _ in shapes]],
        candidates=[
            Candidate(*shape, *each[2:]) for each in leaders.candidates for shape in shapes
        ],
    )
    # A wiggly function has a peak of its own, which a climb from long lengthscales takes for noise.
    wiggly = _fresh([Candidate(*PLAIN, *leaders.candidates[0][2:])], y, shrink=8)
    return first + fitted(variants + wiggly, y, steps=6, settling=2)


def _subsample(y: Outputs, count: int) -> Outputs:
    kept = torch.linspace(0, len(y.U) - 1, count, device=y.U.device).long()
    rows = torch.isin(y.groups.site, kept)
    groups = Replicates.find(y.groups.site[rows, None].double())
    variance = None if y.variance is None else y.variance[rows]
    part = replace(y, U=y.U[kept], y=y.y[rows], variance=variance, groups=groups)
    return part if set(pairs_for(y)) <= set(pairs_for(part)) else y


def search(y: Outputs, alive: Fits | None, screen: bool) -> Fits:
    """Return the candidates that deserve a weight. Without ``screen``, only those alive compete."""
    (n, d), pairs = y.U.shape, pairs_for(y)
    if y.is_flat:
        # The evidence would call the function constant. Assume detail as fine as the runs' spacing.
        only = Candidate(*PLAIN, *pairs[0])
        return _fresh([only], y, shrink=n ** (1 / d))
    if alive is not None:
        kept = [i for i, each in enumerate(alive.candidates) if each[2:] in pairs]
        alive = alive[kept] if kept else None
    count = max(min(ALIVE, int(MATRIX_ENTRIES / n**2)), 1)
    if screen or alive is None:
        most = max(SCREENING_SITES * (3 if y.is_binary else 1), 2 * d + 30)
        few = y if n <= most else _subsample(y, most)
        # A product kernel holds a matrix for each input.
        is_large = d > 20 or d * n**2 >= 1e8
        kernels = [
            name for name, k in KERNELS.items() if not (k.trend or (k.is_product and is_large))
        ]
        rivals = _screened(few, None if alive is None else fitted(alive, few, 2, 3), kernels)
        rivals = rivals.best(max(count - 2, 1) if alive else count)
        alive = rivals if alive is None else alive.best(max(count // 2, 1)) + rivals
        alive = alive[[*{each: i for i, each in enumerate(alive.candidates)}.values()]]
    fits = fitted(alive, y, steps=8, settling=3).best(count)
    log_weights = fits.log_weights
    kept = (log_weights > log_weights.max() - NEGLIGIBLE).nonzero()[:, 0].tolist()
    return replace(fits, score=log_weights, skew=0 * fits.skew)[kept].best(count)
