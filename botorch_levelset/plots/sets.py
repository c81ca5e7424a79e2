"""The estimated set, with the band in which its edge may lie."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import torch
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from botorch_levelset.level_set import LevelSet
from botorch_levelset.plots import drawing
from botorch_levelset.plots.scene import Scene
from botorch_levelset.space import Bounds
from botorch_levelset.space.cut import Inputs, column_of
from botorch_levelset.space.picture import Picture, band_edge, evened
from botorch_levelset.study import Study
from botorch_levelset.utils.checks import as_probability

HATCH: dict[str, Any] = {"hatch": "////", "facecolor": "none", "edgecolor": "0.45", "linewidth": 0}


def level_set(
    source: Study | LevelSet,
    *,
    bounds: Bounds | None = None,
    inputs: Inputs = None,
    at: Mapping[str, Any] | None = None,
    confidence: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the estimated set, its credible band and the runs.

    Args:
        source: A study with a threshold, or a level set.
        bounds: What to show, as `Study` takes it. A dict gives a model's inputs their names.
        inputs: The one or two inputs that vary, by name or index; the first two by default.
        at: Values of the other inputs, by name. The rest are held at their centres.
        confidence: That of the band.
        ax: Where to draw. The default is a new figure.

    Example:
        >>> from botorch_levelset import Study, plots
        >>> study = Study({"a": (0, 1), "b": (0, 1)}, 0.8, model="KrigingGP").run(sum, budget=12)
        >>> ax = plots.level_set(study)
    """
    scene = _scene(source, bounds)
    cut = scene.picture(inputs, at, size=160)
    confidence = as_probability("confidence", confidence)
    ax = drawing.axes_or_new(ax)
    drawing.legend(ax, _draw(ax, scene, cut, confidence))
    return ax


def slices(
    source: Study | LevelSet,
    along: Any,
    values: Sequence[Any] | None = None,
    *,
    bounds: Bounds | None = None,
    inputs: Inputs = None,
    at: Mapping[str, Any] | None = None,
    confidence: float = 0.95,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw `level_set` side by side, at some ``values`` of the input ``along``.

    Example:
        >>> from botorch_levelset import Study, plots
        >>> study = Study({"a": (0, 1), "b": (0, 1)}, 0.8, model="KrigingGP").run(sum, budget=12)
        >>> axes = plots.slices(study, along="b", values=[0.2, 0.6])
    """
    scene = _scene(source, bounds)
    confidence = as_probability("confidence", confidence)
    space = scene.space
    column = column_of(scene.space, along)
    if values is None or not len(values):
        parameter = space.parameters[column]
        count = 3 if axes is None else len(axes)
        U = (torch.arange(count, device=space.bounds.device).double() + 0.5) / count
        codes = parameter.quantile(U) if parameter.is_ordered else parameter.codes(U)
        if space.constraints and parameter.is_ordered:
            codes = (
                space.spread(1024, seed=0)[:, column].double().quantile(U, interpolation="nearest")
            )
        values = [parameter.decode(code) for code in codes.tolist()]
    cuts = [scene.picture(inputs, {**(at or {}), along: value}, size=120) for value in values]
    if axes is None:
        figure = plt.figure(figsize=(0.6 + 3.4 * len(cuts), 4.2), layout="constrained")
        axes = list(figure.subplots(1, len(cuts), sharey=True, squeeze=False)[0])
    if len(axes) != len(cuts):
        raise ValueError(
            f"axes must hold one Axes for each of {len(cuts)} values, not {len(axes)}."
        )
    for ax, cut in zip(axes, cuts, strict=True):
        keys = _draw(drawing.axes_or_new(ax), scene, cut, confidence)
        ax.label_outer()
    drawing.legend(axes[len(axes) // 2], keys, others=axes)
    return list(axes)


def _scene(source: Study | LevelSet, bounds: Bounds | None) -> Scene:
    scene = Scene.of(source, bounds, is_set=True)
    if scene.level_set is None:
        raise ValueError(
            "A level set needs a threshold. Pass LevelSet(model, threshold, bounds), or draw the "
            "mean with plots.surface."
        )
    return scene


def _draw(ax: Axes, scene: Scene, cut: Picture, confidence: float) -> tuple[Patch, Patch]:
    """Draw on one pair of axes, and return the keys of the set and the band."""
    assert scene.level_set is not None
    excursion = scene.level_set.estimate.excursion
    log_odds = excursion.log_odds(cut.points)
    height = evened(log_odds)
    edge = band_edge(confidence)
    target = excursion.target
    is_composite = target.is_composite or excursion.has_views
    ticks = cut.places
    if cut.is_line:
        allowed = cut.allowed
        full = ax.get_xaxis_transform()
        inside, unsure = ((mask & allowed).tolist() for mask in (height >= 0, height.abs() <= edge))
        ax.fill_between(ticks[0], 0, 1, inside, color=drawing.LIGHT, linewidth=0, transform=full)
        ax.fill_between(ticks[0], 0, 1, unsure, **HATCH, transform=full)
        if is_composite:
            ax.plot(ticks[0], cut.image(log_odds.sigmoid()), color=drawing.DARK, linewidth=2)
        else:
            drawing.thresholds(ax, scene)
            drawing.stand_ins(ax, scene)
            drawing.curve(ax, scene, cut, confidence, median=True)
    else:
        image = cut.image(height)
        ax.contourf(*ticks, image, [0, math.inf], colors=[drawing.LIGHT])
        band = ax.contourf(*ticks, image, [-edge, edge], colors="none", hatches=[HATCH["hatch"]])
        band.set(edgecolor=HATCH["edgecolor"], linewidth=0)
        for value, style, width in ((-edge, "--", 0.8), (0, "-", 1.8), (edge, "--", 0.8)):
            if height.min() < value < height.max():
                ax.contour(
                    *ticks, image, [value], colors=drawing.DARK, linestyles=style, linewidths=width
                )
        drawing.infeasible(ax, cut)
    drawing.unknown(ax, cut, excursion.unknown(cut.points))
    drawing.runs(ax, scene, cut)
    vertical = scene.quantity if scene.is_binary else scene.output
    drawing.frame(ax, cut, "probability of being in the set" if is_composite else vertical)
    name = str(getattr(target, "asked", target))
    if target.threshold is not None and scene.thresholds:
        signs = "≤≥" if target.parts[0].ties == [target.above] else "<>"
        name = f"{scene.quantity} {signs[target.above]} {scene.thresholds[0]:g}"
    name = drawing.plain(textwrap.fill(name, 40))
    return (
        Patch(facecolor=drawing.LIGHT, edgecolor=drawing.DARK, label=name),
        Patch(**HATCH, label=f"{100 * confidence:g}% credible band"),
    )
