"""Runs trials on this machine's cores, or on a Dask cluster."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from threading import Thread

from stirsense.errors import StirsenseError
from stirsense.estimation.estimator import Estimator
from stirsense.offline.study.trial import Outcome, Trial, run_trial, unit_for

_CLUSTER_TIMEOUT = 15


def run_trials(
    trials: Sequence[Trial], jobs: int | None, scheduler: str | None, advance: Callable[[int], None]
) -> list[Outcome]:
    """The outcomes, in the order of the trials."""
    with _on_cluster(scheduler) if scheduler is not None else _on_this_machine(trials, jobs) as executor:
        futures = [executor.submit(run_trial, each) for each in trials]
        for future in as_completed(futures):
            future.result()
            advance(1)
        return [each.result() for each in futures]


@contextmanager
def _on_this_machine(trials: Sequence[Trial], jobs: int | None) -> Iterator[Executor]:
    for case in {each.case for each in trials}:
        Estimator(case.name, unit_for(case, "default"))  # compiles once, and not once in each worker
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else min(os.cpu_count() or 1, 61)
    count = min(jobs or cores, len(trials))
    executor = (
        ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _follow_parent)
        if count > 1
        else ThreadPoolExecutor(1)
    )
    try:
        yield executor
    finally:
        executor.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """Leaves Ctrl-C to the parent, and ends with it, however it ends."""

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    Thread(target=wait, daemon=True).start()


@contextmanager
def _on_cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise StirsenseError("--scheduler needs Dask: install stirsense with its `cluster` extra") from None
    if not address.strip():  # Dask would start a cluster of its own
        raise StirsenseError("--scheduler needs an address, like tcp://host:8786")
    try:
        with Client(address, timeout=_CLUSTER_TIMEOUT, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=_CLUSTER_TIMEOUT)
            yield client.get_executor(pure=False)
    except Exception as error:  # a worker can raise anything, such as that it lacks stirsense
        raise StirsenseError(f"--scheduler {address}: {str(error) or type(error).__name__}") from None
