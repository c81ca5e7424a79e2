"""The integrated mean squared error by a Hilbert-space approximation (Zhu and Li)."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.acquisition.base import LogCriterion, single_gp
from botorch_levelset.acquisition.box.closed_form import average_fall
from botorch_levelset.acquisition.box.expansion import Expansion
from botorch_levelset.acquisition.box.resolution import Resolution
from botorch_levelset.acquisition.box.sine_gram import SineGram
from botorch_levelset.acquisition.hints import LossIntegral, SearchHints
from botorch_levelset.acquisition.look_ahead import PlannedRuns, Replication
from botorch_levelset.integration import Box
from botorch_levelset.kernels.spectral import density_of
from botorch_levelset.utils.checks import as_count, as_probability, check_bounds, check_choice
from botorch_levelset.utils.tensors import sobol_to_the_faces
from botorch_levelset.utils.traits import Trait


class HSGPIMSE(LogCriterion):
    """`IMSE` over a box, for any stationary kernel with a spectral density.

    Under the integral, the kernel is replaced by ``m`` sines per input on a box ``L`` times as
    wide. Candidates must lie in ``bounds``.

    Args:
        model: An exact or Laplace GP whose input transform, if any, shifts and scales.
        bounds: The ``2 x d`` box.
        tolerance: ``m`` and ``L`` grow until the error is below this share of the largest value.
        rule: ``"paper"`` takes ``m = 20 d + 0.1 log(n) / l`` and ``L = 1 + 0.5 l log(n)`` instead,
            with the lengthscale ``l`` in half-widths. Without noise, that is far too coarse.
        m: Your own number of sines, for all inputs or for each. It needs ``L``.
        L: Your own widths, above one. They should leave several lengthscales on each side.
        X_pending: ``p x d`` runs that have been started but have not returned.
        replicates: How many times each point will be run.
        posterior_transform: Picks or combines the outputs of a model that has several.

    Example:
        >>> import torch
        >>> from botorch_levelset import acquisition, fit_model, models
        >>> X = torch.tensor([[0.0], [0.1], [0.2], [0.9], [1.0]], dtype=torch.float64)
        >>> model = fit_model(models.KrigingGP(X, (4 * X).cos()))
        >>> criterion = acquisition.HSGPIMSE(model, bounds=X[[0, -1]])
        >>> bool(criterion(X.new_tensor([[[0.4]]])) > criterion(X.new_tensor([[[0.05]]])))
        True
    """

    traits = Trait.EVEN_WEIGHTS | Trait.BOX_ONLY

    def __init__(
        self,
        model: Model,
        bounds: Tensor,
        *,
        tolerance: float = 0.01,
        rule: str = "tolerance",
        m: int | Sequence[int] | None = None,
        L: float | Sequence[float] | None = None,
        X_pending: Tensor | None = None,
        replicates: Replication = 1,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        super().__init__(single_gp(model, posterior_transform), replicates)
        check_bounds(bounds, self.belief.train_X)
        expansion = Expansion.of(self.belief, bounds)
        if expansion is None:
            raise UnsupportedError(
                "HSGPIMSE needs one GP on function values alone, with at most a linear trend, the "
                f"exact look-ahead and inputs that are only shifted and scaled. For this "
                f"{type(model).__name__}, use IMSE."
            )
        density_of(expansion.belief.prior.covariance, expansion.box[0])  # Refuses if there is none.
        check_choice("rule", rule, ("tolerance", "paper"))
        if (m is None) != (L is None) or (m is not None and rule == "paper"):
            raise ValueError('Pass both m and L, or rule="paper", or neither.')
        self._expansion = expansion
        self._box = Box(bounds.detach().clone())
        self._tolerance = as_probability("tolerance", tolerance)
        self._size: tuple[list[int], Tensor] | None = None
        if rule == "paper":
            self._size = _paper_rule(expansion)
        elif m is not None and L is not None:
            self._size = _given(m, L, expansion.box)
        else:
            self._resolution = Resolution.coarse(expansion)
        self.set_X_pending(X_pending)

    @property
    def m(self) -> list[int]:
        """The number of sines along each input."""
        return [axis.m for axis in self._gram.axes]

    @property
    def L(self) -> list[float]:
        """The width of their box along each input, as a multiple of that of ``bounds``."""
        return [float(axis.L / axis.B) for axis in self._gram.axes]

    def _check_inside(self, name: str, X: Tensor) -> None:
        """Beyond the padding the sines repeat, and would give plausible but wrong values."""
        if not (self._box.to_unit(X.detach()) - 0.5).abs().max() <= 0.501:
            raise ValueError(f"HSGPIMSE needs {name} inside its bounds. Widen them, or use IMSE.")

    def _check_pending(self, X_pending: Tensor) -> None:
        super()._check_pending(X_pending)
        if len(X_pending):
            self._check_inside("X_pending", X_pending)

    def search_hints(self) -> SearchHints:
        return replace(super().search_hints(), updates_by_rank_one=self._has_plain_runs)

    def loss_integral(self, runs: int, most: int) -> LossIntegral:
        return LossIntegral.of_variance(self.ahead, self._box, runs, most)

    def _prepare(self) -> None:
        expansion = self._expansion.given(self.pending_belief)
        if self._size is not None:
            self._gram = SineGram.of(expansion, *self._size)
            return
        # Points where the variance is high, on the faces too, and a few ordinary ones.
        X = self._box.from_unit(sobol_to_the_faces(256, self._box.bounds, seed=0))
        highest = self.ahead.marginals(X)[1][:, 0].topk(12).indices
        probes = PlannedRuns.at(
            self.ahead, torch.cat([X[highest], X[:12]]).unsqueeze(-2), self.replicates
        )
        self._resolution, self._gram = self._resolution.refined(expansion, probes, self._tolerance)
        share = float(self._gram.share_of_variance().mean())
        if not 0.45 < share < 1.5:  # The usual slip is a factor of 2 pi for each input.
            raise ValueError(
                f"The kernel's spectral density accounts for {share:.3g} times its variance. It "
                "must be the integral of k(h) exp(-i omega . h), with no factor of 2 pi."
            )

    @property
    def _width(self) -> int:
        return self._gram.width

    def _log_value(self, runs: PlannedRuns) -> Tensor:
        self._check_inside("candidates", runs.points.X)
        return self._log_of(average_fall(self._gram, runs)[:, 0])


def _paper_rule(expansion: Expansion) -> tuple[list[int], Tensor]:
    lengthscale = getattr(expansion.belief.prior.covariance, "lengthscale", None)
    if lengthscale is None:
        raise UnsupportedError('rule="paper" needs a kernel with one lengthscale for each input.')
    scale = 2 * lengthscale[0] / expansion.box.diff(dim=0)[0].abs()
    log_n = math.log(max(len(expansion.belief.sites), 2))
    return (20 * len(scale) + 0.1 * log_n / scale).ceil().long().tolist(), 1 + 0.5 * scale * log_n


def _given(
    m: int | Sequence[int], L: float | Sequence[float], box: Tensor
) -> tuple[list[int], Tensor]:
    d = box.shape[-1]
    m = m.tolist() if isinstance(m, Tensor) else m
    L = L.tolist() if isinstance(L, Tensor) else L
    counts = [as_count("m", each) for each in (m if isinstance(m, Sequence) else [m] * d)]
    widths = box.new_tensor(L if isinstance(L, Sequence) else [L] * d)
    if len(counts) != d or len(widths) != d or not (widths.isfinite() & (widths > 1)).all():
        raise ValueError(
            f"m and L must each be one number or {d}, with L above 1, but are {m} and {L}."
        )
    return counts, widths
