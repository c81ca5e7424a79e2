"""A GP classifier, for simulators that succeed or fail."""

import math
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import BernoulliLikelihood
from gpytorch.means import ConstantMean, ZeroMean
from gpytorch.priors import NormalPrior
from torch import Tensor

from botorch_levelset.belief import Belief, Points
from botorch_levelset.belief.labels import (
    are_labels,
    check_between_rates,
    checked_rates,
    matched_noise,
    success_score,
)
from botorch_levelset.belief.law import Normal
from botorch_levelset.belief.noise import ScaledNoise
from botorch_levelset.belief.sites import Prior, SiteBelief
from botorch_levelset.inference import ep, exact, laplace
from botorch_levelset.inference.data import Data
from botorch_levelset.inference.probit import Labels, SignCounts, both_signs
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.models.laplace import LinkedGP
from botorch_levelset.models.parts import defaults
from botorch_levelset.models.parts.hyperparameters import Problem, of_mean
from botorch_levelset.models.parts.readouts import ProbitReadout
from botorch_levelset.readout.base import Readout
from botorch_levelset.utils.checks import (
    as_count,
    as_number,
    check_choice,
    check_each,
    check_finite,
    check_flag,
    check_points,
    check_tensor,
)
from botorch_levelset.utils.tensors import joined


def _successes(name: str, Y: Tensor, cut: float | None, above: bool, X: Tensor) -> Tensor:
    """Return 1 for each success and 0 for each failure."""
    check_points("train_X", X, None)
    check_tensor(name, Y)
    check_finite(name, Y)
    if cut is not None:
        return (cut <= Y if above else cut < Y).to(X.dtype)
    if not are_labels(Y):
        found = ", ".join(f"{value:g}" for value in Y.unique()[:5].tolist())
        raise ValueError(
            f"{name} must hold binary labels (0 and 1, -1 and 1, or bool), but its values include "
            f"{found}. To classify real outputs by their side of a level, pass threshold."
        )
    return (Y == 1).to(X.dtype)


def _labelled_by_averages(data: Data, margins: Tensor, size: int, above: bool) -> Data:
    """Give each row its group's label. ``margins`` are the outputs less the threshold, so that
    ties with it add up to exactly zero."""
    blocks = data.replicates.in_blocks(size)
    sums = blocks.spread(blocks.sum(margins[..., 0])).unsqueeze(-1)
    return replace(data, Y=(sums >= 0 if above else sums > 0).to(data.Y))


def _laplace_noise(labels: Labels, points: Points) -> Tensor:
    """The inverse of a new site's curvature, averaged over both outcomes: (4.7) to (4.11)."""
    chances = labels.log_chances(both_signs(success_score(points))).exp()
    curvatures = labels.positive_derivatives(both_signs(points.mean))[1]
    return 1 / (chances * curvatures).sum(-2).clamp_min(1e-100)


@dataclass(frozen=True)
class _Levels:
    """Maps a threshold to the latent value that it stands for. A latent value is never taken."""

    cut: float | None
    guess: float
    lapse: float

    def __call__(self, threshold: float) -> float:
        if threshold == (self.cut or 0):
            threshold = 0.5
        elif self.cut is not None:
            raise ValueError(
                f"The model knows only whether outputs reach {self.cut:g}, so the threshold must "
                f"be {self.cut:g}, but is {threshold:g}. To ask for a success probability, build "
                f"the model on the labels train_Y >= {self.cut:g}."
            )
        check_between_rates(threshold, self.guess, self.lapse)
        if not 0 < threshold < 1:
            raise ValueError(
                "The threshold for a model of labels is a success probability between 0 and 1, "
                f"not a latent value, but is {threshold:g}. Use 0.5 for even odds."
            )
        return NormalDist().inv_cdf((threshold - self.guess) / (1 - self.guess - self.lapse))


class ProbitGP(LinkedGP):
    """A GP classifier: a run at ``x`` succeeds with probability ``Phi(f(x))``.

    With ``guess`` or ``lapse``, that is ``guess + (1 - guess - lapse) Phi(f(x))``.

    It is the model of Lyu, Binois and Ludkovski, section 2.3, and the look-ahead is their (4.11).
    Rows with equal inputs are merged as counts.

    `posterior` is that of the latent ``f``. Thresholds never are: given labels, a criterion or a
    level set takes a success probability; given real outputs, the model's own ``threshold``.

    Args:
        train_X: ``batch x n x d`` inputs.
        train_Y: ``batch x n x 1`` labels: 0 and 1, -1 and 1, or bool.
        threshold: If given, ``train_Y`` holds real outputs, and those that reach it are successes.
        covar_module: The kernel. The default is Matérn-5/2 with weak priors.
        input_transform: The default maps the range of ``train_X`` to the unit cube.
        outcome_transform: Labels have no units, so there is none.
        inference: ``"laplace"``, as published, or ``"ep"``. Expectation propagation takes longer,
            but stays accurate when the labels are nearly separable, where Laplace is far too wide.
            Its look-ahead is the expected fall of its own variance.
        above: False for the set ``y <= threshold``: outputs that equal it are then not successes.
        guess: The chance of a success by luck alone: 0.5 in a forced choice between two.
        lapse: The chance of a failure however easy the trial.
        trend: The prior mean of ``f``: a learned ``"constant"``, or the paper's ``"zero"``.
        replicates: Real outputs at one input are averaged in groups of this many, their (6.3), and
            each average gives one label. That moves the contour from the median of skewed noise
            towards its mean. Labels stay counts.

    Example:
        >>> import torch
        >>> from botorch_levelset import fit_model
        >>> from botorch_levelset.models import ProbitGP
        >>> X = torch.linspace(0, 1, 20, dtype=torch.float64)[:, None]
        >>> model = fit_model(ProbitGP(X, X > 0.5))
        >>> (model.success_probability(X.new_tensor([[0.2], [0.8]])) > 0.5).tolist()
        [False, True]
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        threshold: float | None = None,
        covar_module: Kernel | None = None,
        input_transform: InputTransform | None = DEFAULT,
        outcome_transform: OutcomeTransform | None = None,
        *,
        inference: str = "laplace",
        above: bool = True,
        guess: float = 0.0,
        lapse: float = 0.0,
        trend: str = "constant",
        replicates: int = 1,
    ) -> None:
        check_choice("trend", trend, ("constant", "zero"))
        replicates = as_count("replicates", replicates)
        check_flag("above", above)
        check_choice("inference", inference, ("laplace", "ep"))
        if outcome_transform not in (None, DEFAULT):
            raise UnsupportedError(
                f"Labels cannot be transformed, but got {type(outcome_transform).__name__}. "
                "Leave outcome_transform out."
            )
        cut = None if threshold is None else as_number("threshold", threshold)
        data = Data.of(train_X, _successes("train_Y", train_Y, cut, above, train_X))
        replicates = 1 if cut is None else replicates
        margins = None
        if cut is not None and replicates > 1:
            margins = train_Y.detach().double() - cut
            data = _labelled_by_averages(data, margins, replicates, above)
        super().__init__(data, covar_module, input_transform, None)
        self.replicates = replicates
        self._margins = margins
        self.threshold = cut
        self.above = above
        self.inference = inference
        self.guess, self.lapse = checked_rates(guess, lapse)
        self.likelihood = BernoulliLikelihood().to(train_X.device)
        # Without a prior, labels of one class would send the constant to infinity.
        prior = NormalPrior(train_X.new_tensor(0.0), train_X.new_tensor(2.0), validate_args=False)
        kind = ZeroMean if trend == "zero" else partial(ConstantMean, prior)
        self.mean_module = kind(batch_shape=data.batch_shape).to(train_X)

    def _default_kernel(self, inputs: Tensor) -> Kernel:
        return defaults.kernel(inputs, variance=4.0, variance_spread=1.5)

    @property
    def _labels(self) -> Labels:
        return Labels.of(self.guess, self.lapse, self.data.X)

    def success_probability(self, X: Tensor) -> Tensor:
        """Return the chance that a run succeeds, as ``... x n``. Without a guess or a lapse rate
        it is ``Phi(m / sqrt(1 + s^2))``."""
        check_points("X", X, self.data.X)
        return self.mean_output(success_score(self.belief().at(X))).to(X.dtype)

    def readout(self) -> Readout:
        return ProbitReadout(self)

    def mean_output(self, f: Tensor) -> Tensor:
        return self.guess + (1 - self.guess - self.lapse) * Normal().cdf(f)

    def output_moments_at(self, points: Points) -> tuple[Tensor, Tensor, Tensor]:
        """``E Phi(f)^2`` is the chance that two labels are both 1. So by Plackett's formula, with
        ``z = m / sqrt(1 + s^2)``, the variance is the integral of
        ``exp(-z^2 / (1 + sin t)) / 2 pi`` from 0 to ``asin(s^2 / (1 + s^2))``.
        """
        z = success_score(points)
        end = (points.variance / (1 + points.variance)).asin()
        t = end.unsqueeze(-1) * (torch.arange(64, device=z.device) + 0.5) / 64
        heights = (-z.square().unsqueeze(-1) / (1 + t.sin())).exp()
        p = self.mean_output(z)
        variance = self._labels.span**2 * end * heights.mean(-1) / math.tau
        return p, variance, p * (1 - p) - variance

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Self:
        labels = _successes("Y", Y, self.threshold, self.above, X)
        model = super().condition_on_observations(X, labels, noise)
        if self._margins is not None and self.threshold is not None:  # They may join a group.
            margins = joined([self._margins.to(Y.device), Y.detach().double() - self.threshold], -2)
            data = _labelled_by_averages(model.data, margins, self.replicates, self.above)
            model = model.with_data(data)
            model._margins = margins
        return model

    def set_train_data(self, *data: Any, **options: Any) -> None:
        super().set_train_data(*data, **options)
        self._margins = None

    def _check_rows(self, name: str, Y: Tensor) -> None:
        check_each(name, Y, (Y == 0) | (Y == 1), "labels 0 and 1", "Compare them with a threshold.")

    def labels_of(self, Y: Tensor) -> Tensor:
        """Return which outputs count as successes."""
        if self.threshold is None:
            return Y == 1
        return _successes("Y", Y, self.threshold, self.above, self.data.X) == 1

    @property
    def _is_fitted_by_laplace(self) -> bool:
        # Sites that are kept positive do not match their moments, so they give no true gradient.
        return self.inference == "laplace" or bool(self.guess or self.lapse)

    def log_evidence(self) -> Tensor:
        if self._is_fitted_by_laplace:
            return super().log_evidence()
        K, mean, sites = self._propagate(self.site_prior(frozen=False), self.last_mode)
        self.last_mode = sites.factors if sites.converged else None
        return exact.log_evidence(K, sites.noise, sites.y - mean) + sites.log_constant

    def newton_problem(self, prior: Prior) -> Problem | None:
        if (mean := of_mean(self.mean_module)) is None:
            return None
        labels = self._site_likelihood(prior)
        if self._is_fitted_by_laplace:
            return Problem(
                [mean], lambda regressions: laplace.LaplaceSlopes(regressions.matrices, labels)
            )
        return Problem([mean], partial(ep.EPSlopes, counts=labels.counts), lags=True)

    def _infer(self, prior: Prior) -> SiteBelief:
        if self.inference == "laplace":
            return super()._infer(prior)
        K, mean, sites = self._propagate(prior, None)
        sites.warn_unless_converged('Fit the model, or try inference="laplace".')
        solution = replace(exact.solve(K, sites.noise, sites.y - mean), noise=None)
        return SiteBelief.of(prior, self.data.sites, solution, **self._belief_options(prior))

    def _propagate(self, prior: Prior, start: Tensor | None) -> tuple[Tensor, Tensor, ep.Sites]:
        K, mean, _ = self._system(prior)
        counts = self._site_likelihood(prior).counts
        return K, mean, ep.fit_sites(K, mean, counts, K.new_ones(()), start, self._labels)

    def _outputs_for(self, draws: Tensor, X: Tensor) -> Tensor:
        if (
            self.guess or self.lapse
        ):  # Move them, so that they are positive as often as runs succeed.
            points = self.belief().at(X)
            wanted = torch.special.ndtri(
                self.mean_output(success_score(points)).clamp(1e-15, 1 - 1e-15)
            )
            draws = draws + (wanted * (1 + points.variance).sqrt() - points.mean)[..., None].to(
                draws
            )
        return (draws >= 0).to(draws) if self.threshold is None else self.threshold + draws

    def _site_likelihood(self, prior: Prior) -> SignCounts:
        successes = self.data.Y[..., 0].double()
        sites = self.data.replicates
        if self.replicates > 1:  # Each group counts once.
            blocks = sites.in_blocks(self.replicates)
            successes = (blocks.mean(successes) >= 0.5).double()
            sites = Replicates.find(sites.site[blocks.first_row, None])
        return SignCounts(sites.sum(torch.stack([successes, 1 - successes], -2)), self._labels)

    def _belief_options(self, prior: Prior) -> dict[str, Any]:
        noise = _laplace_noise if self.inference == "laplace" else matched_noise
        levels = _Levels(self.threshold, self.guess, self.lapse)
        labels = self._labels
        run_noise: Any = partial(noise, labels)
        if self.replicates > 1:  # A run is worth that share of a label.
            run_noise = ScaledNoise(run_noise, self.data.sites.new_full((1,), self.replicates))
        options = {"noise": run_noise, "to_level": levels, "labels": labels}
        return options | {"runs_per_label": self.replicates}

    def observation_noise(self, belief: Belief, points: Points) -> Tensor:
        # A label is the sign of the latent value plus standard normal noise.
        return torch.ones_like(points.variance)
