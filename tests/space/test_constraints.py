import itertools
import math

import pytest
import torch
from scipy import stats

from botorch_levelset import Categorical, Range, Study
from botorch_levelset.acquisition import MSE, GammaStabilized
from botorch_levelset.models import KrigingGP
from botorch_levelset.space import Space
from tests.helpers import rand

QUIET = {"progress": False}
SQUARE = {"a": (0, 1), "b": (0, 1)}


def cube(count):
    return {f"x_{j}": (0, 1) for j in range(count)}


def total(count):
    return " + ".join(cube(count))


CAP = (1e-6 * math.factorial(12)) ** (1 / 12)
DISC = math.pi / 4


@pytest.mark.parametrize(
    ("bounds", "constraints", "event", "exact"),
    [
        (cube(8), [f"{total(8)} == 1"], lambda X: X[:, 7] > 0.2, 0.8**7),
        (cube(7), [f"{total(7)} <= 1"], lambda X: X.sum(-1) < 0.9, 0.9**7),
        (cube(30), [f"{total(30)} == 1"], lambda X: X[:, 3] > 0.05, 0.95**29),
        (SQUARE, ["a ** 2 + b ** 2 <= 1"], lambda X: X.sum(-1) < 1, 0.5 / DISC),
        (SQUARE, [lambda a, b: math.hypot(a, b) <= 1], lambda X: X.sum(-1) < 1, 0.5 / DISC),
        (SQUARE, [lambda x: 1 - x.norm()], lambda X: X.sum(-1) < 1, 0.5 / DISC),
        (SQUARE, ["a <= 0.1 or a >= 0.7"], lambda X: X[:, 0] < 0.5, 1 / 4),
        (SQUARE, ["0 <= a - b <= 1e-7"], lambda X: X[:, 0] < 0.3, 0.3),
        (SQUARE, ["a / b <= 0.5"], lambda X: X[:, 1] < 0.5, 1 / 4),
        (
            cube(6),
            [" + ".join(f"({x} - 0.4) ** 2" for x in cube(6)) + " <= 0.05 ** 2"],  # 8e-8 of it
            lambda X: (X - 0.4).norm(dim=-1) < 0.045,
            0.9**6,
        ),
        (
            {"r": Range(1e-4, 1, log=True), "b": (0, 1)},
            ["r <= b"],
            lambda X: X[:, 0] < 0.01,
            (math.log(100) - 0.0099) / (math.log(1e4) - 0.9999),
        ),
        (
            {"wall": Categorical(["brick", "wood"]), "b": (0, 1)},
            ["wall == 'brick' or b <= 0.25"],
            lambda X: X[:, 0] == 1,
            1 / 5,
        ),
        (
            SQUARE,
            ["(a-.2)**2 + (b-.2)**2 <= .015**2 or (a-.8)**2 + (b-.7)**2 <= .04**2"],
            lambda X: X[:, 0] > 0.5,
            0.04**2 / (0.04**2 + 0.015**2),
        ),
        (
            dict.fromkeys("ab", Range(1e-20, 1, log=True)),
            ["a <= b"],
            lambda X: X[:, 1] < 1e-15,
            1 / 16,
        ),
        (
            torch.tensor([[1e3, 1e3], [1001, 1001]]),
            ["0 <= x0 - x1 <= 0.003"],
            lambda X: X[:, 0] < 1000.5,
            0.5,
        ),
        (
            dict.fromkeys("ab", Range(0, 10**10, integer=True)),
            ["a + b == 1e10"],
            lambda X: X[:, 0] > 5e9,
            0.5,
        ),
        (
            dict.fromkeys("ab", Range(10**9, 10**9 + 3, integer=True)),
            ["a != b"],
            lambda X: X[:, 0] == X[:, 1] + 1,
            3 / 12,
        ),
        (
            {"b": Range(0, 1, step=0.25), "a": Range(0, 1, step=0.0001)},
            ["a + b == 1"],
            lambda X: X[:, 0] == 0,
            1 / 5,
        ),
        (
            dict.fromkeys(cube(9), Range(0, 9, integer=True)),
            [" < ".join(cube(9))],
            lambda X: X[:, 0] == 0,
            9 / 10,
        ),
        (
            dict.fromkeys("abcd", Range(0, 20, integer=True)),
            ["a + b + c + d == 20"],
            lambda X: X[:, 3] == 0,
            math.comb(22, 2) / math.comb(23, 3),
        ),
        (
            dict.fromkeys("abcde", Range(0, 1, step=0.1)),
            ["a + b + c + d + e == 1", "a >= 0.3"],
            lambda X: X[:, 0] == 0.3,
            math.comb(10, 3) / math.comb(11, 4),
        ),
    ],
    ids=lambda each: str(each)[:30] if isinstance(each, list) and "<f" not in str(each) else "",
)
def test_the_measure_is_even_over_the_feasible_points(bounds, constraints, event, exact):
    space = Space.of(bounds, constraints)
    sample = space.measure.draw(2**14, seed=0)
    assert space.may_run(sample.X.to(space.bounds)).all()
    share = sample.weights @ event(sample.X).double() / sample.weights.sum()
    assert share.item() == pytest.approx(exact, rel=0.02)


def test_a_mixture_of_eight_fractions():
    study = Study(cube(8), 0.3, constraints=[f"{total(8)} == 1"], initial_runs=24, seed=0)
    X = study.run(lambda x: x[0] + x[7], 32, 4, **QUIET).X
    assert X.min() >= 0
    assert (X.sum(-1) - 1).abs().max() < 1e-12
    assert ((X[:, 0] + X[:, 7])[25:] - 0.3).abs().median() < 0.05
    assert study.level_set().volume().estimate == pytest.approx(stats.beta(2, 6).sf(0.3), rel=0.02)


def test_twelve_inputs_under_a_cap_that_leaves_a_millionth():
    below = stats.irwinhall(12).cdf
    assert below(CAP) == pytest.approx(1e-6, rel=1e-3)
    study = Study(cube(12), 1.5, constraints=[f"{total(12)} <= {CAP}"], initial_runs=66, seed=0)
    X = study.run(lambda x: x.sum(), 70, 4, **QUIET).X
    assert X.min() >= 0
    assert X.sum(-1).max() <= CAP + 1e-12
    exact = 1 - below(1.5) / below(CAP)
    assert study.level_set().volume().estimate == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("size", [1, 16])
@pytest.mark.parametrize("rule", ["a ** 2 + b ** 2 <= 0.5", lambda a, b: a * a + b * b <= 0.5])
def test_chosen_runs_keep_a_curved_constraint(rule, size):
    study = Study(SQUARE, 0.6, constraints=[rule], initial_runs=10, deterministic=True, seed=0)
    X = study.run(lambda x: x.sum(), 12 if size == 1 else 26, size, **QUIET).X
    assert X.square().sum(-1).max() <= 0.5 + 1e-9
    assert study.level_set().volume().estimate == pytest.approx(1 - 0.18 / DISC / 0.5, abs=0.01)


def test_linear_constraints_in_random_corners_against_rejection():
    for seed in range(4):
        A, centre = (2 * rand(5, 4, seed=seed) - 1).cpu(), rand(4, seed=9 + seed).cpu()
        limits = A @ centre + 0.2
        rows = zip(A.tolist(), limits.tolist(), strict=True)
        space = Space.of(cube(4), [(dict(zip(cube(4), a, strict=True)), "<=", b) for a, b in rows])
        X = rand(400_000, 4).cpu()
        X, sample = X[(limits >= X @ A.T).all(-1)], space.measure.draw(2**13, seed=0)
        mean = sample.weights @ sample.X / sample.weights.sum()
        assert ((mean - X.mean(0)).abs() < 4 * X.std(0) / len(X) ** 0.5 + 2e-3).all()


def test_the_fill_distance_is_that_of_the_feasible_part():
    space, ticks = Space.of(SQUARE, ["a + b <= 1"]), torch.linspace(0, 1, 6, dtype=torch.float64)
    X = torch.tensor([x for x in itertools.product(ticks.tolist(), repeat=2) if sum(x) < 1.01])
    criterion = MSE(KrigingGP(X.double(), X[:, :1].double()))
    within = GammaStabilized(criterion, space.bounds, 0.25, space=space)
    assert float(within.radius) == pytest.approx(0.25 * 0.2 / 2**0.5, rel=0.05)
    assert float(GammaStabilized(criterion, space.bounds, 0.25).radius) > 0.25 * 0.6


def test_a_box_criterion_does_not_average_over_what_is_ruled_out():
    options = {"constraints": ["a + b <= 1"], "model": "KrigingGP", "initial_runs": 8, "seed": 0}
    first, second = (
        Study(SQUARE, criterion=name, **options).run(lambda x: (5 * x).sin().sum(), 10, **QUIET).X
        for name in ("HSGPIMSE", "IMSE")
    )
    assert torch.equal(first, second)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("a * b == 0.2", "must be linear"),
        ("a == 0.2 or b == 0.2", "hold everywhere"),
        ("1 < 2", "some of the inputs"),
        (lambda a, c: a < c, "must take inputs by name"),
        (lambda a, b: None, "return a bool"),
        (lambda a, b: a > 2, "no room"),
    ],
)
def test_bad_constraints_are_refused(rule, message):
    with pytest.raises(ValueError, match=message):
        Study(SQUARE, constraints=[rule])
