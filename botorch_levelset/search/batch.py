"""The search for a large batch, in the terms of BoTorch's optimisers."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_levelset.acquisition.hints import hints_of
from botorch_levelset.belief import belief_of
from botorch_levelset.belief.outputs import members
from botorch_levelset.belief.whole import DiscreteColumns
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.search.distinct import SAME
from botorch_levelset.search.pooled import from_pool
from botorch_levelset.search.search import Search
from botorch_levelset.space.space import Space
from botorch_levelset.space.whole import Inequality, row_of, space_within
from botorch_levelset.utils.autograd import outside_inference_mode
from botorch_levelset.utils.checks import (
    as_count,
    check_bounds,
    check_finite,
    check_flag,
    check_points,
)
from botorch_levelset.utils.copies import make_ordinary
from botorch_levelset.utils.progress import working


@outside_inference_mode
@working("Choosing a batch")
def optimize_batch(
    criterion: AcquisitionFunction,
    bounds: Tensor,
    q: int,
    *,
    candidates: Tensor | None = None,
    unique: bool = True,
    raw_samples: int | None = None,
    steps: int = 15,
    fixed_features: Mapping[int, float] | None = None,
    inequality_constraints: Sequence[Inequality] | None = None,
    seed: int = 0,
) -> tuple[Tensor, Tensor]:
    """Return a ``q x d`` batch and the criterion's height there, as ``optimize_acqf`` does.

    The points are picked one by one from a pool, each with the earlier ones pending, and then all
    climb together. For hundreds of points that is far quicker than a search for each. A single
    point climbs from the best 20 of the pool. The model's integers and categories stay whole.

    Args:
        criterion: One of this package's criteria. Any other that takes pending points works too,
            but scores the whole pool afresh for each choice.
        bounds: The ``2 x d`` box.
        q: The size of the batch.
        candidates: An ``N x d`` table of the only points that may be run.
        unique: Whether each point must differ from the others, the pending ones and the model's
            runs. With noise, a repeat can be the best run.
        raw_samples: The size of the pool, without such a table: 2,048, or eight for each point.
        steps: The most steps of the climb.
        fixed_features: Maps columns to the values that they are held at.
        inequality_constraints: Linear constraints on each point, in BoTorch's form.
        seed: Scrambles the pool.

    Example:
        >>> from botorch_levelset import Study, optimize_batch
        >>> from botorch_levelset.acquisition import IMSE
        >>> study = Study({"a": (0, 1), "b": (0, 1)}, model="KrigingGP").run(sum, budget=8)
        >>> X, height = optimize_batch(IMSE(study.model, study.bounds), study.bounds, q=32)
        >>> X.shape
        torch.Size([32, 2])
    """
    if not isinstance(criterion, AcquisitionFunction):
        raise TypeError(f"criterion must be an acquisition function, but is {criterion!r}.")
    belief = hints_of(criterion).belief
    check_bounds(bounds, None if belief is None else belief.like)
    q = as_count("q", q)
    steps = as_count("steps", steps, 0)
    seed = as_count("seed", seed, 0)
    make_ordinary(criterion)
    check_flag("unique", unique)
    size = None if raw_samples is None else as_count("raw_samples", raw_samples)
    rules = inequality_constraints or ()
    if candidates is None:
        space = space_within(bounds, _whole_for(criterion, bounds), fixed_features or {}, rules)
    else:  # The constraints may leave no room but for these.
        space = space_within(bounds, DiscreteColumns(), fixed_features or {})
        candidates = _checked(candidates, space, bounds, rules)
    like = bounds if candidates is None else candidates
    known = [belief.train_X, criterion.X_pending] if unique and belief is not None else []
    taken = [X.to(like) for X in known if X is not None and X.shape[-1] == space.dim]
    sites = torch.cat([like[:0], *taken])
    search = Search(space=space, candidates=candidates, sites=sites, seed=seed, repeats=not unique)
    X = from_pool(search, criterion, q, sites[:0], steps, size)
    if len(X) < q:
        raise ValueError(
            f"A batch of {q} is larger than the pool of {len(X)} new candidates. Ask for "
            "fewer, give more, or if the runs are noisy pass unique=False."
        )
    with torch.no_grad():
        return X, criterion(X.unsqueeze(0))[0]


def _checked(
    candidates: Tensor, space: Space, bounds: Tensor, rules: Sequence[Inequality]
) -> Tensor:
    """Return the table's distinct rows."""
    check_points("candidates", candidates, bounds)
    check_finite("candidates", candidates)
    if candidates.dim() != 2 or not len(candidates):
        raise ValueError(f"candidates must have shape N x d, but has {tuple(candidates.shape)}.")
    X = candidates.detach()
    is_inside = (X.clamp(*space.bounds) - X).abs() <= SAME * bounds.diff(dim=0)
    holds = is_inside.all(-1)
    precision = max(1e-9, 16 * torch.finfo(X.dtype).eps)
    for rule in rules:
        terms = X.double() * X.double().new_tensor(row_of(rule, space.dim))
        holds &= terms.sum(-1) >= rule[2] - precision * terms.abs().sum(-1)
    if not holds.all():
        raise ValueError(
            "candidates must keep the bounds, the fixed features and the constraints, but row "
            f"{int((~holds).nonzero()[0])} does not. Remove such rows."
        )
    return X[Replicates.find(X).first_row]


def _whole_for(criterion: AcquisitionFunction, bounds: Tensor) -> DiscreteColumns:
    if (belief := hints_of(criterion).belief) is not None:
        return belief.whole_in(bounds)
    with suppress(UnsupportedError):
        for model in members(criterion.model) if hasattr(criterion, "model") else []:
            return belief_of(model).whole_in(bounds)
    return DiscreteColumns()
