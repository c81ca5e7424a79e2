"""Failure probabilities under named laws."""

import math
import warnings

import numpy as np
import openturns as ot
import pandas as pd
import polars as pl
import pytest
import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.means import Mean
from scipy import stats
from torch.distributions import Gumbel, MultivariateNormal, Normal, Poisson, VonMises

from botorch_levelset import Categorical, LevelSet, Range, Study, UnresolvedWarning, fit_model
from botorch_levelset.models import AutoGP, KrigingGP
from tests.helpers import close, rand, randn, tensor

QUIET = {"progress": False}
FAILS = {"threshold": 0, "above": False, "seed": 0}
TWO = {"a": stats.norm(), "b": stats.norm()}


def told(simulate, runs, **options):
    study = Study(**FAILS, initial_runs=runs, deterministic=True, criterion="SUR", **options)
    study.tell(X := study.ask(runs), simulate(X))
    return study


def test_a_correlated_plane_and_what_an_engineer_reports():
    laws = {"r": stats.norm(10, 1), "s": ot.Normal(3, 2), "idle": Normal(0, 1)}
    study = Study(**FAILS, distribution=laws, correlation={("s", "r"): 0.5})
    study.run(lambda r, s, idle: r - s, 60, 2, keywords=True, tolerance=0.05, **QUIET)
    answer, beta = study.level_set(), 7 / math.sqrt(1 + 4 - 2)
    index = answer.reliability_index()
    assert len(study.X) <= 30
    assert index == pytest.approx(beta, abs=0.005)
    assert beta - 0.02 < index.lower < index < index.upper < beta + 0.02
    close(answer.design_points(), [[10, 10, 0]], 1e-3)  # The correlation keeps r at its mean.
    assert answer.importance() == pytest.approx({"r": 0.2, "s": 0.8, "idle": 0}, abs=0.005)


def test_each_part_of_the_set_has_a_design_point():
    answer = told(lambda X: 3 - X.prod(-1), 20, distribution=TWO).level_set()
    close(answer.design_points()[:, 0].sort().values, [-(3**0.5), 3**0.5], 0.02)
    assert answer.volume().estimate == pytest.approx(9.8193e-3, rel=0.02)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_many_parts_are_all_found_and_matter_alike():
    class Worst(Mean):
        def forward(self, X):
            return X.abs().amax(-1)

    X = 3 * randn(8, 20)
    options = {"mean_module": Worst(), "outcome_transform": None}
    model = SingleTaskGP(X, Worst()(X)[:, None], 1e-6 + 0 * X[:, :1], **options)
    model.covar_module = ScaleKernel(RBFKernel()).to(X).initialize(outputscale=1e-6)
    answer = LevelSet(model.eval(), 6, distribution=Normal(0 * X[0], 1))
    assert answer.volume().estimate == pytest.approx(40 * stats.norm.sf(6), rel=0.04)
    close(answer.design_points().abs().sum(0), [12] * 20, 1e-3)
    assert list(answer.importance().values()) == pytest.approx([0.05] * 20, abs=0.025)


def test_a_whole_input_has_a_design_point():
    bounds, laws = {"n": Range(0, 40, integer=True)}, {"a": stats.norm(), "n": stats.norm(20, 2)}
    study = told(lambda X: 29 - X.sum(-1), 12, bounds=bounds, distribution=laws)
    close(study.level_set().design_points()[0], [2, 27], 0.01)


def test_every_form_of_a_correlation_means_the_same():
    columns = {"c": [1, 0.8, 0.0], "b": [0.8, 1, 0.0], "a": [0.0, 0, 1]}
    columns = {name: list(map(float, column)) for name, column in columns.items()}
    matrix = ot.CorrelationMatrix(3)
    matrix[1, 2] = 0.8
    frames = pd.DataFrame(columns, [*"cba"]), pd.DataFrame(columns), pl.DataFrame(columns)
    for given in (*frames, matrix, np.array(matrix), {("c", "b"): 0.8}):
        study = Study(**FAILS, distribution=TWO | {"c": stats.norm()}, correlation=given)
        assert "Input c: norm()\nCorrelation of b and c: 0.8\nRuns" in repr(study)


def test_mass_that_a_constraint_cuts_off_is_in_the_interval():
    study = told(lambda X: 3 - X[:, 1], 10, distribution=TWO, constraints=["a <= 2"])
    with pytest.warns(UnresolvedWarning, match="most of it for the constraints"):
        assert study.level_set().volume().upper == pytest.approx(0.02275 + 0.00135, rel=0.03)


def test_a_sum_of_skewed_inputs_is_a_plane():
    study = told(lambda X: X.sum(-1) - 8.951, 28, distribution=[stats.expon()] * 20)
    assert "plane" in study.model_choice.reason
    volume = study.level_set().volume()
    assert volume.estimate == pytest.approx(stats.gamma(20).cdf(8.951), rel=0.04)


def test_one_in_a_billion_in_many_inputs_for_any_model():
    X = 3 * randn(40, 30)
    model = KrigingGP(X, X.sum(-1, True) / 30**0.5, 0 * X[:, :1], trend="linear")
    law = MultivariateNormal(0 * X[0], torch.eye(30).to(X))
    volume = LevelSet(fit_model(model), 6, distribution=law).volume()
    assert volume.lower < stats.norm.sf(6) < volume.upper < 1.1 * volume.lower


def test_few_of_many_inputs_matter():
    X, Z = rand(45, 30), rand(200, 30, seed=1)
    model = AutoGP(X, (3 * X[:, :1]).sin() * (1 + X[:, 7:8]), deterministic=True)
    assert model.candidates["input_scale"][0] == "few matter"
    close(model.posterior(Z[:, None]).mean[:, 0, 0], (3 * Z[:, 0]).sin() * (1 + Z[:, 7]), 0.05)


@pytest.mark.filterwarnings("ignore::botorch_levelset.MisfitWarning")
def test_a_plane_that_ends_before_its_design_point_is_found_out():
    def simulate(a, b):
        return 5 - a - b if b <= 1 else 5 + b - a

    law = Normal(torch.zeros(2), torch.ones(2))
    study = Study(dict.fromkeys("ab", (-6, 6)), 0, above=False, distribution=law, seed=1)
    with warnings.catch_warnings(action="ignore"):
        study.run(simulate, 44, 4, keywords=True, tolerance=0.1, **QUIET)
    volume = study.level_set().volume()
    assert volume.lower <= 2.0699e-6 <= volume.upper or 1.5e-6 < volume.estimate < 2.8e-6
    assert volume.lower < 2e-5  # The plane alone has 2e-4.


@pytest.mark.filterwarnings("ignore::botorch_levelset.MisfitWarning")
def test_a_cliff_that_the_start_does_not_reach():
    def simulate(x):
        return min(6 - x[1], 10 * (4.5 + x[0]) + 2)

    study = told(lambda X: 6 - X[:, 1], 8, distribution=TWO).revise(criterion="auto")
    assert study.level_set().volume().upper > stats.norm.sf(4.7)
    volume = study.run(simulate, 32, 4, **QUIET).level_set().volume()
    assert volume.lower <= stats.norm.sf(4.7) <= volume.upper
    assert volume.estimate > 100 * stats.norm.sf(6)


def test_normal_laws_on_log_ranges():
    bounds = {"r": Range(0.5, 10, log=True), "s": Range(0.1, 4.5, log=True)}
    study = Study(bounds, **FAILS, distribution=[Normal(5, 1), Normal(2, 0.5)])
    volume = study.run(lambda x: x[0] - x[1], 16, 2, **QUIET).level_set().volume()
    assert volume.estimate == pytest.approx(3.645e-3, rel=0.02)


def test_mass_outside_the_bounds_is_in_the_interval_and_in_a_warning():
    def simulate(x):
        return min(12 - x, 4 * (9 - x))

    study = Study({"x": (-5.84, 6.99)}, **FAILS, distribution=Gumbel(0, 1))
    study.run(simulate, 10, **QUIET)
    with pytest.warns(UnresolvedWarning, match="0.00092 outside the bounds, most of it for 'x'"):
        assert study.level_set().volume().upper > 1.23e-4
    assert "outside the bounds" in str(study)
    study = Study(**FAILS, distribution={"x": Gumbel(0, 1)})
    volume = study.run(simulate, 30, tolerance=0.05, **QUIET).level_set().volume()
    assert volume.estimate == pytest.approx(1.234e-4, rel=0.05)


@pytest.mark.parametrize("simulate", [lambda x: 1 + x.square().sum(), lambda x: 1.0])
def test_a_limit_state_that_never_fails_has_an_upper_bound(simulate):
    study = Study(**FAILS, distribution=TWO).run(simulate, 24, 8, **QUIET)
    with warnings.catch_warnings(action="ignore", category=UnresolvedWarning):
        volume = study.level_set().volume()
    assert 0 == volume.lower <= volume.estimate < volume.upper
    assert volume.estimate < 0.01


def test_a_table_of_samples_keeps_its_dependence(tmp_path):
    a = np.random.default_rng(0).normal(size=20_000)
    table = pd.DataFrame({"a": a, "b": a**2})
    study = Study(**FAILS, distribution=table, path=tmp_path / "s.db")
    study.run(lambda a, b: 5 - a - b, 24, 4, keywords=True, **QUIET)
    volume, share = Study.load(tmp_path / "s.db").level_set().volume(), (a + a**2 >= 5).mean()
    assert volume.estimate == pytest.approx(share, rel=0.01)
    assert volume.upper - volume.lower == pytest.approx(3.92 * (share / 20_000) ** 0.5, rel=0.1)


def test_laws_are_stored_and_the_design_goes_on_alike(tmp_path):
    def simulate(load, wind, metal):
        return 9 - load - wind + (metal == "zinc")

    def study(**options):
        laws = {"load": stats.lognorm(0.3, scale=2), "wind": ot.Gumbel(0.5, 1)}
        bounds, matrix = {"metal": Categorical(["steel", "zinc"])}, [[1, 0.3], [0.3, 1]]
        return Study(bounds, **FAILS, distribution=laws, correlation=matrix, **options)

    path, options = tmp_path / "s.db", {"keywords": True, **QUIET}
    study(path=path).run(simulate, 11, **options)
    again = Study.load(path).run(simulate, 13, **options)
    assert again.history() == study().run(simulate, 13, **options).history()
    assert len(study(path=path).X) == 13
    assert "Input load: lognorm(0.3, scale=2)" in repr(again)
    again.revise(distribution={"load": stats.norm(2, 0.1)})
    close(Study.load(path).bounds[:, 0], [1.25, 2.75])
    assert again.changes()["what"] == ["distribution"]
    with pytest.raises(ValueError, match="must stay"):
        again.revise(distribution=TWO)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distribution": {"n": stats.poisson(3)}}, "'n' is discrete"),
        ({"distribution": {"n": Poisson(3.0)}}, "'n' is discrete"),
        ({"distribution": {"n": ot.Poisson(3.0)}}, "'n' is discrete"),
        ({"distribution": {"a": VonMises(0.0, 1.0)}}, "'a' must be .* quantile function"),
        ({"distribution": {"a": ot.Normal(2)}}, "'a' must be .* one number"),
        ({"distribution": {"a": Normal(torch.zeros(2), 1)}}, "'a' must be that of one number"),
        ({"distribution": {"a": stats.norm(0, -1)}}, "'a', norm.* not valid"),
        ({"distribution": {"a": stats.Normal(mu=0, sigma=-1)}}, "'a'.* not valid"),
        ({"distribution": {"a": stats.lognorm}}, "'a' .* its parameters"),
        ({"distribution": {"a": (0, 1)}}, "give 'a' a law"),
        ({"distribution": {"a": [1.0] * 30 + [math.nan]}}, "'a' .* row 30"),
        ({"distribution": TWO, "bounds": {"c": (0, 1)}}, "nothing for the input 'c'"),
        ({"distribution": TWO, "bounds": {"a": (1, 2)}}, "median of 'a'"),
        ({"distribution": TWO, "bounds": {"a": 0.5}}, "'a' cannot have a law"),
        ({"distribution": TWO, "correlation": {("a", "c"): 0.5}}, r"has \('a', 'c'\)"),
        ({"distribution": TWO, "correlation": pd.DataFrame(1.0, [*"ac"], [*"ac"])}, "'c'"),
        ({"distribution": TWO, "correlation": {("a", "b"): 1.2}}, "1.2 for 'a' and 'b'"),
        ({"distribution": TWO, "correlation": [[1, 0.2], [0.3, 1]]}, "symmetric"),
        ({"distribution": TWO, "correlation": np.eye(3)}, "a row and a column"),
        (
            {
                "distribution": dict.fromkeys("abcd", stats.norm()),
                "correlation": {("a", "b"): 0.9, ("b", "d"): 0.9, ("a", "d"): -0.9},
            },
            r"positive definite.*\['a', 'b', 'd'\]",
        ),
        ({"bounds": {"a": (0, 1)}, "correlation": [[1]]}, "needs a distribution"),
        ({}, "needs bounds"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_bad_laws_are_refused_by_name(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Study(threshold=0, **options)


def test_a_share_of_a_box_has_no_design_point():
    answer = LevelSet(KrigingGP(X := rand(9, 1), X), 0.5, tensor([[0], [1]]))
    with pytest.raises(ValueError, match="needs the inputs' distribution"):
        answer.design_points()
