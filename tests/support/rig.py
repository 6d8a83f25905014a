"""A real agent process on a real Mosquitto, with a simulated field that the test steps."""

import json
import logging
import os
import signal
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from contextlib import ExitStack, suppress

import tomli_w

from gridmend.dss.loading.reader import load_site
from gridmend.grid.site_file import read_site
from gridmend.messages.outbound import Command, State
from gridmend.messages.wire import payload_of, root, topic_of
from gridmend.sim.demo_site import DEMO_SITE
from gridmend.sim.field import Field
from tests.support.millbrook import gridmend
from tests.support.mosquitto import Listener, Mosquitto, free_port, wait_until

ROOT = "gridmend/millbrook/"
FAULT = "line.mill_road"
LEFT_DARK = {"load.mill_cottages", "load.sawmill"}  # by that fault, until a crew comes
AGENT_TOPICS = ("command/#", "plan", "state", "event", "agent")

log = logging.getLogger("agent")
log.setLevel(logging.INFO)


def quick_site(folder, source=DEMO_SITE, **policy):
    """A site without its waits. Time-outs stay long, so a loaded machine does not trip them."""
    site = read_site(source).model_dump(mode="json", exclude_none=True)
    site["cold_load"] |= {"hold_s": 0.05, "decay_s": 0.1}
    site["policy"] |= {"mode": "automatic", "step_s": 0.01, "settle_s": 0.01, "ack_timeout_s": 60}
    site["policy"] |= {"prepare": False} | policy  # whether a plan is ready in time would be a race
    site.pop("load_profile", None)  # these tests run on the real clock, at any hour
    site["policy"]["hold_hours"] = 0
    for channel in site.get("gateway", {}).get("channels", {}).values():
        channel["interval_s"] = 0
    path = folder / "site.toml"
    path.write_text(tomli_w.dumps(site))
    return path


class AgentProcess:
    def __init__(self, arguments, environment):
        self.http_port = free_port()
        self.lines = []
        self.process = subprocess.Popen(
            [sys.executable, "-m", "gridmend", "run", *map(str, arguments), "--http", str(self.http_port)],
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | environment,
            start_new_session=True,
        )
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with self.process.stderr as stream:
            for line in stream:
                self.lines.append(line)
                log.info(line.rstrip())  # pytest shows it if the test fails

    def logs(self, event):
        records = [json.loads(line) for line in list(self.lines) if line.startswith("{")]
        return [record for record in records if record["event"] == event]

    def wait_for_log(self, event, count=1):
        return wait_until(lambda: self.logs(event)[count - 1 :])[0]

    def get(self, path):
        """The status and body of a probe."""
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with direct.open(f"http://127.0.0.1:{self.http_port}{path}", timeout=30) as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def exit_status(self):
        status = self.process.wait(60)
        self._reader.join(60)
        return status

    def kill(self):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()


class Rig(ExitStack):
    def __init__(self, folder, source=DEMO_SITE, broker_settings="allow_anonymous true", **policy):
        super().__init__()
        self.folder, self.site = folder, quick_site(folder, source, **policy)
        self.field = Field(*load_site(self.site))
        self.root = root(self.field.network.name)
        self.mosquitto = self.enter_context(Mosquitto(folder, broker_settings))
        self.bus = self.enter_context(Listener(self.mosquitto.broker, *(self.root + t for t in AGENT_TOPICS)))
        self.taken = []
        self.report()

    def spawn(self, state="state", *options, url=None, **environment):
        arguments = [self.site, "--broker", url or self.mosquitto.url, "--state-dir", self.folder / state, *options]
        agent = AgentProcess(arguments, environment)
        self.callback(agent.kill)
        return agent

    def start(self, state="state", *options, **environment):
        """An agent that has come online."""
        agent = self.spawn(state, *options, **environment)
        self.bus.wait_for(self.root + "agent", online=True, instance=agent.wait_for_log("started")["instance"])
        return agent

    def cli(self, command, *arguments):
        return gridmend(command, self.site, *arguments, "--broker", self.mosquitto.url)

    def say(self, messages):
        for message in messages:
            topic = topic_of(self.field.network.name, message)
            assert self.bus.publish(topic, payload_of(message), qos=1, retain=message.retain)
        assert self.bus.flush(60)

    def report(self):
        self.say(self.field.statuses(time.time()))

    def strike(self, fault=FAULT):
        self.say(self.field.strike(fault, time.time()))

    @property
    def commands(self):
        return [Command.model_validate(body) for body in self.bus.bodies(self.root + "command/")]

    @property
    def state(self):
        bodies = self.bus.bodies(self.root + "state")
        return State.model_validate(bodies[-1]) if bodies else None

    def wait_for_state(self, condition):
        return wait_until(lambda: (state := self.state) and condition(state) and state)

    def next_command(self):
        self.taken.append(wait_until(lambda: self.commands[len(self.taken) :])[0])
        return self.taken[-1]

    def carry_out(self, command):
        self.say(self.field.execute(command, time.time()))

    def play_until(self, condition):
        """Carry out each command as it comes."""

        def step():
            if condition():
                return True
            if len(self.commands) > len(self.taken):
                self.carry_out(self.next_command())
            return False

        wait_until(step)

    def play_to_the_end(self):
        self.play_until(lambda: (state := self.state) and state.phase == "restored" and state.restored_kw)
        assert abs(self.field.snapshot.restored_kw(self.field.network) - self.state.restored_kw) < 1
        ids = [command.command_id for command in self.commands]
        assert len(set(ids)) == len(ids)
