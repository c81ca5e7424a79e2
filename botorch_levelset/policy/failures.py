"""Where runs fail, learned so that a study can stay away."""

from functools import partial

import torch
from torch import Tensor

from botorch_levelset._neighbours import sampled
from botorch_levelset.belief import Belief
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.models import ProbitGP
from botorch_levelset.models.fitting import ROUGH, fit_with
from botorch_levelset.models.probit import success_score
from botorch_levelset.policy.candidates import Score
from botorch_levelset.space.space import Space

MOST = 1000
"""The classifier sees at most this many inputs that finished, and as many that failed."""
CAUTION = 4
"""A criterion is multiplied by this power of the chance of success. The first power would be fair
to one run, but the doubt in a failing region never falls, and would outweigh it in the end."""


def _some(X: Tensor) -> Tensor:
    X = X[Replicates.find(X).first_row]
    return X[sampled(X, MOST)].unique(dim=0)


def failure_penalty(space: Space, finished: Tensor, failed: Tensor) -> Score | None:
    """Return a multiple of the log probability that a run succeeds, by a classifier of all runs."""
    if not len(failed) or not len(finished):
        return None
    finished, failed = _some(finished), _some(failed)
    X = torch.cat([finished, failed])
    succeeded = torch.arange(len(X), device=X.device) < len(finished)
    model = ProbitGP(
        X, succeeded[:, None], input_transform=space.input_transform(X), inference="ep"
    )
    return partial(_penalty, fit_with(ROUGH, model, None).belief())


def _penalty(belief: Belief, X: Tensor) -> Tensor:
    return CAUTION * torch.special.log_ndtr(success_score(belief.at(X)))
