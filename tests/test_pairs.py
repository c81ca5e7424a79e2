"""Every model with every criterion does what the manual's table says."""

import re
from functools import partial
from pathlib import Path

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP, SingleTaskVariationalGP

from botorch_levelset.models import FullyBayesianGP
from botorch_levelset.policy.registry import CRITERIA, MODELS, Spec
from tests.helpers import LEVEL, box, data, rand, randn

PAGE = (Path(__file__).parent.parent / "docs" / "choosing.md").read_text()
TABLE = re.findall(r"^\| (.*`(\w+)`.*) \| (yes|no) \| (yes|no) \| (yes|no) \|$", PAGE, re.MULTILINE)
BUILDERS = MODELS | {
    "SingleTaskGP": SingleTaskGP,
    "SingleTaskVariationalGP": SingleTaskVariationalGP,
    "FullyBayesianGP": partial(FullyBayesianGP, num_particles=8, noise="constant"),
}


def test_the_table_names_everything():
    assert {name for _, name, *_ in TABLE} >= MODELS.keys()
    assert all(f"`{name}`" in PAGE.partition("## Every pair")[2] for name in CRITERIA)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("row", TABLE, ids=lambda row: row[0])
def test_each_pair_works_or_is_refused_when_built(row):
    label, name, hsgp, es_loo, others = row
    X, Y = data(12)
    X, Y = X.repeat(2, 1), torch.cat([Y, Y + 0.1 * randn(12, 1, seed=3)])
    grad = randn(24, 2) if "gradients" in label else None
    if name in ("PoissonGP", "GammaGP", "BinomialGP", "LognormalGP", "HurdleGammaGP"):
        Y = Y.abs().ceil()
    offers = {"threshold": LEVEL, "directions": {1: 1}, "train_grad": grad, "trials": 9}
    model = Spec(BUILDERS[name]).build(X, Y, **offers)
    for criterion, kind in CRITERIA.items():
        make = partial(Spec(kind).build, model, threshold=LEVEL, bounds=box(), num_points=32)
        if {"HSGPIMSE": hsgp, "ESLOO": es_loo}.get(criterion, others) == "no":
            with pytest.raises(UnsupportedError, match="use IMSE"):
                make()
            continue
        Z = rand(4, 2, 2, seed=1).requires_grad_()
        heights = make(X_pending=rand(1, 2, seed=2))(Z)
        (slopes,) = torch.autograd.grad(heights.sum(), Z)
        assert heights.isfinite().all()
        assert slopes.isfinite().all()
        assert slopes.any()
