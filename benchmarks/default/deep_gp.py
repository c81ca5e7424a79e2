"""The default model beside dgpsi's two-layer deep GP, told the same space-filling runs.

pip install dgpsi==2.6.0; python -m benchmarks.default.deep_gp [errors] [times]
"""

import statistics
import warnings
from functools import partial

import dgpsi
import numpy as np
import torch

from benchmarks import harness
from benchmarks.default.awkward import SEEDS, filling_runs, spread
from benchmarks.default.simulators import HELD_OUT
from botorch_levelset import Study

EXACT = {name: problem for name, problem in HELD_OUT.items() if problem.noise is None}


def by_deep_gp(problem, seed):
    """dgpsi's default layers and training, on standardised outputs."""
    X, y = filling_runs(problem, seed)
    np.random.seed(seed)
    dgpsi.nb_seed(seed)
    model = dgpsi.dgp(X, [((y - y.mean()) / y.std())[:, None]])
    model.train(disable=True)
    emulator = dgpsi.emulator(model.estimate())
    return lambda Z: y.mean() + y.std() * emulator.predict(Z)[0][:, 0] >= problem.threshold


def by_default(problem, seed):
    study = Study({f"x{i}": (0, 1) for i in range(problem.dim)}, problem.threshold, seed=seed)
    study.tell(*filling_runs(problem, seed))
    answer = study.level_set()
    return lambda Z: answer.contains(torch.tensor(Z)).numpy()


def error(name, method, seed):
    problem, fit = EXACT[name], {"deep": by_deep_gp, "default": by_default}[method]
    Z = spread(problem, 2048, 0)
    return 100 * (fit(problem, seed)(Z) != problem.contains(Z)).mean()


def error_rows():
    for name in EXACT:
        ours = harness.over(SEEDS[:3], error, name, "default")
        theirs = harness.over(SEEDS[:3], error, name, "deep", key="dgpsi")
        yield {
            "Problem": name,
            "Default": harness.mean_and_error(ours),
            "Deep GP": harness.mean_and_error(theirs),
            "Ratio": f"{statistics.fmean(ours) / statistics.fmean(theirs):.2f}",
        }


def time_rows():
    """The fit alone, once numba has compiled the peer."""
    for method in (by_default, by_deep_gp):
        method(EXACT["Runaway"], 0)
    for name in ("Resonance", "Epidemic"):
        ours, theirs = (
            harness.timed(partial(method, EXACT[name]), 1)[0] for method in (by_default, by_deep_gp)
        )
        yield {
            "Problem": name,
            "Default": f"{ours:.2f} s",
            "Deep GP": f"{theirs:.0f} s",
            "Faster": f"{theirs / ours:.0f} x",
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.main(errors=error_rows, times=time_rows)
