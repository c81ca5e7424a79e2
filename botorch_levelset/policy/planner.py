"""The choice of a study's next runs."""

import hashlib
import math
import warnings
from functools import cached_property

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset._autograd import outside_inference_mode
from botorch_levelset._tensors import sobol_to_the_faces
from botorch_levelset.acquisition import ESLOO, HSGPIMSE, ICU, IMSE, SUR, GammaStabilized
from botorch_levelset.belief import belief_of
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.integration import Box
from botorch_levelset.models import AutoGP, ProbitGP
from botorch_levelset.models.auto.outputs import is_binary, shows_determinism
from botorch_levelset.policy.candidates import CandidatesExhaustedError, nearest, unused
from botorch_levelset.policy.designs import latin_hypercube, maximin_latin_hypercube
from botorch_levelset.policy.failures import failure_penalty
from botorch_levelset.policy.noise_test import telling_repeat
from botorch_levelset.policy.registry import (
    build,
    criterion_factory,
    repeatably,
    takes,
    without_options,
)
from botorch_levelset.policy.replicates import Rule
from botorch_levelset.policy.search import LARGE, Search
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.surrogate import Surrogate
from botorch_levelset.storage.results import Results

MANY_CANDIDATES = 1024
"""Up to this many candidates are also the points that a criterion averages over."""
FEW_SITES = 30
"""With fewer distinct inputs than this, a model cannot tell noise from detail."""
MANY_LABELS = 200
"""From this many distinct inputs on, a study of labels repeats them to keep its cost down."""


class Planner:
    """Turns the runs so far into the next ones. A point comes once for each of its runs."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.space = settings, settings.space
        self.surrogate = Surrogate(settings)
        self.criterion = criterion_factory(
            settings.criterion, settings.threshold, self.surrogate.factory
        )

    def check_settings(self) -> None:
        """Refuse what cannot work now, and not once the start has been paid for."""
        X = self.start.repeat(min(self.settings.first_replicates, 4), 1)
        with warnings.catch_warnings(action="ignore"):
            model = self.surrogate.trial_model(X)
        kind = without_options(self.criterion)
        if kind not in (HSGPIMSE, ESLOO):  # The others work with every model and distribution.
            return
        if self.settings.distribution is not None:
            message = f"{kind.__name__} ignores the distribution. IMSE would heed it."
            warnings.warn(message, stacklevel=3)
        if model is not None and len(self.start) > 1:
            self.criterion_for(model, seed=0)

    @cached_property
    def start(self) -> Tensor:
        """The Latin hypercube, or the points nearest to it that may be run."""
        settings, space = self.settings, self.space
        design = maximin_latin_hypercube if settings.threshold is None else latin_hypercube
        cube = Box.unit(space.bounds).bounds
        X = space.placed(design(cube, settings.initial_runs, settings.seed))
        if settings.candidates is not None:
            return nearest(space, settings.candidates, X)
        X = X[space.allows(X)]
        search = Search(space=space, candidates=None, sites=X, repeats=False, penalty=None, seed=0)
        missing = settings.initial_runs - len(X)
        return torch.cat([X, search.gaps(missing, X[:0])]) if missing else X

    def from_start(self, q: int, taken: Tensor, used: int) -> tuple[Tensor, int]:
        """Return up to ``q`` points of the start after the first ``used``, and the new count."""
        q, X = min(q, self.settings.missing(len(taken))), taken[:0]
        while len(X) < q and used < len(self.start):
            more = self.start[used : used + q - len(X)]
            # An earlier study with this seed may have run some.
            X, used = torch.cat([X, unused(self.space, more, taken)]), used + len(more)
        return X, used

    def propose(self, q: int, results: Results, pending: Tensor, failed: Tensor) -> Tensor:
        """Return the runs of ``q`` points that the model chooses, or of the last candidates."""
        has_model = len(results.sites) >= min(self.space.dim + 2, self.settings.initial_runs)
        model = self.surrogate.updated(results) if has_model else None
        return self.propose_by(model, q, results, pending, failed)

    @outside_inference_mode
    def propose_by(
        self, model: Model | None, q: int, results: Results, pending: Tensor, failed: Tensor
    ) -> Tensor:
        """Do that with this model of the results. Without one, fill the gaps in the design."""
        settings = self.settings
        seed = self._seed_for(len(results) + len(pending) + len(failed))
        # A failed point will teach nothing either, so it counts as pending for good.
        pending = torch.cat([failed.unique(dim=0), self.points_of(pending)])
        search = Search(
            space=self.space,
            candidates=settings.candidates,
            sites=results.sites,
            repeats=model is not None and self._repeats_pay(model, results),
            penalty=failure_penalty(self.space, results.sites, failed),
            seed=seed,
        )
        counts: Tensor | int = settings.first_replicates
        if model is None:
            X = search.gaps(q, pending)
        else:
            X = pending[:0]
            if isinstance(model, AutoGP):
                X = telling_repeat(settings, model, results, search, pending)
            if results.Y.min() == results.Y.max():  # No model can tell where to look.
                X = search.gaps(q, pending)
            elif self._sees_no_contour(model, results):
                turn = (len(results) // settings.first_replicates + len(pending)) % 2
                every_other = (q - len(X) + turn) // 2
                X = torch.cat([X, search.gaps(every_other, pending)])
            with repeatably(self.criterion, seed, X.device):
                criterion = self.criterion_for(model, seed, q)
                X = torch.cat([X, search.best(criterion, q - len(X), torch.cat([pending, X]))])
            replicates = self._replicates_for(model)
            if not isinstance(replicates, int) and len(X):
                counts = replicates.counts(belief_of(model), X)
        if not len(X):
            raise CandidatesExhaustedError
        return X.repeat_interleave(counts, 0)

    def _replicates_for(self, model: Model) -> int | Rule:
        rule = self.settings.replicates
        return rule if isinstance(rule, int) else rule.rule_for(belief_of(model))

    def criterion_for(self, model: Model, seed: int, q: int = 1) -> AcquisitionFunction:
        """Build the study's criterion, for a batch of ``q`` points."""
        settings, replicates = self.settings, self._replicates_for(model)
        table = settings.candidates if settings.distribution is None else None
        # A local criterion would multiply by the density of a log scale, and favour its low end.
        is_integrated = takes(self.criterion, "integration_points")
        criterion = build(
            self.criterion,
            model,
            threshold=settings.threshold,
            bounds=self.space.bounds,
            integration_points=table
            if table is not None and len(table) <= MANY_CANDIDATES
            else None,
            distribution=settings.measure if is_integrated else settings.distribution,
            num_points=self._num_points(model, q),
            initial_runs=settings.initial_runs,
            replicates=None if replicates == 1 else replicates,
            seed=seed,
        )
        if settings.gamma is None:
            return criterion
        return GammaStabilized(criterion, self.space.bounds, settings.gamma)

    def _num_points(self, model: Model, q: int) -> int | None:
        """Return how many points to average over, unless the criterion's own number will do.

        A contour has more to it in more dimensions, and a large batch exploits too few points.
        """
        kind, for_batch = without_options(self.criterion), min(32 * q, 2048) if q >= LARGE else 0
        if kind is SUR and self.settings.criterion == "auto":
            return max(min(128 * max(self.space.dim, 2), 1024), for_batch)
        if kind in (SUR, ICU):
            return max(512, for_batch)
        if kind is IMSE and isinstance(model, AutoGP) and q >= LARGE:  # It has no closed form.
            return min(max(512, 4 * (len(model.data.replicates) + q)), 8192)
        return None

    def _sees_no_contour(self, model: Model, results: Results) -> bool:
        """Whether the model is sure that the whole box is on one side of the threshold.

        Left alone, a criterion then runs a few corners again and again, and never finds the set.
        """
        if self.settings.threshold is None:
            return False
        belief, spread = belief_of(model), sobol_to_the_faces(256, results.X, seed=0)
        points = torch.cat([results.X[-256:], self.space.relaxed(spread)])
        sides = belief.log_sides(points, belief.level(self.settings.threshold))
        return any(side.max() < math.log(1e-4) for side in sides)

    def _repeats_pay(self, model: Model, results: Results) -> bool:
        """Whether the runs are noisy. If not, a repeat teaches nothing, whatever a model says."""
        sites, table = results.sites, self.settings.candidates
        if self.settings.deterministic is not None:
            return not self.settings.deterministic
        is_auto = isinstance(model, AutoGP)
        is_noisy = shows_determinism(results.Y[:, 0], results.groups) is False
        if is_noisy or (results.Yvar is not None and results.Yvar.any()):
            return True
        # A classifier takes labels as noisy even when they are not.
        if isinstance(model, ProbitGP) or (
            is_auto and is_binary(results.Y, self.settings.threshold)
        ):
            return len(sites) >= MANY_LABELS
        if is_auto:  # It asks the simulator.
            return False
        few = FEW_SITES if table is None else min(FEW_SITES, len(table))
        if len(sites) < few or len(results) >= len(sites) + 3:  # Three repeats were all alike.
            return False
        try:
            belief = belief_of(model)
            noise = belief.noise(belief.at(sites[-64:].unsqueeze(0))).median()
        except UnsupportedError:  # The user's own model, with the user's own criterion.
            return False
        return bool(noise > 1e-3 * results.Y.var(correction=0) + 1e4 * belief.resolution)

    def points_of(self, runs: Tensor) -> Tensor:
        """Return pending runs as a criterion counts them: once for each set of replicates."""
        if not len(runs):
            return runs
        groups, rule = Replicates.find(runs), self.settings.replicates
        size = rule if isinstance(rule, int) else len(runs)
        return runs[groups.first_row].repeat_interleave((groups.counts / size).ceil().long(), 0)

    def _seed_for(self, position: int) -> int:
        digest = hashlib.blake2b(f"{self.settings.seed} {position}".encode(), digest_size=4)
        return int.from_bytes(digest.digest())
