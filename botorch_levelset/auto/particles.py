"""From fitted candidates to particles, which also carry the doubt about each fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_levelset import tuning
from botorch_levelset.auto.fits import Batch, Fits
from botorch_levelset.auto.kernels import KERNELS
from botorch_levelset.auto.noises import NOISES
from botorch_levelset.auto.outputs import Outputs
from botorch_levelset.auto.table import noises_of
from botorch_levelset.auto.tail_doubt import TailDoubt
from botorch_levelset.auto.trends import Trends
from botorch_levelset.belief.labels import matched_noise
from botorch_levelset.belief.mixture import MixtureBelief, RunNoise
from botorch_levelset.belief.noise import GivenNoise
from botorch_levelset.belief.sites import Prior
from botorch_levelset.belief.transforms import Affine, InputMap
from botorch_levelset.belief.vecchia import VecchiaBelief
from botorch_levelset.inference import exact
from botorch_levelset.inference.factor import Factor, Solution
from botorch_levelset.inference.law_members import LawMembers
from botorch_levelset.inference.linalg import JITTER, noisy_cholesky, times
from botorch_levelset.inference.links import Links
from botorch_levelset.inference.newton import Solved, Solver
from botorch_levelset.inference.quasi_likelihood import T_COST, Linearisation, Runs
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.inference.ripples import fitted_ripples, log_ripples
from botorch_levelset.inference.vecchia import Conditioned, Split
from botorch_levelset.kernels.matrices import Hyperparameters
from botorch_levelset.kernels.mixed import MixedCovariance
from botorch_levelset.kernels.structures import Structured
from botorch_levelset.utils.neighbours import sampled
from botorch_levelset.utils.tensors import sobol


@dataclass(frozen=True)
class _UnseenCurvature:
    """For each input that was run at two values only, a parabola that is zero at both."""

    low: Tensor  # d
    high: Tensor
    size: Tensor  # P x 1 x d

    def __call__(self, U: Tensor) -> Tensor:
        x = (U - self.low) / (self.high - self.low).clamp_min(1e-12)
        return self.size * (4 * x * (1 - x)).clamp_min(-1)


def _joined(features: Sequence[Callable[[Tensor], Tensor]], U: Tensor) -> Tensor:
    return torch.cat([each(U) for each in features], dim=-1)


def _shares(weights: Sequence[float], count: int) -> list[int]:
    """Deal out particles in turn to whichever candidate has most weight for each (Sainte-Laguë)."""
    shares = [0] * len(weights)
    for _ in range(count):
        # The square root gives a candidate of little weight its first particle early.
        shares[max(range(len(weights)), key=lambda i: weights[i] ** 0.5 / (shares[i] + 0.5))] += 1
    return shares


def _offsets(shares: Sequence[int], dim: int, like: Tensor) -> Tensor:
    """Return standard normal draws in opposite pairs. An odd one out stays at the peak."""
    draws = torch.special.ndtri(sobol(max(sum(shares), 2), like, seed=0, dim=dim))
    rows = []
    used = 0
    for share in shares:
        half = draws[used : used + share // 2]
        used = used + share // 2
        rows += [0 * draws[: share % 2], half, -half]
    return torch.cat(rows)


class Approximation(NamedTuple):
    """The sizes of a `VecchiaBelief`."""

    inducing: int
    neighbours: int


def mixture_belief(
    fits: Fits,
    links: Links,
    X: Tensor,
    inputs: InputMap,
    y: Outputs,
    count: int,
    may_curve: Tensor,
    approximation: Approximation | None,
) -> MixtureBelief:
    """Condition about ``count`` particles on the sites at ``X``.

    A candidate's particles are drawn from the normal approximation to the posterior of its
    hyperparameters. They share its linearisation.
    """
    U = y.U
    d = y.U.shape[-1]
    shares = _shares(fits.score.softmax(0).tolist(), max(count - 1, 1))
    members = sorted(
        (i for i, share in enumerate(shares) if share), key=fits.candidates.__getitem__
    )
    fits = fits[members]
    links = links[members]
    shares = [shares[i] for i in members]
    batch = Batch.of(fits.candidates, y, links, by_neighbours=approximation is not None)
    fits = replace(fits, theta=batch.laid_out(fits.theta))
    solve = batch.regressions.solver(fits.theta)
    shared = batch.noise_part(fits.theta)
    # Among very many sites some always move, and a step takes seconds.
    state = batch.runs.start(shared).settled(
        solve, shared, steps=20 if approximation is None else 8
    )
    data = state.observations
    priors = batch.priors

    leader = int(fits.score.argmax())
    parent = [i for i, share in enumerate(shares) for _ in range(share)]
    weights = (fits.score.softmax(0) / U.new_tensor(shares))[parent]
    theta = fits.theta[parent]
    if max(shares) > 1:
        information = priors.of_columns(batch.free).information
        if not y.is_flat:
            information = information + batch.regressions.slope(fits.theta, data).information
        offsets = _offsets(shares, information.shape[-1], U)
        root = torch.linalg.cholesky_ex(information).L[parent]
        steps = torch.linalg.solve_triangular(root.mT, offsets.unsqueeze(-1), upper=True)[..., 0]
        steps = batch.placed(steps, torch.zeros_like(theta))
        if state.law_sites is not None:  # `TailDoubt` moves the parameters of a law.
            batch.noise_part(steps).masked_fill_(state.law_sites.members.mask[parent], 0)
        theta = (theta + steps.nan_to_num(0)).clamp(priors.lower[parent], priors.upper[parent])
    tails = None
    laws = LawMembers.of([NOISES[fits.candidates[i].noise].law for i in parent], links[parent])
    if state.law_sites is not None and laws is not None:
        tails = TailDoubt.of(state.law_sites, batch.noise_part(priors.precision), parent, laws)
        batch.noise_part(theta).add_(tails.steps)
    if count > 1:
        at = parent.index(leader)
        doubt = 1 / (len(y.y) + 2)
        rough = _with_unseen_detail(fits[[leader]], priors.centre[[leader]], d)[0]
        if y.biases is not None:
            own, usual = (
                Hyperparameters.of(each, d).structure for each in (rough, priors.centre[leader])
            )
            y.biases.with_unseen_detail(own, usual, shorter=tuning.UNSEEN_DETAIL)
        if tails is not None:  # It has the tail of the leader's middle particle.
            rows = [*range(at), at + shares[leader] // 2, *range(at, len(parent))]
            tails = TailDoubt(*(each[rows] for each in tails))
            batch.noise_part(rough).add_(tails.steps[at])
        parent.insert(at, leader)
        theta = torch.cat([theta[:at], rough[None], theta[at:]])
        weights = torch.cat([weights[:at], U.new_tensor([doubt / (1 - doubt)]), weights[at:]])

    candidates = [fits.candidates[i] for i in parent]
    links = links[parent]
    kinds = noises_of(candidates, U)
    parts = Hyperparameters.of(theta, d)
    values, noise = _sites(state, solve, shared, parent, parts.noise)
    del solve  # It may hold a matrix for every site.
    is_rough = kinds.is_exact & ~kinds.is_smooth
    variance = parts.log_variance.exp()
    found = _unseen_curvature(U, links, y, may_curve), Trends.of(candidates, y)
    features = [each for each in found if each is not None]
    shapes = [KERNELS[each.kernel].shape_for(y) for each in candidates]
    structures = [each.structure for each in shapes]
    covariance = MixedCovariance(
        shapes=shapes,
        lengthscale=parts.log_lengthscale.exp().unsqueeze(1),
        variance=variance.unsqueeze(-1),
        bend=parts.bend.unsqueeze(1) if batch.regressions.bends else None,
        roughness=(parts.noise[:, :1].exp() * is_rough).unsqueeze(-1) if is_rough.any() else None,
        features=partial(_joined, features) if features else None,
        structured=Structured(structures, parts.structure, d) if any(structures) else None,
    )
    prior = Prior(inputs, Affine(U.new_zeros(1), U.new_ones(1)), covariance)
    kind: type[MixtureBelief] = MixtureBelief
    more: dict[str, Any] = {}
    ripples = None
    if approximation is None:
        K = prior.between(U, U)
        solution = exact.solve(K, noise, values if tails is None else values + tails.shifts)
        if tails is not None:  # The shared error widens the posterior, and leaves its mean.
            solution = replace(solution, factor=Factor(noisy_cholesky(K + tails.covariance, noise)))
    else:
        split = Split.of(covariance, U, approximation.inducing, noise[0])
        given, ripples = _with_ripples(split, values[0], noise[0], state, shared)
        kind = VecchiaBelief
        solution = Solution(given.factor, given.w[None])
        more = {"conditioned": given, "neighbours": approximation.neighbours}
    run_noise = RunNoise(
        links, kinds, parts.noise, _known_noise(X, y), 2 * JITTER * variance, ripples
    )
    belief = kind.of(
        prior,
        X,
        solution,
        partial(matched_noise, links.labels) if y.is_binary else run_noise,
        labels=links.labels if y.is_binary else None,
        weights=weights / weights.sum(),
        links=links,
        run_noise=run_noise,
        cut=y.cut,
        biases=y.biases,
        **more,
    )
    scale = torch.ones_like(variance)
    scale[1::3] = tuning.WIDE_VARIANCE if count > 3 and not y.is_binary else 1
    if count > 1 and kinds.is_exact[at] and not y.is_flat:
        # A smooth fit pairs long lengthscales with a vast variance. A rough one needs its own.
        scale[at] = (solution.weights[at] * values[at]).mean().clamp(1e-6, 1)
    return replace(belief, variance_scale=scale)


def _with_unseen_detail(leader: Fits, usual: Tensor, d: int) -> Tensor:
    """Return the hyperparameters of the particle that stands for detail that no run has met yet.

    It is the best candidate with shorter lengthscales, and has the weight of one run in all.
    """
    theta = leader.theta.clone()
    parts = Hyperparameters.of(theta, d)
    priors = Hyperparameters.of(usual, d)
    if KERNELS[leader.candidates[0].kernel].shape.is_for_the_rest:  # It may have nothing left.
        parts.log_lengthscale.clamp_(max=priors.log_lengthscale)
        parts.log_variance.clamp_(min=priors.log_variance)
    parts.log_lengthscale.sub_(tuning.UNSEEN_DETAIL)
    return theta


def _known_noise(X: Tensor, y: Outputs) -> GivenNoise | None:
    """Return the reported noise, smoothed so that it reaches new inputs."""
    if y.variance is None:
        return None
    rows = sampled(X, tuning.SMOOTHED_SITES)
    return GivenNoise(X[rows], (y.groups.sum(y.variance) / y.groups.counts)[rows])


def _with_ripples(
    split: Split, values: Tensor, noise: Tensor, state: Linearisation, coefficients: Tensor
) -> tuple[Conditioned, Tensor | None]:
    """Condition on many sites, and again if they show that the noise varies in finer detail."""
    given = split.given(values, noise)
    kinds = state.runs.noises
    data = state.observations
    is_light = state.runs.is_scattered & ~kinds.is_heavy & ~kinds.saturates
    if state.runs.variance is not None or not is_light.all():
        return given, None
    squares = data.scatter / data.factor(coefficients)
    if (ripples := fitted_ripples(split.U, given.solved, squares[0], data.freedom[0])) is None:
        return given, None
    return split.given(values, noise * log_ripples(split.U, ripples).exp()), ripples


def _sites(
    state: Linearisation, solve: Solver, shared: Tensor, parent: list[int] | slice, own: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the values and the variances that the particles are conditioned on.

    Each has the linearisation of its ``parent``, found at the ``shared`` coefficients of the noise,
    and coefficients of its ``own``.
    """
    kinds = state.runs.noises
    data = state.observations
    if kinds.saturates.any():
        data = state.firmed(state.solved(solve, shared))
    # Roughness is a part of the particles' kernels.
    values = data.y
    noise = data.noise * (~kinds.is_exact | kinds.is_smooth)
    if kinds.has_heavy:
        # The weights that find the fit overstate what the runs tell, by this ratio on average.
        ratio = torch.where(kinds.is_heavy, T_COST, 1.0)
        values = state.f + ratio * (values - state.f)
        noise = ratio * noise
    return values[parent], noise[parent] * times(data.features[parent], own).clamp(-40, 40).exp()


def with_more_runs(
    belief: MixtureBelief, X: Tensor, y: Tensor, variance: Tensor | None
) -> MixtureBelief:
    """Condition on a few more runs, and keep the particles and the earlier runs' linearisation."""
    groups = Replicates.find(X)
    scatter = belief.run_noise
    new = belief.at(X[None, groups.first_row])
    least = JITTER * belief.prior.covariance.diagonal(new.cache.u)
    covariance = cache(lambda: belief.covariance(new, new) / belief.variance_scale.unsqueeze(-1))

    def solve(values: Tensor, noise: Tensor) -> Solved:
        noise = noise.maximum(least)
        R = Factor(noisy_cholesky(covariance(), noise)).dense()
        return Solved(values, noise, times(R, values - new.mean), R.diagonal(dim1=-2, dim2=-1))

    runs = Runs(new.cache.u[0], y, variance, groups, belief.links, scatter.kinds)
    coefficients = scatter.coefficients
    state = runs.start(coefficients, new.mean).settled(solve, coefficients, steps=20)
    return belief.given(new, *_sites(state, solve, coefficients, slice(None), coefficients))


def _unseen_curvature(
    U: Tensor, links: Links, y: Outputs, may_curve: Tensor
) -> _UnseenCurvature | None:
    """Return a random parabola for each input that was run at two values only.

    Such runs fit any curvature, which the evidence would take for none. Nothing in the data gives
    its size, so it is the runs' distance from the threshold.
    """
    low, high = U.aminmax(dim=0)
    is_two_level = ((low == U) | (high == U)).all(0) & (low < high) & may_curve
    if not is_two_level.any():
        return None
    size = (links.latent(y.y) - links.latent(y.y.new_tensor(y.centre))).abs().median(-1).values
    size = size.clamp_min(1) if not y.is_binary else torch.ones_like(size)
    return _UnseenCurvature(
        low, high, size[:, None, None] * is_two_level / is_two_level.sum() ** 0.5
    )
