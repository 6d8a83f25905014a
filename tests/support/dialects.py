"""A dialect over the demo network, with a clock that the test moves."""

import json
import tomllib
from dataclasses import replace
from functools import cache

from gridmend.dss.loading.reader import load_site
from gridmend.gateways import Packet, dialect_for
from gridmend.grid.gateway import Gateway
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import Command
from gridmend.messages.wire import parse_inbound, payload_of, topic_of
from gridmend.sim.demo_site import DEMO_SITE

NOW_S = 1_800_000_000.0
NOW_MS = int(NOW_S * 1000)


@cache
def _demo():
    return load_site(DEMO_SITE)[0]


def network_with(table, lines="", /, **settings):
    """`table` is the TOML under [gateway]. Each of `lines` is: point device signal [map] [key=value ...]."""
    rows = []
    for line in lines.strip().splitlines():
        words = line.split()
        row = dict(zip(("point", "device", "signal", "map"), (word for word in words if "=" not in word), strict=False))
        rows.append(row | dict(word.split("=") for word in words if "=" in word))
    gateway = Gateway.model_validate({"points": rows, **tomllib.loads(table), **settings})
    return replace(_demo(), site=_demo().site.model_copy(update={"gateway": gateway}))


def with_policy(network, **policy):
    site = network.site
    return replace(network, site=site.model_copy(update={"policy": site.policy.model_copy(update=policy)}))


class Edge:
    """Each method returns what the agent would hear: (kind, device, fields), without the time."""

    def __init__(self, network):
        self.dialect, self.now_s = dialect_for(network), NOW_S
        self.will = self.dialect.will(self.now_s)
        self.connect()

    def connect(self, offline=()):
        return self._note(self.dialect.connected(self.now_s, offline))

    def hear(self, topic, payload, retain=False, **flags):
        if not isinstance(payload, bytes):
            payload = (payload if isinstance(payload, str) else json.dumps(payload)).encode()
        return self._note(self.dialect.receive(Packet(topic, payload, retain=retain, **flags), self.now_s))

    def command(self, device, action, value=None):
        command = Command(
            ts=timestamp(self.now_s),
            expires_at=timestamp(self.now_s + 10),
            command_id="c1",
            plan_id="p1",
            step=1,
            device=device,
            action=action,
            value=value,
        )
        return self._note(self.dialect.send(Packet(topic_of("millbrook", command), payload_of(command)), self.now_s))

    def wait(self, seconds):
        self.now_s += seconds
        return self._note(self.dialect.tick(self.now_s))

    def _note(self, translation):
        self.sent = translation.publish + [packet._replace(expires_s=0.0) for packet in translation.commands]
        self.native, self.commands = translation.native, translation.commands
        self.notices = translation.notices
        self.codes = [notice.code for notice in translation.notices]
        self.messages = [parse_inbound("millbrook", packet.topic, packet.payload) for packet in translation.native]
        hidden = {"ts", "device", "command_id", "reason"}
        return [(m.topic, m.device, m.model_dump(exclude=hidden, exclude_none=True)) for m in self.messages]


def status(device, **fields):
    return ("switch-status", device, fields)


def ack(device, result):
    return ("ack", device, {"result": result})
