from types import SimpleNamespace

import torch

from botorch_levelset.belief.vecchia import VecchiaBelief
from tests.belief.by_hand import bell, kriging
from tests.helpers import close, rand, randn, tensor


def test_remainders_keep_their_correlation_at_the_variance_that_the_neighbours_leave():
    plain, Z = kriging()[0], rand(4, 2)
    mean, left = randn(4), 0.1 + 0.4 * rand(4, seed=1)
    inducing, added = 0.4 * rand(4, 3, seed=2), randn(4, 3, seed=3)
    conditioned = SimpleNamespace(at=lambda *_: (mean, left, inducing, added))
    unused = {"links": None, "run_noise": None, "cut": None}
    belief = VecchiaBelief(**vars(plain), **unused, conditioned=conditioned, neighbours=5)
    points = belief.at(Z)
    covariance = belief.covariance(points, points)[0]
    close(points.mean[0], mean)
    assert belief.at(Z * torch.nan).mean.isnan().all()
    close(points.variance[0], covariance.diag())

    def correlation(matrix):
        return matrix / torch.outer(matrix.diag(), matrix.diag()).sqrt()

    before = 1.4 * bell(Z, Z, tensor([0.35 * 1.3, 0.6 * 0.8])) - inducing @ inducing.T
    after = covariance - added @ added.T
    close(after.diag(), left)
    close(correlation(after), correlation(before))
