"""Latent normals behind links, against mixtures of log-normal and of censored normal laws."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import torch
from scipy import stats

from botorch_levelset.belief import Points
from botorch_levelset.belief.mixture import MixtureBelief
from botorch_levelset.models.parts.mixture_posterior import output_posterior
from tests.auto.given import exponential, links, straight
from tests.helpers import array, close, tensor

WEIGHTS = np.array([0.7, 0.3])
MEAN, STD = np.array([[0.4, -0.2], [0.9, 0.3]]), np.array([[0.3, 0.5], [0.45, 0.2]])
COVARIANCE = STD[:, :, None] * STD[:, None] * [[1, 0.6], [0.6, 1]]
LOG_NORMAL = stats.lognorm(STD, scale=np.exp(MEAN))


def posterior(*rows, noise=False):
    belief = SimpleNamespace(
        links=links(*rows or [exponential()] * 2), weights=tensor(WEIGHTS), resolution=tensor(1e-14)
    )
    belief.output_moments = partial(MixtureBelief.output_moments, belief)
    points = Points(None, tensor(MEAN), tensor(STD**2))
    return output_posterior(belief, points, lambda: tensor(COVARIANCE), noise, points.mean)


def test_covariances_are_those_of_the_best_lines_through_the_links():
    """By Stein's lemma, the best line through an exponential has its mean for a slope."""
    found, means = posterior(), LOG_NORMAL.mean()
    close(found.means, means)
    close(found.covariances.diagonal, LOG_NORMAL.var())
    close(found.covariances.matrix[:, 0, 1], means.prod(-1) * COVARIANCE[:, 0, 1])


def test_noise_that_is_given_adds_to_the_variances():
    found = posterior(noise=tensor([[0.2], [0.7]]))
    close(found.covariances.diagonal, LOG_NORMAL.var() + np.array([0.2, 0.7]))


def test_the_density_and_the_quantiles_are_those_of_the_log_normals():
    close(posterior().density(tensor(1.3))[:, 0], WEIGHTS @ LOG_NORMAL.pdf(1.3))
    for share in (0.02, 0.6, 0.97):
        quantiles = array(posterior().quantile(tensor(share))[:, 0])
        close(WEIGHTS @ LOG_NORMAL.cdf(quantiles), [share] * 2)


def test_a_member_has_no_mass_below_its_own_floor():
    found = posterior(straight(), straight(floor=0.8))
    first = stats.norm(MEAN[0], STD[0])
    close(found.quantile(tensor(0.28))[:, 0], first.ppf(0.4))
    close(found.density(tensor(0.5))[:, 0], 0.7 * first.pdf(0.5))


def test_a_draw_is_the_link_of_a_latent_draw_from_the_member_that_is_picked():
    base = np.array([[0.8, -1.1, -2.0], [-0.5, 1.4, 2.0]])
    draws = posterior().rsample_from_base_samples(torch.Size([2]), tensor(base))
    steps = (np.linalg.cholesky(COVARIANCE) @ base[:, :2, None])[..., 0]
    close(draws[..., 0], np.exp(MEAN + steps))
