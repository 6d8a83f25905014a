"""The `points` protocol: bare values, paths into JSON, and batches."""

from collections.abc import Collection, Sequence

from gridmend.gateways.bindings import Binding
from gridmend.gateways.dialect import Packet
from gridmend.gateways.points.reader import Reader
from gridmend.gateways.protocol import Heard, UnwritableError
from gridmend.gateways.templates import POINT, render
from gridmend.grid.gateway import Gateway, Raw
from gridmend.grid.site import Site
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import Command


class MappedPoints:
    def __init__(self, site: Site, gateway: Gateway, bindings: Sequence[Binding]) -> None:
        read: dict[str, list[Binding]] = {name: [] for name in gateway.channels}
        self._channels = gateway.channels
        self._command_topics = {self._command_topic(binding) for binding in bindings if binding.is_written}
        self._will_topics = {channel.will_topic for channel in gateway.channels.values()}
        for binding in bindings:
            if not binding.is_written:
                read[binding.channel].append(binding)
        self._readers = {name: Reader(name, site, gateway.channels[name], own) for name, own in read.items()}

    @property
    def subscriptions(self) -> tuple[str, ...]:
        """Wills come first, so that a retained one is heard before the values that it voids."""
        topics = (topic for reader in self._readers.values() for topic in reader.topics)
        return tuple(dict.fromkeys([*sorted(filter(None, self._will_topics)), *topics]))

    @property
    def offline(self) -> frozenset[str]:
        return frozenset(name for name, reader in self._readers.items() if reader.is_offline)

    def will(self, now_s: float) -> None:
        return None

    def connected(self, now_s: float, offline: Collection[str]) -> Heard:
        heard = Heard()
        for name, reader in self._readers.items():
            reader.connected(now_s, heard, was_offline=name in offline)
        return heard

    def read(self, packet: Packet, now_s: float) -> Heard:
        heard, readers = Heard(), self._readers.values()
        if packet.topic in self._will_topics:
            for reader in readers:
                if packet.topic == reader.channel.will_topic:
                    reader.read_status(packet, now_s, heard)
            return heard
        # A wildcard may take in the agent's own writes, and channels of different shapes may share a topic.
        is_write = packet.topic in self._command_topics
        listening = [it for it in readers if it.expects(packet.topic) and not (is_write and it.has_wildcard)]
        errors = [reader.read(packet, now_s, heard) for reader in listening]
        for reader, error in zip(listening, errors, strict=True):
            if error and all(errors):
                reader.miss(packet.topic, error, heard)
        return heard

    def write(self, binding: Binding, raw: Raw, command: Command, now_s: float) -> Packet:
        if self._readers[binding.channel].refuses_writes:
            raise UnwritableError(f"the gateway of channel {binding.channel} is offline")
        values: dict[str, Raw] = {
            "point": binding.point,
            "device": binding.device,
            "value": raw,
            "command_id": command.command_id,
            "epoch": command.epoch or 0,
            "ts": timestamp(now_s).isoformat(),
            "ts_ms": round(now_s * 1000),
            "expires_at": command.expires_at.isoformat(),
            "expires_ms": round(command.expires_at.timestamp() * 1000),
        }
        return Packet(self._command_topic(binding), render(self._channels[binding.channel].command_payload, values))

    def tick(self, now_s: float) -> Heard:
        heard = Heard()
        for reader in self._readers.values():
            reader.tick(now_s, heard)
        return heard

    def _command_topic(self, binding: Binding) -> str:
        return (self._channels[binding.channel].command_topic or "").replace(POINT, binding.point)
