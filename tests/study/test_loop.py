import random
import warnings
from functools import partial
from itertools import cycle

import numpy as np
import pytest
import torch
from botorch.acquisition import AcquisitionFunction, qNegIntegratedPosteriorVariance
from botorch.exceptions import InputDataWarning, UnsupportedError
from botorch.models import SingleTaskGP
from torch.distributions import Normal

from botorch_levelset import Study
from botorch_levelset.acquisition import EEIMSPE, EIGF, IMSE, MCU, MSE, fill_distance
from botorch_levelset.models import KrigingGP, MonotoneGP
from botorch_levelset.policy import surrogate
from botorch_levelset.test_functions import FourBranch
from botorch_levelset.utils.tensors import sobol
from tests.helpers import (
    BUILDERS,
    CRITERIA,
    LEVEL,
    box,
    close,
    data,
    line,
    moments,
    rand,
    surface,
    tensor,
)

QUIET = {"progress": False}
AIM = {True: 0.8, False: 0.7}


def noisy(seed=0, noise=0.05):
    generator = random.Random(seed)
    return lambda x: surface(x).item() + generator.gauss(0, noise)


def misclassified(study):
    Z = rand(20_000, 2, seed=7)
    return (study.level_set().contains(Z) != (surface(Z)[:, 0] >= LEVEL)).double().mean()


def test_chosen_runs_beat_a_latin_hypercube():
    def error(initial_runs):
        studies = [
            Study(box(), LEVEL, model="KrigingGP", initial_runs=initial_runs, seed=s)
            for s in range(12)
        ]
        return sum(misclassified(s.run(noisy(s.seed), 50, 5, **QUIET)) for s in studies)

    assert error(20) < 0.8 * error(50)


def test_without_a_threshold_the_surface_is_learned():
    study, Z = Study(box(), seed=0).run(surface, 30, **QUIET), rand(100, 2)
    close(moments(study.model, Z)[0], surface(Z)[:, 0], 0.02)
    with pytest.raises(RuntimeError, match="no threshold"):
        study.level_set()


def aim(study, is_for_the_set, simulator):
    """Run the start and a batch. Return the batch's mean rank among random points, from 0 to 1,
    by how unsure the start's model is of the side, or else of the value."""
    study.run(simulator, 20, **QUIET)
    model, answer = study.model, study.level_set()
    X = torch.cat([study.run(simulator, 23, batch_size=3, **QUIET).X[20:], rand(500, 2, seed=3)])
    doubt = (
        -(answer.probability(X) - 0.5).abs() if is_for_the_set else moments(model, X[:, None])[1]
    )
    return (doubt[:3, None] > doubt[3:]).double().mean()


class Random(AcquisitionFunction):
    def __init__(self, model, seed):
        super().__init__(model)
        self.peak = rand(2, seed=seed)

    def set_X_pending(self, X):
        self.peak = (self.peak + len(X) * self.peak.new_tensor([0.755, 0.570])) % 1

    def forward(self, X):
        return -(X - self.peak).square().sum((-1, -2))


@pytest.mark.parametrize(("is_for_the_set", "least"), AIM.items())
def test_a_random_criterion_has_no_aim(is_for_the_set, least):
    studies = (Study(box(), LEVEL, model="KrigingGP", criterion=Random, seed=s) for s in range(3))
    assert all(aim(each, is_for_the_set, noisy()) < least for each in studies)


@pytest.mark.parametrize(
    ("criterion", "name"), list(zip([*CRITERIA, MSE, EIGF] * 2, cycle(BUILDERS)))
)
def test_every_criterion_and_every_model(name, criterion):
    study = Study(box(), LEVEL, model=BUILDERS[name], criterion=criterion.__name__, seed=0)
    is_for_the_set = criterion not in (IMSE, EEIMSPE, MSE, EIGF)
    assert aim(study, is_for_the_set, noisy()) > AIM[is_for_the_set]
    assert misclassified(study) < (0.25 if "probit" in name else 0.1)


@pytest.mark.parametrize("binary", [False, True])
def test_a_classifier_gets_labels_or_real_outputs(binary):
    generator = random.Random(0)

    def simulate(x):
        margin = 10 * (x.item() - 0.5) + generator.gauss(0, 1)
        return margin > 0 if binary else 4 + margin

    study = Study(box(1), 0.84 if binary else 4, model="ProbitGP", criterion="tMSE", seed=0)
    inside = study.run(simulate, 80, 5, **QUIET).level_set().contains(line(101))
    assert abs(inside.double().mean() - (0.4 if binary else 0.5)) < 0.07


def test_four_branch_study_stops_when_the_interval_is_narrow():
    problem = FourBranch().to(box())
    study = Study(problem.bounds, 0, above=False, distribution=problem.distribution, seed=0)
    volume = study.run(problem, 100, 6, tolerance=0.05, **QUIET).level_set().volume()
    assert 30 <= len(study.X) < 80
    assert volume.upper - volume.lower <= 0.1 * volume.estimate
    assert volume.estimate == pytest.approx(4.4573e-3, rel=0.07)
    near = study.X[problem(study.X).abs() < 0.3]
    assert len(problem.branches(near).argmin(-1).unique()) == 4


@pytest.mark.parametrize(
    "options",
    [
        {"model": SingleTaskGP, "criterion": partial(MCU, gamma=1.96)},
        {"model": partial(KrigingGP, trend="linear")},
        {"model": lambda X, Y: KrigingGP(X, Y, torch.full_like(Y, 0.05**2))},
        {"criterion": lambda model: qNegIntegratedPosteriorVariance(model, sobol(64, box(), 0))},
    ],
)
def test_own_models_and_criteria(options):
    study = Study(box(), LEVEL, deterministic=False, seed=0, **options)
    is_for_the_set = "model" in options
    assert aim(study, is_for_the_set, noisy()) > AIM[is_for_the_set]
    assert misclassified(study) < 0.06


def test_the_start_is_a_latin_hypercube_in_named_ranges():
    study = Study({"mass": (0.5, 6), "stiffness": (1, 60)}, 4.0)
    X = torch.cat([study.ask(7), study.ask(13)])
    slices = (20 * (X - study.bounds[0]) / study.bounds.diff(dim=0)).floor()
    assert slices.sort(0).values.T.tolist() == [list(range(20))] * 2
    assert study.names == ("mass", "stiffness")


def test_asking_without_telling_never_repeats():
    study = Study(box(), LEVEL, deterministic=True, seed=0)
    X = torch.cat([study.ask(15), study.ask(15)])
    study.tell(X[:25].float(), surface(X[:25]))  # Rounded inputs still answer their points.
    assert torch.equal(study.pending, X[25:])
    assert torch.pdist(torch.cat([X, study.ask(2), study.ask(2)])).min() > 1e-3


def test_earlier_data_replace_the_start():
    study = Study(box(), LEVEL, seed=0)
    study.tell(*(values.tolist() for values in data(30)))
    assert (surface(study.ask(3)) - LEVEL).abs().max() < 0.4


def test_an_interrupted_or_watched_study_has_the_same_design():
    straight = Study(box(), LEVEL, seed=42).run(surface, 29, 3, **QUIET)
    study, calls = Study(box(), LEVEL, seed=42), []

    def fragile(x):
        calls.append(x)
        if len(calls) == 25:
            raise KeyboardInterrupt
        return surface(x)

    with pytest.raises(KeyboardInterrupt):
        study.run(fragile, 29, 3, **QUIET)
    assert len(study.X) == 24
    study.level_set()
    assert torch.equal(study.run(fragile, 29, 3, **QUIET).X, straight.X)
    assert not torch.equal(Study(box(), LEVEL, seed=43).ask(), straight.X[:1])


def test_units_do_not_change_the_design():
    def wavy(x):
        return x + 0.05 * torch.sin(300 * x)

    plain = Study(box(1), 0.5, seed=0).run(wavy, 14, **QUIET)
    scaled = Study(1e-6 * box(1), 1025, seed=0)
    scaled.run(lambda x: 1000 + 50 * wavy(1e6 * x), 14, **QUIET)
    close(1e6 * scaled.X, plain.X, 1e-3)
    assert scaled.level_set().contains(1e-6 * line(2, 0.45, 0.55)).tolist() == [False, True]


def test_refits_thin_out(monkeypatch):
    sizes, fit = [], surrogate.fit_with

    def counted(effort, model, start):
        sizes.append(len(model.train_targets))
        return fit(effort, model, start)

    monkeypatch.setattr(surrogate, "fit_with", counted)
    Study(box(), LEVEL, model="KrigingGP", criterion="tMSE", initial_runs=41, seed=0).run(
        noisy(noise=0), 60, **QUIET
    )
    assert sizes == [41, 46, 51, 57]


def test_global_state_is_left_alone():
    def state():
        numpy_state = np.random.get_state()[1].tolist()
        return torch.get_rng_state().tolist(), numpy_state, random.getstate(), warnings.filters[:]

    before = state()
    Study(box(), LEVEL).run(noisy(), 22, **QUIET).level_set().empirical_error()
    assert state() == before


def test_float32_and_the_progress_bar(capsys):
    study = Study(box().float(), LEVEL, seed=0).run(noisy(), 23)
    assert study.X.dtype == study.Y.dtype == torch.float32
    assert "23/23" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (({"a": (2, 1)},), {}, "input 'a' runs from 2 to 1"),
        (({"a": (1, 2, 3)},), {}, "'a' must be a pair"),
        (({"a": 3},), {}, "Every input is fixed"),
        (({},), {}, "2 x d"),
        (({"a": (0, 1)}, float("nan")), {}, "threshold must be finite"),
        (({"a": (0, 1)},), {"model": "forest"}, "KrigingGP"),
        (({"a": (0, 1)},), {"criterion": "ICU"}, "no threshold"),
        (({"a": (0, 1)},), {"model": "MonotoneGP"}, "needs directions"),
        (({"a": (0, 1)},), {"distribution": Normal(torch.zeros(2), 1)}, "cover all 1"),
        (({"a": (0, 1)},), {"distribution": Normal(300.0, 30.0)}, "median of 'a'"),
        (({"a": (0, 1)},), {"model": partial(MonotoneGP, directions={"a": 1})}, "inputs are 0"),
    ],
)
def test_bad_settings_are_refused(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        Study(*arguments, **options)


def test_bad_results_change_nothing():
    study = Study(box(), LEVEL)
    X = study.ask(2)
    for told, message in [
        ((X / 0, rand(2)), "X must be finite"),
        ((X, tensor([1.0])), "each of the 2"),
        ((X, rand(2, 2)), "one output"),
        ((X[:, :1], rand(2)), "n x 2"),
        ((X.to("meta"), rand(2)), "device meta"),
    ]:
        with pytest.raises(ValueError, match=message):
            study.tell(*told)
    with pytest.raises(TypeError, match=r"simulator's output must be one number"):
        study.run(lambda x: x, 5, **QUIET)
    assert (len(study.X), len(study.pending)) == (0, 2)
    study.cancel(X[1])
    assert torch.equal(study.pending, X[:1])
    study.cancel()
    assert len(study.pending) == 0


def test_results_in_other_forms():
    study = Study({"a": (0, 1), "b": (5, 6)}, LEVEL)
    X = study.ask(6)
    study.tell(list(X[:2]), list(X[:2, 0]))
    study.tell(X[2:4].numpy()[::-1], np.array([1, 2]))
    study.tell(X[4:].round(decimals=2).tolist(), [[True], [False]])
    assert (len(study.X), len(study.pending)) == (6, 0)
    with pytest.warns(InputDataWarning, match="outside the bounds"):
        study.tell(X.flip(1), X[:, 0])


def test_a_new_study_with_the_same_seed_carries_on():
    first, second = (Study(box(), LEVEL, seed=0) for _ in range(2))
    first.run(surface, 7, **QUIET)
    second.tell(first.X, first.Y)
    assert torch.equal(first.ask(13), second.ask(13))


def test_a_set_that_the_start_misses_is_searched_for():
    study, grid = Study(box(), 0.5, seed=0), rand(5000, 2)
    room = torch.cdist(grid, study.ask(20)).amin(-1)
    centre, radius = grid[room.argmax()], 0.9 * room.max()

    def bump(x):
        return (1 - (x - centre).square().sum() / radius**2).clamp_min(0)

    assert not study.run(bump, 20, **QUIET).Y.any()
    assert study.run(bump, 40, 4, **QUIET).level_set().contains(centre[None])


def test_a_pass_or_fail_failure_probability():
    inputs = Normal(tensor(0.0), 1.0)
    study = Study(10 * box(1) - 5, 0.5, above=False, distribution=inputs, model="ProbitGP", seed=4)
    with pytest.warns(UserWarning, match="before the tolerance"):
        study.run(lambda x: x < 2.5, 40, 5, tolerance=0.01, **QUIET)
    volume = study.level_set(num_points=4096).volume()
    assert 0.002 < volume.lower < 0.0062 < volume.upper
    assert volume.estimate == pytest.approx(0.0062, rel=0.3)
    study.tell([0.0], -1)
    with pytest.warns(InputDataWarning, match="taken as real values"):
        study.level_set()


@pytest.mark.parametrize("criterion", ["HSGPIMSE", "ESLOO", "EIGF"])
def test_surface_criteria_with_the_gamma_rule(criterion):
    study = Study(box(), criterion=criterion, gamma=0.6, initial_runs=8, seed=0)
    X = study.run(noisy(), 14, 3, **QUIET).X
    for i in range(8, 14):
        assert (X[:i] - X[i]).norm(dim=-1).min() >= 0.6 * fill_distance(X[:i], box()) - 1e-9


def test_a_pair_that_cannot_work_is_refused_before_any_run():
    with pytest.raises(UnsupportedError, match="use IMSE"):
        Study(box(), model="StudentTGP", criterion="ESLOO")
    with pytest.raises(UnsupportedError, match="too large"):
        Study(box(7), criterion="HSGPIMSE")
    with pytest.warns(UserWarning, match="ignores the distribution"):
        Study(box(), criterion="ESLOO", distribution=Normal(tensor([0.5, 0.5]), 0.1))


def test_the_whole_start_can_be_cancelled():
    study = Study(box(1), seed=0)
    study.ask(10)
    study.cancel()
    assert study.ask(3).unique().numel() == 3
