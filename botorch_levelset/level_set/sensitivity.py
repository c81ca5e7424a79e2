"""Which inputs matter: Sobol indices of the mean output, with the model's doubt about them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from scipy.special import stdtrit
from torch import Tensor
from torch.nn.functional import one_hot

from botorch_levelset.belief import belief_of
from botorch_levelset.belief.paths import Paths
from botorch_levelset.belief.sites import site_belief
from botorch_levelset.integration import Domain, Sample
from botorch_levelset.level_set.structure import FoundStructure
from botorch_levelset.level_set.volume import Index
from botorch_levelset.readout.base import readout_of
from botorch_levelset.space import Space
from botorch_levelset.space.cut import column_of
from botorch_levelset.utils.seeds import child
from botorch_levelset.utils.tensors import seeded, sobol, sums_by

DRAWS, REPEATS = 256, 8
FEATURES = 256
"""Fourier features carry only the doubt that is left between a path's anchors, so few will do."""
MOST_POINTS = 3000
"""The draws are evaluated at about this many points, and a typical surface at 16 times as many."""

SLABS = 12

Function = Callable[[Tensor], Tensor]


def sobol_indices(function: Function, U: Tensor) -> Tensor:
    """Return the first-order and the total indices, ``... x 2 x d``, of functions of the unit cube.

    ``U`` holds two samples ``A`` and ``B`` side by side. With ``A_j`` for ``A`` with column ``j``
    of ``B``, they are ``E f(B) (f(A_j) - f(A))`` and ``E (f(A_j) - f(A))^2 / 2``, over the variance
    (Saltelli et al. 2010).
    """
    A, B = U.chunk(2, dim=-1)
    swapped = torch.where(torch.eye(A.shape[-1], device=U.device).bool().unsqueeze(1), B, A)
    f = function(torch.cat([A, B, *swapped])).unflatten(-1, (-1, len(U)))
    f = f - f[..., :2, :].mean((-2, -1), keepdim=True)
    f = f / f.abs().amax((-2, -1), keepdim=True).clamp_min(1e-300)  # Squares could overflow.
    change = f[..., 2:, :] - f[..., :1, :]
    variance = f[..., :2, :].square().mean((-2, -1))
    parts = torch.stack([f[..., 1:2, :] * change, change.square() / 2], dim=-3).mean(-1)
    return parts / variance.clamp_min(1e-300)[..., None, None]


def correlation_ratios(values: Tensor, sample: Sample, space: Space) -> Tensor:
    """Return ``Var E(f | x_j) / Var f`` for each input, from ``... x N`` values at a sample.

    It is the first-order index, but needs no independence. The inner mean is taken to be straight
    within each of some `SLABS` of equal mass.
    """
    weights = sample.weights / sample.weights.sum()
    f = values - (values @ weights).unsqueeze(-1)
    f = f / f.abs().amax(-1, keepdim=True).clamp_min(1e-300)  # Squares could overflow.
    between = []
    for parameter, x in zip(space.parameters, sample.X.T, strict=True):
        levels, slab = x.unique(return_inverse=True)
        if parameter.is_ordered and len(levels) > SLABS:
            masses = sums_by(slab, weights, len(levels))
            slab = (SLABS * (masses.cumsum(0) - masses / 2)).long()[slab]
        members = one_hot(slab).to(weights)
        level = members / (weights @ members).sqrt().clamp_min(1e-150)
        tilt = members * (x[:, None] - (weights * x) @ level.square())
        size = (weights @ tilt.square()).sqrt()
        tilt = (tilt / size).where(size > 1e-9 * (x.max() - x.min()) + 1e-300, 0.0)
        # The columns are orthonormal under the weights.
        between.append(((f * weights) @ torch.cat([level, tilt], dim=-1)).square().sum(-1))
    return torch.stack(between, dim=-1) / (f.square() @ weights).clamp_min(1e-300).unsqueeze(-1)


@torch.no_grad()
def explained_alone(model: Model, space: Space, measure: Domain) -> dict[str, Index]:
    """Return those ratios for a model's mean output, with 95% intervals."""

    def ratios(function: Function, count: int, seed: int) -> Tensor:
        sample = measure.draw(count, seed)
        return correlation_ratios(function(sample.X), sample, space)

    rows = _Surfaces.of(model, seed=0).summary(ratios, 1024, 0.95).clamp(0, 1).tolist()
    free = (j for j in range(space.dim) if j not in space.fixed)
    return {space.names[j]: Index.within(*rows[j]) for j in free}


@dataclass(frozen=True)
class _Surfaces:
    """A typical mean output, and draws of it, as functions of ``N x d`` inputs."""

    typical: Function
    draws: Function
    seed: int

    @classmethod
    def of(cls, model: Model, seed: int) -> Self:
        belief = site_belief(belief_of(model))
        if belief is None:
            raise UnsupportedError(
                f'{type(model).__name__} gives no draws of the whole surface. Use model="auto".'
            )
        with seeded(seed, belief.weights.device):
            paths = Paths(belief, torch.Size([DRAWS]), FEATURES)
        readout = readout_of(model)
        leading = readout_of(readout.leading_model())

        def typical(X: Tensor) -> Tensor:
            return leading.belief.weights @ leading.particle_outputs(leading.belief.means(X).mT)

        def draws(X: Tensor) -> Tensor:
            return readout.particle_outputs(paths(X)) if readout.has_link else paths(X).double()

        return cls(typical, draws, seed)

    def summary(
        self, estimator: Callable[[Function, int, int], Tensor], count: int, confidence: float
    ) -> Tensor:
        """Apply an estimator to the surfaces, and return its median and interval as ``... x 3``.

        The estimator takes a surface, a sample's size and a seed.

        A small sample would blur each draw's value. But it errs alike for the draw and for the
        typical surface, which is cheap enough for a large one, so that error is taken out.
        """
        first, *seeds = (child(self.seed, "sample", k) for k in range(1 + REPEATS))
        repeats = torch.stack([estimator(self.typical, 2 * count, seed) for seed in seeds])
        drawn = estimator(self.draws, count, first) - estimator(self.typical, count, first)
        # The scatter of so few repeats is itself unsure, which Student's law allows for.
        scores = drawn.new_tensor(stdtrit(REPEATS - 1, [(k + 0.5) / DRAWS for k in range(DRAWS)]))
        slips = scores.view(-1, *[1] * (drawn.dim() - 1)) * repeats.std(0) / REPEATS**0.5
        tails = drawn.new_tensor([1, 1 - confidence, 1 + confidence]) / 2
        return (drawn + repeats.mean(0) + slips).quantile(tails, dim=0).movedim(0, -1)


@dataclass(frozen=True)
class Sensitivity:
    """How the variance of the mean output divides among the inputs. Print it for a table.

    Each index is a float that also has ``estimate``, ``lower`` and ``upper``.

    Attributes:
        output: The output's name.
        first_order: By input, the share of the variance that it explains by itself.
        total: The share that it has any part in, with other inputs too.
        structure: What the default model has found, if the output is nearly a sum or varies along a
            few directions. Otherwise None.
    """

    output: str
    first_order: Mapping[str, Index]
    total: Mapping[str, Index]
    confidence: float
    structure: FoundStructure | None
    space: Space = field(repr=False)
    _place: Function = field(repr=False)
    _surfaces: _Surfaces = field(repr=False)

    @classmethod
    @torch.no_grad()
    def of(
        cls, model: Model, space: Space, place: Function, output: str, confidence: float, seed: int
    ) -> Self:
        """Estimate the indices of a model's mean output.

        ``place`` maps the unit cube to the inputs, each column by itself.
        """
        surfaces = _Surfaces.of(model, seed)
        d = space.dim

        def indices(function: Function, count: int, seed: int) -> Tensor:
            return sobol_indices(
                lambda U: function(place(U)), sobol(count, space.bounds, seed, 2 * d)
            )

        size = max(2 ** int(math.log2(MOST_POINTS / (d + 2))), 64)
        rows = surfaces.summary(indices, size, confidence).clamp(0, 1).tolist()
        first, total = (
            {
                name: Index.within(*row[j])
                for j, name in enumerate(space.names)
                if j not in space.fixed
            }
            for row in rows
        )
        return cls(
            output,
            first,
            total,
            confidence,
            FoundStructure.of(model, space),
            space,
            place,
            surfaces,
        )

    @torch.no_grad()
    def main_effect(self, name: str) -> dict[str, list[Any]]:
        """Return the mean output along one input, averaged over all the others.

        The columns are ``value``, and the ``estimate`` with its ``lower`` and ``upper`` ends.
        """
        space = self.space
        column = column_of(self.space, name)
        parameter = space.parameters[column]
        like = space.bounds.double()
        shares = torch.linspace(0.002, 0.998, 17, dtype=like.dtype, device=like.device)
        values = self._place(shares[:, None].expand(-1, space.dim))[:, column].unique()
        values = values if parameter.is_ordered else parameter.codes(like)

        def averages(function: Function, count: int, seed: int) -> Tensor:
            X = self._place(sobol(count, like, seed)).repeat(len(values), 1, 1)
            X[..., column] = values[:, None]
            return function(X.flatten(end_dim=1)).unflatten(-1, X.shape[:2]).mean(-1)

        rows = self._surfaces.summary(averages, 64, self.confidence).T.tolist()
        columns = dict(zip(("estimate", "lower", "upper"), rows, strict=True))
        return {"value": [*map(parameter.decode, values.tolist())], **columns}

    def __str__(self) -> str:
        width = max(len(str(name)) for name in [*self.total, "input"])
        lines = [f"{'input':{width}}  {'by itself':20}  in all"]
        for name in sorted(self.total, key=self.total.__getitem__, reverse=True):
            cells = (
                f"{i:.3f} ({i.lower:.3f}-{i.upper:.3f})"
                for i in (self.first_order[name], self.total[name])
            )
            lines.append(f"{name!s:{width}}  " + "   ".join(cells))
        title = (
            f"Shares of the variance of {self.output}, with {100 * self.confidence:g}% intervals"
        )
        return "\n".join([title, *lines, *([str(self.structure)] if self.structure else [])])
