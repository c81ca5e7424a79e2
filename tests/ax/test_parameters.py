"""Every kind of parameter, metric and trial that Ax has."""

import math

import pytest
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.core.metric import Metric
from ax.core.trial_status import TrialStatus

from botorch_levelset.ax import generation_strategy, level_set
from botorch_levelset.ax.trials import Trials
from tests.ax.clients import attach, client_for, run, scattered, stress

pytestmark = pytest.mark.filterwarnings("ignore:Converting a tensor")  # in Ax's own analyses


def strategy(threshold=105, **options):
    plain = {"model": "KrigingGP", "criterion": "tMSE", "initial_trials": 6, "seed": 0}
    return generation_strategy(threshold, **plain | options)


def test_a_logit_scale_counts():
    client = client_for(
        strategy(0.1, deterministic=True), [RangeParameterConfig("p", (0.001, 0.999), "float")]
    )
    client._experiment.search_space["p"].set_logit_scale(True)
    arms = run(client, lambda arm: arm["p"], 6, 4)
    assert min(abs(arm["p"] - 0.1) for arm in arms[6:]) < 0.01
    expected = (math.log(999) + math.log(9)) / (2 * math.log(999))
    assert level_set(client).volume().estimate == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("model", ["auto", "KrigingGP"])
def test_the_best_arm_and_the_analyses_with_every_scale(model):
    parameters = [
        RangeParameterConfig("rate", (0.01, 100), "float", scaling="log"),
        RangeParameterConfig("count", (1, 64), "int", scaling="log"),
        RangeParameterConfig("step", (0, 1), "float", step_size=0.25),
        ChoiceParameterConfig("kind", ["a", "b"], "str", is_ordered=False),
    ]

    def simulate(arm):
        return math.log10(arm["rate"]) + 0.01 * arm["count"] + arm["step"] * (arm["kind"] == "a")

    client = client_for(strategy(0.0, model=model, initial_trials=12), parameters)
    arms = run(client, simulate, 12, 2)
    assert client.get_best_parameterization()[0] == max(arms, key=simulate)
    cards = [card for group in client.compute_analyses(display=False) for card in group.flatten()]
    assert [card.subtitle for card in cards if "Error" in type(card).__name__] == []
    assert {"SlicePlot", "ContourPlot"} <= {card.name for card in cards}


@pytest.mark.parametrize("status", TrialStatus)
def test_every_status(status):
    client = client_for(strategy())
    attach(client, scattered(6), stress)
    client._experiment.trials[client.attach_trial(scattered(1)[0])]._status = status
    trials = Trials.of(client._experiment, "y")
    is_over = status in (TrialStatus.STALE, TrialStatus.COMPLETED, TrialStatus.FAILED)
    counts = [len(each) for each in (trials.finished, trials.failed, trials.unfinished)]
    assert counts == [6, status is TrialStatus.FAILED, not is_over]
    assert client.get_next_trials(1)


def test_a_metric_whose_data_have_another_name():
    client = client_for(strategy())
    experiment = client._experiment
    experiment.update_metric(Metric("y", signature_override="raw_y"))
    client.configure_optimization("y")
    arms = run(client, stress, 6, 3)
    assert max(abs(stress(arm) - 105) for arm in arms[6:]) < 5
    assert level_set(client).contains({"load": 20, "speed": 2}).item()


def test_trials_with_a_retired_choice_do_not_end_the_start():
    x = RangeParameterConfig("x", (0, 1), "float")
    kinds = ChoiceParameterConfig("kind", ["A", "B", "C", "D"], "str", is_ordered=False)
    client = client_for(strategy(0.5, initial_trials=12), [x, kinds])
    attach(client, [{"x": i / 12, "kind": "D"} for i in range(12)], lambda arm: arm["x"])
    client._experiment.search_space["kind"].set_values(["A", "B", "C"])
    run(client, lambda arm: arm["x"], 12, 1)
    trials = client._experiment.trials
    assert [trials[i].generator_run._generator_key for i in (12, 23, 24)] == [
        *("Sobol", "Sobol", "LevelSet")
    ]


@pytest.mark.parametrize("c", [0.95, 0.9999])
def test_a_fixed_parameter_that_leaves_a_sliver(c):
    parameters = [RangeParameterConfig(name, (0, 1), "float") for name in "abc"]
    client = client_for(strategy(0.5), parameters, parameter_constraints=["a + b + c <= 1"])
    run(client, lambda arm: arm["a"] + arm["c"] ** 2, 6)
    for arm in client.get_next_trials(3, fixed_parameters={"c": c}).values():
        assert arm["c"] == c
        assert sum(arm.values()) <= 1 + 1e-12
