"""What there is to draw: a model with its space and its runs."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.belief import belief_of
from botorch_levelset.belief.leave_one_out import LeaveOneOut
from botorch_levelset.level_set import LevelSet
from botorch_levelset.models import ProbitGP
from botorch_levelset.models.agreement import is_classifier
from botorch_levelset.models.base import SiteGP
from botorch_levelset.policy.named_level_set import NamedLevelSet
from botorch_levelset.space import Bounds, Range, Space
from botorch_levelset.space.cut import column_of
from botorch_levelset.storage.censoring import Censoring
from botorch_levelset.study import Study, answers
from botorch_levelset.targets import OUTPUT

Source: TypeAlias = Study | LevelSet | Model
Named = Study | NamedLevelSet


@dataclass(frozen=True)
class Scene:
    model: Model
    space: Space
    X: Tensor  # n x d
    Y: Tensor | None  # n, unless the model hides them
    failed: Tensor
    answer: LevelSet | None
    output: str
    thresholds: tuple[float, ...]  # those of the output's mean
    stand_ins: tuple[float, float] = Censoring().stand_ins  # the model's, for infinite results

    @classmethod
    def of(cls, source: Source, bounds: Bounds | None, output: str | None = None) -> Self:
        """A study's model is that of the ``output``'s mean. A set's is that of its first part."""
        answer, space = None, None
        if output is not None and not isinstance(source, Study):
            raise ValueError("Only a Study has outputs to choose from, so leave output out.")
        if isinstance(source, Study):
            space, target = source._space, source._settings.target
            output = answers.output_of(source._now, output)
            model = answers.model_of_mean(source._now, output)
            is_its_own = target.is_set and not target.is_composite and output == target.outputs[0]
            answer = source.level_set() if is_its_own else None
        elif isinstance(source, LevelSet):
            answer, model = source, source._models[0]
            if isinstance(source, NamedLevelSet) or source._bounds is not None:
                space = source._space
        elif isinstance(source, Model):
            model = source
        else:
            raise TypeError(
                "A picture needs a Study, a LevelSet or a model, but got a "
                f"{type(source).__name__}. For an Ax client, pass its ax.level_set(client)."
            )
        X, Y = _runs(model)
        if bounds is not None:
            shown = Space.of(bounds)
            space = _zoomed(space, shown) if space and isinstance(source, Named) else shown
        elif space is None:
            if X is None or (X.amin(0) == X.amax(0)).any():
                raise ValueError("The model's inputs do not span a box to draw. Pass bounds.")
            space = Space.of(torch.stack([X.amin(0), X.amax(0)]))
        X = space.bounds[:0] if X is None else X
        if X.shape[-1] != space.dim:
            raise ValueError(f"bounds must have {X.shape[-1]} inputs, but has {space.dim}.")
        failed = source.failed if isinstance(source, Study) else X[:0]
        failed = failed if answer is None or answer._failed is None else answer._failed
        if answer is not None and answer._set.target.is_composite:
            X, Y = X if answer._set.sites is None else answer._set.sites, None
        levels = _thresholds(source, model, output)
        censoring = Censoring()
        if isinstance(source, Study):
            censoring = answers.censoring_of(source._now, answers.output_of(source._now, output))
        output = getattr(source, "metric", "output") if output in (None, OUTPUT) else output
        return cls(model, space, X, Y, failed, answer, output, levels, censoring.stand_ins)

    @classmethod
    def of_set(cls, source: Source, bounds: Bounds | None) -> Self:
        if isinstance(source, Study) and source._settings.target.is_set:
            first = source._settings.target.parts[0].output
            stand_ins = answers.censoring_of(source._now, first).stand_ins
            return replace(cls.of(source.level_set(), bounds), stand_ins=stand_ins)
        return cls.of(source, bounds)

    @property
    def is_binary(self) -> bool:
        return is_classifier(self.model)

    @property
    def quantity(self) -> str:
        return "success probability" if self.is_binary else f"mean {self.output}"


def _thresholds(source: Source, model: Model, output: str | None) -> tuple[float, ...]:
    if isinstance(source, Study):
        parts = [part for part in source._settings.target.parts if part.output == output]
    else:
        parts = [*source._set.target.parts[:1]] if isinstance(source, LevelSet) else []
    levels = tuple(each for part in parts if part.is_about_the_mean for each in part.thresholds)
    if not is_classifier(model):
        return levels
    # Other thresholds than a probability stand for even odds.
    is_cut = isinstance(model, ProbitGP) and model.threshold is not None
    return tuple(0.5 if is_cut or level == 0 else level for level in levels)


def _zoomed(space: Space, shown: Space) -> Space:
    """Change the limits of some inputs, and keep their order, scales and constraints."""
    if not shown.is_named and shown.dim != space.dim:
        raise ValueError(f"bounds must have {space.dim} inputs, but has {shown.dim}.")
    parameters = list(space.parameters)
    for name, new in zip(
        shown.names if shown.is_named else space.names, shown.parameters, strict=True
    ):
        old = parameters[column := column_of(space, name)]
        if isinstance(old, Range) and isinstance(new, Range):
            new = replace(new, log=old.log or new.log, integer=old.integer).checked(name)
        parameters[column] = old if new.limits == old.limits and not isinstance(old, Range) else new
    return space.framed(parameters)


def _runs(model: Model) -> tuple[Tensor | None, Tensor | None]:
    belief = belief_of(model)
    if isinstance(model, SiteGP):
        return model.data.X, model.data.Y[:, 0]
    with suppress(UnsupportedError):
        return belief.train_X, LeaveOneOut.of(belief).observed
    return belief.train_X, None
