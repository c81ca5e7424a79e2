import multiprocessing
import os
import pickle
import random
import resource
import signal
import sqlite3
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from functools import partial

import pytest
import torch
from botorch.models import SingleTaskGP
from torch.distributions import Gamma, Independent, MultivariateNormal, Normal

from botorch_levelset import ASK, Range, StorageError, Study
from botorch_levelset.acquisition import MCU
from botorch_levelset.models import FullyBayesianGP, KrigingGP, MonotoneGP, MonotoneProbitGP
from botorch_levelset.policy.registry import Spec
from botorch_levelset.storage import codec
from tests.helpers import box, close, rand, tensor
from tests.study.simulators import resume, wavy

QUIET = {"progress": False}
LINE = {"x": (0, 1)}
FORK = multiprocessing.get_context("fork")
on_the_cpu = pytest.mark.skipif(torch.cuda.is_available(), reason="CUDA does not survive a fork.")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a study?#%é.db"


@pytest.fixture(scope="module")
def new_process():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"model": "HeteroskedasticGP"},
        {"model": "StudentTGP"},
        {"model": "StudentTProcess"},
        {"model": "ProbitGP"},
        {"model": partial(MonotoneGP, directions={0: -1})},
        {"model": partial(MonotoneProbitGP, directions={0: -1})},
        {"model": "StochasticKrigingGP", "replicates": 2, "initial_runs": 10},
        {
            "model": partial(
                FullyBayesianGP, num_particles=8, priors={"lengthscale": Gamma(2.0, 5.0)}
            )
        },
        {"model": SingleTaskGP},
    ],
    ids=lambda options: m if isinstance(m := options.get("model", "auto"), str) else Spec(m).name,
)
def test_a_resumed_study_has_the_design_of_one_that_never_stopped(path, options, new_process):
    options = {"initial_runs": 20, "criterion": "tMSE", "seed": 42, **options}
    budget = 26 if "replicates" in options else 23
    straight = Study(LINE, 0.3, **options).run(wavy, budget, **QUIET)
    Study(LINE, 0.3, path=path, **options).run(wavy, 21, **QUIET)
    own = {"model": SingleTaskGP} if options.get("model") is SingleTaskGP else {}
    assert new_process.submit(resume, path, budget, own).result() == straight.history()


def test_everything_comes_back_in_full_precision_and_as_plain_text(path):
    names = ["a'); DROP TABLE runs; --", '"<b>温度</b>"\x1b[2J']
    settings = {
        "constraints": [({names[0]: 1}, "<=", 0.9)],
        "replicates": ASK(0.1),
        "gradients": True,
    }
    study = Study({names[0]: (0, 1), names[1]: Range(1, 99, integer=True)}, path=path, **settings)
    X, reason = study.ask(4), 'It said "no"\n\0 \udc80 🔥'
    study.tell(X[:2], [1 / 3 * 1e-300, float("nan")], X[:2] / 7)
    study.fail(X[2], reason)
    for again in (Study.load(path), pickle.loads(pickle.dumps(study))):
        assert again.history() == study.history()
        assert (again.names, again.seed) == (tuple(names), study.seed)
        assert again.Y.item() == 1 / 3 * 1e-300
        assert torch.equal(again.grad, X[:1] / 7)
        assert torch.equal(again.pending, X[3:])
    assert again.history()["reason"][2] == 'It said "no"\n\0 \\udc80 🔥'
    assert '"<b>温度</b>"\\x1b[2J: 1 to 99, integer' in str(again)


def test_distributions_and_options_are_stored_but_no_code(path):
    laws = [MultivariateNormal(tensor([0.5, 0.4]), tensor([[1, 0.5], [0.5, 1]]) / 99)]
    laws += [Independent(Normal(tensor([0.5]), 0.1), 1)]
    Study(box(3), 0.0, distribution=laws, criterion=partial(MCU, gamma=2), path=path)
    for law, loaded in zip(laws, Study.load(path, device=box().device).distribution, strict=True):
        close(loaded.log_prob(law.mean + 0.1), law.log_prob(law.mean + 0.1))
    assert codec.loads(codec.dumps(os.getcwd), "cpu") == codec.Foreign("getcwd")

    def own(X, Y):
        return KrigingGP(X, Y)

    Study(LINE, model=own, path=path.with_name("own")).run(wavy, 3, **QUIET)
    without = Study.load(path.with_name("own"))
    without.tell([0.5], 1.0)
    with pytest.raises(RuntimeError, match=r"Study.load\(path, model=...\)"):
        without.ask()
    assert len(Study.load(path.with_name("own"), model=own).model.train_targets) == 4


def tell_for_ever(path, line):
    study = Study(LINE, path=path, seed=0)
    while True:
        y = random.random()
        study.tell([random.random()], y)
        line.send(y)


@on_the_cpu
def test_no_told_result_is_lost_to_a_kill(path):
    told, chance = set(), random.Random(0)
    for _ in range(5):
        ours, theirs = FORK.Pipe()
        (child := FORK.Process(target=tell_for_ever, args=(path, theirs))).start()
        told.add(ours.recv())
        time.sleep(0.05 * chance.random())
        child.kill()
        child.join()
        while ours.poll():
            told.add(ours.recv())
        assert told <= set(Study.load(path).Y[:, 0].tolist())


def ask_and_tell(path, worker):
    study = Study(LINE, 0.3, criterion="tMSE", deterministic=True, initial_runs=6, path=path)
    for _ in range(4):
        x = study.ask()
        study.tell(x, wavy(x[0]) + 1e-9 * worker)


@on_the_cpu
def test_several_processes_share_a_file(path):
    watcher = Study(LINE, 0.3, criterion="tMSE", deterministic=True, initial_runs=6, path=path)
    children = [FORK.Process(target=ask_and_tell, args=(path, i)) for i in range(3)]
    [child.start() for child in children], [child.join() for child in children]
    assert [child.exitcode for child in children] == [0] * 3
    assert watcher.history()["status"] == ["finished"] * 12
    assert len(watcher.X.unique()) == 12


def test_bad_files_are_refused_and_left_alone(path):
    with pytest.raises(FileNotFoundError, match="no study"):
        Study.load(path)
    with pytest.raises(StorageError, match="Cannot write"):
        Study(LINE, path=path / "nowhere" / "x.db")
    Study(LINE, path=path).tell(rand(300, 1).cpu(), rand(300).cpu())
    good = path.read_bytes()
    for content, message in [
        (b"x,y\n" * 100, "not a study"),
        (good[:68] + bytes(4) + good[72:], "not a study"),
        (good[: len(good) // 2], "cut short"),
        (good[:-10], "cut short"),
        (good[:60] + (4).to_bytes(4) + good[64:], "format 4"),
    ]:
        path.write_bytes(content)
        for opening in (Study.load, lambda path: Study(LINE, path=path)):
            with pytest.raises(StorageError, match=message):
                opening(path)
        assert path.read_bytes() == content
    path.write_bytes(good)
    for bounds, options in [({"x": (0, 2)}, {}), (LINE, {"threshold": 1}), (LINE, {"seed": 2**40})]:
        with pytest.raises(ValueError, match=f"has {next(iter(options), 'bounds')} = "):
            Study(bounds, path=path, **options)
    assert path.read_bytes() == good
    assert [each.name for each in path.parent.iterdir()] == [path.name]
    with closing(sqlite3.connect(path)) as link:
        assert link.execute("SELECT COUNT(*) FROM runs").fetchone() == (300,)


def test_a_full_disk_changes_nothing(path):
    study, X = Study(LINE, path=path), rand(2000, 1).cpu()
    study.tell(X[:5], X[:5])
    limits, handler = (
        resource.getrlimit(resource.RLIMIT_FSIZE),
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size, limits[1]))
    try:
        with pytest.raises(StorageError, match="space"):
            study.tell(X, X)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert len(study.X) == len(Study.load(path).X) == 5
    study.tell(X[5:], X[5:])
    assert len(Study.load(path).X) == 2000


def test_a_script_that_tells_earlier_data_can_run_again(path):
    X, bounds = rand(6, 1).cpu(), box(1).float().cpu()
    Study(bounds, path=path).tell(X, X + 1e8)
    with pytest.warns(UserWarning, match="already"):
        (again := Study(bounds, path=path)).tell(X, X + 1e8)
    assert again.history()["y"] == (X[:, 0] + 1e8).tolist()
    again.tell([0.5], 1)
    (third := Study.load(path)).tell([0.5], 1)  # A label can recur.
    assert len(third.X) == 8


def test_a_replaced_file_is_not_written_to(path):
    X = (old := Study(LINE, path=path)).ask(2)
    path.unlink()
    (new := Study(LINE, path=path)).tell([0.1, 0.2], [1, 2])
    with pytest.raises(StorageError, match="replaced"):
        old.tell(X, [3, 4])
    assert new.history()["y"] == [1, 2]


def test_the_runs_outlive_a_state_that_cannot_be_read(path, caplog):
    Study(LINE, path=path).run(wavy, 11, **QUIET)
    with closing(sqlite3.connect(path)) as link, link:
        link.execute("UPDATE study SET state = '{'")
    assert len(Study.load(path).run(wavy, 12, **QUIET).X) == 12
    assert "The stored fit cannot be read" in caplog.text


def test_a_file_that_another_program_holds(path, monkeypatch):
    Study(LINE, path=path).tell([0.5], 1.5)
    with closing(sqlite3.connect(path, isolation_level=None)) as link:
        link.execute("PRAGMA journal_mode = WAL")
        link.execute("CREATE TABLE notes AS SELECT zeroblob(100000)")
        (study := Study.load(path)).tell([0.6], 2.5)
        link.execute("BEGIN IMMEDIATE")
        monkeypatch.setattr("botorch_levelset.storage.sqlite.PATIENCE", 0.01)
        with pytest.raises(StorageError, match="Another process holds it"):
            study.tell([0.7], 3.5)
    assert Study.load(path).history()["y"] == [1.5, 2.5]


def test_sqlite_gets_a_plain_path_and_keywords(path, monkeypatch):
    """Python 3.15 takes nothing else by position, and a URI cannot name a Windows share."""
    connect, paths = sqlite3.connect, set()

    def strict(database, /, **options):
        paths.add(database)
        return connect(database, **options)

    monkeypatch.setattr(sqlite3, "connect", strict)
    Study(LINE, path=path).tell([0.5], 1.5)
    assert path in paths
