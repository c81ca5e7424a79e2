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

from botorch_levelset.belief import belief_of
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.models.outputs import output_moments
from botorch_levelset.plots.cut import Cut, labels_of
from botorch_levelset.plots.scene import Scene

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
        ax.set(
            **{
                f"{letter}scale": "log" if cut.space.ranges[column].log else "linear",
                f"{letter}lim": (ticks[0], ticks[-1]),
                f"{letter}label": plain(cut.space.names[column]),
            }
        )
        axis = getattr(ax, f"{letter}axis")
        if labels := labels_of(cut.space, column):
            axis.set_ticks(range(len(labels)), map(plain, labels))
        elif cut.space.ranges[column].log and 5 < ticks[-1] / ticks[0] < 1e3:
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
    X, Y, answer = scene.X, scene.Y, scene.answer
    groups = {"runs": (X, Y, "o", "white"), "failed runs": (scene.failed, None, "X", ACCENT)}
    if not cut.is_line and Y is not None and answer is not None:
        rows = Replicates.find(X)  # Replicates would hide one another, so they share their average.
        X, Y = X[rows.first_row], rows.sum(Y.double()) / rows.counts
        high = (0.5 if scene.is_binary else answer.threshold) <= Y
        names = ("successes", "failures") if scene.is_binary else ("runs above", "runs below")
        groups = {
            names[0]: (X[high], None, "^", "black"),
            names[1]: (X[~high], None, "v", "white"),
            "failed runs": groups["failed runs"],
        }
    for label, (points, values, marker, colour) in groups.items():
        inside = (cut.space.to_unit(points.double()) - 0.5).abs()[:, list(cut.columns)].le(0.501)
        if not (shown := inside.all(-1)).any():
            continue
        points, on_floor = points[shown], cut.is_line and (values is None or not outputs)
        heights = points[:, cut.columns[-1]] if values is None or not cut.is_line else values[shown]
        if on_floor and marker == "o":
            marker = "d"
        marks = ax.scatter(
            points[:, cut.columns[0]].tolist(),
            [0.0] * len(points) if on_floor else heights.tolist(),
            s=(24 if len(X) < 300 else 10) * (1.5 if colour == "black" else 1),
            marker=marker,
            facecolors=colour,
            edgecolors="white" if colour == "black" else "black",
            linewidths=0.7,
            transform=ax.get_xaxis_transform() if on_floor else ax.transData,
            clip_on=False,
            zorder=4,
        )
        marks.set_alpha(cut.nearness(points).clamp_min(0.2).tolist())
        key = Line2D([], [], color="black", marker=marker, mfc=colour, mew=0.7, ls="", label=label)
        ax.add_line(key)


def curve(ax: Axes, scene: Scene, cut: Cut, confidence: float, *, median: bool = False) -> None:
    """Draw the posterior along a line, with its pointwise credible interval.

    The median is what crosses a threshold where the estimated set ends.
    """
    x, tail = cut.ticks[0].tolist(), (1 - confidence) / 2
    lower, upper = (_quantile(scene, cut.points, p) for p in (tail, 1 - tail))
    label = f"{100 * confidence:g}% interval"
    style: dict[str, Any] = {"facecolor": (DARK, 0.3), "edgecolor": DARK, "linewidth": 0.6}
    ax.fill_between(x, cut.image(lower), cut.image(upper), label=label, **style)
    if median:
        middle, label = _quantile(scene, cut.points, 0.5), "posterior median"
    else:
        middle, label = output_moments(scene.model, cut.points)[0], "posterior mean"
    ax.plot(x, cut.image(middle), color=DARK, linewidth=2, label=label)


def _quantile(scene: Scene, X: Tensor, level: float) -> Tensor:
    """Bisect, as the posterior may be a Student-t or a mixture."""
    belief = belief_of(scene.model) if scene.answer is None else scene.answer._set.belief
    mean, std = belief.marginals(X)
    lower, upper = (mean - 100 * std).amin(-1), (mean + 100 * std).amax(-1)
    for _ in range(30):
        middle = (lower + upper) / 2
        is_low = belief.law.log_cdf((middle[:, None] - mean) / std).exp() @ belief.weights < level
        lower, upper = torch.where(is_low, middle, lower), torch.where(is_low, upper, middle)
    return scene.mean_output(middle)


def infeasible(ax: Axes, cut: Cut) -> None:
    """Cross out the part of a plane that breaks a constraint."""
    if (polytope := cut.space.polytope) is None or cut.space.allows(cut.points).all():
        return
    excess = (cut.points @ polytope.A.T - polytope.b).amax(-1).view(cut.size, cut.size)
    ax.contourf(
        *cut.ticks.tolist(),
        excess.tolist(),
        [0, float("inf")],
        colors=["0.85"],
        hatches=["xx"],
        zorder=2,
    )
    ax.fill([], [], facecolor="0.85", hatch="xx", label="infeasible")
