"""The best design and the largest box, on finished studies whose truth is known."""

import math

import pytest
import torch
from botorch.optim import optimize_acqf

from botorch_levelset import Categorical, LevelSet, Range, Study, UnresolvedWarning, View, fit_model
from botorch_levelset.level_set.decision.criterion import _RivalGain
from botorch_levelset.level_set.decision.window import in_lines
from botorch_levelset.models import KrigingGP
from tests.helpers import box, close, data, line, rand, randn, tensor

SQUARE = {"a": (0, 1), "b": (0, 1)}


def finished(simulate, bounds=SQUARE, runs=30, **settings):
    settings = {
        "deterministic": True,
        "seed": 0,
        "initial_runs": runs,
        "model": "KrigingGP",
    } | settings
    return Study(bounds, **settings).run(simulate, runs, runs, keywords=True, progress=False)


def test_the_best_design_is_at_the_edge_of_what_is_sure():
    study = finished(lambda a, b: {"g": a * b}, target="g >= 0.2")
    best = study.best(minimize="a + 2 * b")
    assert best.inputs == pytest.approx({"a": 0.4**0.5, "b": 0.1**0.5}, abs=0.01)
    assert best.inputs["a"] * best.inputs["b"] >= 0.2
    assert best.value == best.value.lower == best.value.upper == pytest.approx(2 * 0.4**0.5, 2e-3)
    assert best.probability == pytest.approx(study.level_set().probability([best.inputs]).item())
    assert 0.95 <= best.probability < 0.96
    assert best.binding == ["g >= 0.2"]
    assert "held back by g >= 0.2" in str(best)


def test_more_confidence_costs_more():
    study = finished(
        lambda a, b, seed: a + b + 0.05 * math.sin(seed), target="y >= 1", deterministic=None
    )
    bests = [study.best(each, minimize="a + 2 * b") for each in (0.6, 0.95, 0.999)]
    assert bests[0].value < bests[1].value < bests[2].value
    assert [each.probability for each in bests] == pytest.approx([0.6, 0.95, 0.999], abs=0.005)


def test_integers_categories_listed_values_and_constraints():
    bounds = {
        "n": Range(1, 9, integer=True),
        "size": Categorical([1.0, 2.2, 4.7]),
        "metal": Categorical(["steel", "brass"]),
        "x": (0, 1),
    }

    def simulate(n, size, metal, x):
        return {"g": n + size + 2 * x + (metal == "brass"), "price": n + 0.8 * size + 0.1 * x}

    study = finished(simulate, bounds, 70, target="g >= 9.5", constraints=["x <= 0.6"])
    best = study.best(minimize="price")
    assert best.inputs == {"n": 3, "size": 4.7, "metal": "brass", "x": pytest.approx(0.4, abs=0.05)}
    assert best.value.lower < 3 + 3.76 + 0.1 * best.inputs["x"] < best.value.upper


def test_a_lattice_is_searched_whole_and_names_what_holds_it_back():
    bounds = dict.fromkeys("ab", Range(1, 12, integer=True))
    study = finished(lambda a, b: {"g": a * b, "h": a}, bounds, target="g >= 29.5 and h <= 20")
    best = study.best(minimize="3 * a + 2 * b")
    assert best.value == 27
    assert best.binding == ["g >= 29.5"]


def test_a_constraint_may_be_what_binds_and_either_limit_may_do():
    study = finished(
        lambda a, b: {"g": a, "h": b}, target="g >= 0.9 or h >= 0.7", constraints=["b <= 0.8"]
    )
    assert study.best(minimize="a + b").inputs == pytest.approx({"a": 0, "b": 0.7}, abs=0.01)
    assert study.best(maximize="b - a").binding == ["b <= 0.8"]


def test_without_a_sure_design_it_names_the_nearest():
    study = finished(lambda a, b: -((a - 0.3) ** 2) - (b - 0.6) ** 2, target="y >= 0.1")
    with pytest.warns(UnresolvedWarning, match="No design is 95% sure.* revise the study"):
        best = study.best(minimize="a")
    assert not best.is_sure
    assert best.probability < 0.01
    assert best.binding == ["y >= 0.1"]
    with pytest.warns(UnresolvedWarning, match="No box is 95% sure"):
        assert study.level_set().box() == {}


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        ({}, "has no objective"),
        ({"minimize": "weight"}, "none of"),
        ({"minimize": "a", "maximize": "b"}, "not both"),
        ({"minimize": "quantile(y, 0.1)"}, "outputs' means"),
        ({"minimize": "__import__('os').getpid()"}, "a call is not allowed"),
    ],
)
def test_bad_objectives(objective, message):
    with pytest.raises(ValueError, match=message):
        Study(SQUARE, 0.5).best(**objective)


def test_the_box_in_a_disc_is_its_square():
    answer = finished(lambda a, b: (a - 0.5) ** 2 + (b - 0.5) ** 2, target="y <= 0.16").level_set()
    (a, b), half = answer.box().values(), 0.4 / 2**0.5
    assert [*a, *b] == pytest.approx([0.5 - half, 0.5 + half] * 2, abs=0.012)
    assert all((x - 0.5) ** 2 + (y - 0.5) ** 2 <= 0.16 for x in a for y in b)
    held = answer.box(containing={"a": 0.85})
    assert held["a"] == pytest.approx((0.15, 0.85), abs=0.01)
    assert held["a"][1] >= 0.85 - 1e-12
    with pytest.raises(ValueError, match="that input is 0 to 1"):
        answer.box(containing={"a": 2})


def test_the_box_keeps_out_of_a_hole():
    answer = finished(lambda a, b: (a - 0.4) ** 2 + (b - 0.5) ** 2, target="y >= 0.01").level_set()
    assert answer.box() == {"a": pytest.approx((0.5, 1), abs=0.005), "b": (0, 1)}
    assert answer.box()["a"][0] >= 0.5


def test_a_box_of_integers_categories_and_a_fixed_input():
    bounds = {"n": Range(0, 10, integer=True), "kind": Categorical([*"pqr"]), "x": (0, 1), "c": 2}
    extra = {"p": 0, "q": 0.05, "r": 3}
    study = finished(lambda n, kind, x, c: n / 10 + x + extra[kind], bounds, 45, target="y <= 1.2")
    found = study.level_set().box()
    assert (found["kind"], found["c"], found["n"][0], found["x"][0]) == (["p", "q"], (2, 2), 0, 0)
    assert found["n"][1] in (5, 6)
    assert 1.12 < found["n"][1] / 10 + found["x"][1] <= 1.15


def test_a_box_is_sure_as_a_whole_and_not_point_by_point():
    X, Y = data(40, noise=0.3)
    model = fit_model(KrigingGP(X, Y)).requires_grad_(False)
    ends = tensor([*LevelSet(model, 0.3, box()).box(0.9).values()]).T
    grid = ends[0].lerp(ends[1], torch.cartesian_prod(*[line(15)[:, 0]] * 2))
    posterior = model.posterior(grid)
    values, vectors = torch.linalg.eigh(posterior.distribution.covariance_matrix)
    drawn = posterior.mean.T + randn(4000, 225) @ (vectors * values.clamp_min(0).sqrt()).T
    assert 0.9 <= (drawn >= 0.3).all(-1).double().mean() < 0.995


def test_a_box_is_written_rounded_inwards():
    found = {"a": (0.123456, 0.987659), "n": (2, 5), "k": ["p", "q"], "b": (0.3, 0.7)}
    texts = ["0.12346 to 0.98765", "2 to 5", "p, q", "0.3 to 0.7"]
    assert in_lines(found) == [*zip(found, texts, strict=True)]


def test_a_rivals_gain_is_what_choosing_after_the_run_is_expected_to_save():
    model, X, run = KrigingGP(*data(8)), tensor([[0.2, 0.3], [0.7, 0.4]]), tensor([[0.6, 0.5]])
    with torch.no_grad():
        posterior = model.posterior(torch.cat([X, run]))
        C, total = (
            posterior.distribution.covariance_matrix,
            model.posterior(run, observation_noise=True),
        )
    moves = 2 * (C[1, 2] - C[0, 2]) / total.variance.sqrt()[0, 0] * randn(400_000)
    criterion = _RivalGain(model, X, tensor([1e-30, 1]), tensor([0, 0.1]), tensor([[2, 2]]), 1)
    close(criterion.value(run), [(moves - 0.1).clamp_min(0).mean()], 0.01)


def test_a_plain_loop_settles_the_best_design():
    X = rand(7, 2)
    for turn in range(5):
        model = fit_model(KrigingGP(X, Y := X[:, :1] ** 2 - X[:, 1:].sin() / 2, 0 * Y))
        answer = LevelSet(
            View(model, "quantile(y, 0.1) >= 0", environment={1: (0, 1)}), 0.0, box(1)
        )
        if turn < 4:
            criterion = answer.criterion_for_best(minimize="x0")
            X = torch.cat(
                [X, optimize_acqf(criterion, box(), 1, 2, 32, options={"maxiter": 15})[0]]
            )
    truth = (math.sin(0.9) / 2) ** 0.5
    assert truth <= answer.best(minimize="x0").inputs["x0"] < truth + 0.004
    assert (X[7:] - tensor([truth, 0.9])).norm(dim=-1).min() < 0.05


def test_a_box_that_the_draws_reject_is_shrunk_until_they_pass_it(monkeypatch):
    monkeypatch.setattr("botorch_levelset.level_set.decision.box.ndtri", lambda _: 0.0)
    monkeypatch.setattr("botorch_levelset.level_set.decision.box.REGROWTHS", 1)
    answer = LevelSet(fit_model(KrigingGP(*data(40, noise=0.3))).requires_grad_(False), 0.3, box())
    corners = torch.cartesian_prod(*map(tensor, answer.box(0.9).values()))
    assert answer.probability(corners).min() > 0.9
