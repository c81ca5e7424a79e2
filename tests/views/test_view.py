"""A view against dense formulas and sampled paths, and in BoTorch's optimiser."""

from dataclasses import replace

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelList, SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.kernels import RBFKernel
from scipy import stats

from botorch_levelset import LevelSet, View, belief_of, fit_model, optimize_batch
from botorch_levelset.acquisition import ICU, IMSE, SUR, tMSE
from botorch_levelset.models import AutoGP, KrigingGP, ProbitGP
from botorch_levelset.views.belief import FINE
from botorch_levelset.views.observed import coupled
from tests.helpers import box, close, data, line, rand, randn, tensor

UNIFORM = {"environment": {1: (0, 1)}}


def unsure(seed=0, n=8):
    """A model that is in doubt everywhere, of exact runs."""
    X, Y = data(n, seed=seed)
    (kernel := RBFKernel().to(X)).lengthscale = 0.4
    return KrigingGP(X, Y, 0 * Y, covar_module=kernel)


def exact(function, n=24, d=2, kind=KrigingGP):
    X = rand(n, d, seed=3)
    return fit_model(kind(X, Y := function(X).unsqueeze(-1), 0 * Y))


def along(x):
    shares = line(400, 1 / 800, 1 - 1 / 800)
    return torch.cat([0 * shares + x, shares], dim=-1)


@torch.no_grad()
def paths(model, X, seed=0, count=6000):
    posterior = model.posterior(X)
    values, vectors = torch.linalg.eigh(posterior.distribution.covariance_matrix)
    root = (vectors * values.clamp_min(0).sqrt())[:, -24:]
    return posterior.mean[:, 0] + randn(count, 24, seed=seed) @ root.T


@pytest.mark.parametrize(
    ("summary", "of_paths"),
    [
        ("y", lambda f: f.mean(-1)),
        ("quantile(y, 0.1)", lambda f: f.quantile(0.1, dim=-1)),
        ("quantile(y, 0.7)", lambda f: f.quantile(0.7, dim=-1)),
        ("worst(y) >= 0", lambda f: f.amin(-1)),
        ("worst(y) < 0", lambda f: f.amax(-1)),
    ],
)
def test_its_moments_and_its_covariance_with_a_run_are_those_of_sampled_paths(summary, of_paths):
    model, runs = unsure(), tensor([[0.4, 0.05], [0.5, 0.5], [0.35, 0.95]])
    drawn = paths(model, torch.cat([along(0.42), runs]))
    moments = torch.cat([of_paths(drawn[:, :-3])[:, None], drawn[:, -3:]], -1).T.cov()
    belief = replace(belief_of(View(model, summary, **UNIFORM)), effort=FINE)
    points = belief.at(tensor([[0.42]]))
    std = moments[0, 0].sqrt()
    assert abs(points.mean - of_paths(drawn[:, :-3]).mean()) < 0.1 * std
    close(points.variance.sqrt(), [[std]], 0.12)
    cross = belief.cross(belief.observed.at(runs[None]), points)[0, :, 0]
    assert ((cross - moments[0, 1:]).abs() < 0.12 * std * moments.diagonal()[1:].sqrt()).all()


def test_two_designs_covary_as_their_paths_do():
    model = unsure()
    drawn = paths(model, torch.cat([along(0.3), along(0.45)])).view(-1, 2, 400)
    belief = belief_of(View(model, "y", **UNIFORM))
    points = belief.at(tensor([[0.3], [0.45]]))
    close(belief.covariance(points, points)[0], drawn.mean(-1).T.cov(), 0.1)


def test_imse_of_a_mean_is_the_fall_that_a_refit_shows():
    model, designs, run = unsure(), line(3, 0.2, 0.8), tensor([[0.6, 0.3]])
    criterion = IMSE(View(model, "y", **UNIFORM), integration_points=designs)
    nodes = criterion.targets_now.cache.runs

    @torch.no_grad()
    def variance(each):
        return each.posterior(nodes).distribution.covariance_matrix.mean()

    after = model.condition_on_observations(run, tensor([[0.0]]), noise=tensor([[0.0]]))
    close(criterion.value(run), [variance(model) - variance(after)], 1e-4)


def views():
    pair = {"a": unsure(), "b": AutoGP(*data(10, seed=1), num_particles=2)}
    yield View(unsure(), "quantile(y, 0.2) >= 0.8", **UNIFORM)
    yield View(pair, "probability(a < 0.3 or b > 2) <= 0.3", **UNIFORM)
    yield View(SingleTaskGP(*data(8)), "y >= 0.8", **UNIFORM, deviations={0: (-0.1, 0.1)})


@pytest.mark.parametrize("which", range(3))
def test_pending_runs_and_batches_add_up(which):
    view = [*views()][which]
    X, given = rand(3, 2, seed=5), {"integration_points": line(5)}
    whole = SUR(view, view.threshold, **given).value(X)
    first = SUR(view, view.threshold, **given).value(X[:2])
    close(whole, first + SUR(view, view.threshold, **given, X_pending=X[:2]).value(X[2:]), 1e-4)
    criterion = ICU(view, view.threshold, **given, X_pending=X[:1])
    assert torch.autograd.gradcheck(criterion, X[None, 1:].requires_grad_(), atol=1e-4)


@pytest.mark.parametrize("which", range(3))
def test_a_criterion_on_designs_is_optimised_over_runs(which):
    view = [*views()][which]
    criterion = SUR(view, view.threshold, box(1), num_points=8)
    X, height = optimize_acqf(criterion, box(), 2, 2, 16, options={"maxiter": 10})
    batch, _ = optimize_batch(criterion, box(), 2, raw_samples=32, steps=0)
    assert X.shape == batch.shape == (2, 2)
    assert min(height, criterion(batch)) > criterion(rand(8, 2, 2, seed=9)).median()


def test_a_large_batch_is_the_plain_greedy_one():
    criterion = IMSE(View(unsure(), "quantile(y, 0.2)", **UNIFORM), integration_points=line(6))
    pool = rand(30, 2, seed=2)
    batch, _ = optimize_batch(criterion, box(), 3, candidates=pool)
    for k in range(3):
        criterion.set_X_pending(batch[:k])
        assert pool[criterion(pool[:, None]).argmax()].equal(batch[k])


def test_deviations_are_added_after_tolerances_multiply():
    model = exact(lambda X: X[:, 0], d=1)
    view = View(model, "worst(y) <= 1", tolerances={0: (0.9, 1.2)}, deviations={0: (-0.1, 0.05)})
    close(view.predict(tensor([[0.5]]))[0], [0.65], 1e-3)


def test_a_quantile_passes_through_a_link_and_a_mean_does_not():
    model = exact(lambda X: (3 * X[:, 0] + 4 * X[:, 1]).exp(), kind=AutoGP)
    x = tensor([[0.5]])
    close(View(model, "quantile(y, 0.9)", **UNIFORM).predict(x)[0], tensor([5.1]).exp(), 0.02)
    close(View(model, **UNIFORM).predict(x)[0], tensor([1.5]).exp() * 53.598 / 4, 0.01)


def test_a_probability_joins_the_outputs_before_it_summarises():
    """Both fail where the environment is low, so either fails no more often than the weaker."""
    models = ModelList(exact(lambda X: X.sum(-1) - 0.6), exact(lambda X: 50 * X.sum(-1) - 35))
    either, both = (
        View(models, f"probability(a < 0 {k} b < 0) <= 0.1", **UNIFORM) for k in ("or", "and")
    )
    close(either.predict(tensor([[0.5]]))[0], [0.2], 0.05)
    close(both.predict(tensor([[0.5]]))[0], [0.1], 0.05)
    answer = LevelSet(either, either.threshold, box(1), above=either.above)
    assert answer.contains(tensor([[0.58], [0.62]])).tolist() == [False, True]


def test_a_quantile_is_over_the_noise_too_and_a_worst_case_is_not():
    X = rand(300, 2)
    model = fit_model(KrigingGP(X, X[:, :1] + 0.3 * X[:, 1:] + 0.1 * randn(300, 1)))
    truth = (0.5 + 0.3 * rand(10**5) + 0.1 * randn(10**5)).quantile(0.05)
    _, lower, upper = View(model, "quantile(y, 0.05)", **UNIFORM).predict(tensor([[0.5]]))
    assert truth - 0.06 < lower < truth < upper < truth + 0.06
    close(View(model, "worst(y) > 0", **UNIFORM).predict(tensor([[0.5]]))[0], [0.5], 0.08)


def test_the_chance_of_a_label_is_its_mean():
    X = rand(80, 2)
    model = ProbitGP(X, (4 * X[:, :1] - 2 * X[:, 1:] + randn(80, 1) > 1).double())
    x = tensor([[0.5]])
    mean = View(model, **UNIFORM).predict(x)[0]
    close(View(model, "probability(y > 0.5) >= 0.5", **UNIFORM).predict(x)[0], mean, 0.08)


def test_one_in_a_million():
    X = 12 * rand(30, 3) - 6
    model = fit_model(KrigingGP(X, Y := X.sum(-1, keepdim=True), 0 * Y))
    laws = {1: stats.norm(0, 0.6), 2: stats.norm(0, 0.8)}
    view = View(model, "probability(y < 0) <= 1e-6", environment=laws)
    estimate, lower, upper = view.predict(tensor([[4.7534]]))
    assert 0.7e-6 < lower < estimate < upper < 1.4e-6
    assert LevelSet(view, 1e-6, above=False).contains(tensor([[4.7], [4.8]])).tolist() == [0, 1]


def test_coupled_particles_keep_their_weights():
    mixtures = [tensor([0.5, 0.3, 0.2]), tensor([0.6, 0.4]), tensor([1.0])]
    weights, picks = coupled(mixtures)
    for own, pick in zip(mixtures, picks, strict=True):
        close(torch.zeros_like(own).index_add(0, pick, weights), own)


def test_it_is_a_snapshot():
    view = View(model := unsure(), **UNIFORM)
    before = view.predict(line(2))
    model.covar_module.lengthscale = 0.1
    assert view.predict(line(2)).equal(before)


@pytest.mark.parametrize(
    ("summary", "given", "message"),
    [
        ("worst(y) > 0", {"environment": {1: stats.norm()}}, "needs bounded inputs"),
        ("y", {"environment": {2: (0, 1)}}, "columns 0 to 1, not 2"),
        ("y", {"environment": {0: (0, 1), 1: (0, 1)}}, "leaves no design"),
        ("y", UNIFORM | {"deviations": {-1: (0, 1)}}, "no chosen value"),
        ("worst(y)", UNIFORM, "or one limit"),
        ("y > 0 and y < 1", UNIFORM, "one view for each limit"),
        ("probability(a < 0 or b < 0) <= 0.1", UNIFORM, "there are 1 model"),
        ("quantile(y, 1e-9)", UNIFORM, "use worst"),
    ],
)
def test_bad_input(summary, given, message):
    with pytest.raises(ValueError, match=message):
        View(unsure(), summary, **given)


def test_what_a_view_cannot_do_is_refused():
    view = View(unsure(), "probability(y < 0) <= 0.1", **UNIFORM)
    with pytest.raises(UnsupportedError, match="Use SUR, ICU or IMSE"):
        tMSE(view, 0.1)
    with pytest.raises(ValueError, match=r"compares a probability with 0\.1"):
        LevelSet(view, 0.0)
    with pytest.raises(ValueError, match="n x 2"):
        SUR(view, 0.1, integration_points=line(3))(line(2))


def test_a_quantile_is_as_sure_as_a_model_that_is_far_surer_near_it_than_elsewhere():
    X = torch.cat([rand(7, 2), tensor([[0.626, 0.842], [0.632, 0.885], [0.62, 0.91]])])
    Y = X[:, :1] ** 2 - X[:, 1:].sin() / 2
    view = View(fit_model(KrigingGP(X, Y, 0 * Y)), "quantile(y, 0.1)", **UNIFORM)
    found = view.predict(tensor([[0.625]]))[0]
    assert (found - 0.625**2 + tensor([0.9]).sin() / 2).abs() < 3e-4
