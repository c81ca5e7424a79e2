"""A GP whose hyperparameters and noise are averaged over, by weighted particles."""

import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any, NoReturn, Self

import torch
from botorch.exceptions import SamplingWarning, UnsupportedError
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor
from torch.distributions import Distribution

from botorch_levelset.belief import Belief, Points
from botorch_levelset.belief.particles import ParticleNoise, particle_belief
from botorch_levelset.belief.sites import Prior, SiteBelief, site_belief
from botorch_levelset.inference import smc
from botorch_levelset.inference.data import Data
from botorch_levelset.inference.dual_gp import DualGP
from botorch_levelset.inference.empirical_bayes import at_median
from botorch_levelset.inference.nuts import by_nuts, pyro_inference
from botorch_levelset.kernels.covariance import (
    covariance_of,
    radial_covariance,
    unscaled,
)
from botorch_levelset.models.diagnostics import Diagnostics
from botorch_levelset.models.fitting import SampledModel
from botorch_levelset.models.parts.noise_process import VaryingNoise
from botorch_levelset.models.parts.particle_priors import described, particle_priors, with_spacing
from botorch_levelset.models.parts.posteriors import MixturePosterior
from botorch_levelset.utils.checks import as_count, as_number, check_choice, shape_of
from botorch_levelset.utils.copies import copied, make_ordinary
from botorch_levelset.utils.progress import working
from botorch_levelset.utils.seeds import child
from botorch_levelset.utils.tensors import seeded
from botorch_levelset.utils.traits import Trait

KERNELS = {
    "rbf": RBFKernel,
    "matern32": partial(MaternKernel, 1.5),
    "matern52": partial(MaternKernel, 2.5),
}


class FullyBayesianGP(SampledModel):
    """Huang and Wong's two GPs, one for the mean and one for the log noise, averaged over.

    Each particle holds hyperparameters and the log noise at every distinct input. They are drawn
    when first needed, or by `fit_model`, and carried over to a model with more rows by
    ``condition_on_observations`` or by ``fit_model(model, warm_start=earlier)``.

    Args:
        train_X: ``n x d`` inputs.
        train_Y: ``n x 1`` outputs.
        noise: ``"latent"``, or ``"constant"`` for a variance of ``exp(noise_mean)`` (LA-Homo).
        kernel: ``"rbf"``, ``"matern32"`` or ``"matern52"``, for both GPs.
        sampler: ``"smc"``, or the paper's far slower ``"nuts"``, which needs Pyro.
        priors: Distributions for any of ``noise_mean``, ``outputscale``, ``noise_outputscale``
            (both variances), ``lengthscale`` and ``noise_lengthscale``. They refer to the
            transformed data: for priors on the raw scale, pass None for both transforms.
        covar_module: A radial kernel to take the shape from, in place of ``kernel``.
        input_transform: The default maps the range of ``train_X`` to the unit cube.
        outcome_transform: The default standardises. The prior mean is zero after it.
        hyperparameters: ``"posterior"``, or ``"median"`` to hold them there (LA-EB).
        num_particles: How many particles.
        ess_threshold: They are rejuvenated when their effective share falls to this.
        chain: The warm-up and the further iterations of each NUTS run.
        spacing: That of the grid of possible runs, in the user's units: one number, or one for each
            input. Both lengthscales then get the paper's prior, a gamma of shape 2 whose mean is
            ten spacings.
        seed: The same seed and the same rows, in the same steps, give the same particles.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model
        >>> from botorch_levelset.models import FullyBayesianGP
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> model = fit_model(FullyBayesianGP(X, 2 * X, noise="constant", num_particles=16))
        >>> round(model.posterior(X.new_tensor([[0.5]])).mean.item(), 1)
        1.0
    """

    traits = Trait.SAMPLES_HYPERPARAMETERS

    _supports_cache_root = False  # BoTorch's cached sampling would drop the mixture.

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        noise: str = "latent",
        kernel: str = "rbf",
        sampler: str = "smc",
        priors: Mapping[str, Distribution] | None = None,
        covar_module: Kernel | None = None,
        input_transform: InputTransform | None = DEFAULT,
        outcome_transform: OutcomeTransform | None = DEFAULT,
        *,
        hyperparameters: str = "posterior",
        num_particles: int = 256,
        ess_threshold: float = 0.8,
        chain: tuple[int, int] = (2000, 3000),
        spacing: float | Sequence[float] | None = None,
        seed: int = 0,
    ) -> None:
        data = Data.of(train_X, train_Y)
        _check_unbatched(data)
        check_choice("noise", noise, ("latent", "constant"))
        check_choice("kernel", kernel, KERNELS)
        check_choice("sampler", sampler, ("smc", "nuts"))
        check_choice("hyperparameters", hyperparameters, ("posterior", "median"))
        if not 0 <= as_number("ess_threshold", ess_threshold) <= 1:
            raise ValueError(f"ess_threshold must be from 0 to 1, but is {ess_threshold}.")
        count = as_count("num_particles", num_particles)
        if sampler == "nuts":
            pyro_inference()
            chain = as_count("chain[0]", chain[0]), as_count("chain[1]", chain[1], max(count, 2))
        shape = KERNELS[kernel]() if covar_module is None else covar_module
        super().__init__(data, shape, input_transform, outcome_transform)
        if radial_covariance(covariance_of(shape, frozen=True)) is None:
            raise UnsupportedError(
                f"covar_module must be a radial kernel, but is a {type(shape).__name__}. "
                f"Use kernel, which takes {', '.join(KERNELS)}."
            )
        self.likelihood = VaryingNoise().to(train_X)
        if spacing is not None:
            priors = with_spacing(priors, spacing, self.site_prior(frozen=True).inputs)
        self.priors = particle_priors(priors, self.kernel_inputs(), latent=noise == "latent")
        self.sampler = sampler
        self.chain = chain
        self.hyperparameters = hyperparameters
        self.num_particles = count
        self.ess_threshold = ess_threshold
        self.seed = as_count("seed", seed, 0)
        self._particles: smc.Particles | None = None

    # Sampling.

    def _target(self) -> DualGP:
        prior = self.site_prior(frozen=True)
        data = self.data
        assert prior.covariance.stationary is not None
        inputs = prior.inputs.of_runs(data.sites).detach()
        y = prior.outcomes(data.Y[:, 0]).detach()
        return DualGP(prior.covariance.stationary.profile, self.priors, inputs, data.replicates, y)

    @torch.inference_mode(False)
    @working("Drawing the particles")
    def sample_posterior(self, warm_start: Any = None) -> None:
        """Draw the particles, or update them. A warm start lends its particles and transforms."""
        make_ordinary(self, self.data.X)
        if warm_start is not None and self._continues(warm_start):
            self.load_state_dict(warm_start.state_dict())
        target = self._target()
        particles = self._particles
        if particles is not None and particles.rows == len(target.y):
            return
        nuts = None
        if self.sampler == "nuts":
            nuts = partial(by_nuts, warmup=self.chain[0], draws=self.chain[1])
        with seeded(self._seed_for_rows(), target.y.device):
            if particles is None and nuts is None:
                self._particles = smc.from_the_prior(target, self.num_particles)
            else:
                particles = particles or smc.Particles.equal(target.draw(self.num_particles))
                self._particles = smc.absorb(target, particles, self.ess_threshold, nuts)
        if (report := self.diagnostics()).collapsed:
            warnings.warn(
                f"The particles have collapsed, to {report.ess:.1f} effective ones with "
                f"{report.acceptance:.0%} of moves accepted, so the uncertainty is too small. Look "
                "for outliers, check the priors' units, or fit a new model with more particles.",
                SamplingWarning,
                stacklevel=2,
            )

    def thinned(self, count: int) -> Self:
        """Return a copy with at most that many particles, drawn evenly by their weights."""
        self.sample_posterior()
        if self._particles is None or len(self._particles.weights) <= count:
            return self
        model = copy(self)
        with seeded(self._seed_for_rows(), self.data.X.device):
            model.__dict__.update(_particles=self._particles.resampled(count), _memo={})
        return model

    def _seed_for_rows(self) -> int:
        return child(self.seed, "rows", len(self.data.Y))

    def _continues(self, earlier: Self) -> bool:
        """Whether this is the same model as ``earlier``, on its rows and more of a like size.

        The priors are tied to the transforms, so the first rows' scale must not outlive its truth.
        """
        if not self._fits(earlier._fingerprint(len(earlier.data.Y))):
            return False
        now = self.site_prior(frozen=True)
        before = earlier.site_prior(frozen=True)
        for new, old in ((now.inputs, before.inputs), (now.outcomes, before.outcomes)):
            if new.is_affine and old.is_affine:
                shift = (new.offset - old.offset) / old.scale
                stretch = new.scale / old.scale
                if (shift.abs() > 1).any() or (stretch.log2().abs() > 1).any():
                    return False
        return bool(earlier.data.Y.min() < earlier.data.Y.max())

    def _fingerprint(self, rows: int) -> Tensor:
        """Return numbers that tell this model, on its first ``rows`` rows, from any other."""
        kernel = unscaled(self.covar_module)[0]
        settings = [described(prior) for prior in self.priors.values()], self.num_particles
        shape = type(kernel).__name__, getattr(kernel, "nu", None), sorted(self._modules)
        table = torch.cat([self.data.X[:rows], self.data.Y[:rows]], dim=-1).double()
        mix = torch.arange(1, len(table) + 1, device=table.device).double().sqrt()
        digest = zlib.crc32(repr((settings, shape)).encode())
        return torch.cat([mix.new_tensor([len(table), digest]), mix @ table])

    def _fits(self, fingerprint: Tensor) -> bool:
        own = self._fingerprint(int(fingerprint[0]))
        return own.shape == fingerprint.shape and torch.allclose(own, fingerprint.to(own), 1e-12, 0)

    def diagnostics(self) -> Diagnostics:
        """Return the particles' effective size, their history, and the hyperparameters' ranges."""
        self.sample_posterior()
        particles = self._particles
        prior = self.site_prior(frozen=True)
        assert particles is not None
        raw = torch.stack([particles.quantile(level) for level in (0.1, 0.5, 0.9)])
        quantiles = self._target().hyperparameters(raw)
        quantiles["noise_mean"] = quantiles["noise_mean"] + 2 * prior.outcomes.scale.log()
        quantiles["outputscale"] = quantiles["outputscale"] * prior.outcomes.scale.square()
        for name in quantiles.keys() & {"lengthscale", "noise_lengthscale"}:
            if prior.inputs.is_affine:
                quantiles[name] = quantiles[name] * prior.inputs.scale.abs()
        history = particles.rejuvenations, particles.acceptance
        return Diagnostics(len(particles.weights), particles.merged().ess, *history, quantiles)

    # Predictions.

    def _infer(self, prior: Prior) -> SiteBelief:
        self.sample_posterior()
        target = self._target()
        particles = self._particles
        assert particles is not None
        if self.hyperparameters == "median":
            with seeded(self._seed_for_rows() + 1, target.y.device):
                particles = at_median(target, particles)
        return particle_belief(prior, self.data.sites, target, particles)

    def observation_noise(self, belief: Belief, points: Points) -> Tensor:
        sites = site_belief(belief)
        noise = sites and sites.noise_model
        return noise.mean(points) if isinstance(noise, ParticleNoise) else belief.noise(points)

    def _posterior_at(self, X: Tensor, observation_noise: bool | Tensor) -> MixturePosterior:
        if isinstance(observation_noise, Tensor):
            observation_noise = observation_noise.unsqueeze(-3)
        moments = self._moments(X.unsqueeze(-3), observation_noise)
        return MixturePosterior(*moments, self.belief().weights.to(X))

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise UnsupportedError(
            "FullyBayesianGP has no single prior or evidence, and cannot fantasize. Fit it with "
            "fit_model, and look ahead with EEIMSPE or another of this package's criteria."
        )

    forward = log_evidence = fantasize = _refuse

    # State.

    def data_changed(self) -> None:
        super().data_changed()
        _check_unbatched(self.data)
        if self._particles is not None:
            self._particles = self._particles.to(self.data.X.device)

    def set_train_data(self, *data: Any, **options: Any) -> None:
        super().set_train_data(*data, **options)
        self._particles = None

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.priors = copied(self.priors, function(self.data.X[:0]).device)
        return super()._apply(function, recurse)

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._particles is not None:
            saved = {
                **self._particles.as_tensors(),
                "fingerprint": self._fingerprint(self._particles.rows),
            }
            destination.update({f"{prefix}particles_{name}": each for name, each in saved.items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Take the particles only if they are this model's, for its rows or the first ones."""
        prefix_here = f"{prefix}particles_"
        names = [name for name in state_dict if name.startswith(prefix_here)]
        saved = {name.removeprefix(prefix_here): state_dict.pop(name) for name in names}
        self._particles = None
        self._memo = {}
        if saved and self._fits(saved.pop("fingerprint")):
            self._particles = smc.Particles.from_tensors(saved).to(self.data.X.device)
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _check_unbatched(data: Data) -> None:
    if data.batch_shape:
        raise UnsupportedError(
            f"FullyBayesianGP takes one set of data, but train_Y has shape {shape_of(data.Y)}. "
            "Build one model for each."
        )
