"""The level set as a user asks about it."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import ModelList
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.belief.outputs import single_output
from botorch_levelset.integration import Distributions
from botorch_levelset.level_set import boundary
from botorch_levelset.level_set.boundary import Crossing
from botorch_levelset.level_set.decision.best import Best, best_design
from botorch_levelset.level_set.decision.box import largest_box
from botorch_levelset.level_set.decision.contenders import DesignProblem
from botorch_levelset.level_set.decision.costs import Costs
from botorch_levelset.level_set.decision.criterion import Summed, for_the_best
from botorch_levelset.level_set.estimate import SetEstimate
from botorch_levelset.level_set.failing import FailingRegion, check_failures
from botorch_levelset.level_set.misfit import Check
from botorch_levelset.level_set.regions import Region, conservative_log_odds, vorobev_log_odds
from botorch_levelset.level_set.tail import Tail
from botorch_levelset.level_set.volume import (
    Index,
    UnresolvedWarning,
    Volume,
)
from botorch_levelset.models.parts import defaults
from botorch_levelset.models.success import Success
from botorch_levelset.space import Space
from botorch_levelset.space.cut import Cut, column_of
from botorch_levelset.space.fidelity import shown, without_fidelity
from botorch_levelset.space.whole import space_within
from botorch_levelset.targets import Target, target_of
from botorch_levelset.targets.objective import Objective
from botorch_levelset.utils.autograd import outside_inference_mode
from botorch_levelset.utils.checks import (
    as_number,
    as_probability,
    check_finite,
    check_points,
    shape_of,
)
from botorch_levelset.utils.progress import working
from botorch_levelset.views.belief import ROUGH


@dataclass(frozen=True)
class Naming:
    """How the user knows a set's inputs and its output.

    Attributes:
        names: The columns of points that are given as a tensor.
        read: Maps the user's points to the model's inputs.
        write: Maps the model's inputs to the user's tensor, if they differ.
        candidates: The only designs, if there is such a table.
    """

    space: Space
    names: Sequence[str]
    metric: str
    read: Callable[[Any], Tensor]
    write: Callable[[Tensor], Tensor] | None = None
    candidates: Tensor | None = None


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
        target = threshold if isinstance(threshold, Target) else target_of(None, threshold, above)
        is_list = isinstance(model, ModelList) and len(target.modelled) > 1
        models = list(model.models) if is_list else [single_output(model, posterior_transform)]
        estimate = SetEstimate.of(models, target, bounds, distribution, num_points, seed)
        if failed is not None:
            failed = _checked_failed(failed, estimate.excursion.parts[0].belief.like)
        estimate = estimate.with_regions(_failing_regions(estimate, failed, bounds), failures)
        self._hold(estimate, None, failed, estimate.volume)
        self._bounds = bounds
        self.threshold: Any = target.threshold if target is threshold else threshold
        Check.of_models(models, target).warn_unless_passed()

    @classmethod
    def of(
        cls,
        estimate: SetEstimate,
        naming: Naming,
        failed: Tensor,
        interval: Callable[[float], Volume],
    ) -> Self:
        """Wrap a study's estimate. ``interval`` maps a confidence to the volume to report."""
        level_set = cls.__new__(cls)
        level_set._hold(estimate, naming, failed, interval)
        return level_set

    def _hold(
        self,
        estimate: SetEstimate,
        naming: Naming | None,
        failed: Tensor | None,
        interval: Callable[[float], Volume],
    ) -> None:
        self.estimate = estimate
        self.naming = naming
        self.failed = failed
        self._interval = interval
        self._bounds = None
        self._set = estimate.excursion
        self.threshold = self._set.target.threshold
        self.above = self._set.target.above
        if naming is not None:
            self.names = naming.names
            self.metric = naming.metric
            self._set = replace(self._set, read=naming.read)

    @cached_property
    def space(self) -> Space | None:
        """The inputs' ranges, if they are known."""
        if self.naming is not None:
            return self.naming.space
        return None if self._bounds is None else Space.of(self._bounds)

    @working("Predicting")
    def probability(self, X: Tensor) -> Tensor:
        """Return ``p`` at ``... x n x d`` points."""
        p = self._set.asked(X).sigmoid()
        return p.to(X.dtype) if isinstance(X, Tensor) else p

    def contains(self, X: Tensor) -> Tensor:
        """Return whether ``p >= 1/2``, which defines the estimated set.

        Where the answer is unknown, this is the model's extrapolation.
        """
        return self._set.asked(X) >= 0

    @working("Measuring the set")
    def volume(self, confidence: float = 0.95) -> Volume:
        """Return the set's volume, with a credible interval from joint posterior draws."""
        volume = self._interval(as_probability("confidence", confidence))
        if not volume.resolved:
            warnings.warn(
                "The sample cannot resolve the volume: too few of its points fall in the set, or "
                f"outside it. It is between {volume.lower:.6g} and {volume.upper:.6g}. Go by "
                "that. A larger num_points narrows it, unless the set is empty or full.",
                UnresolvedWarning,
                stacklevel=2,
            )
        return volume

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
        cut = _cut(self.space, [name], at, size=0)
        found, unsure = boundary.crossings(self._set, cut, confidence)
        if unsure:
            where = " or ".join(f"from {low} to {high}" for low, high in map(_rounded, unsure[:3]))
            where += ", and elsewhere" * (len(unsure) > 3)
            advice = ", except where none gives a result: failures says what that counts as"
            warnings.warn(
                f"The runs do not rule out {'more ' * bool(found)}crossings for "
                f"{cut.space.names[cut.columns[0]]!r} {where}. More runs would settle that"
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
        if (cut := _cut(self.space, flat or None, at, 32 if self._set.has_views else 128)).is_line:
            raise ValueError("A contour needs two inputs that vary. Along one, use crossings.")
        return boundary.contour(self._set, cut, math.log(p / (1 - p)))

    def reliability_index(self, confidence: float = 0.95) -> Index:
        """Return the reliability index ``-Phi^-1(volume)``.

        It is a float that also has the ``lower`` and ``upper`` ends of its interval. For a plane,
        it is the distance from the origin of standard normal space.
        """
        return Index.of_reliability(self.volume(confidence))

    def design_points(self) -> Tensor:
        """Return the ``k x d`` most probable points of the set's boundary, in the user's units.

        There is one for each part of the set that adds to the probability, the likeliest first.
        """
        X = _tail_of(self.estimate, "design_points").design_points()
        return X if self.naming is None else shown(self.naming.space, X)

    def importance(self) -> dict[str, float]:
        """Return each random input's share in the probability. They sum to one.

        It is the squared component of the boundary's normal in the inputs' normal scores, averaged
        over the set. For a plane and independent inputs, that is FORM's ``alpha^2``.
        """
        tail = _tail_of(self.estimate, "importance")
        shares = tail.importance().tolist()
        names = self.naming.space.names if self.naming else [f"x{j}" for j in range(len(shares))]
        return {names[j]: shares[j] for j in tail.copula.laws}

    def empirical_error(self) -> float:
        """Return the expected volume that `contains` gets wrong: the mean of ``min(p, 1 - p)``."""
        return self.estimate.expected_error(0.0)

    def credible_band(self, confidence: float = 0.95) -> Region:
        """Return the points whose credible interval for ``f`` holds the threshold."""
        confidence = as_probability("confidence", confidence)
        edge = math.log((1 + confidence) / (1 - confidence))
        sample, log_odds = self.estimate.near_boundary
        volume = float(sample.weights[log_odds.abs() <= edge].sum())
        return Region(min(volume, 1.0), self._set, -edge, edge)

    def vorobev_expectation(self) -> Region:
        """Return the region ``p >= a`` whose volume is the expected volume of the set."""
        sample, log_odds = self.estimate.near_boundary
        return Region(
            self.estimate.expected_volume, self._set, vorobev_log_odds(sample.weights, log_odds)
        )

    def vorobev_deviation(self, alpha: float | None = None) -> float:
        """Return the expected volume that the Vorob'ev expectation gets wrong.

        With ``alpha``, between 0 and 2, it is that of the region ``p >= 1 - alpha / 2`` instead:
        (2.22) of Lyu, Binois and Ludkovski. At one it is `empirical_error`.
        """
        if alpha is not None:
            if not 0 < (alpha := as_number("alpha", alpha)) < 2:
                raise ValueError(f"alpha must be between 0 and 2, but is {alpha:g}.")
            return self.estimate.expected_error(math.log(2 / alpha - 1))
        sample, log_odds = self.estimate.near_boundary
        return self.estimate.expected_error(vorobev_log_odds(sample.weights, log_odds))

    def conservative_set(self, confidence: float = 0.95) -> Region:
        """Return the largest region ``p >= a`` that is wholly inside the set, with that confidence.

        The method is that of Azzimonti et al., with joint posterior draws for the probability.
        For this package's models the draws allow for the doubt about fitted hyperparameters.
        """
        confidence = as_probability("confidence", confidence)
        estimate = self.estimate
        t = conservative_log_odds(
            self._set,
            estimate.measure,
            confidence,
            estimate.count // 2,
            estimate.seed,
            estimate.plausible_sets,
        )
        sample, log_odds = self.estimate.near_boundary
        # Its difference from the expected volume lies where the sample is dense.
        excess = float(sample.weights @ ((log_odds >= t).double() - log_odds.sigmoid()))
        volume = min(max(estimate.expected_volume + excess, 0.0), 1.0)
        return Region(volume if (log_odds >= t).any() else 0.0, self._set, t)

    @outside_inference_mode
    @torch.no_grad()
    @working("Finding the box")
    def box(
        self, confidence: float = 0.95, containing: Mapping[Any, Any] | None = None
    ) -> dict[str, Any]:
        """Return the largest box that lies wholly in the set, with that confidence.

        It maps each input's name to ``(lower, upper)``, or to a list of a category's values. Its
        size is measured on the inputs' own scales. If no design is sure enough, it is empty and an
        `UnresolvedWarning` says so.

        Args:
            confidence: The least probability that no point of it is outside the set.
            containing: Values of some or all of the inputs that it must hold.
        """
        confidence = as_probability("confidence", confidence)
        space = _design_space(self)
        if any(row.is_equality for each in space.constraints for row in each.linear):
            raise ValueError("No box keeps an equality. Leave one of its inputs out of the study.")
        estimate = self.estimate
        given = _held(space, containing or {})
        found = largest_box(
            self._set, estimate.plausible_sets, space, confidence, given, estimate.seed
        )
        if found is None:
            warnings.warn(
                f"No box{f' that holds {dict(containing)}' if containing else ''} is "
                f"{100 * confidence:g}% sure to lie in the set. Add runs, or lower the confidence.",
                UnresolvedWarning,
                stacklevel=2,
            )
        return {name: found[name] for name in without_fidelity(space).names} if found else {}

    @working("Finding the best design")
    def best(self, confidence: float = 0.95, **objective: Any) -> Best:
        """Return the best design that is in the set with that probability, as `Study.best` does.

        The ``objective`` is ``minimize`` or ``maximize``, a formula in the inputs, which are
        ``x0``, ``x1`` and so on unless they have names. It may name other outputs too, if
        ``outputs`` is a dict of their models, or of views of their means.
        """
        confidence = as_probability("confidence", confidence)
        best = best_design(*_design_problem(self, **objective), confidence)
        best.warn_unless_sure("add runs")
        return best

    @outside_inference_mode
    @torch.no_grad()
    def criterion_for_best(
        self, *, X_pending: Tensor | None = None, **objective: Any
    ) -> AcquisitionFunction:
        """Return a criterion for ``optimize_acqf`` that puts runs where `best` is in doubt.

        It is the log of the expected saving. For a `View`, its points are runs and not designs.
        """
        problem, known = _design_problem(self, **objective)
        criterion = Summed(*for_the_best(problem.with_effort(ROUGH), known[-32:], replicates=1)[:2])
        criterion.set_X_pending(X_pending)
        return criterion

    def error_rate(self, truth: Callable[[Tensor], Tensor]) -> float:
        """Return the volume that `contains` gets wrong, given the true mean function.

        ``truth`` maps ``N x d`` inputs to ``N`` values, or to bools that say which are in the set.
        For a joint target it returns bools, or a dict of each output's values.
        """
        return float(self.estimate.signed_errors(_of_codes(truth, self.naming)).abs().sum())

    def bias(self, truth: Callable[[Tensor], Tensor]) -> float:
        """Return the true volume less that of `contains`. ``truth`` is as for `error_rate`."""
        return float(self.estimate.signed_errors(_of_codes(truth, self.naming)).sum())


def _failing_regions(
    estimate: SetEstimate, failed: Tensor | None, bounds: Tensor | None
) -> list[FailingRegion]:
    """Return the regions without results that the failed runs make likely."""
    if failed is None or not len(failed):
        return []
    if (finished := estimate.excursion.sites) is None:
        raise ValueError(
            "failed is compared with the inputs of the runs that worked, but a "
            f"{type(estimate.models[0]).__name__} does not reveal those. Use one of this "
            "package's models, or a SingleTaskGP."
        )
    X = torch.cat([finished, failed.to(finished)])
    box = X if bounds is None else torch.cat([X, bounds.to(X)])
    success = Success.of(finished, failed.to(X), defaults.normalize(box), is_discrete=False)
    region = FailingRegion(success, range(len(estimate.models)))
    return [region] if region.is_likely else []


def _cut(
    space: Space | None, names: Sequence[Any] | None, at: Mapping[Any, Any] | None, size: int
) -> Cut:
    return Cut.exactly(_with_ranges(space), names, at, size)


def _with_ranges(space: Space | None) -> Space:
    if space is None:
        raise ValueError("That needs the inputs' ranges: build the LevelSet with bounds.")
    return space


def _design_space(found: LevelSet) -> Space:
    """Return the inputs, with the integers and categories of a plain model whole."""
    space = _with_ranges(found.space)
    if found.naming is not None:
        return space
    return space_within(
        space.bounds, found.estimate.excursion.parts[0].belief.whole_in(space.bounds)
    )


def _design_problem(
    found: LevelSet,
    minimize: str | None = None,
    maximize: str | None = None,
    outputs: Mapping[str, Model] | None = None,
) -> tuple[DesignProblem, Tensor]:
    """Return the search for the best design in a set, and the designs of the runs so far."""
    space = _design_space(found)
    outputs = outputs or {}
    if (objective := Objective.of(minimize, maximize, space, (), [*outputs], are_all=True)) is None:
        raise ValueError(f'Say what is best, as in minimize="{space.names[0]}".')
    estimate = found.estimate
    costs = Costs(objective, {name: single_output(outputs[name]) for name in objective.outputs})
    sites = estimate.excursion.sites
    known = space.bounds[:0] if sites is None else sites[-256:]
    table = None if found.naming is None else found.naming.candidates
    return DesignProblem(space, estimate.excursion, costs, table, estimate.seed), known


def _held(space: Space, values: Mapping[Any, Any]) -> Tensor:
    """Return the codes of the values that are given, and NaN for the other inputs."""
    if not isinstance(values, Mapping):
        raise TypeError(f"containing must be a dict of inputs and values, but is {values!r}.")
    codes = torch.full_like(space.bounds[0], torch.nan, dtype=torch.float64)
    for name, value in values.items():
        parameter = space.parameters[j := column_of(space, name)]
        with suppress(TypeError, ValueError):
            codes[j] = parameter.encode(value)
        lower, upper = parameter.limits
        if not lower <= codes[j] <= upper or parameter.rounded(codes[j]) != codes[j]:
            raise ValueError(f"containing has {name} = {value!r}, but that input is {parameter}.")
    return codes


def _tail_of(estimate: SetEstimate, method: str) -> Tail:
    if estimate.tail is None:
        raise ValueError(
            f"{method} needs the inputs' distribution, as laws with quantile functions or as a "
            "multivariate normal."
        )
    return estimate.tail


def _of_codes(truth: Callable[[Tensor], Any], naming: Naming | None) -> Callable[[Tensor], Any]:
    """Return the user's true function as one of the model's inputs."""
    # Called directly, a BoTorch test problem would add its noise.
    truth = getattr(truth, "evaluate_true", truth)
    write = None if naming is None else naming.write
    return truth if write is None else lambda X: truth(write(X))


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
