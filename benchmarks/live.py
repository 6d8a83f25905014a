"""What the benchmarks of the running agent share. They need Mosquitto, and use it on loopback."""

import argparse
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from gridmend.service.link import Link
from gridmend.service.logs import configure_logs
from gridmend.sim.demo_site import DEMO_SITE
from tests.support.mosquitto import wait_until
from tests.support.rig import FAULT, Rig


def parser_for(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("site", nargs="?", type=Path, default=DEMO_SITE, help="default: the demo site")
    parser.add_argument("--fault", default=FAULT, help="an element whose isolation needs a command")
    return parser


@contextmanager
def idle_agent(site):
    """A new broker and agent, once the agent has read the field and has nothing to do."""
    configure_logs("text", "error")
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), site) as rig:
        agent = rig.start()
        rig.wait_for_state(lambda state: state.phase == "normal")
        yield rig, agent


def seconds_to_first_command(rig, fault):
    """From publishing the lockout and the location to hearing the command, both passes through the broker included."""
    heard = []
    commands = [rig.root + "command/#"]
    with Link(rig.mosquitto.broker, "clock", subscriptions=commands, on_message=lambda _: heard.append(time.time())):
        messages = rig.field.strike(fault, time.time())
        began = time.time()
        rig.say(messages)
        return wait_until(lambda: heard)[0] - began


def resident_mb(agent):
    """The sum over the agent and all its descendants, so shared pages count more than once."""
    main, total = psutil.Process(agent.process.pid), 0
    for process in (main, *main.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total / 1e6
