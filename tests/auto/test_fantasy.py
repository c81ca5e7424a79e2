"""Imagined runs behind a logarithm, against dense conditioning of the log outputs."""

import pytest
import torch

from botorch_levelset.models.parts.fantasy import Fantasy
from tests.auto.given import candidate, mixture
from tests.helpers import close, data, rand, tensor


@pytest.mark.parametrize("is_exact", [False, True])
def test_a_run_counts_by_the_tangent_unless_it_is_exact_or_that_overshoots_twofold(is_exact):
    X, Y = data(12)
    kind = candidate("log", "none" if is_exact else "a power of the slope")
    belief = mixture(X, (Y / 2).exp(), [kind], num_particles=1).belief()
    Z = rand(5, 2, seed=1)  # Three runs, and two points to predict.
    points, scale = belief.at(Z[None]), belief.links.scale[0, 0]
    mean = belief.links.output(points.mean)[0].log()
    K = scale**2 * belief.covariance(points, points)[0]

    ratios = tensor([0.6, 3.3, 3.7])  # The tangent is twice the log at 3.51.
    relative = tensor([0.0] * 3 if is_exact else [0.05, 0.2, 0.1])
    surprises = ratios.log() if is_exact else torch.cat([ratios[:2] - 1, ratios[2:].log()])
    gain = torch.linalg.solve(K[:3, :3] + relative.diag(), K[:3, 3:]).T
    centre, left = mean[3:] + gain @ surprises, K[3:, 3:] - gain @ K[:3, 3:]
    law = torch.distributions.LogNormal(centre, left.diag().sqrt())

    y, noise = ratios * mean[:3].exp(), None if is_exact else relative * (2 * mean[:3]).exp()
    fantasy = Fantasy(belief, Z[:3], y[:, None], None if is_exact else noise[:, None])
    found = fantasy.posterior(Z[3:])
    close(found.mean[:, 0], law.mean, 1e-4)
    close(found.variance[:, 0], law.variance, 1e-3)
    close(found.distribution.covariance_matrix[0, 1], law.mean.prod() * left[0, 1], 1e-3)
