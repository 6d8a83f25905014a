"""A real Mosquitto on a free loopback port, and a client that records what it hears."""

import getpass
import json
import shutil
import socket
import subprocess
import time

import pytest

from gridmend.service.broker import Broker
from gridmend.service.link import Link


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, timeout_s=60):
    """The condition's first true value."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"still false after {timeout_s} s: {condition}")
        time.sleep(0.01)
    return value


class Mosquitto:
    """`with Mosquitto(tmp_path) as mosquitto:`. `settings` are lines of configuration for its one listener."""

    def __init__(self, folder, settings="allow_anonymous true"):
        self.program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin")
        if not self.program:
            pytest.skip("Mosquitto is not installed")
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.broker = Broker.from_url(self.url)
        self.config = folder / f"mosquitto-{self.port}.conf"
        self.log = self.config.with_suffix(".log")
        # Started as root it would change to a user who cannot read the test's folder.
        head = f"user {getpass.getuser()}\nset_tcp_nodelay true\nlistener {self.port} 127.0.0.1"
        self.config.write_text(f"{head}\n{settings}\n")
        self.process = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen([self.program, "-c", self.config], stdout=log, stderr=log)
        wait_until(self._listens)

    def kill(self):
        """It keeps nothing, so `start` after this is a restart that has lost every retained message."""
        self.process.kill()
        self.process.wait()

    def _listens(self):
        if self.process.poll() is not None:
            raise RuntimeError(f"Mosquitto did not start:\n{self.log.read_text()}")
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


class Listener(Link):
    """`with Listener(mosquitto.broker, "gridmend/#") as bus:` records into `bus.messages`, and can publish."""

    def __init__(self, broker, *subscriptions):
        self.messages = []
        super().__init__(broker, "test", subscriptions=subscriptions, on_message=self.messages.append)

    def bodies(self, prefix):
        """The JSON payloads heard so far on the topics that start so."""
        return [json.loads(m.payload) for m in list(self.messages) if m.topic.startswith(prefix) and m.payload]

    def wait_for(self, prefix, timeout_s=60, **fields):
        """The first payload under this prefix that has these fields."""

        def find():
            return next((body for body in self.bodies(prefix) if fields.items() <= body.items()), None)

        return wait_until(find, timeout_s)
