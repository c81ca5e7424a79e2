"""Sobol indices against functions whose variances are known."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy import stats

from botorch_levelset import Categorical, Study, plots
from botorch_levelset.integration import Sample
from botorch_levelset.level_set import sensitivity
from botorch_levelset.level_set.sensitivity import correlation_ratios, sobol_indices
from botorch_levelset.space import Space
from botorch_levelset.utils.tensors import sobol
from tests.helpers import array, box, close, rand, randn, tensor


def test_the_estimator_on_the_ishigami_function():
    def ishigami(U):
        x, y, z = (math.pi * (2 * U - 1)).T
        return 1e200 * (50 + x.sin() + 7 * y.sin() ** 2 + 0.1 * z**4 * x.sin())

    found = sobol_indices(ishigami, sobol(2**14, box(), seed=0, dim=6))
    close(found, [[0.3139, 0.4424, 0], [0.5576, 0.4424, 0.2437]], 0.005)


def holds(indices, truths, within):
    pairs = zip(indices.values(), truths, strict=True)
    return all(i.lower <= t <= i.upper and abs(i.estimate - t) < within for i, t in pairs)


def test_laws_a_category_and_any_output():
    inputs = {"kind": Categorical(["a", "b"]), "fixed": 3.0}
    laws = {"load": stats.norm(0, 2), "age": stats.uniform(-(3**0.5), 12**0.5)}
    study = Study(inputs, target="other <= 0", distribution=laws, initial_runs=40, seed=0)
    runs = study.ask_table(40)
    load, age, kind = (
        tensor(runs["load"]),
        tensor(runs["age"]),
        tensor([k == "b" for k in runs["kind"]]),
    )
    study.tell(runs, {"other": load, "y": load + age * (1 + 2 * kind)})
    found = study.sensitivity("y")  # The variances are 4, 4 and, for the product, 1.
    first, total = (
        {k: each[k] for k in ("load", "age", "kind")} for each in (found.first_order, found.total)
    )
    assert holds(first, [4 / 9, 4 / 9, 0], 0.02)
    assert holds(total, [4 / 9, 5 / 9, 1 / 9], 0.02)
    assert "fixed" not in found.total
    assert str(found).splitlines()[2].startswith("age ")

    effect = found.main_effect("age")
    close(effect["estimate"], 2 * tensor(effect["value"]), 0.05)
    axes = plots.main_effects(found, inputs=["age", "kind"])
    close(axes[0].lines[0].get_ydata(), effect["estimate"])
    axes[0].figure.canvas.draw()
    assert [each.get_text() for each in axes[1].get_xticklabels()] == ["a", "b"]
    plt.close("all")
    with pytest.raises(ValueError, match=r"\['other', 'y'\], but is 'z'"):
        study.sensitivity("z")


def test_few_noisy_runs_give_wide_intervals_and_leave_the_global_generator_alone():
    study, X = Study(box(), model="KrigingGP"), rand(12, 2)
    study.tell(X, X @ tensor([2.0, 1.0]) + 0.3 * randn(12))
    state, found = torch.get_rng_state(), study.sensitivity()
    assert holds(found.first_order, [0.8, 0.2], 0.3)
    assert found.total["x1"].upper - found.total["x1"].lower > 0.2
    assert state.equal(torch.get_rng_state())


def test_dependent_inputs_are_refused():
    laws = {"a": stats.norm(), "b": stats.norm()}
    for options in (
        {"bounds": box(), "constraints": ["x0 <= x1"]},
        {"distribution": laws, "correlation": {("a", "b"): 0.5}},
    ):
        with pytest.raises(ValueError, match="independent inputs"):
            Study(**options).sensitivity()


def test_a_main_effect_allows_for_its_sampling_error():
    study, X = Study(box(4), model="KrigingGP", deterministic=True), rand(80, 4)
    study.tell(X, X[:, 0] + 10 * X[:, 1:].prod(-1) + 5 * X[:, 1] ** 2)
    effect = {
        name: tensor(column) for name, column in study.sensitivity().main_effect("x0").items()
    }
    truth = effect["value"] + 10 / 8 + 5 / 3
    assert (
        (effect["lower"] < truth) & (truth < effect["upper"]) & (effect["upper"] < truth + 0.1)
    ).all()


def test_a_constant_output_has_no_indices():
    (study := Study(box())).tell(rand(8, 2), [1.5] * 8)
    with pytest.raises(RuntimeError, match="the same in every run"):
        study.sensitivity()


def explained(f, x, weights, groups):
    """The share of the variance that a weighted straight line in each group accounts for."""
    f, x, weights, fit = array(f), array(x), array(weights), np.zeros(len(f))
    for rows in (groups == each for each in np.unique(groups)):
        degree = int(np.ptp(x[rows]) > 0)
        line = np.polyfit(x[rows], f[rows], degree, w=weights[rows] ** 0.5)
        fit[rows] = np.polyval(line, x[rows])
    return np.cov(fit, aweights=weights) / np.cov(f, aweights=weights)


@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_correlation_ratios_are_those_of_a_line_in_each_slab_of_equal_mass(unit):
    x, weights = rand(90).sort().values, 0.2 + rand(90, seed=1)
    X = torch.stack([x + 2, -0.7 - (4 * rand(90, seed=2)).floor() / 3, 0 * x], -1)
    f = 4 + (9 * x).sin() + X[:, 1] ** 2 / 2 + 0.4 * randn(90)
    ends = np.cumsum([0, *array(weights)])
    slabs = np.digitize(ends[:-1] + ends[1:], np.linspace(0, 2 * ends[-1], 13))
    expected = [explained(f, X[:, j], weights, g) for j, g in enumerate([slabs, array(X[:, 1])])]
    found = correlation_ratios(1e200 * f, Sample(unit * X, weights), Space.of(box(3)))
    close(found, [*expected, 0])


def test_the_sampling_error_gives_students_interval_about_the_mean_of_the_repeats():
    """The small sample errs by 0.3 for both, and the draws lie 0.05 above the typical surface."""
    repeats, sizes = 0.4 + 0.1 * randn(8, 2), []

    def estimator(function, count, seed):
        if count == 50:
            return 0.3 + function(repeats.mean(0))
        sizes.append(count)
        return repeats[len(sizes) - 1]

    surfaces = sensitivity._Surfaces(lambda mean: mean, lambda mean: mean.repeat(256, 1) + 0.05, 0)
    median, lower, upper = surfaces.summary(estimator, 50, 0.8).T
    assert sum(sizes) == 16 * 50
    close(median, repeats.mean(0) + 0.05)
    ends = stats.t.interval(0.8, 7, scale=stats.sem(array(repeats)))
    close(torch.stack([lower, upper]) - median, np.array(ends), 0.015)


def test_the_indices_of_a_plane_from_no_more_points_than_are_allowed(monkeypatch):
    slopes, sizes = tensor([1.0, -2.0, 0.5, 3.0]), []

    def draws(X):
        sizes.append(len(X))
        return (X @ slopes).expand(4, -1)

    surfaces = sensitivity._Surfaces(lambda X: X @ slopes, draws, 0)
    monkeypatch.setattr(sensitivity, "DRAWS", 4)
    monkeypatch.setattr(sensitivity._Surfaces, "of", lambda model, seed: surfaces)
    found = sensitivity.Sensitivity.of(None, Space.of(box(4)), lambda U: U, "y", 0.9, 0)
    for indices in (found.first_order, found.total):
        close([*indices.values()], slopes**2 / 14.25, 0.02)
    assert sensitivity.MOST_POINTS / 2 < sum(sizes) <= sensitivity.MOST_POINTS
    name, first, _, total, _ = str(found).splitlines()[2].split()
    assert name == "x3"
    close([float(first), float(total)], [9 / 14.25] * 2, 0.02)
