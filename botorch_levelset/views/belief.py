"""The belief about a summary of the simulator at each design, from the beliefs about its runs.

For each design and each particle, some dozens of paths are drawn through the summary's nodes. They
give its mean and its variance. By Stein's lemma its covariance with a run at ``z`` is
``sum_s w_s c(node s, z)``, where ``w`` is the summary's expected gradient over the same paths.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.special import ndtri

from botorch_levelset.belief import Belief, Level, Points
from botorch_levelset.belief.whole import DiscreteColumns
from botorch_levelset.inference.linalg import inner, steady_cholesky, whiten
from botorch_levelset.utils.autograd import kept, outside_inference_mode
from botorch_levelset.utils.seeds import child
from botorch_levelset.utils.tensors import in_chunks, sobol
from botorch_levelset.views.observed import Observed, coupled
from botorch_levelset.views.quantity import Gap, Quantity
from botorch_levelset.views.source import NoiseShift, Source
from botorch_levelset.views.summaries import Nodes, Pilot, Piloted, Statistic, ViewEffort
from botorch_levelset.views.uncontrolled import Uncontrolled

ROUGH = ViewEffort(scores=128, nodes=12, paths=12)
"""For choosing runs, and for finding where a closer look is needed."""
USUAL = ViewEffort(scores=1024, nodes=32, paths=32)
FINE = ViewEffort(scores=16384, nodes=64, paths=256)
"""For a claim about one design."""

INDUCING = 128
"""The covariance of many designs is taken through so many of their nodes."""


@dataclass(frozen=True)
class Gradients:
    """What a `ViewBelief` keeps of ``N`` designs."""

    view: "ViewBelief"
    nodes: Nodes
    runs: Tensor  # N x S x D: at the nodes
    weights: Tensor  # K x P x N x S: the expected gradient in each source's latent values there
    linear: Tensor  # P x N: the variance that those explain
    common: Tensor  # P x N: the variance from the sample of scores and from the noise's law

    @kept
    def at_nodes(self) -> list[Points]:
        """Each source's belief at all the nodes."""
        return [each.belief.at(self.runs.flatten(end_dim=1)[None]) for each in self.view.sources]

    def cross(self, k: int, runs: Points) -> Tensor:
        """Return the ``... x P x q x N`` covariances of a source's points with the designs."""
        covariance = self.view.sources[k].belief.covariance(runs, self.at_nodes[k])
        covariance = self.view.picked(k, covariance, dim=-3).unflatten(-1, self.runs.shape[:2])
        return torch.linalg.vecdot(covariance, self.weights[k].unsqueeze(1))

    def main_runs(self, count: int) -> Tensor:
        """Return that many nodes' runs: each design's weightiest first, and then the next."""
        order = self.weights.abs().sum((0, 1)).argsort(dim=-1, descending=True, stable=True)
        ranked = self.runs.take_along_dim(order.unsqueeze(-1), dim=1)
        return ranked[:: max(len(ranked) // count, 1)].transpose(0, 1).flatten(end_dim=1)[:count]


@dataclass(frozen=True, kw_only=True, eq=False)
class ViewBelief(Belief):
    """``sign`` times the summary of a quantity, over the uncontrolled inputs and any noise.

    Its points are designs. Runs are the points of `observed`, which owns the noise.
    """

    sources: Sequence[Source]
    picks: Sequence[Tensor]  # each source's particle in each of its own
    uncontrolled: Uncontrolled
    quantity: Quantity
    summary: Statistic
    sign: int
    effort: ViewEffort
    seed: int

    @classmethod
    def of(cls, sources: Sequence[Source], uncontrolled: Uncontrolled, **fields: Any) -> Self:
        first = sources[0].belief
        weights, picks = coupled([each.belief.weights for each in sources])
        chosen = uncontrolled.chosen
        levels = {chosen.index(j): each for j, each in first.whole.levels.items() if j in chosen}
        groups = [[*map(chosen.index, g)] for g in first.whole.one_hot if {*g} <= {*chosen}]
        return cls(
            weights=weights,
            train_X=None if first.train_X is None else first.train_X[:, chosen],
            resolution=weights.new_tensor(1e-297),
            whole=DiscreteColumns(levels, groups),
            sources=sources,
            picks=picks,
            uncontrolled=uncontrolled,
            **fields,
        )

    def level(self, threshold: float, above: bool | None = None) -> Level:
        return (
            self.sources[0].level(threshold, above)
            if self.quantity.is_latent
            else super().level(threshold)
        )

    def log_slope(self, points: Points) -> Tensor | float:
        return self.sources[0].belief.log_slope(points) if self.quantity.is_latent else 0.0

    def overruled(self, region: Source, threshold: float, tie: bool, is_low: bool) -> Self:
        """Return the summary less its threshold, where a region's runs count as low, or as high."""
        quantity = self.quantity
        if self.quantity.is_latent:
            gap = quantity.gaps[0]._replace(threshold=threshold, above=tie)
            quantity = replace(quantity, gaps=[gap])
        is_low = is_low == (self.sign > 0)
        quantity = quantity.overruled(Gap(len(self.sources), 1 if is_low else -1, 0.0), is_low)
        sources = [*self.sources, region]
        weights, picks = coupled([each.belief.weights for each in sources])
        fields: dict[str, Any] = {"weights": weights, "picks": picks, "to_level": float}
        return replace(self, sources=sources, quantity=quantity, **fields)

    def log_doubt(self, X: Tensor, level: Level) -> Tensor:
        """It guides the choice of integration points, for which a rough look will do."""
        return Belief.log_doubt(replace(self, effort=ROUGH), X, level)

    def shared_error(self, level: Level) -> float:
        gaps = self.quantity.gaps
        if self.quantity.is_output:
            return self.sources[0].belief.shared_error(self.sources[0].belief.level(float(level)))
        levels = [level] if self.quantity.is_latent else self.quantity.levels(self.sources)
        pairs = zip(gaps, levels, strict=True)
        return max(self.sources[gap.source].belief.shared_error(at) for gap, at in pairs)

    @property
    def width(self) -> int:
        nodes = self.effort.nodes
        return len(self.sources) * len(self.weights) * nodes * max(nodes, self.effort.paths)

    @property
    def size(self) -> Tensor | float:
        """About how much the summary may vary."""
        if not self.quantity.is_output:
            return self.sources[0].unit if len(self.quantity.gaps) == 1 else 1.0
        source = self.sources[0]
        assert source.belief.train_X is not None
        mean, variance, _ = source.readout.moments(source.belief.train_X[-256:])
        return mean.std(correction=0) + variance.sqrt().median()

    @property
    def nodes(self) -> int:
        return self.effort.nodes * len(self.sources)

    def picked(self, k: int, values: Tensor, dim: int = -2) -> Tensor:
        """Return a source's values for this belief's particles."""
        return values if len(self.sources) == 1 else values.index_select(dim, self.picks[k])

    # Designs.

    @outside_inference_mode
    def at(self, X: Tensor) -> Points:
        """Evaluate ``N x d`` designs. It has no gradient in them: `nearby` is smooth."""
        X = X.double()
        with torch.no_grad():
            designs = X.reshape(-1, X.shape[-1])
            nodes = self.summary.nodes(self._pilot(designs), self.effort, self.seed)
            runs = self.uncontrolled.runs(designs.unsqueeze(1), nodes.U)
            rows = torch.arange(len(designs), device=X.device)
            width = self.width + runs.shape[1] * sum(each.belief.width for each in self.sources)
            found = in_chunks(partial(self._from_paths, nodes, runs), rows, width).permute(2, 1, 0)
        (mean, linear, common, rest), weights = found.tensor_split([4])
        weights = weights.unflatten(0, (len(self.sources), -1)).permute(0, 2, 3, 1).contiguous()
        variance = (linear + common + rest).clamp_min(self.least_variance)
        cache = Gradients(self, nodes, runs, self.sign * weights, linear, common)
        return Points(X, self.sign * mean, variance, cache)

    def _pilot(self, X: Tensor) -> Pilot:
        pilots = [each.pilot or each for each in self.sources]
        levels = [
            at if isinstance(at, float) else at[pilots[gap.source].leader]
            for gap, at in zip(self.quantity.gaps, self._pilot_levels, strict=True)
        ]

        def evaluate(U: Tensor) -> Piloted:
            Z = self.uncontrolled.runs(X.unsqueeze(1), U)
            found = [each.leading(Z, self._noise_scores(U, k)) for k, each in enumerate(pilots)]
            values = [value for value, _ in found]
            if self.quantity.is_output:
                values = [pilots[0].leading_outputs(values[0])]
            stds = [found[gap.source][1] for gap in self.quantity.gaps]
            parts = self.quantity.parts(pilots, values, levels)
            return Piloted(parts, self.quantity.scaled(pilots, stds))

        noises = sum(each.with_noise for each in self.sources)
        dim = max(len(self.uncontrolled) + noises, 1)
        return Pilot(evaluate, self.quantity.join, X[:, 0], dim, self.uncontrolled.has_steps)

    @kept
    def _pilot_levels(self) -> list[Level]:
        return self.quantity.levels([each.pilot or each for each in self.sources])

    def _noise_scores(self, U: Tensor, k: int) -> Tensor:
        """Each noisy source has a score of its own, after those of the inputs."""
        column = len(self.uncontrolled) + sum(each.with_noise for each in self.sources[:k])
        return U[..., column] if self.sources[k].with_noise else U.new_zeros(())

    def _from_paths(self, nodes: Nodes, runs: Tensor, rows: Tensor) -> Tensor:
        """Return, as ``n x P x (4 + K S)``: the mean, three parts of the variance, the gradient."""
        nodes = nodes.of_designs(rows)
        draws = self._normal
        size = runs.shape[1]
        means, errors, roots, scatters = [], [], [], []
        for k, source in enumerate(self.sources):
            belief = source.belief
            points = belief.at(runs[rows, None])
            covariance = belief.covariance(points, points)
            diagonal = (1 + 1e-6) * points.variance + belief.resolution
            root = steady_cholesky(
                covariance.diagonal_scatter(diagonal, 0, -2, -1), belief.resolution
            )
            error = (root @ draws[:, 2 + k * size : 2 + (k + 1) * size].T).permute(3, 0, 1, 2)
            means.append(points.mean)
            errors.append(error * belief.law.stretch(self._stretches))
            roots.append(self.picked(k, root, dim=-3))
            scatters.append(source.scatter(points, self._noise_scores(nodes.U.unsqueeze(1), k)))

        # A path's first two draws are the errors of the sample of scores and of the noise's law.
        slips = draws[:, :2].T[..., None, None].expand(-1, -1, len(rows), len(self.weights))
        errors = [self.picked(k, each) for k, each in enumerate(errors)]
        with torch.enable_grad():
            moved = [each.detach().requires_grad_() for each in (slips, *errors)]
            found = self._summarised(nodes, means, scatters, moved[1:], moved[0])
            slopes = torch.autograd.grad(found.sum(), moved, materialize_grads=True)
        in_slips, weights = slopes[0].mean(1, keepdim=True), [each.mean(0) for each in slopes[1:]]
        line = (in_slips * slips).sum(0) + sum(map(torch.linalg.vecdot, weights, errors))
        pairs = zip(weights, roots, strict=True)
        linear = torch.cat([w.unsqueeze(-2) @ root for w, root in pairs], -1).square().sum((-2, -1))
        parts = found.mean(0), linear, in_slips.square().sum((0, 1)), (found - line).var(0)
        return torch.cat([torch.stack(parts, -1), *weights], -1).detach().nan_to_num()

    def _summarised(
        self,
        nodes: Nodes,
        means: Sequence[Tensor],
        scatters: Sequence[NoiseShift],
        errors: Sequence[Tensor],
        slips: Tensor,
    ) -> Tensor:
        values = []
        for k, source in enumerate(self.sources):
            offset, error = (self.picked(k, each) for each in scatters[k])
            value = self.picked(k, means[k]) + errors[k]
            values.append(
                value + offset + error * slips[1, ..., None] if source.with_noise else value
            )
        if self.quantity.is_output:
            values = [self.sources[0].readout.particle_outputs(values[0]).clamp(-1e150, 1e150)]
        parts = self.quantity.parts(self.sources, values, self._levels)
        return self.summary.of_paths(self.quantity.join(parts), nodes, slips[0])

    @kept
    def _levels(self) -> list[Level]:
        pairs = zip(self.quantity.gaps, self.quantity.levels(self.sources), strict=True)
        return [at if isinstance(at, float) else self.picked(gap.source, at) for gap, at in pairs]

    @kept
    def _normal(self) -> Tensor:
        """Each path's standard normal draws, in opposite pairs and with exact variances."""
        columns = 2 + len(self.sources) * self.effort.nodes
        half = ndtri(
            sobol(self.effort.paths // 2, self.weights, child(self.seed, "paths"), columns)
        )
        half = half * half.square().mean(0).rsqrt()
        return torch.cat([half, -half])

    @kept
    def _stretches(self) -> Tensor:
        """A normal draw for each pair of paths, for a law whose scale is in doubt."""
        half = ndtri(sobol(self.effort.paths // 2, self.weights, self.seed, dim=1))
        return half.repeat(2, 1)[..., None, None]

    def nearby(self, X: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """Return a quick and smooth stand-in around each of ``N x d`` designs, on its own nodes.

        It maps ``J x N x d`` designs to ``J x N x P`` means and standard deviations.
        """
        start = self.at(X)
        nodes, weights = start.cache.nodes, start.cache.weights.abs().transpose(1, 2)

        def on_the_nodes(X: Tensor) -> tuple[Tensor, Tensor]:
            runs = self.uncontrolled.runs(X.unsqueeze(-2), nodes.U).unsqueeze(-3)
            found = [each.belief.at(runs) for each in self.sources]
            scatters = [
                each.scatter(found[k], self._noise_scores(nodes.U.unsqueeze(1), k))
                for k, each in enumerate(self.sources)
            ]
            zero = X.new_zeros(2, 1, 1, 1)
            means = [each.mean for each in found]
            stds = [self.picked(k, each.variance.sqrt()) for k, each in enumerate(found)]
            summary = self._summarised(nodes, means, scatters, [zero[0]] * len(found), zero)
            return self.sign * summary, sum(
                map(torch.linalg.vecdot, weights, stds), 0 * summary + 1e-300
            )

        first_mean, first_size = on_the_nodes(X.double().unsqueeze(0))
        shift = start.mean.mT - first_mean
        linear = start.cache.linear.mT

        def evaluate(X: Tensor) -> tuple[Tensor, Tensor]:
            mean, size = on_the_nodes(X)
            growth = (size / first_size).square() - 1
            return mean + shift, (start.variance.mT + growth * linear).clamp_min(1e-300).sqrt()

        return evaluate

    def covariance(self, a: Points, b: Points) -> Tensor:
        """The linear parts covary through some of ``b``'s nodes, and exactly if those are all.

        The rest of the variance follows them, but for the errors that all designs have in common.
        """
        inducing = b.cache.main_runs(INDUCING).unsqueeze(0)
        covariance = 0 * a.mean.unsqueeze(-1)
        for k, source in enumerate(self.sources):
            belief = source.belief
            points = belief.at(inducing)
            diagonal = (1 + 1e-6) * points.variance + belief.resolution
            among = belief.covariance(points, points).diagonal_scatter(diagonal, 0, -2, -1)
            root = self.picked(k, steady_cholesky(among, belief.resolution), dim=-3)
            second = whiten(root, b.cache.cross(k, points).mT)
            first = second if a is b else whiten(root, a.cache.cross(k, points).mT)
            covariance = covariance + inner(first, second)
        stretch, common = [], []
        for each in (a, b):
            own = (each.variance - each.cache.common) / each.cache.linear.clamp_min(1e-300)
            stretch.append(own.clamp(0, 1e12).sqrt())
            common.append(each.cache.common.sqrt())
        return _outer(*stretch) * covariance + _outer(*common)

    # Runs.

    @kept
    def observed(self) -> Belief:
        beliefs = [each.belief for each in self.sources]
        return beliefs[0] if len(beliefs) == 1 else Observed.of(beliefs)

    def noise(self, points: Points) -> Tensor:
        raise NotImplementedError("No run observes a summary. Ask the belief that is observed.")

    def cross(self, runs: Points, targets: Points) -> Tensor:
        if len(self.sources) == 1:
            return targets.cache.cross(0, runs)
        sources = enumerate(zip(self.sources, runs.cache, strict=True))
        blocks = [
            targets.cache.cross(k, own) / s.belief.resolution.sqrt() for k, (s, own) in sources
        ]
        return torch.cat(blocks, dim=-2)

    def runs_near(self, targets: Points) -> Tensor:
        return targets.cache.main_runs(max(targets.mean.shape[-1], INDUCING))


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return a.unsqueeze(-1) * b.unsqueeze(-2)


def as_view(belief: Belief) -> ViewBelief | None:
    """Return the belief if it is about a summary, and not about what a run observes."""
    return belief if isinstance(belief, ViewBelief) else None
