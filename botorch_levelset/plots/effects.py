"""What each input does to the mean output."""

import math
from collections.abc import Sequence

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from botorch_levelset.level_set.sensitivity import Sensitivity
from botorch_levelset.plots import drawing
from botorch_levelset.study import Study

MOST_PANELS, ROW = 8, 4


def main_effects(
    source: Study | Sensitivity,
    *,
    inputs: Sequence[str] | None = None,
    output: str | None = None,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw the mean output along each input, averaged over the others, with its interval.

    Args:
        source: A study, or what its ``sensitivity`` returned.
        inputs: Those to draw. The default is the eight that matter most, in that order.
        output: Which output, if the study is about several.
        axes: One for each input. The default is a new figure.

    Example:
        >>> from botorch_levelset import Study, plots
        >>> study = Study({"a": (0, 1), "b": (0, 1)}, 0.8, model="KrigingGP").run(sum, budget=12)
        >>> axes = plots.main_effects(study)
    """
    found = source.sensitivity(output) if isinstance(source, Study) else source
    if not isinstance(found, Sensitivity):
        raise TypeError(
            f"source must be a Study or its sensitivity, but is a {type(source).__name__}."
        )
    ranked = sorted(found.total, key=found.total.__getitem__, reverse=True)[:MOST_PANELS]
    names = [inputs] if isinstance(inputs, str) else inputs or ranked
    if unknown := [name for name in names if name not in found.total]:
        raise ValueError(f"There is no input {unknown[0]!r} that varies, only {list(found.total)}.")
    if axes is None:
        rows, columns = math.ceil(len(names) / ROW), min(len(names), ROW)
        figure = plt.figure(figsize=(0.8 + 2.8 * columns, 3 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(names))]
        for ax in axes[1:]:
            ax.sharey(axes[0])
    if len(axes) != len(names):
        raise ValueError(
            f"axes must hold one Axes for each of {len(names)} inputs, not {len(axes)}."
        )
    for ax, name in zip(map(drawing.axes_or_new, axes), names, strict=True):
        effect = found.main_effect(name)
        parameter = found.space.inputs[name]
        x = [*map(drawing.plain, effect["value"])] if parameter.labels else effect["value"]
        if parameter.labels or len(x) < 10:
            ax.vlines(x, effect["lower"], effect["upper"], color=drawing.LIGHT, linewidth=8)
            ax.plot(x, effect["estimate"], "o", color=drawing.DARK)
            ax.margins(x=0.2)
            ax.set_xticks(x)
        else:
            ax.fill_between(x, effect["lower"], effect["upper"], color=drawing.LIGHT)
            ax.plot(x, effect["estimate"], color=drawing.DARK, linewidth=2)
        if getattr(parameter, "integer", False) and len(x) >= 10:
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        if getattr(parameter, "log", False):
            ax.set_xscale("log")
        ax.set_xlabel(drawing.plain(name))
        shares = f"{found.first_order[name]:.0%} by itself, {found.total[name]:.0%} in all"
        ax.set_title(shares, fontsize="medium")
    for ax in axes[::ROW]:
        ax.set_ylabel(drawing.plain(f"mean {found.output}"))
    return list(axes)
