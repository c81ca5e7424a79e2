import pytest
import torch

from botorch_levelset import Study
from tests.helpers import box, line, randn

X = line(120)
Z = randn(120, 1)
MEAN = torch.sin(5 * X)


@pytest.mark.parametrize(
    ("Y", "kind", "reason"),
    [
        (MEAN, "no noise", "without any"),
        (MEAN + 0.2 * Z, "constant noise", "neither"),
        (MEAN + 0.6 * X**2 * Z + 0.02 * Z, "input-dependent noise", "log evidence"),
        (
            MEAN + 0.1 * Z / randn(120, 2, seed=1).square().mean(-1, True).sqrt(),
            "heavy-tailed noise",
            "no skew",
        ),
        (
            MEAN + 0.02 * (3 * X).exp() * Z / randn(120, 2, seed=1).square().mean(-1, True).sqrt(),
            "heavy-tailed, input-dependent noise",
            "no skew",
        ),
        (MEAN + 0.01 * (4 * X).exp() * Z.exp(), "input-dependent noise", "mostly high"),
        (X < 0, "binary outputs", "two labels"),
        (MEAN + 0.2 * Z.exp(), "constant noise", "mostly high"),
        (MEAN + 0.05 * Z + 3 * (X[30::50, 0] == X).sum(-1, True), "heavy-tailed noise", "no skew"),
        (MEAN + 0.05 * Z + 3 * (X[5::12, 0] == X).sum(-1, True), "constant noise", "mostly high"),
        (MEAN + 0.3 * Z > 0, "binary outputs", "two labels"),
    ],
)
def test_it_says_what_it_chose_and_why(Y, kind, reason):
    study = Study(box(1), 0.5, seed=0)
    study.tell(X, 1.0 * Y if Y.dtype is torch.bool else 1e3 * Y + 7)
    assert study.model_choice.kind == kind
    assert reason in str(study.model_choice)


def test_the_choice_is_revisited_when_a_repeat_differs():
    study = Study(box(1), 0.5, criterion="tMSE", seed=0)
    study.tell(X[::3], MEAN[::3])
    study.ask()
    assert "no noise" in str(study)
    study.tell(X[:1], MEAN[:1] + 0.1)
    study.ask()
    assert "Model at 41 runs" in str(study)
    assert "no noise" not in str(study)


def test_heavy_tails_are_dropped_as_soon_as_the_outliers_lean():
    study = Study(box(1), 0.5, criterion="tMSE", seed=0)
    study.tell(X, MEAN + 0.1 * Z / randn(120, 2, seed=1).square().mean(-1, True).sqrt())
    study.ask()
    assert "heavy-tailed" in str(study)
    study.tell(X[::8], MEAN[::8] + 2)
    assert "mostly high" in str(study.model_choice)


def test_a_new_outlier_reopens_the_choice_before_it_is_due():
    study = Study(box(1), 0.5, criterion="tMSE", seed=0)
    study.tell(X, MEAN + 0.2 * Z)
    study.ask()
    study.tell(X[:2], MEAN[:2] + 0.1)
    assert (study.model_choice.kind, study.model_choice.runs) == ("constant noise", 120)
    study.tell(X[[30, 70]], MEAN[[30, 70]] + torch.tensor([[3], [-3]]))
    assert study.model_choice.kind == "heavy-tailed noise"


def test_a_level_set_in_strong_noise_does_not_take_the_surface_for_flat():
    doubt = {}
    for threshold in (0.0, None):
        study = Study(box(1), threshold, seed=0)
        study.tell(X, 0.5 * (X - 0.5) + Z)
        doubt[threshold] = study.model.posterior(X[[0, -1]]).variance.min()
    assert doubt[0.0] > 1.2 * doubt[None]


@pytest.mark.parametrize("Y", [MEAN + 0.05 * Z + 3 * Z.sign() * (Z.abs() > 2), 1.0 * (MEAN > 0)])
def test_it_keeps_to_models_that_the_criterion_can_use(Y):
    study = Study(box(1), criterion="ESLOO", seed=0)
    study.tell(X[::3], Y[::3])
    assert len(study.ask()) == 1
    assert "Gaussian" in study.model_choice.reason
