"""Keeps one warm planner process, and replaces it when it crashes, hangs or raises."""

import multiprocessing
import signal
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import structlog

from gridmend.control.effects import Request
from gridmend.control.events import PlannerFailed
from gridmend.files.errors import InputError
from gridmend.grid.network import Network
from gridmend.service.planner_worker import CAN_WAIT, Answer, Job, Loaded, Warned, serve
from gridmend.service.readiness.requests import PrepareRequest

LOAD_LIMIT_S = 600.0
GRACE_S = 10.0  # how long a healthy process may take over a ping, or overrun its solve limit
FIRST_PLAN_S = 15.0  # allowed for the first plan, which is finished whatever the solve limit
PING_EVERY_S = 1.0
GIVE_WAY_S = 0.005  # how soon a plan that is needed now is noticed, during work that can wait
FAILED_STARTS_UNTIL_DEAD = 3
LONGEST_RETRY_S = 30.0

log = structlog.get_logger()


class _Lost(Exception):
    """The process is of no more use."""


class _Worker:
    """One process, for as long as it lasts."""

    def __init__(self, site_path: Path, is_cancelled: Callable[[], bool]) -> None:
        # Spawned, not forked: a fork would copy the locks that other threads hold.
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self._is_cancelled = is_cancelled
        self.process = context.Process(target=serve, args=(site_path, far_end), name="planner", daemon=True)
        self.process.start()
        far_end.close()

    def loaded(self) -> Loaded:
        reply = self._reply(LOAD_LIMIT_S)
        if not isinstance(reply, Loaded):
            raise InputError(reply)
        return reply

    def ask(self, request: Job | None, limit_s: float, is_overtaken: Callable[[], bool] = lambda: False) -> Any:
        """Work that can wait and `is_overtaken` is given up, and has no answer."""
        # A large request fills the pipe of a frozen process, and only that process's end frees the sender.
        deadline = threading.Timer(limit_s + 1.0, self.process.kill)
        deadline.daemon = True
        deadline.start()
        try:
            self._pipe.send(request)
            if isinstance(request, CAN_WAIT):
                while not (self._pipe.poll(GIVE_WAY_S) or self._is_cancelled()):
                    if is_overtaken():
                        self._pipe.send(None)
                        answer, _ = self._reply(limit_s), self._reply(GRACE_S)
                        return answer
            return self._reply(limit_s)
        except OSError:
            raise self._crash() from None
        finally:
            deadline.cancel()

    def _reply(self, limit_s: float) -> Any:
        deadline = time.monotonic() + limit_s
        try:
            while time.monotonic() < deadline and not self._is_cancelled():
                if not self._pipe.poll(0.1):
                    continue
                if not isinstance(reply := self._pipe.recv(), Warned):
                    return reply
                log.warning("planner_warning", text=reply.text)
        except (EOFError, OSError):
            raise self._crash() from None
        raise _Lost(f"its process gave no answer within {limit_s:.0f} s")

    def _crash(self) -> _Lost:
        self.process.join(2.0)
        code = self.process.exitcode or 0
        return _Lost(f"its process crashed ({signal.strsignal(-code) if code < 0 else f'exit status {code}'})")

    def end(self) -> None:
        self.process.kill()
        self.process.join(5.0)
        self._pipe.close()


class PlannerProcess:
    """The latest request always gets an answer, if only `PlannerFailed`. The callbacks run on another thread."""

    def __init__(self, site_path: Path, on_answer: Callable[[Answer], None], on_restart: Callable[[], None]) -> None:
        self._site_path, self._on_answer, self._on_restart = site_path, on_answer, on_restart
        self._worker: _Worker | None = None
        self._failed_starts = 0
        self._request: Request | None = None
        self._background: PrepareRequest | None = None  # it stays until it is answered or withdrawn
        self._news = threading.Condition()
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None

    @property
    def is_ready(self) -> bool:
        return self._worker is not None

    @property
    def is_alive(self) -> bool:
        """Whether it is ready, or there is hope that it will be."""
        return self._thread is not None and self._thread.is_alive() and self._failed_starts < FAILED_STARTS_UNTIL_DEAD

    def start(self) -> Network:
        """Wait for the site to be loaded, or raise InputError."""
        try:
            self._worker, loaded = self._spawn()
        except _Lost as loss:
            raise InputError(f"{self._site_path}: the model could not be loaded: {loss}.") from None
        self._thread = threading.Thread(target=self._supervise, args=(loaded,), name="planner", daemon=True)
        self._thread.start()
        return loaded.network

    def submit(self, request: Request) -> None:
        with self._news:
            self._request = request
            self._news.notify()

    def prepare(self, request: PrepareRequest | None) -> None:
        """Set or withdraw the work for idle moments. It gives way to each request, and is then begun again."""
        with self._news:
            self._background = request
            self._news.notify()

    def close(self) -> None:
        self._closing.set()
        with self._news:
            self._news.notify()
        if self._thread:
            self._thread.join(5.0)
        self._retire()

    def _spawn(self) -> tuple[_Worker, Loaded]:
        worker = _Worker(self._site_path, self._closing.is_set)
        try:
            loaded = worker.loaded()
        except BaseException:
            worker.end()
            raise
        log.info("planner_ready", pid=worker.process.pid)
        return worker, loaded

    def _retire(self) -> None:
        worker, self._worker = self._worker, None
        if worker:
            worker.end()

    def _supervise(self, original: Loaded) -> None:
        limit_s = 1.5 * max(original.network.site.policy.solve_limit_s, FIRST_PLAN_S) + GRACE_S
        while not self._closing.is_set():
            if self._worker:
                self._serve(self._worker, limit_s)
            else:
                self._replace(original.fingerprint)

    def _take(self, wait_s: float) -> Job | None:
        with self._news:
            self._news.wait_for(lambda: self._request or self._background or self._closing.is_set(), wait_s)
            request, self._request = self._request, None
            return request or self._background

    def _is_overtaken(self, request: Job | None) -> bool:
        return self._request is not None or (isinstance(request, PrepareRequest) and request is not self._background)

    def _finish(self, request: Job | None, answer: Answer) -> None:
        with self._news:
            if request is self._background:
                self._background = None
        self._on_answer(answer)

    def _serve(self, worker: _Worker, limit_s: float) -> None:
        request = self._take(PING_EVERY_S)
        try:
            answer = worker.ask(request, limit_s if request else GRACE_S, lambda: self._is_overtaken(request))
            if isinstance(answer, PlannerFailed):
                raise _Lost(answer.reason)  # the engines' state is no longer to be trusted
        except _Lost as loss:
            self._retire()
            self._give_up(request, str(loss))
        else:
            if answer:
                self._finish(request, answer)

    def _replace(self, fingerprint: str) -> None:
        try:
            worker, loaded = self._spawn()
            if loaded.fingerprint != fingerprint:
                worker.end()
                raise _Lost("the site or its model has changed on disk, so the agent must be restarted")
        except (_Lost, InputError, OSError) as error:
            self._failed_starts += 1
            self._give_up(self._take(0.0), f"it cannot be started again: {error}")
            self._closing.wait(min(2.0 ** min(self._failed_starts - 1, 10), LONGEST_RETRY_S))
        else:
            self._worker, self._failed_starts = worker, 0
            self._on_restart()

    def _give_up(self, request: Job | None, cause: str) -> None:
        if self._closing.is_set():
            return
        log.error("planner_lost", cause=cause)
        if request:
            self._finish(request, PlannerFailed(request.request_id, cause))
