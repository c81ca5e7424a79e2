"""The step of a study about designs: over uncontrolled inputs, or with a best one to find."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor
from torch.special import ndtri

from botorch_levelset import tuning
from botorch_levelset.acquisition import ICU, IMSE, SUR
from botorch_levelset.level_set.decision.contenders import DesignProblem
from botorch_levelset.level_set.decision.costs import Costs
from botorch_levelset.level_set.decision.criterion import Summed, edge_criteria, for_the_best
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.policy.assignment import Assignment
from botorch_levelset.policy.failures import Failures
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.steps.base import PROBE, Draft, Step
from botorch_levelset.policy.steps.criterion import repeats_pay
from botorch_levelset.readout.base import readout_of
from botorch_levelset.storage.results import Results
from botorch_levelset.targets.question import Question
from botorch_levelset.utils.seeds import child
from botorch_levelset.utils.tensors import sobol
from botorch_levelset.views.belief import ROUGH, USUAL, as_view
from botorch_levelset.views.model import with_effort

logger = logging.getLogger(__name__)

DESIGNS = 128
"""So many designs are looked at for those in doubt, and as many again between neighbours."""
CLOUD = 256
"""A probe is the pick of this many runs."""


class InDoubt(NamedTuple):
    """The criterion for the next runs, and the designs that the answer turns on."""

    criterion: AcquisitionFunction
    designs: Tensor
    named: Tensor | None = None  # the design that `best` would name

    @property
    def is_settled(self) -> bool:
        """Whether runs could remove less of the doubt there than the answer's own sampling adds."""
        criteria = getattr(self.criterion, "criteria", ())
        found = [each.targets_now.cache for each in criteria if as_view(each.belief)]
        finer = USUAL.scores / ROUGH.scores
        return bool(found) and all(
            finer * each.linear.median() < each.common.median() for each in found
        )


class ForDesigns(Step):
    """Sets up one criterion for all the limits and the objective, on the designs in doubt.

    A criterion never looks where the model is sure, and there a bump could hide. So one run in a
    few is a probe, in the largest gap among the runs that the likely best design may meet. Once the
    doubt is settled, probes among those of any design bring that to every other run. If nothing is
    uncontrolled, the probe is the very design that the study would name.

    Attributes:
        leader: The likely best design at the last batch, from which the next search starts.
    """

    leader: Tensor | None = None

    def applies(self) -> bool:
        return self.settings.question is not None

    def apply(self, draft: Draft) -> None:
        settings = self.settings
        assert settings.question is not None
        seed = draft.search.seed
        question = replace(settings.question, seed=seed)
        found = in_doubt(question, draft.models, draft.failures, self.leader)
        self.leader = found.designs if question.objective else None
        if settings.criterion == "auto":
            self._probe(draft, found)
        each = zip(settings.modelled, draft.fits, draft.results_by_model, strict=True)
        search = replace(
            draft.search,
            repeats=any(repeats_pay(*one) for one in each),
            has_labels=any(readout_of(model).takes_labels for model in draft.models),
            batch=draft.left,
        )
        for output in settings.target.outputs:
            search = search.penalised(draft.failures.penalty(output))
        draft.assignments.append(
            Assignment(draft.left, search, lambda: found.criterion, Tensor.clone)
        )

    def _probe(self, draft: Draft, found: InDoubt) -> None:
        settings = self.settings
        seed = draft.search.seed
        near = draft.quota(tuning.PROBE_PERIOD, among=draft.size) * bool(settings.target.objective)
        if not settings.has_uncontrolled:
            if near and found.named is not None:
                search = replace(draft.search, candidates=found.named.to(draft.X))
                draft.add(search.gaps(1, draft.taken), PROBE)
            return
        anywhere = (draft.quota(2, among=draft.size) - near) * found.is_settled
        spread = settings.designs.spread(CLOUD, seed).double()
        for count, designs in ((near, found.designs), (anywhere, spread)):
            if (count := min(count, draft.left)) > 0:
                logger.info(
                    "Making %d run(s) in the gaps around %d design(s).", count, len(designs)
                )
                search = replace(draft.search, candidates=_cloud(settings, designs, seed))
                draft.add(search.gaps(count, draft.taken), PROBE)

    def state(self) -> dict[str, Any]:
        return {} if self.leader is None else {"leader": self.leader}

    def restore(self, state: Mapping[str, Any]) -> None:
        leader = state.get("leader")
        like = self.settings.designs.bounds[:1].double()
        fits = isinstance(leader, Tensor) and leader.shape == like.shape and leader.isfinite().all()
        self.leader = leader.to(like) if fits else None  # type: ignore[union-attr]


def problem_of(question: Question, models: Sequence[Model], failures: Failures) -> DesignProblem:
    """Return the search for the best design, by a model for each of the question's outputs."""
    assert question.objective is not None
    settings = failures.settings
    X, Y = failures.results.X, failures.results.Y
    results = [Results(X, Y[:, [question.outputs.index(k)]]) for k in question.objective.outputs]
    excursion = failures.open_to(question, question.views(models), results)
    costs = Costs(question.objective, question.means(models))
    return DesignProblem(settings.designs, excursion, costs, settings.listed_designs, question.seed)


@torch.no_grad()
def in_doubt(
    question: Question, models: Sequence[Model], failures: Failures, leader: Tensor | None = None
) -> InDoubt:
    settings = failures.settings
    replicates = settings.first_replicates
    kind = ICU if settings.criterion == "ICU" else SUR
    if question.objective is not None:
        problem = problem_of(question, models, failures).with_effort(ROUGH)
        known = failures.results.sites[:, question.uncontrolled.chosen].double()
        known = known if settings.sources is None else settings.sources.at(known)
        known = known[-8:] if problem.has_views else known[-256:]
        known = known if leader is None else torch.cat([known, leader])
        criteria, factors, designs = for_the_best(problem, known, replicates, kind)
        return InDoubt(Summed(criteria, factors), *designs.split(1))
    views = [with_effort(each, ROUGH) for each in question.views(models)]
    sample = settings.designs.measure.draw(DESIGNS, question.seed)
    if not question.is_set:
        X, weights = sample.X, sample.weights
        return InDoubt(
            IMSE(views[0], integration_points=X, weights=weights, replicates=replicates), X
        )
    excursion = failures.excursion(views).with_effort(ROUGH)
    X = _towards_the_boundary(excursion, settings, sample.X)
    criteria, logs = edge_criteria(excursion, X, torch.zeros_like(X[:, 0]), replicates, kind)
    designs = torch.cat([each.targets_now.X for each in criteria])
    return InDoubt(Summed(criteria, torch.stack(logs)), designs)


def _towards_the_boundary(excursion: Excursion, settings: Settings, X: Tensor) -> Tensor:
    """Keep the designs nearest to the boundary, and add some on it, between its two sides."""
    space = settings.designs
    margin = excursion.margin(X)
    order = margin.abs().argsort()
    near, depth = X[order[: DESIGNS // 4]], margin[order[: DESIGNS // 4]]
    distances = space.distances(near, X).masked_fill(depth[:, None] * margin >= 0, torch.inf)
    distance, other = distances.min(-1)
    share = (depth / (depth - margin[other])).where(distance.isfinite(), 0).unsqueeze(-1)
    between = space.nearest(
        space.from_unit(space.to_unit(near).lerp(space.to_unit(X[other]), share))
    )
    doubtful = X[excursion.log_doubt(X).topk(min(DESIGNS // 4, len(X))).indices]
    return torch.cat([doubtful, between[space.may_run(between)].double()]).unique(dim=0)


def _cloud(settings: Settings, designs: Tensor, seed: int) -> Tensor:
    """Return runs of those designs, spread evenly as far out as the rarest share that is asked."""
    question = settings.question
    assert question is not None
    uncontrolled = question.uncontrolled
    V = sobol(CLOUD, designs, child(seed, "cloud"), dim=len(uncontrolled) + 1)
    U = ndtri(V[:, 1:])
    share = min([part.summary.share or 1e-3 for part in question.parts] + [0.05])
    radius = (len(uncontrolled) - 1 + float(ndtri(V.new_tensor(share))) ** 2) ** 0.5
    U = radius * V[:, :1] ** (1 / len(uncontrolled)) * U / U.norm(dim=-1, keepdim=True)
    if any(part.summary.is_worst_case for part in question.parts):
        uncontrolled = uncontrolled.evenly()
    rows = torch.arange(CLOUD, device=designs.device) % len(designs)
    runs = settings.space.nearest(uncontrolled.runs(designs[rows], U))
    return runs[settings.space.may_run(runs)]
