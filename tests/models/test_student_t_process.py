from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.linalg import null_space

from botorch_levelset import fit_model
from botorch_levelset.acquisition import ICU, IMSE, MCU, MEE, cSUR, tMSE
from botorch_levelset.models import KrigingGP, StudentTProcess
from tests.helpers import (
    LEVEL,
    array,
    box,
    check_gradient,
    close,
    data,
    line,
    moments,
    noise_at,
    rand,
)

RAW = {"trend": "zero", "input_transform": None, "outcome_transform": None}


def replicated():
    X, Y = data(8)
    return torch.cat([X, X[:2]]), torch.cat([Y, Y[:2] + 0.3])


def log_density(model, X, Y):
    covariance = model.covar_module(X).to_dense() + model.likelihood.noise * torch.eye(len(X)).to(X)
    return stats.multivariate_t(shape=array(covariance) * 2 / 4, df=4).logpdf(array(Y[:, 0]))


def test_evidence_and_predictions_follow_the_joint_density():
    (X, Y), z = replicated(), rand(1, 2, seed=1)
    model, y = StudentTProcess(X, Y, df=4, **RAW), Y[:1] + 1
    close(model.log_evidence(), log_density(model, X, Y))
    ratio = log_density(model, torch.cat([X, z]), torch.cat([Y, y])) - log_density(model, X, Y)
    close(model.posterior(z, observation_noise=True).density(y).log()[0, 0], ratio)
    close(moments(model, z)[0], moments(KrigingGP(X, Y, **RAW), z)[0])


def test_evidence_gradient_and_fixed_df():
    model = StudentTProcess(*replicated())
    check_gradient(model.log_posterior, model)
    assert fit_model(model).df != 5
    close(fit_model(StudentTProcess(*replicated(), df=3)).df, 3.0)
    with pytest.raises(ValueError, match="above 2"):
        StudentTProcess(*replicated(), df=2)


def test_criteria_and_samples_have_t_tails():
    model, Z = StudentTProcess(*replicated(), df=4, **RAW), rand(6, 2, seed=1)
    mean, variance = moments(model, Z)
    law = stats.t(14, scale=(12 / 14) ** 0.5)
    expected = law.cdf(array(-(mean - LEVEL).abs() / variance.sqrt()))
    close(MEE(model, LEVEL).value(Z[:, None]), expected)
    z = (model.posterior(Z).rsample(torch.Size([100_000]))[..., 0] - mean) / variance.sqrt()
    close((z.abs() > 3).double().mean(), 2 * law.cdf(-3), 0.1)


@pytest.mark.parametrize("trend", ["zero", "linear"])
def test_exact_look_ahead_is_the_mean_variance_after_the_run(trend):
    model, x, Z = (
        StudentTProcess(*replicated(), trend=trend),
        rand(1, 2, seed=1),
        rand(9, 2, seed=2),
    )
    outputs = line(801, -40, 40)[:, 0]
    weights = model.posterior(x, observation_noise=True).density(outputs)[:, 0, 0] * 0.1
    after = weights @ moments(model.condition_on_observations(x, outputs[:, None, None]), Z)[1]
    fall = (moments(model, Z)[1] - after).mean()
    close(IMSE(model, integration_points=Z).value(x)[0], fall, 1e-5)


def test_printed_look_ahead_can_be_negative_and_stays_ordered():
    (X, Y), x, Z = replicated(), rand(1, 2, seed=1), rand(9, 2, seed=2)
    model, plain = StudentTProcess(X, Y, 3, look_ahead="printed", **RAW), KrigingGP(X, Y, **RAW)
    beta = moments(model, x)[1] / moments(plain, x)[1] * (3 + 10 - 2) - (3 - 2)
    gaussian = moments(plain.condition_on_observations(x, Y[:1]), Z)[1]
    after = (3 + beta + 3 / (3 - 2) - 2) / (3 + 10 - 1) * gaussian
    close(IMSE(model, integration_points=Z).value(x)[0], (moments(model, Z)[1] - after).mean())

    model = StudentTProcess(X, Y, 2.3, look_ahead="printed", **RAW)
    candidates = rand(300, 1, 2, seed=3)
    for acqf in (cSUR(model, LEVEL), ICU(model, LEVEL, box()), IMSE(model, box())):
        values, heights = acqf.value(candidates), acqf(candidates)
        assert values.min() < 0
        assert heights.isfinite().all()
        assert (values[heights.argsort()].diff() >= 0).all()


@pytest.mark.parametrize(("q", "replicates"), [(8, 1), (1, 48), (3, 2)])
def test_printed_look_ahead_goes_run_by_run(q, replicates):
    (X, Y), new, Z = replicated(), rand(q, 2, seed=1), rand(9, 2, seed=2)
    model, plain = StudentTProcess(X, Y, 3, look_ahead="printed", **RAW), KrigingGP(X, Y, **RAW)
    K = plain.covar_module(X).to_dense() + plain.likelihood.noise * torch.eye(10).to(X)
    beta = (Y.T @ torch.linalg.solve(K, Y)).item()

    def variance_after(points):
        runs = points.repeat(replicates, 1)
        told = plain.condition_on_observations(runs, 0 * runs[:, :1]) if len(runs) else plain
        scale = (3 + beta + len(runs) * 3 / (3 - 2) - 2) / (3 + 10 + len(runs) - 2)
        return scale * moments(told, Z)[1].mean()

    for pending in {0, q - 1}:
        acqf = IMSE(model, integration_points=Z, replicates=replicates, X_pending=new[:pending])
        close(acqf.value(new[pending:])[0], variance_after(new[:pending]) - variance_after(new))


@pytest.mark.parametrize("kind", [partial(MCU, gamma=2.0), tMSE])
def test_printed_look_ahead_is_the_same_within_a_batch_and_for_pending_runs(kind):
    model, X = StudentTProcess(*replicated(), 3, look_ahead="printed", **RAW), rand(2, 2, seed=1)
    each = torch.cat([kind(model, LEVEL, X_pending=X[:i]).value(X[i : i + 1]) for i in (0, 1)])
    close(kind(model, LEVEL).value(X)[0], each.prod().sqrt() if kind is tMSE else each.mean())


def test_with_a_trend_the_contrasts_of_the_outputs_are_student_t_and_set_the_scale():
    (X, Y), Z, nu = replicated(), rand(3, 2, seed=1), 6.3
    options = RAW | {"trend": "linear"}
    model, plain = (
        StudentTProcess(X, Y, nu, look_ahead="printed", **options),
        KrigingGP(X, Y, **options),
    )
    H, K = np.c_[np.ones(10), array(X)], array(model.covar_module(X).to_dense()) + 0.05 * np.eye(10)
    A = null_space(H.T)
    y, K, n = A.T @ array(Y[:, 0]), A.T @ K @ A, 7
    density = stats.multivariate_t(shape=K / stats.t.var(nu), df=nu).logpdf(y)
    close(model.log_evidence(), density - np.linalg.slogdet(H.T @ H)[1] / 2)

    beta, belief = y @ np.linalg.solve(K, y), model.belief()
    factor = (nu + beta - 2) / (nu + n - 2)  # (2.16)
    close(moments(model, Z)[1], factor * moments(plain, Z)[1])
    close(noise_at(model, Z), [factor * 0.05] * 3)
    close(belief.resolution, factor * plain.belief().resolution)
    close(factor * belief.inflation, (nu + beta + nu / (nu - 2) - 2) / (nu + n - 1))  # (4.12)
    assert belief.law.df == model.posterior(Z).df.item() == pytest.approx(nu + n)


def test_the_degrees_of_freedom_can_be_set():
    model = StudentTProcess(*replicated())
    model.df = 7.3
    close(model.df, 7.3)
