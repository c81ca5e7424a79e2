"""The parts that pictures share. Lightness, line style or shape repeats whatever colour says."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
import torch
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator
from matplotlib.transforms import ScaledTranslation
from torch import Tensor

from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.models.outputs import output_moments, output_quantile
from botorch_levelset.plots.scene import Scene
from botorch_levelset.space.cut import Cut

# After Okabe and Ito's palette, whose hues stay apart under the common kinds of colour blindness.
DARK, LIGHT, ACCENT = "#005a8f", "#b5dcf5", "#d55e00"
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


def frame(ax: Axes, cut: Cut, vertical: str) -> None:
    """Scale and label the axes. ``vertical`` is what a curve shows."""
    for letter, column, ticks in zip("xy", cut.columns, cut.ticks.tolist(), strict=False):
        is_log = getattr(cut.space.parameters[column], "log", False)
        ax.set(
            **{
                f"{letter}scale": "log" if is_log else "linear",
                f"{letter}lim": (ticks[0], ticks[-1]),
                f"{letter}label": plain(cut.space.names[column]),
            }
        )
        axis = getattr(ax, f"{letter}axis")
        if labels := cut.space.parameters[column].labels:
            axis.set_ticks(range(len(labels)), map(plain, labels))
        elif is_log and 5 < ticks[-1] / ticks[0] < 1e3:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set(major_formatter="{x:g}", minor_formatter="")
    if cut.is_line:
        ax.set_ylabel(plain(vertical))
    ax.set_title(plain(textwrap.fill(cut.caption, 60)), fontsize="medium")


def legend(ax: Axes, more: tuple[Any, ...] = ()) -> None:
    """Put the key under the axes, where it hides nothing."""
    handles = [*more, *ax.get_legend_handles_labels()[0]]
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


def runs(ax: Axes, scene: Scene, cut: Cut, *, outputs: bool = True) -> None:
    """Mark the runs, fainter the farther they are from the cut.

    On a line they stand at their outputs, or along the bottom if the axis shows something else.
    """
    size = 24 if len(scene.X.unique(dim=0)) < 300 else 10
    if cut.is_line and outputs and scene.Y is not None:
        _mark(ax, cut, scene.X, "runs", ("o", "white", size), heights=scene.Y)
    elif cut.is_line or scene.Y is None or scene.answer is None:
        _mark(ax, cut, scene.X, "runs", ("d" if cut.is_line else "o", "white", size))
    else:
        rows = Replicates.find(scene.X)  # They would hide one another, so they share their average.
        X, Y = scene.X[rows.first_row], rows.sum(scene.Y.double()) / rows.counts
        levels = [0.5] if scene.is_binary else scene.answer._set.target.parts[0].thresholds
        high = (Y.unsqueeze(-1) >= Y.new_tensor(levels)).sum(-1) % 2 == 1
        names = ("successes", "failures") if scene.is_binary else ("runs above", "runs below")
        _mark(ax, cut, X[high], names[0], ("^", "black", 1.5 * size))
        _mark(ax, cut, X[~high], names[1], ("v", "white", size))
    _mark(ax, cut, scene.failed, "failed runs", ("X", ACCENT, size))


def _mark(
    ax: Axes,
    cut: Cut,
    X: Tensor,
    label: str,
    style: tuple[str, str, float],
    heights: Tensor | None = None,
) -> None:
    """Draw those points that are in view. On a line, they stand on the floor if not at heights."""
    offsets = (cut.space.to_unit(X.double()) - 0.5).abs()[:, list(cut.columns)]
    if not (shown := offsets.le(0.501).all(-1)).any():
        return
    (marker, colour, size), on_floor = style, cut.is_line and heights is None
    if heights is None:
        heights = X[:, cut.columns[-1]] * (not on_floor)
    marks = ax.scatter(
        X[shown, cut.columns[0]].tolist(),
        heights[shown].tolist(),
        s=size,
        marker=marker,
        facecolors=colour,
        edgecolors="white" if colour == "black" else "black",
        linewidths=0.7,
        transform=ax.get_xaxis_transform() if on_floor else ax.transData,
        clip_on=False,
        zorder=4,
    )
    marks.set_alpha(cut.nearness(X[shown]).clamp_min(0.2).tolist())
    key = Line2D([], [], color="black", marker=marker, mfc=colour, mew=0.7, ls="", label=label)
    ax.add_line(key)


def curve(ax: Axes, scene: Scene, cut: Cut, confidence: float, *, median: bool = False) -> None:
    """Draw the posterior along a line, with its pointwise credible interval.

    The median is what crosses a threshold where the estimated set ends.
    """
    x, tail = cut.ticks[0].tolist(), (1 - confidence) / 2
    lower, upper = (output_quantile(scene.model, cut.points, p) for p in (tail, 1 - tail))
    label = f"{100 * confidence:g}% interval"
    style: dict[str, Any] = {"facecolor": (DARK, 0.3), "edgecolor": DARK, "linewidth": 0.6}
    ax.fill_between(x, cut.image(lower), cut.image(upper), label=label, **style)
    if median:
        middle, label = output_quantile(scene.model, cut.points, 0.5), "posterior median"
    else:
        middle, label = output_moments(scene.model, cut.points)[0], "posterior mean"
    ax.plot(x, cut.image(middle), color=DARK, linewidth=2, label=label)


def infeasible(ax: Axes, cut: Cut) -> None:
    """Cross out the part of a plane that breaks a constraint."""
    if cut.allowed.all():
        return
    # A margin places the edge between the grid's points, where yes or no would give steps.
    margins = torch.stack([each.margin(cut.points) for each in cut.space.constraints])
    excess = -margins.amin(0) if not cut.followers else 0.5 - cut.allowed.double()
    excess = excess.clamp(-1e30, 1e30).where(excess != 0, -1e-30).view(cut.size, cut.size)
    ax.contourf(
        *cut.ticks.tolist(),
        excess.tolist(),
        [0, float("inf")],
        colors=["0.85"],
        hatches=["xx"],
        zorder=2,
    )
    ax.fill([], [], facecolor="0.85", hatch="xx", label="infeasible")
