import pytest
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.exceptions.core import UserInputError

from botorch_levelset import Fidelity
from botorch_levelset.ax import generation_strategy, level_set


def client_of(mesh, **options):
    client = Client(random_seed=0)
    client.configure_experiment([RangeParameterConfig("a", (0, 1), "float"), mesh])
    client.configure_optimization("y")
    client.set_generation_strategy(generation_strategy(0.5, deterministic=True, seed=0, **options))
    return client


def trials(client, error, batches=5):
    arms = []
    for _ in range(batches):
        for index, arm in client.get_next_trials(max_trials=3).items():
            client.complete_trial(index, {"y": arm["a"] + error(arm["mesh"])})
            arms.append(arm)
    return arms


def check_the_answer(client):
    answer = level_set(client)
    assert answer.names == ("a",)
    assert answer.contains([{"a": 0.47}, {"a": 0.53}]).tolist() == [False, True]


def test_a_choice_can_be_a_fidelity_and_survives_saving(tmp_path):
    mesh = ChoiceParameterConfig("mesh", ["fine", "coarse"], "str", is_ordered=False)
    client = client_of(mesh, fidelity={"mesh": Fidelity({"coarse": 0.001, "fine": 1})})
    assert "coarse" in [arm["mesh"] for arm in trials(client, lambda k: 0.2 * (k == "coarse"))[6:]]
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    check_the_answer(client := Client.load_from_json_file(path))
    with pytest.raises(UserInputError, match="which the answer is about"):
        level_set(client).contains([{"a": 0.5, "mesh": "coarse"}])


def test_axs_own_fidelity_parameter_is_taken_as_one():
    client = client_of(RangeParameterConfig("mesh", (0, 1), "float"))
    vars(client._experiment.search_space["mesh"]).update(_is_fidelity=True, _target_value=1.0)
    meshes = [arm["mesh"] for arm in trials(client, lambda s: 0.3 * (1 - s))]
    assert meshes.count(1) >= 3
    check_the_answer(client)


def test_a_fidelity_that_the_experiment_lacks_is_refused():
    mesh = ChoiceParameterConfig("mesh", ["fine", "rough"], "str", is_ordered=False)
    client = client_of(mesh, fidelity={"mesh": Fidelity({"coarse": 0.01, "fine": 1})})
    with pytest.raises(UserInputError, match="but the experiment has"):
        client.get_next_trials(1)
