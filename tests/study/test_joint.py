"""Studies of several outputs."""

import math
import warnings

import matplotlib.pyplot as plt
import pandas as pd
import pytest
import torch
from scipy import stats

from botorch_levelset import ASK, Estimate, MisfitWarning, Study, plots
from tests.helpers import box, close, line, moments, rand, randn, tensor

SQUARE = {"a": (0, 1), "b": (0, 1)}
QUICK = {"model": "KrigingGP", "initial_runs": 8, "seed": 0}


def outputs(a, b):
    return {"wait": 60 * a + 5 * b * b, "cost": 1e4 * (b + 0.1 * a * a)}


def told(target, count=12, noise=0.0, **options):
    study, X = Study(SQUARE, target=target, **QUICK | options), rand(count, 2)
    errors = {"wait": 60 * randn(count), "cost": 1e4 * randn(count, seed=1)}
    study.tell(X, {name: y + noise * errors[name] for name, y in outputs(*X.T).items()})
    return study


@pytest.mark.parametrize("word", ["and", "or"])
def test_the_answer_is_that_of_independent_posterior_draws(word):
    study = told(f"20 <= wait <= 40 {word} not cost > 5000", noise=0.1)
    answer, X = (
        study.level_set(num_points=4096),
        torch.quasirandom.SobolEngine(2).draw(512).to(box()),
    )
    with torch.no_grad():
        wait, cost = (
            m.posterior(X).rsample(torch.Size([3000]))[..., 0] for m in study.model.models
        )
    combine = torch.logical_and if word == "and" else torch.logical_or
    inside = combine((wait >= 20) & (wait <= 40), cost <= 5000).double()
    close(answer.probability(X), inside.mean(0), 0.04)
    volume, tails = answer.volume(), inside.mean(-1).quantile(tensor([0.025, 0.975])).tolist()
    assert volume.estimate == pytest.approx(inside.mean().item(), abs=0.004)
    assert [volume.lower, volume.upper] == pytest.approx(tails, abs=0.012)
    safe = answer.conservative_set(0.9).contains(X)
    assert safe.any()
    assert inside[:, safe].amin(-1).mean() > 0.94  # It also allows for other hyperparameters.

    columns = study.predict(X[:3])
    close(columns["cost_mean"], moments(study.model.models[1], X[:3])[0])
    close(columns["probability"], answer.probability(X[:3]))
    assert answer.error_rate(lambda X: outputs(*X.T)) < 0.15


@pytest.mark.parametrize("criterion", ["auto", "tMSE", "GlobalMI"])
def test_runs_go_only_where_an_output_can_change_the_answer(criterion):
    # Each contour crosses the square, but only a corner's worth of it bounds the set.
    study = told("wait <= 20 and cost <= 3000", 24, noise=0.02, criterion=criterion)
    a, b = study.ask(8).T
    assert (a < 0.5).all()
    assert (b < 0.5).all()
    assert (a > 0.25).any()
    assert (b > 0.2).any()


def test_a_parallel_system_has_its_probability_and_its_corner():
    study = Study(target="g1 <= 0 and g2 <= 0", distribution={"u": stats.norm(), "v": stats.norm()})
    X = 10 * rand(16, 2) - 5
    study.tell(X, {"g1": X[:, 0] ** 2 - 8 * X[:, 1] + 16, "g2": 32 - 16 * X[:, 0] + X[:, 1]})
    study.revise(deterministic=True)
    answer = study.level_set(num_points=4096)
    assert answer.volume().estimate == pytest.approx(4.1486e-5, rel=0.05)
    close(answer.design_points(), [[2.1615, 2.584]], 0.04)


@pytest.mark.parametrize("target", ["wait <= 30 and cots <= 5000", "cots <= 5000"])
def test_an_output_that_never_comes_is_refused_after_one_run_which_is_kept(target):
    study = Study(SQUARE, target=target, **QUICK)
    with pytest.raises(ValueError, match=r"\['wait', 'cost'\], but the study is about 'cots'"):
        study.run(outputs, 20, keywords=True, progress=False)
    assert study.history()["status"] == ["finished"]
    study.revise(target="wait <= 30 and cost <= 5000")
    assert study.history()["reason"] == [None]
    with pytest.warns(UserWarning, match=r"needs \['cots'\]"):
        study.revise(target="wait <= 30 and cots <= 5000")
    assert "no run has a value for ['cots']" in str(study)
    study.revise(target="wait <= 30 and cost <= 5000")
    close(study.Y[0], [*outputs(*study.X[0]).values()])


def test_a_run_may_lack_outputs_and_return_anything_else(tmp_path):
    def simulate(a, b):
        wait, cost = outputs(a, b).values()
        return {
            "wait": wait,
            "cost": cost if a < 0.7 else math.nan,
            "note": "ok",
            "trace": tensor([a, 2]),
        }

    make = {"target": "wait <= 60 and cost <= 5000", "path": tmp_path / "ward.db", **QUICK}
    study = Study(SQUARE, **make).run(simulate, 16, 4, keywords=True, progress=False)
    lacks, history = study.X[:, 0] >= 0.7, Study.load(make["path"]).history()
    assert study.Y.isnan().tolist() == [[False, each] for each in lacks.tolist()]
    assert lacks[:8].any()
    assert [bool(each) for each in history["reason"]] == lacks.tolist()
    assert f"{lacks.sum()} run(s) have no value for cost" in str(study)
    assert set(history["note"]) == {"ok"}
    assert history["trace"][3] == [history["a"][3], 2]
    assert len(study.model.models[1].data.X) == (~lacks).sum()
    # A copy of the file goes on as the study does, with each output's fit.
    (copy := tmp_path / "copy.db").write_bytes(make["path"].read_bytes())
    assert Study.load(copy).ask(2).equal(study.ask(2))


def test_outputs_are_told_in_any_form_and_may_come_one_at_a_time():
    study = Study(SQUARE, target="wait <= 30 and cost <= 5000", **QUICK)
    sheet = study.ask_table(2) | {"wait": [1.5, 2.5], "cost": ["", ""]}
    with pytest.warns(UserWarning, match=r"needs \['cost'\], which no run has"):
        study.tell(sheet, ["wait", "cost"])
    with pytest.raises(RuntimeError, match="No run has a value for 'cost'"):
        study.level_set()
    with pytest.warns(UserWarning, match="which no run has"):
        study.correct(1, {"wait": 1.25})
    study.tell(sheet | {"cost": [10.5, 20.5]}, ["wait", "cost"])
    study.tell(tensor([[0.1, 0.2], [0.3, 0.4]]), tensor([[3.5, 30.5], [math.nan, math.nan]]))
    study.tell({"a": 0.5, "b": 0.6}, {"cost": 40.5, "wait": 4.5, "by": "night shift"})
    assert study.Y.tolist() == [[1.25, 10.5], [2.5, 20.5], [3.5, 30.5], [4.5, 40.5]]
    assert study.history()["status"].count("failed") == 1
    assert study.changes()["what"] == ["wait", "cost", "cost"]
    for Y, message in [
        ([1.0, 2.0, 3.0], "must have the columns"),
        ({"delay": 1.0}, "'wait' and 'cost'"),
    ]:
        with pytest.raises(ValueError, match=message):
            study.tell({"a": 0.9, "b": 0.9}, Y)
    with pytest.raises(ValueError, match=r"correct\(2, \{'cost': 21.0\}\)"):
        study.tell(sheet | {"cost": [10.5, 21.0]}, ["wait", "cost"])


def test_each_output_has_its_own_standard_errors():
    study = Study(SQUARE, target="wait <= 30 and cost <= 5000", **QUICK)
    for a, b in rand(5, 2).tolist():
        study.tell({"a": a, "b": b}, outputs(a, b) | {"wait": Estimate(60 * a, 2)})
    wait, cost = study.model.models
    assert wait.data.Yvar.eq(4).all()
    assert cost.data.Yvar is None
    assert study.history()["wait_sem"] == [2] * 5


def test_a_plateau_on_the_threshold_is_on_the_side_that_the_text_says():
    X, volumes = line(30), []
    for target in ("damage <= 0", "not damage <= 0", "damage >= 0"):
        study = Study(box(1), target=target, deterministic=True)
        study.tell(X, (X - 0.6).clamp_min(0))
        volumes.append(study.level_set().contains(line(200)).double().mean())
    close(volumes, [0.6, 0.4, 1], 0.02)


def test_a_misfit_names_its_output():
    study, X = Study(box(1), target="a <= 0.5 and b <= 0.5", **QUICK), line(30)
    study.tell(X, {"a": X, "b": X}, sem={"a": 0.01, "b": 0.01})
    study.ask()
    study.tell(
        line(4, 0.1, 0.2), {"a": line(4, 0.1, 0.2), "b": [0.9] * 4}, sem={"a": 0.01, "b": 0.01}
    )
    with pytest.warns(MisfitWarning, match="For b: ") as caught:
        study.level_set()
    assert "For a: " not in str(caught[0].message)


def test_pictures_and_words():
    study = told("wait <= 30 and cost <= 5000")
    assert "where wait <= 30 and cost <= 5000 makes up 2" in str(study)
    with warnings.catch_warnings(action="ignore"):
        axes = [plots.level_set(study), plots.level_set(study, inputs="a", at={"b": 0.2})]
        axes += [plots.surface(study, output="cost", inputs="b"), plots.criterion(study)]
        axes += [plots.progress(study, steps=2), plots.leave_one_out(study, output="wait")]
    assert "wait <= 30" in axes[0].get_legend().get_texts()[0].get_text()
    assert axes[1].get_ylabel() == "probability of being in the set"
    assert axes[2].get_ylabel() == "cost"
    with pytest.raises(ValueError, match="output must be one of"):
        plots.surface(study)
    plt.close("all")


def test_settings_that_cannot_go_with_it():
    target = "quantile(wait, 0.9) <= 30"
    for options, message in [
        ({"target": "wait <= 1 and a <= 0.5"}, "'a' is an input"),
        ({"threshold": 3}, "target, or threshold"),
        ({"deterministic": True}, "every quantile is the output"),
        ({"replicates": ASK(0.1)}, "ASK"),
        ({"model": "PoissonGP"}, "real outputs"),
    ]:
        with pytest.raises(Exception, match=message):
            Study(SQUARE, **{"target": target} | options)
    with pytest.raises(ValueError, match="not one threshold"):
        Study(SQUARE, target=target).threshold = 3


@pytest.mark.parametrize("cost", [None, "n/a"])
def test_an_output_that_is_never_a_number_ends_the_run_after_the_start(cost):
    study = Study(SQUARE, target="wait <= 1 and cost <= 0", **QUICK)
    with pytest.raises(
        RuntimeError, match="10 runs have finished, but none with a number for 'cost'"
    ):
        study.run(lambda x: {"wait": x[0], "cost": cost, "job": 2**60 + 1}, 30, progress=False)
    close(study.Y[:, 0], study.X[:, 0])
    assert study.history()["job"][0] == 2**60 + 1


def test_columns_of_a_frame_go_by_their_names():
    frame = pd.DataFrame({"a": [0.1, 0.5], "b": [0.2, 0.4], "wait": [1.5, 2.5], "cost": [4.5, 5.5]})
    lone = Study(SQUARE, target="wait <= 1")
    with pytest.raises(ValueError, match="Y is the column 'cost'"):
        lone.tell(frame, frame["cost"])
    lone.tell(frame, frame)
    columns = ["a", "b", "wait", "status", "reason", "id", "seed", "cost", "chosen_by"]
    assert list(lone.history()) == columns
    both = Study(SQUARE, target="wait <= 1 and cost <= 0", deterministic=True)
    with pytest.warns(UserWarning, match=r"needs \['wait'\]"):
        both.tell(frame, frame["cost"])
    assert both.history()["cost"] == [4.5, 5.5]
    with pytest.raises(ValueError, match="cots"):
        both.correct(1, {"cots": 1.0})
