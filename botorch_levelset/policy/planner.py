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
from botorch_levelset.acquisition import GammaStabilized
from botorch_levelset.belief import belief_of
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.integration import Distributions, Sample, measure_of
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.level_set.tail import Tail
from botorch_levelset.models import AutoGP
from botorch_levelset.models.quantile import QuantileView, check_has_quantiles
from botorch_levelset.policy.candidates import CandidatesExhaustedError
from botorch_levelset.policy.failures import failure_penalty
from botorch_levelset.policy.noise_test import has_labels, repeats_pay, telling_repeat
from botorch_levelset.policy.registry import criterion_spec
from botorch_levelset.policy.replicates import Rule
from botorch_levelset.policy.search import LARGE, Search
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.start import Start
from botorch_levelset.policy.surrogates import Surrogates
from botorch_levelset.policy.survey import Survey, leash, radius_of
from botorch_levelset.policy.turns import Turns
from botorch_levelset.storage.results import Results

logger = logging.getLogger(__name__)

MANY_CANDIDATES = 1024
"""Up to this many candidates are also the points that a criterion averages over."""
EVERY = 4
SURE = 0.05
"""Runs that test the model take one turn in so many, and below this doubt all of them."""

Lacking = Mapping[str, Tensor]
"""For each output, the chosen runs that finished without it."""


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
        self.criterion = criterion_spec(
            settings.criterion, settings.target, self.surrogates.spec, self.space
        )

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
            self.criterion_for(settings.target.parts[0].view(model), seed=0)

    def recall(self, particles: object) -> None:
        """Take the particles of a stored plan, if they are sound."""
        self.particles, like = None, self.space.bounds.double()
        if isinstance(particles, Tensor) and particles.shape[1:] == like.shape[1:]:
            self.particles = particles.to(like) if 0 < particles.norm() < math.inf else None

    def has_model_for(self, results: Results) -> bool:
        least = min(self.space.dim - len(self.space.fixed) + 2, self.settings.initial_runs)
        return all(len(own.sites) >= least for own in results.by_part(self.settings.target))

    def propose(
        self, q: int, results: Results, pending: Tensor, failed: Tensor, lacking: Lacking
    ) -> Tensor:
        """Return the runs of ``q`` points that the models choose, or of the last candidates."""
        models = self.surrogates.updated(results) if self.has_model_for(results) else []
        return self.propose_by(models, q, results, pending, failed, lacking)

    @outside_inference_mode
    def propose_by(
        self,
        models: Sequence[Model],
        q: int,
        results: Results,
        pending: Tensor,
        failed: Tensor,
        lacking: Lacking,
        held: Mapping[int, float] | None = None,
    ) -> Tensor:
        """Do that with a model for each part of the target. With none, fill the gaps in the design.

        ``held`` columns bind these runs, but not what the criterion averages over.
        """
        settings, space = self.settings, self.space.holding(held or {})
        # A failed point will teach nothing either, so it counts as pending for good.
        waiting = torch.cat([failed.unique(dim=0), self.points_of(pending)])
        table = settings.candidates
        search = Search(
            space=space,
            candidates=table[space.may_run(table)] if held and table is not None else table,
            sites=results.sites,
            repeats=False,
            penalty=failure_penalty(self.space, results.sites, failed),
            seed=child(settings.seed, "plan", len(results) + len(pending) + len(failed)),
        )
        counts: Tensor | int = settings.first_replicates
        if not models:
            logger.info("Filling %d gap(s), as there are too few results for a model.", q)
            X = search.gaps(q, waiting)
        else:
            X = self._chosen(models, q, results, waiting, lacking, search)
            replicates = self._replicates_for(models[0])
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
        lacking: Lacking,
        search: Search,
    ) -> Tensor:
        settings, target = self.settings, self.settings.target
        turn, parts = (
            len(results) // settings.first_replicates + len(pending),
            results.by_part(target),
        )
        views = target.views(models)
        X = self._looks_around(models, views, q, turn, parts, pending, search)
        if settings.criterion == "auto" and target.is_set and settings.copula is None:
            search = search.off_the_faces()
        measure = None
        if (copula := settings.copula) is not None and len(X) < q:
            tail = Tail.of(Excursion.of(views, target), copula, search.seed, earlier=self.particles)
            views = [
                view.reweighed(part.belief.weights)
                if isinstance(view, AutoGP | QuantileView)
                else view
                for view, part in zip(views, tail.excursion.parts, strict=True)
            ]
            measure, self.particles, self.doubt = (
                tail.measure,
                tail.found.particles[::2],
                tail.doubt,
            )
            search = search.penalised(partial(leash, copula, 1.1 * radius_of(tail)))
            if settings.criterion == "auto":
                X = torch.cat([X, self._probes(tail, q - len(X), turn, results, [pending, X])])
        if not (left := q - len(X)):
            return X
        logger.info("Choosing %d point(s) by %s.", left, self.criterion.name)
        turns = self.turns(views, search.seed, q, measure)
        for edge, count in ({0: left} if turns is None else turns.dealt(turn, left)).items():
            k = target.edges[edge][0] if target.is_set else 0
            own = replace(
                search,
                repeats=repeats_pay(settings.parts[k], models[k], parts[k]),
                has_labels=has_labels(settings.parts[k], models[k], parts[k]),
            )
            # Where this output alone is not to be had, runs have failed as far as it goes.
            if len(lost := lacking.get(target.parts[k].output, X[:0])):
                own = own.penalised(failure_penalty(self.space, parts[k].sites, lost))
            if turns is not None and not self.criterion.has(Trait.AVERAGES_NEAR_CONTOUR):
                own = own.penalised(partial(turns.log_say, edge))
            with self.criterion.repeatably(search.seed, X.device):
                criterion = self.criterion_for(views[k], search.seed, q, edge, measure, turns)
                X = torch.cat([X, own.best(criterion, count, torch.cat([pending, lost, X]))])
        return X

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
        if self._sees_no_contour(views, parts[0].X):
            logger.info("Filling a gap with every other point, as the model sees no contour.")
            X = torch.cat([X, search.gaps((q - len(X) + turn % 2) // 2, pending)])
        return X

    def turns(
        self, views: Sequence[Model], seed: int, q: int = 1, measure: Distributions | None = None
    ) -> Turns | None:
        """Return how the thresholds share the runs, if there are several."""
        if len(self.settings.target.edges) < 2:
            return None
        box, table = self.space.box, self._few_candidates
        over = measure_of(box, measure or self.settings.measure, box)
        assert over is not None
        count = self._num_points(views[0], q) or 256
        where = over if table is None else Sample.given(table, None, None)
        return Turns.of(Excursion.of(views, self.settings.target), where, count, seed)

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
        edge: int = 0,
        measure: Distributions | None = None,
        turns: Turns | None = None,
    ) -> AcquisitionFunction:
        """Build the study's criterion, for a batch of ``q`` points at one of its target's edges."""
        settings, replicates = self.settings, self._replicates_for(model)
        thresholds = [level for part in settings.target.parts for level in part.thresholds]
        points, weights, count = self._few_candidates, None, self._num_points(model, q)
        if turns is not None and count and self.criterion.has(Trait.AVERAGES_NEAR_CONTOUR):
            sample = turns.sample(edge, count, seed)
            points, weights = sample.X, sample.weights
        # A local criterion would multiply by the density of a log scale, and favour its low end.
        is_integrated = self.criterion.takes("integration_points")
        space = None if self.space.is_box else self.space
        criterion = self.criterion.build(
            model,
            threshold=thresholds[edge] if thresholds else None,
            bounds=self.space.box,
            space=space,
            integration_points=points,
            weights=weights,
            distribution=(measure or settings.measure) if is_integrated else self._density,
            num_points=count,
            initial_runs=settings.initial_runs,
            replicates=None if replicates == 1 else replicates,
            seed=seed,
        )
        if settings.gamma is None:
            return criterion
        return GammaStabilized(criterion, self.space.box, settings.gamma, space=space)

    @property
    def _few_candidates(self) -> Tensor | None:
        table = self.settings.candidates if self.settings.distribution is None else None
        return table if table is not None and len(table) <= MANY_CANDIDATES else None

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

    def _sees_no_contour(self, views: Sequence[Model], runs: Tensor) -> bool:
        """Whether the models are sure that the whole box is in the set, or that none of it is.

        Left alone, a criterion then runs a few corners again and again, and never finds the set.
        """
        if not self.settings.target.is_set:
            return False
        spread = sobol_to_the_faces(256, runs, seed=0)
        points = torch.cat([runs[-256:], self.space.nearest(self.space.from_unit(spread))])
        if self.space.constraints and (is_allowed := self.space.may_run(points)).any():
            points = points[is_allowed]
        log_odds = Excursion.of(views, self.settings.target).log_odds(points.double())
        return bool(log_odds.max() < math.log(1e-4) or log_odds.min() > math.log(1e4))

    def points_of(self, runs: Tensor) -> Tensor:
        """Return pending runs as a criterion counts them: once for each set of replicates."""
        if not len(runs):
            return runs
        groups, rule = Replicates.find(runs), self.settings.replicates
        size = rule if isinstance(rule, int) else len(runs)
        return runs[groups.first_row].repeat_interleave((groups.counts / size).ceil().long(), 0)
