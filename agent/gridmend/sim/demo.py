"""The demo's parts, started together: the embedded broker, the simulator, and the agent as a process of its own."""

import os
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import tomli_w

from gridmend.dss.loading.reader import load_site
from gridmend.grid.network import Network
from gridmend.grid.site import Mode
from gridmend.grid.site_file import read_site
from gridmend.messages.inbound import Inbound
from gridmend.messages.outbound import Outbound
from gridmend.messages.wire import OUTBOUND, MessageError, parse_inbound, parse_outbound, root
from gridmend.service.broker import Broker
from gridmend.service.link import Link, Message
from gridmend.sim.broker import child_process, embedded_broker, last_line
from gridmend.sim.demo_site import DEMO_SITE
from gridmend.sim.equipment import Equipment
from gridmend.sim.field import Field
from gridmend.sim.simulator import Simulator

MAX_BACKLOG = 10_000
POLL_S = 0.2
EVENING_HOUR = 17


class DemoError(Exception):
    """A part of the demo has stopped, or has not done its job in time."""


@dataclass(frozen=True)
class Demo:
    network: Network
    broker: Broker
    simulator: Simulator
    _heard: queue.Queue[Message]
    _agent: subprocess.Popen[bytes]
    _agent_log: Path

    def messages(self, limit_s: float = float("inf")) -> Iterator[Inbound | Outbound]:
        """What is said on the bus, from where the last call left off. Raises DemoError once `limit_s` has passed."""
        name, deadline = self.network.name, time.monotonic() + limit_s
        while time.monotonic() < deadline:
            if self._agent.poll() is not None:
                raise DemoError(f"the agent has stopped: {last_line(self._agent_log)}")
            with suppress(queue.Empty, MessageError):
                topic, payload, *_ = self._heard.get(timeout=POLL_S)
                is_outbound = topic.removeprefix(root(name)).partition("/")[0] in OUTBOUND
                yield (parse_outbound if is_outbound else parse_inbound)(name, topic, payload)
        raise DemoError(
            f"the agent has not finished after {limit_s:.0f} s. Its last words: {last_line(self._agent_log)}"
        )


@contextmanager
def running_demo(speed: float, mode: Mode) -> Iterator[Demo]:
    """Start everything in a temporary folder. Switching and cold load run `speed` times faster than in life."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="gridmend-demo-")))
        site = _write_quickened_site(folder, speed, mode)
        broker = Broker.from_url(stack.enter_context(embedded_broker(folder)), mqtt_version="3.1.1")
        network, flow = load_site(site)
        heard: queue.Queue[Message] = queue.Queue(MAX_BACKLOG)
        stack.enter_context(Link(broker, "demo", subscriptions=[root(network.name) + "#"], on_message=heard.put_nowait))
        simulator = Simulator(
            Field(network, flow, Equipment(follows_profile=True)), broker, operate_s=1 / speed, report_every_s=1.0
        )
        stack.enter_context(_playing(simulator))
        command = [sys.executable, "-P", "-m", "gridmend", "run", str(site), "--broker", broker.url]
        command += ["--mqtt-version", "3.1.1", "--state-dir", str(folder / "state")]
        # Settings that are meant for a real agent must not reach this one.
        env = {name: value for name, value in os.environ.items() if not name.startswith(("GRIDMEND_", "NOTIFY_SOCKET"))}
        agent = stack.enter_context(child_process(command, folder / "agent.log", env))
        yield Demo(network, broker, simulator, heard, agent, folder / "agent.log")


def _write_quickened_site(folder: Path, speed: float, mode: Mode) -> Path:
    site = read_site(DEMO_SITE)
    settings = site.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    settings["cold_load"] |= {"hold_s": site.cold_load.hold_s / speed, "decay_s": site.cold_load.decay_s / speed}
    settings["policy"] |= {"step_s": site.policy.step_s / speed, "settle_s": site.policy.settle_s / speed, "mode": mode}
    if site.load_profile:  # the story is that of an evening, whatever the time is
        daily, now = site.load_profile.daily, datetime.now(site.local_time)
        shift = (EVENING_HOUR - now.hour) * len(daily) // 24
        settings["load_profile"]["daily"] = [daily[(point + shift) % len(daily)] for point in range(len(daily))]
    path = folder / "site.toml"
    path.write_text(tomli_w.dumps(settings), encoding="utf-8")
    return path


@contextmanager
def _playing(simulator: Simulator) -> Iterator[None]:
    stop = threading.Event()
    thread = threading.Thread(target=simulator.run, args=(stop,), name="simulator", daemon=True)
    with simulator.link:
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join(5.0)
