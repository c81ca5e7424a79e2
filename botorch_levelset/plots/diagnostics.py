"""Whether the answer has settled, and whether the model can be trusted."""

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from botorch_levelset._checks import as_count
from botorch_levelset.models import StudentTGP, held_out
from botorch_levelset.models.heavy_noise import HeavyRuns
from botorch_levelset.plots import drawing
from botorch_levelset.plots.scene import Scene, Source
from botorch_levelset.policy.surrogates import Surrogates
from botorch_levelset.study import Study, answers


def progress(study: Study, *, steps: int = 8, ax: Axes | None = None) -> Axes:
    """Draw the set's volume with its 95% interval against the number of successful runs.

    For a whole surface, draw the root of the average posterior variance. The model is fitted again
    at each of ``steps`` sizes, from the end of the study's start to now.
    """
    if not isinstance(study, Study):
        raise TypeError(f"study must be a Study, but is a {type(study).__name__}.")
    steps, settings, results = as_count("steps", steps, 2), study._settings, study._campaign.results
    surrogates, last = Surrogates(settings), len(results)
    first = min(settings.initial_runs * settings.first_replicates, last)
    sizes = sorted({round(first + (last - first) * i / (steps - 1)) for i in range(steps)} - {last})
    sizes = [size for size in sizes if results[:size].Y.isfinite().any(0).all()]
    models = [*(surrogates.refitted(results[:size]) for size in sizes), study._models]
    sizes.append(last)
    ax = drawing.axes_or_new(ax)
    if not settings.target.is_set:
        errors = [answers.average_variance(settings, each[0]) ** 0.5 for each in models]
        ax.plot(sizes, errors, "o-", color=drawing.DARK)
        ax.set(ylabel="expected root mean squared error", ylim=(0, None))
    else:
        volumes = [answers.interim_volume(settings, each, num_points=8192) for each in models]
        lower, upper = [each.lower for each in volumes], [each.upper for each in volumes]
        ax.fill_between(sizes, lower, upper, color=drawing.LIGHT, label="95% interval")
        ax.plot(sizes, [each.estimate for each in volumes], "o-", c=drawing.DARK, label="estimate")
        is_share = settings.distribution is None
        ax.set_ylabel("share of the space in the set" if is_share else "probability of the set")
        if not is_share:
            ax.set_yscale("log")
            # The first intervals reach down to zero, or all but.
            least = min(each.estimate for each in volumes)
            ax.set_ylim(max(min(lower) / 1.5, least / 100, 1e-17), min(1.5 * max(upper), 1))
        drawing.legend(ax)
    ax.set_xlabel("runs")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def leave_one_out(source: Source, *, output: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw each input's average output against its prediction from the other runs.

    The bars are 95% intervals, noise included, so about that share should cross the diagonal.
    """
    scene = Scene.of(source, None, output)
    left_out, ax = held_out.leave_one_out(scene.model), drawing.axes_or_new(ax)
    reach = 1.96 * (left_out.variance + left_out.noise).sqrt()
    if isinstance(scene.model, StudentTGP):
        runs = HeavyRuns.of_noise(0 * reach, left_out.variance, left_out.noise, scene.model._df)
        reach = runs.quantile(reach.new_tensor(0.975))
    covered = (left_out.observed - left_out.mean).abs() <= reach
    styles = {"within": (covered, "o", drawing.DARK), "outside": (~covered, "s", drawing.ACCENT)}
    for word, (rows, marker, colour) in styles.items():
        if rows.any():
            ax.errorbar(
                left_out.mean[rows].tolist(),
                left_out.observed[rows].tolist(),
                reach[rows].tolist(),
                fmt=marker,
                color=colour,
                markersize=4 if word == "within" else 6,
                ecolor="0.7",
                elinewidth=0.8,
                label=f"{int(rows.sum())} {word} their 95% interval",
            )
    middle = float(left_out.mean.mean())
    ax.axline((middle, middle), slope=1, color="black", linestyle="--", linewidth=1)
    if scene.is_binary:
        ax.set_ylim(-0.05, 1.05)
    observed = "share of successes" if scene.is_binary else scene.output
    ax.set_xlabel(drawing.plain(f"{scene.quantity}, predicted from the other runs"))
    ax.set_ylabel(drawing.plain(f"observed {observed}"))
    drawing.legend(ax)
    return ax
