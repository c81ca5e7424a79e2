"""What a page says besides its map: which inputs matter, the check, the progress and the runs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from botorch_levelset.answer.answer import Answer
from botorch_levelset.answer.averages import has_independent_inputs
from botorch_levelset.answer.history import history_of
from botorch_levelset.answer.privacy import cause_of
from botorch_levelset.answer.state import State
from botorch_levelset.integration import measure_of
from botorch_levelset.level_set.sensitivity import explained_alone
from botorch_levelset.level_set.structure import FoundStructure
from botorch_levelset.readout.agreement import Agreement
from botorch_levelset.readout.base import readout_of
from botorch_levelset.report.chart import Axis, Chart, Dot, shown
from botorch_levelset.report.words import Words
from botorch_levelset.space.tables import points
from botorch_levelset.storage.run import FAILED, Run
from botorch_levelset.targets import OUTPUT

MOST_BARS = 600
STEPS = 6


@dataclass(frozen=True)
class Shares:
    """Columns of shares by input, with or without intervals. The last ranks the inputs."""

    title: str
    meaning: str
    columns: Mapping[str, Mapping[str, float]]
    structure: FoundStructure | None = None

    @property
    def ranking(self) -> Mapping[str, float]:
        shares = [*self.columns.values()][-1]
        return dict(sorted(shares.items(), key=lambda pair: -pair[1]))


def named_points(answer: Answer) -> dict[str, Tensor]:
    """Return the best design, and the likeliest point of a rare set, where the study has them."""
    space, summary = answer.settings.designs, answer.summary
    named = {} if summary.best is None else {"best": points(space, [summary.best.inputs])[0]}
    tail = summary.level_set and summary.level_set.estimate.tail
    for x in tail.design_points()[:1] if tail else ():
        named["likeliest"] = space.rounded(x)
    return named


def window(answer: Answer) -> Mapping[str, Any] | None:
    """Return the largest sure box, in a study about designs. It is empty if there is none."""
    found = answer.summary.level_set
    has_equality = any(r.is_equality for c in answer.settings.designs.constraints for r in c.linear)
    if found is None or answer.settings.question is None or has_equality:
        return None
    return found.box()


def shares(words: Words) -> Iterator[Shares]:
    answer = words.answer
    settings = answer.settings
    space = answer.settings.space
    found = answer.summary.level_set
    if found is not None and found.estimate.tail is not None:
        meaning = "Each random input's share in what it takes to reach the set. They sum to 100%."
        yield Shares("For the probability", meaning, {"share": found.importance()})
        return
    for output in settings.target.outputs:
        title = f"For {words.the(output)}"
        if has_independent_inputs(settings):
            indices = answer.sensitivity(output)
            meaning = "The share of its variation that each input causes, with a 95% interval."
            columns = {"by itself": indices.first_order, "with others too": indices.total}
            structure = indices.structure
        else:
            model = answer.model_of(output, everywhere=True)
            measure = space.measure if settings.has_uncontrolled else settings.measure
            measure = measure_of(space.box, measure, space.box)
            assert measure is not None
            meaning = (
                "The share of its variation that knowing one input would explain, with a 95% "
                "interval. The inputs are tied together, so one can stand in for another."
            )
            columns = {"explained alone": explained_alone(model, space, measure)}
            structure = FoundStructure.of(model, space)
        yield Shares(title, meaning, columns, structure)


def agreements(answer: Answer) -> Iterator[Chart]:
    for output in answer.settings.target.outputs:
        model = answer.model_of(output)
        name = "the output" if output == OUTPUT else output
        found = Agreement.of(model)
        both = torch.cat([found.predicted, found.observed]).tolist()
        if is_pooled := readout_of(model).is_classifier:
            both = [0, 1]
        x = Axis.over("predicted from the other runs", both)
        what = "pools of runs" if is_pooled else "places run"
        count = len(found.holds)
        title = f"For {name}, {int(found.holds.sum()):,} of {count:,} {what} are as predicted"
        chart = Chart(title, x, Axis.over("share of successes" if is_pooled else "observed", both))
        chart.keys |= {"within": "within its 95% interval", "outside": "outside it"}
        rows = found.holds.byte().argsort(stable=True)[:MOST_BARS].flip(0)  # Misses are all shown.
        x, y, lower, upper = (each[rows].tolist() for each in vars(found).values())
        chart.paths += [chart.bars("bars", x, lower, upper)]
        chart.paths += [chart.line("limit", chart.x.ends, chart.x.ends)]
        columns = found.holds[rows].tolist(), chart.across(x), chart.down(y), x, y
        chart.dots += [
            Dot(
                "within" if holds else "outside", a, b, f"predicted {shown(p)}, observed {shown(o)}"
            )
            for holds, a, b, p, o in zip(*columns, strict=True)
        ]
        yield chart


def progress(answer: Answer) -> Chart:
    found = answer.progress(STEPS)
    runs = found.runs
    estimate = found.estimate
    interval = found.interval
    if interval is not None and (volume := answer.summary.volume) is not None:
        # It must end at the page's answer, which has more integration points.
        estimate[-1] = volume.estimate
        interval[0][-1] = volume.lower
        interval[1][-1] = volume.upper
    heights = [0, *estimate] if interval is None else [*interval[0], *interval[1]]
    y = Axis.over(found.label, found.log_limits or heights, log=found.log_limits is not None)
    if interval is not None and found.log_limits is None:
        y = replace(y, ticks=[(value, f"{100 * value:.7g}%") for value, _ in y.ticks])
    chart = Chart("The answer as the runs came in", Axis.over("runs", runs, False, True), y)
    if interval is not None:
        chart.keys |= {"curve": "estimate", "interval": "95% interval"}
        chart.paths += [
            chart.band("interval", runs, *interval),
            chart.bars("bars", runs, *interval),
        ]
    chart.paths.append(chart.line("curve", runs, estimate))
    rows = zip(chart.across(runs), chart.down(estimate), runs, estimate, strict=True)
    is_share = interval is not None and found.log_limits is None
    for across, down, count, value in rows:
        text = f"{shown(100 * value)}%" if is_share else shown(value)
        chart.dots.append(Dot("within", across, down, f"{text} after {count} runs"))
    return chart


def failures(state: State, details: bool) -> list[tuple[str, list[Run]]]:
    """Return the failed runs by the first line of their reason, the most common first."""
    groups: dict[str, list[Run]] = {}
    for run in state.ledger.having(FAILED):
        reason = run.reason or ""
        groups.setdefault(
            (reason.partition("\n")[0] if details else cause_of(reason))[:300], []
        ).append(run)
    return sorted(groups.items(), key=lambda group: -len(group[1]))


def runs(state: State, details: bool) -> dict[str, list[Any]]:
    """Return the history, with the ids first and without its empty columns."""
    history = history_of(state)
    names = state.settings.space.names
    own = {
        name.rstrip("_"): name for name in reversed(history) if name not in names
    }  # Where an input has taken a name, the study's column has a longer one.
    id = own["id"]
    columns = {id: history[id]} | history
    if not details:
        kept = {*names, *(own.get(name) for name in ("status", "reason", "chosen_by", "label"))}
        for name in columns.keys() - kept:  # Other texts are a program's own.
            columns[name] = [c if isinstance(c, int | float) else None for c in columns[name]]
        columns[own["reason"]] = [each and cause_of(each) for each in columns[own["reason"]]]
    return {str(k): cells for k, cells in columns.items() if any(c is not None for c in cells)}
