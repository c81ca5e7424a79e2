"""Real Ax clients on small problems."""

import logging
import math
import random

from ax.adapter.cross_validation import cross_validate
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig

from botorch_levelset.models import ProbitGP
from botorch_levelset.models.parts.readouts import ModelReadout
from tests.helpers import close

logging.getLogger("ax.api.client").setLevel(logging.ERROR)

PLANE = [
    RangeParameterConfig("load", (10, 20), "float"),
    RangeParameterConfig("speed", (-1, 3), "float"),
]


def stress(arm):
    """It is 105 on a curve through the middle of the plane."""
    return 85 + arm["load"] + 2 * arm["speed"] ** 2


def noisy(function, sd, seed=0):
    chance = random.Random(seed)
    return lambda arm: function(arm) + chance.gauss(0, sd)


def client_for(strategy, parameters=PLANE, objective="y", **experiment):
    client = Client(random_seed=0)
    client.configure_experiment(parameters, **experiment)
    client.configure_optimization(objective)
    if strategy is not None:
        client.set_generation_strategy(strategy)
    return client


def run(client, simulate, *batches):
    """Complete batches of those sizes, and return their arms. None is a failure."""
    arms = []
    for size in batches:
        for index, arm in client.get_next_trials(size).items():
            arms.append(arm)
            if (result := simulate(arm)) is None:
                client.mark_trial_failed(index)
            else:
                client.complete_trial(index, result if isinstance(result, dict) else {"y": result})
    return arms


def attach(client, arms, simulate):
    for arm in arms:
        client.complete_trial(client.attach_trial(arm), {"y": simulate(arm)})


def scattered(count):
    """Arms that cover the plane evenly."""
    return [
        {"load": 10 + 10 * (i + 0.5) / count, "speed": 4 * (i * math.sqrt(2) % 1) - 1}
        for i in range(count)
    ]


def check_folds(adapter):
    """Compare Ax's cross-validation with the model conditioned on the other arms' rows."""
    model = adapter.generator.surrogate.model
    folds = sorted(cross_validate(adapter), key=lambda fold: fold.observed.features.trial_index)
    expected = ModelReadout(model).left_out_moments()[:, model.data.replicates.site]
    close([fold.predicted.means[0] for fold in folds], expected[0], 1e-4)
    close([fold.predicted.covariance[0, 0] for fold in folds], expected[1], 1e-3)
    if isinstance(model, ProbitGP):
        assert all(0 < fold.predicted.means[0] < 1 for fold in folds)
