"""GPs for the mean of runs whose noise has a tail of a known kind."""

from collections.abc import Sequence

from botorch.models.transforms.input import InputTransform
from botorch.utils.types import DEFAULT
from torch import Tensor

from botorch_levelset.models.auto import AutoGP
from botorch_levelset.utils.checks import check_each


class _TailedGP(AutoGP):
    """`AutoGP` with its candidates narrowed to the ``noises`` of a subclass.

    It still averages over kernels, and its doubt includes that about the size of the tail.
    """

    traits = AutoGP.traits

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        input_transform: InputTransform | None = DEFAULT,
        *,
        threshold: float | None = None,
        above: bool = True,
        discrete: Sequence[int] = (),
        num_particles: int | None = None,
        min_lengthscale: float = 0.0,
    ) -> None:
        super().__init__(
            train_X,
            train_Y,
            None,
            input_transform,
            threshold=threshold,
            above=above,
            deterministic=False,
            discrete=discrete,
            num_particles=num_particles,
            min_lengthscale=min_lengthscale,
        )


class _MultipliedGP(_TailedGP):
    @staticmethod
    def check_outputs(name: str, Y: Tensor) -> None:  # type: ignore[override]
        check_each(name, Y, Y >= 0, "zero or more", "For other outputs, use SkewedGP or AutoGP.")

    def data_changed(self) -> None:
        if self.threshold is not None and self.threshold <= 0:
            raise ValueError(
                f"The mean of a {type(self).__name__} is positive, but threshold is "
                f"{self.threshold:g}. To find where the output is always zero, use AutoGP."
            )
        super().data_changed()


class LognormalGP(_MultipliedGP):
    """The mean times lognormal noise, as for waits and losses. Runs may also be exactly zero.

    The threshold and `posterior` are about the mean, which lies above most runs. The arguments are
    those of `AutoGP`.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model
        >>> from botorch_levelset.models import LognormalGP
        >>> X = torch.linspace(0, 1, 60, dtype=torch.float64)[:, None]
        >>> Z = torch.special.ndtri((37 * X + 0.005) % 1)
        >>> model = fit_model(LognormalGP(X, 6 * (Z - 0.5).exp()))  # The median is 3.6.
        >>> round(model.posterior(X.new_tensor([[0.5]])).mean.item())
        6
    """

    noises = "lognormal", "lognormal or zero"


class HurdleGammaGP(_MultipliedGP):
    """Runs that are exactly zero or else have a gamma law, as for claims and rainfall.

    Zeros may grow rarer as the mean grows. The threshold and `posterior` are about the mean of all
    runs, the zeros included. The arguments are those of `AutoGP`.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model
        >>> from botorch_levelset.models import HurdleGammaGP
        >>> X = torch.linspace(0, 1, 60, dtype=torch.float64)[:, None]
        >>> Y = X.new_tensor([[0], [4], [0], [0], [8], [0]]).repeat(10, 1)
        >>> round(fit_model(HurdleGammaGP(X, Y)).posterior(X.new_tensor([[0.5]])).mean.item())
        2
    """

    noises = "gamma", "gamma or zero"


class SkewedGP(_TailedGP):
    """The mean plus noise that has a long tail on either side, or rare shocks.

    The threshold and `posterior` are about the mean, and not about the bulk of the runs. The
    arguments are those of `AutoGP`.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model
        >>> from botorch_levelset.models import SkewedGP
        >>> X = torch.linspace(0, 1, 60, dtype=torch.float64)[:, None]
        >>> waits = -((0.618 * torch.arange(1, 61)[:, None]) % 1).log()  # Their mean is one.
        >>> round(fit_model(SkewedGP(X, 4 * X + waits)).posterior(X[30:31]).mean.item())
        3
    """

    noises = "skewed", "shocks upwards", "shocks downwards", "shifted lognormal"
