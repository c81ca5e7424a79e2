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
from botorch_levelset.inference.newton import Regressions
from botorch_levelset.inference.quasi_likelihood import Linearisation, Runs, noise_features
from botorch_levelset.inference.vecchia_likelihood import VecchiaRegressions
from botorch_levelset.kernels.matrices import Hyperparameters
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
AVERAGING = "identity", "constant"
ALIVE = 6
"""The most candidates that a mixture keeps."""
SCREENING_SITES = 200
"""The whole table is tried on at most this many distinct inputs, and its best on all. Labels get
three times as many: near the contour each is all but a toss of a coin, and so few show nothing."""
MANY_SITES, HEATS = 1000, 600
"""From the first number on, the best of each kind are compared again on the second."""
FITTED_SITES, VECCHIA_SITES = 2500, 5000
"""Hyperparameters are fitted on at most so many: by the exact likelihood, or by Vecchia's."""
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

    regressions: Regressions | VecchiaRegressions
    runs: Runs
    priors: newton.Priors

    @classmethod
    def of(
        cls, candidates: Sequence[Candidate], y: Outputs, links: Links, by_neighbours: bool
    ) -> Self:
        U = y.U
        bends = any(INPUT_SCALES[each.input_scale].bend for each in candidates)
        shapes = [KERNELS[each.kernel] for each in candidates]
        regressions: Regressions | VecchiaRegressions
        if by_neighbours:
            regressions = VecchiaRegressions(
                shapes, U, bends, [Trends.of([each], y.whole) for each in candidates]
            )
        else:
            trends = Trends.of(candidates, y.whole)
            features = None if trends is None else trends(U)
            regressions = Regressions(shapes, U, bends, constant=1.0, features=features)
        runs = Runs(U, y.y, y.variance, y.groups, links, noises_of(candidates, U))
        return cls(regressions, runs, priors_of(candidates, y))

    def noise_part(self, theta: Tensor) -> Tensor:
        return Hyperparameters.of(theta, self.runs.U.shape[-1]).noise

    def settled(self, theta: Tensor, steps: int) -> Linearisation:
        solve = self.regressions.solver(theta)
        return self.runs.start().settled(solve, self.noise_part(theta), steps)


def _climbed(
    start: Fits, y: Outputs, steps: int, settling: int, by_neighbours: bool, tolerance: float
) -> tuple[Batch, newton.Peak, Linearisation, newton.SolvedSlope]:
    """Return the peak, with the last linearisation and the slope that it gave."""
    batch = Batch.of(start.candidates, y, links_of(start.candidates, y.whole), by_neighbours)
    state, is_linear = batch.settled(start.theta, settling), batch.runs.is_linear
    last: tuple[newton.SolvedSlope, Tensor] | None = None

    def slope_at(theta: Tensor) -> newton.Slope:
        nonlocal state, last
        if last is not None and not is_linear:
            state = state.refined(last[0].solved(), batch.noise_part(last[1]))
        last = batch.regressions.slope(theta, state.observations), theta
        return last[0]

    least = 1 if is_linear else 2
    peak = newton.climb(slope_at, start.theta, batch.priors, steps, tolerance, least)
    assert last is not None
    return batch, peak, state, last[0]


@checked_once
def _refitted(only: Fits, y: Outputs, by_neighbours: bool) -> Fits:
    """With no rival there is no score to find, so the last step needs no solve. From within a nat
    of the peak, it ends all but on it."""
    peak = _climbed(only, y, 12, 3, by_neighbours, tolerance=1.0)[1]
    return replace(only, theta=peak.ahead, skew=0 * only.skew)


@checked_once
def fitted(start: Fits, y: Outputs, steps: int, settling: int, by_neighbours: bool = False) -> Fits:
    """Climb from these hyperparameters, and score where that ends."""
    start = start.by_kernel()
    batch, peak, state, slope = _climbed(start, y, steps, settling, by_neighbours, tolerance=0.02)
    runs, solved = batch.runs, slope.solved()
    state, (mean, variance) = state.refined(solved, batch.noise_part(peak.theta)), solved.left_out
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


def _wiggly(leaders: Fits, y: Outputs, shrink: float = 8) -> Fits:
    """Fine detail has a peak of its own, which a climb from long lengthscales takes for noise."""
    return _fresh([Candidate(*PLAIN, *leaders.candidates[0][2:])], y, shrink)


def _screened(y: Outputs, alive: Fits | None, kernels: list[str]) -> Fits:
    """Try every link and noise with one kernel, and then the best of them with every kernel."""
    (n, d), pairs = y.U.shape, pairs_for(y.whole)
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
    variants += _wiggly(leaders, y)
    if AVERAGING in pairs and y.lone_extremes.any():
        # The peak at which they are all noise is found only from there.
        variants += _fresh([Candidate(*PLAIN, *AVERAGING)], y, shrink=1)
        Hyperparameters.of(variants.theta[-1], d).noise[0] = 0
    return first + fitted(variants, y, steps=6, settling=2)


def _rivals(y: Outputs, alive: Fits | None) -> Fits:
    """Screen the whole table, and the candidates that are alive, on a sample of the sites."""
    n, d = y.U.shape
    few = y.sample(max(SCREENING_SITES * (3 if y.is_binary else 1), 2 * d + 30))
    is_large = d > 20 or d * min(n, FITTED_SITES) ** 2 >= 1e8  # A product holds d matrices.
    kernels = [name for name, k in KERNELS.items() if not (k.trend or (k.is_product and is_large))]
    rivals = _screened(few, None if alive is None else fitted(alive, few, 2, 3), kernels)
    if n <= MANY_SITES or len(few.U) >= HEATS:
        return rivals
    # So thin a sample can take smooth detail for roughness, and either for noise.
    best = rivals.best(3, by=slice(0, 1)) + rivals.best(2, by=slice(3, 4))
    best = _with_an_average(best, rivals, d)
    usual = [each for each in pairs_for(y) if each in WITH_TRENDS][-1:]
    for pair in usual:
        best += _fresh([Candidate("squared exponential", "as given", *pair)], y, shrink=2)
    best = _distinct(best if alive is None else best + alive.best(1))
    best += _wiggly(best, y, shrink=max(n ** (1 / d) / 3, 8))  # a few times the runs' spacing
    return fitted(best, y.sample(HEATS), steps=7, settling=2)


def _with_an_average(fits: Fits, others: Fits, d: int) -> Fits:
    """If the noise may be skewed, add the plain candidate that takes most for noise. Others may
    seem to follow its mean now, and take outliers for peaks once their fits are finished."""
    plain = [i for i, each in enumerate(others.candidates) if each[2:] == AVERAGING]
    if not plain or fits.skew.max() <= 1e-6:
        return fits
    noisiest = int(Hyperparameters.of(others.theta[plain], d).noise[:, 0].argmax())
    return _distinct(fits + others[[plain[noisiest]]])


def _distinct(fits: Fits) -> Fits:
    """Keep the last fit of each candidate."""
    return fits[[*{each: i for i, each in enumerate(fits.candidates)}.values()]]


def search(y: Outputs, alive: Fits | None, screen: bool, by_neighbours: bool) -> Fits:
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
        screened = _rivals(y, alive)
        rivals = _with_an_average(screened.best(max(count - 2, 1) if alive else count), screened, d)
        if alive is not None:  # Of two fits of one candidate, the one from more sites is kept.
            alive = alive.best(max(count // 2, 1))
            rivals = _distinct(rivals + alive if n > HEATS else alive + rivals)
        alive = rivals
    some = y.sample(VECCHIA_SITES if by_neighbours else FITTED_SITES)
    if len(alive.candidates) == 1:
        return _refitted(alive, some, by_neighbours)
    fits = fitted(alive, some, 8, 3, by_neighbours).best(count)
    log_weights = fits.log_weights
    kept = (log_weights > log_weights.max() - NEGLIGIBLE).nonzero()[:, 0].tolist()
    return replace(fits, score=log_weights, skew=0 * fits.skew)[kept].best(count)
