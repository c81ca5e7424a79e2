"""A model for each part of a study's target."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from botorch.models import ModelList
from botorch.models.model import Model

from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.surrogate import Choice, Fit, Surrogate
from botorch_levelset.policy.updates import PlanningModel
from botorch_levelset.readout.surprises import Surprises
from botorch_levelset.storage.results import Results
from botorch_levelset.targets import Surface


def as_one(models: Sequence[Model]) -> Model:
    return models[0] if len(models) == 1 else ModelList(*models)


class Surrogates:
    """A `Surrogate` for each mean and each quantile in the target. Methods take all the results."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.each = [*map(Surrogate, settings.modelled)]
        self.spec = self.each[0].builder.spec
        self._surfaces: dict[str, Surrogate] = {}

    def _with(self, results: Results) -> list[tuple[Surrogate, Results]]:
        return [*zip(self.each, results.by_model(self._settings.target), strict=True)]

    def _with_some(self, results: Results) -> list[tuple[Surrogate, Results]]:
        pairs = self._with(results)
        for part, (_, own) in zip(self._settings.target.modelled, pairs, strict=True):
            if len(results) and not len(own):
                raise RuntimeError(f"No run has a value for {part.output!r} yet.")
        return pairs

    def fitted(self, results: Results) -> list[Model]:
        return [each.fit_to(own).model for each, own in self._with_some(results)]

    def refit(self, results: Results) -> list[Fit]:
        return [each.refit(own) for each, own in self._with_some(results)]

    def users_copies(self, results: Results) -> list[Model]:
        return [each.fit_to(own).users_copy for each, own in self._with_some(results)]

    def updated(self, results: Results) -> list[PlanningModel]:
        return [each.updated(own) for each, own in self._with(results)]

    def forecasts(self, results: Results) -> list[Surprises | None]:
        return [each.forecasts(own) for each, own in self._with(results)]

    def choice(self, results: Results) -> Choice:
        choices = [each.fit_to(own).choice for each, own in self._with_some(results)]
        if len(choices) == 1:
            return choices[0]
        pairs = zip(self._settings.target.modelled, choices, strict=True)
        return Choice("one for each output", " ".join(f"For {a}, {b}" for a, b in pairs))

    def of_surface(self, output: str, results: Results) -> Model:
        """Return the default model of one output's whole surface, given its results."""
        settings = self._settings
        surface = Surface(output=output)
        if output not in self._surfaces:
            about = settings.about(surface)
            self._surfaces[output] = Surrogate(replace(about, model="auto", gradients=False))
        return self._surfaces[output].fit_to(results.censored(surface)).users_copy

    def snapshot(self) -> dict[str, Any]:
        first, *others = (each.snapshot() for each in self.each)
        return {"model": first} | ({"other_models": others} if others else {})

    def restore(self, state: Mapping[str, Any], results: Results) -> None:
        others = state.get("other_models")
        self._surfaces = {}
        stored = iter([state.get("model"), *(others if isinstance(others, list) else ())])
        for each, own in self._with(results):
            each.restore(next(stored, None), own)

    def check_outputs(self, results: Results, rows: Sequence[int] | None = None) -> None:
        """``rows`` are the user's numbers for the results, which an error then names."""
        target = self._settings.target
        Y = results.Y
        if rows is not None:
            Y = Y.new_ones(max(rows) + 1, Y.shape[-1]).index_copy(0, Y.new_tensor(rows).long(), Y)
        for each, part in zip(self.each, target.modelled, strict=True):
            column = Y[:, target.outputs.index(part.output), None]
            each.builder.check_outputs(column.masked_fill(column.isnan(), 1))

    def check_results(self, results: Results) -> None:
        for each, own in self._with(results):
            if len(own):
                each.builder.check_results(own)
