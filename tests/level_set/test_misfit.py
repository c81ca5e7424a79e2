import pytest
import scipy.stats
import torch

from botorch_levelset import LevelSet, MisfitWarning, Study, fit_model
from botorch_levelset.level_set.misfit import Check
from botorch_levelset.models import AutoGP, KrigingGP
from tests.helpers import LEVEL, array, box, data, line, randn, surface


@pytest.mark.parametrize("kind", [AutoGP, KrigingGP])
def test_a_model_that_is_right_passes_with_scores_that_are_about_normal(kind):
    check = Check.of(fit_model(kind(*data(100))), LEVEL)
    assert check.passed
    assert "100 runs could be checked" in str(check)
    assert scipy.stats.kstest(array(check.left_out.score), "norm").pvalue > 0.05


def test_a_run_on_a_side_that_was_ruled_out_is_named():
    X = line(30)
    Y = X.index_fill(0, X.new_tensor([3]).long(), 0.9)
    model = KrigingGP(X, Y, 1e-4 + 0 * Y)
    with pytest.warns(MisfitWarning, match=r"ruled out; the worst, 0.9 at x0=0.1034.*auto") as said:
        LevelSet(model, 0.5)
    assert said[0].filename == __file__


def test_errors_that_are_too_large_count_only_near_the_threshold():
    X = line(60)
    Y = X + 0.01 * randn(60, 1) * (1 + 5 * (X > 0.7))
    model = KrigingGP(X, Y, 1e-4 + 0 * Y)
    assert Check.of(model, 0.2).passed
    assert "outside the model's range" in str(Check.of(model, None))


def test_structure_that_passes_for_noise():
    X = line(100)
    model = KrigingGP(X, (40 * X).sin(), 0.5 + 0 * X)
    model.covar_module.base_kernel.lengthscale = 10
    assert "Neighbouring runs err alike" in str(Check.of(model, None))


def test_a_study_scores_runs_before_it_sees_them(tmp_path):
    study = Study({"a": (0, 1), "b": (0, 1)}, LEVEL, seed=0, path=tmp_path / "a.db")
    study.run(surface, 28, 4, progress=False)
    assert study.check().passed
    X = study.ask(4)
    study.tell(X, surface(X) + 2 * torch.sign(LEVEL - surface(X)))  # The simulator has changed.
    study.ask()
    for each in (study, Study.load(tmp_path / "a.db")):
        assert each.check().forecasts.score[-4:].abs().min() > 3
        with pytest.warns(MisfitWarning, match="before they were run.* at a=.*, b="):
            each.level_set()


def test_runs_that_were_told_in_one_go_have_no_forecast():
    study = Study(box(), seed=0)
    study.tell(*data(30))
    assert study.check().forecasts is None
    assert len(study.check().left_out) == 30
