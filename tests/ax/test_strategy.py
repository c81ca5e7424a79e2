import json
import math
import subprocess
import sys

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from ax.adapter.cross_validation import cross_validate
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.exceptions.core import (
    DataRequiredError,
    SearchSpaceExhausted,
    UnsupportedError,
    UserInputError,
)
from botorch.exceptions import InputDataWarning

from botorch_levelset import plots
from botorch_levelset.ax import generation_strategy, level_set
from botorch_levelset.models import StudentTGP
from botorch_levelset.policy.planner import Planner
from botorch_levelset.policy.registry import CRITERIA, MODELS
from tests.ax.clients import PLANE, attach, check_folds, client_for, noisy, run, scattered, stress
from tests.helpers import close


def strategy(threshold=105, **options):
    return generation_strategy(threshold, **{"initial_trials": 8, "seed": 0, **options})


def adapter_of(client):
    return client._generation_strategy.adapter


def test_the_contour_is_found_in_the_metrics_units_in_either_direction():
    clients = [client_for(strategy(), objective=objective) for objective in ("y", "-y")]
    up, down = (run(client, noisy(stress, 0.05), 8, 3, 3)[8:] for client in clients)
    assert up == down
    assert sorted(abs(stress(arm) - 105) for arm in up)[3] < 1.5  # The range is 28.
    assert len({tuple(arm.values()) for arm in up[:3]}) == 3  # Pending trials are allowed for.
    grid, answer = scattered(500), level_set(clients[1])
    truth = [stress(arm) >= 105 for arm in grid]
    assert (answer.contains(grid).cpu().numpy() == truth).mean() > 0.97
    assert answer.volume().estimate == pytest.approx(sum(truth) / 500, abs=0.03)
    close(answer.probability(pd.DataFrame(grid)[["speed", "load"]]), answer.probability(grid))
    close(level_set(clients[1], above=False).probability(grid), 1 - answer.probability(grid))
    assert answer.conservative_set().contains({"speed": 3, "load": 20}).item()
    assert clients[1].predict([grid[250]])[0]["y"][0] == pytest.approx(stress(grid[250]), abs=0.5)


def test_a_saved_client_goes_on_in_a_fresh_process(tmp_path):
    options = {"model": "MonotoneGP", "model_options": {"directions": {"load": 1}}}
    client, paths = client_for(strategy(**options)), [tmp_path / "start", tmp_path / "later"]
    for path, batches in zip(paths, [(3,), (5, 1)], strict=True):
        run(client, noisy(stress, 0.05), *batches)
        client.save_to_json_file(str(path))
    script = (
        "import json, sys, botorch_levelset.ax\n"
        "from ax.api.client import Client\n"
        "clients = [Client.load_from_json_file(path) for path in sys.argv[1:]]\n"
        "volume = botorch_levelset.ax.level_set(clients[1], num_points=1024).volume().estimate\n"
        "print(json.dumps([volume, *(c.get_next_trials(1).popitem()[1] for c in clients)]))"
    )
    done = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    volume, sobol, chosen = json.loads(done.stdout.splitlines()[-1])
    assert sobol == client._experiment.trials[3].arm.parameters
    assert volume == pytest.approx(level_set(client, num_points=1024).volume().estimate, abs=1e-3)
    assert chosen == pytest.approx(client.get_next_trials(1).popitem()[1], abs=0.05)


@pytest.mark.parametrize("name", sorted(MODELS.keys() - {"StochasticKrigingGP"}))
def test_every_model_generates_and_cross_validates(name):
    options = {"directions": {"load": 1}} if "Monotone" in name else {}
    if name == "FullyBayesianGP":
        options = {"num_particles": 12, "noise": "constant"}
    if name == "BinomialGP":
        options = {"trials": 200}
    is_binary, simulate = "Probit" in name, noisy(stress, 0.5)
    if name in ("PoissonGP", "BinomialGP"):
        simulate = lambda arm: round(stress(arm))  # noqa: E731
    client = client_for(strategy(0.5 if is_binary else 105, model=name, model_options=options))
    attach(
        client, scattered(9), lambda arm: float(simulate(arm) > 105) if is_binary else simulate(arm)
    )
    assert len(client.get_next_trials(1)) == 1
    model = adapter_of(client).generator.surrogate.model
    assert type(model) is MODELS[name]
    if name != "FullyBayesianGP":
        return check_folds(adapter_of(client))
    # Each fold has a posterior of its own, which has not seen the arms that it predicts.
    folds = cross_validate(adapter_of(client), folds=2)
    arms = [fold.observed.features.parameters for fold in folds]
    held_out = [fold.predicted.covariance[0, 0] ** 0.5 for fold in folds]
    assert sum(held_out) > 1.5 * sum(each["y"][1] for each in client.predict(arms))
    close([fold.predicted.means[0] for fold in folds], [stress(arm) for arm in arms], 0.2)
    return None


def test_every_criterion_generates():
    for name in CRITERIA:
        client = client_for(strategy(criterion=name, model="KrigingGP"))
        attach(client, scattered(8), noisy(stress, 0.5))
        (index,) = client.get_next_trials(1)
        assert client._experiment.trials[index].generator_run._generation_node_name == "LevelSet"


MIXED = [
    RangeParameterConfig("rate", (1e-3, 10), "float", scaling="log"),
    ChoiceParameterConfig("metal", ["tin", "iron", "lead"], "str", is_ordered=False),
    RangeParameterConfig("bolts", (1, 6), "int"),
    ChoiceParameterConfig("gauge", [1.0, 1.5, 4.0], "float", is_ordered=True),
    ChoiceParameterConfig("site", ["here"], "str", is_ordered=False),
    RangeParameterConfig("spare", (0, 6), "int"),
]


def mixed(arm):
    shift = {"tin": 0, "iron": 1.5, "lead": -1}[arm["metal"]]
    return 105 + math.log10(arm["rate"]) + shift + 0.2 * arm["bolts"] + 0.1 * arm["gauge"]


def test_log_integer_and_choice_parameters_under_a_constraint():
    client = client_for(
        strategy(initial_trials=24, model="KrigingGP"),
        MIXED,
        parameter_constraints=["bolts + spare <= 6"],
    )
    arms = run(client, mixed, 24, 4)[24:]
    for arm in arms:
        assert client._experiment.search_space.check_membership(arm, raise_error=True)
    assert sorted(abs(mixed(arm) - 105) for arm in arms)[2] < 0.5
    assert len(cross_validate(adapter_of(client), folds=2)) == 24
    pinned = {"metal": "lead", "bolts": 2}
    assert pinned.items() < client.get_next_trials(1, pinned).popitem()[1].items()

    # The volume counts feasible whole numbers and choices equally, and the rate by its log.
    grid = [
        {"rate": 10 ** (k / 10 - 2.95), "metal": m, "bolts": b, "gauge": g, "spare": s}
        for k in range(40)
        for m in MIXED[1].values
        for g in MIXED[3].values
        for b in range(1, 7)
        for s in range(7 - b)
    ]
    answer = level_set(client, num_points=4096)
    assert answer.volume().estimate == pytest.approx(
        answer.probability(grid).mean().item(), abs=0.01
    )
    truth = [mixed(arm) >= 105 for arm in grid]
    assert (answer.contains(grid).cpu().numpy() == truth).mean() > 0.95
    with pytest.raises(UserInputError, match="one of"):
        answer.probability({**grid[0], "metal": "gold"})
    with pytest.raises(UserInputError, match="whole"):
        answer.probability({**grid[0], "bolts": 1.9})
    with pytest.raises(UserInputError, match="Each point needs"):
        answer.probability({"rate": 1})


def test_pictures_show_choices_by_their_values():
    size = ChoiceParameterConfig("size", ["S", "M", "L"], "str", is_ordered=True)
    client = client_for(strategy(initial_trials=99), [MIXED[0], MIXED[1], size])
    run(client, lambda arm: mixed({"bolts": 0, "gauge": 0, **arm}), 10)
    answer = level_set(client)
    axes = plots.slices(answer, "metal", at={"size": "L"})
    assert [ax.get_title() for ax in axes] == [f"metal = {m}, size = L" for m in MIXED[1].values]
    ticks = plots.level_set(answer).get_yticklabels()
    assert [each.get_text() for each in ticks] == size.values
    plt.close("all")


def test_noisy_arms_are_repeated_and_exact_ones_run_out():
    few = [RangeParameterConfig("n", (1, 4), "int")]
    simulate = noisy(lambda arm: 102.5 + arm["n"], 1)
    client = client_for(strategy(initial_trials=4), few)
    arms = run(client, lambda arm: (simulate(arm), 1.0), 4, 6)
    assert len(arms) == 10
    assert adapter_of(client).generator.surrogate.model.data.Yvar.eq(1).all()
    client = client_for(strategy(initial_trials=2), few)
    attach(client, [{"n": n} for n in range(1, 5)], lambda arm: (102.5 + arm["n"], 0.0))
    with pytest.raises(SearchSpaceExhausted):
        client.get_next_trials(1)


@pytest.mark.parametrize("model", ["KrigingGP", StudentTGP])
def test_standard_errors_that_cannot_be_used_are_reported(model):
    client = client_for(strategy(model=model))
    attach(client, scattered(8), lambda arm: (stress(arm), 0.1))
    if model == "KrigingGP":
        attach(client, scattered(1), stress)
    with pytest.warns(InputDataWarning, match="standard errors of 'y' are not used"):
        client.get_next_trials(1)


@pytest.mark.parametrize("failure", [None, math.nan])
def test_it_steers_away_from_failures(failure):
    client = client_for(strategy(model="KrigingGP", initial_trials=10))
    arms = run(client, lambda arm: failure if arm["speed"] > 1.5 else stress(arm), 20, 1, 1, 1, 1)
    assert sum(arm["speed"] > 1.5 for arm in arms[20:]) <= 1


def test_only_results_of_completed_trials_are_fitted(monkeypatch):
    client, seen = client_for(strategy(model="KrigingGP")), []
    attach(client, scattered(8), stress)
    attach(client, scattered(1), lambda _: math.nan)
    for arm in scattered(2):
        client.attach_data(last := client.attach_trial(arm), {"y": 1e3}, progression=1)
    client.mark_trial_early_stopped(last)
    propose = Planner.propose

    def spy(planner, q, pending, failures, held):
        seen.append((failures.results, pending, failures.failed))
        return propose(planner, q, pending, failures, held)

    monkeypatch.setattr(Planner, "propose", spy)
    client.get_next_trials(2)
    assert [[len(rows) for rows in call] for call in seen] == [[8, 2, 1], [8, 3, 1]]
    client.configure_optimization("z")
    with pytest.raises(UserInputError, match="Set a new"):
        client.get_next_trials(1)


def test_a_binary_metric_gets_a_classifier_and_probabilities():
    client = client_for(strategy(0.5, initial_trials=28))
    run(client, lambda arm: stress(arm) > 105, 28, 4)
    assert adapter_of(client).generator.surrogate.model.noise_kind == "binary outputs"
    corners = [{"load": 10.0, "speed": 0.0}, {"load": 20.0, "speed": 3.0}]
    low, high = (each["y"][0] for each in client.predict(corners))
    assert 0 < low < 0.2 < 0.8 < high < 1
    assert level_set(client).contains(corners).tolist() == [False, True]


def test_a_classifier_of_real_outputs_refuses_cross_validation():
    client = client_for(strategy(model="ProbitGP"))
    run(client, stress, 8, 1)
    with pytest.raises(ValueError, match="cannot predict or cross-validate"):
        cross_validate(adapter_of(client))


@pytest.mark.parametrize("objective", ["cost, y", "-cost"])
def test_one_metric_among_several(objective):
    client = client_for(strategy(metric="y", model="StudentTGP"), objective=objective)
    if "y" not in objective:
        client.configure_tracking_metrics(["y"])
    simulate = noisy(stress, 0.05)
    arms = run(client, lambda arm: {"y": simulate(arm), "cost": -arm["load"]}, 8, 3)
    assert sorted(abs(stress(arm) - 105) for arm in arms[8:])[1] < 1.5
    cheap = level_set(client, -15, metric="cost", above=False, num_points=1024)
    assert cheap.volume().estimate == pytest.approx(0.5, abs=0.02)
    with pytest.raises(UserInputError, match="No threshold is known for 'cost'"):
        level_set(client, metric="cost")


def test_without_a_threshold_it_learns_the_surface_and_ax_can_analyse_it():
    client = client_for(strategy(None))
    run(client, noisy(stress, 0.05), 8, 4, 1)
    grid = scattered(20)
    close([each["y"][0] for each in client.predict(grid)], [stress(arm) for arm in grid], 0.01)
    assert stress(client.get_best_parameterization()[0]) > 110


def test_the_answer_needs_no_strategy_of_ours():
    client = client_for(None)
    attach(client, scattered(12), stress)
    assert level_set(client, 105).contains({"load": 20, "speed": 2}).item()


def test_misuse_is_caught_before_the_first_trial():
    with pytest.raises(UserInputError, match=r"Pass metric= with one of \['a', 'b'\]"):
        client_for(strategy(), objective="a, b").get_next_trials(1)
    with pytest.raises(UserInputError, match="Pass metric="):
        client_for(strategy(), objective="a + 2 * b").get_next_trials(1)
    with pytest.raises(UserInputError, match=r"no metric 'z'. Name one of \['y'\]"):
        client_for(strategy(metric="z")).get_next_trials(1)
    with pytest.raises(DataRequiredError, match="complete_trial first"):
        level_set(client_for(strategy()))
    with pytest.raises(ValueError, match="no threshold"):
        client_for(strategy(None, criterion="SUR")).get_next_trials(1)
    with pytest.raises(UserInputError, match="'mass'"):
        client_for(
            strategy(model="MonotoneGP", model_options={"directions": {"mass": 1}})
        ).get_next_trials(1)
    branch = ChoiceParameterConfig("on", [False, True], "bool", True, {True: ["load"], False: []})
    with pytest.raises(UnsupportedError, match="same parameters"):
        client_for(strategy(), [branch, *PLANE]).get_next_trials(1)
    for options, message in [
        ({"model": "Kriging"}, "must be"),
        ({"criterion": "KrigingGP"}, "must be"),
        ({"model": "StochasticKrigingGP"}, "replicates"),
        ({"model_options": {"trend": "zero"}}, "named model"),
        ({"model": "KrigingGP", "model_options": {"trend": abs}}, "JSON"),
        ({"criterion": "SUR", "criterion_options": {"points": 9}}, "arguments of SUR"),
        ({"criterion": "SUR", "criterion_options": {"threshold": 9}}, "itself"),
    ]:
        with pytest.raises(UserInputError, match=message):
            strategy(**options)


def test_a_metric_too_small_to_save_is_reported():
    client = client_for(strategy(105e-9))
    attach(client, scattered(8), lambda arm: 1e-9 * stress(arm))
    with pytest.warns(InputDataWarning, match="ten decimal places"):
        client.get_next_trials(1)


def test_failed_trials_mark_a_region_and_infinite_ones_are_results():
    def simulate(arm):
        return -1 if arm["load"] > 17 else math.inf if stress(arm) > 112 else stress(arm)

    client = client_for(strategy(failures="outside", failure_values=[-1], initial_trials=10))
    attach(client, scattered(40), simulate)
    arms = [{"load": 13, "speed": 2.9}, {"load": 12, "speed": 0}, {"load": 19, "speed": 2.9}]
    for failures, chance in ((None, 0), ("unknown", 0.5)):
        found = level_set(client, failures=failures).probability(arms).tolist()
        assert found == pytest.approx([1, 0, chance], abs=0.02)
    assert len(client.get_next_trials(2)) == 2
    adapter = client._generation_strategy.adapter
    assert all(math.isfinite(fold.predicted.means[0]) for fold in cross_validate(adapter, folds=2))
