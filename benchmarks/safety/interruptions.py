"""Sends signals to running studies at random moments, and looks for lost or wrong results.

python -m benchmarks.safety.interruptions
"""

import itertools
import random
import tempfile
from pathlib import Path

from benchmarks import harness
from tests.running.interruptions import SIGNALS, TARGETS, interrupt

TRIALS = 60
WAYS = {
    "command": "`levelset run`, three workers",
    "pool": "A `Program` on a process pool",
    "timeout": "A function that starts a program, with `timeout`",
    "dask": "`levelset run` on Dask",
}


def trial(way, seed):
    cases = [*itertools.product(TARGETS[way], SIGNALS)]
    with tempfile.TemporaryDirectory() as folder:
        moment = random.Random(seed).random()
        return vars(interrupt(Path(folder), way, *cases[seed % len(cases)], moment))


def signals():
    for way, title in WAYS.items():
        found = [harness.stored(trial, way, seed) for seed in range(TRIALS)]
        outlived = max(each["outlived"] for each in found)
        yield {
            "Runs by": title,
            "Signals": TRIALS,
            "Results lost": sum(each["lost"] for each in found),
            "Runs failed, wrong or stored twice": sum(each["wrong"] for each in found),
            "Longest that a program outlived its driver": f"{outlived:.1f} s",
        }


if __name__ == "__main__":
    harness.main(signals=signals)
