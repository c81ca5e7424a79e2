"""GPs that rise or fall along given inputs (Lyu, Binois and Ludkovski, appendix D)."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace

import torch
from botorch.exceptions import InputDataWarning, UnsupportedError
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor
from torch.nn.functional import pad

from botorch_levelset.belief.sites import Prior, SiteBelief
from botorch_levelset.inference import ep, exact
from botorch_levelset.inference.linalg import JITTER
from botorch_levelset.kernels.slopes import Slopes
from botorch_levelset.models.kriging import KrigingGP
from botorch_levelset.models.parts.trend import Trend
from botorch_levelset.models.parts.virtual import SLACK, JointPrior, MonotoneSiteGP, slopes_of_basis
from botorch_levelset.models.probit import ProbitGP
from botorch_levelset.utils.tensors import joined


def _end_to_end(first: Tensor, second: Tensor) -> Tensor:
    return joined([first.unsqueeze(-2), second.unsqueeze(-2)], dim=-1).squeeze(-2)


class MonotoneGP(MonotoneSiteGP, KrigingGP):
    """Kriging of a function that is known to rise or fall along some inputs.

    Virtual observations of the slope's sign go where the posterior violates it, and expectation
    propagation turns them into Gaussian sites. A look-ahead holds those sites fixed.

    Args:
        directions: Maps the index of each monotone input to +1 (rising) or -1 (falling).
        covar_module: An RBF or Matérn-5/2 kernel, scaled or not.

    The other arguments are those of `KrigingGP`.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model
        >>> from botorch_levelset.models import MonotoneGP
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> model = fit_model(MonotoneGP(X, 4 * X**2, directions={0: +1}))
        >>> round(model.posterior(X.new_tensor([[0.5]])).mean.item(), 1)
        1.0
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        directions: Mapping[int, int],
        train_Yvar: Tensor | None = None,
        likelihood: GaussianLikelihood | None = None,
        covar_module: Kernel | None = None,
        input_transform: InputTransform | None = DEFAULT,
        outcome_transform: OutcomeTransform | None = DEFAULT,
        *,
        trend: Trend = "constant",
    ) -> None:
        super().__init__(
            train_X,
            train_Y,
            train_Yvar,
            likelihood,
            covar_module,
            trend,
            input_transform,
            outcome_transform,
        )
        self._constrain(directions)
        if trend not in ("zero", "constant") and not self.site_prior(frozen=True).inputs.is_affine:
            raise UnsupportedError(
                "The slopes of such a trend need inputs that are only shifted and scaled. Use "
                'trend="constant", or transform the inputs yourself.'
            )
        if self.data.Yvar is not None and not self.batch_shape:
            exact_rows = self.data.Yvar[:, 0] == 0
            self._warn_of_contradictions(self.data.X[exact_rows], self.train_targets[exact_rows])

    def _warn_of_contradictions(self, X: Tensor, y: Tensor) -> None:
        wrong = y.unsqueeze(-1) > y + 1e-6  # Row i is higher than row j, and yet...
        for axis, x in enumerate(X.T):
            step = x - x.unsqueeze(-1)
            wrong &= self.directions[axis] * step >= 0 if axis in self.directions else step == 0
        if wrong.any():
            warnings.warn(
                f"Rows with train_Yvar = 0 contradict the directions {self.directions}, so the "
                "fit will be poor. Correct the directions, or leave train_Yvar out.",
                InputDataWarning,
                stacklevel=3,
            )

    def _joint(self, prior: Prior, K: Tensor, virtual: Slopes, start: Tensor | None) -> JointPrior:
        counts = self._counts(virtual)
        averages = self._averages()
        n = len(self.data.replicates)
        noise = self._noise() * averages.variance
        y = averages.mean
        values = None if prior.basis is None else prior.basis(self.data.sites)
        slopes = slopes_of_basis(prior, virtual)
        basis = None if values is None or slopes is None else joined([values, slopes], dim=-2)
        # The runs are Gaussian already, so EP need only see the slopes' posterior given them.
        with torch.no_grad():
            given = exact.solve(K[..., :n, :n], noise, y, values)
            cross = K[..., n:, :n]
            mean, removed, added = given.moments(cross, slopes)
            covariance = K[..., n:, n:] - removed @ removed.mT + added @ added.mT
            covariance += JITTER * K[..., n:, n:].diagonal(dim1=-2, dim2=-1).diag_embed()
            slack = K.new_tensor(SLACK)
            sites = ep.fit_sites(covariance, mean, counts, slack, start)
        return JointPrior(K, _end_to_end(noise, sites.noise), _end_to_end(y, sites.y), basis, sites)

    def log_evidence(self) -> Tensor:
        return self._joint_evidence() + self._averages().log_scatter_density(self._noise()[..., 0])

    def fit_stages(self) -> Iterator[bool]:
        # The first stage alone. In the second, the kernel and the noise would stretch to explain
        # virtual signs that nobody observed, and smooth a steep rise between flat parts away.
        yield next(super().fit_stages())
        if self.data.Yvar is None and self.likelihood.raw_noise.requires_grad:
            # But what the constraints cannot follow must count as noise.
            prior = self.site_prior(frozen=True)
            with torch.no_grad():
                solution = self._place(prior)[2]
            assert solution.noise is not None
            n = len(self.data.replicates)
            averages = self._averages()
            residuals = (solution.noise * solution.weights)[..., :n]
            squares = averages.scatter + (residuals.square() / averages.variance).sum(-1)
            misfit = squares.unsqueeze(-1) / (averages.freedom + n)
            # On the user's own limit the raw value would be infinite.
            most = 0.999 * self.likelihood.noise_covar.raw_noise_constraint.upper_bound
            self.likelihood.noise = misfit.maximum(self._noise().detach()).minimum(most)

    def _infer(self, prior: Prior) -> SiteBelief:
        return self._monotone_belief(prior, noise=self._next_noise(prior))


class MonotoneProbitGP(MonotoneSiteGP, ProbitGP):
    """A GP classifier whose success probability rises or falls along some inputs.

    Expectation propagation handles the labels and the virtual observations alike.

    Args:
        directions: Maps the index of each monotone input to +1 (rising) or -1 (falling).
        covar_module: An RBF or Matérn-5/2 kernel, scaled or not.

    The other arguments, and the meaning of thresholds, are those of `ProbitGP`.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model
        >>> from botorch_levelset.models import MonotoneProbitGP
        >>> X = torch.linspace(0, 1, 20, dtype=torch.float64)[:, None]
        >>> model = fit_model(MonotoneProbitGP(X, X > 0.5, directions={0: +1}))
        >>> (model.success_probability(X.new_tensor([[0.2], [0.8]])) > 0.5).tolist()
        [False, True]
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        directions: Mapping[int, int],
        threshold: float | None = None,
        covar_module: Kernel | None = None,
        input_transform: InputTransform | None = DEFAULT,
        outcome_transform: OutcomeTransform | None = None,
        *,
        above: bool = True,
        trend: str = "constant",
        replicates: int = 1,
    ) -> None:
        super().__init__(
            train_X,
            train_Y,
            threshold,
            covar_module,
            input_transform,
            outcome_transform,
            inference="ep",
            above=above,
            trend=trend,
            replicates=replicates,
        )
        self._constrain(directions)

    def _joint(self, prior: Prior, K: Tensor, virtual: Slopes, start: Tensor | None) -> JointPrior:
        counts = self._counts(virtual)
        n = len(self.data.replicates)
        v = counts.shape[-1]
        assert prior.mean is not None
        mean = pad(prior.mean(prior.inputs.of_runs(self.data.sites)) + K.new_zeros(n), (0, v))
        counts = joined([self._site_likelihood(prior).counts, counts], dim=-1)
        sites = ep.fit_sites(K, mean, counts, pad(K.new_ones(n), (0, v), value=SLACK), start)
        return JointPrior(K, sites.noise, sites.y - mean, None, sites)

    def log_evidence(self) -> Tensor:
        return self._joint_evidence()

    def _infer(self, prior: Prior) -> SiteBelief:
        belief = self._monotone_belief(prior, **self._belief_options(prior))
        return replace(
            belief, solution=replace(belief.solution, noise=None)
        )  # No site was observed.
