"""The choice of a study's next runs."""

import logging
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset._autograd import outside_inference_mode
from botorch_levelset._seeds import child
from botorch_levelset._tensors import sobol_to_the_faces
from botorch_levelset._traits import Trait
from botorch_levelset.acquisition.integrated import IntegratedCriterion
from botorch_levelset.acquisition.pool import Pool
from botorch_levelset.belief import belief_of
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.level_set.part import Part
from botorch_levelset.level_set.pockets import unseen_volumes
from botorch_levelset.level_set.tail import Tail
from botorch_levelset.models import AutoGP
from botorch_levelset.models.quantile import QuantileView, check_has_quantiles
from botorch_levelset.policy.candidates import CandidatesExhaustedError
from botorch_levelset.policy.failures import Failures, on_the_edge
from botorch_levelset.policy.noise_test import has_labels, repeats_pay, telling_repeat
from botorch_levelset.policy.registry import criterion_spec
from botorch_levelset.policy.scoring import Scoring
from botorch_levelset.policy.search import LARGE, Search
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.start import Start
from botorch_levelset.policy.surrogates import Surrogates
from botorch_levelset.policy.survey import Survey, leash, radius_of
from botorch_levelset.storage.results import Results

logger = logging.getLogger(__name__)

LOOK = 5
"""In many inputs, one label in so many is made in the largest gap. Labels say little, so an early
fit can be sure and wrong about a whole region, to which its criterion would never return."""
EVERY = 4
SURE = 0.05
"""Runs that test the model take one turn in so many, and below this doubt all of them."""
SETTLED = 0.2
"""Once the doubt along the contour is this share of what the gaps may hide, every other run goes to
the gaps."""
TESTED = 1.2
"""No contour counts as settled before the study has this many times the runs of its start."""
STALE = 0.4
"""Integration points are kept until their effective number has fallen to this share."""


def _reweighed(view: Model, part: Part) -> Model:
    return view.reweighed(part.belief.weights) if isinstance(view, AutoGP | QuantileView) else view


class Planner:
    """Turns the runs so far into the next ones. A point comes once for each of its runs.

    Attributes:
        particles: Draws from the rare set of the last plan, which the next starts from.
        doubt: The share of its probability that was then in doubt, or one if runs were lacking.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings, self.space = settings, settings.space
        self.start, self.surrogates = Start(settings), Surrogates(settings)
        self.particles: Tensor | None = None
        self.doubt = 0.0
        self._pool: tuple[Model, Pool | None] | None = None
        self.criterion = criterion_spec(
            settings.criterion, settings.target, self.surrogates.spec, self.space
        )
        self.scoring = Scoring(settings, self.criterion)

    def check_settings(self) -> None:
        """Refuse what cannot work now, and not once the start has been paid for."""
        settings = self.settings
        kind = self.surrogates.spec.kind
        if isinstance(kind, type) and not all(p.is_about_the_mean for p in settings.target.parts):
            check_has_quantiles(kind)
        X = self.space.spread(32, seed=0)[: min(settings.initial_runs, 32)]
        with warnings.catch_warnings(action="ignore"):
            runs = X.repeat(min(settings.first_replicates, 4), 1)
            model, *_ = [each.trial_model(runs) for each in self.surrogates.each]
        if not self.criterion.has(Trait.EVEN_WEIGHTS):  # The others suit any model and measure.
            return
        if settings.distribution is not None:
            message = f"{self.criterion.name} ignores the distribution. IMSE would heed it."
            warnings.warn(message, stacklevel=3)
        if model is not None and len(X) > 1:
            self.scoring.criterion_for(settings.target.parts[0].view(model), seed=0)

    def recall(self, particles: object) -> None:
        """Take the particles of a stored plan, if they are sound."""
        self.particles, like = None, self.space.bounds.double()
        if isinstance(particles, Tensor) and particles.shape[1:] == like.shape[1:]:
            self.particles = particles.to(like) if 0 < particles.norm() < math.inf else None

    def has_model_for(self, results: Results) -> bool:
        least = min(self.space.dim - len(self.space.fixed) + 2, self.settings.initial_runs)
        return all(len(own.sites) >= least for own in results.by_part(self.settings.target))

    def propose(self, q: int, results: Results, pending: Tensor, failures: Failures) -> Tensor:
        """Return the runs of ``q`` points that the models choose, or of the last candidates."""
        models = self.surrogates.updated(results) if self.has_model_for(results) else []
        return self.propose_by(models, q, results, pending, failures)

    @outside_inference_mode
    def propose_by(
        self,
        models: Sequence[Model],
        q: int,
        results: Results,
        pending: Tensor,
        failures: Failures,
        held: Mapping[int, float] | None = None,
    ) -> Tensor:
        """Do that with a model for each part of the target. With none, fill the gaps in the design.

        ``held`` columns bind these runs, but not what the criterion averages over.
        """
        settings, space = self.settings, self.space.holding(held or {})
        # A failed point will teach nothing either, so it counts as pending for good.
        failed = failures.failed
        waiting = torch.cat([failed.unique(dim=0), self.points_of(pending)])
        table = settings.candidates
        search = Search(
            space=space,
            candidates=table[space.may_run(table)] if held and table is not None else table,
            sites=results.sites,
            repeats=False,
            penalty=failures.penalty(),
            seed=child(settings.seed, "plan", len(results) + len(pending) + len(failed)),
        )
        counts: Tensor | int = settings.first_replicates
        if not models:
            logger.info("Filling %d gap(s), as there are too few results for a model.", q)
            X = search.gaps(q, waiting)
        else:
            X = self._chosen(models, q, results, waiting, failures, search)
            replicates = self.scoring.replicates_for(models[0])
            if not isinstance(replicates, int) and len(X):
                counts = replicates.counts(belief_of(models[0]), X)
        if not len(X):
            raise CandidatesExhaustedError
        return X.repeat_interleave(counts, 0)

    def _chosen(
        self,
        models: Sequence[Model],
        q: int,
        results: Results,
        pending: Tensor,
        failures: Failures,
        search: Search,
    ) -> Tensor:
        settings, target = self.settings, self.settings.target
        turn = len(results) // settings.first_replicates + len(pending)
        parts, views, measure = results.by_part(target), target.views(models), None
        X = pending[:0]
        if free := q - failures.reserved(q, turn):
            X = self._looks_around(models, views, free, turn, parts, pending, search)
        if (copula := settings.copula) is not None and len(X) < q:
            tail = Tail.of(failures.excursion(views), copula, search.seed, earlier=self.particles)
            views, measure = [*map(_reweighed, views, tail.excursion.parts)], tail.measure
            self.particles, self.doubt = tail.found.particles[::2], tail.doubt
            search = search.penalised(partial(leash, copula, 1.1 * radius_of(tail)))
            if settings.criterion == "auto":
                X = torch.cat([X, self._probes(tail, q - len(X), turn, results, [pending, X])])
        if not (left := q - len(X)):
            return X

        logger.info("Choosing %d point(s) by %s.", left, self.criterion.name)
        # Where one output alone is not to be had, runs have failed as far as it goes.
        lost = [failures.lacking.get(part.output, X[:0]) for part in target.parts]
        penalties = [failures.penalty(part.output) for part in target.parts]
        turns = failures.turns(views, search.seed, measure)
        turns = turns or self.scoring.turns(views, search.seed, q, measure)
        turns = turns and turns.discounted(penalties)
        for edge, count in ({0: left} if turns is None else turns.dealt(turn, left)).items():
            if turns is not None and edge >= len(target.edges):
                X = torch.cat([X, on_the_edge(turns, edge, count, search, torch.cat([pending, X]))])
                continue
            k = target.edges[edge][0] if target.is_set else 0
            about = settings.parts[k], models[k], parts[k]
            own = replace(
                search, repeats=repeats_pay(*about), has_labels=has_labels(*about), batch=left
            )
            own = own.penalised(penalties[k])
            if turns is not None and not self.criterion.has(Trait.AVERAGES_NEAR_CONTOUR):
                own = own.penalised(partial(turns.log_say, edge))
            with self.criterion.repeatably(search.seed, X.device):
                pool = self._kept(views[k], own, q) if turns is None and measure is None else None
                criterion = (pool and pool.criterion) or self.scoring.criterion_for(
                    views[k], search.seed, q, edge, measure, turns
                )
                waiting = torch.cat([pending, lost[k], X])
                in_gaps = self._gap_turns(turn + len(X), count)
                if in_gaps and self._is_settled(criterion, own):
                    logger.info("Filling %d gap(s), as the known contour is settled.", in_gaps)
                    gaps = own.gaps(in_gaps, waiting)
                    X, waiting = torch.cat([X, gaps]), torch.cat([waiting, gaps])
                    count -= len(gaps)
                if count:
                    X = torch.cat([X, own.best(criterion, count, waiting, pool)])
        return X

    def _gap_turns(self, first: int, count: int) -> int:
        """Return how many of ``count`` turns go to the gaps if the contour is settled: every other
        one, once a few chosen runs have tested the start's model."""
        tested = TESTED * self.settings.initial_runs
        return sum(turn % 2 for turn in range(first, first + count) if turn >= tested)

    def _is_settled(self, criterion: AcquisitionFunction, search: Search) -> bool:
        """Whether far more volume may hide between the runs than is in doubt along the contour."""
        if not self._is_default_in_a_box or self.settings.distribution is not None:
            return False
        if not isinstance(criterion, IntegratedCriterion):
            return False
        X = self.space.spread(512, search.seed)
        hidden = unseen_volumes(criterion.belief, X, search.seed)
        if search.penalty is not None:  # No run can look where all of them fail.
            hidden = hidden * search.penalty(X).exp()
        return bool(criterion.log_loss < (SETTLED * hidden.mean()).log())

    def _kept(self, model: Model, search: Search, q: int) -> Pool | None:
        """Return the criterion and its starts, as they were made before the model's latest runs."""
        settings = self.settings
        is_plain = settings.criterion == "auto" and isinstance(settings.replicates, int)
        if not isinstance(model, AutoGP) or not is_plain or search.space is not self.space:
            return None
        if q >= LARGE or search.candidates is not None or settings.gamma is not None:
            return None
        if self._pool is None or self._pool[0] is not model.before:
            seed = child(settings.seed, "plan", len(model.before.data.X))
            criterion = self.scoring.criterion_for(model.before, seed)
            self._pool = model.before, replace(search, seed=seed).pool_for(criterion, q)
        if (pool := self._pool[1]) is None:
            return None
        if pool.criterion.X_pending is not None:  # An earlier search has left its own.
            pool.criterion.set_X_pending(None)
        if model is model.before:
            return pool
        carried = pool.given(model)
        # Exact runs can shrink the doubt, or move it, until few of the points see it.
        is_fresh = carried.criterion.effective_points > STALE * pool.criterion.effective_points
        return carried if is_fresh else None

    def _looks_around(
        self,
        models: Sequence[Model],
        views: Sequence[Model],
        q: int,
        turn: int,
        parts: Sequence[Results],
        pending: Tensor,
        search: Search,
    ) -> Tensor:
        """Return the runs that no criterion would make: a test for noise, and those in gaps."""
        X = pending[:0]
        if all(own.Y.min() == own.Y.max() for own in parts):
            logger.info(
                "Filling gaps, as all outputs are equal and no model can tell where to look."
            )
            return search.gaps(q, pending)
        for settings, model, own in zip(self.settings.parts, models, parts, strict=True):
            if isinstance(model, AutoGP) and not len(X):
                X = telling_repeat(settings, model, own, search, pending)
        if len(X):
            logger.info("Running %s again, to see whether there is noise.", X[0].tolist())
        settings, every = self.settings, 0
        if self._sees_no_contour(views, parts[0].X):
            logger.info("Filling a gap with every other point, as the model sees no contour.")
            every = 2
        elif self._is_default_in_a_box and search.is_roomy:
            every = LOOK * any(map(has_labels, settings.parts, models, parts))
        count = (q - len(X) + turn % every) // every if every else 0
        return torch.cat([X, search.gaps(count, pending)]) if count else X

    @property
    def _is_default_in_a_box(self) -> bool:
        """Whether the study chooses its own criterion, for a set that is no rare event."""
        settings = self.settings
        return settings.criterion == "auto" and settings.target.is_set and settings.copula is None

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

    def _sees_no_contour(self, views: Sequence[Model], runs: Tensor) -> bool:
        """Whether the models are sure that the whole box is in the set, or that none of it is.

        Left alone, a criterion then runs a few corners again and again, and never finds the set.
        """
        if not self.settings.target.is_set:
            return False
        excursion, space = Excursion.of(views, self.settings.target), self.space

        def is_one_sided(points: Tensor) -> bool:
            log_odds = excursion.log_odds(points.double())
            return bool(log_odds.max() < math.log(1e-4) or log_odds.min() > math.log(1e4))

        if not space.constraints and not is_one_sided(runs[-8:]):  # That nearly always settles it.
            return False
        spread = sobol_to_the_faces(256, runs, seed=0)
        points = torch.cat([runs[-256:], space.nearest(space.from_unit(spread))])
        if space.constraints and (is_allowed := space.may_run(points)).any():
            points = points[is_allowed]
        return is_one_sided(points)

    def points_of(self, runs: Tensor) -> Tensor:
        """Return pending runs as a criterion counts them: once for each set of replicates."""
        if not len(runs):
            return runs
        groups, rule = Replicates.find(runs), self.settings.replicates
        size = rule if isinstance(rule, int) else len(runs)
        return runs[groups.first_row].repeat_interleave((groups.counts / size).ceil().long(), 0)
