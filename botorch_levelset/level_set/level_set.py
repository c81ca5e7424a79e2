"""The level set as a user asks about it."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import ModelList
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset._checks import (
    as_count,
    as_number,
    as_probability,
    check_finite,
    check_points,
    shape_of,
)
from botorch_levelset._copies import copied
from botorch_levelset.belief.outputs import single_output
from botorch_levelset.integration import Distributions, Domain, Sample, domain_of, focused
from botorch_levelset.integration.distribution import InputDistribution, as_laws
from botorch_levelset.integration.normal import Copula
from botorch_levelset.level_set import boundary
from botorch_levelset.level_set.boundary import Crossing
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.level_set.failing import FailingRegion, check_failures
from botorch_levelset.level_set.misfit import Check
from botorch_levelset.level_set.part import Part
from botorch_levelset.level_set.regions import Region, conservative_log_odds, vorobev_log_odds
from botorch_levelset.level_set.tail import Tail
from botorch_levelset.level_set.volume import (
    ExpectedVolume,
    Index,
    UnresolvedWarning,
    Volume,
    affordable,
    credible_volume,
)
from botorch_levelset.models import defaults
from botorch_levelset.models.plausible import has_point_estimates, plausible_beliefs
from botorch_levelset.models.success import Success
from botorch_levelset.space import Space
from botorch_levelset.space.cut import Cut
from botorch_levelset.targets import Target, target_of


class LevelSet:
    """The set ``f >= threshold``, or ``f <= threshold`` with ``above=False``.

    It is a snapshot of the model: later fits do not change it. Below, ``p(x)`` is the posterior
    probability that ``x`` is in the set. A `MisfitWarning` says if the runs contradict the model.

    Args:
        model: A single-output model.
        threshold: The level, in the user's units.
        bounds: The ``2 x d`` box that volumes are shares of.
        distribution: The inputs' distribution. If given, volumes are probabilities under it.
        above: Which side of the threshold the set is on.
        failed: The ``m x d`` inputs of runs that gave no result. With the model's own inputs they
            show whether there is a region in which none does.
        failures: What such a region counts as: ``"outside"`` the set, ``"inside"`` it, or
            ``"unknown"``, where ``p`` is a half. Failures that strike at random change nothing.
        num_points: How many points stand for the box or the distribution. The volume of a
            rare set takes eight times as many.
        seed: Scrambles the points and seeds the draws.
        posterior_transform: Picks or combines the outputs of a model that has several.

    Example:
        >>> import torch
        >>> from botorch_levelset import LevelSet, fit_model
        >>> from botorch_levelset.models import KrigingGP
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> answer = LevelSet(fit_model(KrigingGP(X, X**2)), threshold=0.25, bounds=X[[0, -1]])
        >>> answer.contains(X.new_tensor([[0.4], [0.6]])).tolist()
        [False, True]
    """

    def __init__(
        self,
        model: Model,
        threshold: float | Target,
        bounds: Tensor | None = None,
        *,
        distribution: Distributions | None = None,
        above: bool = True,
        failed: Tensor | None = None,
        failures: str = "unknown",
        num_points: int = 2**15,
        seed: int = 0,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        if threshold is None:
            raise TypeError("threshold must be one number, but is None.")
        check_failures(failures)
        is_target = isinstance(threshold, Target)
        target = threshold if isinstance(threshold, Target) else target_of(None, threshold, above)
        is_list = isinstance(model, ModelList) and len(target.parts) > 1
        self._models = (
            list(model.models) if is_list else [single_output(model, posterior_transform)]
        )
        self._views = target.views(self._models)
        self._set = Excursion.of(self._views, target)
        self._fitted = {
            k: copied(view) for k, view in enumerate(self._views) if has_point_estimates(view)
        }
        belief = self._set.parts[0].belief
        self._region = domain_of(belief, bounds, distribution)
        if isinstance(self._region, InputDistribution) and (read := as_laws(distribution)):
            with torch.inference_mode(False):  # The search for the set takes gradients through it.
                root = torch.linalg.cholesky(read[1]).to(self._region.median)
            self._region = Copula(dict(enumerate(read[0])), root).measure
        self._count = as_count("num_points", num_points, 512)
        self._seed = as_count("seed", seed, 0)
        self.threshold: Any = target.threshold if is_target else threshold
        self.above = target.above
        self._bounds = bounds
        self._distribution = distribution
        self._failed = None if failed is None else _checked_failed(failed, belief.like)
        self._set = self._set.with_regions(self._failing_regions(), failures)
        self._check().warn_unless_passed()

    def _failing_regions(self) -> list[FailingRegion]:
        """Return the regions without results that the runs make likely."""
        failed, finished = self._failed, self._set.sites
        if failed is None or not len(failed):
            return []
        if finished is None:
            raise ValueError(
                "failed is compared with the inputs of the runs that worked, but a "
                f"{type(self._models[0]).__name__} does not reveal those. Use one of this "
                "package's models, or a SingleTaskGP."
            )
        X = torch.cat([finished, failed.to(finished)])
        box = X if self._bounds is None else torch.cat([X, self._bounds.to(X)])
        success = Success.of(finished, failed.to(X), defaults.normalize(box), is_discrete=False)
        region = FailingRegion(success, range(len(self._models)))
        return [region] if region.is_likely else []

    @property
    def _is_even(self) -> bool:
        """Whether volumes are shares of a space, and not probabilities under the user's laws."""
        return self._distribution is None

    def _check(self) -> Check:
        return Check.of_parts(self._views, self._set.target)

    def probability(self, X: Tensor) -> Tensor:
        """Return ``p`` at ``... x n x d`` points."""
        p = self._set.asked(X).sigmoid()
        return p.to(X.dtype) if isinstance(X, Tensor) else p

    def contains(self, X: Tensor) -> Tensor:
        """Return whether ``p >= 1/2``: the estimated set. Where it is unknown, that is the
        model's extrapolation."""
        return self._set.asked(X) >= 0

    def volume(self, confidence: float = 0.95) -> Volume:
        """Return the set's volume, with a credible interval from joint posterior draws."""
        volume = self._volume(as_probability("confidence", confidence))
        if not volume.resolved:
            warnings.warn(
                "The sample cannot resolve the volume: too few of its points fall in the set, or "
                f"outside it. It is between {volume.lower:.6g} and {volume.upper:.6g}. Go by "
                "that. A larger num_points narrows it, unless the set is empty or full.",
                UnresolvedWarning,
                stacklevel=2,
            )
        return volume

    def _volume(self, confidence: float) -> Volume:
        if self._set.has_unknown:
            least, most = (each._drawn_volume(confidence) for each in self._readings)
            return Volume.spanning(least, most, self._set.wider)
        return self._drawn_volume(confidence)

    @cached_property
    def _readings(self) -> list[Self]:
        """This answer with the unknown places outside the set, and with them inside it."""
        readings = []
        for rule in self._set.readings:
            other = copy(self)
            other._set = replace(self._set, ends=(rule,))
            for name in ("_tail", "_in_focus", "_in_doubt", "_expected"):
                vars(other).pop(name, None)
            readings.append(other)
        return readings

    def _drawn_volume(self, confidence: float) -> Volume:
        by_median = self._tail is not None
        sample, log_odds = self._in_focus
        even = self._measure if self._is_even else None
        return credible_volume(
            self._set, self._expected, sample, log_odds, confidence, self._seed, by_median, even
        )

    def crossings(
        self, name: str | int, at: Mapping[Any, Any] | None = None, confidence: float = 0.95
    ) -> list[Crossing]:
        """Return the places along one input where the set begins or ends, in rising order.

        Each has an ``estimate`` between ``lower`` and ``upper``. There may be none. If some could
        hide where the model is in doubt, an `UnresolvedWarning` says where.

        Args:
            name: The input that varies, by name or index.
            at: The value of each other input.
            confidence: That of the intervals.
        """
        confidence = as_probability("confidence", confidence)
        cut = Cut.exactly(self._space, [name], at, size=0)
        found, unsure = boundary.crossings(self._set, cut, confidence)
        if unsure:
            where = " or ".join(f"from {low} to {high}" for low, high in map(_rounded, unsure[:3]))
            where += ", and elsewhere" * (len(unsure) > 3)
            advice = ", except where none gives a result: failures says what that counts as"
            warnings.warn(
                f"The runs do not rule out {'more ' * bool(found)}crossings for "
                f"{self._space.names[cut.columns[0]]!r} {where}. More runs would settle that"
                f"{advice * self._set.has_unknown}.",
                UnresolvedWarning,
                stacklevel=2,
            )
        return found

    def contour(
        self,
        *names: str | int | Sequence[str | int],
        at: Mapping[Any, Any] | None = None,
        probability: float = 0.5,
    ) -> list[Tensor]:
        """Return the set's boundary in the plane of two inputs, as ``n x 2`` lines.

        A closed line ends where it began. Integers are taken as real numbers here.

        Args:
            names: The two inputs, in the order of the columns. By default, those that are not held.
            at: The value of each other input.
            probability: The value of ``p`` to follow: 0.025 and 0.975 bound the credible band.
        """
        p = as_probability("probability", probability)
        flat = [k for each in names for k in ([each] if isinstance(each, str | int) else each)]
        if (cut := Cut.exactly(self._space, flat or None, at, size=128)).is_line:
            raise ValueError("A contour needs two inputs that vary. Along one, use crossings.")
        return boundary.contour(self._set, cut, math.log(p / (1 - p)))

    @cached_property
    def _space(self) -> Space:
        if self._bounds is None:
            raise ValueError("That needs the inputs' ranges: build the LevelSet with bounds.")
        return Space.of(self._bounds)

    def reliability_index(self, confidence: float = 0.95) -> Index:
        """Return ``-Phi^-1(volume)``: a float that also has the ``lower`` and ``upper`` ends of its
        interval. For a plane, it is the distance from the origin of standard normal space."""
        return Index.of_reliability(self.volume(confidence))

    def design_points(self) -> Tensor:
        """Return the ``k x d`` likeliest points of the set's boundary, one for each of its parts
        that adds to the probability, and the likeliest first. They are in the user's units."""
        return self._in_normal_space("design_points").design_points()

    def importance(self) -> dict[str, float]:
        """Return each random input's share in the probability. They sum to one.

        It is the squared component of the boundary's normal in the inputs' normal scores, averaged
        over the set. For a plane and independent inputs, that is FORM's ``alpha^2``.
        """
        tail = self._in_normal_space("importance")
        shares = tail.importance().tolist()
        names = getattr(self, "names", None) or [f"x{j}" for j in range(len(shares))]
        return {names[j]: shares[j] for j in tail.copula.laws}

    def empirical_error(self) -> float:
        """Return the expected volume that `contains` gets wrong: the mean of ``min(p, 1 - p)``."""
        return self._expected_mismatch(0.0)

    def credible_band(self, confidence: float = 0.95) -> Region:
        """Return the points whose credible interval for ``f`` holds the threshold."""
        confidence = as_probability("confidence", confidence)
        edge, (sample, log_odds) = math.log((1 + confidence) / (1 - confidence)), self._in_doubt
        volume = float(sample.weights[log_odds.abs() <= edge].sum())
        return Region(min(volume, 1.0), self._set, -edge, edge)

    def vorobev_expectation(self) -> Region:
        """Return the region ``p >= a`` whose volume is the expected volume of the set."""
        sample, log_odds = self._in_doubt
        return Region(self._mean, self._set, vorobev_log_odds(sample.weights, log_odds))

    def vorobev_deviation(self, alpha: float | None = None) -> float:
        """Return the expected volume that the Vorob'ev expectation gets wrong.

        With ``alpha``, between 0 and 2, it is that of the region ``p >= 1 - alpha / 2`` instead:
        (2.22) of Lyu, Binois and Ludkovski. At one it is `empirical_error`.
        """
        if alpha is not None:
            if not 0 < (alpha := as_number("alpha", alpha)) < 2:
                raise ValueError(f"alpha must be between 0 and 2, but is {alpha:g}.")
            return self._expected_mismatch(math.log(2 / alpha - 1))
        sample, log_odds = self._in_doubt
        return self._expected_mismatch(vorobev_log_odds(sample.weights, log_odds))

    def conservative_set(self, confidence: float = 0.95) -> Region:
        """Return the largest region ``p >= a`` that is wholly inside the set, with that confidence.

        The method is that of Azzimonti et al., with joint posterior draws for the probability.
        For this package's models the draws allow for the doubt about fitted hyperparameters.
        """
        confidence = as_probability("confidence", confidence)
        t = conservative_log_odds(
            self._set, self._measure, confidence, self._count // 2, self._seed, self._plausible
        )
        sample, log_odds = self._in_doubt
        # Its difference from the expected volume lies where the sample is dense.
        excess = float(sample.weights @ ((log_odds >= t).double() - log_odds.sigmoid()))
        volume = min(max(self._mean + excess, 0.0), 1.0) if (log_odds >= t).any() else 0.0
        return Region(volume, self._set, t)

    @cached_property
    def _plausible(self) -> list[Excursion]:
        """The set at other hyperparameters that the runs allow, if the models take theirs as known.

        A region rests on the far tails of the posterior, which that doubt widens most.
        """
        beliefs = {k: plausible_beliefs(model, self._seed) for k, model in self._fitted.items()}
        beliefs = {k: drawn for k, drawn in beliefs.items() if drawn}
        sets = []
        for drawn in zip(*beliefs.values(), strict=False):
            parts = list(self._set.parts)
            for k, belief in zip(beliefs, drawn, strict=True):
                parts[k] = replace(Part.of(belief, self._set.target.parts[k]), is_one_of_many=True)
            sets.append(replace(self._set, parts=tuple(parts)))
        return sets

    def error_rate(self, truth: Callable[[Tensor], Tensor]) -> float:
        """Return the volume that `contains` gets wrong, given the true mean function.

        ``truth`` maps ``N x d`` inputs to ``N`` values, or to bools that say which are in the set.
        For a joint target it returns bools, or a dict of each output's values.
        """
        return float(self._signed_errors(truth).abs().sum())

    def bias(self, truth: Callable[[Tensor], Tensor]) -> float:
        """Return the true volume less that of `contains`. ``truth`` is as for `error_rate`."""
        return float(self._signed_errors(truth).sum())

    @property
    def _measure(self) -> Domain:
        if self._region is None:
            raise ValueError(
                "A volume needs a region: build the LevelSet with bounds or distribution."
            )
        return self._region if self._tail is None else self._tail.measure

    @cached_property
    def _tail(self) -> Tail | None:
        if not isinstance(copula := getattr(self._region, "place", None), Copula):
            return None
        return Tail.of(self._set, copula, self._seed, max(self._count // 16, 512))

    def _in_normal_space(self, name: str) -> Tail:
        if self._tail is None:
            raise ValueError(
                f"{name} needs the inputs' distribution, as laws with quantile functions or as a "
                "multivariate normal."
            )
        return self._tail

    @cached_property
    def _in_focus(self) -> tuple[Sample, Tensor]:
        """A sample that is dense near the boundary, with its log odds by `_focus`."""
        count = affordable(self._count, self._set)
        sample = focused(self._measure, self._focus.log_doubt, count, self._seed)
        return sample, self._focus.log_odds(sample.X)

    @cached_property
    def _in_doubt(self) -> tuple[Sample, Tensor]:
        """That sample, with the set's own log odds."""
        sample, log_odds = self._in_focus
        return sample, log_odds if self._tail is None else self._set.log_odds(sample.X)

    @cached_property
    def _expected(self) -> ExpectedVolume:
        return ExpectedVolume.of(self._focus, self._measure, self._count, self._seed)

    @property
    def _mean(self) -> float:
        return float(self._set.weights @ self._expected.members)

    @property
    def _focus(self) -> Excursion:
        """The set that says where integration points go."""
        return self._set if self._tail is None else self._tail.excursion

    def _expected_mismatch(self, edge: float) -> float:
        sample, log_odds = self._in_doubt
        return float(sample.weights @ torch.where(log_odds >= edge, -log_odds, log_odds).sigmoid())

    def _signed_errors(self, truth: Callable[[Tensor], Tensor]) -> Tensor:
        sample, log_odds = self._in_doubt
        # Called directly, a BoTorch test problem would add its noise.
        values = getattr(truth, "evaluate_true", truth)(sample.X.clone())
        target = self._set.target
        if isinstance(values, Mapping):
            parts = ((part, _true(values[part.output], sample.X)) for part in target.parts)
            inside = target.contains([part.gaps(column) for part, column in parts])
        elif (inside := _true(values, sample.X)).dtype != torch.bool:
            if len(target.parts) > 1:
                raise ValueError(f"truth must return bools, or a dict of {list(target.outputs)}.")
            inside = target.contains([target.parts[0].gaps(inside)])
        return sample.weights * (inside.double() - (log_odds >= 0).double())


def _checked_failed(failed: Tensor, like: Tensor | None) -> Tensor:
    check_points("failed", failed, like)
    check_finite("failed", failed)
    if failed.dim() > 2:
        raise ValueError(
            f"failed must have one row for each run, but has shape {shape_of(failed)}."
        )
    return failed.detach().clone()


def _rounded(values: Sequence[Any]) -> list[str]:
    return [f"{each:.4g}" if isinstance(each, float) else repr(each) for each in values]


def _true(values: Any, X: Tensor) -> Tensor:
    values = torch.as_tensor(values, device=X.device)
    if values.shape not in ((len(X),), (len(X), 1)):
        raise ValueError(
            f"truth must map a batch of {shape_of(X)} inputs to {len(X)} values, but returns "
            f"{shape_of(values)}."
        )
    check_finite("The output of truth", values)
    return values.flatten()
