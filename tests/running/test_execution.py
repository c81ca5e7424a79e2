import itertools
import multiprocessing
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest
import torch

from botorch_levelset import Study
from tests.helpers import box, line, surface, tensor
from tests.study.simulators import global_noise, kills_a_worker_once, wavy

QUIET = {"progress": False}
LINE = {"x": (0, 1)}


def test_the_next_run_starts_as_each_ends():
    slow_one_may_end, flying, peaks = threading.Event(), [], []

    def simulate(x):
        flying.append(x)
        peaks.append(len(flying))
        if len(peaks) == 12:
            slow_one_may_end.set()
        assert len(peaks) > 1 or slow_one_may_end.wait(60)
        time.sleep(0.02)
        flying.pop()
        return wavy(x)

    study = Study(LINE, 0.3, initial_runs=6, criterion="tMSE", seed=0)
    with ThreadPoolExecutor(8) as pool:
        study.run(simulate, 12, 3, pool, **QUIET)
    assert study.history()["status"] == ["finished"] * 12
    assert max(peaks) == 3


def test_forked_workers_give_independent_replicates():
    study = Study(LINE, replicates=4, seed=0)
    with ProcessPoolExecutor(4, multiprocessing.get_context("fork")) as pool:
        study.run(global_noise, 12, 4, pool, **QUIET)
    assert (len(study.X.unique()), len(study.Y.unique())) == (3, 12)


@pytest.mark.filterwarnings("ignore")  # Dask reports the death, and leaves a socket to close.
def test_dask_repeats_calls_and_survives_a_killed_worker(tmp_path):
    from dask.distributed import Client, LocalCluster

    study = Study(LINE, replicates=4, path=tmp_path / "study.db", seed=0)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        simulate = partial(kills_a_worker_once, str(tmp_path / "killed"))
        study.run(simulate, 12, 4, client.get_executor(), **QUIET)
    assert (tmp_path / "killed").exists()
    assert (len(study.X.unique()), len(study.Y.unique())) == (3, 12)


def test_a_result_that_arrives_after_ctrl_c_is_kept(tmp_path):
    interrupted, calls = threading.Event(), []

    def simulate(x):
        calls.append(x)
        if len(calls) == 2:
            raise KeyboardInterrupt
        interrupted.wait(60)
        return wavy(x)

    study = Study(LINE, path=tmp_path / "study.db", seed=0)
    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(KeyboardInterrupt):
            study.run(simulate, 5, 2, pool, **QUIET)
        interrupted.set()
    assert study.history()["status"] == ["finished", "pending"]
    assert torch.equal(study.run(wavy, 2, **QUIET).X, torch.stack(calls))


def test_trouble_with_the_executor_is_not_a_failed_run():
    study = Study(LINE, seed=0)
    with ProcessPoolExecutor(1) as pool, pytest.raises(Exception, match="stays pending"):
        study.run(lambda x: x, 3, executor=pool, **QUIET)
    assert study.history()["status"] == ["pending"]
    with pytest.raises(TypeError, match="get_executor"):
        study.run(wavy, 3, executor="dask")


def test_nan_and_none_are_failures():
    study = Study(LINE, seed=0)
    study.tell(X := study.ask(4), [1.2, float("nan"), 0.7, None])
    assert study.Y[:, 0].tolist() == [1.2, 0.7]
    assert torch.equal(study.failed, X[1::2])
    assert study.history()["reason"] == [None, "The output is nan.", None, "The output is nan."]
    assert (len(study.run(wavy, 6, **QUIET).X), len(study.pending)) == (4, 0)


def test_a_study_steers_away_from_where_runs_fail():
    def simulate(x):
        if x.sum() > 1.2:
            raise OverflowError("The mesh broke.")
        return surface(x)

    study = Study(box(), model="KrigingGP", seed=0).run(simulate, 44, 4, **QUIET)
    chosen = study.history()["status"][20:]
    assert len(study.X) + len(study.failed) == 44
    assert chosen.count("failed") <= 4  # A third of the box fails, and it is the least known.
    assert f"Failed {len(study.failed)} time(s): OverflowError: The mesh broke." in str(study)


@pytest.mark.parametrize(("budget", "runs"), [(3, 3), (100, 10)])
def test_it_stops_with_the_first_error_if_everything_fails(budget, runs):
    errors = iter(range(100))
    study = Study(box(1), candidates=line(50), seed=0)
    with pytest.raises(RuntimeError, match=rf"(?s)last {runs} runs.*KeyError: 0\n.*Traceback"):
        study.run(lambda x: {}[next(errors)], budget, **QUIET)
    failed = study.failed
    study.retry()
    assert torch.equal(study.run(wavy, runs, **QUIET).X, failed)
    assert torch.equal(study.failed, tensor([]).view(0, 1))


def test_quick_failures_do_not_stop_a_study_with_good_runs_in_flight():
    calls, tenth_has_failed = itertools.count(), threading.Event()

    def simulate(x):
        if 0 < (call := next(calls)) <= 10:
            threading.Timer(0.3, tenth_has_failed.set).start() if call == 10 else None
            raise ValueError
        tenth_has_failed.wait(60)
        return wavy(x)

    with ThreadPoolExecutor(2) as pool:
        study = Study(LINE, seed=0).run(simulate, 13, 2, pool, **QUIET)
    assert (len(study.X), len(study.failed)) == (3, 10)
