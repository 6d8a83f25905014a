"""Starts the agent's parts in order, runs it until it is told to stop, and takes them down again."""

import signal
import time
from contextlib import ExitStack, closing
from pathlib import Path

import structlog

from gridmend.service.agent import Agent
from gridmend.service.broker import Broker
from gridmend.service.channel import Item
from gridmend.service.inbox import Inbox
from gridmend.service.metrics import Metrics
from gridmend.service.planner_process import PlannerProcess
from gridmend.service.probes import Address, Systemd, serving_probes
from gridmend.service.recorder import Recorder
from gridmend.service.state_dir import sole_use_of

FINISH_TRANSFER_S = 60.0  # the default `max_transfer_s`. The files in deploy/ allow for it before they kill.

log = structlog.get_logger()


class _StopRequests:
    """Counts SIGTERM and SIGINT. Until the agent runs there is nothing to finish, so the first one exits."""

    def __init__(self) -> None:
        self.count = 0
        self.is_running = False
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._note)

    def _note(self, *_: object) -> None:
        self.count += 1
        if not self.is_running:
            raise SystemExit(0)


def run_agent(site_path: Path, broker: Broker, state_dir: Path, *, journal_bytes: int, http: Address | None) -> None:
    """Must be called on the main thread, which alone receives signals."""
    stop, systemd, metrics = _StopRequests(), Systemd(), Metrics()
    inbox: Inbox[Item] = Inbox()
    with ExitStack() as stack:
        stack.enter_context(sole_use_of(state_dir))
        planner = stack.enter_context(closing(PlannerProcess(site_path, inbox.put, metrics.planner_restarts.inc)))
        network = planner.start()
        recorder = stack.enter_context(closing(Recorder(state_dir, journal_bytes)))
        agent = Agent(network, broker, inbox, planner, recorder, metrics)
        if http:
            stack.enter_context(serving_probes(http, agent, metrics.registry))
        stack.push(lambda failure, *_: agent.close(is_sound=failure is None))
        stop.is_running = True
        agent.start()
        systemd.notify("READY=1")
        while not stop.count:
            agent.turn()
            systemd.feed_watchdog(agent)
        systemd.notify("STOPPING=1")
        _finish_transfer(agent, stop)
    log.info("stopped")


def _finish_transfer(agent: Agent, stop: _StopRequests) -> None:
    """Healthy load is not left dark for the sake of a quick exit, unless a second signal insists."""
    deadline = time.monotonic() + FINISH_TRANSFER_S
    if agent.controller.is_mid_transfer:
        log.warning("finishing_transfer", at_most_s=FINISH_TRANSFER_S)
    while agent.controller.is_mid_transfer and stop.count < 2 and time.monotonic() < deadline:
        agent.turn()
