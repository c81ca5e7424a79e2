"""Compositions of BoTorch's models that a belief must not misread."""

from contextlib import nullcontext
from functools import partial

import pytest
import torch
from botorch.acquisition import qSimpleRegret
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models import (
    AffineDeterministicModel,
    KroneckerMultiTaskGP,
    MixedSingleTaskGP,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskVariationalGP,
)
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.robust_relevance_pursuit_model import RobustRelevancePursuitSingleTaskGP
from botorch.models.transforms import ChainedInputTransform, Normalize, Round, Standardize
from botorch.models.transforms.input import OneHotToNumeric
from botorch.utils.probability import TruncatedMultivariateNormal
from gpytorch.kernels import GridInterpolationKernel, RBFKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.distributions import Normal
from torch.nn.functional import one_hot

from botorch_levelset import (
    LevelSet,
    Range,
    Study,
    UnresolvedWarning,
    belief_of,
    fit_model,
    optimize_batch,
)
from botorch_levelset.acquisition import ESLOO, HSGPIMSE, IMSE, SUR, tMSE
from botorch_levelset.belief.posterior import PosteriorBelief
from botorch_levelset.belief.sites import SiteBelief
from botorch_levelset.models import AutoGP, KrigingGP, ProbitGP, StudentTProcess
from tests.helpers import CRITERIA, SURFACE, box, close, criterion, data, line, rand, tensor

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning")


def mean_at(model, *x):
    return belief_of(model).at(tensor([x])).mean.item()


def agrees(model, Z, posterior_transform=None):
    points, posterior = belief_of(model, posterior_transform).at(Z), model.posterior(Z)
    posterior = posterior if posterior_transform is None else posterior_transform(posterior)
    close(points.mean, posterior.mean[..., 0].detach(), 1e-6)
    close(points.variance, posterior.variance[..., 0].detach(), 1e-6)


@pytest.mark.parametrize("kind", [SingleTaskGP, KrigingGP])
def test_new_training_data_count(kind):
    model = fit_model(kind(line(11), line(11), input_transform=Normalize(1)))
    assert mean_at(model, 0.1) == pytest.approx(0.1, abs=2e-3)
    model.set_train_data(model.train_inputs[0].flip(0))
    assert mean_at(model, 0.1) == pytest.approx(0.9, abs=2e-3)
    close(belief_of(model).train_X, line(11).flip(0))


@pytest.mark.parametrize("kind", [SingleTaskGP, KrigingGP, AutoGP])
def test_rounding_that_is_off_in_training_leaves_the_runs_where_they_are(kind):
    X = (line(11, 0, 10) + 0.4).clamp_max(10)
    steps = {"whole": Round([0], transform_on_train=False), "unit": Normalize(1)}
    model = fit_model(kind(X, 10 * X, input_transform=ChainedInputTransform(**steps)))
    assert model.posterior(tensor([[2.3]])).mean.item() == pytest.approx(20, abs=0.2)
    if kind is not AutoGP:
        assert mean_at(model, 2.0) == pytest.approx(20, abs=0.2)
    # Each of the eleven integers has an equal share.
    assert LevelSet(model, 85, 10 * box(1)).volume().estimate == pytest.approx(2 / 11, abs=2e-3)


def test_a_new_run_is_rounded_as_botorch_rounds_it():
    X, x = line(5, 0, 8), tensor([[3.3]])
    steps = {"whole": Round([0], transform_on_train=False), "unit": Normalize(1)}
    model = KrigingGP(X, X.sin(), 0 * X, input_transform=ChainedInputTransform(**steps))
    assert mean_at(model.condition_on_observations(x, x), 3.0) == pytest.approx(3.3)


@pytest.mark.parametrize("codes", [(0, 1), (-1, 1), (0.2, 0.7), (1, 2, 8)])
def test_categories_stay_whole(codes):
    x, c = line(9).repeat(len(codes), 1), tensor(codes).repeat_interleave(9)[:, None]
    X, bounds = torch.cat([x, c], dim=-1), tensor([[0, codes[0]], [1, codes[-1]]])
    Y = x * (c == codes[-1])
    model = MixedSingleTaskGP(X, Y, cat_dims=[1], train_Yvar=1e-6 + 0 * Y)
    answer = LevelSet(model, 0.5, bounds, num_points=4096)
    assert answer.volume().estimate == pytest.approx(0.5 / len(codes), abs=5e-3)
    laws = Normal(bounds.mean(0), 0.3)
    for acqf in (IMSE(model, bounds), SUR(model, 0.5, bounds), SUR(model, 0.5, distribution=laws)):
        values = acqf.integration_points[:, 1]
        assert values.equal(values.round()) or set(values.tolist()) == set(codes)
    assert set(
        optimize_batch(IMSE(model, bounds), bounds, 9, raw_samples=64, steps=2)[0][:, 1].tolist()
    ) == set(codes)


@pytest.mark.filterwarnings("ignore:A not p.d.")
@pytest.mark.parametrize("kind", [SingleTaskGP, KrigingGP])
def test_one_hot_columns(kind):
    X = torch.cat([line(8).repeat(3, 1), tensor(one_hot(torch.arange(24) // 8))], dim=-1)
    model = fit_model(kind(X, X[:, :1] * X[:, 3:], input_transform=OneHotToNumeric(4, {1: 3})))
    assert LevelSet(model, 0.5, box(4)).volume().estimate == pytest.approx(1 / 6, abs=5e-3)
    labels = optimize_batch(tMSE(model, 0.5), box(4), 5, raw_samples=64)[0][:, 1:]
    assert labels.sort().values.equal(tensor([[0, 0, 1]] * 5))
    for acqf in (tMSE(model, 0.5), qSimpleRegret(model)):
        X = optimize_batch(acqf, box(4), 2, raw_samples=16, steps=1, fixed_features={1: 0})[0]
        assert X[:, 2:].sort().values.equal(tensor([[0, 1]] * 2))


def test_a_studys_integers_stay_whole():
    grid = tensor([[p, q] for p in range(1, 5) for q in range(1, 5)])
    whole, laws = Range(1, 4, integer=True), Normal(tensor([2.5, 2.5]), 0.7)
    top = 1 - Normal(2.5, 0.7).cdf(torch.tensor(3.5)).item()
    for distribution, expected in ((None, 1 / 16), (laws, top**2)):
        study = Study({"p": whole, "q": whole}, 7.5, distribution=distribution, seed=0)
        study.tell(grid, grid.sum(-1))
        # Beyond the bounds, 5 + 3 reaches the threshold too.
        with pytest.warns(UnresolvedWarning, match="outside") if distribution else nullcontext():
            volume = study.level_set().volume()
        assert volume.estimate == pytest.approx(expected, rel=0.3 * bool(distribution) + 0.02)


@pytest.mark.parametrize(
    "kind", [partial(EnsembleMapSaasSingleTaskGP, num_taus=2), SingleTaskVariationalGP]
)
def test_small_units_are_not_floored(kind):
    def probabilities(unit):
        torch.manual_seed(0)
        own = {"outcome_transform": Standardize(1)} if kind is SingleTaskVariationalGP else {}
        model = kind(line(12), unit * line(12), **own).eval()
        if kind is SingleTaskVariationalGP:
            model.posterior(line(2))
            model.model.mean_module.constant.data.fill_(5.0)
        return LevelSet(model, 0.5 * unit).probability(line(2, 0.05, 0.95))

    close(probabilities(1e-6), probabilities(1.0), 1e-6)
    assert probabilities(1e-6)[1] > 0.9


def test_a_subset_of_fitted_outputs():
    X, Y = data()
    model = fit_model(
        SingleTaskGP(3 * X, torch.cat([Y, 5 - Y**2], -1), input_transform=Normalize(2))
    )
    agrees(model.subset_output([1]), rand(4, 2))
    assert isinstance(belief_of(model.subset_output([1])), SiteBelief)


def test_one_task_of_several():
    (X, Y), tasks = data(), tensor(torch.arange(20) % 2)[:, None]
    model = MultiTaskGP(torch.cat([tasks, X], -1), Y + tasks, 0, output_tasks=[1])
    close(belief_of(model).train_X, X[1::2])
    agrees(model, rand(4, 2))
    assert set(IMSE(model, box(3), num_points=8).integration_points[:, 0].tolist()) == {0, 1}
    with_task = torch.cat([tasks[:4], rand(4, 2)], -1)
    close(tMSE(model, 1.0)(with_task[1:2]), tMSE(model, 1.0)(with_task[1:2, 1:]))


@pytest.mark.filterwarnings("ignore:Converting a tensor")  # in BoTorch's own fit
def test_relevance_pursuit_and_a_grid_kernel():
    X, Y = data(12)
    robust = RobustRelevancePursuitSingleTaskGP(X, Y)
    mll = ExactMarginalLogLikelihood(robust.likelihood, robust)
    fit_gpytorch_mll(mll, numbers_of_outliers=[0, 1])
    kernel = GridInterpolationKernel(RBFKernel(), 8, 2, [(0.0, 1.0)] * 2)
    for model in (robust, SingleTaskGP(X, Y, covar_module=kernel)):
        model.posterior(X[:2])
        agrees(model, rand(4, 2, seed=1))
        assert IMSE(model, box(), num_points=16)(X[:1]).isfinite()


class Shifted:
    shift = 1.0

    def posterior(self, X, **options):
        shift = ScalarizedPosteriorTransform(X.new_ones(1), self.shift)
        return super().posterior(
            X, **options | {"posterior_transform": shift if self.shift else None}
        )


def test_a_posterior_that_has_been_changed_is_believed(monkeypatch):
    X, Y = data()
    for parent in (SingleTaskGP, KrigingGP):
        agrees(type("Mine", (Shifted, parent), {})(X, Y), rand(4, 2))
    unchanged = type("Mine", (Shifted, ProbitGP), {"shift": 0})(X, Y > 1)
    assert belief_of(unchanged).level(0.5) == 0
    # Nothing in its class shows this one, so it takes the check to find.
    model = SingleTaskGP(X, Y)
    monkeypatch.setattr(model, "transform_inputs", lambda X: X.flip(-1))
    assert isinstance(belief_of(model), PosteriorBelief)
    agrees(model, rand(4, 2))


def test_a_hyperparameter_that_is_set_after_a_prediction_counts():
    model = SingleTaskGP(*data())
    belief_of(model)
    model.covar_module.lengthscale = tensor(0.1)
    assert isinstance(belief_of(model), SiteBelief)
    agrees(model, rand(4, 2))


def several(name):
    X, Y = data()
    both, tasks = torch.cat([Y, 3 * Y.cos()], -1), tensor(torch.arange(20) % 2)[:, None]
    return {
        "batched": lambda: SingleTaskGP(X, both),
        "list": lambda: ModelListGP(SingleTaskGP(X, Y), KrigingGP(X[:15], both[:15, 1:])),
        "tasks": lambda: MultiTaskGP(torch.cat([X, tasks], -1), Y, -1),
        "kronecker": lambda: KroneckerMultiTaskGP(X, both),
    }[name]()


@pytest.mark.parametrize("name", ["batched", "list", "tasks"])
@pytest.mark.parametrize("weights", [(0.0, 1.0), (2.0, -1.0)])
def test_a_posterior_transform_picks_or_combines_outputs(name, weights):
    model, Z = several(name), rand(5, 2, seed=1)
    transform = ScalarizedPosteriorTransform(tensor(weights))
    options = {"posterior_transform": transform}
    agrees(model, Z, **options)
    with torch.no_grad():
        latent = transform(model.posterior(Z)).distribution
        noisy = transform(model.posterior(Z[:1], observation_noise=True)).variance
    fall = (latent.covariance_matrix[0, 1:] ** 2 / noisy).mean()
    close(IMSE(model, integration_points=Z[1:], **options).value(Z[:1])[0], fall, 1e-6)
    expected = torch.special.ndtr((latent.mean - 0.5) / latent.stddev)
    close(LevelSet(model, 0.5, **options).probability(Z), expected, 1e-6)


@pytest.mark.parametrize("kind", CRITERIA + SURFACE)
def test_every_criterion_takes_one(kind):
    models, Z = several("list"), rand(3, 2, 2, seed=1)
    pick = {"posterior_transform": ScalarizedPosteriorTransform(tensor([0.0, 1.0]))}
    close(criterion(kind, models, **pick)(Z), criterion(kind, models.models[1])(Z))
    add = {"posterior_transform": ScalarizedPosteriorTransform(tensor([1.0, 1.0]))}
    if kind in (ESLOO, HSGPIMSE):
        with pytest.raises(UnsupportedError, match="use IMSE"):
            criterion(kind, models, **add)
    else:
        assert torch.autograd.gradcheck(criterion(kind, models, **add), Z[:1].requires_grad_())


def test_a_picked_member_keeps_its_tails():
    models = ModelListGP(KrigingGP(*data()), StudentTProcess(*data()))
    belief = belief_of(models, ScalarizedPosteriorTransform(tensor([0.0, 1.0])))
    assert belief.law.df > 2


def test_a_transform_that_would_lose_a_link_is_refused():
    X, Y = data(8)
    double = ScalarizedPosteriorTransform(tensor([2.0, 0.0]))
    for model, message in ((ProbitGP(X, Y > 1), "latent"), (AutoGP(X, Y), "Convert the threshold")):
        with pytest.raises(UnsupportedError, match=message):
            belief_of(ModelListGP(model, KrigingGP(X, Y)), double)


def test_what_cannot_be_read_is_refused_by_class_and_reason():
    class Broken(SingleTaskGP):
        def posterior(self, X, **options):
            raise RuntimeError("no licence")

    for model, message in [
        (Broken(*data()), "Broken.*no licence"),
        (AffineDeterministicModel(tensor([[1.0], [2.0]])), "AffineDeterministicModel holds no GP"),
        (several("batched"), "SingleTaskGP has 2.*posterior_transform"),
    ]:
        with pytest.raises(UnsupportedError, match=message):
            tMSE(model, 0.0)
    with pytest.raises(UnsupportedError, match=r"KroneckerMultiTaskGP.*not supported"):
        tMSE(several("kronecker"), 0.0, posterior_transform=ScalarizedPosteriorTransform(rand(2)))
    with pytest.raises(ValueError, match="2 output"):
        tMSE(several("list"), 0.0, posterior_transform=ScalarizedPosteriorTransform(rand(3)))


def test_a_truncated_normal_is_truncated():
    model = KrigingGP(line(5, -1, 8), 1 - line(5, -1, 8), trend="linear")
    law = TruncatedMultivariateNormal(tensor([0.0]), tensor([[1.0]]), bounds=tensor([[-0.5, 8.0]]))
    volume = LevelSet(fit_model(model), 0.0, distribution=law, above=False).volume()
    assert volume.estimate == pytest.approx(0.2294, abs=1e-3)


def test_a_subclass_with_its_own_density_is_not_drawn_by_inherited_quantiles():
    class Mirrored(Normal):
        def log_prob(self, x):
            return super().log_prob(-x)

        def sample(self, shape=()):
            return -super().sample(shape)

    model = fit_model(KrigingGP(line(5, -6, 6), line(5, -6, 6), trend="linear"))
    volume = LevelSet(model, 0.0, distribution=Mirrored(tensor([1.0]), 1.0)).volume()
    assert volume.estimate == pytest.approx(0.1587, abs=0.01)


def test_a_study_leaves_a_models_own_arguments_alone():
    seen = []

    def mine(X, Y, inference="mine", train_Yvar=7, threshold=None, input_transform=None):
        seen.append((inference, train_Yvar, threshold, type(input_transform)))
        return KrigingGP(X, Y)

    study = Study(box(), 0.8, model=mine, deterministic=True, seed=0)
    study.tell(*data())
    study.ask()
    assert set(seen) == {("mine", 7, 0.8, Normalize)}


def test_a_study_with_a_variational_model(monkeypatch):
    quick = partial(fit_gpytorch_mll, optimizer_kwargs={"options": {"maxiter": 60}})
    monkeypatch.setattr("botorch_levelset.models.fitting.fit_gpytorch_mll", quick)
    study = Study(box(1), 0.5, model=SingleTaskVariationalGP, criterion="tMSE", seed=0)
    study.run(lambda x: x[0], 12, progress=False)
    assert study.level_set(num_points=512).volume().estimate == pytest.approx(0.5, abs=0.02)
