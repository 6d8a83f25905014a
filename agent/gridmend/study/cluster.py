"""Plans a study's cases on a Dask cluster. Its workers need gridmend, and no shared disk."""

import queue
from collections.abc import Generator, Sequence
from contextlib import suppress
from importlib.metadata import version
from typing import Any

from gridmend.files.errors import InputError
from gridmend.study.job import Job
from gridmend.study.results import Case, Contingency
from gridmend.study.workers import ATTEMPTS, LOAD_LIMIT_S, Workers, case_limit_s

CONNECT_LIMIT_S = 10.0
FIRST_WORKER_LIMIT_S = 120.0

_workers = Workers()  # used on the cluster's workers


def plan_on_cluster(job: Job, contingencies: Sequence[Contingency], scheduler: str) -> Generator[Case, None, None]:
    """The cases as they finish. Dask gives those of a worker that dies to another."""
    with _connect(scheduler) as client:
        # A task, unlike scattered data, is made again if every worker that holds it dies.
        shared = client.submit(_hold, job, key=f"gridmend-job-{job.fingerprint}")
        finished: queue.Queue[Any] = queue.Queue(len(contingencies))
        futures = client.map(_plan, contingencies, job=shared, pure=False)
        asked = {future.key: contingency for future, contingency in zip(futures, contingencies, strict=True)}
        for future in futures:
            future.add_done_callback(finished.put)
        patience_s = ATTEMPTS * (LOAD_LIMIT_S + case_limit_s(job))
        try:
            for _ in futures:
                future = finished.get(timeout=patience_s)
                yield _outcome(future, asked[future.key], scheduler)
        except queue.Empty:
            raise InputError(f"the cluster at {scheduler} has finished no case for {patience_s:.0f} s.") from None
        finally:
            if client.status == "running":
                with suppress(OSError):
                    client.run(_rest, on_error="ignore")


def _connect(scheduler: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'gridmend[cluster]'") from None
    connect: Any = distributed.Client  # it has no type hints
    try:
        client = connect(scheduler, timeout=CONNECT_LIMIT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from error
    try:
        client.wait_for_workers(1, timeout=FIRST_WORKER_LIMIT_S)
    except (TimeoutError, OSError):
        client.close()
        raise InputError(f"the Dask scheduler at {scheduler} has no workers.") from None
    return client


def _outcome(future: Any, contingency: Contingency, scheduler: str) -> Case:
    from distributed import KilledWorker

    try:
        case: Case = future.result()
    except KilledWorker:
        return contingency.failed("every Dask worker that took this case died")
    except InputError:
        raise
    except Exception as error:  # a worker's own, such as a missing package, or the loss of the scheduler
        raise InputError(f"the cluster at {scheduler} failed: {type(error).__name__}: {error}") from error
    return case


def _hold(job: Job) -> Job:
    return job


def _plan(contingency: Contingency, job: Job) -> Case:
    if (installed := version("gridmend")) != job.version:
        raise InputError(f"a Dask worker has gridmend {installed}, and this is {job.version}. Install the same.")
    return _workers.plan(job, contingency)


def _rest() -> None:
    _workers.rest()
