"""Stationary kernels that GPyTorch lacks. Each takes ``ard_num_dims``, priors and constraints."""

from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_levelset.kernels.covariance import Covariance, ProductCovariance, RadialCovariance
from botorch_levelset.kernels.profiles import MATERN, Profile
from botorch_levelset.kernels.tabulated import MaternProfile, WendlandProfile
from botorch_levelset.utils.checks import as_number


class _ProfileKernel(Kernel):
    has_lengthscale = True
    profile: Profile

    def as_covariance(self, lengthscale: Tensor, variance: Tensor) -> Covariance:
        return RadialCovariance(self.profile, lengthscale, variance)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        A, B = (x.double() / self.lengthscale for x in (x1, x2))
        covariance = self.as_covariance(A.new_ones(1, 1), A.new_ones(1, 1))
        if diag:
            return covariance(A.unsqueeze(-2), B.unsqueeze(-2))[..., 0, 0].to(x1)
        return covariance(A, B).to(x1)


class GeneralMaternKernel(_ProfileKernel):
    """The Matérn kernel of any smoothness ``nu``, on GPyTorch's scale.

    ``k = 2^(1 - nu) / Gamma(nu) t^nu K_nu(t)``, with ``t = sqrt(2 nu) |(a - b) / lengthscale|``.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model, kernels, models
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> kernel = kernels.GeneralMaternKernel(nu=2)
        >>> model = fit_model(models.KrigingGP(X, 4 * X**2, covar_module=kernel))
        >>> round(model.posterior(X.new_tensor([[0.5]])).mean.item(), 1)
        1.0
    """

    def __init__(self, nu: float = 2.5, **options: Any) -> None:
        nu = as_number("nu", nu)
        if not 0 < nu <= 100:
            raise ValueError(
                f"nu must be above 0 and at most 100, but is {nu:g}. The limit of large nu "
                "is RBFKernel, which IMSE integrates in closed form."
            )
        super().__init__(**options)
        self.nu = nu
        self.profile = MATERN.get(nu, MaternProfile(nu))


class ProductMaternKernel(GeneralMaternKernel):
    """A product of one Matérn kernel for each input, as hetGP and DiceKriging use.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model, kernels, models
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> kernel = kernels.ProductMaternKernel()
        >>> model = fit_model(models.KrigingGP(X, 4 * X**2, covar_module=kernel))
        >>> round(model.posterior(X.new_tensor([[0.5]])).mean.item(), 1)
        1.0
    """

    def as_covariance(self, lengthscale: Tensor, variance: Tensor) -> Covariance:
        return ProductCovariance(self.profile, lengthscale, variance)


class WendlandKernel(_ProfileKernel):
    """The generalised Wendland kernel, which is zero from one lengthscale on.

    With ``r = |(a - b) / lengthscale|``, it is ``(1 - r)^mu`` for ``kappa = 0`` and
    ``(1 - r)^(mu + 1) (1 + (mu + 1) r)`` for ``kappa = 1``. It is as smooth as a Matérn kernel with
    ``nu = kappa + 1/2``, and valid in ``d`` dimensions if ``mu >= (d + 1) / 2 + kappa``.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model, kernels, models
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> kernel = kernels.WendlandKernel(mu=4)
        >>> model = fit_model(models.KrigingGP(X, 4 * X**2, covar_module=kernel))
        >>> round(model.posterior(X.new_tensor([[0.5]])).mean.item(), 1)
        1.0
    """

    def __init__(self, mu: float, kappa: float = 1.0, **options: Any) -> None:
        mu = as_number("mu", mu)
        kappa = as_number("kappa", kappa)
        if kappa < 0:
            raise ValueError(f"kappa cannot be negative, but is {kappa:g}. Try kappa=1.")
        if mu > 100:
            raise ValueError(
                f"mu must be at most 100, but is {mu:g}. Its limit is a Matérn kernel with "
                "nu = kappa + 1/2: use GeneralMaternKernel."
            )
        super().__init__(**options)
        self.mu = mu
        self.kappa = kappa
        self.profile = WendlandProfile(mu, kappa)
        WendlandProfile(mu, kappa).check_dimension(self.ard_num_dims or 1)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        WendlandProfile(self.mu, self.kappa).check_dimension(x1.shape[-1])
        return super().forward(x1, x2, diag)
