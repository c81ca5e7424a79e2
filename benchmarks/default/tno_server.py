"""Serves otbenchmark's reliability problems to `reliability.py`, one line of JSON at a time.

It runs in an environment of its own, as otbenchmark needs an old NumPy.
"""

import json
import sys

import openturns as ot
import otbenchmark

ot.Log.Show(ot.Log.NONE)
PROBLEMS = {each.getName(): each for each in otbenchmark.ReliabilityBenchmarkProblemList()}


def names():
    return list(PROBLEMS)


def described(name):
    """Every problem fails below its threshold, and has independent inputs."""
    event = PROBLEMS[name].getEvent()
    joint = event.getAntecedent().getDistribution()
    assert joint.hasIndependentCopula()
    assert event.getOperator()(0, 1)
    laws = [joint.getMarginal(j) for j in range(joint.getDimension())]
    return {
        "threshold": event.getThreshold(),
        "probability": PROBLEMS[name].getProbability(),
        "laws": [[_family(law), law.getMean()[0], law.getStandardDeviation()[0]] for law in laws],
    }


def _family(law):
    return next(
        k for k in ("LogNormal", "Gumbel", "Uniform", "Exponential", "Normal") if k in repr(law)
    )


def value(name, x):
    return PROBLEMS[name].getEvent().getFunction()(x)[0]


def peer(name, method, seed):
    """Return the estimate and the calls, with otbenchmark's own set-up of each method."""
    problem = PROBLEMS[name]
    function = problem.getEvent().getFunction()
    ot.RandomGenerator.SetSeed(seed)
    before = function.getEvaluationCallsNumber() + function.getGradientCallsNumber()
    try:
        if method == "FORM":
            (algorithm := otbenchmark.FORM(problem, ot.AbdoRackwitz())).run()
            estimate = algorithm.getResult().getEventProbability()
        else:
            (algorithm := otbenchmark.SubsetSampling(problem)).run()
            estimate = algorithm.getResult().getProbabilityEstimate()
    except (RuntimeError, TypeError):
        estimate = None
    return (
        estimate,
        function.getEvaluationCallsNumber() + function.getGradientCallsNumber() - before,
    )


if __name__ == "__main__":
    for line in sys.stdin:
        function, *arguments = json.loads(line)
        print(json.dumps(globals()[function](*arguments)), flush=True)
