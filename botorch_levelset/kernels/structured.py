"""GPyTorch kernels for many inputs, each a structure and a small Matérn kernel for the rest."""

from typing import Any, Self

import torch
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from gpytorch.priors import LogNormalPrior, NormalPrior
from torch import Tensor
from torch.nn import Parameter

from botorch_levelset.kernels.directions import find_directions
from botorch_levelset.kernels.structures import Additive, Directions, Structure
from botorch_levelset.utils.checks import as_count, check_finite, shape_of


def _own(kernel: Kernel) -> Tensor:
    return kernel.raw_structure


def _set_own(kernel: Kernel, value: Tensor) -> None:
    kernel.initialize(raw_structure=value)


class _StructuredKernel(Kernel):
    """It has its own variances and priors, for standardised outputs and the unit cube."""

    as_covariance = None  # It is no profile of one distance, so GPyTorch evaluates it.

    def __init__(self, structure: Structure, ard_num_dims: int) -> None:
        d = as_count("ard_num_dims", ard_num_dims)
        super().__init__(ard_num_dims=d)
        self.structure = structure
        centre, spread = torch.tensor(structure.priors(d), device=torch.get_default_device()).T
        self.register_parameter("raw_structure", Parameter(centre.clone()))
        self.register_prior("structure_prior", NormalPrior(centre, spread), _own, _set_own)
        usual = 0.5 * d**0.5
        lengths = LogNormalPrior(centre.new_tensor(usual).log(), 1.0)
        sizes = LogNormalPrior(centre.new_tensor(0.1).log(), 3.0)
        self.rest = ScaleKernel(
            MaternKernel(ard_num_dims=d, lengthscale_prior=lengths), outputscale_prior=sizes
        )
        self.rest.base_kernel.lengthscale = usual
        self.rest.outputscale = 0.1

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **options: Any) -> Tensor:
        rest = self.rest.forward(x1, x2, diag=diag, **options)
        A, B = (x.unsqueeze(-2) if diag else x for x in (x1, x2))
        own = self.raw_structure.to(A).unsqueeze(0)
        matrix = self.structure.towards(own, B.unsqueeze(-3))(A.unsqueeze(-3))[..., 0, :, :]
        return rest + (matrix[..., 0, 0] if diag else matrix)


class NearlyAdditiveKernel(_StructuredKernel):
    """A sum of one function of each input, and a small Matérn 5/2 kernel of them all.

    Each input has its own variance and lengthscale. Inputs are to be in about the unit cube, and
    outputs standardised. It needs no ``ScaleKernel``.

    Attributes:
        variances: Of each input's term.
        rest: The kernel for what the sum leaves.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model, kernels, models
        >>> X = torch.quasirandom.SobolEngine(4).draw(40, dtype=torch.float64)
        >>> Y = (5 * X).sin().sum(-1, keepdim=True)
        >>> model = fit_model(models.KrigingGP(X, Y, covar_module=kernels.NearlyAdditiveKernel(4)))
        >>> round(model.posterior(0.3 + 0 * X[:1]).mean.item(), 1)  # 4 sin(1.5)
        4.0
    """

    def __init__(self, ard_num_dims: int) -> None:
        super().__init__(Additive(), ard_num_dims)

    @property
    def variances(self) -> Tensor:
        return self.raw_structure[: self.ard_num_dims].exp()


class LearnedDirectionsKernel(_StructuredKernel):
    """A Matérn 5/2 kernel on a few linear combinations of the inputs, and a small one on them all.

    Inputs are to be in about the unit cube, and outputs standardised. It needs no ``ScaleKernel``.
    A fit finds only the nearest peak, so make it with `from_runs` where there are runs.

    Attributes:
        directions: The ``num_directions x d`` coefficients, in lengthscales.
        rest: The kernel for what they leave.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model, kernels, models
        >>> X = torch.quasirandom.SobolEngine(6).draw(40, dtype=torch.float64)
        >>> Y = X.sum(-1, keepdim=True).sin()
        >>> kernel = kernels.LearnedDirectionsKernel.from_runs(X, Y, num_directions=1)
        >>> model = fit_model(models.KrigingGP(X, Y, covar_module=kernel))
        >>> round(model.posterior(0.5 + 0 * X[:1]).mean.item(), 2)  # sin(3)
        0.14
    """

    def __init__(self, ard_num_dims: int, num_directions: int = 2) -> None:
        count = as_count(
            "num_directions", num_directions, most=as_count("ard_num_dims", ard_num_dims)
        )
        super().__init__(Directions(count), ard_num_dims)
        # At zero the evidence has no slope, so it starts from the cosine basis.
        steps = torch.arange(ard_num_dims, device=self.raw_structure.device)
        self.directions.data.copy_(
            (steps[:count, None] * (steps + 0.5) * torch.pi / len(steps)).cos()
        )
        self.directions.data.div_(ard_num_dims**0.5)

    @classmethod
    def from_runs(cls, X: Tensor, Y: Tensor, num_directions: int = 2) -> Self:
        """Start from the directions in which a polynomial best fits the runs."""
        if X.dim() != 2 or Y.shape != (len(X), 1) or len(X) < 2:
            raise ValueError(
                f"X must be n x d and Y n x 1, with n at least 2, but they are {shape_of(X)} and "
                f"{shape_of(Y)}."
            )
        check_finite("X", X)
        check_finite("Y", Y)
        kernel = cls(X.shape[-1], num_directions).to(X)
        found = find_directions(X.detach().double(), Y.detach().double()[:, 0], num_directions)[0]
        kernel.directions.data.copy_(found[-1])
        return kernel

    @property
    def directions(self) -> Tensor:
        return self.raw_structure[:-1].view(-1, self.ard_num_dims)
