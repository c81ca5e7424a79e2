import pickle
from dataclasses import replace
from unittest.mock import Mock

import pytest
import torch
from botorch.optim import optimize_acqf

from botorch_levelset import LevelSet, Study, fit_model, leave_one_out, tuning
from botorch_levelset.acquisition import SUR
from botorch_levelset.auto import outputs, table
from botorch_levelset.auto import selection as search
from botorch_levelset.inference.newton import Solved
from botorch_levelset.inference.ripples import fitted_ripples, log_ripples
from botorch_levelset.level_set.misfit import in_pockets
from botorch_levelset.models import AutoGP, KrigingGP, VecchiaGP, vecchia
from botorch_levelset.readout.base import readout_of
from botorch_levelset.utils import checks as _checks
from tests.helpers import LEVEL, box, close, data, rand, randn, surface, tensor


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    sizes = {"SCREENING_SITES": 60, "SECOND_ROUND_FROM": 150, "SECOND_ROUND_SITES": 120}
    for name, size in (sizes | {"FITTED_SITES": 200, "VECCHIA_SITES": 300}).items():
        monkeypatch.setattr(tuning, name, size)
    monkeypatch.setattr(outputs, "DENSE", 150)


def like(model, kind, **options):
    twin = kind(model.data.X, model.data.Y, model.data.Yvar, **options)
    twin.load_state_dict(model.state_dict())
    return twin


def test_it_is_near_the_exact_model_where_neighbours_alone_are_not():
    X, Z = rand(800, 2), rand(300, 2, seed=1)
    model = fit_model(VecchiaGP(X, surface(X) + 0.2 * randn(800, 1), num_inducing=60))
    exact, alone = like(model, AutoGP, num_particles=1), like(model, VecchiaGP, num_inducing=0)
    (mean, variance, _), *others = (readout_of(each).moments(Z) for each in (exact, model, alone))
    near, far = (((each[0] - mean).square() / variance).mean().sqrt() for each in others)
    assert near < 0.15 < 0.5 < far
    close(others[0][1] / variance, 0 * variance + 1, 0.15)
    errors = [leave_one_out(each).residual for each in (exact, model)]
    close(*errors, 0.1)


@pytest.mark.parametrize("inducing", [0, 20])
def test_exact_runs_are_met_and_every_covariance_matrix_is_valid(inducing):
    X, Z = rand(300, 2), rand(80, 2, seed=1)
    model = VecchiaGP(X, surface(X), deterministic=True, num_inducing=inducing)
    mean, variance, _ = readout_of(fit_model(model)).moments(Z)
    assert (mean - surface(Z)[:, 0]).abs().max() < 0.02
    assert ((mean - surface(Z)[:, 0]).square() / variance).mean() < 3
    belief = model.belief()
    points = belief.at(torch.cat([Z, Z + 1e-3]))
    covariance = belief.covariance(points, points)[0]
    close(covariance.diag() / points.variance[0], 0 * points.variance[0] + 1, 1e-2)
    assert torch.linalg.eigvalsh(covariance).min() > -belief.resolution


def test_it_is_an_ordinary_model():
    X, Y = data(100)
    model = fit_model(VecchiaGP(X, Y, num_inducing=10, num_neighbours=8))
    Z = rand(2, 3, 2, seed=1)

    def moments(Z):
        posterior = model.posterior(Z)
        return posterior.mean, posterior.variance, SUR(model, LEVEL, box(), num_points=16)(Z)

    assert torch.autograd.gradcheck(moments, Z.clone().requires_grad_(), fast_mode=True)
    close(model.posterior(Z).mean[1, 2], model.posterior(Z[1, 2:]).mean[0])
    assert pickle.loads(pickle.dumps(model)).posterior(Z).mean.equal(model.posterior(Z).mean)
    more = model.condition_on_observations(Z[0], surface(Z[0]))
    assert (more.posterior(Z[0]).variance < model.posterior(Z[0]).variance).all()
    point, _ = optimize_acqf(SUR(model, LEVEL, box(), num_points=64), box(), 1, 2, 32)
    assert (surface(point) - LEVEL).abs() < 0.3


def test_noise_that_rises_and_falls_is_learned_and_replicates_count():
    def std(X):
        return 0.03 + 0.15 * (1 + (14 * X[:, :1]).sin())

    X, Z = rand(700, 2).repeat(4, 1), rand(200, 2, seed=1)
    model = fit_model(VecchiaGP(X, surface(X) + std(X) * randn(2800, 1)))
    mean, variance, noise = readout_of(model).moments(Z)
    assert (noise.sqrt() / std(Z)[:, 0]).log().abs().mean() < 0.15
    assert 0.3 < ((mean - surface(Z)[:, 0]).square() / variance).mean() < 2.5


def test_switches_do_not_upset_the_size_of_the_ripples():
    U = torch.cat([rand(4000, 1), rand(4000, 3, seed=1).round()], dim=-1)
    log_noise, ones = 1 + (2 * torch.pi * U[:, 0]).cos(), 0 * U[None, :, 0] + 1
    errors = (log_noise / 2).exp() * randn(1, 4000)
    found = fitted_ripples(U, Solved(errors, ones, errors, ones), 0 * ones[0], 0 * ones[0])
    assert (log_ripples(U, found) - log_noise).abs().mean() < 0.1


def test_left_out_variances_do_not_collapse_without_inducing_points():
    X = rand(1500, 2)
    model = fit_model(VecchiaGP(X, surface(X) + 0.5 * randn(1500, 1), num_inducing=0))
    found = leave_one_out(model)
    assert (found.variance > found.noise / 200).all()


def test_the_sample_of_the_fit_holds_a_rare_set():
    X = rand(5000, 2)
    Y = 0.01 * randn(5000, 1) + ((X - 0.3).norm(dim=-1, keepdim=True) < 0.02)
    assert (
        (VecchiaGP(X, Y, threshold=0.5).observed.sample(200).y > 0.5).sum() == (Y > 0.5).sum() > 2
    )


def test_a_pocket_that_a_few_runs_met_is_not_set_aside_as_outliers():
    centre = tensor([[0.8, 0.75]])
    X = torch.cat([centre + 0.004 * randn(5, 2), rand(195, 2)])
    Y = X[:, :1] + 0.05 * randn(200, 1)
    Y[:5] -= 1.5
    model = fit_model(VecchiaGP(X, Y, threshold=0.4))
    assert model.posterior(centre).mean < -0.5


def test_outliers_make_a_pocket_only_side_by_side_and_on_one_side():
    U, z = tensor(range(1000))[:, None], randn(3, 1000)
    z[0, 500:503], z[1, 500:503], z[2, 100::300] = -4, tensor([4, -4, 4]), 6
    assert in_pockets(U, z).nonzero().tolist() == [[0, 501]]


def test_a_point_that_is_not_a_number_has_no_mean():
    assert VecchiaGP(*data()).posterior(tensor([[torch.nan, 0.5]])).mean.isnan().all()


def test_noise_that_only_more_sites_show_gets_its_chance(monkeypatch):
    X, rivals = rand(200, 2), search._rivals

    def exact_alone(y, alive):  # as a thin sample in many inputs can leave them
        return rivals(replace(y, deterministic=True), alive).best(1)

    monkeypatch.setattr(search, "_rivals", exact_alone)
    # The row keeps its place: a stored fit refers to it by number.
    never = replace(table.NOISES["none, rough"], links=())
    monkeypatch.setitem(table.NOISES, "none, rough", never)
    assert fit_model(VecchiaGP(X, surface(X) + 0.05 * randn(200, 1))).noise_kind != "no noise"


def test_even_noise_gets_no_ripples_and_known_noise_is_kept():
    X = rand(500, 2)
    Y = surface(X) + 0.2 * randn(500, 1)
    assert fit_model(VecchiaGP(X, Y)).belief().run_noise.ripples is None
    known = fit_model(VecchiaGP(X, Y, 0 * Y + 0.04))
    close(readout_of(known).moments(X[:3])[2], [0.04] * 3)


def test_labels_give_their_contour():
    X, Z = rand(600, 2), rand(500, 2, seed=1)
    labels = (4 * (surface(X) - LEVEL) + randn(600, 1) > 0).double()
    answer = LevelSet(fit_model(VecchiaGP(X, labels, threshold=0.5)), 0.5, box())
    assert (answer.contains(Z) != (surface(Z)[:, 0] >= LEVEL)).double().mean() < 0.06


def test_the_default_moves_to_it_and_a_file_goes_on_alike(monkeypatch, tmp_path):
    monkeypatch.setattr(tuning, "VECCHIA_FROM", 100)
    study, (X, Y) = Study(box(), LEVEL, deterministic=False, path=tmp_path / "s.db"), data(160)
    study.tell(X[:90], Y[:90])
    study.ask(1)
    assert type(study.model) is AutoGP
    study.tell(X[90:], Y[90:])
    study.tell(new := study.ask(2), surface(new))
    assert type(study.model) is VecchiaGP
    assert "VecchiaGP" in str(study.model_choice)
    assert len(study.check().left_out) == 162
    (tmp_path / "copy.db").write_bytes((tmp_path / "s.db").read_bytes())
    assert Study.load(tmp_path / "copy.db").ask(1).equal(study.ask(1))


def test_too_much_is_refused_at_once():
    one = tensor([[0.0]])
    with pytest.raises(ValueError, match="limited to 10,000,000 rows"):
        VecchiaGP(one.expand(10**9, 1), one.expand(10**9, 1))
    X = tensor(range(_checks.MAX_APPROXIMATED + 1))[:, None]
    with pytest.raises(ValueError, match=r"limited to 250,000 distinct inputs, but .* 250,001"):
        VecchiaGP(X, X)
    with pytest.raises(ValueError, match=r"limited to 20,000 .* Use VecchiaGP"):
        KrigingGP(X[:20_001], X[:20_001])
    study = Study({"x": (0, 20_001)}, model="KrigingGP")
    with pytest.raises(ValueError, match="limited to 20,000 distinct"):
        study.tell(X[:20_001], X[:20_001])
    with pytest.raises(ValueError, match="limited to 10,000,000 rows"):
        study.tell(one.expand(10**7 + 1, 1), one.expand(10**7 + 1, 1))
    assert not len(study.X)


@pytest.mark.parametrize("option", [{"num_neighbours": 0}, {"num_inducing": -1}])
def test_bad_sizes_are_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        VecchiaGP(*data(), **option)


def test_the_inducing_points_features_keep_to_their_share_of_memory(monkeypatch):
    monkeypatch.setattr(vecchia, "NUMBERS", 150)
    assert VecchiaGP(*data(20)).approximation == vecchia.Approximation(7, 40)


@pytest.mark.parametrize(("spikes", "is_light"), [(3, True), (2, False)])
def test_noise_is_light_tailed_if_the_standardised_errors_have_a_kurtosis_below_four(
    spikes, is_light
):
    """Of ten errors, some are plus or minus two and the rest zero: a kurtosis of 10 / spikes."""
    model = VecchiaGP(*data(10))
    variance, noise = 10 ** (2 * randn(2, 1, 10))
    z = tensor([2, -2, 2][:spikes] + [0] * (10 - spikes))
    sites = Mock(mean=model.observed.y - z * (variance + noise).sqrt(), variance=variance)
    belief = Mock(left_out=lambda: sites, noise=lambda _: noise, latent=lambda y: y)
    assert vecchia.has_light_tails(belief, model.observed) == is_light
