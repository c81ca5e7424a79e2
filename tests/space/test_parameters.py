import math
from collections import Counter

import pytest
import torch

from botorch_levelset import Categorical, Range, Study
from botorch_levelset.space import Space
from tests.helpers import box, close, tensor

QUIET = {"progress": False}
METALS = Categorical(["steel", "brass", "zinc"])


@pytest.mark.parametrize(
    ("parameter", "shares"),
    [
        (Range(1, 4, integer=True), dict.fromkeys([1, 2, 3, 4], 1 / 4)),
        (Range(0.1, 0.7, step=0.2), dict.fromkeys([0.1, 0.3, 0.5, 0.7], 1 / 4)),
        (Range(-10, 10, integer=True, step=10), dict.fromkeys([-10, 0, 10], 1 / 3)),
        (
            Range(1, 3, integer=True, log=True),
            {k: math.log((k + 0.5) / (k - 0.5)) / math.log(7) for k in (1, 2, 3)},
        ),
        (METALS, dict.fromkeys(METALS.values, 1 / 3)),
        (Categorical([64, 0.5, 8]), dict.fromkeys([64, 0.5, 8], 1 / 3)),
        (Categorical([True, False]), {True: 0.5, False: 0.5}),
        (Categorical([None, "a", 0]), dict.fromkeys([None, "a", 0], 1 / 3)),
        ("steel", {"steel": 1}),
        ((2.5, 2.5), {2.5: 1}),
    ],
    ids=str,
)
def test_each_value_has_its_share_and_comes_back_as_it_was_given(parameter, shares):
    space = Space.of({"p": parameter})
    (parameter,), X = space.parameters, space.spread(2048, seed=0)
    counts = Counter(space.decoded(x)[0] for x in X.tolist())
    assert {value: count / len(X) for value, count in counts.items()} == pytest.approx(
        shares, abs=2e-3
    )
    assert {(type(value), value) for value in counts} == {(type(value), value) for value in shares}
    codes = parameter.codes(X)
    assert sorted(map(parameter.encode, shares)) == codes.tolist()
    close(parameter.cdf(codes), (codes >= X).double().mean(0), 2e-3)


def test_the_order_of_categories_does_not_matter():
    offsets, x = {"steel": 0.0, "brass": 2.0, "zinc": 0.3}, torch.linspace(0, 1, 15).tolist()
    rows = [{"x": x, "metal": METALS.values[i % 3]} for i, x in enumerate(x)]
    means = []
    for order in (METALS.values, ["zinc", "steel", "brass"]):
        study = Study({"x": (0, 1), "metal": Categorical(order)}, deterministic=True, seed=0)
        study.tell(rows, [math.sin(4 * row["x"]) + offsets[row["metal"]] for row in rows])
        means.append(study.predict({"x": [0.5] * 3, "metal": list(offsets)})["mean"])
    assert means[0] == pytest.approx(means[1], abs=5e-3)
    assert means[0] == pytest.approx([math.sin(2) + each for each in offsets.values()], abs=0.05)


def test_a_category_that_was_never_run_is_not_known():
    study, x = Study({"x": (0, 1), "metal": METALS}, 0.5), torch.linspace(0, 1, 12).tolist()
    study.tell({"x": x * 2, "metal": ["steel"] * 12 + ["brass"] * 12}, x * 2)
    columns = study.predict({"x": [0.3, 0.3], "metal": ["steel", "zinc"]})
    known, unknown = (b - a for a, b in zip(columns["lower"], columns["upper"], strict=True))
    assert unknown > max(0.05, 10 * known)


@pytest.mark.parametrize("model", ["auto", "KrigingGP"])
def test_a_study_of_every_kind_of_input(model):
    def simulate(load, metal, layers, gravity, finish):
        assert (type(layers), gravity, finish) == (int, 9.81, "matt")
        return load + {"steel": 0, "brass": 0.4, "zinc": -2}[metal] + layers / 20

    inputs = {"load": (0, 1), "metal": METALS, "layers": Range(2, 6, step=2)}
    study = Study(inputs | {"gravity": 9.81, "finish": "matt"}, 0.8, model=model, seed=0)
    volume = study.run(simulate, 36, 3, keywords=True, **QUIET).level_set().volume()
    assert len(study.X) == 36
    assert volume.estimate == pytest.approx((0.4 + 0.8 + 0) / 3, abs=0.01)
    assert study.history()["metal"][30:].count("zinc") <= 1
    cases = {"load": [0.5] * 2, "metal": ["steel", "brass"], "layers": [4, 4]}
    assert study.level_set().contains(cases).tolist() == [False, True]
    with pytest.raises(ValueError, match="'gravity' must be 9"):
        study.predict(cases | {"gravity": [1.6] * 2})


def test_equal_bounds_in_a_tensor():
    study = Study(tensor([[0, 3], [1, 3]]), 0.25, seed=0).run(lambda x: x[0], 12, **QUIET)
    assert study.X[:, 1].tolist() == [3] * 12
    assert study.level_set().volume().estimate == pytest.approx(0.75, abs=0.01)


def test_integers_count_as_whole_values():
    study = Study(dict.fromkeys("pq", Range(1, 4, integer=True)), 7.5, deterministic=True)
    X = torch.cartesian_prod(*[torch.arange(1.0, 5)] * 2)
    study.tell(X, X.sum(-1))
    assert study.level_set().volume().estimate == pytest.approx(1 / 16, rel=0.01)


@pytest.mark.parametrize("options", [{"criterion": "ESLOO"}, {"gamma": 0.25}], ids=str)
def test_distances_are_those_of_the_logs(options):
    study = Study({"r": Range(1e-4, 1, log=True)}, initial_runs=5, seed=0, **options)
    study.run(lambda r: torch.sin(4 * r.log10()), 20, **QUIET)
    logs = torch.linspace(-4, 0, 200, dtype=torch.float64)
    errors = logs.new_tensor(study.predict(10**logs)["mean"]) - torch.sin(4 * logs)
    assert errors.square().mean().sqrt() < 0.005


def test_a_log_input_must_be_positive():
    study = Study({"r": Range(0.1, 1, log=True)}, 0.5, seed=0).run(lambda r: r, 10, **QUIET)
    answer, X = study.level_set(), torch.tensor([[0.5], [0.0]], dtype=torch.float64)
    for call in (answer.probability, answer.contains, study.predict, lambda X: study.tell(X, X)):
        with pytest.raises(ValueError, match=r"'r' must be positive.*row 1"):
            call(X)


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        ({"a": Range(0, 1, step=0.3)}, {}, "whole number of steps"),
        ({"a": Range(0, 1, step=-0.5)}, {}, "positive"),
        ({"a": Categorical([])}, {}, "from 1 to 200"),
        ({"a": Categorical(range(10**12))}, {}, "from 1 to 200"),
        ({"a": Categorical("abc")}, {}, "must be a list"),
        ({"a": Categorical(["p", "p"])}, {}, "differ"),
        ({"a": Categorical([[1], [2]])}, {}, "Give it a name"),
        ({"a": Categorical([1, math.nan])}, {}, "finite"),
        ({"a": ["p", "q", "r"]}, {}, "Categorical"),
        ({"a": 1, "b": "c"}, {}, "Every input is fixed"),
        ({f"x{j}": (0, 1) for j in range(1001)}, {}, "1 to 1,000 inputs"),
        ({"a": (0, 1)}, {"initial_runs": 100_000}, "20,?000"),
        ({"a": (0, 1)}, {"constraints": ["a < 1"] * 1001}, "at most 1,000"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_bad_inputs_are_refused(bounds, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Study(bounds, **options)


def test_a_distribution_weighs_the_numbers_and_categories_share_alike():
    law = torch.distributions.Normal(box(1)[0].cpu(), 1.0)
    study = Study({"metal": METALS, "x": (-5, 5)}, 1.0, distribution=law, seed=0)
    study.run(lambda metal, x: x + (metal == "zinc"), 26, 3, keywords=True, **QUIET)
    exact = (2 * 0.158655 + 0.5) / 3
    assert study.level_set().volume().estimate == pytest.approx(exact, abs=0.01)
