"""What there is to draw: a model with its space and its runs."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.answer.answer import Answer
from botorch_levelset.belief.leave_one_out import LeaveOneOut
from botorch_levelset.level_set import LevelSet
from botorch_levelset.readout.base import readout_of
from botorch_levelset.space import Bounds, Space
from botorch_levelset.space.cut import Inputs, column_of
from botorch_levelset.space.parameters import Range
from botorch_levelset.space.picture import Picture
from botorch_levelset.storage.censoring import Censoring
from botorch_levelset.study import Study
from botorch_levelset.targets import OUTPUT, Target

Source: TypeAlias = Study | LevelSet | Model


@dataclass(frozen=True)
class Scene:
    """A model with all that a picture of it shows.

    Attributes:
        X: The ``n x d`` inputs of the runs.
        Y: Their ``n`` outputs, unless the model hides them.
        thresholds: Those of the output's mean.
        stand_ins: The values that the model has in place of infinite results.
    """

    model: Model
    space: Space
    X: Tensor
    Y: Tensor | None
    failed: Tensor
    level_set: LevelSet | None = None
    output: str = "output"
    thresholds: tuple[float, ...] = ()
    stand_ins: tuple[float, float] = Censoring().stand_ins

    @classmethod
    def of(
        cls, source: Source, bounds: Bounds | None, output: str | None = None, is_set: bool = False
    ) -> Self:
        """Return the scene of an output's mean or, with ``is_set``, of a study's set if any."""
        if isinstance(source, Study):
            answer = source.answer
            if is_set and answer.settings.target.is_set:
                first = answer.settings.target.parts[0].output
                scene = cls._of_level_set(answer.level_set(), bounds)
                return replace(scene, stand_ins=answer.state.censoring(first).stand_ins)
            return cls._of_output(answer, answer.state.output_named(output), bounds)
        if output is not None:
            raise ValueError("Only a Study has outputs to choose from, so leave output out.")
        if isinstance(source, LevelSet):
            return cls._of_level_set(source, bounds)
        if isinstance(source, Model):
            return cls._of_model(source, None if bounds is None else Space.of(bounds))
        raise TypeError(
            "A picture needs a Study, a LevelSet or a model, but got a "
            f"{type(source).__name__}. For an Ax client, pass its ax.level_set(client)."
        )

    @classmethod
    def _of_output(cls, answer: Answer, output: str, bounds: Bounds | None) -> Self:
        target = answer.settings.target
        model = answer.model_of(output)
        is_its_own = target.is_set and not target.is_composite and output == target.outputs[0]
        return replace(
            cls._of_model(model, _zoomed(answer.settings.space, bounds)),
            failed=answer.state.failures.failed,
            level_set=answer.level_set() if is_its_own else None,
            output="output" if output == OUTPUT else output,
            thresholds=_thresholds(model, [each for each in target.parts if each.output == output]),
            stand_ins=answer.state.censoring(output).stand_ins,
        )

    @classmethod
    def _of_level_set(cls, found: LevelSet, bounds: Bounds | None) -> Self:
        """The model is that of the target's first part."""
        model = found.estimate.models[0]
        excursion = found.estimate.excursion
        if excursion.has_views:  # It is about designs, and the runs show at their chosen inputs.
            assert excursion.sites is not None
            if found.space is None:
                raise ValueError("A picture of a view needs a LevelSet with bounds.")
            space = _zoomed(found.space, bounds)
            return cls(model, space, excursion.sites, None, excursion.sites[:0], found)
        if found.naming is not None:
            scene = cls._of_model(model, _zoomed(found.naming.space, bounds))
            scene = replace(scene, output=found.naming.metric)
        else:
            scene = cls._of_model(model, found.space if bounds is None else Space.of(bounds))
        if excursion.target.is_composite:
            X = scene.X if excursion.sites is None else excursion.sites
            scene = replace(scene, X=X, Y=None)
        return replace(
            scene,
            failed=scene.failed if found.failed is None else found.failed,
            level_set=found,
            thresholds=_thresholds(model, excursion.target.parts[:1]),
        )

    @classmethod
    def _of_model(cls, model: Model, space: Space | None) -> Self:
        X, Y = _runs(model)
        if space is None:
            if X is None or (X.amin(0) == X.amax(0)).any():
                raise ValueError("The model's inputs do not span a box to draw. Pass bounds.")
            space = Space.of(torch.stack([X.amin(0), X.amax(0)]))
        X = space.bounds[:0] if X is None else X
        if X.shape[-1] != space.dim:
            raise ValueError(f"bounds must have {X.shape[-1]} inputs, but has {space.dim}.")
        return cls(model, space, X, Y, failed=X[:0])

    @property
    def is_binary(self) -> bool:
        return readout_of(self.model).is_classifier

    def picture(self, inputs: Inputs, at: Mapping[str, Any] | None, size: int) -> Picture:
        """A summary over uncontrolled inputs takes long at each point, so it gets fewer."""
        is_dear = self.level_set is not None and self.level_set.estimate.excursion.has_views
        return Picture.of(self.space, inputs, at, size // 5 if is_dear else size)

    @property
    def quantity(self) -> str:
        return "success probability" if self.is_binary else f"mean {self.output}"


def _thresholds(model: Model, parts: Sequence[Target]) -> tuple[float, ...]:
    levels = tuple(each for part in parts if part.is_about_the_mean for each in part.thresholds)
    if not readout_of(model).is_classifier:
        return levels
    # Other thresholds than a probability stand for even odds.
    is_cut = readout_of(model).label_cut is not None
    return tuple(0.5 if is_cut or level == 0 else level for level in levels)


def _zoomed(space: Space, bounds: Bounds | None) -> Space:
    """Change the limits of some inputs, and keep their order, scales and constraints."""
    if bounds is None:
        return space
    shown = Space.of(bounds)
    if not shown.is_named and shown.dim != space.dim:
        raise ValueError(f"bounds must have {space.dim} inputs, but has {shown.dim}.")
    parameters = list(space.parameters)
    for name, new in zip(
        shown.names if shown.is_named else space.names, shown.parameters, strict=True
    ):
        column = column_of(space, name)
        old = parameters[column]
        if not isinstance(old, Range):
            new = old if new.limits == old.limits else new
        elif isinstance(new, Range):
            new = replace(new, log=old.log or new.log, integer=old.integer).checked(name)
        parameters[column] = new
    return space.framed(parameters)


def _runs(model: Model) -> tuple[Tensor | None, Tensor | None]:
    readout = readout_of(model)
    belief = readout.belief
    if readout.data is not None:
        return readout.data.X, readout.data.Y[:, 0]
    with suppress(UnsupportedError):
        return belief.train_X, LeaveOneOut.of(belief).observed
    return belief.train_X, None
