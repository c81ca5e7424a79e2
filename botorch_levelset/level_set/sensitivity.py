"""Which inputs matter: Sobol indices of the mean output, with the model's doubt about them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor
from torch.special import ndtri

from botorch_levelset._seeds import child
from botorch_levelset._tensors import seeded, sobol
from botorch_levelset.belief import belief_of
from botorch_levelset.belief.mixture import MixtureBelief
from botorch_levelset.belief.paths import Paths
from botorch_levelset.belief.sites import SiteBelief
from botorch_levelset.level_set.volume import Index
from botorch_levelset.models.laplace import LinkedGP
from botorch_levelset.space import Space
from botorch_levelset.space.cut import column_of

DRAWS, REPEATS = 256, 8
MOST_POINTS = 3000
"""The draws are evaluated at about this many points, and a typical surface at 16 times as many."""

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
    change, variance = f[..., 2:, :] - f[..., :1, :], f[..., :2, :].square().mean((-2, -1))
    parts = torch.stack([f[..., 1:2, :] * change, change.square() / 2], dim=-3).mean(-1)
    return parts / variance.clamp_min(1e-300)[..., None, None]


@dataclass(frozen=True)
class Sensitivity:
    """How the variance of the mean output divides among the inputs. Print it for a table.

    Each index is a float that also has ``estimate``, ``lower`` and ``upper``.

    Attributes:
        output: The output's name.
        first_order: By input, the share of the variance that it explains by itself.
        total: The share that it has any part in, with other inputs too.
    """

    output: str
    first_order: Mapping[str, Index]
    total: Mapping[str, Index]
    confidence: float
    _space: Space = field(repr=False)
    _place: Function = field(repr=False)
    _draws: Function = field(repr=False)

    @classmethod
    @torch.no_grad()
    def of(
        cls, model: Model, space: Space, place: Function, output: str, confidence: float, seed: int
    ) -> Self:
        """``place`` maps the unit cube to the inputs, each column by itself.

        A small sample would blur each draw's indices. But it errs alike for the draw and for a
        typical surface, which is cheap enough for a large one, so that error is taken out.
        """
        typical, draws = _surfaces(model, seed)
        d, like = space.dim, space.bounds
        size = max(2 ** int(math.log2(MOST_POINTS / (d + 2))), 64)

        def indices(function: Function, count: int, repeat: int) -> Tensor:
            U = sobol(count, like, child(seed, "indices", repeat), dim=2 * d)
            return sobol_indices(lambda U: function(place(U)), U)

        repeats = torch.stack([indices(typical, 2 * size, 1 + k) for k in range(REPEATS)])
        drawn = indices(draws, size, 0) - indices(typical, size, 0) + repeats.mean(0)
        slip = ndtri(sobol(DRAWS, like, seed, dim=1)).unsqueeze(-1) * repeats.std(0) / REPEATS**0.5
        tails = drawn.new_tensor([1 - confidence, 1, 1 + confidence]) / 2
        # The scatter of so few repeats is itself unsure, so its tails are Student's.
        lower, _, upper = (drawn + 1.25 * slip).quantile(tails, dim=0).clamp(0, 1)
        middle = drawn.quantile(0.5, dim=0).clamp(lower, upper)
        rows = torch.stack([middle, lower, upper], dim=-1).tolist()
        first, total = (
            {
                name: Index.within(*row[j])
                for j, name in enumerate(space.names)
                if j not in space.fixed
            }
            for row in rows
        )
        return cls(output, first, total, confidence, space, place, draws)

    @torch.no_grad()
    def main_effect(self, name: str) -> dict[str, list[Any]]:
        """Return the mean output along one input, averaged over all the others.

        The columns are ``value``, and the ``estimate`` with its ``lower`` and ``upper`` ends.
        """
        space, column = self._space, column_of(self._space, name)
        parameter, X = space.parameters[column], self._place(sobol(64, space.bounds, seed=0))
        shares = torch.linspace(0.002, 0.998, 17, dtype=X.dtype, device=X.device)
        values = self._place(shares[:, None].expand(-1, space.dim))[:, column].unique()
        values = values if parameter.is_ordered else parameter.codes(X)
        X = X.repeat(len(values), 1, 1)
        X[..., column] = values[:, None]
        effects = self._draws(X.flatten(end_dim=1)).unflatten(-1, X.shape[:2]).mean(-1)
        tails = X.new_tensor([1, 1 - self.confidence, 1 + self.confidence]) / 2
        columns = zip(
            ("estimate", "lower", "upper"), effects.quantile(tails, 0).tolist(), strict=True
        )
        return {"value": [*map(parameter.decode, values.tolist())], **dict(columns)}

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
        return "\n".join([title, *lines])


def _surfaces(model: Model, seed: int) -> tuple[Function, Function]:
    """Return a typical mean output, and draws of it, as functions of ``N x d`` inputs."""
    belief = belief_of(model)
    if not isinstance(belief, SiteBelief):
        raise UnsupportedError(
            f'{type(model).__name__} gives no draws of the whole surface. Use model="auto".'
        )
    with seeded(seed, belief.weights.device):
        paths = Paths(belief, torch.Size([DRAWS]))
    link = model.mean_output if isinstance(model, LinkedGP) else Tensor.double

    def typical(X: Tensor) -> Tensor:
        f = belief.marginals(X)[0].mT
        return belief.weights @ (
            belief.links.output(f) if isinstance(belief, MixtureBelief) else link(f)
        )

    return typical, lambda X: link(paths(X))
