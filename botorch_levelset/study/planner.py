"""The choice of a study's next runs."""

import hashlib
import math
import warnings
from dataclasses import dataclass
from functools import cached_property

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset._tensors import seeded
from botorch_levelset.acquisition import ESLOO, HSGPIMSE, GammaStabilized
from botorch_levelset.acquisition.look_ahead import Replication
from botorch_levelset.belief import belief_of
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.integration import Distributions, measure_of
from botorch_levelset.models import ProbitGP
from botorch_levelset.study.choices import Factory, build
from botorch_levelset.study.designs import fill_gaps, latin_hypercube, maximin_latin_hypercube
from botorch_levelset.study.replication import ASK
from botorch_levelset.study.results import Results
from botorch_levelset.study.search import best_batch, sees_no_contour
from botorch_levelset.study.space import Space
from botorch_levelset.study.surrogate import Surrogate

MANY_LABELS = 200
"""From this many distinct inputs on, a study of labels repeats them to keep its cost down."""


@dataclass(frozen=True, kw_only=True)
class Planner:
    """Turns the runs so far into the next ones. A point comes once for each of its runs."""

    space: Space
    threshold: float | None
    distribution: Distributions | None
    surrogate: Surrogate
    criterion: Factory
    initial_runs: int
    replicates: int | ASK
    gamma: float | None
    seed: int

    @cached_property
    def start(self) -> Tensor:
        """The Latin hypercube."""
        design = maximin_latin_hypercube if self.threshold is None else latin_hypercube
        return design(self.space.bounds, self.initial_runs, self.seed)

    @property
    def first_replicates(self) -> int:
        """The runs at each point that is chosen without a model."""
        rule = self.replicates
        return rule if isinstance(rule, int) else rule.initial_replicates

    def missing(self, runs: int) -> int:
        """Return how many points of the start are still to come after that many runs."""
        return max(self.initial_runs - runs // self.first_replicates, 0)

    def batch_size(self, wanted: int, runs_left: int) -> int:
        """Cut a batch of points short at the end of the budget."""
        each = self.replicates if isinstance(self.replicates, int) else 1
        return min(wanted, math.ceil(runs_left / each))

    def rehearse(self, gradients: bool) -> None:
        """Refuse what cannot work now, and not once the start has been paid for."""
        X = self.start.repeat(min(self.first_replicates, 2), 1)
        model = self.surrogate.rehearse(X, gradients)
        kind = getattr(self.criterion, "func", self.criterion)
        if kind not in (HSGPIMSE, ESLOO):  # The others work with every model and distribution.
            return
        if self.distribution is not None:
            message = (
                f"{kind.__name__} ignores the distribution. Use IMSE for a design that heeds it."
            )
            warnings.warn(message, stacklevel=3)
        if model is not None and self.initial_runs > self.space.dim + 1:
            self.criterion_for(model, 1, self.seed)

    def average_variance(self, model: Model) -> float:
        """Return the posterior variance, averaged over the box or the distribution."""
        belief = belief_of(model)
        measure = measure_of(self.space.bounds, self.distribution, self.space.bounds)
        assert measure is not None
        sample, weights = measure.draw(2048, seed=0), belief.weights
        mean, std = belief.marginals(sample.X)
        variance = (std.square() + (mean - (mean @ weights).unsqueeze(-1)).square()) @ weights
        return float(variance @ sample.weights / sample.weights.sum())

    def from_start(self, q: int, taken: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
        """Return the runs of up to ``q`` points from the ``rest`` of the start, and the others."""
        q = min(q, self.missing(len(taken)))
        if q and len(taken):  # An earlier study with this seed may have run some.
            rest = rest[self.space.distances(rest, taken).amin(-1) > 1e-6]
        return rest[:q].repeat_interleave(self.first_replicates, 0), rest[q:]

    def propose(self, q: int, results: Results, pending: Tensor) -> Tensor:
        """Return the runs of ``q`` points that the model chooses."""
        space, seed = self.space, self._seed_for(len(results) + len(pending))
        pending = self._points_of(pending)
        taken = torch.cat([results.sites, pending])
        if len(results.sites) < min(space.dim + 2, self.initial_runs):  # Too few for a model.
            return fill_gaps(space, taken, q, seed).repeat_interleave(self.first_replicates, 0)
        model, rule = self.surrogate.updated(results), self.replicates
        replicates = rule if isinstance(rule, int) else rule.rule_for(belief_of(model))
        X = pending[:0]
        if self.threshold is not None and sees_no_contour(model, self.threshold, space, results.X):
            turn = (len(results) // self.first_replicates + len(pending)) % 2
            X = fill_gaps(space, taken, (q + turn) // 2, seed)  # every other point
        # A classifier takes labels as noisy even when they are not, and a repeat is then wasted.
        repeatable = results.sites
        if isinstance(model, ProbitGP) and len(repeatable) < MANY_LABELS:
            repeatable = repeatable[:0]
        with seeded(seed, space.bounds.device):  # The user's own criterion may draw samples.
            criterion, pending = (
                self.criterion_for(model, replicates, seed),
                torch.cat([pending, X]),
            )
            chosen = best_batch(criterion, space, q - len(X), repeatable, pending, seed + 99)
        X = torch.cat([X, chosen])
        counts = (
            replicates if isinstance(replicates, int) else replicates.counts(belief_of(model), X)
        )
        return X.repeat_interleave(counts, 0)

    def criterion_for(
        self, model: Model, replicates: Replication, seed: int
    ) -> AcquisitionFunction:
        criterion = build(
            self.criterion,
            model,
            threshold=self.threshold,
            bounds=self.space.bounds,
            distribution=self.distribution,
            initial_runs=self.initial_runs,
            replicates=None if replicates == 1 else replicates,
            seed=seed,
        )
        if self.gamma is None:
            return criterion
        return GammaStabilized(criterion, self.space.bounds, self.gamma)

    def _points_of(self, runs: Tensor) -> Tensor:
        """Return pending runs as a criterion counts them: once for each set of replicates."""
        if not len(runs):
            return runs
        groups = Replicates.find(runs)
        size = self.replicates if isinstance(self.replicates, int) else len(runs)
        return runs[groups.first_row].repeat_interleave((groups.counts / size).ceil().long(), 0)

    def _seed_for(self, position: int) -> int:
        digest = hashlib.blake2b(f"{self.seed} {position}".encode(), digest_size=4).digest()
        return int.from_bytes(digest)
