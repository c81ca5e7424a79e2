"""The runs that come before any model."""

from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.stats import qmc
from torch import Tensor
from torch.special import ndtri

from botorch_levelset._seeds import child
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.integration import Box
from botorch_levelset.integration.normal import Copula
from botorch_levelset.policy.candidates import nearest
from botorch_levelset.policy.designs import latin_hypercube, maximin_latin_hypercube
from botorch_levelset.policy.search import Search
from botorch_levelset.policy.settings import Settings
from botorch_levelset.space.rounding import rounding_of

MOST_OPTIMISED = 1000
"""A larger Latin hypercube is left as it is drawn. Improving it takes long, and gains little."""


def _around_the_median(copula: Copula, U: Tensor, bounds: Tensor) -> Tensor:
    """Spread a design evenly over some standard deviations: four in a few inputs, and in many so
    few that the points are no more extreme than typical draws."""
    reach = max(4 * min(3 / len(copula.laws), 1) ** 0.25, 3**0.5)
    laws = [copula.laws.get(j) for j in range(U.shape[-1])]
    has_tails = U.new_tensor([law is not None and not law.is_bounded for law in laws]).bool()
    Z = (reach * (2 * U - 1)).where(has_tails, ndtri(U.clamp(1e-9, 1 - 1e-9))) @ copula.root.T
    lower, upper = (copula.scores(bounds).abs() / reach).clamp_max(1).where(has_tails, 1)
    return copula.at_scores(Z * upper.where(Z > 0, lower))


@dataclass(frozen=True)
class Start:
    settings: Settings

    @cached_property
    def X(self) -> Tensor:
        """A Latin hypercube, mapped onto the points that may be run."""
        settings, space = self.settings, self.settings.space
        cube, count = Box.unit(space.bounds).bounds, settings.initial_runs
        if count > MOST_OPTIMISED:
            U = cube.new_tensor(qmc.LatinHypercube(space.dim, rng=settings.seed).random(count))
        else:
            design = latin_hypercube if settings.target.is_set else maximin_latin_hypercube
            U = design(cube, count, settings.seed)
        # Bounds that follow from laws are far wider than anything that is asked about.
        copula = settings.weighted.copula if settings.weighted and settings.unbounded else None
        if (copula := copula or settings.copula) is None:
            X = space.rounded(space.placed(U))
        else:
            X = space.nearest(_around_the_median(copula, U, space.bounds))
        if settings.candidates is not None:
            return nearest(space, settings.candidates, X)
        X = X[space.allows(X)]
        X = X[Replicates.find(X).first_row] if len(X) else X
        seed = child(settings.seed, "start")
        search = Search(
            space=space, candidates=None, sites=X, repeats=False, penalty=None, seed=seed
        )
        return torch.cat([X, search.gaps(count - len(X), X[:0])]) if len(X) < count else X

    def next(self, q: int, taken: Tensor, used: int) -> tuple[Tensor, int]:
        """Return up to ``q`` of its points after the first ``used``, and the new count."""
        q, X = min(q, self.settings.missing(len(taken))), taken[:0]
        while len(X) < q and used < len(self.X):
            more = self.X[used : used + q - len(X)]
            X, used = torch.cat([X, self.without(more, taken)]), used + len(more)
        return X, used

    def without(self, X: Tensor, taken: Tensor) -> Tensor:
        """Leave out the points that an earlier study with this seed has run, even if rounded."""
        if not len(taken) or not len(X):
            return X
        space, taken = self.settings.space, taken.unique(dim=0)
        U, reach = space.to_unit(taken.double()), rounding_of(space, taken)
        is_run = [((U - u).abs() <= reach).all(-1).any() for u in space.to_unit(X.double())]
        return X[~torch.stack(is_run)]
