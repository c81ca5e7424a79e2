import math

import pytest
from ax.api.client import Client
from ax.exceptions.core import UserInputError
from matplotlib.figure import Figure

from botorch_levelset import plots
from botorch_levelset.ax import best, generation_strategy, level_set
from tests.ax.clients import client_for, run, stress


def metrics(arm):
    cost = math.nan if arm["load"] > 19 else 10 * arm["speed"]
    return {"y": arm["load"], "cost": cost}


def test_a_target_on_two_metrics(tmp_path):
    options = {"model": "KrigingGP", "deterministic": True, "initial_trials": 8, "seed": 0}
    client = client_for(generation_strategy(target="y <= 14 and cost <= 10", **options))
    with pytest.raises(UserInputError, match="no metric 'cost'"):
        client.get_next_trials(1)
    client.configure_tracking_metrics(["cost"])
    run(client, metrics, 5, 4, 1)
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    chosen = run(client := Client.load_from_json_file(path), metrics, 3)
    assert all(arm["load"] < 14.5 and arm["speed"] < 1.3 for arm in chosen)
    assert level_set(client, num_points=1024).volume().estimate == pytest.approx(0.2, abs=0.01)
    other = level_set(client, target="y > 14 or cost < 0")
    (found,) = other.crossings("speed", at={"load": 12})
    assert found.estimate == pytest.approx(0, abs=0.05)
    assert level_set(client, 12, metric="y").contains({"load": 13, "speed": 0})
    runs, volumes = plots.progress(client, steps=2, ax=Figure().subplots()).lines[0].get_data()
    assert (list(runs), volumes[-1]) == ([8, 13], pytest.approx(0.2, abs=0.01))
    with pytest.raises(ValueError, match="not both"):
        generation_strategy(3, target="y <= 14")


def test_the_best_design_over_an_environment(tmp_path):
    """It needs 85 + load + 2 speed^2 >= 105 at nine loads in ten, and so from a load of 11."""
    strategy = generation_strategy(
        target="quantile(y, 0.1) >= 105",
        environment={"load": (10, 20)},
        minimize="speed",
        model="KrigingGP",
        deterministic=True,
        initial_trials=10,
        seed=0,
    )
    run(client := client_for(strategy), stress, 5, 5, 2)
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    run(client := Client.load_from_json_file(path), stress, 2)
    assert best(client).inputs == {"speed": pytest.approx(4.5**0.5 + 0.01, abs=0.01)}
    answer = level_set(client)
    assert answer.contains([{"speed": 2.0}, {"speed": 2.3}]).tolist() == [False, True]
    assert answer.box() == {"speed": pytest.approx((4.5**0.5 + 0.02, 3), abs=0.02)}


def test_a_device_that_is_not_there_is_refused():
    with pytest.raises(ValueError, match="but is 'cuda:99'"):
        generation_strategy(3, device="cuda:99")
