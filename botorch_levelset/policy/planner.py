"""The choice of a study's next runs."""

import logging
import math
import warnings
from collections.abc import Mapping
from functools import partial

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset._autograd import outside_inference_mode
from botorch_levelset._seeds import child
from botorch_levelset._tensors import sobol_to_the_faces
from botorch_levelset._traits import Trait
from botorch_levelset.acquisition import GammaStabilized
from botorch_levelset.belief import belief_of
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.integration import Distributions
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.level_set.tail import Tail
from botorch_levelset.models import AutoGP, ProbitGP
from botorch_levelset.models.auto.outputs import is_binary, shows_determinism
from botorch_levelset.policy.candidates import CandidatesExhaustedError
from botorch_levelset.policy.failures import failure_penalty
from botorch_levelset.policy.noise_test import telling_repeat
from botorch_levelset.policy.registry import criterion_spec
from botorch_levelset.policy.replicates import Rule
from botorch_levelset.policy.search import LARGE, Search
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.start import Start
from botorch_levelset.policy.surrogate import Surrogate
from botorch_levelset.policy.survey import Survey, leash, radius_of
from botorch_levelset.storage.results import Results

logger = logging.getLogger(__name__)

MANY_CANDIDATES = 1024
"""Up to this many candidates are also the points that a criterion averages over."""
EVERY = 4
SURE = 0.05
"""Runs that test the model take one turn in so many, and below this doubt all of them."""
FEW_SITES = 30
"""With fewer distinct inputs than this, a model cannot tell noise from detail."""
MANY_LABELS = 200
"""From this many distinct inputs on, a study of labels repeats them to keep its cost down."""


class Planner:
    """Turns the runs so far into the next ones. A point comes once for each of its runs.

    Attributes:
        particles: Draws from the rare set of the last plan, which the next starts from.
        doubt: The share of its probability that was then in doubt, or one if runs were lacking.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings, self.space = settings, settings.space
        self.start, self.surrogate = Start(settings), Surrogate(settings)
        self.particles: Tensor | None = None
        self.doubt = 0.0
        self.criterion = criterion_spec(
            settings.criterion, settings.target, self.surrogate.spec, self.space
        )

    def check_settings(self) -> None:
        """Refuse what cannot work now, and not once the start has been paid for."""
        settings = self.settings
        X = self.space.spread(32, seed=0)[: min(settings.initial_runs, 32)]
        with warnings.catch_warnings(action="ignore"):
            model = self.surrogate.trial_model(X.repeat(min(settings.first_replicates, 4), 1))
        if not self.criterion.has(Trait.EVEN_WEIGHTS):  # The others suit any model and measure.
            return
        if settings.distribution is not None:
            message = f"{self.criterion.name} ignores the distribution. IMSE would heed it."
            warnings.warn(message, stacklevel=3)
        if model is not None and len(X) > 1:
            self.criterion_for(model, seed=0)

    def recall(self, particles: object) -> None:
        """Take the particles of a stored plan, if they are sound."""
        self.particles, like = None, self.space.bounds.double()
        if isinstance(particles, Tensor) and particles.shape[1:] == like.shape[1:]:
            self.particles = particles.to(like) if 0 < particles.norm() < math.inf else None

    def has_model_for(self, results: Results) -> bool:
        free = self.space.dim - len(self.space.fixed)
        return len(results.sites) >= min(free + 2, self.settings.initial_runs)

    def propose(self, q: int, results: Results, pending: Tensor, failed: Tensor) -> Tensor:
        """Return the runs of ``q`` points that the model chooses, or of the last candidates."""
        model = self.surrogate.updated(results) if self.has_model_for(results) else None
        return self.propose_by(model, q, results, pending, failed)

    @outside_inference_mode
    def propose_by(
        self,
        model: Model | None,
        q: int,
        results: Results,
        pending: Tensor,
        failed: Tensor,
        held: Mapping[int, float] | None = None,
    ) -> Tensor:
        """Do that with this model of the results. Without one, fill the gaps in the design.

        ``held`` columns bind these runs, but not what the criterion averages over.
        """
        settings, space = self.settings, self.space.holding(held or {})
        seed = child(settings.seed, "plan", len(results) + len(pending) + len(failed))
        # A failed point will teach nothing either, so it counts as pending for good.
        pending, table = (
            torch.cat([failed.unique(dim=0), self.points_of(pending)]),
            settings.candidates,
        )
        search = Search(
            space=space,
            candidates=table[space.may_run(table)] if held and table is not None else table,
            sites=results.sites,
            repeats=model is not None and self._repeats_pay(model, results),
            penalty=failure_penalty(self.space, results.sites, failed),
            seed=seed,
        )
        counts: Tensor | int = settings.first_replicates
        if model is None:
            logger.info("Filling %d gap(s), as there are too few results for a model.", q)
            X = search.gaps(q, pending)
        else:
            X = self._chosen(model, q, results, pending, search)
            replicates = self._replicates_for(model)
            if not isinstance(replicates, int) and len(X):
                counts = replicates.counts(belief_of(model), X)
        if not len(X):
            raise CandidatesExhaustedError
        return X.repeat_interleave(counts, 0)

    def _chosen(
        self, model: Model, q: int, results: Results, pending: Tensor, search: Search
    ) -> Tensor:
        settings, X = self.settings, pending[:0]
        turn = len(results) // settings.first_replicates + len(pending)
        if isinstance(model, AutoGP):
            X = telling_repeat(settings, model, results, search, pending)
            if len(X):
                logger.info("Running %s again, to see whether there is noise.", X[0].tolist())
        if results.Y.min() == results.Y.max():
            logger.info(
                "Filling gaps, as all outputs are equal and no model can tell where to look."
            )
            X = search.gaps(q, pending)
        elif self._sees_no_contour(model, results):
            logger.info("Filling a gap with every other point, as the model sees no contour.")
            X = torch.cat([X, search.gaps((q - len(X) + turn % 2) // 2, pending)])
        measure = None
        if (copula := settings.copula) is not None and len(X) < q:
            excursion = Excursion.of(belief_of(model), settings.target)
            tail = Tail.of(excursion, copula, search.seed, earlier=self.particles)
            if isinstance(model, AutoGP):
                model = model.reweighed(tail.excursion.belief.weights)
            measure, self.particles, self.doubt = (
                tail.measure,
                tail.found.particles[::2],
                tail.doubt,
            )
            search = search.penalised(partial(leash, copula, 1.1 * radius_of(tail)))
            if settings.criterion == "auto":
                X = torch.cat([X, self._probes(tail, q - len(X), turn, results, [pending, X])])
        levels, left = settings.target.thresholds or (None,), q - len(X)
        logger.info("Choosing %d point(s) by %s.", left, self.criterion.name)
        for k in range(min(len(levels), left)):  # The thresholds take turns.
            level, share = levels[(turn + k) % len(levels)], len(range(k, left, len(levels)))
            with self.criterion.repeatably(search.seed, X.device):
                criterion = self.criterion_for(model, search.seed, q, level, measure)
                X = torch.cat([X, search.best(criterion, share, torch.cat([pending, X]))])
        return X

    def _probes(
        self, tail: Tail, q: int, turn: int, results: Results, tried: list[Tensor]
    ) -> Tensor:
        """Return runs that test the model's claims: one in `EVERY`, or all once it is sure."""
        share = q if self.doubt < SURE else (q + turn % EVERY) // EVERY
        probes = Survey.of(tail, self.settings, results.sites, torch.cat(tried), share + 1).probes
        self.doubt = max(self.doubt, float(len(probes) > share))
        if len(probes := probes[:share]):
            logger.info("Making %d run(s) where none has vouched for the model.", len(probes))
        return probes

    def _replicates_for(self, model: Model) -> int | Rule:
        rule = self.settings.replicates
        return rule if isinstance(rule, int) else rule.rule_for(belief_of(model))

    def criterion_for(
        self,
        model: Model,
        seed: int,
        q: int = 1,
        threshold: float | None = None,
        measure: Distributions | None = None,
    ) -> AcquisitionFunction:
        """Build the study's criterion, for a batch of ``q`` points at one of its thresholds."""
        settings, replicates = self.settings, self._replicates_for(model)
        table = settings.candidates if settings.distribution is None else None
        # A local criterion would multiply by the density of a log scale, and favour its low end.
        is_integrated = self.criterion.takes("integration_points")
        space = None if self.space.is_box else self.space
        criterion = self.criterion.build(
            model,
            threshold=next(iter(settings.target.thresholds), None)
            if threshold is None
            else threshold,
            bounds=self.space.box,
            space=space,
            integration_points=table
            if table is not None and len(table) <= MANY_CANDIDATES
            else None,
            distribution=(measure or settings.measure) if is_integrated else self._density,
            num_points=self._num_points(model, q),
            initial_runs=settings.initial_runs,
            replicates=None if replicates == 1 else replicates,
            seed=seed,
        )
        if settings.gamma is None:
            return criterion
        return GammaStabilized(criterion, self.space.box, settings.gamma, space=space)

    @property
    def _density(self) -> Distributions | None:
        """The distribution, as a local criterion can weigh points by it."""
        return self.settings.weighted.of_codes if self.settings.weighted else None

    def _num_points(self, model: Model, q: int) -> int | None:
        """Return how many points to average over, unless the criterion's own number will do.

        A contour has more to it in more dimensions, and a large batch exploits too few points.
        """
        has, for_batch = self.criterion.has, min(32 * q, 2048) if q >= LARGE else 0
        if has(Trait.AVERAGES_NEAR_CONTOUR):
            is_auto = self.settings.criterion == "auto"
            return max(min(128 * max(self.space.dim, 2), 1024) if is_auto else 512, for_batch)
        if has(Trait.AVERAGES_EVERYWHERE) and isinstance(model, AutoGP) and q >= LARGE:
            return min(max(512, 4 * (len(model.data.replicates) + q)), 8192)
        return None

    def _sees_no_contour(self, model: Model, results: Results) -> bool:
        """Whether the model is sure that the whole box is on one side of the threshold.

        Left alone, a criterion then runs a few corners again and again, and never finds the set.
        """
        if not (thresholds := self.settings.target.thresholds):
            return False
        belief, spread = belief_of(model), sobol_to_the_faces(256, results.X, seed=0)
        points = torch.cat([results.X[-256:], self.space.nearest(self.space.from_unit(spread))])
        if self.space.constraints and (is_allowed := self.space.may_run(points)).any():
            points = points[is_allowed]
        sides = (belief.log_sides(points.double(), belief.level(each)) for each in thresholds)
        return all(any(side.max() < math.log(1e-4) for side in pair) for pair in sides)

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
