"""Wang's adaptive sequential kriging, beside the two baselines of the dissertation.

python -m benchmarks.papers.replication [queue] [stop] [gradients]
"""

import warnings

import numpy as np
import torch
from scipy.spatial import Delaunay

from benchmarks import harness
from botorch_levelset import ASK, Study, belief_of, test_functions
from botorch_levelset.integration import Box

WANGS = "StochasticKrigingGP"


def aise(study, problem):
    """The true squared error, averaged over the box."""
    Z = Box(problem.bounds).points(1024, seed=0)
    mean = study.model.posterior(Z.unsqueeze(1)).mean.flatten()
    return (mean - problem.evaluate_true(Z)).square().mean().item()


def aees_point(study):
    """The centroid of the Delaunay cell that is largest and over which the output varies most.

    Wang does not give Ajdari and Mahlooji's scores. Here they are the cell's share of the volume
    and its share of the vertices' spread of outputs, with equal weights.
    """
    corners = torch.cartesian_prod(*study.bounds.T).view(-1, len(study.names))
    X = torch.cat([study.X, corners]).unique(dim=0)  # sorted
    cells = Delaunay(X).simplices if X.shape[-1] > 1 else np.arange(len(X) - 1)[:, None] + [0, 1]
    vertices, heights = X[cells], study.model.posterior(X.unsqueeze(1)).mean.flatten()[cells]
    volume, spread = (vertices[:, 1:] - vertices[:, :1]).det().abs(), heights.std(-1)
    return vertices[(volume / volume.sum() + spread / spread.sum()).argmax()].mean(0, keepdim=True)


def study_by(method, problem, rule, **options):
    criterion = "MSE" if method == "SMSE" else "IMSE"
    return Study(problem.bounds, model=WANGS, criterion=criterion, replicates=rule, **options)


def next_runs(method, study, rule):
    if method != "AEES":
        return study.ask_points(1)
    x, belief = aees_point(study), belief_of(study.model)
    return x.repeat_interleave(rule.rule_for(belief).counts(belief, x), 0)


def queue_run(method, seed):
    """From 5 points with 30 runs each, 8 more choices."""
    problem = test_functions.MM1Queue(seed=seed)
    rule = ASK(0.1, initial_replicates=30)
    study = study_by(method, problem, rule, initial_runs=5, seed=seed)
    for step in range(13):
        X = next_runs(method, study, rule) if step >= 5 else study.ask_points(1)
        study.tell(X, problem(X))
    return aise(study, problem), len(study.X)


def queue_row(method, wang):
    runs = harness.over(range(100, 120), queue_run, method)
    errors, counts = zip(*runs, strict=True)
    return {
        "Design": method,
        "AISE": harness.mean_and_error(errors, ".3f"),
        "Runs": harness.mean_and_error(counts, ".0f"),
        "Wang's AISE and runs": wang,
    }


def stop_run(name, target, model, seed):
    problem = getattr(test_functions, name)(seed=seed)
    study = Study(problem.bounds, model=model, replicates=ASK(target), seed=seed)
    return aise(study.run(problem, 20_000, progress=False), problem), len(study.X)


def stop_row(name, target, model):
    runs = harness.over(range(100, 110), stop_run, name, target, model)
    errors, counts = zip(*runs, strict=True)
    return {
        "Problem": name,
        "Target": target,
        "Model": f"`{model}`",
        "AISE at the stop": harness.mean_and_error(errors, ".3f"),
        "Runs": harness.mean_and_error(counts, ".0f"),
    }


def gradients_run(name, method, gradients, seed):
    """Add points until the true error is below 0.01, from Wang's 10, or 5 with gradients."""
    problem, points = getattr(test_functions, name)(seed=seed), 5 if gradients else 10
    rule = ASK(0.01, initial_replicates=30)
    study = study_by(method, problem, rule, gradients=gradients, initial_runs=points, seed=seed)
    X = study.ask_points(points)
    while True:
        study.tell(X, *(problem.with_gradient(X) if gradients else [problem(X)]))
        if aise(study, problem) < 0.01 or points == 100:
            return points, len(study.X)
        X, points = next_runs(method, study, rule), points + 1


def gradients_row(name, gradients):
    row = {"Function": name, "Gradients": "yes" if gradients else "no"}
    for method in ("ASK", "SMSE", "AEES"):
        runs = harness.over(range(100, 105), gradients_run, name, method, gradients)
        points, counts = zip(*runs, strict=True)
        row[method] = f"{harness.mean_and_error(points, '.1f')} ({np.mean(counts):.0f})"
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    WANG = {"ASK": "0.12, 894", "SMSE": "0.19, 1,011", "AEES": "1.27, 1,193"}
    harness.main(
        queue=lambda: (queue_row(*pair) for pair in WANG.items()),
        stop=lambda: (
            stop_row(*pair, model)
            for pair in (("MM1Queue", 0.1), ("CrossedSines", 0.01))
            for model in ("auto", WANGS)
        ),
        gradients=lambda: (
            gradients_row(name, gradients)
            for gradients in (False, True)
            for name in ("Camel", "CrossedSines", "Peaks", "Griewank")
        ),
    )
