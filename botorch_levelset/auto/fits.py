"""Fitting a batch of candidates at once, and scoring how well each predicts."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Self

import torch
from torch import Tensor

from botorch_levelset import tuning
from botorch_levelset.auto import scores
from botorch_levelset.auto.bias import chance_of_bias
from botorch_levelset.auto.kernels import INPUT_SCALES, KERNELS
from botorch_levelset.auto.noises import NOISES
from botorch_levelset.auto.outputs import Outputs
from botorch_levelset.auto.table import Candidate, links_of, noises_of, priors_of, widened
from botorch_levelset.auto.trends import Trends
from botorch_levelset.inference import newton
from botorch_levelset.inference.linalg import checked_once, dot
from botorch_levelset.inference.links import Links
from botorch_levelset.inference.newton import Regressions
from botorch_levelset.inference.quasi_likelihood import Linearisation, Runs, noise_features
from botorch_levelset.inference.vecchia_likelihood import VecchiaRegressions
from botorch_levelset.kernels.matrices import Hyperparameters

LAW_PARAMETERS = 6
"""No law of the noise has more. Its slopes are in the first of the noise's coefficients."""


@dataclass(frozen=True)
class Fits:
    """Candidates with their hyperparameters and their scores."""

    candidates: Sequence[Candidate]
    theta: Tensor  # P x m
    score: Tensor  # P
    bias: Tensor  # P: the chance that a wrong law of the noise moves the mean, or zero with no law

    def __getitem__(self, members: list[int]) -> Self:
        chosen = [self.candidates[i] for i in members]
        return type(self)(chosen, self.theta[members], self.score[members], self.bias[members])

    def __add__(self, more: Self) -> Self:
        width = max(self.theta.shape[-1], more.theta.shape[-1])
        theta = [widened(each.theta, width) for each in (self, more)]
        pairs = theta, [self.score, more.score], [self.bias, more.bias]
        return type(self)([*self.candidates, *more.candidates], *map(torch.cat, pairs))

    @property
    def log_weights(self) -> Tensor:
        """The log weights: a softmax of the unbiased candidates' scores, averaged over the biases.

        A biased candidate gets no weight, however well it predicts single runs. If one is biased,
        so are all those with a greater chance of it.
        """
        chances = self.bias.sort().values
        shares = chances.diff(append=chances.new_ones(1))
        scores = self.score.masked_fill(self.bias > chances.unsqueeze(-1), -torch.inf)
        return (shares.log().unsqueeze(-1) + scores.log_softmax(-1)).logsumexp(0).log_softmax(0)

    def by_kernel(self) -> Self:
        return self[sorted(range(len(self.candidates)), key=self.candidates.__getitem__)]

    def best(self, count: int, by: str | None = None) -> Self:
        """Keep the ``count`` best candidates that differ, in the attribute ``by`` if given."""
        leaders: dict[object, int] = {}
        # Candidates that assume no law of the noise split their weight, so the best gets all of it.
        merit = self.log_weights
        is_safe = self.bias == 0
        shares = merit.masked_fill(~is_safe, -torch.inf)
        if is_safe.any():
            merit[shares.argmax()] = shares.logsumexp(0)
        for i in merit.argsort(descending=True, stable=True).tolist():
            candidate = self.candidates[i]
            leaders.setdefault(getattr(candidate, by) if by else candidate, i)
        return self[[*leaders.values()][:count]]


@dataclass(frozen=True)
class Batch:
    """Candidates that are set up on the data to be fitted together, sorted by their kernels.

    Attributes:
        free: The columns of the hyperparameters that a slope has. In many inputs, those that no
            candidate can move would take most of the time.
    """

    regressions: Regressions | VecchiaRegressions
    runs: Runs
    priors: newton.Priors
    free: Tensor | slice

    @classmethod
    def of(
        cls, candidates: Sequence[Candidate], y: Outputs, links: Links, by_neighbours: bool
    ) -> Self:
        U = y.U
        bends = any(INPUT_SCALES[each.input_scale].bend for each in candidates)
        shapes = [KERNELS[each.kernel].shape_for(y) for each in candidates]
        priors = priors_of(candidates, y)
        free = None
        regressions: Regressions | VecchiaRegressions
        if by_neighbours:
            regressions = VecchiaRegressions(
                shapes, U, bends, [Trends.of([each], y.whole) for each in candidates]
            )
        else:
            trends = Trends.of(candidates, y.whole)
            features = None if trends is None else trends(U)
            free = _free_columns(priors, U.shape[-1])
            regressions = Regressions(shapes, U, bends, constant=1.0, features=features, free=free)
        runs = Runs(U, y.y, y.variance, y.groups, links, noises_of(candidates, U))
        return cls(regressions, runs, priors, slice(None) if free is None else free)

    def laid_out(self, theta: Tensor) -> Tensor:
        return widened(theta, self.priors.centre.shape[-1])

    def placed(self, own: Tensor, others: Tensor) -> Tensor:
        """Put values for the `free` columns among those for all."""
        (theta := others.clone())[:, self.free] = own
        return theta

    def noise_part(self, theta: Tensor) -> Tensor:
        return Hyperparameters.of(theta, self.runs.U.shape[-1]).noise

    def settled(self, theta: Tensor, steps: int) -> Linearisation:
        solve = self.regressions.solver(theta)
        coefficients = self.noise_part(theta)
        return self.runs.start(coefficients).settled(solve, coefficients, steps)


def _free_columns(priors: newton.Priors, d: int) -> Tensor | None:
    if d < tuning.MANY_INPUTS:
        return None
    is_free = (priors.lower < priors.upper).any(0)
    Hyperparameters.of(is_free, d).noise[:LAW_PARAMETERS] = True
    return is_free.nonzero()[:, 0]


def _climbed(
    start: Fits, y: Outputs, steps: int, settling: int, by_neighbours: bool, tolerance: float
) -> tuple[Batch, newton.Peak, Linearisation, newton.SolvedSlope]:
    """Maximise the evidence. Return the batch, the optimum, the linearisation and its slope."""
    batch = Batch.of(start.candidates, y, links_of(start.candidates, y.whole), by_neighbours)
    first = batch.laid_out(start.theta)
    state = batch.settled(first, settling)
    is_linear = batch.runs.is_linear
    last: tuple[newton.SolvedSlope, Tensor] | None = None

    held = first.clamp(batch.priors.lower, batch.priors.upper)

    def slope_at(own: Tensor) -> newton.Slope:
        nonlocal state, last
        theta = batch.placed(own, held)
        if last is not None and not is_linear:
            state = state.refined(last[0].solved(), *map(batch.noise_part, (last[1], theta)))
        last = batch.regressions.slope(theta, state.observations), theta
        return last[0]

    least = 1 if is_linear else 2
    priors = batch.priors.of_columns(batch.free)
    peak = newton.climb(slope_at, first[:, batch.free], priors, steps, tolerance, least)
    peak = replace(peak, theta=batch.placed(peak.theta, held), ahead=batch.placed(peak.ahead, held))
    assert last is not None
    return batch, peak, state, last[0]


@checked_once
def refitted(only: Fits, y: Outputs, by_neighbours: bool) -> Fits:
    """Refit one candidate to within one nat of its optimum.

    With no rival it needs no score, so the last Newton step is taken without a check.
    """
    peak = _climbed(only, y, 12, 3, by_neighbours, tolerance=1.0)[1]
    return replace(only, theta=peak.ahead, bias=0 * only.bias)


def _charges(
    candidates: Sequence[Candidate], batch: Batch, peak: newton.Peak, y: Outputs
) -> Tensor:
    """Return what each candidate pays, in nats, for the choices that it made on seeing the runs."""
    priors = batch.priors
    kinds = batch.runs.noises
    n, d = y.U.shape
    spread = torch.linalg.inv_ex(peak.curvature).inverse
    counts = (1 - (priors.of_columns(batch.free).information * spread).sum(-1)).clamp(0, 1)
    counts = batch.placed(counts, torch.zeros_like(peak.theta))
    batch.noise_part(counts)[:, :1] = ~kinds.is_smooth  # even where it has fallen to nothing
    has_law = counts.new_tensor([law is not None for law in kinds.laws])
    has_chosen_link = (batch.runs.links.power[:, 0] != 1) * (1 - has_law)  # A law has its own.
    # A pocket is put at one of the sites.
    own = [NOISES[c.noise].charge + KERNELS[c.kernel].charge(n) for c in candidates]
    charges = (
        tuning.PARAMETER_CHARGE * counts.sum(-1)
        + tuning.LINK_CHARGE * has_chosen_link
        + counts.new_tensor(own)
    )

    # Only its prior tells a shock from a glitch of any size, and noise from fine detail.
    distances = (peak.theta - priors.centre) * priors.precision.sqrt()
    charges = charges + has_law * batch.noise_part(distances)[:, 2].square() / 2
    if not y.deterministic:
        charges = (
            charges
            + Hyperparameters.of(distances, d).log_lengthscale.clamp_max(0).square().sum(-1) / 2
        )
    return charges


def fitted(start: Fits, y: Outputs, steps: int, settling: int, by_neighbours: bool = False) -> Fits:
    """Fit each candidate from these hyperparameters, and score its left-out predictions.

    In many inputs, those with the same kinds of hyperparameter make a batch of their own.
    """
    batches = defaultdict(list)
    is_wide = y.U.shape[-1] >= tuning.MANY_INPUTS
    for i, each in enumerate(start.candidates):
        kinds = INPUT_SCALES[each.input_scale].bend, NOISES[each.noise].tilt
        batches[is_wide and (*kinds, KERNELS[each.kernel].shape.structure)].append(i)
    each_batch = (start[rows].by_kernel() for rows in batches.values())
    return reduce(add, (_scored(each, y, steps, settling, by_neighbours) for each in each_batch))


@checked_once
def _scored(start: Fits, y: Outputs, steps: int, settling: int, by_neighbours: bool) -> Fits:
    batch, peak, state, slope = _climbed(start, y, steps, settling, by_neighbours, tolerance=0.02)
    runs = batch.runs
    solved = slope.solved()
    state = state.refined(solved, batch.noise_part(peak.theta))
    mean, variance = slope.refitting(batch.priors.precision).left_out
    coefficients = batch.noise_part(peak.theta)
    log_noise = dot(noise_features(runs.links, y.U, mean), coefficients)
    noise = log_noise.clamp(-40, 40).exp() * ~runs.noises.is_smooth
    variance = variance + noise * runs.noises.is_exact
    noise = noise * ~runs.noises.is_exact
    mean, variance, noise = map(y.groups.spread, (mean, variance, noise))
    if y.variance is not None:
        log_noise = y.variance.log() + coefficients[:, :1] - 2 * runs.links.log_slope(mean)
        noise = log_noise.clamp(-40, 40).exp()
    by_run = scores.score(y, mean, variance, noise, runs.links, runs.noises, coefficients)
    charge = _charges(start.candidates, batch, peak, y)
    bias = chance_of_bias(state, coefficients, y, by_run)
    return Fits(
        start.candidates, peak.theta, ((by_run * y.say).sum(-1) - charge).nan_to_num(-1e300), bias
    )
