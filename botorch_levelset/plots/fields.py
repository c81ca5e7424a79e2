"""Quantities that vary over the inputs: a curve along one input, or a map over two."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from matplotlib.axes import Axes
from torch import Tensor

from botorch_levelset.plots import drawing
from botorch_levelset.plots.scene import Scene, Source
from botorch_levelset.readout.base import readout_of
from botorch_levelset.space import Bounds
from botorch_levelset.space.cut import Inputs
from botorch_levelset.space.picture import Picture, spans_decades
from botorch_levelset.study import Study
from botorch_levelset.utils.checks import as_probability, check_flag

EVEN, NO_NOISE = 1.1, 1e-3
"""Noise is put in words if it varies by less than this factor, or is this share of the range."""


def surface(
    source: Source,
    *,
    bounds: Bounds | None = None,
    inputs: Inputs = None,
    at: Mapping[str, Any] | None = None,
    confidence: float = 0.95,
    output: str | None = None,
    log: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the posterior mean with any threshold, and along one input its credible interval.

    ``source`` may be a model too, and ``output`` is any that a study's simulator returns. ``log``
    puts the mean on a log scale, by default if it is positive and spans decades. The other
    arguments are those of `level_set`.

    Example:
        >>> from botorch_levelset import Study, plots
        >>> study = Study({"a": (0, 1), "b": (0, 1)}, 0.8, model="KrigingGP").run(sum, budget=12)
        >>> ax = plots.surface(study, inputs="a", at={"b": 0.3})
    """
    scene = Scene.of(source, bounds, output)
    confidence = as_probability("confidence", confidence)
    cut = Picture.of(scene.space, inputs, at, size=80)
    mean = readout_of(scene.model).moments(cut.points)[0]
    if log is not None:
        check_flag("log", log)
    log = spans_decades(mean[cut.allowed]) and not scene.is_binary if log is None else log
    scale = "linear" if not log else "log" if (mean[cut.allowed] > 0).all() else "asinh"
    ax = drawing.axes_or_new(ax)
    if cut.is_line:
        ax.set_yscale(scale)
        drawing.curve(ax, scene, cut, confidence)
        drawing.thresholds(ax, scene)
        drawing.stand_ins(ax, scene)
    else:
        _field(ax, cut, mean, scene.quantity + _stand_ins_in_words(scene), scale)
        if levels := sorted({each for each in scene.thresholds if mean.min() < each < mean.max()}):
            style: dict[str, Any] = {"linewidths": 1.8, "linestyles": "--", "zorder": 3}
            ax.contour(*cut.places, cut.image(mean), levels, colors=drawing.ACCENT, **style)
            ax.plot([], [], "--", color=drawing.ACCENT, label="threshold")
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
    """Draw the standard deviation of one run about the mean. The arguments are as for `surface`.

    Example:
        >>> from botorch_levelset import Study, plots
        >>> study = Study({"a": (0, 1)}, 0.8, model="KrigingGP").run(sum, budget=6)
        >>> ax = plots.noise(study)
    """
    scene = Scene.of(source, bounds, output)
    label = "standard deviation of one run"
    cut = Picture.of(scene.space, inputs, at, size=80)
    ax = drawing.axes_or_new(ax)
    mean, _, variance = readout_of(scene.model).moments(cut.points)
    spread = variance.clamp_min(0).sqrt()
    low, high = (float(each) for each in spread.aminmax())
    is_none = high <= NO_NOISE * float(mean.max() - mean.min())
    if cut.is_line:
        _field(ax, cut, spread, label)
        ax.set_ylim(0, 1.1 * high or 1.0)
    elif is_none or high <= EVEN * low:  # A map would be of one colour, or of rounding errors.
        words = "no noise to speak of" if is_none else f"{label}:\nabout {high:.2g} everywhere"
        box = {"facecolor": "white", "edgecolor": "0.6", "pad": 8}
        ax.text(
            0.5, 0.5, words, ha="center", va="center", transform=ax.transAxes, bbox=box, zorder=5
        )
        drawing.infeasible(ax, cut)
    else:
        _field(ax, cut, spread, label, "log" if spans_decades(spread) else "linear")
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

    Example:
        >>> from botorch_levelset import Study, plots
        >>> study = Study({"a": (0, 1), "b": (0, 1)}, 0.8, model="KrigingGP").run(sum, budget=12)
        >>> ax = plots.criterion(study)
    """
    if isinstance(source, Study):
        scene = Scene.of(source, bounds, is_set=True)
        acqf = source.answer.criterion()
    elif isinstance(source, AcquisitionFunction):
        scene = Scene.of(source.model, bounds)
        acqf = source
    else:
        raise TypeError(f"source must be a Study or a criterion, but is a {type(source).__name__}.")
    cut = Picture.of(scene.space, inputs, at, size=60)
    ax = drawing.axes_or_new(ax)
    score = getattr(acqf, "value", acqf)
    name = type(acqf).__name__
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


def _stand_ins_in_words(scene: Scene) -> str:
    pairs = zip(scene.stand_ins, ("-inf", "inf"), strict=True)
    return "".join(f" ({level:.3g} is {name})" for level, name in pairs if math.isfinite(level))


def _field(ax: Axes, cut: Picture, values: Tensor, label: str, scale: str = "linear") -> None:
    if cut.is_line:
        ax.plot(cut.places[0], cut.image(values), color=drawing.DARK, linewidth=2)
        return
    style: dict[str, Any] = {"cmap": drawing.COLOURS, "shading": "gouraud", "rasterized": True}
    mesh = ax.pcolormesh(*cut.places, cut.image(values), norm=scale, **style)
    ax.figure.colorbar(mesh, ax=ax, label=drawing.plain(label))
    drawing.infeasible(ax, cut)
