"""Large batches."""

from functools import partial

import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.optim import optimize_acqf_discrete
from gpytorch.kernels import RBFKernel

from botorch_levelset import Range, Study, fit_model, optimize_batch
from botorch_levelset.acquisition import HSGPIMSE, ICU, IMSE, MSE, SUR, tMSE
from botorch_levelset.acquisition.base import Criterion
from botorch_levelset.models import AutoGP, KrigingGP
from botorch_levelset.search import greedy, pooled, ranking
from botorch_levelset.search.candidates import CandidatesExhaustedError
from botorch_levelset.search.pooled import polished, promising
from tests.belief.by_hand import Holder, Stated
from tests.helpers import (
    BUILDERS,
    CRITERIA,
    LEVEL,
    SURFACE,
    box,
    close,
    criterion,
    data,
    rand,
    randn,
    surface,
    tensor,
)


def exact():
    X = data()[0]
    return fit_model(KrigingGP(X, surface(X), 0 * surface(X)))


def one_by_one(acqf, pool, q):
    """The plain greedy rule, with a new factorisation for each choice."""
    return optimize_acqf_discrete(acqf, q, pool, unique=False)[0]


@pytest.mark.parametrize("kind", CRITERIA + SURFACE)
def test_the_choices_are_those_of_the_plain_greedy_rule(kind, monkeypatch):
    monkeypatch.setattr(ranking, "REFRESH", 4)
    pool, pending = rand(60, 2, seed=1), rand(2, 2, seed=2)
    acqf = criterion(kind, KrigingGP(*data()), X_pending=pending)
    X, height = optimize_batch(acqf, box(), 10, candidates=pool, unique=False)
    assert acqf.X_pending.equal(pending)
    close(height, acqf(X)[0])
    if kind is HSGPIMSE:  # Points stand in for its sines.
        assert height > acqf(one_by_one(acqf, pool, 10)) - 0.01
    else:
        assert X.equal(one_by_one(acqf, pool, 10))


@pytest.mark.parametrize("kind", [IMSE, ICU, tMSE])
@pytest.mark.parametrize("name", ["heteroskedastic", "probit", "monotone", "mixture", "ensemble"])
def test_so_they_are_with_other_models_and_replicates(name, kind, monkeypatch):
    more = {"mixture": AutoGP, "ensemble": partial(EnsembleMapSaasSingleTaskGP, num_taus=2)}
    monkeypatch.setattr(ranking, "REFRESH", 3)
    monkeypatch.setattr(
        ranking, "SHORTLIST", 1 if kind is IMSE else 16
    )  # IMSE's stand-in is exact.
    acqf, pool = criterion(kind, (BUILDERS | more)[name](*data()), replicates=2), rand(40, 2)
    chosen = greedy.greedy(acqf, pool, 7, 0 * pool[:, 0], may_repeat=True)
    assert pool[chosen].equal(one_by_one(acqf, pool, 7))


@pytest.mark.parametrize("kind", [IMSE, SUR, tMSE])
def test_nothing_is_factored_or_scored_afresh(kind, monkeypatch):
    acqf, pool = criterion(kind, KrigingGP(*data())), rand(100, 2)
    monkeypatch.setattr(torch.linalg, "cholesky_ex", None)
    monkeypatch.setattr(Criterion, "forward", None)
    assert len(greedy.greedy(acqf, pool, 40, 0 * pool[:, 0], may_repeat=False).unique()) == 40


@pytest.mark.parametrize("kind", [IMSE, SUR, tMSE, MSE])
def test_the_climb_improves_a_batch_of_exact_runs(kind):
    acqf = criterion(kind, exact())
    (_, rough), (X, height) = (
        optimize_batch(acqf, box(), 24, raw_samples=128, steps=steps) for steps in (0, 10)
    )
    assert height > rough > acqf(rand(20, 24, 2)).max()
    assert ((X >= 0) & (X <= 1)).all()
    assert torch.pdist(X).min() > 1e-4


def test_the_closed_form_in_other_units_and_float32():
    X, Y = data()
    model = KrigingGP(X, Y, covar_module=RBFKernel(ard_num_dims=2))
    assert IMSE(model, box()).closed_form
    plain, _ = optimize_batch(IMSE(model, box()), box(), 12, raw_samples=64, steps=0)
    bounds = (500 * box() + 7).float()
    model = KrigingGP(
        (500 * X + 7).float(), 1e-5 * Y.float(), covar_module=RBFKernel(ard_num_dims=2)
    )
    scaled, height = optimize_batch(IMSE(model, bounds), bounds, 12, raw_samples=64, steps=0)
    assert scaled.dtype == height.dtype == torch.float32
    close(scaled, 500 * plain + 7, 1e-5)


def test_fixed_features_and_constraints():
    acqf = criterion(IMSE, KrigingGP(*data(d=3)), bounds=box(3))
    rules = [(tensor([0, 2]).long(), tensor([-1.0, -1.0]), -0.6)]
    options = {"fixed_features": {2: 0.5}, "inequality_constraints": rules, "raw_samples": 64}
    X, _ = optimize_batch(acqf, box(3), 12, **options)
    assert (X[:, 2] == 0.5).all()
    assert (X[:, 0] <= 0.1 + 1e-12).all()
    assert X[:, 1].std() > 0.1


def test_a_pool_too_large_for_memory_is_thinned(monkeypatch):
    acqf, pool = criterion(SUR, KrigingGP(*data())), rand(600, 2, seed=1)
    _, whole = optimize_batch(acqf, box(), 8, candidates=pool)
    monkeypatch.setattr(greedy, "MOST_NUMBERS", 4 * 20 * 100)
    assert len(greedy._affordable(acqf, pool, 0 * pool[:, 0], 8, 64)) == 100
    assert optimize_batch(acqf, box(), 8, candidates=pool)[1] > whole - 0.05


@pytest.mark.filterwarnings("ignore:A not p.d.")  # It scores a pending point again.
def test_one_of_botorchs_criteria():
    acqf = qLogExpectedImprovement(KrigingGP(*data()), 2.0)
    X, height = optimize_batch(acqf, box(), 3, raw_samples=32, steps=3)
    assert height > acqf(rand(10, 3, 2)).max()
    assert X.shape == (3, 2)
    assert acqf.X_pending is None


def test_bad_input():
    acqf, pool = criterion(IMSE, exact()), rand(5, 2, seed=1)
    for options, message in [
        ({"fixed_features": {1: 1.5}}, "from 0 to 1, but is 1.5"),
        (
            {"candidates": torch.cat([pool, pool, data()[0]])},
            "batch of 7 is larger than the pool of 5",
        ),
        ({"candidates": pool + 1}, "row 0 does not"),
        ({"candidates": pool[:, :1]}, "shape n x 2"),
        ({"fixed_features": {2: 0.5}}, "columns 0 to 1"),
        ({"steps": -1}, "steps must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimize_batch(acqf, box(), 7, **options)
    noisy = criterion(IMSE, KrigingGP(*data()))
    assert len(optimize_batch(noisy, box(), 7, candidates=pool, unique=False)[0]) == 7


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_study_asks_for_a_large_batch(noise):
    def mean(X):
        return surface(X[:, :2] / tensor([1, 100])) + 0.1 * X[:, 2:]

    inputs = {"a": (0, 1), "b": Range(1, 100, log=True), "c": Range(0, 3, integer=True)}
    options = {"constraints": [({"a": 1, "c": 0.1}, "<=", 1)], "deterministic": not noise}
    study = Study(inputs, 0.5, model="KrigingGP", seed=0, device=box().device, **options)
    start = study.ask(30)
    study.tell(start, mean(start) + noise * randn(30, 1))
    X = torch.cat([study.ask(32), study.ask(32)])
    assert study._space.may_run(X).all()
    assert (mean(X) - 0.5).abs().median() < (mean(start) - 0.5).abs().median() / 2
    assert noise or len(torch.cat([start, X]).unique(dim=0)) == 94


@pytest.mark.parametrize("q", [6, 24])
def test_an_exact_study_repeats_no_point_where_the_doubt_cannot_fall(q):
    study = Study({"a": (0, 1), "n": Range(1, 5, integer=True)}, 3, deterministic=True, seed=0)
    study.tell(start := study.ask(20), start.sum(-1))
    assert len(torch.cat([start, study.ask(q)]).unique(dim=0)) == 20 + q


def test_a_batch_beyond_the_candidates_of_an_exact_study_is_refused_and_loses_nothing():
    study = Study(box(), LEVEL, candidates=rand(50, 2), deterministic=True, seed=0)
    study.tell(start := study.ask(20), surface(start))
    with pytest.raises(CandidatesExhaustedError, match=r"30 of the 50.*batch of 64"):
        study.ask(64)
    assert len(torch.cat([start, study.ask(30)]).unique(dim=0)) == 50


@pytest.mark.parametrize("way", [[-5, 0], [5, 0], [0, 4], [0, -4]])
def test_a_point_may_miss_its_bounds_or_a_fixed_value_by_a_millionth_of_the_range(way):
    bounds, edge = tensor([[3, 2], [8, 6]]), tensor([[3 if way[0] < 0 else 8, 5]])
    choose = partial(optimize_batch, MSE(exact()), bounds, 1, fixed_features={-1: 5.0})
    assert choose(candidates=(near := edge + 0.9e-6 * tensor(way)))[0].equal(near)
    with pytest.raises(ValueError, match="row 0 does not"):
        choose(candidates=edge + 1.1e-6 * tensor(way))


def test_a_constraint_allows_for_rounding_alone():
    rules = [(tensor([0, 1, -1]).long(), tensor([-1.0, -0.5, -0.5]), -0.3)]
    choose = partial(optimize_batch, MSE(exact()), box(), 1, inequality_constraints=rules)
    assert choose(candidates=tensor([[0.1, 0.2]]))[0].tolist() == [[0.1, 0.2]]
    with pytest.raises(ValueError, match="row 1 does not"):
        choose(candidates=tensor([[0.1, 0.2], [0.1, 0.2 + 1e-8]]))


@pytest.mark.parametrize(("q", "size"), [(2, 2048), (300, 2400)])
def test_the_pool_has_eight_points_for_each_of_a_large_batch(q, size, monkeypatch):
    sizes = []

    def first(_, pool, q, *__, **___):
        sizes.append(len(pool))
        return torch.arange(q, device=pool.device)

    monkeypatch.setattr(pooled, "greedy", first)
    optimize_batch(IMSE(Holder(Stated.of()), integration_points=rand(4, 2)), box(), q, steps=0)
    assert sizes == [size]


def test_a_tight_constraint_still_fills_the_pool():
    acqf = IMSE(Holder(Stated.of()), integration_points=rand(4, 2))
    rules = [(tensor([0]).long(), tensor([1.0]), 0.999)]
    X, _ = optimize_batch(acqf, box(), 12, raw_samples=16, inequality_constraints=rules)
    assert len(X.unique(dim=0)) == 12
    assert (X[:, 0] >= 0.999 - 1e-9).all()


def test_promising_points_are_spread_over_the_integration_points():
    Z = rand(12, 2)
    close(promising(IMSE(Holder(Stated.of()), integration_points=Z), None, 4, 0), Z[::3])


def test_a_polish_does_not_stop_early_at_a_great_height():
    peak, start = tensor([[0.3, 0.6]]), tensor([[0.9, 0.1]])

    def height(X):
        return 1e8 - ((X - peak).square() @ tensor([0.2, 3.0])).sum()

    close(polished(height, start, start, lambda U: U, lambda X: X[:, 0] < 2, 30), peak, 0.01)


def test_candidates_may_be_all_that_the_constraints_leave():
    table = tensor([[0.2, 0.8], [0.5, 0.5], [0.9, 0.1]])
    both = tensor([0, 1]).long()
    rules = [(both, tensor([k, k]), k) for k in (1, -1, 0)]
    criterion = IMSE(KrigingGP(*data(6)), box(), num_points=16)
    X, _ = optimize_batch(criterion, box(), 3, candidates=table, inequality_constraints=rules)
    assert X.unique(dim=0).equal(table)
    with pytest.raises(ValueError, match="row 0 does not"):
        optimize_batch(criterion, box(), 1, candidates=table / 2, inequality_constraints=rules)
