"""The even measure on the points that keep a space's constraints, by importance sampling.

A point ``v`` of the unit cube is bent along each axis, to ``u``. Each ``u`` then picks one of the
values that the linear constraints still allow. The point's weight is the Jacobian of both steps, or
zero if it breaks a constraint. The bend is fitted so that the weights are nearly equal.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from botorch_levelset.integration import Sample
from botorch_levelset.integration.focus import effective_size
from botorch_levelset.space.constraints import Constraint
from botorch_levelset.space.parameters import Parameter
from botorch_levelset.space.polytope import NoRoomError, Polytope
from botorch_levelset.utils.seeds import child
from botorch_levelset.utils.tensors import TINY, sobol

PILOT, ROUNDS, BLOCK = 4096, 80, 2**15
LEAST_YIELD = 1e-3
"""A space is refused if fewer of its draws than this count, once all has been tried."""
PRECISION = 2e-3
"""The feasible share is measured to this relative error, if two million draws can do it."""


class Drawn(NamedTuple):
    X: Tensor
    U: Tensor
    log_jacobian: Tensor


@dataclass(frozen=True)
class Bend:
    """A rising, piecewise linear map of each axis of the unit cube (Lepage's VEGAS)."""

    knots: Tensor  # k: closer together in the tails, where a density changes fastest
    edges: Tensor  # d x k: where they go

    @classmethod
    def straight(cls, like: Tensor) -> Self:
        scores = torch.linspace(-3, 3, 23, dtype=torch.float64, device=like.device)
        knots = torch.cat([scores.new_zeros(1), torch.special.ndtr(scores), scores.new_ones(1)])
        return cls(knots, knots.expand(like.shape[-1], -1))

    def __call__(self, V: Tensor) -> tuple[Tensor, Tensor]:
        """Return the bent points and the log of the Jacobian."""
        piece = torch.bucketize(V.contiguous(), self.knots[1:-1])
        slope = (self.edges.diff() / self.knots.diff()).T.gather(0, piece)
        U = self.edges.T.gather(0, piece) + slope * (V - self.knots[piece])
        return U.clamp(0, 1), (slope + TINY).log().sum(-1)

    def fitted(self, U: Tensor, log_weights: Tensor, columns: list[int]) -> Self:
        """Follow the quantiles of a weighted sample, with a little kept for everywhere else."""
        spare = min(0.05, 0.1 / len(columns))
        grid = torch.linspace(0, 1, 256, dtype=U.dtype, device=U.device)
        weights = torch.cat([(1 - spare) * log_weights.softmax(0), 0 * grid + spare / len(grid)])
        ranked, order = torch.cat([U[:, columns].T, grid.expand(len(columns), -1)], -1).sort(-1)
        levels = self.knots[1:-1].expand(len(columns), -1).contiguous()
        at = torch.searchsorted(weights[order].cumsum(-1), levels).clamp_max(len(weights) - 1)
        edges = self.edges.clone()
        # A trace of the old edges keeps two new ones from meeting.
        edges[columns, 1:-1] = ranked.gather(-1, at).lerp(edges[columns, 1:-1], 0.02)
        return replace(self, edges=edges)


@dataclass(frozen=True)
class Feasible:
    """A measure on the unit cube, which `placed` takes to the even one on the feasible points.

    Attributes:
        log_share: The log of the mean weight: without equalities, the feasible share of the box.
        relative_error: Its standard error, which every integral inherits.
        hits: The share of the draws that keep all the constraints.
    """

    parameters: Sequence[Parameter]
    constraints: Sequence[Constraint]
    polytope: Polytope | None
    bend: Bend
    log_share: float = 0.0
    relative_error: float = 0.0
    hits: float = 1.0

    @classmethod
    def of(
        cls, parameters: Sequence[Parameter], constraints: Sequence[Constraint], like: Tensor
    ) -> Self:
        rows = [row for each in constraints for row in each.linear]
        polytope = Polytope.of(rows, parameters, like) if rows else None
        measure = cls(parameters, constraints, polytope, Bend.straight(like))
        if polytope is not None and polytope.limits:
            measure = measure._adapted(polytope.columns[: len(polytope.limits)], [])
        curved = [each for each in constraints if not each.is_linear]
        # Closing in on a region could miss a second one, so that is a last resort.
        if curved and measure._yield(2 * PILOT) < 0.01:
            closer = measure._adapted(list(range(len(parameters))), curved)
            # A part that it has left behind shows only in a few vast weights.
            measure = max(measure, closer, key=lambda each: each._yield(8 * BLOCK))
        return measure._normalised()

    # The map.

    def _drawn(self, V: Tensor) -> Drawn:
        U, log_jacobian = self.bend(V)
        columns = zip(self.parameters, U.unbind(-1), strict=True)
        X = torch.stack([each.quantile(u) for each, u in columns], dim=-1)
        shares = []
        if self.polytope is None:
            return Drawn(X, U, log_jacobian)

        def choose(column: int, lower: Tensor, upper: Tensor) -> Tensor:
            parameter = self.parameters[column]
            first, last = parameter.cdf(lower), parameter.cdf(upper)
            shares.append((last - first).clamp_min(0))
            x = parameter.quantile(first.lerp(last, U[:, column]))
            return x if parameter.count else x.clamp(lower, upper).clamp(*parameter.limits)

        X = self.polytope.walk(X, choose)
        for column in self.polytope.determined:
            parameter = self.parameters[column]
            X[:, column] = parameter.rounded(X[:, column]).clamp(*parameter.limits)
            shares.append(_density(parameter, X[:, column]))
        return Drawn(X, U, log_jacobian + sum((share + TINY).log() for share in shares))

    def placed(self, V: Tensor) -> Tensor:
        return self._drawn(V).X

    def _log_weights(self, V: Tensor) -> Tensor:
        X, _, log_jacobian = self._drawn(V)
        for constraint in self.constraints:
            log_jacobian = log_jacobian.where(constraint.margin(X) >= 0, -torch.inf)
        return log_jacobian.where(log_jacobian > math.log(TINY) + 50, -torch.inf)

    # Fitting it.

    def _cube(self, count: int, seed: int) -> Tensor:
        return sobol(count, self.bend.edges.T, seed)

    def _yield(self, count: int) -> float:
        """Return the number of equal draws that a weighted one is worth."""
        log_weights = torch.cat([*map(self._log_weights, self._cube(count, seed=0).split(BLOCK))])
        return float(effective_size(log_weights).nan_to_num(0)) / len(log_weights)

    def _adapted(self, columns: list[int], curved: Sequence[Constraint]) -> Self:
        """Fit the bend in steps that are small enough for a sample to guide.

        The weights are tempered, and a curved constraint is loosened until a tenth of the points
        keep it, as in the cross-entropy method.
        """
        measure = self
        scale = None
        settled = 0
        for step in range(ROUNDS):
            X, U, log_weights = measure._drawn(self._cube(PILOT, child(0, "bend", step)))
            level = 0.0
            power = 1.0
            if curved:
                margins = torch.stack([each.margin(X) for each in curved])
                scale = margins.abs().median(-1, True).values + TINY if scale is None else scale
                margin = (margins / scale).amin(0).nan_to_num()
                level = min(float(margin.quantile(0.9, interpolation="lower")), 0.0)
                if (is_kept := margin >= level).all():
                    break  # Yes or no gives nothing to steer by.
                U = U[is_kept]
                log_weights = log_weights[is_kept]
            elif not step and effective_size(log_weights) > 0.7 * len(U):
                break
            while effective_size(power * log_weights) < 0.2 * len(U):
                power *= 0.7
            measure = replace(measure, bend=measure.bend.fitted(U, power * log_weights, columns))
            if (settled := settled + (level == 0 and power > 0.6)) == 3:
                break
        return measure

    def _normalised(self) -> Self:
        blocks = []
        for block in range(2**21 // BLOCK):
            blocks.append(self._log_weights(self._cube(BLOCK, child(0, "share", block))))
            log_weights = torch.cat(blocks)
            count = len(log_weights)
            size = float(effective_size(log_weights).nan_to_num(0))
            if size < LEAST_YIELD * count and block >= 3:
                raise NoRoomError
            # Each eighth of a Sobol block is well spread by itself, so their scatter is the error.
            sums = log_weights.softmax(0).view(-1, BLOCK // 8).sum(-1)
            error = float(sums.std() / sums.mean()) / math.sqrt(len(sums))
            if error < PRECISION and size >= LEAST_YIELD * count:
                break
        log_share = float(log_weights.logsumexp(0)) - math.log(count)
        hits = float(log_weights.isfinite().double().mean())
        return replace(self, log_share=log_share, relative_error=error, hits=hits)

    # The measure.

    def _hit(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        # At least 32 are expected, so that there is one.
        V = self._cube(min(math.ceil(max(count, 32) / self.hits), 2**21), seed)
        log_weights = torch.cat([self._log_weights(part) for part in V.split(BLOCK)])
        return V[log_weights.isfinite()], log_weights[log_weights.isfinite()]

    def points(self, count: int, seed: int) -> Tensor:
        return self._hit(count, seed)[0]

    def draw(self, count: int, seed: int) -> Sample:
        V, log_weights = self._hit(count, seed)
        return Sample(V, log_weights.softmax(0))

    def log_density(self, V: Tensor) -> Tensor:
        log_weights = self._log_weights(V.clamp(0, 1)) - self.log_share
        return log_weights.where(((V >= 0) & (V <= 1)).all(-1), -torch.inf)

    def log_draw_density(self, V: Tensor) -> Tensor:
        return (self.log_density(V).isfinite().double() / self.hits).log()


def _density(parameter: Parameter, x: Tensor) -> Tensor:
    """Return the parameter's own density at its values, or their shares, up to a constant."""
    if parameter.count:
        gap = 1e-13 * (x.abs() + 1e-3)
        return parameter.cdf(x + gap) - parameter.cdf(x - gap)
    if parameter.is_linear:
        return torch.ones_like(x)
    t = parameter.warped(x)
    step = 1e-6 * parameter.span(x).diff()
    return step / (parameter.unwarped(t + step) - parameter.unwarped(t - step))
