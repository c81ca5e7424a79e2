"""A distribution of the inputs, in a space that may have whole, fixed and unordered ones."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.special import ndtr

from botorch_levelset.integration import Distributions, Domain, Mapped, Measure, Sample
from botorch_levelset.integration.distribution import InputDistribution, as_laws
from botorch_levelset.integration.measure import is_domain
from botorch_levelset.integration.normal import Copula
from botorch_levelset.integration.rows import Rows
from botorch_levelset.space import tables
from botorch_levelset.space.space import Space
from botorch_levelset.space.uncertain import Scored, has_laws
from botorch_levelset.utils.autograd import kept
from botorch_levelset.utils.tensors import sobol


@dataclass(frozen=True)
class Weighted:
    """The distribution covers the ordered inputs. Each value of a category is equally likely."""

    space: Space
    distribution: Any  # PyTorch's, or by name: laws, or columns of samples
    correlation: Mapping[str, Mapping[str, float]] | None = None

    @property
    def _covered(self) -> list[int]:
        return self.space.where(lambda each: each.is_ordered)

    def _of_covered(self) -> InputDistribution:
        return InputDistribution.of(self.distribution, self.space.bounds[:, self._covered].double())

    @kept
    def copula(self) -> Copula | None:
        """The map from standard normal space, if the distribution has one."""
        space = self.space
        given = self.distribution
        covered = self._covered
        matrix = torch.eye(space.dim, dtype=torch.float64, device=space.bounds.device)
        if has_laws(given):
            laws = [given[space.names[j]] for j in covered]
        elif isinstance(given, Distribution | Sequence) and (read := as_laws(given)):
            laws = read[0]
            index = matrix.new_tensor(covered).long()
            matrix[index.unsqueeze(-1), index] = read[1].to(matrix)
        else:
            return None
        for first, row in (self.correlation or {}).items():
            for second, value in row.items():
                matrix[space.names.index(first), space.names.index(second)] = value
        root = torch.linalg.cholesky(matrix)
        return Copula(dict(zip(covered, laws, strict=True)), root, self._finished)

    @cached_property
    def rows(self) -> Rows | None:
        if not isinstance(self.distribution, Mapping) or has_laws(self.distribution):
            return None
        return Rows(tables.points(self.space, self.distribution, "distribution").double())

    def check(self) -> None:
        space = self.space
        given = self.distribution
        if self.rows is None and any(r.is_equality for c in space.constraints for r in c.linear):
            raise ValueError(
                "A distribution gives no weight to the points that keep an equality. Leave one of "
                "its inputs out, and compute it in the simulator."
            )
        for name in given if has_laws(given) else ():
            if not space.inputs[name].is_ordered:
                raise ValueError(f"{name!r} cannot have a law, as it is {space.inputs[name]}.")
        if self.rows is not None:
            medians = self.rows.X[:, self._covered].median(0).values
        elif has_laws(given) and self.copula is not None:
            medians = self.copula(0 * self.copula.root[0])[self._covered]
        else:
            medians = self._of_covered().median
        for j, value in zip(self._covered, medians.tolist(), strict=True):
            lower, upper = space.parameters[j].limits
            if not lower <= value <= upper:
                raise ValueError(
                    "The bounds must hold most of the distribution, but the median of "
                    f"{space.names[j]!r} is {value:g}, outside ({lower:g}, {upper:g}). Check the "
                    "units and the order."
                )
        if self.correlation is not None and not has_laws(given):
            read = None if self.rows is not None else as_laws(given)
            if read is None or read[1].triu(1).any():
                raise ValueError("correlation needs a distribution with one law for each input.")

    @cached_property
    def outside(self) -> dict[str, float]:
        """The probabilities of each input beyond its bounds, and of a broken constraint."""
        space = self.space
        covered = self._covered
        lower, upper = space.bounds.double()
        steps = lower.new_tensor([(each.count or math.inf) - 1 for each in space.parameters])
        half = (upper - lower) / steps.clamp_min(1) / 2  # What rounds to an end is inside.
        lower, upper = (lower - half)[covered], (upper + half)[covered]
        if self.copula is not None:
            ends = zip(self.copula.laws.values(), lower.tolist(), upper.tolist(), strict=True)
            masses = [law.mass_outside(*pair) for law, *pair in ends]
        else:
            sample = self.measure.draw(2**14, seed=0)
            X = sample.X[:, covered]
            masses = (sample.weights @ ((lower > X) | (upper < X)).double()).tolist()
        outside = {repr(space.names[j]): mass for j, mass in zip(covered, masses, strict=True)}
        if space.constraints:
            sample = self.measure.draw(2**15, seed=0)
            is_inside = (sample.X.clamp(*space.bounds.double()) == sample.X).all(-1)
            is_barred = ~space.allows(sample.X[is_inside])
            outside["the constraints"] = float(sample.weights[is_inside][is_barred].sum())
        return outside

    @property
    def of_codes(self) -> Distributions:
        """Its density at whole points, by which a local criterion weighs them."""
        if self.copula is not None and (has_laws(self.distribution) or self.correlation):
            return _InScores(self.copula)
        if self.rows is not None or len(self._covered) == self.space.dim:
            return self.rows or self.distribution
        return _Padded(self._of_covered(), self._covered, self.space.dim, in_cube=False)

    @cached_property
    def measure(self) -> Domain:
        if self.copula is not None:
            return self.copula.measure
        if self.rows is not None:
            return self.rows
        if is_domain(self.distribution):
            return self.distribution
        if not self._mended:
            return self._of_covered()
        return Mapped(_Padded(self._of_covered(), self._covered, self.space.dim), self._placed)

    @cached_property
    def _mended(self) -> list[int]:
        """The columns for which not every real number will do."""
        return self.space.where(lambda p: p.count or not (p.is_linear or isinstance(p, Scored)))

    def _finished(self, X: Tensor) -> Tensor:
        return self._placed(X.where(self._is_covered, ndtr(X))) if self._mended else X

    @kept
    def _is_covered(self) -> Tensor:
        return self.space.bounds.new_tensor([p.is_ordered for p in self.space.parameters]).bool()

    def _placed(self, X: Tensor) -> Tensor:
        columns = list(X.unbind(-1))
        for j in self._mended:
            each = self.space.parameters[j]
            x = columns[j]
            if not each.is_ordered:
                columns[j] = each.quantile(x)
                continue
            x = each.rounded(x.detach()) + (x - x.detach())  # with the slope between its values
            columns[j] = x.where(each.admits(x), x.clamp(*each.limits))  # A log has no zero.
        return torch.stack(columns, dim=-1)


@dataclass(frozen=True)
class _InScores:
    """The density in standard normal space, which no unit or skew of an input changes."""

    copula: Copula

    def points(self, count: int, seed: int) -> Tensor:
        return self.copula.measure.points(count, seed)

    def draw(self, count: int, seed: int) -> Sample:
        return self.copula.measure.draw(count, seed)

    def log_density(self, X: Tensor) -> Tensor:
        return -self.copula.lifted(X).square().sum(-1) / 2

    log_draw_density = log_density


@dataclass(frozen=True)
class _Padded:
    """A measure on some columns, with the rest uniform between 0 and 1, or else just flat."""

    measure: Measure
    columns: list[int]
    dim: int
    in_cube: bool = True

    def _filled(self, X: Tensor, seed: int) -> Tensor:
        # Columns of two Sobol sequences would be in step, so these come from later dimensions.
        U = sobol(len(X), X, seed, dim=X.shape[-1] + self.dim)[:, X.shape[-1] :]
        return U.index_copy(-1, X.new_tensor(self.columns).long(), X)

    def points(self, count: int, seed: int) -> Tensor:
        return self._filled(self.measure.points(count, seed), seed)

    def draw(self, count: int, seed: int) -> Sample:
        sample = self.measure.draw(count, seed)
        return Sample(self._filled(sample.X, seed), sample.weights)

    def _cut(self, X: Tensor, log_density: Tensor) -> Tensor:
        rest = X[:, [j for j in range(self.dim) if j not in self.columns and self.in_cube]]
        return log_density.where(((rest >= 0) & (rest <= 1)).all(-1), -torch.inf)

    def log_density(self, X: Tensor) -> Tensor:
        return self._cut(X, self.measure.log_density(X[:, self.columns]))

    def log_draw_density(self, X: Tensor) -> Tensor:
        return self._cut(X, self.measure.log_draw_density(X[:, self.columns]))
