"""What is carried from one run to the next equals what is worked out afresh."""

from dataclasses import replace
from unittest.mock import Mock

import pytest
import torch
from torch.special import ndtr

from botorch_levelset import Study, fit_model, optimize_batch, tuning
from botorch_levelset.acquisition import ICU, IMSE, SUR
from botorch_levelset.models import AutoGP, KrigingGP
from botorch_levelset.models import auto as auto
from botorch_levelset.policy.criteria import CriterionBuilder
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.updates import MixtureUpdates
from botorch_levelset.readout.base import readout_of
from botorch_levelset.search.climb import ascended
from botorch_levelset.search.kept_pool import KeptPool
from botorch_levelset.storage.results import Results
from tests.belief.by_hand import Holder, Stated, each, particles
from tests.helpers import LEVEL, box, close, data, rand, randn, surface, tensor


def test_more_sites_give_the_dense_posterior():
    belief, Z = fit_model(AutoGP(*data(15), num_particles=4)).belief(), rand(1, 6, 2, seed=1)
    new, before = belief.at(rand(1, 3, 2, seed=2)), belief.at(Z)
    y, noise, scale = randn(4, 3), 0.1 + rand(4, 3), belief.variance_scale.unsqueeze(-1)
    cross = belief.covariance(before, new)
    gain = cross @ (belief.covariance(new, new) + scale * noise.diag_embed()).inverse()
    given = belief.given(new, y, noise)
    for points in (given.at(Z), given.carried(before)):
        close(points.mean, before.mean + (gain @ (y - new.mean)[..., None])[..., 0], 1e-6)
        expected = belief.covariance(before, before) - gain @ cross.mT
        close(given.covariance(points, points), expected, 1e-6)
        close(points.variance, expected.diagonal(0, 1, 2), 1e-6)


def appended(model, X, Y):
    """The model that a study would plan with, if it had fitted the first of these runs."""
    settings = Settings.of({"bounds": box(), "seed": 0})
    updates = MixtureUpdates(model, len(model.data.X), False, settings)
    updates._thinned = lambda: model
    planning = updates.with_runs(Results(X, Y))
    assert planning.base is model
    return planning.model


OUTPUTS = {
    "noisy": lambda f, z: f + 0.1 * z,
    "exact": lambda f, z: (3 * f).exp(),
    "decades": lambda f, z: (3 * f).exp() * (1 + 0.1 * z),
    "plateau": lambda f, z: f.clamp_min(0),
    "outliers": lambda f, z: f + 0.05 * z**3,
    "gamma": lambda f, z: -f.exp() * ndtr(z).log(),
    "labels": lambda f, z: (2 * f + z > 0).double(),
}


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_model_with_appended_runs_is_near_one_that_is_conditioned_afresh(name, monkeypatch):
    if name == "outliers":  # Student-t noise, and not a skewed law.
        monkeypatch.setattr(tuning, "MOST_LAW_RUNS", 0)
    X = rand(44, 2)
    Y = OUTPUTS[name](surface(X), randn(44, 1))
    Y[40:] = Y[40:].clamp(Y[:40].min(), Y[:40].max())
    model = fit_model(AutoGP(X[:40], Y[:40], num_particles=1))
    quick, slow = (
        appended(model, X, Y),
        model.condition_on_observations(X[40:], Y[40:]),
    )
    before, near, wanted = (readout_of(each).moments(X[40:]) for each in (model, quick, slow))
    assert (near[0] - wanted[0]).norm() < 0.25 * (before[0] - wanted[0]).norm()
    if name == "gamma":  # Until the next fit, the new runs do not share the doubt about the law.
        close(near[1], wanted[1], 0.1)
    else:
        assert (near[1] - wanted[1]).norm() < 0.25 * (before[1] - wanted[1]).norm()


@pytest.mark.parametrize("kind", [IMSE, SUR])
def test_a_carried_pool_ranks_as_a_new_criterion_does(kind):
    (X, Y), points, starts = data(23), rand(64, 2, seed=1), rand(50, 2, seed=2)
    model, level = fit_model(AutoGP(X[:20], Y[:20], num_particles=3)), [LEVEL] * (kind is SUR)
    later, bonus = appended(model, X, Y), 0.1 * randn(50)
    pool = KeptPool.of(kind(model, *level, integration_points=points), starts).given(later)
    pool.criterion.set_X_pending(pending := rand(2, 2, seed=3))
    fresh = kind(later, *level, integration_points=points, X_pending=pending)
    heights, rows = (fresh(starts[:, None]) + bonus).topk(3)
    found = pool.best(16, bonus)
    close(found[0][:3], starts[rows])
    close(found[1][:3], heights, 1e-6)


def test_between_fits_a_study_builds_nothing_and_a_reopened_one_goes_on_alike(
    monkeypatch, tmp_path
):
    def step(study):
        study.tell(X := study.ask(1), surface(X) + 0.1 * randn(1, 1, seed=len(study.X)))
        return X

    study = Study(box(), LEVEL, deterministic=False, seed=0, path=tmp_path / "s.db")
    study.tell(*data(50))
    step(study)
    with monkeypatch.context() as patch:
        for owner, name in (
            (auto, "mixture_belief"),
            (auto, "select"),
            (CriterionBuilder, "build"),
        ):
            patch.setattr(owner, name, Mock(side_effect=AssertionError(name)))
        step(study), step(study)
    (tmp_path / "copy.db").write_bytes((tmp_path / "s.db").read_bytes())
    assert step(Study.load(tmp_path / "copy.db")).equal(step(study))


def test_exact_labels_are_not_run_twice():
    study = Study(box(), 0.5, deterministic=True, seed=0)
    study.run(lambda x: float(surface(x) > LEVEL), 56, 6, progress=False)
    assert len(study.X.unique(dim=0)) == 56


def test_a_climb_finds_peaks_inside_and_on_faces_and_never_descends():
    peak, weights, starts = tensor([0.3, 1.4, 0.6]), tensor([1, 5, 30]), rand(6, 3)

    def score(U):
        return -((U - peak).square() @ weights).log1p()

    ends, heights = ascended(score, starts, 50, 1e-9)
    close(ends, peak.clamp_max(1).expand(6, -1), 1e-3)
    close(heights, score(ends))
    for rough in (
        lambda U: (40 * U).sin().sum(-1),
        lambda U: (U - 0.5).log().sum(-1).nan_to_num(-9),
    ):
        ends, heights = ascended(rough, starts, 3, 1e-9)
        assert (heights >= rough(starts)).all()
        assert ends.isfinite().all()


def test_a_single_point_is_as_good_as_the_best_of_a_fine_grid():
    criterion = IMSE(fit_model(KrigingGP(*data(20))), box())
    grid = torch.cartesian_prod(*[tensor(range(61)) / 60] * 2)
    _, height = optimize_batch(criterion, box(), 1, raw_samples=64)
    assert height > criterion(grid[:, None]).max() - 2e-3
    half = [(tensor([0]).long(), tensor([1.0]), 0.5)]
    options = {"inequality_constraints": half, "fixed_features": {1: 0.2}, "raw_samples": 64}
    (point,), _ = optimize_batch(criterion, box(), 1, **options)
    assert point[0] >= 0.5
    assert point[1] == 0.2


def test_a_pools_covariances_follow_new_sites():
    belief = replace(particles()[0], variance_scale=each(1.6, 0.7))
    later = belief.given(belief.at(rand(1, 2, 2, seed=2)), randn(2, 2), 0.1 + rand(2, 2))
    X, Z = rand(4, 2), rand(5, 2, seed=1)
    pool = KeptPool.of(IMSE(Holder(belief), integration_points=Z), X).given(Holder(later))
    close(pool.cross, later.covariance(later.at(X[None]), later.at(Z[None])))


def test_the_shortlist_goes_by_the_chord_of_each_targets_gain():
    belief, X, Z, pending = Stated.of(), rand(8, 2), rand(5, 2, seed=1), rand(1, 2, seed=2)
    acqf = ICU(Holder(belief), 0.4, integration_points=Z, X_pending=pending)
    variance, distance = belief.variance_after(pending, Z), (belief.mean(Z) - 0.4).abs()

    def gain(after):
        errors = ndtr(-distance / variance.sqrt()) - ndtr(-distance / after.sqrt())
        return belief.weights[:, None] * errors / 5

    own = 1 / (1 / variance + 1 / belief.noise_at(Z))
    after = torch.stack([belief.variance_after(torch.cat([pending, x[None]]), Z) for x in X])
    rough = (gain(own) * (variance - after) / (variance - own)).sum((1, 2))
    pool = KeptPool.of(acqf, X)
    for winner, favour in enumerate(1e-4 * torch.eye(8).to(X)):
        bonus = favour - rough.log()
        points, heights = pool.best(1, bonus)
        close(points[0], X[winner])
        close(heights[0], gain(after[winner]).sum().log() + bonus[winner])
