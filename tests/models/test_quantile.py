import numpy as np
import pytest
from gpytorch.kernels import MaternKernel
from scipy import special, stats

from botorch_levelset.belief.quantile import ResidualShape
from botorch_levelset.models import KrigingGP, quantile
from tests.helpers import array, close, moments, noise_at, rand, randn, surface, tensor


@pytest.mark.parametrize(
    ("y", "level", "counts_ties", "cut"),
    [
        ([3, 7, 7, 12, 12], 7, True, 9.5),  # between two steps
        ([3, 7, 7.5, 12, 12], 8, True, 8),  # no steps
        ([1, 4, 7, 7], 7, True, 8.5),  # The next step is taken to be like the last.
        ([7, 7, 10, 16], 7, False, 5.5),
        ([1, 4, 5], 7, True, 7),
        ([3, 3], 3, True, 4.5),
    ],
)
def test_the_cut_lies_halfway_between_steps(y, level, counts_ties, cut):
    y = tensor(y)
    assert quantile.between_steps(y, y <= level if counts_ties else y < level, level) == cut


def test_the_correction_starts_from_the_chances_that_the_residuals_foresee(monkeypatch):
    X = rand(6, 2).repeat_interleave(tensor([1, 3, 2, 4, 1, 2]).long(), 0)
    Y = surface(X) + 0.3 * randn(13, 1)
    model, calls, correct = KrigingGP(X, Y), [], quantile._correction
    monkeypatch.setattr(quantile, "SURE", 1.5)
    monkeypatch.setattr(quantile, "_correction", lambda *a: calls.append(a) or correct(*a))
    view = quantile.QuantileView(model, 0.8, 0.9, True)
    (_, score, excess, _, doubt), belief = calls[0], view.belief()

    mean, variance = moments(model, X, observation_noise=True)
    shape = ResidualShape.of(((Y[:, 0] - mean) / variance.sqrt())[None])
    close(belief.shape.residuals, shape.residuals, 1e-6)
    foreseen = shape(((0.9 - mean) / noise_at(model, X).sqrt())[None])[0].clamp(-1.5, 1.5)
    site = model.data.replicates.site
    close(score + excess[site], foreseen, 1e-6)
    # The delta method, for the normal score of a share of 13 runs.
    slope = (stats.norm.ppf(0.8 + 1e-6) - stats.norm.ppf(0.8 - 1e-6)) / 2e-6
    assert doubt == pytest.approx(slope**2 * stats.binom.var(13, 0.8) / 13**2)

    g, z = belief.correction.at(X[None]), tensor(np.linspace(-8, 8, 161))[:, None]
    scores = score + belief.trust * excess[site] + g.mean + g.variance.sqrt() * z
    close(view.chance, (-(z[:, 0] ** 2) / 2).softmax(0) @ tensor(special.ndtr(array(scores))))


def labels(f, counts):
    """The log likelihood of each site's labels, with its slope and curvature by differences."""
    low, here, high = (
        (counts * special.log_ndtr([f + h, -f - h])).sum(0) for h in (-1e-4, 0, 1e-4)
    )
    return here, (high - low) / 2e-4, (2 * here - high - low) / 1e-8


def laplace(K, mean, counts):
    """The evidence, and the mode less the mean."""
    g, identity = 0 * mean, np.eye(len(K))
    for _ in range(12):
        value, slope, W = labels(mean + g, counts)
        g = np.linalg.solve(identity + K * W, K @ (W * g + slope))
    return value.sum() - g @ slope / 2 - np.linalg.slogdet(identity + K * W)[1] / 2, g


def test_the_correction_weighs_its_hypotheses_by_the_labels_that_tell_most(monkeypatch):
    X, score, doubt = rand(9, 3), 0.8, 0.15
    excess = np.array([-0.9, 14.1, -0.6, 0.4, -2.0, -9.4, 0.9, 1.9, -0.2])
    counts = np.array([[2, 3, 3, 1, 1, 0, 4, 2, 1], [1, 0, 3, 0, 0, 2, 1, 0, 1]])
    kernel = MaternKernel(2.5).to(X)

    def covariance(variance, share):
        kernel.lengthscale = tensor(share * 3**0.5)
        return variance * (array(kernel(X).to_dense()) + 1)

    def merit(f):
        _, slope, curvature = labels(f, counts)
        return curvature + slope**2

    rows = sorted({0, 3, 6, *merit(score + excess).argsort()[-3:]})
    trusts, sizes, shares, chances = np.array(quantile.HYPOTHESES).T
    for i, trust in enumerate(trusts):
        K = covariance(sizes[i] ** 2 + doubt, shares[i])[np.ix_(rows, rows)]
        chances[i] *= np.exp(laplace(K, score + trust * excess[rows], counts[:, rows])[0])
    chances /= chances.sum()
    mean = score + chances @ trusts * excess
    rows = np.flatnonzero(merit(mean) > 0.01)
    K = covariance(chances @ sizes**2 + doubt, shares[chances.argmax()])[np.ix_(rows, rows)]

    monkeypatch.setattr(quantile, "COMPARED", 3)
    centre = KrigingGP(X, surface(X), input_transform=None).belief()
    trust, correction = quantile._correction(centre, score, tensor(excess), tensor(counts), doubt)
    close(trust, chances @ trusts, 1e-5)
    assert 3 < len(rows) < 9
    close(correction.train_X, X[rows])
    close(correction.at(X[None, rows]).mean[0], laplace(K, mean[rows], counts[:, rows])[1], 1e-5)
