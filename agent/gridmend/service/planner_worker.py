"""What runs in the planner's process. No other process of the agent loads OpenDSS or the solver."""

import hashlib
import logging
import multiprocessing
import os
import signal
import sys
import threading
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from gridmend.control.effects import AdviceRequest, Request
from gridmend.control.events import Checked, Planned, PlannerFailed
from gridmend.files.errors import InputError
from gridmend.grid.giving_way import GaveWayError, giving_way
from gridmend.grid.network import Network
from gridmend.service.readiness.requests import Preparation, PrepareRequest

if TYPE_CHECKING:  # the agent's own process must not load the solver
    from gridmend.planner import Planner

Job = Request | PrepareRequest
Answer = Planned | Checked | Preparation | PlannerFailed
CAN_WAIT = (AdviceRequest, PrepareRequest)


class Loaded(NamedTuple):
    network: Network
    fingerprint: str


class Warned(NamedTuple):
    text: str


class _WarningsToAgent(logging.Handler):
    """The agent writes the log, in the format that it was asked for."""

    def __init__(self, pipe: Connection) -> None:
        super().__init__(logging.WARNING)
        self._pipe = pipe

    def emit(self, record: logging.LogRecord) -> None:
        self._pipe.send(Warned(record.getMessage()))


def serve(site_path: Path, pipe: Connection) -> None:
    """Send `Loaded` or the reason why not, then answer each request. `None` asks only for a sign of life.

    What `CAN_WAIT` is dropped as soon as anything more is sent, and its answer is then `None` too.
    """
    for number in (signal.SIGINT, signal.SIGTERM):  # they reach the whole group, but a stopping agent may still plan
        signal.signal(number, signal.SIG_IGN)
    os.dup2(2, 1)  # the engines print banners, and standard output is for results
    threading.Thread(target=_die_with_the_agent, daemon=True).start()
    logging.getLogger().addHandler(_WarningsToAgent(pipe))
    logging.captureWarnings(True)

    if sys.platform == "linux":
        # Nothing here forks. But Pyomo makes a semaphore, which under "spawn" has a name that a kill would leak.
        multiprocessing.set_start_method("fork", force=True)
    try:
        from gridmend.planner import Planner

        planner = Planner.open(site_path)
    except Exception as error:
        is_explained = isinstance(error, InputError)
        pipe.send(str(error) if is_explained else f"{site_path}: the planner could not start: {_describe(error)}")
        return
    pipe.send(Loaded(planner.network, _fingerprint(planner.network)))
    try:
        while True:
            request = pipe.recv()
            if isinstance(request, CAN_WAIT):
                with suppress(GaveWayError), giving_way(pipe.poll):
                    pipe.send(_answer(request, planner))
                    continue
                pipe.send(None)
            else:
                pipe.send(None if request is None else _answer(request, planner))
    except (EOFError, ConnectionError):
        return


def _answer(request: Job, planner: "Planner") -> Answer:
    try:
        return request.answer(planner)
    except GaveWayError:
        raise
    except Exception as error:
        return PlannerFailed(request.request_id, _describe(error))


def _describe(error: Exception) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"it raised {type(error).__name__} at {Path(place.filename).name}:{place.lineno}: {error}"


def _fingerprint(network: Network) -> str:
    parts = (network.site.model_dump_json(), network.elements, network.switches, network.regulators, network.relays)
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _die_with_the_agent() -> None:
    """Else a solve would outlive an agent that was killed."""
    if agent := multiprocessing.parent_process():
        agent.join()
        os._exit(0)
