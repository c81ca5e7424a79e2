import math
import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.models import SingleTaskGP
from matplotlib.collections import PathCollection, QuadMesh
from matplotlib.colors import LogNorm
from matplotlib.contour import ContourSet
from scipy import stats

from botorch_levelset import LevelSet, Range, Study, fit_model, leave_one_out, plots
from botorch_levelset.acquisition import tMSE
from botorch_levelset.models import FullyBayesianGP, KrigingGP, ProbitGP, StudentTProcess
from tests.helpers import box, close, data, line, moments, rand, tensor

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _figures():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()  # Bad labels and scales only fail here.
    plt.close("all")


def told(bounds, function, threshold, count=30, **options):
    study = Study(bounds, threshold, model="KrigingGP", initial_runs=count, seed=0, **options)
    X = study.ask(count)
    study.tell(X, function(*X.T))
    return study


def of_kind(ax, kind):
    return [each for each in ax.collections if isinstance(each, kind)]


def labelled(ax, label):
    return next(each for each in [*ax.lines, *ax.collections] if each.get_label() == label)


def edge_of(ax):
    (solid,) = [c for c in of_kind(ax, ContourSet) if not c.filled and c.levels[0] == 0]
    return tensor(solid.get_paths()[0].vertices)


@pytest.mark.parametrize("above", [True, False])
def test_the_set_lies_where_it_should_under_the_users_names(above):
    bounds = {"cost in $ or $": (0, 4), "rate": Range(0.1, 100, log=True)}
    study = told(bounds, lambda a, b: a + b.log10(), 2.0, above=above)
    study.fail([4, 100])
    mine = plt.subplots()[1]
    assert plots.level_set(study, ax=mine) is mine
    assert (mine.get_xlabel(), mine.get_ylabel()) == (r"cost in \$ or \$", "rate")
    assert (mine.get_xscale(), mine.get_yscale()) == ("linear", "log")
    a, b = edge_of(mine).T
    close(a + b.log10(), torch.full_like(a, 2), 0.02)
    shaded = of_kind(mine, ContourSet)[0].get_paths()[0]
    assert shaded.contains_point((3.5, 50)) == above != shaded.contains_point((0.5, 0.2))
    counts = [len(each.get_offsets()) for each in of_kind(mine, PathCollection)]
    assert counts == [(study.Y >= 2).sum(), (study.Y < 2).sum(), 1]
    study.tell(study.X[study.Y.argmax()], 1.9)  # That input's average stays above.
    marks = of_kind(plots.level_set(study), PathCollection)
    assert [len(each.get_offsets()) for each in marks] == counts


def test_slices_hold_the_other_inputs():
    bounds = dict.fromkeys("abcd", (0, 1))
    study = told(bounds, lambda a, b, c, d: a + 2 * c - b + d, 1.0, 40)
    axes = plots.slices(study, "b", [0.0, 0.8], inputs=("c", "a"), at={"d": 0.25})
    for ax, b in zip(axes, (0.0, 0.8), strict=True):
        assert ax.get_title() == f"b = {b:g}, d = 0.25"
        c, a = edge_of(ax).T
        close(a + 2 * c - b + 0.25, torch.ones_like(a), 0.03)
    assert len(plots.slices(study, "d")) == 3
    zoomed = plots.level_set(study, bounds={"b": (0, 0.8), "a": (0, 0.5)})
    assert (zoomed.get_xlabel(), zoomed.get_xlim()) == ("a", (0, 0.5))
    a, b = edge_of(zoomed).T
    close(b - a, torch.full_like(a, 0.5), 0.05)


def test_infeasible_parts_are_not_drawn():
    limit = [({"a": 1, "b": 1}, "<=", 1)]
    study = told({"a": (0, 1), "b": (0, 1)}, lambda a, b: a - b, 0.0, constraints=limit)
    assert 0.95 < edge_of(plots.level_set(study)).sum(-1).max() <= 1 + 1e-9
    assert labelled(plots.criterion(study), "best").get_xydata().sum() <= 1 + 1e-9


@pytest.mark.parametrize(
    "kind", [KrigingGP, StudentTProcess, SingleTaskGP, ProbitGP, FullyBayesianGP]
)
def test_the_interval_along_a_line_holds_the_stated_share_of_draws(kind):
    X, Y = data(8, d=1)
    options = {"num_particles": 16, "noise": "constant"} if kind is FullyBayesianGP else {}
    model = fit_model(kind(X, Y > 1 if kind is ProbitGP else Y, **options))
    ax = plots.level_set(LevelSet(model, 0.7, box(1)), confidence=0.8)
    outline = labelled(ax, "80% interval").get_paths()[0].vertices
    ends = outline[outline[:, 0] == 1, 1]
    draws = model.posterior(tensor([[1.0]])).rsample(torch.Size([20_000])).flatten()
    draws = torch.special.ndtr(draws) if kind is ProbitGP else draws
    shares = [(draws < end).double().mean().item() for end in (ends.min(), ends.max())]
    assert shares == pytest.approx([0.1, 0.9], abs=0.01)
    assert labelled(ax, "threshold").get_ydata()[0] == pytest.approx(0.7)
    curves = {"median": ax, "mean": plots.surface(model, bounds=box(1))}
    for name, ax in curves.items():
        end = labelled(ax, f"posterior {name}").get_ydata()[-1]
        assert abs(end - getattr(draws, name)()) < 0.04 * draws.std()


def test_maps_show_the_models_numbers():
    X, Y = data()
    model = KrigingGP(X, Y, (0.05 + 0.3 * X[:, :1]) ** 2)
    corners = tensor([[0, 0], [1, 0], [0, 1], [1, 1]])
    mean, variance = moments(model, corners)
    noise = (moments(model, corners, observation_noise=True)[1] - variance).sqrt()
    ours, stock = tMSE(model, 0.8), UpperConfidenceBound(model, 4.0)
    for ax, expected in [
        (plots.surface(model, bounds=box()), mean),
        (plots.noise(model, bounds=box()), noise),
        (plots.criterion(ours, bounds=box()), ours.value(corners[:, None])),
        (plots.criterion(stock, bounds=box()), mean + 2 * variance.sqrt()),
    ]:
        image = np.asarray(of_kind(ax, QuadMesh)[0].get_array())
        close(image[[0, 0, -1, -1], [0, -1, 0, -1]], expected)
    curve = plots.noise(model, bounds=box(), inputs=0, at={1: 0}).lines[0].get_ydata()
    close([curve[0], curve[-1]], noise[:2])


@pytest.mark.parametrize("threshold", [0.3, None])
def test_progress_ends_at_the_answer_and_leaves_the_study_alone(threshold):
    studies = [told({"x": (0, 1)}, lambda x: (5 * x).sin(), threshold, 5) for _ in range(2)]
    for study in studies:
        study.tell(line(6), (5 * line(6)).sin())
    runs, values = plots.progress(studies[0], steps=3).lines[0].get_data()
    assert list(runs) == [5, 8, 11]
    final = study.imse() ** 0.5 if threshold is None else study.level_set().volume().estimate
    assert values[-1] == pytest.approx(final, rel=0.01)
    assert torch.equal(studies[0].ask(), studies[1].ask())


def test_a_probability_is_drawn_on_a_log_axis():
    study = Study(threshold=4, distribution={"x": torch.distributions.Normal(0, 1)}, seed=0)
    study.tell(X := study.ask(7), X)
    ax = plots.progress(study, steps=2)
    assert ax.get_yscale() == "log"
    assert 1e-8 < ax.get_ylim()[0] < ax.lines[0].get_ydata()[-1] < 4e-5


def test_leave_one_out_marks_the_outlier():
    X, Y = data(30)
    model = fit_model(KrigingGP(X, Y))
    model = model.condition_on_observations(rand(1, 2, seed=5), tensor([[2.9]]))
    ax, left_out = plots.leave_one_out(model), leave_one_out(model)
    outside = ax.containers[1].lines[0].get_xydata()
    assert len(outside) == (left_out.residual.abs() > 1.96).sum()
    close(outside[-1], [left_out.mean[-1].item(), 2.9])


def test_bad_input_is_refused_before_a_figure_is_made():
    study = told({"a": (0, 1), "b": (0, 1)}, torch.add, None, 6)
    for call, message in [
        (lambda: plots.level_set(study), "needs a threshold"),
        (lambda: plots.surface(study, inputs="c"), "no input 'c'"),
        (lambda: plots.surface(study, inputs=("a", "a")), "different inputs"),
        (lambda: plots.surface(study, inputs="a", at={"a": 1}), "not held"),
        (lambda: plots.surface(study, bounds=box(3)), "2 inputs"),
        (lambda: plots.surface(study, ax=[1]), "one matplotlib Axes"),
        (lambda: plots.surface(study.X), "needs a Study"),
        (lambda: plots.criterion(study.model), "or a criterion"),
        (lambda: plots.progress(study.model), "must be a Study"),
        (lambda: plots.progress(Study(box())), "no results"),
    ]:
        with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
            call()
    assert not plt.get_fignums()


def test_extras_are_loaded_only_on_demand_and_named_when_missing():
    script = """
import importlib, sys, torch
sys.modules["pyro"] = None  # GPyTorch imports it wherever it can.
import botorch_levelset
print([name for name in ("ax", "matplotlib") if name in sys.modules])
sys.modules.update(ax=None, matplotlib=None)
X = torch.rand(3, 1)
for use in (
    lambda: importlib.import_module("botorch_levelset.ax"),
    lambda: importlib.import_module("botorch_levelset.plots"),
    lambda: botorch_levelset.models.FullyBayesianGP(X, X, sampler="nuts"),
):
    try:
        use()
    except ImportError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    loaded, *messages = done.stdout.splitlines()
    assert loaded == "[]"
    for extra, message in zip(("ax", "plot", "nuts"), messages, strict=True):
        assert f"botorch-levelset[{extra}]" in message


def test_whole_values_fill_cells():
    study = told({"a": (0, 1), "n": Range(1, 4, integer=True)}, lambda a, n: 5 * a + n, 4.5)
    ax = plots.level_set(study)
    assert list(ax.get_yticks()) == [1, 2, 3, 4]
    assert ax.get_ylim() == pytest.approx((0.5, 4.5))
    shaded = of_kind(ax, ContourSet)[0].get_paths()[0]
    for n in (1.55, 2, 2.45):  # At 2, the set begins at 0.5.
        assert shaded.contains_point((0.52, n))
        assert not shaded.contains_point((0.48, n))
    steps = labelled(plots.surface(study, inputs="n"), "posterior mean").get_ydata()
    close(steps, tensor([1, 1, 2, 2, 3, 3, 4, 4]) + 2.5, 0.02)


def test_far_runs_are_left_out_and_replicates_share_a_larger_mark():
    study = told(dict.fromkeys("abc", (0, 1)), lambda a, b, c: a + b + c, None, 20)
    study.tell([[0.5, 0.5, 0.1]] * 3, [1.1] * 3)
    ax = plots.surface(study, at={"c": 0.1})
    (marks,) = of_kind(ax, PathCollection)
    close(marks.get_offsets().data, study.X[:21][study.X[:21, 2] < 0.352, :2])
    assert list(marks.get_sizes()[-2:]) == [24, 72]
    assert labelled(ax, "replicates, up to 3")


def test_a_surface_has_its_threshold_and_a_log_scale_if_it_spans_decades():
    study = Study({"a": (0, 1), "b": (0, 1)}, 100, seed=0)
    study.tell(X := study.ask(20), 10 ** (2 * X.sum(-1)))
    ax, line = plots.surface(study), plots.surface(study, inputs="a")
    assert isinstance(of_kind(ax, QuadMesh)[0].norm, LogNorm)
    edge = tensor(of_kind(ax, ContourSet)[0].get_paths()[0].vertices)
    close(edge.sum(-1), torch.ones_like(edge[:, 0]), 0.02)
    assert (line.get_yscale(), labelled(line, "threshold").get_ydata()[0]) == ("log", 100)
    assert plots.surface(study, inputs="a", log=False).get_yscale() == "linear"


def test_even_noise_is_put_in_words():
    X, Y = data()
    ax = plots.noise(KrigingGP(X, Y, torch.full_like(Y, 0.04)), bounds=box())
    assert not of_kind(ax, QuadMesh)
    assert "about 0.2 everywhere" in ax.texts[0].get_text()


def test_a_skewed_law_has_its_median_in_the_middle_of_the_axis():
    study = Study(threshold=20, distribution={"x": stats.lognorm(1)}, model="KrigingGP", seed=0)
    study.tell(X := study.ask(10), X)
    ax = plots.level_set(study)
    places = (ax.transData + ax.transAxes.inverted()).transform([[1, 0], [math.e**3.75, 0]])
    close(places[:, 0], [0.5, 0.75], 1e-3)


def test_labels_get_a_calibration_plot():
    X = line(60)
    Y = (rand(60, 1) < X).double()
    model = fit_model(ProbitGP(X, Y))
    chances, ax = leave_one_out(model).mean, plots.leave_one_out(model)
    points = torch.cat([tensor(each.lines[0].get_xydata()) for each in ax.containers])
    bars = [bar for each in ax.containers for bar in each.lines[2][0].get_segments()]
    assert 4 <= len(points) <= 8
    for (predicted, observed), bar in zip(points, bars, strict=True):
        pool = (8 * chances).long() == int(8 * predicted)
        close([predicted, observed], [chances[pool].mean(), Y[pool].mean()])
        close(bar[:, 1], stats.binomtest(int(Y[pool].sum()), int(pool.sum())).proportion_ci(), 1e-6)


def test_unknown_places_and_infinite_results_are_marked():
    def simulate(a, b=None):
        return a.where(a > 0.1, -math.inf).where(a < 0.7, math.nan)

    ax = plots.level_set(told({"a": (0, 1)}, simulate, 0.4))
    keys = [text.get_text() for text in ax.get_legend().get_texts()]
    assert {"unknown: no result", "stands for -inf", "failed runs"} <= {*keys}
    ax = plots.level_set(told({"a": (0, 1), "b": (0, 1)}, simulate, 0.4))
    cover = max(of_kind(ax, ContourSet), key=lambda each: each.zorder).get_paths()[0]
    assert cover.contains_points([[0.9, 0.5], [0.6, 0.5]]).tolist() == [True, False]
