"""What a GPU needs: few reads from the device, and everything moving together."""

from functools import partial

import pytest
import torch
from botorch.models import SingleTaskGP, SingleTaskVariationalGP
from botorch.sampling.pathwise import draw_matheron_paths
from torch.distributions import Normal

from botorch_levelset import LevelSet, Study, fit_model, optimize_batch
from botorch_levelset.acquisition import HSGPIMSE, IMSE, SUR, GammaStabilized, tMSE
from botorch_levelset.inference import linalg, newton
from botorch_levelset.models import AutoGP, FullyBayesianGP, KrigingGP, StudentTProcess, fitting
from botorch_levelset.search import greedy
from botorch_levelset.space.space import Space
from botorch_levelset.utils.copies import copied
from tests.helpers import (
    BUILDERS,
    CRITERIA,
    LEVEL,
    SURFACE,
    box,
    close,
    criterion,
    data,
    moments,
    rand,
)
from tests.reads import Reads


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a: calls.append(1) or function(*a))
    return calls


@pytest.mark.parametrize("name", BUILDERS)
def test_a_step_of_a_fit_reads_once_and_once_for_each_inner_step(name, monkeypatch):
    model = BUILDERS[name](*data())
    parameters = [each for each in model.parameters() if each.requires_grad]
    fitting._value_and_gradient(model, parameters)
    with Reads() as reads:
        fitting._value_and_gradient(model, parameters)
    # The others iterate to a fixed point. These are their checks of it, from a warm start.
    most = {"kriging": 1, "t process": 1, "monotone": 2, "monotone probit": 2, "stochastic": 10}
    assert 1 <= len(reads) <= most.get(name, 6), reads.places


@pytest.mark.parametrize("kind", [KrigingGP, StudentTProcess, AutoGP])
def test_a_whole_fit_reads_once_a_step_but_for_its_ends(kind, monkeypatch):
    steps = counted(monkeypatch, newton.Regressions, "slope")
    evaluations, model = counted(monkeypatch, fitting, "_value_and_gradient"), kind(*data())
    with Reads() as reads:
        fit_model(model)
    in_loops = sum(n for at, n in reads.places.items() if ".inference." in at and "links" not in at)
    assert len(steps) + len(evaluations) > 5
    assert (in_loops if kind is AutoGP else len(reads)) <= len(steps) + len(evaluations) + 20


@pytest.mark.parametrize("kind", CRITERIA + SURFACE)
@pytest.mark.parametrize("make", [KrigingGP, partial(AutoGP, num_particles=3)])
def test_a_step_of_a_proposal_reads_nothing(make, kind):
    acqf = criterion(kind, make(*data(10)), X_pending=rand(2, 2, seed=2))
    acqf(rand(1, 2))
    with Reads() as reads:
        acqf(rand(4, 3, 2, seed=1).requires_grad_()).sum().backward()
    assert len(reads) == (kind is HSGPIMSE), reads.places  # It checks that X is in its box.


@pytest.mark.parametrize("kind", [IMSE, SUR, tMSE])
def test_a_greedy_batch_reads_nothing(kind):
    acqf, pool = criterion(kind, KrigingGP(*data())), rand(50, 2)
    with Reads() as reads:
        greedy.greedy(acqf, pool, 20, 0 * pool[:, 0], may_repeat=False)
    assert not reads.places


@pytest.mark.parametrize("job", ["predict", "batch"])
def test_the_reads_of_a_large_job_do_not_grow_with_its_chunks(job, monkeypatch):
    monkeypatch.setattr("botorch_levelset.utils.tensors.chunk_elements", lambda _: 4096)
    (study := Study(box(), 0.3, seed=0)).tell(*data(20))
    acqf = criterion(IMSE, KrigingGP(*data()))

    def reads_for(count):
        with Reads() as reads:
            X = rand(50 * count, 2, seed=1)
            if job == "predict":
                study.predict(X)
            else:
                optimize_batch(acqf, box(), count, candidates=X)
        return len(reads)

    reads_for(4)  # This one fits the model.
    assert reads_for(40) <= reads_for(4) + 3  # Each quantile may have some points to bisect.


def test_a_list_of_laws_from_the_cpu_serves_any_device():
    with torch.device("cpu"):
        laws = [Normal(0.5, 0.1), torch.distributions.Weibull(0.5, 3.0)]
    model = KrigingGP(*data())
    points = IMSE(model, distribution=laws, num_points=64).integration_points
    assert points.device == model.belief().like.device
    assert 0.3 < points.mean() < 0.7


def test_a_factor_that_fails_unchecked_is_done_again():
    ones = 0 * rand(3, 3) + 1
    matrix = ones - 1e-9 * ones[0].diag()
    root = linalg.checked_once(linalg.noisy_cholesky)(matrix, 0 * ones[0])
    assert root.equal(linalg.noisy_cholesky(matrix, 0 * ones[0]))
    roots = linalg.steady_cholesky(torch.stack([matrix, ones + ones[0].diag()]), 0 * ones[0, 0])
    close((roots @ roots.mT)[0], matrix, 2e-3)
    close((roots @ roots.mT)[1], ones + ones[0].diag(), 1e-9)


def devices_in(value):
    found = set()

    class Search(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            # A copy takes each tensor that way. BoTorch's Standardize keeps a flag on the CPU.
            if func is torch.Tensor.detach and (args[0].dim() or args[0].dtype != torch.bool):
                found.add(args[0].device.type)
            return func(*args, **kwargs or {})

    with Search():
        copied(value)
    return found


MOVABLE = {
    **{name: lambda make=make: make(*data()) for name, make in BUILDERS.items()},
    "mixture": lambda: fit_model(AutoGP(*data(8))),
    "particles": lambda: FullyBayesianGP(*data()),
    "SUR": lambda: SUR(KrigingGP(*data()), LEVEL, box(), X_pending=rand(1, 2)),
    "tMSE": lambda: tMSE(KrigingGP(*data()), LEVEL, distribution=Normal(rand(2), 1.0)),
    "HSGPIMSE": lambda: HSGPIMSE(KrigingGP(*data()), box()),
    "gamma": lambda: GammaStabilized(IMSE(KrigingGP(*data()), box()), box()),
    "paths": lambda: draw_matheron_paths(KrigingGP(*data()), torch.Size([2])),
}


@pytest.mark.parametrize("name", MOVABLE)
def test_to_leaves_nothing_behind(name, device):
    """The meta device holds no numbers, but tensors move to it as to any other."""
    value = MOVABLE[name]()
    assert devices_in(value) == {device.type}
    assert devices_in(value.to("meta")) == {"meta"}


def test_a_loaded_study_puts_named_bounds_on_its_device(tmp_path, monkeypatch, device):
    Study({"a": (0, 1)}, 0.5, path=tmp_path / "study.db")
    asked, plain = [], Space.of
    monkeypatch.setattr(Space, "of", lambda *a: asked.append(a[-1]) or plain(*a))
    assert Study.load(tmp_path / "study.db", device=device).bounds.device.type == device.type
    assert asked == [device]
    assert plain({"a": (0, 1)}, None, device).bounds.device.type == device.type


@pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning")
@pytest.mark.parametrize("name", [*BUILDERS, "mixture", "stock", "variational"])
def test_float32_agrees_with_float64_on_the_same_numbers(name):
    more = {"mixture": AutoGP, "stock": SingleTaskGP, "variational": SingleTaskVariationalGP}
    X, Y = (each.float() for each in data())
    single, Z = (BUILDERS | more)[name](X, Y).eval(), rand(6, 2, seed=1).float()
    moments(single, Z)
    double = copied(single).double()
    heights = criterion(SUR, single)(Z[:, None])
    assert heights.dtype == torch.float32
    close(heights, criterion(SUR, double)(Z[:, None].double()), 1e-4)
    close(*(LevelSet(model, LEVEL).probability(Z) for model in (single, double)), 1e-4)
