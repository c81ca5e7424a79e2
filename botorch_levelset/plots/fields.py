"""Quantities that vary over the inputs: a curve along one input, or a map over two."""

from collections.abc import Mapping
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from matplotlib.axes import Axes
from torch import Tensor

from botorch_levelset._checks import as_probability
from botorch_levelset.models.outputs import output_moments
from botorch_levelset.plots import drawing
from botorch_levelset.plots.scene import Scene, Source
from botorch_levelset.space import Bounds
from botorch_levelset.space.cut import Cut, Inputs
from botorch_levelset.study import Study


def surface(
    source: Source,
    *,
    bounds: Bounds | None = None,
    inputs: Inputs = None,
    at: Mapping[str, Any] | None = None,
    confidence: float = 0.95,
    output: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the posterior mean, along one input with its credible interval.

    ``source`` may be a model too, and ``output`` is any that a study's simulator returns. The other
    arguments are those of `level_set`.
    """
    scene, confidence = Scene.of(source, bounds, output), as_probability("confidence", confidence)
    cut = Cut.of(scene.space, inputs, at, size=80)
    ax = drawing.axes_or_new(ax)
    if cut.is_line:
        drawing.curve(ax, scene, cut, confidence)
    else:
        _field(ax, cut, output_moments(scene.model, cut.points)[0], scene.quantity)
    drawing.runs(ax, scene, cut)
    drawing.frame(ax, cut, scene.quantity if scene.is_binary else scene.output)
    drawing.legend(ax)
    return ax


def noise(
    source: Source,
    *,
    bounds: Bounds | None = None,
    inputs: Inputs = None,
    at: Mapping[str, Any] | None = None,
    output: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the standard deviation of one run about the mean. The arguments are as for `surface`."""
    scene, label = Scene.of(source, bounds, output), "standard deviation of one run"
    cut = Cut.of(scene.space, inputs, at, size=80)
    ax = drawing.axes_or_new(ax)
    _field(ax, cut, output_moments(scene.model, cut.points)[2].clamp_min(0).sqrt(), label, floor=0)
    drawing.runs(ax, scene, cut, outputs=False)
    drawing.frame(ax, cut, label)
    drawing.legend(ax)
    return ax


def criterion(
    source: Study | AcquisitionFunction,
    *,
    bounds: Bounds | None = None,
    inputs: Inputs = None,
    at: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw what one more run is worth, by a criterion or by a study's own, and mark the best place.

    Of several thresholds, it is for the one most in doubt. The other arguments are those of
    `level_set`.
    """
    if isinstance(source, Study):
        scene, planner = Scene.of_set(source, bounds), source._campaign.planner()
        views = (target := source._settings.target).views(source._models)
        turns, edges = planner.scoring.turns(views, seed=0), target.edges
        edge = 0 if turns is None else int(turns.shares.argmax())
        model = views[edges[edge][0] if edges else 0]
        acqf = planner.scoring.criterion_for(model, seed=0, edge=edge, turns=turns)
        if len(pending := planner.points_of(source.pending)):
            acqf.set_X_pending(pending)
    elif isinstance(source, AcquisitionFunction):
        scene, acqf = Scene.of(source.model, bounds), source
    else:
        raise TypeError(f"source must be a Study or a criterion, but is a {type(source).__name__}.")
    cut = Cut.of(scene.space, inputs, at, size=60)
    ax, score, name = drawing.axes_or_new(ax), getattr(acqf, "value", acqf), type(acqf).__name__
    with torch.no_grad():
        values = torch.cat([score(X[:, None]) for X in cut.points.to(scene.X).split(512)])
    _field(ax, cut, values, name)
    best = values.where(cut.allowed, -torch.inf).argmax()
    place = [*cut.points[best, list(cut.columns)].tolist(), float(values[best])][:2]
    ax.plot(
        *place, "*", ms=15, mfc=drawing.ACCENT, mec="black", clip_on=False, zorder=5, label="best"
    )
    drawing.runs(ax, scene, cut, outputs=False)
    drawing.frame(ax, cut, name)
    drawing.legend(ax)
    return ax


def _field(ax: Axes, cut: Cut, values: Tensor, label: str, floor: float | None = None) -> None:
    ticks = cut.ticks.tolist()
    # From the floor, so that a nearly constant field looks constant.
    limits = (None, None) if floor is None else (floor, 1.1 * float(values.max()) or 1.0)
    if cut.is_line:
        ax.plot(ticks[0], cut.image(values), color=drawing.DARK, linewidth=2)
        if floor is not None:
            ax.set_ylim(*limits)
        return
    mesh = ax.pcolormesh(
        *ticks, cut.image(values), cmap=drawing.COLOURS, shading="gouraud", rasterized=True
    )
    mesh.set_clim(*limits)
    ax.figure.colorbar(mesh, ax=ax, label=drawing.plain(label))
    drawing.infeasible(ax, cut)
