"""The numerical work behind a `LevelSet`: its samples, its volume and its expected errors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor
from torch.nn.functional import logsigmoid

from botorch_levelset.integration import Distributions, Domain, Sample, domain_of, focused
from botorch_levelset.integration.distribution import InputDistribution, as_laws
from botorch_levelset.integration.focus import effective_size
from botorch_levelset.integration.normal import Copula
from botorch_levelset.level_set.excursion import Excursion
from botorch_levelset.level_set.failing import FailingRegion
from botorch_levelset.level_set.part import Part
from botorch_levelset.level_set.tail import Tail
from botorch_levelset.level_set.volume import (
    JOINT_POINTS,
    Deviations,
    ExpectedVolume,
    Volume,
    affordable,
    credible_volume,
)
from botorch_levelset.models.parts.plausible import has_point_estimates, plausible_beliefs
from botorch_levelset.targets import Target
from botorch_levelset.utils.checks import as_count, check_finite, shape_of
from botorch_levelset.utils.copies import copied


@dataclass(frozen=True)
class SetEstimate:
    """An excursion set with the measure that its volumes are taken under. Samples are drawn once.

    Attributes:
        models: One for each part of the target.
        domain: The box or the distribution, if either was given.
        is_share: Whether volumes are shares of a space, and not probabilities under a distribution.
        count: How many points stand for the domain.
        point_fits: By part, a copy of each model that takes its fitted hyperparameters as known.
    """

    models: Sequence[Model]
    excursion: Excursion
    domain: Domain | None
    is_share: bool
    count: int
    seed: int
    point_fits: Mapping[int, Model]

    @classmethod
    def of(
        cls,
        models: Sequence[Model],
        target: Target,
        bounds: Tensor | None,
        distribution: Distributions | None,
        num_points: int = 2**15,
        seed: int = 0,
    ) -> Self:
        views = target.views(models)
        excursion = Excursion.of(views, target)
        domain = domain_of(excursion.parts[0].belief, bounds, distribution)
        if isinstance(domain, InputDistribution) and (read := as_laws(distribution)):
            laws, correlation = read
            with torch.inference_mode(False):  # The search for the set takes gradients through it.
                root = torch.linalg.cholesky(correlation).to(domain.median)
            domain = Copula(dict(enumerate(laws)), root).measure
        return cls(
            models=models,
            excursion=excursion,
            domain=domain,
            is_share=distribution is None,
            count=as_count("num_points", num_points, 512),
            seed=as_count("seed", seed, 0),
            point_fits={k: copied(v) for k, v in enumerate(views) if has_point_estimates(v)},
        )

    def with_regions(self, regions: Sequence[FailingRegion], failures: str) -> Self:
        """Count the regions in which runs fail as ``failures`` says."""
        return replace(self, excursion=self.excursion.with_regions(regions, failures))

    # Where the set is integrated.

    @cached_property
    def tail(self) -> Tail | None:
        """The set in standard normal space, if the distribution has a map from there."""
        if not isinstance(copula := getattr(self.domain, "place", None), Copula):
            return None
        return Tail.of(self.excursion, copula, self.seed, max(self.count // 16, 512))

    @property
    def measure(self) -> Domain:
        """The domain or, for a probability, an importance distribution that covers the set."""
        if self.domain is None:
            raise ValueError(
                "A volume needs a region: build the LevelSet with bounds or distribution."
            )
        return self.domain if self.tail is None else self.tail.measure

    @property
    def _guide(self) -> Excursion:
        """The set that says where integration points go. A tail weighs the particles anew."""
        return self.excursion if self.tail is None else self.tail.excursion

    @cached_property
    def _guided_sample(self) -> tuple[Sample, Tensor]:
        count = affordable(self.count, self.excursion)
        if self.excursion.has_views:  # A search would cost more than the sample.
            sample = self.measure.draw(count, self.seed)
        else:
            sample = focused(self.measure, self._guide.log_doubt, count, self.seed)
        return sample, self._guide.log_odds(sample.X)

    @cached_property
    def near_boundary(self) -> tuple[Sample, Tensor]:
        """A weighted sample that is dense near the boundary, with the log odds of its points."""
        sample, log_odds = self._guided_sample
        return sample, log_odds if self.tail is None else self.excursion.log_odds(sample.X)

    # Volumes.

    @cached_property
    def _deviations(self) -> Deviations:
        """Where much of the space is in doubt, a small even sample has enough points in it."""
        count = min(max(affordable(self.count, self.excursion) // 6, 256), JOINT_POINTS)
        found = None
        if self.tail is None and not self.excursion.has_views:
            sample = self.measure.draw(count, self.seed)
            log_odds = self.excursion.log_odds(sample.X)
            if effective_size(sample.weights.log() + logsigmoid(-log_odds.abs())) > count / 4:
                found = sample, log_odds
        return Deviations.of(self.excursion, *found or self._guided_sample, count, self.seed)

    @cached_property
    def _expected(self) -> ExpectedVolume:
        # A probability's draws have a long tail, so their scatter is no guide.
        doubt = float(self._deviations.values.std()) if self.tail is None else 0.0
        return ExpectedVolume.of(self._guide, self.measure, self.count, self.seed, doubt)

    @property
    def expected_volume(self) -> float:
        return float(self.excursion.weights @ self._expected.members)

    def volume(self, confidence: float) -> Volume:
        """Return the volume with its credible interval, which spans any part that is unknown."""
        if self.excursion.has_unknown:
            least, most = (each.drawn_volume(confidence) for each in self._readings)
            return Volume.spanning(least, most, self.excursion.wider)
        return self.drawn_volume(confidence)

    @cached_property
    def _readings(self) -> list[Self]:
        """The estimate with the unknown places outside the set, and with them inside it."""
        return [
            replace(self, excursion=replace(self.excursion, ends=(rule,)))
            for rule in self.excursion.readings
        ]

    def drawn_volume(self, confidence: float) -> Volume:
        """Return the volume with the interval that joint posterior draws give it."""
        by_median = self.tail is not None
        even = self.measure if self.is_share else None
        return credible_volume(
            self.excursion, self._expected, self._deviations, confidence, self.seed, by_median, even
        )

    @cached_property
    def plausible_sets(self) -> list[Excursion]:
        """The set at other hyperparameters that the runs allow, for each of the `point_fits`.

        A conservative set rests on the far tails of the posterior, which that doubt widens most.
        """
        beliefs = {k: plausible_beliefs(model, self.seed) for k, model in self.point_fits.items()}
        beliefs = {k: drawn for k, drawn in beliefs.items() if drawn}
        targets = self.excursion.target.parts
        sets = []
        for drawn in zip(*beliefs.values(), strict=False):
            parts = list(self.excursion.parts)
            for k, belief in zip(beliefs, drawn, strict=True):
                parts[k] = replace(Part.of(belief, targets[k]), is_one_of_many=True)
            sets.append(replace(self.excursion, parts=tuple(parts)))
        return sets

    # Errors.

    def expected_error(self, edge: float) -> float:
        """Return the expected volume that is wrong, if the set is cut at those log odds."""
        sample, log_odds = self.near_boundary
        return float(sample.weights @ torch.where(log_odds >= edge, -log_odds, log_odds).sigmoid())

    def signed_errors(self, truth: Callable[[Tensor], Any]) -> Tensor:
        """Return the estimate's error at each sample point, given the true function.

        It is the point's weight if it is wrongly left out, minus that if it is wrongly included,
        and otherwise zero.
        """
        sample, log_odds = self.near_boundary
        values = truth(sample.X.clone())
        target = self.excursion.target
        if isinstance(values, Mapping):
            parts = ((part, _true(values[part.output], sample.X)) for part in target.parts)
            inside = target.contains([part.gaps(column) for part, column in parts])
        elif (inside := _true(values, sample.X)).dtype != torch.bool:
            if len(target.parts) > 1:
                raise ValueError(f"truth must return bools, or a dict of {list(target.outputs)}.")
            inside = target.contains([target.parts[0].gaps(inside)])
        return sample.weights * (inside.double() - (log_odds >= 0).double())


def _true(values: Any, X: Tensor) -> Tensor:
    values = torch.as_tensor(values, device=X.device)
    if values.shape not in ((len(X),), (len(X), 1)):
        raise ValueError(
            f"truth must map a batch of {shape_of(X)} inputs to {len(X)} values, but returns "
            f"{shape_of(values)}."
        )
    check_finite("The output of truth", values)
    return values.flatten()
