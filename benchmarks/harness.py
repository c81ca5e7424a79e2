"""What the benchmarks share: timing, stored results, and tables."""

import ast
import hashlib
import importlib.util
import io
import json
import math
import os
import statistics
import subprocess
import sys
import tarfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

RESULTS = Path(__file__).parent / "results"
WORKERS = int(os.environ.get("WORKERS", os.cpu_count()))
MOST_SEEDS = int(os.environ.get("SEEDS", sys.maxsize))

if "PACKAGE_FROM" in os.environ:  # A folder from `package_at`.
    sys.path.insert(0, os.environ["PACKAGE_FROM"])


def timed(function, repeats):
    """Call ``function(seed)`` for each seed, and return the median seconds and all the results."""
    seconds, results = [], []
    for seed in range(repeats):
        start = time.perf_counter()
        results.append(function(seed))
        if (cuda := sys.modules.get("torch.cuda")) and cuda.is_initialized():
            cuda.synchronize()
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


@cache
def source_hash():
    """A hash of the code that computes, without its comments and docstrings."""
    digest, package = hashlib.sha256(), importlib.util.find_spec("botorch_levelset")
    root = Path(package.origin).parent
    for path in sorted(root.rglob("*.py")):
        if path.relative_to(root).parts[0].removesuffix(".py") in (
            "cli",
            "plots",
            "report",
            "sheets",
        ):
            continue
        tree = ast.parse(path.read_text())
        for node in ast.walk(tree):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                node.value.value = None
        digest.update(ast.unparse(tree).encode())
    return digest.hexdigest()[:10]


def stored(function, *arguments, key=None):
    """Return ``function(*arguments)``, from disk if an earlier run of this code got that far.

    A result that the package has no part in, such as a peer's, is kept under a ``key`` of its own.
    """
    name = "-".join(map(str, (function.__name__, *arguments))).replace("/", "_")
    path = RESULTS / (key or source_hash()) / Path(sys.argv[0]).stem / f"{name}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_text(json.dumps(function(*arguments)))
        partial.replace(path)
    return json.loads(path.read_text())


@cache
def executor():
    """One process for each core, or ``WORKERS`` of them. Return a cluster's here to use that."""
    source_hash()  # Now, while the files are still the code that was imported.
    return ProcessPoolExecutor(WORKERS)


def package_at(commit):
    """Return a folder that holds the package as it was at a commit of this repository."""
    folder = RESULTS / "commits" / commit
    if not folder.exists():
        command = ["git", "archive", commit, "botorch_levelset"]
        archive = subprocess.check_output(command, cwd=RESULTS.parent.parent)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def over(seeds, function, *arguments, key=None):
    """Return ``function(*arguments, seed)`` for each seed. Missing results go to the executor."""
    return list(executor().map(partial(stored, function, *arguments, key=key), seeds[:MOST_SEEDS]))


def mean_and_error(values, form=".2f"):
    """Format the mean with its standard error."""
    error = statistics.stdev(values) / math.sqrt(len(values))
    return f"{statistics.fmean(values):{form}} ± {error:{form}}"


def geometric_mean(logs, variances):
    """Format the geometric mean of some ratios, from their logs and the variances of those."""
    ratio = math.exp(statistics.fmean(logs))
    return f"{ratio:.2f} ± {ratio * math.sqrt(sum(variances)) / len(logs):.2f}"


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
    print(f"The package's source has the hash {source_hash()}.")
    for name in sys.argv[1:] or tables:
        print_table(tables[name]())
