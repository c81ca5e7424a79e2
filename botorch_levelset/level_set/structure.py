"""The structure that the default model has found in many inputs, in the user's names."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.auto.kernels import KERNELS
from botorch_levelset.auto.table import widened
from botorch_levelset.inference.linalg import times
from botorch_levelset.kernels.matrices import Hyperparameters
from botorch_levelset.kernels.structures import Directions
from botorch_levelset.models.auto import AutoGP
from botorch_levelset.space import Space

SHOWN = 6
"""A direction is printed by so many of its largest coefficients."""
LEAST_SHARE = 0.9
"""A structure is reported if it makes up this share of the fitted function's variance."""


@dataclass(frozen=True)
class FoundStructure:
    """A sum of one term for each input, or a function of a few directions. Print it for a sentence.

    Attributes:
        link: What of the output has that form: ``"identity"`` for itself, or such as ``"log"``.
        directions: None for a sum. Each maps the inputs' names to coefficients whose squares add up
            to one, with each input as a share of its range. The steepest comes first.
    """

    link: str
    directions: list[dict[str, float]] | None

    @classmethod
    def of(cls, model: Model, space: Space) -> Self | None:
        """Return that of a default model's best candidate, if it has one."""
        if not isinstance(model, AutoGP):
            return None
        best = model.fits().best(1)
        kernel, _, link, _ = best.candidates[0]
        if (structure := KERNELS[kernel].shape.structure) is None or _share(model) < LEAST_SHARE:
            return None
        if not isinstance(structure, Directions):
            return cls(link, None)
        d = model.observed.U.shape[-1]
        own = widened(Hyperparameters.of(best.theta, d).structure, structure.size(d))
        rows = torch.linalg.svd(structure.coefficients(own)[0], full_matrices=False).Vh
        rows = rows * rows.gather(-1, rows.abs().argmax(-1, keepdim=True)).sign()
        names = [*_columns(model, space)]
        return cls(link, [dict(zip(names, row, strict=True)) for row in rows.tolist()])

    def __str__(self) -> str:
        what = (
            "The output" if self.link == "identity" else f"Through the {self.link} link, the output"
        )
        if self.directions is None:
            return f"{what} is nearly a sum of one term for each input."
        lines = [f"{what} varies mostly along these directions, in shares of the inputs' ranges:"]
        for each in self.directions:
            ranked = sorted(each.items(), key=lambda pair: -abs(pair[1]))
            terms = [f"{size:+.2f} {name}" for name, size in ranked[:SHOWN]]
            more = [f"and {len(each) - SHOWN} smaller terms"] * (len(each) > SHOWN)
            lines.append("  " + " ".join(terms + more))
        return "\n".join(lines)


def _share(model: AutoGP) -> Tensor:
    """Return the structures' share of the fitted function's variance at the runs."""
    belief = model.belief()
    U = belief.sites
    fitted = times(K := belief.prior.between(U, U), belief.solution.weights)
    structured = belief.prior.covariance.structured  # type: ignore[attr-defined]
    own = times(structured.towards(U)(U, K.zero_()), belief.solution.weights)
    return 1 - belief.weights @ ((fitted - own).var(-1) / fitted.var(-1))


def _columns(model: AutoGP, space: Space) -> Iterator[str]:
    """Name the kernel's columns. A category has one for each of its values."""
    for j, count in Counter(model.observed.sources or range(space.dim)).items():
        name, parameter = space.names[j], space.parameters[j]
        if count == 1:
            yield name
        else:
            codes = parameter.codes(space.bounds).tolist()
            yield from (f"{name} = {parameter.decode(code)}" for code in codes)
