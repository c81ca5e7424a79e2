import pytest
import torch
from scipy.stats import norm
from torch.distributions import LogNormal, Normal

from botorch_levelset.belief.particles import particle_belief
from botorch_levelset.inference.dual_gp import NUGGET, DualGP
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.inference.smc import Particles
from botorch_levelset.kernels.profiles import rbf
from tests.belief.by_hand import bell, conditioned, kriging
from tests.helpers import close, rand, randn, tensor


@pytest.mark.parametrize("is_latent", [False, True])
def test_each_particle_is_a_gp_on_every_row_with_its_own_noise(is_latent):
    prior, X, Z = kriging()[0].prior, rand(4, 2), rand(3, 2, seed=1)
    rows, U, V, y = [0, 1, 2, 3, 1, 1, 3], prior.inputs(X), prior.inputs(Z), randn(7)
    one, two = (LogNormal(tensor([0.0] * count), 1.0) for count in (1, 2))
    priors = {"noise_mean": Normal(tensor([0.0]), 1.0), "lengthscale": two, "outputscale": one}
    priors |= {"noise_lengthscale": two, "noise_outputscale": one} if is_latent else {}
    model = DualGP(rbf, priors, U, Replicates.find(U[rows]), y)
    positions = randn(3, 11 if is_latent else 4, seed=1) / 3 - 0.7
    belief = particle_belief(prior, X, model, Particles(positions, tensor([0.2, 0.5, 0.3])))
    points = belief.at(Z[None])

    for i, position in enumerate(positions):
        theta = position.exp()
        at_sites = ahead = position[0].expand(4)
        if is_latent:

            def field(A, B, theta=theta):
                return theta[6] * bell(A, B, theta[4:6])

            nugget = (NUGGET * theta[6]).expand(4)
            g = torch.linalg.cholesky(field(U, U) + nugget.diag()) @ position[7:]
            mean, covariance = conditioned(field, U, g, nugget, V)
            law = LogNormal(at_sites[0] + mean, (covariance.diag() + nugget[0]).sqrt())
            close(belief.noise_model.mean(points)[i], 1.7**2 * law.mean, 1e-9)
            score = norm.ppf((0.5 + i * 2 / (1 + 5**0.5)) % 1)
            at_sites, ahead = at_sites + g, law.loc + score * law.scale
        close(belief.noise(points)[i], 1.7**2 * ahead[:3].exp(), 1e-9)

        def kernel(A, B, theta=theta):
            return theta[3] * bell(A, B, theta[1:3])

        mean, covariance = conditioned(kernel, U[rows], y, at_sites[rows].exp(), V)
        close(points.mean[i], 0.6 + 1.7 * mean)
        close(points.variance[i], 1.7**2 * covariance.diag())
