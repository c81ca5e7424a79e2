"""The average of a product of covariances over a box, by a Gauss rule."""

import torch
from scipy.special import roots_sh_legendre

from tests.helpers import tensor


def bounds():
    return tensor([[0.2, -0.1], [0.9, 1.1]])


def gram_by_quadrature(belief, X):
    nodes, weights = (torch.cartesian_prod(*[tensor(each)] * 2) for each in roots_sh_legendre(20))
    cross = belief.covariance(belief.at(X), belief.at(torch.lerp(*bounds(), nodes)))
    return cross * weights.prod(-1) @ cross.mT
