import pytest
import torch
from botorch.exceptions import UnsupportedError
from gpytorch.kernels import RBFKernel

from botorch_levelset import ASK, Study, belief_of
from botorch_levelset.models import AutoGP, KrigingGP, StochasticKrigingGP
from botorch_levelset.test_functions import CrossedSines, MM1Queue
from tests.helpers import LEVEL, box, close, line, moments, rand, randn, surface, tensor

QUIET = {"progress": False}


def spreading(x):
    return torch.sin(5 * x) + (0.05 + 0.5 * x) * torch.randn_like(x)


def counts(X):
    return X.unique_consecutive(dim=0, return_counts=True)[1].tolist()


def test_each_point_is_run_a_fixed_number_of_times():
    study = Study(box(), LEVEL, replicates=3, initial_runs=6, seed=0)
    X = torch.cat([study.ask(4), study.ask(7)])
    assert counts(X) == [3, 3, 3, 2]
    study.tell(X, surface(X))
    assert counts(study.run(surface, 31, batch_size=2, **QUIET).X) == [3] * 10 + [1]
    assert counts(study.run(surface, 36, **QUIET).X) == [3] * 12
    assert counts(study.ask_points(2)) == [3, 3]
    assert len(Study(box(), replicates=2, initial_runs=3).ask_points(5)) == 10


@pytest.mark.parametrize("model", ["auto", StochasticKrigingGP])
def test_ask_spends_runs_where_the_noise_is_and_stops_at_its_target(model):
    study = Study(box(1), model=model, replicates=ASK(0.001), initial_runs=5, seed=0)
    study.run(spreading, 5000, **QUIET)
    Z, chosen = line(200), study.X[50:]
    mean, variance = moments(study.model, Z)
    assert 50 < len(study.X) < 2000
    assert study.imse() == pytest.approx(variance.mean().item(), rel=0.05)
    assert study.imse() <= 0.001
    assert (mean - torch.sin(5 * Z[:, 0])).square().mean() < 0.003
    assert (chosen > 0.5).sum() > 3 * (chosen < 0.5).sum()
    assert len(study.run(spreading, 5000, **QUIET).X) == len(chosen) + 50


def test_ask_meets_its_target_on_a_queue_that_nearly_overloads():
    problem, Z = MM1Queue(seed=2).to(box()), line(200, 0.05, 0.95)
    study = Study(problem.bounds, replicates=ASK(0.1), seed=2).run(problem, 9000, **QUIET)
    assert (moments(study.model, Z)[0] - problem.evaluate_true(Z)).square().mean() <= 0.1


def test_ask_counts_in_the_users_units_under_any_link():
    X = line(10).repeat(60, 1)
    model = AutoGP(X, 100 * (4 * X).exp() * (1 + 0.1 * randn(600, 1)))
    belief, Z = belief_of(model), line(3)
    assert model.candidates["link"][0] != "identity"
    wanted = ASK(10, max_replicates=10**6).rule_for(belief).counts(belief, Z)
    close(wanted / (10 * (8 * Z[:, 0]).exp()), [1, 1, 1], 0.25)
    with pytest.raises(UnsupportedError, match="one prior variance"):
        ASK(10, rule="printed").rule_for(belief)
    printed = Study(box(1), replicates=ASK(10, rule="printed"))
    printed.tell(X, model.data.Y)
    assert isinstance(printed.model, StochasticKrigingGP)


def test_ask_keeps_its_cap_and_warns_if_the_budget_ends_first():
    study = Study(box(1), replicates=ASK(1e-6, max_replicates=7), initial_runs=4, seed=0)
    with pytest.warns(UserWarning, match="before the target"):
        study.run(spreading, 54, **QUIET)
    assert sum(counts(study.X)[:4]) == 40
    assert counts(study.X)[4:] == [7, 7]


@pytest.mark.parametrize(
    ("rule", "runs", "kept"), [("guaranteed", 10, True), ("printed", 5, False)]
)
def test_only_the_default_rule_keeps_its_promise_with_an_estimated_trend(rule, runs, kept):
    def model(X):  # The sites are too far apart to be correlated.
        Y, options = X * 0, {"input_transform": None, "outcome_transform": None}
        return KrigingGP(X, Y, Y + 4.9, covar_module=RBFKernel(), **options)

    sites = line(2, 0, 100)
    wanted = ASK(0.5, rule=rule).rule_for(belief := belief_of(model(sites))).counts(belief, sites)
    assert wanted.tolist() == [runs] * 2
    assert (moments(model(sites.repeat(runs, 1)), sites)[1] < 0.5).all() == kept


def test_a_simulator_with_gradients():
    problem, Z = CrossedSines(seed=0).to(box()), 2 * rand(500, 2) - 1
    options = {"replicates": 4, "initial_runs": 6, "model": "StochasticKrigingGP", "seed": 0}
    rich = Study(problem.bounds, gradients=True, **options).run(problem.with_gradient, 40, **QUIET)
    plain = Study(problem.bounds, **options).run(problem, 40, **QUIET)
    errors = [(moments(s.model, Z)[0] - problem.evaluate_true(Z)).norm() for s in (rich, plain)]
    assert errors[0] < 0.6 * errors[1]
    close(rich.grad, problem.with_gradient(rich.X, noise=False)[1], 0.3)
    assert plain.grad is None


def test_a_long_noisy_study_repeats_its_sites_and_an_exact_one_only_once():
    noisy = Study(box(1), 0.3, seed=0)
    assert len(noisy.run(spreading, 70, 20, **QUIET).X.unique()) < 40
    exact = Study(box(1), 0.3, criterion="MEE", seed=0).run(lambda x: x**2, 16, **QUIET)
    assert len(exact.X.unique()) == 15


def test_bad_settings_and_gradients_are_refused():
    for options, message in [
        ({"replicates": 0}, "replicates must be"),
        ({"gradients": True}, "replicates=2"),
        ({"model": "StochasticKrigingGP"}, "HeteroskedasticGP"),
        ({"gradients": True, "replicates": 2, "model": "KrigingGP"}, "train_grad"),
    ]:
        with pytest.raises(ValueError, match=message):
            Study(box(), **options)
    for options in (
        {"target": 0},
        {"rule": "best"},
        {"initial_replicates": 1},
        {"max_replicates": 1},
    ):
        with pytest.raises(ValueError, match=next(iter(options))):
            ASK(**{"target": 1.0, **options})
    study = Study(box(), gradients=True, replicates=2)
    X = study.ask(3)
    with pytest.raises(ValueError, match="gradients=True"):
        study.tell(X, X[:, 0])
    with pytest.raises(ValueError, match="3 x 2"):
        study.tell(X, X[:, 0], X.T)
    with pytest.raises(TypeError, match="a pair"):
        study.run(surface, 4, **QUIET)
    assert (len(study.X), len(study.pending)) == (0, 3)
    study.tell(X[0], 1.0, [2.0, 3.0])
    assert torch.equal(study.grad, tensor([[2, 3]]))
