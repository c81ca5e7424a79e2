"""Fitting a model by Newton's method, where its kernel and its priors allow that.

A model's ``newton_problem`` lists its parameters, and gives the gradient of its own evidence. The
curvature only has to be near: it is that of the Gaussian regression on the model's sites.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch

from botorch_levelset.inference import newton
from botorch_levelset.inference.linalg import checked_once
from botorch_levelset.inference.newton import Regressions
from botorch_levelset.models.base import SiteGP
from botorch_levelset.models.parts.hyperparameters import (
    Problem,
    Values,
    Vector,
    of_kernel,
    shape_of,
)

STEPS = 40


@dataclass(frozen=True)
class NewtonFit:
    vector: Vector
    regression: Regressions
    problem: Problem

    @classmethod
    @torch.no_grad()
    def of(cls, model: SiteGP) -> Self | None:
        """Return None unless all the model's parts are plain. A subclass may have another evidence,
        so it does not inherit its problem."""
        if "newton_problem" not in vars(type(model)) or model.batch_shape:
            return None
        prior = model.site_prior(frozen=False)
        X = model.data.sites
        shape = shape_of(model.covar_module, X.shape[-1])
        if shape is None or not prior.inputs.is_affine:
            return None
        if (problem := model.newton_problem(prior)) is None:
            return None
        vector = Vector.of(model, [*of_kernel(model.covar_module), *problem.parts])
        basis = None if prior.basis is None else prior.basis(X)
        regression = Regressions([shape], prior.inputs.of_runs(X), basis=basis)
        return None if vector is None else cls(vector, regression, problem)

    @checked_once
    @torch.no_grad()
    def peaks(self, starts: Sequence[Values], tolerance: float) -> list[Values] | None:
        """Climb from all the starts at once, and return the distinct peaks if each reaches one."""
        theta = self.vector.read(starts)
        shapes = [*self.regression.shapes] * len(starts)
        slope_at = self.problem.slopes(replace(self.regression, shapes=shapes))
        least = 3 if self.problem.lags else 1
        peak = newton.climb(slope_at, theta, self.vector.priors(theta), STEPS, tolerance, least)
        gaps = (peak.theta - peak.theta[0]).unsqueeze(-1)
        is_apart = (gaps.mT @ peak.curvature @ gaps).flatten() > 20 * tolerance
        converged, apart = torch.stack([peak.converged, is_apart]).tolist()
        rows = [row for i, row in enumerate(peak.ahead) if apart[i] or not i]
        return [*map(self.vector.written, rows)] if all(converged) else None
