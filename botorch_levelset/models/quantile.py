"""A model of an output, read for one limit on one of its quantiles."""

import math
from copy import copy
from dataclasses import replace
from statistics import NormalDist
from typing import Any, NoReturn

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.belief import belief_of
from botorch_levelset.belief.noise import ConstantNoise
from botorch_levelset.belief.quantile import QuantileBelief, ResidualShape, between_steps
from botorch_levelset.belief.sites import Prior, SiteBelief, site_belief
from botorch_levelset.belief.transforms import Affine
from botorch_levelset.inference import laplace
from botorch_levelset.inference.probit import PLAIN, SignCounts
from botorch_levelset.kernels import mixed
from botorch_levelset.kernels.profiles import matern52
from botorch_levelset.models.parts.belief_model import BeliefModel
from botorch_levelset.readout.base import Readout
from botorch_levelset.readout.surprises import Surprises
from botorch_levelset.utils.autograd import outside_inference_mode
from botorch_levelset.utils.neighbours import sampled

HYPOTHESES = (
    (1, 0.2, 0.5, 0.4),
    (1, 0.5, 0.5, 0.2),
    (1, 0.5, 0.15, 0.08),
    (1, 1.5, 0.5, 0.08),
    (1, 1.5, 0.15, 0.08),
    (0, 0.5, 0.5, 0.08),
    (0, 1.5, 0.5, 0.08),
)
"""Whether the centre and the scale say anything of the tail; the correction's standard deviation,
in normal scores; its lengthscale, as a share of the unit cube's diagonal; and the prior chance."""
COMPARED = 100
"""They are compared on this many sites whose sides tell most, and as many of the others."""
CORRECTED = 2000
"""The correction is conditioned on at most this many sites."""
SURE = 4.0
"""No label is foreseen with a score beyond this. The other is then a surprise, but no more."""


def check_has_quantiles(kind: Any) -> None:
    if not issubclass(kind, BeliefModel) or kind.has_link:
        raise UnsupportedError(
            "A quantile needs one of this package's models of real outputs, but the model is "
            f'{kind.__name__}. Use model="auto".'
        )


class QuantileView(Model):
    """It has a `QuantileBelief`, for criteria and level sets, and nothing else.

    Attributes:
        is_within: For each run, whether it is at most the level, or below if ties do not count.
        chance: The chance of that, as the belief has it.
    """

    num_outputs = 1
    batch_shape = torch.Size()

    @outside_inference_mode
    @torch.no_grad()
    def __init__(self, model: Model, share: float, level: float, counts_ties: bool) -> None:
        super().__init__()
        check_has_quantiles(type(model))
        centre = site_belief(belief_of(model))
        self.data = model.data
        assert centre is not None
        y = self.data.Y[:, 0].double()
        groups = self.data.replicates
        self.is_within = y <= level if counts_ties else y < level
        cut = y.new_tensor(between_steps(y, self.is_within, level))
        sites = centre.sites_for_residuals()
        cut = centre.latent(cut)
        shape = ResidualShape.of_runs(centre, sites, self.data)
        # These leave out the doubt about the centre, which would excuse every spike as a peak.
        foreseen = centre.weights @ shape((cut - sites.mean) * centre.scatter(sites).rsqrt())

        counts = groups.sum(torch.stack([self.is_within, ~self.is_within]).double())
        score = NormalDist().inv_cdf(share)
        # The score of the shape's own quantile is this unsure, which matters far out in a tail.
        doubt = share * (1 - share) / (len(groups.site) * NormalDist().pdf(score) ** 2)
        excess = foreseen.clamp(-SURE, SURE) - score
        trust, correction = _correction(centre, score, excess, counts, min(doubt, 100))
        corrected = correction.at(self.data.sites.unsqueeze(0))
        z = (score + trust * excess + corrected.mean[0]) * (1 + corrected.variance[0]).rsqrt()
        self.chance = groups.spread(PLAIN.chance(z))
        self.quantile_belief = QuantileBelief(
            weights=centre.weights,
            train_X=centre.train_X,
            resolution=correction.resolution,
            whole=centre.whole,
            to_level=_zero,
            centre=centre,
            cut=cut,
            shape=shape,
            correction=correction,
            score=score,
            trust=trust,
            residual=shape.inverse(score),
        )

    def belief(self) -> QuantileBelief:
        return self.quantile_belief

    def readout(self) -> Readout:
        return _QuantileReadout(self)

    def posterior(self, *_: Any, **__: Any) -> NoReturn:
        raise UnsupportedError("A quantile has no posterior. Use one of this package's criteria.")


class _QuantileReadout(Readout):
    is_flexible = True

    def with_weights(self, weights: Tensor) -> Model:
        view = copy(self.model)
        view.quantile_belief = replace(self.belief, weights=weights)
        return view

    def score_left_out(self, threshold: float | None) -> Surprises:
        """Only each run's side of the level counts, whatever the shape of the noise."""
        view = self.model
        X, y = view.data.X.double(), view.data.Y[:, 0].double()
        return Surprises.of_labels(X, y, view.is_within, view.chance)


def _zero(threshold: float) -> float:
    return 0.0


def _correction(
    centre: SiteBelief, score: float, excess: Tensor, counts: Tensor, doubt: float
) -> tuple[Tensor, SiteBelief]:
    """Return the trust and the posterior of ``g``, given labels of the chance
    ``Phi(score + trust excess + g)``, by Laplace.

    The trust and the variance are those that the evidence expects, with the likeliest lengthscale.
    """
    U = centre.sites
    X = centre.train_X
    assert X is not None

    def kernel(variance: Tensor, share: Tensor) -> mixed.MixedCovariance:
        lengthscale = (share * math.sqrt(U.shape[-1])).view(-1, 1, 1).expand(-1, 1, U.shape[-1])
        shapes = [mixed.Shape(matern52)] * len(share)
        return mixed.MixedCovariance(shapes, lengthscale, variance.view(-1, 1, 1), None, None, None)

    def telling(foreseen: Tensor) -> tuple[Tensor, Tensor]:
        """Return how much each site's labels tell, and which sites tell most."""
        slope, curvature = SignCounts(counts).derivatives(foreseen)
        merit = curvature + slope.square()
        return merit, merit >= merit.topk(min(COMPARED, len(U))).values[-1]

    rows = telling(score + excess)[1]
    rows[:: math.ceil(len(U) / COMPARED)] = True
    trusts, size, share, prior_chances = U.new_tensor(HYPOTHESES).T
    variance = size.square() + doubt
    few = U[None, rows]
    means = score + trusts.unsqueeze(-1) * excess[rows]
    system = kernel(variance, share)(few, few), means, SignCounts(counts[:, rows])
    evidence = laplace.log_evidence(*system, laplace.find_mode(*system))
    chances = (evidence + prior_chances.log()).softmax(0)

    trust = chances @ trusts
    covariance = kernel(chances @ variance, share[chances.argmax(0, keepdim=True)])
    prior = Prior(centre.prior.inputs, Affine(U.new_zeros(1), U.new_ones(1)), covariance)
    merit, rows = telling(foreseen := score + trust * excess)
    rows |= merit > 0.01  # The other sides were never in doubt.
    rows = rows.nonzero()[:, 0]
    rows = rows[sampled(rows, CORRECTED)]
    K = prior.between(U[None, rows], U[None, rows])
    solution = laplace.solve(K, foreseen[rows], SignCounts(counts[:, rows]))
    return trust, SiteBelief.of(prior, X[rows], solution, ConstantNoise(U.new_ones(1)))
