"""What the benchmarks share. Import it first: it limits every numerical library to one thread."""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import json  # noqa: E402
import math  # noqa: E402
import statistics  # noqa: E402
import sys  # noqa: E402
import time  # noqa: E402
from concurrent.futures import ProcessPoolExecutor  # noqa: E402
from functools import cache, partial  # noqa: E402
from pathlib import Path  # noqa: E402

RESULTS = Path(__file__).parent / "results"


def timed(function, repeats):
    """Call ``function(seed)`` for each seed, and return the median seconds and all the results."""
    seconds, results = [], []
    for seed in range(repeats):
        start = time.perf_counter()
        results.append(function(seed))
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), results


def race(functions, repeats):
    """Time several functions, warm and in turns, so that a slow spell of the machine hits all."""
    for function in functions.values():
        function(0)
    rounds = [
        {name: timed(lambda _, f=f, seed=seed: f(seed), 1) for name, f in functions.items()}
        for seed in range(repeats)
    ]
    seconds = {name: statistics.median(each[name][0] for each in rounds) for name in functions}
    return seconds, {name: [each[name][1][0] for each in rounds] for name in functions}


def stored(function, *arguments):
    """Return ``function(*arguments)``, from disk if an earlier run got that far."""
    name = "-".join(map(str, (function.__name__, *arguments))).replace("/", "_")
    path = RESULTS / Path(sys.argv[0]).stem / f"{name}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_text(json.dumps(function(*arguments)))
        partial.replace(path)
    return json.loads(path.read_text())


@cache
def executor():
    """One process for each core, or ``WORKERS`` of them. Return a cluster's here to use that."""
    return ProcessPoolExecutor(int(os.environ.get("WORKERS", os.cpu_count())))


def over(seeds, function, *arguments):
    """Return ``function(*arguments, seed)`` for each seed. Missing results go to the executor."""
    return list(executor().map(partial(stored, function, *arguments), seeds))


def mean_and_error(values, form=".2f"):
    """Format the mean with its standard error."""
    error = statistics.stdev(values) / math.sqrt(len(values))
    return f"{statistics.fmean(values):{form}} ± {error:{form}}"


def print_table(rows):
    """Print dicts with equal keys as a Markdown table, each as soon as it is ready."""
    for index, row in enumerate(rows):
        if index == 0:
            print("\n| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        print("| " + " | ".join(map(str, row.values())) + " |", flush=True)


def main(**tables):
    """Print the tables named on the command line, or all of them."""
    unknown = set(sys.argv[1:]) - set(tables)
    if unknown:
        sys.exit(f"Unknown table {unknown.pop()!r}. Choose from: {', '.join(tables)}.")
    for name in sys.argv[1:] or tables:
        print_table(tables[name]())
