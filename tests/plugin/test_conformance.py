"""A belief is whatever the model's own posterior says, or the model is refused with the reason.

Every model meets every transform, and goes through every change of state in turn.
"""

from functools import partial

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import (
    MixedSingleTaskGP,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskVariationalGP,
)
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from torch.nn.functional import one_hot

from botorch_levelset import belief_of
from botorch_levelset.belief.sites import SiteBelief
from botorch_levelset.models import AutoGP, FullyBayesianGP, PoissonGP
from botorch_levelset.models.base import SiteGP
from botorch_levelset.models.parts.belief_model import BeliefModel
from botorch_levelset.readout.base import readout_of
from tests.helpers import BUILDERS, close, rand, randn, surface, tensor

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning")


def points(count, seed):
    """Two real inputs from 1 to 5, and a pair of labels, one-hot."""
    labels = one_hot(torch.arange(count) % 2, 2)
    return torch.cat([1 + 4 * rand(count, 2, seed=seed), tensor(labels)], dim=-1)


def outputs(X):
    return 0.5 + 0.3 * surface(X[:, :2] / 5) + 0.1 * X[:, 2:3] + 0.02 * randn(len(X), 1)


def unit(d, **options):
    bounds = tensor([[0.0] * d, [5.0, 5.0] + [1.0] * (d - 2)])
    return inputs.Normalize(d, bounds=bounds, **options)


def chain(*steps):
    return inputs.ChainedInputTransform(**{f"step{i}": step for i, step in enumerate(steps)})


INPUTS = {  # Each takes the number of columns, which a task makes five.
    "none": lambda d: None,
    "Normalize": lambda d: inputs.Normalize(d, indices=[0, 1]),
    "Normalize in bounds": unit,
    "Normalize, not in training": lambda d: unit(d, transform_on_train=False),
    "InputStandardize": lambda d: inputs.InputStandardize(d, indices=[0, 1]),
    "Affine": lambda d: inputs.AffineInputTransform(d, tensor([3, 2]), tensor([1, 0]), [0, 1]),
    "Log10": lambda d: inputs.Log10([0]),
    "Warp": lambda d: inputs.Warp(d, [0], bounds=unit(d).bounds),
    "Round": lambda d: inputs.Round([0], {2: 2}),
    "Round, then Normalize": lambda d: chain(inputs.Round([0], transform_on_train=False), unit(d)),
    "Log10, then Normalize": lambda d: chain(inputs.Log10([0]), unit(d)),
    "OneHotToNumeric": lambda d: inputs.OneHotToNumeric(d, {2: 2}),
    "NumericToCategoricalEncoding": lambda d: inputs.NumericToCategoricalEncoding(
        d, {3: 2}, {3: partial(one_hot, num_classes=2)}
    ),
    "FilterFeatures": lambda d: inputs.FilterFeatures(torch.tensor([0, 1, 2])),
    "InteractionFeatures": lambda d: inputs.InteractionFeatures([0, 1]),
    "AppendFeatures": lambda d: inputs.AppendFeatures(rand(2, 1)),
    "InputPerturbation": lambda d: inputs.InputPerturbation(0.1 * rand(2, d)),
}
ONE_TO_MANY = "AppendFeatures", "InputPerturbation"
RESHAPING = "OneHotToNumeric", "NumericToCategoricalEncoding", "FilterFeatures"
RESHAPING += ("InteractionFeatures",)

OUTCOMES = {
    "Standardize": lambda standard: standard(),
    "none": lambda _: None,
    "two Standardize": lambda standard: outcomes.ChainedOutcomeTransform(
        a=standard(), b=standard()
    ),
    "Log": lambda _: outcomes.Log(),
    "Power": lambda _: outcomes.Power(0.5),
    "Bilog": lambda _: outcomes.Bilog(),
}
NOT_GAUSSIAN = "Log", "Power", "Bilog"


def multi_task(X, Y, **transforms):
    tasks = tensor(torch.arange(len(X)) % 3 == 0)[:, None]
    return MultiTaskGP(torch.cat([X, tasks], -1), Y, -1, output_tasks=[0], **transforms)


STOCK = {
    "single-task": SingleTaskGP,
    "fixed-noise": lambda X, Y, **options: SingleTaskGP(X, Y, 0.01 + 0.01 * Y**2, **options),
    "mixed": partial(MixedSingleTaskGP, cat_dims=[2]),
    "multi-task": multi_task,
    "variational": partial(SingleTaskVariationalGP, inducing_points=6),
    "ensemble": partial(EnsembleMapSaasSingleTaskGP, num_taus=2),
    "list": lambda X, Y, **options: ModelListGP(SingleTaskGP(X, Y, **options)),
}
OURS = {
    **BUILDERS,
    "counts": lambda X, Y, **options: PoissonGP(X, (9 * Y).round(), **options),
    "particles": partial(FullyBayesianGP, noise="constant", num_particles=16),
    "mixture": partial(AutoGP, deterministic=False, num_particles=4),
}
WITHOUT_OUTCOMES = "probit", "monotone probit", "counts", "mixture"


def check(model):
    """Compare the means, the covariances and the noise, at points that are not whole."""
    belief = belief_of(model)
    leaf = model.models[0] if isinstance(model, ModelListGP) else model
    Z = points(5, seed=1).to(next(leaf.parameters()))
    tolerance = 1e-6 if Z.dtype == torch.float64 else 5e-3
    with torch.no_grad():
        latent, noisy = (model.posterior(Z, observation_noise=flag) for flag in (False, True))
    at = belief.at(Z[None])
    close(belief.means(Z), at.mean.mT, 1e-12)
    if len(belief.weights) > 1 and isinstance(
        model, BeliefModel
    ):  # Its posterior is the mixture's.
        mean, variance, _ = readout_of(model).moments_at(at)
        close(mean, latent.mean[:, 0], tolerance)
        close(variance, latent.variance[:, 0], tolerance)
        return
    covariance = latent.distribution.covariance_matrix
    close(at.mean.squeeze(0), latent.mean[..., 0], tolerance)
    close(at.variance.squeeze(0), covariance.diagonal(0, -2, -1), tolerance)
    cross = belief.covariance(belief.at(Z[None, :2]), at)
    close(cross.squeeze(0), covariance[..., :2, :], tolerance)
    if not isinstance(model, BeliefModel):
        close((at.variance + belief.noise(at)).squeeze(0), noisy.variance[..., 0], tolerance)


def changes(model, rebuild):
    """Yield the model in each state that its class offers."""
    yield model
    leaf = model.models[0] if isinstance(model, ModelListGP) else model
    is_variational = isinstance(leaf, SingleTaskVariationalGP)
    other = rebuild(seed=2)
    if is_variational:  # BoTorch's own method looks for training data that it does not have.
        torch.nn.Module.load_state_dict(other, model.state_dict())
    else:
        other.load_state_dict(model.state_dict())
    yield other
    if isinstance(leaf, SiteGP) or type(leaf) is SingleTaskGP:
        yield model.subset_output([0]) if leaf is model else model
    if not is_variational:
        X = points(2, seed=3)
        Y, noise = outputs(X), {}
        if isinstance(leaf, MultiTaskGP):
            X = torch.cat([X, 0 * Y], dim=-1)
        if isinstance(leaf, EnsembleMapSaasSingleTaskGP):
            X, Y = X.expand(2, -1, -1), Y.expand(2, -1, -1)
        if "FixedNoise" in type(leaf.likelihood).__name__:
            noise = {"noise": 0.05 + 0 * Y}
        yield leaf.condition_on_observations(
            X, Y.round() if type(leaf) is PoissonGP else Y, **noise
        )
        leaf.set_train_data(leaf.train_inputs[0].flip(-2))
        yield model
    yield other.train().to(torch.float32)


def builder(make, input_name, outcome_name):
    def build(seed=0):
        X, d = points(12, seed), 5 if make is multi_task else 4
        transforms = {"input_transform": INPUTS[input_name](d)}
        if outcome_name is not None:
            batch = torch.Size([2] if make is STOCK["ensemble"] else [])
            standard = partial(outcomes.Standardize, 1, batch_shape=batch)
            transforms["outcome_transform"] = OUTCOMES[outcome_name](standard)
        moved = {
            name: each if each is None else each.to(X.device) for name, each in transforms.items()
        }
        return make(X, outputs(X), **moved)

    return build


PAIRS = [(name, "Standardize") for name in INPUTS] + [
    ("Normalize in bounds", name) for name in list(OUTCOMES)[1:]
]


def botorch_offers(name, input_name, outcome_name):
    """Some of its models lose track of their columns, or cannot transform known noise."""
    if name in ("multi-task", "mixed") and input_name in RESHAPING:
        return False
    if (name, input_name) == ("variational", "InteractionFeatures"):
        return False
    return name != "fixed-noise" or outcome_name not in ("Power", "Bilog")


CASES = [(name, *pair) for name in STOCK for pair in PAIRS if botorch_offers(name, *pair)]


@pytest.mark.parametrize(("name", "input_name", "outcome_name"), CASES)
def test_botorchs_models(name, input_name, outcome_name):
    build = builder(STOCK[name], input_name, outcome_name)
    if input_name in ONE_TO_MANY or outcome_name in NOT_GAUSSIAN:
        with pytest.raises(UnsupportedError, match=f"{input_name}|{outcome_name}"):
            belief_of(build())
        return
    model = build()
    if name in ("single-task", "fixed-noise", "mixed", "list"):
        assert isinstance(belief_of(model), SiteBelief)
    for state in changes(model, build):
        check(state)


@pytest.mark.parametrize("name", OURS)
def test_our_models(name):
    """Kriging meets every transform. The others share its code for them, and meet one of a kind."""
    kinds = "Round, then Normalize", "OneHotToNumeric", "AppendFeatures"
    pairs = [(each, "Standardize") for each in kinds] + [("Normalize in bounds", "Log")]
    for input_name, outcome_name in PAIRS if name == "kriging" else pairs:
        if name in WITHOUT_OUTCOMES and outcome_name != "Standardize":
            continue
        build = builder(OURS[name], input_name, None if name in WITHOUT_OUTCOMES else outcome_name)
        if input_name in ONE_TO_MANY or outcome_name in NOT_GAUSSIAN:
            with pytest.raises(UnsupportedError, match=f"{input_name}|{outcome_name}"):
                build()
        elif "monotone" in name and input_name in RESHAPING:
            with pytest.raises(UnsupportedError, match="columns"):
                build()
        else:
            for state in changes(build(), build):
                check(state)
