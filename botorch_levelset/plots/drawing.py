"""The parts that pictures share. Lightness, line style or shape repeats whatever colour says."""

import math
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator
from matplotlib.transforms import ScaledTranslation
from torch import Tensor

from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.plots.scene import Scene
from botorch_levelset.readout.base import readout_of
from botorch_levelset.space import Parameter
from botorch_levelset.space.picture import Picture, round_values

# After Okabe and Ito's palette, whose hues stay apart under the common kinds of colour blindness.
DARK, LIGHT, ACCENT = "#005a8f", "#b5dcf5", "#d55e00"
UNKNOWN = "#f6e3c5"
COLOURS = "cividis"


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        return plt.subplots(figsize=(6.4, 4.8), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, but is a {type(ax).__name__}.")
    return ax


def plain(text: object) -> str:
    """Keep matplotlib from reading a user's name as mathematics."""
    return str(text).replace("$", r"\$")


def frame(ax: Axes, cut: Picture, vertical: str) -> None:
    """Scale and label the axes. ``vertical`` is what a curve shows."""
    for letter, column, ticks in zip("xy", cut.columns, cut.places, strict=False):
        parameter = cut.space.parameters[column]
        axis = getattr(ax, f"{letter}axis")
        is_log = getattr(parameter, "log", False)
        set_scale = getattr(ax, f"set_{letter}scale")
        if is_log or parameter.is_linear:
            set_scale("log" if is_log else "linear")
        else:  # On a linear axis, a skewed law's far tail would take all the room.
            ways = parameter.warped, parameter.unwarped
            set_scale("function", functions=[partial(_on_array, way) for way in ways])
        ax.set(**{f"{letter}lim": (ticks[0], ticks[-1])})
        axis.set_label_text(plain(cut.space.names[column]))
        _tick(axis, parameter, cut, ticks[-1] / ticks[0] if is_log else None)
    if cut.is_line:
        ax.set_ylabel(plain(vertical))
    ax.set_title(plain(textwrap.fill(cut.caption, 60)), fontsize="medium")


def _on_array(way: Callable[[Tensor], Tensor], values: Any) -> Any:
    return np.array(way(torch.tensor(np.array(values), dtype=torch.float64, device="cpu")).tolist())


def _tick(axis: Axis, parameter: Parameter, cut: Picture, ratio: float | None) -> None:
    if parameter.labels or 0 < (parameter.count or 0) <= 10:
        low, high = axis.get_view_interval()
        codes = [c for c in parameter.codes(cut.ticks).tolist() if low <= c <= high]
        texts = map(parameter.decode, codes)
        axis.set_ticks(codes, [plain(f"{v:g}" if isinstance(v, float) else v) for v in texts])
        axis.set_ticks([], minor=True)
    elif ratio is not None and 5 < ratio < 1e3:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set(major_formatter="{x:g}", minor_formatter="")
    elif ratio is None and not parameter.is_linear:
        values = round_values(parameter, cut.ticks.new_tensor(axis.get_view_interval()), 7)
        axis.set_ticks(values.tolist(), [f"{each:g}" for each in values.tolist()])
    elif ratio is None and getattr(parameter, "integer", False):
        axis.set_major_locator(MaxNLocator(integer=True))


def thresholds(ax: Axes, scene: Scene) -> None:
    for k, level in enumerate(scene.thresholds):
        ax.axhline(level, color="black", ls="--", lw=1, label=None if k else "threshold")


def stand_ins(ax: Axes, scene: Scene) -> None:
    """Mark the heights at which infinite results are drawn."""
    for level, name in zip(scene.stand_ins, ("-inf", "inf"), strict=True):
        if math.isfinite(level):
            ax.axhline(level, color=ACCENT, ls=":", lw=1.2, label=f"stands for {name}")


def legend(ax: Axes, more: tuple[Any, ...] = (), others: Sequence[Axes] = ()) -> None:
    """Put the key under the axes, where it hides nothing. It serves the ``others`` too."""
    keys = (key for each in others or [ax] for key in each.get_legend_handles_labels()[0])
    handles = [*more, *{key.get_label(): key for key in keys}.values()]
    below = ax.transAxes + ScaledTranslation(0, -0.5, ax.figure.dpi_scale_trans)
    if handles:
        ax.legend(
            handles=handles,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=below,
            ncols=2 if len(handles) == 4 else 3,
            frameon=False,
            fontsize="small",
            columnspacing=1.2,
        )


def runs(ax: Axes, scene: Scene, cut: Picture, *, outputs: bool = True) -> None:
    """Mark the runs that are near the cut. Replicates share one mark, whose area counts them.

    On a line they stand at their outputs, or along the bottom if the axis shows something else.
    """
    rows = Replicates.find(scene.X) if len(scene.X) else None
    if rows is not None:
        X = scene.X[rows.first_row]
        counts = rows.counts
        size = 24 if len(rows) < 300 else 10
        sizes = size * (1 + (counts - 1) * min(1, 5 / max(int(counts.max()) - 1, 1)))
        Y = None if scene.Y is None else rows.sum(scene.Y.double()) / counts
        near = " near this slice" * (not cut.shows(X).all() and len(cut.columns) < X.shape[-1])
        if cut.is_line and outputs and Y is not None:
            _mark(ax, cut, X, f"runs{near}", ("o", "white"), sizes, heights=Y)
        elif cut.is_line or Y is None or scene.level_set is None:
            _mark(ax, cut, X, f"runs{near}", ("d" if cut.is_line else "o", "white"), sizes)
        else:
            part = scene.level_set.estimate.excursion.target.parts[0]
            names = ("runs above", "runs below")
            high = scene.level_set.estimate.excursion.target.contains([part.gaps(Y)])
            if scene.is_binary:
                high = Y >= 0.5
                names = ("successes", "failures")
            elif len(part.thresholds) > 1:
                names = "runs that meet the target", "runs that miss it"
            else:
                high = high == scene.level_set.estimate.excursion.target.above
            _mark(ax, cut, X[high], names[0], ("^", "black"), 1.5 * sizes[high])
            _mark(ax, cut, X[~high], names[1], ("v", "white"), sizes[~high])
            if near:
                ax.plot([], [], " ", label="only those near this slice")
        if counts[cut.shows(X)].gt(1).any():
            label = f"replicates, up to {int(counts.max())}"
            ax.plot([], [], "o", ms=float(sizes.max()) ** 0.5, mfc="none", mec="black", label=label)
    failed = scene.failed
    _mark(ax, cut, failed, "failed runs", ("X", ACCENT), torch.full_like(failed[:, 0], 24))


def _mark(
    ax: Axes,
    cut: Picture,
    X: Tensor,
    label: str,
    style: tuple[str, str],
    sizes: Tensor,
    heights: Tensor | None = None,
) -> None:
    """Draw those points that are in view. On a line, they stand on the floor if not at heights."""
    if not (shown := cut.shows(X)).any():
        return
    marker, colour = style
    on_floor = cut.is_line and heights is None
    if heights is None:
        heights = X[:, cut.columns[-1]] * (not on_floor)
    marks = ax.scatter(
        X[shown, cut.columns[0]].tolist(),
        heights[shown].tolist(),
        s=sizes[shown].tolist(),
        marker=marker,
        facecolors=colour,
        edgecolors="white" if colour == "black" else "black",
        linewidths=0.7,
        transform=ax.get_xaxis_transform() if on_floor else ax.transData,
        clip_on=False,
        zorder=4,
    )
    marks.set_alpha(cut.nearness(X[shown]).tolist())
    key = Line2D([], [], color="black", marker=marker, mfc=colour, mew=0.7, ls="", label=label)
    ax.add_line(key)


def curve(ax: Axes, scene: Scene, cut: Picture, confidence: float, *, median: bool = False) -> None:
    """Draw the posterior along a line, with its pointwise credible interval.

    The median is what crosses a threshold where the estimated set ends.
    """
    x = cut.places[0]
    tail = (1 - confidence) / 2
    lower, middle, upper = readout_of(scene.model).quantiles(cut.points, (tail, 0.5, 1 - tail))
    label = f"{100 * confidence:g}% interval"
    style: dict[str, Any] = {"facecolor": (DARK, 0.3), "edgecolor": DARK, "linewidth": 0.6}
    ax.fill_between(x, cut.image(lower), cut.image(upper), label=label, **style)
    if median:
        label = "posterior median"
    else:
        middle = readout_of(scene.model).moments(cut.points)[0]
        label = "posterior mean"
    ax.plot(x, cut.image(middle), color=DARK, linewidth=2, label=label)


def unknown(ax: Axes, cut: Picture, chances: Tensor) -> None:
    """Cover the places where the answer is unknown, as no run gives a result."""
    if not (is_unknown := (chances > 0.5) & cut.allowed).any():
        return
    if cut.is_line:
        style: dict[str, Any] = {"color": UNKNOWN, "lw": 0, "transform": ax.get_xaxis_transform()}
        ax.fill_between(cut.places[0], 0, 1, is_unknown.tolist(), **style, zorder=2.5)
    else:
        ax.contourf(*cut.places, cut.image(chances), [0.5, 2], colors=[UNKNOWN], zorder=2.5)
    ax.fill([], [], facecolor=UNKNOWN, label="unknown: no result")


def infeasible(ax: Axes, cut: Picture) -> None:
    """Cross out the part of a plane that breaks a constraint."""
    if cut.allowed.all():
        return
    ax.contourf(
        *cut.places,
        cut.shaped(cut.excess).tolist(),
        [0, float("inf")],
        colors=["0.85"],
        hatches=["xx"],
        zorder=2,
    )
    ax.fill([], [], facecolor="0.85", hatch="xx", label="infeasible")
