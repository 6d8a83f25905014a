"""The `sparkplug` protocol: a Sparkplug B 3.0 host application."""

import json
from collections import defaultdict
from collections.abc import Collection, Sequence

from pydantic_core import from_json

from gridmend.gateways.bindings import Binding
from gridmend.gateways.dialect import Notice, Packet
from gridmend.gateways.protocol import Heard
from gridmend.gateways.sparkplug.codec import CodecError, decode
from gridmend.gateways.sparkplug.node import NAMESPACE, EdgeNode, Received, topic_for
from gridmend.grid.gateway import Gateway, Raw
from gridmend.grid.network import Network
from gridmend.messages.outbound import Command

_VERBS = ("BIRTH", "DATA", "DEATH")


def node_of(channel: str) -> str:
    return "/".join(channel.split("/")[:2])


class SparkplugHost:
    def __init__(self, network: Network, gateway: Gateway, bindings: Sequence[Binding]) -> None:
        self._state_topic = f"{NAMESPACE}/STATE/{gateway.host_id or f'gridmend-{network.name}'}"
        self._will_ms = self._session_ms = 0
        by_node = defaultdict(list)
        for binding in bindings:
            by_node[node_of(binding.channel)].append(binding)
        max_age_s = network.site.policy.max_status_age_s
        self._nodes = {name: EdgeNode(name, own, gateway, max_age_s) for name, own in by_node.items()}

    @property
    def subscriptions(self) -> tuple[str, ...]:
        """Devices without points are heard too, because they share their node's sequence."""
        channels = [channel for node in self._nodes for channel in (node, f"{node}/+")]
        return (self._state_topic, *(topic_for(channel, verb) for channel in channels for verb in _VERBS))

    @property
    def offline(self) -> frozenset[str]:
        """Nothing need be kept: on each connection every node is unknown until it is born."""
        return frozenset()

    def will(self, now_s: float) -> Packet:
        self._will_ms = round(now_s * 1000)
        return self._state(online=False, timestamp_ms=self._will_ms)

    def connected(self, now_s: float, offline: Collection[str]) -> Heard:
        # Edge nodes pair a host's birth with its death by their equal timestamps.
        self._session_ms = self._will_ms or round(now_s * 1000)
        heard = Heard(replies=[self._state(online=True, timestamp_ms=self._session_ms)])
        for node in self._nodes.values():
            node.connected(now_s, heard)
        return heard

    def read(self, packet: Packet, now_s: float) -> Heard:
        heard = Heard()
        # Sparkplug retains nothing but STATE, and `connected` has replaced that.
        if packet.retain:
            return heard
        if packet.topic == self._state_topic:
            if _says_offline(packet.payload):  # the late will of an earlier connection
                heard.replies.append(self._state(online=True, timestamp_ms=self._session_ms))
            return heard
        _, group, verb, node_id, device_id, *_ = [*packet.topic.split("/"), "", "", "", ""]
        node = self._nodes.get(f"{group}/{node_id}")
        if node is None or verb not in [("D" if device_id else "N") + known for known in _VERBS]:
            return heard
        try:
            if packet.is_too_large:
                raise CodecError("it is too large")
            node.receive(Received(verb, device_id, decode(packet.payload)), now_s, heard)
        except CodecError as error:
            heard.notices.append(Notice("gateway-unreadable", f"A message on {packet.topic[:200]!r}: {error}."))
            node.lose("a message could not be read", now_s, heard)
        return heard

    def write(self, binding: Binding, raw: Raw, command: Command, now_s: float) -> Packet:
        return self._nodes[node_of(binding.channel)].write(binding, raw, now_s)

    def tick(self, now_s: float) -> Heard:
        heard = Heard()
        for node in self._nodes.values():
            node.tick(now_s, heard)
        return heard

    def _state(self, *, online: bool, timestamp_ms: int) -> Packet:
        payload = json.dumps({"online": online, "timestamp": timestamp_ms}).encode()
        return Packet(self._state_topic, payload, qos=1, retain=True)


def _says_offline(payload: bytes) -> bool:
    try:
        state = from_json(payload)
    except ValueError:
        return False
    return isinstance(state, dict) and state.get("online") is False
