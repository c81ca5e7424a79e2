"""The points that are left go where the study's criterion is highest."""

import logging
from dataclasses import replace
from functools import partial

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset import tuning
from botorch_levelset.acquisition.contour_integrated import SUR
from botorch_levelset.auto.outputs import shows_determinism
from botorch_levelset.belief import belief_of
from botorch_levelset.models.holder import BeliefHolder
from botorch_levelset.policy.assignment import Assignment
from botorch_levelset.policy.criteria import CriterionBuilder
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.shares import RunShares, allocated
from botorch_levelset.policy.steps.base import CRITERION, Draft, Step
from botorch_levelset.policy.updates import PlanningModel
from botorch_levelset.readout.base import readout_of
from botorch_levelset.search.candidates import unused
from botorch_levelset.search.kept_pool import KeptPool
from botorch_levelset.search.search import LARGE, Search
from botorch_levelset.storage.results import Results
from botorch_levelset.utils.seeds import child
from botorch_levelset.utils.traits import Trait

logger = logging.getLogger(__name__)


class AssignThresholds(Step):
    """Shares the remaining points among the target's thresholds and the edges of failing regions.

    It adds no point, but sets up a criterion for each share.
    """

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.criteria = CriterionBuilder(settings)
        self._pool: tuple[Model, KeptPool | None] | None = None  # with the model that it is for

    def applies(self) -> bool:
        return self.settings.question is None

    def apply(self, draft: Draft) -> None:
        target = self.settings.target
        shares = self.criteria.shares(
            draft.views, draft.failures, draft.search.seed, draft.size, draft.measure
        )
        if shares is not None:
            counts = allocated(shares.shares, draft.turn, draft.left)
        elif len(target.parts) > 1:
            counts = allocated(self._shares_of_surfaces(draft), draft.turn, draft.left)
        else:
            counts = {0: draft.left}
        for edge, count in counts.items():
            if shares is not None and edge >= len(target.edges):
                draft.assignments.append(_for_a_region(shares, edge, count, draft.search))
            else:
                draft.assignments.append(self._for_a_threshold(draft, shares, edge, count))

    def _shares_of_surfaces(self, draft: Draft) -> Tensor:
        """Each surface gets runs by its posterior variance, over the variance of its results."""
        X = self.settings.designs.spread(256, draft.search.seed)
        doubts = [
            readout_of(fit.model).posterior_variance(X).mean() / (own.Y.var() + 1e-300)
            for fit, own in zip(draft.fits, draft.results_by_model, strict=True)
        ]
        varies = torch.stack([own.Y.var() > 0 for own in draft.results_by_model])
        return (torch.stack(doubts) * varies).clamp_min(1e-30).log().softmax(0).detach()

    def _for_a_threshold(
        self, draft: Draft, shares: RunShares | None, edge: int, count: int
    ) -> Assignment:
        target = self.settings.target
        k = target.edges[edge][0] if target.is_set else edge
        output = target.parts[k].output
        fit = draft.fits[k]
        view = draft.views[k]
        search = replace(
            draft.search,
            repeats=repeats_pay(self.settings.modelled[k], fit, draft.results_by_model[k]),
            has_labels=readout_of(fit.model).takes_labels,
            batch=draft.left,
        ).penalised(draft.failures.penalty(output))
        # An integrated criterion gets the same weights through its integration points.
        if shares is not None and not self.criteria.spec.has(Trait.AVERAGES_NEAR_CONTOUR):
            search = search.penalised(partial(shares.log_decisive_at, edge))
        # Where runs have finished without this output, they have failed as far as it goes.
        lacking = draft.failures.lacking.get(output, draft.X[:0])
        is_plain = (
            shares is None
            and len(target.parts) == 1
            and draft.measure is None
            and view is fit.model
        )
        return Assignment(
            count,
            search,
            build=partial(
                self.criteria.build, view, search.seed, draft.size, edge, draft.measure, shares
            ),
            pending=lambda taken: torch.cat([taken, lacking]),
            pool=self._kept_pool(fit, search, draft.size) if is_plain else None,
        )

    def _kept_pool(self, fit: PlanningModel, search: Search, q: int) -> KeptPool | None:
        """Update the criterion and its candidates from an earlier batch, where that can be done.

        This only saves time. They were made for ``fit.base``, which has all but the latest runs.
        """
        settings = self.settings
        base = fit.base
        is_plain = settings.criterion == "auto" and isinstance(settings.replicates, int)
        if base is None or not is_plain or search.space is not settings.space:
            return None
        if q >= LARGE or search.candidates is not None or settings.gamma is not None:
            return None
        if self._pool is None or self._pool[0] is not base:
            seed = child(settings.seed, "plan", len(base.data.X))
            criterion = self.criteria.build(base, seed)
            self._pool = base, replace(search, seed=seed).pool_for(criterion, q)
        if (pool := self._pool[1]) is None:
            return None
        if pool.criterion.X_pending is not None:  # An earlier search has left its own.
            pool.criterion.set_X_pending(None)
        if fit.model is base:
            return pool
        updated = pool.given(fit.model)
        # Exact runs can shrink or move the doubt, until few of the integration points see it.
        least = tuning.POOL_STALE_SHARE * pool.criterion.effective_points
        return updated if updated.criterion.effective_points > least else None


def _for_a_region(shares: RunShares, edge: int, count: int, search: Search) -> Assignment:
    """Choose by `SUR` on the classifier of failures. These runs may fail, so no penalty holds."""
    excursion = shares.excursion
    success = excursion.regions[edge - len(excursion.target.edges)].success
    sample = shares.sample(edge, tuning.REGION_POINTS, search.seed)
    model = BeliefHolder(success.region)
    # The classifier has seen the failed runs, so for it they are sites and not pending.
    failed = success.failed.to(search.sites)
    return Assignment(
        count,
        replace(search, sites=torch.cat([search.sites, failed]), penalty=None),
        build=partial(SUR, model, 0.0, integration_points=sample.X, weights=sample.weights),
        pending=lambda taken: unused(search.space, taken, failed),
        is_region=True,
    )


class ByCriterion(Step):
    """Chooses each assignment's points one by one, each with all the earlier ones pending."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.spec = CriterionBuilder(settings).spec

    def apply(self, draft: Draft) -> None:
        for each in (each for each in draft.assignments if each.count):
            name = "SUR on the classifier of failures" if each.is_region else self.spec.name
            logger.info("Choosing %d point(s) by %s.", each.count, name)
            with self.spec.repeatably(each.search.seed, draft.X.device):
                pending = each.pending(draft.taken)
                search = draft.per_cost(each.search)
                draft.add(search.best(each.criterion, each.count, pending, each.pool), CRITERION)


def repeats_pay(settings: Settings, fit: PlanningModel, results: Results) -> bool:
    """Whether the criterion may choose a point again. Without noise, a repeat teaches nothing."""
    if settings.deterministic is not None:
        return not settings.deterministic
    sites = results.sites
    table = settings.candidates
    is_noisy = shows_determinism(results.Y[:, 0], results.groups) is False
    if is_noisy or (results.Yvar is not None and results.Yvar.any()):
        return True
    if readout_of(fit.model).takes_labels:
        return len(sites) >= tuning.REPEAT_LABELS_FROM
    if fit.noise_kind is not None:  # The default model waits for the test for noise.
        return False
    few = tuning.NOISE_TRUSTED_FROM if table is None else min(tuning.NOISE_TRUSTED_FROM, len(table))
    if len(sites) < few or len(results) >= len(sites) + 3:  # Three repeats were all alike.
        return False
    try:
        belief = belief_of(fit.model)
        noise = belief.noise(belief.at(sites[-64:].unsqueeze(0))).median()
    except UnsupportedError:  # The user's own model, with the user's own criterion.
        return False
    return bool(noise > 1e-3 * results.Y.var(correction=0) + 1e4 * belief.resolution)
