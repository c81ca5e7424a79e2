"""Fitting a `KrigingGP` by Newton's method, where its kernel and its priors allow that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from gpytorch import Module
from gpytorch.kernels import ScaleKernel
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from botorch_levelset.belief.transforms import Affine
from botorch_levelset.inference import newton
from botorch_levelset.inference.linalg import checked_once
from botorch_levelset.kernels.covariance import ProductCovariance, ProfileCovariance
from botorch_levelset.kernels.mixed import Shape
from botorch_levelset.models.base import SiteGP
from botorch_levelset.models.kriging import KrigingGP

STEPS = 40
REACH = 30.0
"""A log stays within this of zero, and a value this many logs inside its constraint."""


@dataclass(frozen=True)
class _Positive:
    """A constrained GPyTorch parameter, seen as logs."""

    owner: Module
    name: str

    @property
    def raw(self) -> Tensor:
        return getattr(self.owner, f"raw_{self.name}")

    @property
    def constraint(self) -> Module:
        return getattr(self.owner, f"raw_{self.name}_constraint")

    @property
    def prior(self) -> Module | None:
        return getattr(self.owner, f"{self.name}_prior", None)

    def logs(self, raw: Tensor) -> Tensor:
        return self.constraint.transform(raw).flatten().log()

    def table(self) -> Tensor:
        """Return the prior's centre and precision, and the limits, as ``4 x size``."""
        now, prior, constraint = self.logs(self.raw), self.prior, self.constraint
        centre, precision = now, 0 * now
        if prior is not None:  # A log-normal density of the value is a normal one in its log.
            centre, precision = prior.loc - prior.scale.square(), prior.scale**-2
        lower = (constraint.lower_bound.clamp_min(math.exp(-REACH)).log() + 1e-6).flatten()
        upper = (constraint.upper_bound.clamp_max(math.exp(REACH)).log() - 1e-6).flatten()
        if not self.raw.requires_grad:
            lower = upper = now
        rows = (each.flatten().to(now).expand_as(now) for each in (centre, precision, lower, upper))
        return torch.stack([*rows])

    def raw_for(self, logs: Tensor) -> Tensor:
        return self.constraint.inverse_transform(logs.exp().view_as(self.raw))


@dataclass(frozen=True)
class NewtonFit:
    model: KrigingGP
    parameters: dict[str, _Positive]  # by the names of their raw values

    @classmethod
    def of(cls, model: SiteGP) -> Self | None:
        """Return None unless the model is plain, with one lengthscale for each input."""
        kernel = model.covar_module
        if type(model) is not KrigingGP or model.batch_shape or type(kernel) is not ScaleKernel:
            return None
        prior = model._prior(frozen=True)
        if not isinstance(prior.covariance, ProfileCovariance) or not isinstance(
            prior.inputs, Affine
        ):
            return None
        parts = [_Positive(kernel.base_kernel, "lengthscale"), _Positive(kernel, "outputscale")]
        if model.data.Yvar is None:
            parts.append(_Positive(model.likelihood.noise_covar, "noise"))
        names = {id(raw): name for name, raw in model.named_parameters()}
        priors = [part.prior for part in parts if part.prior is not None]
        is_plain = (
            prior.covariance.lengthscale.shape == (1, model.data.X.shape[-1])
            and len(names) == len(parts)
            and len(priors) == len([*model.named_priors()])
            and all(type(each) is LogNormalPrior for each in priors)
        )
        return cls(model, {names[id(part.raw)]: part for part in parts}) if is_plain else None

    @checked_once
    @torch.no_grad()
    def peaks(
        self, starts: Sequence[dict[str, Tensor]], tolerance: float
    ) -> list[dict[str, Tensor]]:
        """Climb from all the starts at once, and return the peaks that were reached."""
        model, parts, count = self.model, self.parameters, len(starts)
        prior, X, averages = model._prior(frozen=True), model.data.sites, model._averages()
        covariance, (n, d) = prior.covariance, X.shape
        assert isinstance(covariance, ProfileCovariance)
        shape = Shape(covariance.profile, isinstance(covariance, ProductCovariance))
        basis = None if prior.basis is None else prior.basis(X)
        regressions = newton.Regressions([shape] * count, prior.inputs.of_runs(X), basis=basis)
        ones = X.new_ones(count, n)
        data = newton.Observations(
            y=averages.mean * ones,
            noise=averages.variance * ones,
            features=ones.unsqueeze(-1),
            scatter=averages.site_scatter * ones,
            freedom=(model.data.replicates.counts - 1) * ones,
        )

        def laid_out(logs: Tensor) -> Tensor:
            """Put in zeros for the bends, and for the factor on a noise that is known."""
            blank = logs.new_zeros(*logs.shape[:-1], d)
            return torch.cat([logs[..., :d], blank, logs[..., d:], blank[..., :1]], -1)[
                ..., : 2 * d + 2
            ]

        table = laid_out(torch.cat([part.table() for part in parts.values()], dim=-1))
        theta = torch.stack(
            [
                torch.cat([part.logs(start[name]) for name, part in parts.items()])
                for start in starts
            ]
        )
        priors = newton.Priors(*table.unsqueeze(1).expand(-1, count, -1))
        peak = newton.climb(
            lambda at: regressions.slope(at, data), laid_out(theta), priors, STEPS, tolerance
        )
        found = newton.Hyperparameters.of(peak.theta[peak.converged], d)
        return [
            {
                name: part.raw_for(log)
                for (name, part), log in zip(parts.items(), logs, strict=False)
            }
            for logs in zip(found.log_lengthscale, found.log_variance, found.noise, strict=True)
        ]
