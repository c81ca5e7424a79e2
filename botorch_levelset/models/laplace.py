"""A GP with any likelihood that factors over runs, by the Laplace approximation."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from botorch_levelset.belief import Points
from botorch_levelset.belief.sites import Prior, SiteBelief
from botorch_levelset.inference import laplace
from botorch_levelset.models.base import SiteGP
from botorch_levelset.models.parts.readouts import LinkedReadout
from botorch_levelset.readout.base import Readout


class LaplaceGP(SiteGP):
    """A subclass states its likelihood and the worth of one more run; inference is done here."""

    @abstractmethod
    def _site_likelihood(self, prior: Prior) -> laplace.SiteLikelihood:
        """Return the likelihood of the transformed outcomes."""

    @abstractmethod
    def _belief_options(self, prior: Prior) -> dict[str, Any]:
        """Return the belief's own fields. ``noise`` is one over a new site's expected precision."""

    def _system(self, prior: Prior) -> tuple[Tensor, Tensor, laplace.SiteLikelihood]:
        sites = prior.inputs.of_runs(self.data.sites)
        K = prior.between(sites, sites)
        mean = torch.zeros_like(K[..., 0])
        if prior.mean is not None:
            mean = mean + prior.mean(sites)
        return K, mean, self._site_likelihood(prior)

    def log_evidence(self) -> Tensor:
        system = self._system(self.site_prior(frozen=False))
        # Successive calls of a fit have nearly the same mode.
        mode = laplace.find_mode(*system, start=self.last_mode)
        self.last_mode = mode.f if mode.converged else None
        return laplace.log_evidence(*system, mode)

    def _infer(self, prior: Prior) -> SiteBelief:
        # From a cold start, so that equal data and hyperparameters give equal predictions.
        solution = laplace.solve(*self._system(prior))
        return SiteBelief.of(prior, self.data.sites, solution, **self._belief_options(prior))


class LinkedGP(LaplaceGP):
    """A model whose mean output is not the latent ``f``, but a rising function of it."""

    has_link = True

    @abstractmethod
    def mean_output(self, f: Tensor) -> Tensor:
        """Return the mean output at a latent value."""

    @abstractmethod
    def output_moments_at(self, points: Points) -> tuple[Tensor, Tensor, Tensor]:
        """Return the posterior mean and variance of that, and one run's variance about it."""

    def readout(self) -> Readout:
        return LinkedReadout(self)
