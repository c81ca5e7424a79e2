"""Where the runs of ``levelset run`` take place."""

from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

PATIENCE = 10
"""Seconds to wait for a scheduler."""


@contextmanager
def executor_for(
    workers: int | None, scheduler: str | None
) -> Iterator[tuple[Executor | None, int]]:
    """Give an executor, unless runs go one by one, and the number of runs to keep in flight."""
    if scheduler is None and (workers or 1) == 1:
        yield None, 1
    elif scheduler is None:
        with ThreadPoolExecutor(workers) as threads:  # Each only waits for its program.
            yield threads, workers or 1
    elif find_spec("distributed") is None:
        raise ImportError('--scheduler needs Dask: pip install "botorch-levelset[dask]".')
    else:
        from distributed import Client

        where = {"scheduler_file" if Path(scheduler).is_file() else "address": scheduler}
        try:
            client = Client(**where, timeout=PATIENCE)
        except OSError:
            raise ConnectionError(f"No Dask scheduler answers at {scheduler}.") from None
        with client:
            yield client.get_executor(), workers or max(sum(client.nthreads().values()), 1)
