"""Plans cases in worker processes, so that a crash or a hang costs one case and not the study.

The workers are plain subprocesses because a Dask worker, being a daemon, may not use `multiprocessing`.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from typing import Any

from gridmend.files.errors import InputError
from gridmend.study.job import Job
from gridmend.study.results import Case, Contingency

WORKER_COMMAND = (sys.executable, "-P", "-m", "gridmend.study.worker")
LOAD_LIMIT_S = 600.0
GRACE_S = 60.0
ATTEMPTS = 2

# One case a core already fills the machine.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def case_limit_s(job: Job) -> float:
    return 2 * job.solve_limit_s + GRACE_S


class _Lost(Exception):
    """The worker is gone."""


class _Worker:
    def __init__(self, job: Job) -> None:
        self.fingerprint, self._is_loaded = job.fingerprint, False
        self._process = subprocess.Popen(
            WORKER_COMMAND,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | _ONE_THREAD,
            start_new_session=True,  # Ctrl-C is for the study, which then ends its workers
        )

    def plan(self, job: Job, contingency: Contingency) -> Case:
        if not self._is_loaded and (refusal := self._ask(job, LOAD_LIMIT_S)):
            raise InputError(f"a worker cannot load the site: {refusal}")
        self._is_loaded = True
        case: Case = self._ask(contingency, case_limit_s(job))
        return case

    def _ask(self, question: Job | Contingency, limit_s: float) -> Any:
        questions, answers = self._process.stdin, self._process.stdout
        if not questions or not answers:
            raise RuntimeError("the worker has no pipes")
        is_late = threading.Event()

        def give_up() -> None:
            is_late.set()
            self.kill()

        deadline = threading.Timer(limit_s, give_up)
        deadline.start()
        try:
            pickle.dump(question, questions)
            questions.flush()
            return pickle.load(answers)
        except (OSError, EOFError, pickle.UnpicklingError):
            self.kill()
            cause = f"gave no answer within {limit_s:.0f} s" if is_late.is_set() else "crashed"
            raise _Lost(f"the planner's process {cause} (exit status {self._process.wait()})") from None
        finally:
            deadline.cancel()

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> None:
        self.kill()
        with suppress(OSError), self._process:  # closes the pipes and waits
            pass


class Workers:
    """As many warm workers as there are threads that call `plan`."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[_Worker] = []
        self._busy: set[_Worker] = set()
        self._is_dismissed = False

    def plan(self, job: Job, contingency: Contingency) -> Case:
        """A case whose worker is lost gets another, since it may have been killed for no fault of the case's."""
        for _ in range(ATTEMPTS):
            worker, is_sound = self._hire(job), False
            try:
                case = worker.plan(job, contingency)
                is_sound = True
                return case
            except _Lost as loss:
                case = contingency.failed(str(loss))
            finally:
                self._release(worker, is_sound=is_sound)
        return case

    def _hire(self, job: Job) -> _Worker:
        with self._lock:
            if self._is_dismissed:
                raise RuntimeError("the study has ended")
            self._close_idle(but=job.fingerprint)
            worker = self._idle.pop() if self._idle else _Worker(job)
            self._busy.add(worker)
            return worker

    def _release(self, worker: _Worker, *, is_sound: bool) -> None:
        with self._lock:
            self._busy.remove(worker)
            if is_sound and not self._is_dismissed:
                self._idle.append(worker)
            else:
                worker.close()

    def _close_idle(self, but: str | None = None) -> None:
        for worker in [worker for worker in self._idle if worker.fingerprint != but]:
            self._idle.remove(worker)
            worker.close()

    def rest(self) -> None:
        """Ends the workers that are not planning."""
        with self._lock:
            self._close_idle()

    def dismiss(self) -> None:
        """Ends every worker, for good."""
        with self._lock:
            self._is_dismissed = True
            self._close_idle()
            for worker in self._busy:
                worker.kill()


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def plan_locally(
    job: Job, contingencies: Sequence[Contingency], workers: int | None = None
) -> Generator[Case, None, None]:
    """The cases as they finish."""
    pool = Workers()
    with ThreadPoolExecutor(workers or usable_cores()) as threads:
        try:
            for future in as_completed([threads.submit(pool.plan, job, each) for each in contingencies]):
                yield future.result()
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
            pool.dismiss()
