"""The default model for many distinct inputs."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from botorch.models.model import Model
from botorch.models.transforms.input import InputTransform
from botorch.utils.types import DEFAULT
from torch import Tensor

from botorch_levelset.auto.noises import NOISES
from botorch_levelset.auto.outputs import Outputs
from botorch_levelset.auto.particles import Approximation
from botorch_levelset.auto.stored import StoredFit
from botorch_levelset.auto.table import Candidate
from botorch_levelset.belief.mixture import MixtureBelief
from botorch_levelset.models.auto import AutoGP
from botorch_levelset.utils.autograd import outside_inference_mode
from botorch_levelset.utils.checks import MAX_APPROXIMATED, as_count

KURTOSIS = 4.0
"""Noise with less than this counts as light-tailed. A normal law has three."""
MOST_INDUCING, NUMBERS = 2000, 5e7
"""By default, there are as many inducing points as keep their features at the sites to 400 MB."""


def has_light_tails(belief: MixtureBelief, y: Outputs) -> bool:
    """Whether the noise varies in size, and the standardised left-out errors have light tails."""
    sites = belief.left_out()
    errors = belief.latent(y.y) - y.groups.spread(sites.mean)
    squares = errors.square() / y.groups.spread(sites.variance + belief.noise(sites))
    is_light = squares.square().mean() < KURTOSIS * squares.mean().square()
    return belief.run_noise.ripples is not None and bool(is_light)


class VecchiaGP(AutoGP):
    """A GP for up to 250,000 distinct inputs, whose cost is in proportion to their number.

    It is the best of `AutoGP`'s candidates, with its kernel, link and noise, which may vary. The
    hyperparameters are fitted on up to 2,500 of the inputs. A prediction learns the broad shape
    from all the runs, through inducing points, and the detail from its nearest neighbours, which
    are measured in lengthscales.

    Args:
        train_X: ``n x d`` inputs.
        train_Y: ``n x 1`` outputs.
        train_Yvar: The noise variance of each row, if it is known.
        input_transform: The default maps the range of ``train_X`` to the unit cube.
        num_neighbours: How many distinct inputs each prediction is conditioned on.
        num_inducing: The most inducing points: by default 2,000, and fewer from 25,000 distinct
            inputs on. With none it is the scaled Vecchia approximation of Katzfuss, Guinness and
            Lawrence, who predict from 140 neighbours. Its joint covariances are then poor.

    The other arguments are those of `AutoGP`.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model
        >>> from botorch_levelset.models import VecchiaGP
        >>> X = torch.linspace(0, 1, 200, dtype=torch.float64)[:, None]
        >>> model = fit_model(VecchiaGP(X, 4 * X**2, num_inducing=50))
        >>> round(model.posterior(X.new_tensor([[0.5]])).mean.item(), 1)
        1.0
    """

    traits = AutoGP.traits
    most_sites = MAX_APPROXIMATED

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        input_transform: InputTransform | None = DEFAULT,
        *,
        num_neighbours: int = 40,
        num_inducing: int | None = None,
        threshold: float | None = None,
        above: bool = True,
        deterministic: bool | None = None,
        discrete: Sequence[int] = (),
        guess: float | None = None,
        lapse: float | None = None,
        min_lengthscale: float = 0.0,
    ) -> None:
        neighbours = as_count("num_neighbours", num_neighbours, most=1000)
        inducing = None if num_inducing is None else as_count("num_inducing", num_inducing, 0, 4000)
        super().__init__(
            train_X,
            train_Y,
            train_Yvar,
            input_transform,
            threshold=threshold,
            above=above,
            deterministic=deterministic,
            discrete=discrete,
            guess=guess,
            lapse=lapse,
            min_lengthscale=min_lengthscale,
        )
        self.num_neighbours = neighbours
        self.num_inducing = inducing

    @outside_inference_mode
    @torch.no_grad()
    def fit_itself(self, warm_start: Model | None) -> None:
        """Fit as `AutoGP` does, and then check on all the runs whether the noise has heavy tails.

        In a sample of them, light-tailed noise whose size rises and falls looks heavy-tailed too.
        """
        super().fit_itself(warm_start)
        fits = self.fits()
        best, *others = fits.candidates
        if not NOISES[best.noise].is_heavy:
            return
        heavy = self.stored
        light = replace(
            fits, candidates=[Candidate(*best.shape, best.link, "input-dependent"), *others]
        )
        self.stored = StoredFit.of(light, self.observed, int(heavy.screened_at))
        self.stored.links.copy_(heavy.links)  # The hyperparameters are for those latent units.
        if not has_light_tails(self.belief(), self.observed):
            self.stored = heavy
            self.data_changed()

    @property
    def particle_count(self) -> int:
        return 1  # So many runs leave little doubt about the hyperparameters.

    @property
    def approximation(self) -> Approximation:  # type: ignore[override]
        usual = min(MOST_INDUCING, int(NUMBERS / len(self.data.replicates)))
        inducing = usual if self.num_inducing is None else self.num_inducing
        return Approximation(inducing, self.num_neighbours)
