import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import Log

from botorch_levelset.models import KrigingGP
from tests.helpers import MODELS, data, line, rand


def spoiled(values, bad):
    values = values.clone()
    values[3, 0] = bad
    return values


BAD = {
    "NaN output": (lambda X, Y: (X, spoiled(Y, torch.nan)), r"train_Y must be finite.*\[3, 0\]"),
    "infinite input": (lambda X, Y: (spoiled(X, torch.inf), Y), "train_X must be finite"),
    "vector of inputs": (lambda X, Y: (X[:, 0], Y), "train_X must have shape n x d"),
    "vector of outputs": (lambda X, Y: (X, Y[:, 0]), "unsqueeze"),
    "lengths": (lambda X, Y: (X, Y[1:]), "must have shape 20 x 1"),
    "two outputs": (lambda X, Y: (X, Y.repeat(1, 2)), "one output"),
    "no rows": (lambda X, Y: (X[:0], Y[:0]), "empty"),
    "devices": (lambda X, Y: (X, Y.to("meta")), "device meta"),
    "dtypes": (lambda X, Y: (X.float(), Y), "dtype"),
    "list": (lambda X, Y: (X.tolist(), Y), "torch.Tensor"),
}


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("case", BAD)
def test_bad_training_data_are_refused(kind, case):
    spoil, message = BAD[case]
    with pytest.raises((ValueError, TypeError), match=message):
        kind(*spoil(*data()))


@pytest.mark.parametrize(("bad", "message"), [(-0.1, "negative"), (torch.nan, "finite")])
def test_bad_variances_are_refused(bad, message):
    with pytest.raises(ValueError, match=f"train_Yvar.*{message}"):
        KrigingGP(*data(), spoiled(rand(20, 1), bad))


@pytest.mark.parametrize("kind", MODELS)
def test_the_limit_counts_sites_not_rows(kind):
    X = line(20_001)
    with pytest.raises(ValueError, match=r"20,000 distinct.*SingleTaskVariationalGP"):
        kind(X, X)
    assert len(kind(X.round(decimals=1), X).data.sites) == 11


@pytest.mark.parametrize("kind", MODELS)
def test_a_log_transform_is_refused_by_name(kind):
    with pytest.raises(UnsupportedError, match="Log"):
        kind(*data(), outcome_transform=Log())


def test_the_model_owns_its_data():
    X, Y = data()
    model = KrigingGP(X, Y)
    X.zero_()
    assert torch.equal(model.train_inputs[0], data()[0])
