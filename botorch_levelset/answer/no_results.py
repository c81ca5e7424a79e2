"""What to tell the user about failed runs, missing outputs and infinite results."""

import math
from collections.abc import Iterator

from botorch_levelset.answer.privacy import cause_of
from botorch_levelset.answer.state import State
from botorch_levelset.level_set.failing import FailingRegion
from botorch_levelset.storage.run import FAILED, FINISHED
from botorch_levelset.targets import OUTPUT
from botorch_levelset.utils.text import printable

SETTLE = (
    'More runs cannot settle that. Revise the study with failures set to "outside" or "inside", or '
    "mend the simulator and retry the failed runs."
)


def all_failed(state: State) -> str | None:
    """Say so if there are failed runs and no others."""
    failed = state.ledger.having(FAILED)
    if not failed or state.ledger.count(FINISHED):
        return None
    cause = printable(cause_of(failed[0].reason or ""))[:200]
    return (
        f"An answer needs runs that give a result, but all {len(failed)} so far have failed. Mend "
        f"the cause and call retry(), or revise the bounds or failure_values. The first: {cause}"
    )


def never_finite(state: State) -> Iterator[str]:
    """Yield a sentence for each output that has been infinite, on one side, in every run."""
    for name, y in zip(state.settings.target.outputs, state.results.Y.T, strict=True):
        values = y[~y.isnan()]
        if len(values) and (values.isposinf().all() or values.isneginf().all()):
            yield (
                f"It takes finite results to find where a limit is crossed, but {_called(name)} is "
                f"{float(values[0])} in all {len(values)} run(s). Check the simulator and the "
                "bounds. If that stands for a failed run, list it in failure_values."
            )


def infinite_results(state: State, output: str) -> str | None:
    """Say so if an average over the inputs rests on stand-ins."""
    names = state.settings.target.outputs
    asked = names if output in names else (output,)
    results = (run.results(asked)[asked.index(output)] for run in state.ledger.having(FINISHED))
    if not (count := sum(math.isinf(each.value) for each in results if each)):
        return None
    return (
        f"{count} run(s) gave an infinite value for {_called(output)}, which has no variance then. "
        "Here those count as lying just beyond the finite results."
    )


def failed_runs(state: State) -> Iterator[str]:
    """Yield what the failed runs, and each output that some runs lack, mean for the answer."""
    failures = state.failures
    settings = state.settings
    if count := len(failures.failed):
        yield f"{count} run(s) have failed. {_meaning(state, failures.of_runs)}"
    if count := sum(run.is_refused for run in state.ledger.having(FAILED)):
        yield (
            f"Warning: the model has refused {count} output(s). Leaving them out biases the "
            "answer. Revise the study with a model that takes them, and they will count."
        )
    results = state.results
    if (count := int(results.Y.isinf().sum())) and results.replicates_differ:
        yield (
            f"{count} result(s) are infinite, and count as lying just beyond the finite ones. "
            "Where noise makes only some runs infinite, the true mean is infinite all the same."
        )
    counts = state.results.Y.isnan().sum(0).tolist()
    for name, count in zip(settings.target.outputs, counts, strict=True):
        if count:
            meaning = _meaning(state, failures.of_outputs.get(name))
            yield f"{count} run(s) have no value for {name}. {meaning}"


def _meaning(state: State, region: FailingRegion | None) -> str:
    settings = state.settings
    if region is None:
        return "There the answer rests on the other runs."
    if not region.is_suspected:
        return "They show no region without results, so the answer there rests on the other runs."
    if not region.is_established:
        meanwhile = "allows for both" if region.is_likely else "there rests on the other runs"
        return (
            "That may be chance, or a region without results: more runs near them would tell. "
            f"Until then the answer {meanwhile}."
        )
    if not settings.target.is_set:
        return "They mark a region without results, where the surface is an extrapolation."
    return f"They mark a region without results, which counts as {settings.failures}."


def _called(output: str) -> str:
    return "the output" if output == OUTPUT else f"the output {output!r}"
