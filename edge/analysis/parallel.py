"""Runs independent jobs on this machine's cores, or on a Dask cluster."""

import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from typing import TypeVar

from edge.analysis.replay import Progress
from edge.errors import InputError

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

DASK_TIMEOUT_S = 10


@contextmanager
def _executor(jobs: int, workers: int | None, dask_address: str | None) -> Iterator[Executor]:
    if dask_address is None:
        count = min(jobs, workers or os.cpu_count() or 1)
        # Not fork: a child would inherit HiGHS without its threads.
        pool = ProcessPoolExecutor(count, mp_context=multiprocessing.get_context("spawn"))
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--dask needs the `dask` extra: from the checkout, `pip install '.[dask]'`"
        ) from None
    try:
        client = Client(dask_address, timeout=DASK_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {dask_address}: {error}") from None
    with client:
        yield client.get_executor(pure=False)


def run_all(
    work: Callable[[Job], Outcome],
    jobs: Sequence[Job],
    workers: int | None = None,
    dask_address: str | None = None,
    progress: Progress | None = None,
) -> list[Outcome]:
    """The outcomes in the jobs' order. Jobs carry their data, so workers need no shared files."""
    with _executor(len(jobs), workers, dask_address) as executor:
        futures = [executor.submit(work, job) for job in jobs]
        for done, future in enumerate(as_completed(futures), start=1):
            future.result()
            if progress:
                progress(done / len(jobs))
        return [future.result() for future in futures]
