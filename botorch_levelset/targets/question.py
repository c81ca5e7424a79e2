"""A target about designs: over uncontrolled inputs, or with a best design to find."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from botorch.models.model import Model
from scipy.special import ndtri
from torch import Tensor

from botorch_levelset.targets.base import Target
from botorch_levelset.targets.limits import RAREST
from botorch_levelset.targets.objective import Objective
from botorch_levelset.targets.parts import Everywhere, Mean, Probability
from botorch_levelset.targets.rules import Rule, Side
from botorch_levelset.utils.tensors import in_chunks, sobol
from botorch_levelset.views.model import ViewModel
from botorch_levelset.views.summarised import Summarised
from botorch_levelset.views.uncontrolled import Uncontrolled

AVERAGED = 256


def reach_for(target: Target) -> float:
    """Return the normal score beyond which a law's tail is too little to move the answer."""
    shares = [part.summary.share or 0.5 for part in target.parts]
    if min(shares) < 0.99 * RAREST:
        raise ValueError(
            f"Over uncontrolled inputs a quantile needs a share from {RAREST:g} to 1 - {RAREST:g}, "
            f"but the target is the set {target}. For the extreme itself, use worst."
        )
    return max(1.25 - float(ndtri(min(shares))), 4.0)


def is_about_designs(target: Target) -> bool:
    """Whether it needs a `Question` even with no uncontrolled input and no objective."""
    return any(len(part.outputs) > 1 or isinstance(part, Probability) for part in target.parts)


@dataclass(frozen=True)
class Question(Target):
    """What was ``asked``, with each part a view of the models of its outputs.

    An output has one model for all its summaries. That is judged near the threshold if there is
    just one and no mean is needed, since only the runs' sides of it then matter.
    """

    asked: Target
    uncontrolled: Uncontrolled
    objective: Objective | None = field()
    seed: int = field()

    def __post_init__(self) -> None:
        vars(self).update(above=self.asked.above, output=self.asked.output)

    @property
    def thresholds(self) -> tuple[float, ...]:
        return self.asked.thresholds

    @property
    def parts(self) -> tuple[Target, ...]:
        return self.asked.parts if self.asked.is_set or self.objective is None else ()

    @property
    def rule(self) -> Rule:
        return self.asked.rule if self.asked.is_set else True

    @property
    def is_composite(self) -> bool:
        return bool(len(self.uncontrolled)) or self.asked.is_composite

    def in_words(self, side: Side) -> str:
        return self.asked.in_words(side)

    def _is_direct(self, part: Target) -> bool:
        return not len(self.uncontrolled) and not isinstance(part, Probability)

    @cached_property
    def _summarised(self) -> dict[str, Target]:
        """What the model of each output that is read through a view is judged on."""
        cuts: dict[str, set[tuple[float, bool]]] = {}
        everywhere = () if self.objective is None else self.objective.outputs
        for part in (each for each in self.parts if not self._is_direct(each)):
            own = tuple(zip(part.thresholds, (not tie for tie in part.ties), strict=True))
            everywhere += part.outputs * part.summary.quantity.is_output
            for name in part.outputs:
                found = part.cuts_of(name) if isinstance(part, Probability) else own
                cuts.setdefault(name, set()).update(found)
        modelled: dict[str, Target] = {k: Mean(tuple(sorted(v)), k) for k, v in cuts.items()}
        for name in everywhere:
            levels = tuple(sorted(level for level, _ in cuts.get(name, ())))
            modelled[name] = Everywhere((), name, levels)
        return modelled

    @cached_property
    def modelled(self) -> tuple[Target, ...]:
        return (*filter(self._is_direct, self.parts), *self._summarised.values())

    def model_of(self, output: str, models: Sequence[Model]) -> Model:
        """Return the model of an output that its summaries are made from."""
        return models[max(k for k, each in enumerate(self.modelled) if each.output == output)]

    def view_of(self, summary: Summarised, models: Sequence[Model]) -> Model:
        """Return a summary of those models of its outputs, as a model of designs."""
        if summary.quantity.is_output and not len(self.uncontrolled):
            return models[0]
        return ViewModel(summary.belief(models, self.uncontrolled, self.seed))

    def views(self, models: Sequence[Model]) -> list[Model]:
        return [
            part.view(models[self.modelled.index(part)])
            if self._is_direct(part)
            else self.view_of(part.summary, [self.model_of(k, models) for k in part.outputs])
            for part in self.parts
        ]

    def means(self, models: Sequence[Model]) -> dict[str, Model]:
        """Return a model of the mean of each of the objective's outputs."""
        names = () if self.objective is None else self.objective.outputs
        return {k: self.view_of(Summarised.mean(), [self.model_of(k, models)]) for k in names}

    def averaged(self, function: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
        """Return the mean of a function of runs at each of ``N x d`` designs."""
        if not len(X) or not len(self.uncontrolled):
            return function(X) if len(X) else X[:, 0]
        U = torch.special.ndtri(sobol(AVERAGED, X, self.seed, dim=len(self.uncontrolled)))

        def mean(designs: Tensor) -> Tensor:
            runs = self.uncontrolled.runs(designs.unsqueeze(1), U).flatten(end_dim=1)
            return function(runs).view(len(designs), -1).mean(-1)

        return in_chunks(mean, X, 16 * AVERAGED)

    def __str__(self) -> str:
        if self.objective is None:
            return str(self.asked)
        return f"{self.objective}{f' {self.asked}' * self.asked.is_set}"
