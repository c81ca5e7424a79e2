"""The choice of a study's next runs."""

import hashlib
import math
import warnings
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset._tensors import seeded
from botorch_levelset.acquisition import ESLOO, HSGPIMSE, GammaStabilized
from botorch_levelset.acquisition.look_ahead import Replication
from botorch_levelset.belief import belief_of
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.integration import Distributions, measure_of
from botorch_levelset.models import ProbitGP
from botorch_levelset.study.candidates import Candidates
from botorch_levelset.study.choices import Factory, build
from botorch_levelset.study.designs import fill_gaps, latin_hypercube, maximin_latin_hypercube
from botorch_levelset.study.replication import ASK
from botorch_levelset.study.results import Results
from botorch_levelset.study.search import best_batch, sees_no_contour
from botorch_levelset.study.space import Space
from botorch_levelset.study.surrogate import Surrogate

MANY_CANDIDATES = 1024
"""Up to this many candidates are also the points that a criterion averages over."""

MANY_LABELS = 200
"""From this many distinct inputs on, a study of labels repeats them to keep its cost down."""


@dataclass(frozen=True, kw_only=True)
class Planner:
    """Turns the runs so far into the next ones. A point comes once for each of its runs."""

    space: Space
    threshold: float | None
    distribution: Distributions | None
    candidates: Candidates | None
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
        X = design(self.space.bounds, self.initial_runs, self.seed)
        return X if self.candidates is None else self.candidates.nearest(X)

    @property
    def first_replicates(self) -> int:
        """The runs at each point that is chosen without a model."""
        rule = self.replicates
        return rule if isinstance(rule, int) else rule.initial_replicates

    @property
    def target(self) -> float | None:
        """The average variance at which to stop. A level set has no use for one."""
        is_set = self.threshold is not None
        return None if is_set or isinstance(self.replicates, int) else self.replicates.target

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
        if model is not None and self.initial_runs > 1:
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
        """Return the runs of ``q`` points that the model chooses, or of the last candidates."""
        space, seed = self.space, self._seed_for(len(results) + len(pending))
        pending = self._points_of(pending)
        taken = torch.cat([results.sites, pending])
        if len(results.sites) < min(space.dim + 2, self.initial_runs):  # Too few for a model.
            return self._gaps(taken, q, seed, False).repeat_interleave(self.first_replicates, 0)
        model, rule = self.surrogate.updated(results), self.replicates
        replicates = rule if isinstance(rule, int) else rule.rule_for(belief_of(model))
        repeats, X = _repeats_pay(model, results, self._few_sites), pending[:0]
        if self.threshold is not None and sees_no_contour(model, self.threshold, space, results.X):
            turn = (len(results) // self.first_replicates + len(pending)) % 2
            X = self._gaps(taken, (q + turn) // 2, seed, repeats)  # every other point
        with seeded(seed, space.bounds.device):  # The user's own criterion may draw samples.
            criterion = self.criterion_for(model, replicates, seed)
            search = partial(best_batch, space=space, seed=seed + 99)
            if self.candidates is not None:
                search = partial(self.candidates.best)
            pending = torch.cat([pending, X])
            X = torch.cat([X, search(criterion, q - len(X), results.sites, pending, repeats)])
        if not len(X):
            self._gaps(taken, q, seed, repeats)  # Says that the candidates have run out.
        counts = (
            replicates if isinstance(replicates, int) else replicates.counts(belief_of(model), X)
        )
        return X.repeat_interleave(counts, 0)

    @property
    def _few_sites(self) -> int:
        """With fewer distinct inputs than this, a model cannot tell noise from detail."""
        return 30 if self.candidates is None else min(30, len(self.candidates.X))

    def _gaps(self, taken: Tensor, q: int, seed: int, repeats: bool) -> Tensor:
        pool = None if self.candidates is None else self.candidates.allowed(taken, repeats)
        return fill_gaps(self.space, taken, q, seed, pool)

    def criterion_for(
        self, model: Model, replicates: Replication, seed: int
    ) -> AcquisitionFunction:
        table = (
            None if self.candidates is None or self.distribution is not None else self.candidates.X
        )
        if table is not None and len(table) > MANY_CANDIDATES:
            table = None
        criterion = build(
            self.criterion,
            model,
            threshold=self.threshold,
            bounds=self.space.bounds,
            integration_points=table,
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


def _repeats_pay(model: Model, results: Results, few_sites: int) -> bool:
    """Whether the runs are noisy. Without noise a repeat teaches nothing, whatever a model says."""
    groups = Replicates.find(results.X)
    if (results.Y[groups.first_row][groups.site] != results.Y).any():
        return True
    if isinstance(model, ProbitGP):  # A classifier takes labels as noisy even when they are not.
        return len(groups) >= MANY_LABELS
    if len(groups) < few_sites or len(results) >= len(groups) + 3:  # Three repeats were all alike.
        return False
    try:
        belief = belief_of(model)
        noise = belief.noise(belief.at(results.sites[-64:].unsqueeze(0))).median()
    except UnsupportedError:  # The user's own model, with the user's own criterion.
        return False
    return bool(noise > 1e-3 * results.Y.var(correction=0) + 1e4 * belief.resolution)
