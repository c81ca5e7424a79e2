"""The first runs: a space-filling design, which needs no model."""

import logging
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from scipy.stats import qmc
from torch import Tensor
from torch.special import ndtri

from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.integration import Box
from botorch_levelset.integration.normal import Copula
from botorch_levelset.policy.designs import latin_hypercube, maximin_latin_hypercube
from botorch_levelset.policy.steps.base import START, Draft, Step
from botorch_levelset.search.candidates import nearest
from botorch_levelset.search.search import Search
from botorch_levelset.space.rounding import rounding_of
from botorch_levelset.utils.seeds import child

logger = logging.getLogger(__name__)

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


class Start(Step):
    """Hands out a Latin hypercube until the study has ``initial_runs`` points, told ones included.

    Its points make a batch of their own, so that no model is fitted for them.
    """

    needs_a_study = True
    used = 0  # how many of its points have had their turn

    def apply(self, draft: Draft) -> None:
        taken = torch.cat([draft.results.X, draft.pending, draft.failures.failed])
        wanted = min(draft.left, self.settings.missing(len(taken)))
        X = taken[:0]
        while len(X) < wanted and self.used < len(self.X):
            more = self.X[self.used : self.used + wanted - len(X)]
            X = torch.cat([X, self.without(more, taken)])
            self.used += len(more)
        if len(X):
            logger.info("Taking %d point(s) from the start.", len(X))
            draft.add(X, START)
            draft.is_closed = True

    def state(self) -> dict[str, Any]:
        return {"start": self.used}

    def restore(self, state: Mapping[str, Any]) -> None:
        used = state.get("start")
        self.used = used if isinstance(used, int) and used > 0 else 0

    @cached_property
    def X(self) -> Tensor:
        """Its points. With a fidelity, each cheap source runs the dear points and some more."""
        settings = self.settings
        if (sources := settings.sources) is None:
            return self._spread(settings.initial_runs, settings.seed)
        dear = sources.at(self._spread(settings.dear_runs, settings.seed))
        others = sources.others(dear)
        count = math.ceil((settings.initial_runs - len(dear)) / len(others))
        more = (
            self._spread(count - len(dear), child(settings.seed, "cheap"))
            if count > len(dear)
            else dear[:0]
        )
        cheap = [sources.at(torch.cat([dear, more]), code) for code in others]
        X = torch.cat([dear, torch.stack(cheap, dim=1).flatten(end_dim=1)])[: settings.initial_runs]
        return X[Replicates.find(X).first_row]

    def _spread(self, count: int, seed: int) -> Tensor:
        """Return a Latin hypercube, mapped onto the points that may be run."""
        settings = self.settings
        space = self.settings.space
        cube = Box.unit(space.bounds).bounds
        if count > MOST_OPTIMISED:
            U = cube.new_tensor(qmc.LatinHypercube(space.dim, rng=seed).random(count))
        else:
            design = latin_hypercube if settings.target.is_set else maximin_latin_hypercube
            U = design(cube, count, seed)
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
        search = Search(space=space, candidates=None, sites=X, seed=child(seed, "start"))
        return torch.cat([X, search.gaps(count - len(X), X[:0])]) if len(X) < count else X

    def without(self, X: Tensor, taken: Tensor) -> Tensor:
        """Leave out the points that an earlier study with this seed has run, even if rounded."""
        if not len(taken) or not len(X):
            return X
        space = self.settings.space
        taken = taken.unique(dim=0)
        U = space.to_unit(taken.double())
        reach = rounding_of(space, taken)
        is_run = [((U - u).abs() <= reach).all(-1).any() for u in space.to_unit(X.double())]
        return X[~torch.stack(is_run)]
