"""Whether the answer has settled, and whether the model can be trusted."""

import sys
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from botorch_levelset.plots import drawing
from botorch_levelset.plots.scene import Scene, Source
from botorch_levelset.readout.agreement import Agreement
from botorch_levelset.space.picture import spans_decades
from botorch_levelset.study import Study
from botorch_levelset.utils.checks import as_count


def progress(study: Any, *, steps: int = 8, ax: Axes | None = None) -> Axes:
    """Draw the set's volume with its 95% interval against the number of successful runs.

    ``study`` is a `Study` or an Ax client. For a whole surface, draw the root of the average
    posterior variance. The model is fitted again at each of ``steps`` sizes, from the end of the
    study's start to now.

    Example:
        >>> from botorch_levelset import Study, plots
        >>> study = Study({"a": (0, 1)}, 0.8, model="KrigingGP").run(sum, budget=6)
        >>> ax = plots.progress(study, steps=2)
    """
    steps = as_count("steps", steps, 2)
    clients = sys.modules.get("ax.api.client")
    if isinstance(study, Study):
        found = study.answer.progress(steps)
    elif clients is not None and isinstance(study, clients.Client):
        from botorch_levelset.ax.client_level_set import answer_of  # Ax is optional.

        found = answer_of(study).progress(steps)
    else:
        raise TypeError(f"study must be a Study or an Ax client, but is a {type(study).__name__}.")
    ax = drawing.axes_or_new(ax)
    ax.plot(found.runs, found.estimate, "o-", color=drawing.DARK, label="estimate")
    if found.interval is None:
        ax.set_ylim(0, None)
    else:
        ax.fill_between(found.runs, *found.interval, color=drawing.LIGHT, label="95% interval")
        drawing.legend(ax)
    if found.log_limits is not None:
        ax.set(yscale="log", ylim=found.log_limits)
    ax.set(xlabel="runs", ylabel=found.label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def leave_one_out(source: Source, *, output: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw each input's average output against its prediction from the other runs.

    The bars are 95% intervals, noise included, so about that share should cross the diagonal. For
    labels it is a calibration plot: runs with like predictions are pooled, and each point is a
    pool's share of successes.

    Example:
        >>> from botorch_levelset import Study, plots
        >>> study = Study({"a": (0, 1)}, 0.8, model="KrigingGP").run(sum, budget=6)
        >>> ax = plots.leave_one_out(study)
    """
    scene = Scene.of(source, None, output)
    found = Agreement.of(scene.model)
    ax = drawing.axes_or_new(ax)
    bars = torch.stack([found.observed - found.lower, found.upper - found.observed])
    styles = {"within": (True, "o", drawing.DARK), "outside": (False, "s", drawing.ACCENT)}
    for word, (holds, marker, colour) in styles.items():
        if (rows := found.holds == holds).any():
            ax.errorbar(
                found.predicted[rows].tolist(),
                found.observed[rows].tolist(),
                bars[:, rows].tolist(),
                fmt=marker,
                color=colour,
                markersize=4 if holds else 6,
                ecolor="0.7",
                elinewidth=0.8,
                label=f"{int(rows.sum())}{' pools' * scene.is_binary} {word} their 95% interval",
            )
    both = torch.cat([found.predicted, found.observed])
    low, high = (0, 1) if scene.is_binary else (float(both.min()), float(both.max()))
    ax.plot([low, high], [low, high], color="black", linestyle="--", linewidth=1)
    if not scene.is_binary and spans_decades(both):
        ax.set(xscale="log", yscale="log", ylim=(low / 2, 2 * high))
    observed = "share of successes" if scene.is_binary else scene.output
    ax.set_xlabel(drawing.plain(f"{scene.quantity}, predicted from the other runs"))
    ax.set_ylabel(drawing.plain(f"observed {observed}"))
    drawing.legend(ax)
    return ax
