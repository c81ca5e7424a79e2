import pytest
from ax.adapter.registry import Generators, MBM_X_trans
from ax.api.client import Client
from ax.exceptions.core import UnsupportedError, UserInputError
from ax.generation_strategy.generation_strategy import GenerationNode, GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec

from botorch_levelset.acquisition import SUR, tMSE
from botorch_levelset.ax import register
from botorch_levelset.models import KrigingGP, MonotoneGP
from botorch_levelset.policy.registry import CRITERIA, MODELS, Spec
from tests.ax.clients import attach, check_folds, client_for, noisy, scattered, stress
from tests.models.test_pointwise import Counts

SEARCH = {"optimizer_kwargs": {"num_restarts": 2, "raw_samples": 64, "options": {"maxiter": 10}}}


def composed(model=KrigingGP, criterion=tMSE, threshold=105, model_options=None, **changes):
    config = ModelConfig(model, model_options=model_options or {})
    arguments = {
        "surrogate_spec": SurrogateSpec([config]),
        "botorch_acqf_class": criterion,
        "botorch_acqf_options": {"threshold": threshold}
        if Spec(criterion).takes("threshold")
        else {},
        "transforms": MBM_X_trans,
        **changes,
    }
    arguments = {key: value for key, value in arguments.items() if value is not None}
    spec = GeneratorSpec(Generators.BOTORCH_MODULAR, arguments, {"model_gen_options": SEARCH})
    return GenerationStrategy(nodes=[GenerationNode("ours", [spec])])


def filled(strategy, **options):
    attach(client := client_for(strategy, **options), scattered(9), noisy(stress, 0.1))
    return client


@pytest.mark.parametrize("objective", ["y", "-y"])
def test_a_composed_strategy_finds_the_contour_and_can_be_saved(objective, tmp_path):
    client = filled(composed(MonotoneGP, model_options={"directions": {0: 1}}), objective=objective)
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    arm = Client.load_from_json_file(path).get_next_trials(1).popitem()[1]
    assert stress(arm) == pytest.approx(105, abs=2.5)


def test_every_criterion_can_be_composed():
    for criterion in CRITERIA.values():
        assert len(filled(composed(criterion=criterion)).get_next_trials(1)) == 1


@pytest.mark.parametrize("name", MODELS)
def test_every_model_can_be_composed_and_cross_validates(name):
    options = {"directions": {0: 1}} if "Monotone" in name else {}
    if name == "FullyBayesianGP":
        options = {"num_particles": 12, "noise": "constant"}
    if name == "BinomialGP":
        options = {"trials": 200}
    is_binary, simulate = "Probit" in name, noisy(stress, 0.5)
    if name in ("PoissonGP", "BinomialGP"):
        simulate = lambda arm: round(stress(arm))  # noqa: E731
    client = client_for(composed(MODELS[name], tMSE, 0.5 if is_binary else 105, options))
    arms = scattered(6) * 2 if name == "StochasticKrigingGP" else scattered(9)
    attach(client, arms, lambda arm: float(simulate(arm) > 105) if is_binary else simulate(arm))
    assert len(client.get_next_trials(1)) == 1
    if name != "FullyBayesianGP":  # Its folds are those of the strategy's test.
        check_folds(client._generation_strategy.adapter)


def test_a_likelihood_of_ones_own_is_cross_validated_in_the_outputs_units():
    register(Counts)
    attach(client := client_for(composed(Counts)), scattered(9), lambda arm: round(stress(arm)))
    client.get_next_trials(1)
    check_folds(client._generation_strategy.adapter)


def test_misuse_is_caught():
    with pytest.raises(UserInputError, match="MBM_X_trans"):
        filled(composed(transforms=None)).get_next_trials(1)
    with pytest.raises(UserInputError, match="botorch_acqf_options"):
        filled(composed(criterion=SUR, botorch_acqf_options={})).get_next_trials(1)
    client = client_for(composed())
    client.configure_optimization("y", outcome_constraints=["cost <= 15"])
    for arm in scattered(9):
        client.complete_trial(client.attach_trial(arm), {"y": stress(arm), "cost": arm["load"]})
    with pytest.raises(UnsupportedError, match="one metric"):
        client.get_next_trials(1)
    with pytest.raises(TypeError, match="subclasses"):
        register(dict)
