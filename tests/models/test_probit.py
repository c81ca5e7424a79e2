import pytest
import torch
from scipy.stats import norm
from torch.special import log_ndtr, ndtr

from botorch_levelset import LevelSet, fit_model
from botorch_levelset.acquisition import IMSE, SUR
from botorch_levelset.belief import Points
from botorch_levelset.models import ProbitGP
from tests.helpers import box, check_gradient, close, data, line, moments, rand, randn, tensor


def labelled(sites=15, repeats=4):
    """Success has probability ``Phi(4 x - 2)``."""
    X = line(sites).repeat(repeats, 1)
    return X, 4 * X - 2 + randn(len(X), 1) > 0


def test_laplace_posterior_and_evidence_match_autograd():
    (X, Y), sites = labelled(6), line(6)
    model = ProbitGP(X, Y)
    K = model.covar_module(sites).to_dense().detach()

    def log_joint(f):
        return log_ndtr((2 * Y[:, 0] - 1) * f.repeat(4)).sum() - 0.5 * f @ torch.linalg.solve(K, f)

    mode = moments(model, sites)[0]
    assert torch.autograd.functional.jacobian(log_joint, mode).abs().max() < 1e-5
    curvature = -torch.autograd.functional.hessian(log_joint, mode)
    close(model.posterior(sites).covariance_matrix, curvature.inverse(), 1e-6)
    close(model.log_evidence(), log_joint(mode) - 0.5 * (K @ curvature).logdet())
    check_gradient(model.log_posterior, model)


def test_laplace_is_close_to_quadrature():
    model, f = ProbitGP(tensor([[0.0]] * 40), line(40) < 0.7), line(4001, -4, 4)[:, 0]
    weights = (28 * log_ndtr(f) + 12 * log_ndtr(-f) - f**2 / 8).softmax(0)
    mean, variance = moments(model, tensor([[0.0]]))
    close(mean[0], weights @ f, 0.02)
    close(variance[0], weights @ (f - weights @ f) ** 2, 0.02)
    close(model.success_probability(tensor([[0.0]]))[0], weights @ ndtr(f), 0.005)


def test_look_ahead_is_equation_4_11_and_near_the_real_fall():
    model, x, Z = ProbitGP(*labelled()), tensor([[0.42]]), tensor([[0.5]])
    both = model.posterior(torch.cat([x, Z]))
    z, C = both.mean[0].item(), both.covariance_matrix
    p = norm.cdf(z / (1 + C[0, 0].item()) ** 0.5)
    plus, minus = norm.pdf(z) / norm.cdf(z), norm.pdf(z) / norm.cdf(-z)
    precision = p * (plus**2 + z * plus) + (1 - p) * (minus**2 - z * minus)
    fall = IMSE(model, integration_points=Z).value(x)[0]
    close(fall, C[0, 1] ** 2 / (1 / precision + C[0, 0]))
    after = [moments(model.condition_on_observations(x, x * 0 + y), Z)[1][0] for y in (0, 1)]
    close(fall, C[1, 1] - (1 - p) * after[0] - p * after[1], 0.1)


def test_all_codings_of_the_labels_agree():
    (X, Y), Z = labelled(), rand(5, 1)
    expected = ProbitGP(X, Y).success_probability(Z)
    for model in (ProbitGP(X, Y.long()), ProbitGP(X, 2.0 * Y - 1), ProbitGP(X, 7.0 * Y, 3.0)):
        assert torch.equal(model.success_probability(Z), expected)


def test_thresholds_are_success_probabilities():
    X, Y = labelled(20, 200)
    model = fit_model(ProbitGP(X, Y))
    close(LevelSet(model, 0.75, box(1)).volume().estimate, 1 - (norm.ppf(0.75) + 2) / 4, 0.06)
    assert LevelSet(model, 0.5).probability(X).equal(LevelSet(model, 0).probability(X))
    for latent in (-0.3, 1.0, 1.5):
        with pytest.raises(ValueError, match="success probability between 0 and 1, not a latent"):
            SUR(model, latent, box(1))
    with pytest.raises(ValueError, match="threshold must be 3"):
        LevelSet(ProbitGP(X, 7.0 * Y, threshold=3), 0.75)


@pytest.mark.parametrize("radius", [0.0, 0.5, 9.0])
def test_one_class_and_separable_labels(radius):
    X, Z = rand(10, 2), rand(100, 2, seed=1)
    model = fit_model(ProbitGP(X, X.square().sum(-1, keepdim=True) < radius))
    chance = model.success_probability(Z)
    assert 0 < chance.min() <= chance.max() < 1
    assert torch.equal(model.success_probability(X) > 0.5, X.square().sum(-1) < radius)
    assert len(SUR(model, 0.5, box())(Z[:, None]).unique()) == 100


@pytest.mark.parametrize("labels", [[0, 1, 2], [-1, 0, 1], [0.2, 0.5, 1]])
def test_other_labels_are_refused(labels):
    with pytest.raises(ValueError, match=r"binary labels.*pass threshold"):
        ProbitGP(data(3)[0], tensor(labels)[:, None])


def test_expectation_propagation_is_sure_of_separable_labels():
    X = line(100)
    model = ProbitGP(X, X > 0.5, inference="ep")
    check_gradient(model.log_posterior, model, tolerance=1e-3, step=1e-4)
    volume = LevelSet(fit_model(model), 0.5, box(1)).volume()
    assert 0.45 < volume.lower < 0.5 < volume.upper < 0.55
    assert model.success_probability(X[:20]).max() < 0.03


@pytest.mark.parametrize("x", [0.1, 0.5])
def test_look_ahead_of_expectation_propagation_matches_quadrature(x):
    X, x, z = line(8), tensor([[x]]), line(4001, -8, 8)[:, 0]
    model = ProbitGP(X, X > 0.5, inference="ep")
    mean, variance = moments(model, x)
    f, prior = mean + variance.sqrt() * z, (-(z**2) / 2).softmax(0)
    # By the law of total variance, the expected fall is the variance of the new mean.
    fall = sum((w @ (f - mean)) ** 2 / w.sum() for w in (prior * ndtr(f), prior * ndtr(-f)))
    close(IMSE(model, integration_points=x).value(x)[0], fall, 1e-6)


def test_the_moments_of_the_success_probability_match_quadrature():
    model = ProbitGP(line(2), line(2), guess=0.2, lapse=0.07)
    points, z = Points(line(2), tensor([0.9, -1.4]), tensor([0.6, 2.3])), line(201, -8, 8)
    p = 0.2 + 0.73 * ndtr(points.mean + points.variance.sqrt() * z)
    weights = (-(z[:, 0] ** 2) / 2).softmax(0)
    mean, variance, noise = model.output_moments_at(points)
    close(mean, weights @ p)
    close(variance, weights @ (p - weights @ p) ** 2, 1e-4)
    close(noise, weights @ (p * (1 - p)), 1e-4)


def test_a_threshold_stands_for_the_latent_value_with_that_success_probability():
    to_level = ProbitGP(line(2), line(2), guess=0.2, lapse=0.07)._belief_options(None)["to_level"]
    for p in (0.21, 0.6, 0.92):
        assert 0.2 + 0.73 * norm.cdf(to_level(p)) == pytest.approx(p)
    for p in (0.19, 0.94):
        with pytest.raises(ValueError, match="guess rate"):
            to_level(p)
    with pytest.raises(ValueError, match="sum is below one"):
        ProbitGP(line(2), line(2), guess=0.7, lapse=0.4)


def test_a_planned_label_counts_as_its_expected_curvature_or_its_expected_fall_in_variance():
    points, z = Points(line(1), tensor([0.9]), tensor([0.6])), line(201, -8, 8)[:, 0]
    laplace, ep = (
        ProbitGP(line(2), line(2), inference=inference)._belief_options(None)["noise"](points)
        for inference in ("laplace", "ep")
    )
    f, prior = 0.9 + 0.6**0.5 * z, (-(z**2) / 2).softmax(0)
    outcomes, near = torch.stack([prior * ndtr(f), prior * ndtr(-f)]), 0.9 + line(3, -1e-3, 1e-3)
    curvatures = -log_ndtr(near * tensor([1, -1])).diff(2, 0)[0] / 1e-6
    close(1 / laplace[0], outcomes.sum(1) @ curvatures, 1e-5)
    close(0.6**2 / (0.6 + ep[0]), ((outcomes @ (f - 0.9)) ** 2 / outcomes.sum(1)).sum())


def test_expectation_propagation_is_exact_for_one_label():
    x, f = tensor([[0.3]]), 0.9 + line(401, -16, 16)[:, 0]
    model = ProbitGP(x, 0 * x, inference="ep")
    model.mean_module.constant = tensor(0.9)
    joint = (-((f - 0.9) ** 2) / 8).softmax(0) * ndtr(-f)
    close(model.log_evidence().exp(), joint.sum(), 1e-4)
    close(moments(model, x)[0][0], joint @ f / joint.sum(), 1e-4)


def test_a_draw_is_a_success_just_as_often_as_a_run():
    X, x = line(2), tensor([[0.8]])
    model = ProbitGP(X, X, guess=0.2, lapse=0.07)
    mean, variance = moments(model, x, observation_noise=True)
    edge = norm.isf(model.success_probability(x).item()) + tensor([-1e-6, 1e-6])
    draws = (mean + variance.sqrt() * edge).view(2, 1, 1)
    assert model._outputs_for(draws, x).flatten().tolist() == [0, 1]
    close(ProbitGP(X, X, threshold=0.4)._outputs_for(draws, x), 0.4 + draws)


def test_a_group_is_a_success_if_its_average_reaches_the_threshold():
    X, Y = line(2).repeat_interleave(2, 0), tensor([[2.5], [1.1], [1.5], [2.9]])
    whole = ProbitGP(X, Y, threshold=2.0, replicates=2)
    parts = ProbitGP(X[::2], Y[::2], threshold=2.0, replicates=2)
    parts = parts.condition_on_observations(X[1::2], Y[1::2])
    for model in (whole, parts):
        assert model._site_likelihood(None).counts.tolist() == [[0, 1], [1, 0]]
