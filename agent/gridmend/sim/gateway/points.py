"""The gateway's side of the `points` dialect."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from gridmend.gateways.bindings import Binding
from gridmend.gateways.dialect import Packet
from gridmend.gateways.points.payloads import PER_SECOND
from gridmend.gateways.templates import POINT, as_text, keys_of
from gridmend.grid.gateway import Channel, Gateway, Raw, Status
from gridmend.messages.base import timestamp
from gridmend.sim.gateway.rtu import Rtu, Value


class PointsGateway:
    def __init__(self, gateway: Gateway, bindings: Sequence[Binding], rtu: Rtu) -> None:
        self._channels, self._rtu = gateway.channels, rtu
        self._written: dict[str, list[Binding]] = defaultdict(list)
        for binding in bindings:
            if binding.is_written:
                topic = self._channels[binding.channel].command_topic or ""
                self._written[topic.replace(POINT, binding.point)].append(binding)
        self.subscriptions = tuple(self._written)

    def wills(self) -> list[Packet]:
        return self._statuses(lambda channel: "offline" if channel.will_payload is None else channel.will_payload)

    def _statuses(self, status_of: Callable[[Channel], Status | None]) -> list[Packet]:
        """They are retained if the gateway has an online payload to replace its will with."""
        channels = {channel.will_topic: channel for channel in self._channels.values()}
        return [
            Packet(topic, (said if isinstance(said, str) else json.dumps(said)).encode(), 1, bool(it.online_payload))
            for topic, it in channels.items()
            if topic and (said := status_of(it)) is not None
        ]

    def begin_connection(self) -> None:
        """It keeps nothing by connection."""

    def connected(self, now_s: float) -> list[Packet]:
        return self._statuses(lambda channel: channel.online_payload) + self.report(self._rtu.values(), now_s)

    def report(self, values: Sequence[Value], now_s: float) -> list[Packet]:
        together = defaultdict(list)
        for value in values:
            binding, channel = value.binding, self._channels[value.binding.channel]
            topic = re.sub("[+#]", "simulated", (channel.topic or "").replace(POINT, binding.point))
            goes_alone = channel.id is not None and channel.items is None
            together[binding.channel, topic, binding.point if goes_alone else None].append(value)
        packets = []
        for (name, topic, _), own in together.items():
            channel = self._channels[name]
            document = _document(channel, own, now_s)
            text = as_text(document) if isinstance(document, Raw) else json.dumps(document)
            packets.append(Packet(topic, text.encode(), qos=1, retain=POINT in (channel.topic or "")))
        return packets

    def receive(self, packet: Packet, now_s: float) -> tuple[list[tuple[Binding, Raw]], list[Packet]]:
        writes = []
        for binding in self._written.get(packet.topic, ()):
            template, text = self._channels[binding.channel].command_payload, packet.payload.decode(errors="replace")
            try:
                found = dict(_unfilled(template, text if isinstance(template, str) else json.loads(text)))
            except ValueError:
                continue
            if found.get("point", binding.point) == binding.point and found.get("device") in (None, binding.device):
                writes.append(
                    (binding, found["value"] if "value" in found else binding.raw(next(iter(binding.raws), 0)))
                )
        return writes, []


def _document(channel: Channel, values: Sequence[Value], now_s: float) -> Any:
    reports: dict[str | None, Any] = {}
    for value in values:
        key = None if channel.id is None else value.binding.point
        reports[key] = _with_value(reports.get(key), channel, value, now_s)
    if channel.items is None:
        return next(iter(reports.values()))
    return _placed(None, keys_of(channel.items), list(reports.values()))


def _with_value(report: Any, channel: Channel, value: Value, now_s: float) -> Any:
    binding, unit = value.binding, channel.time_unit
    bad = False if channel.good == (True,) else "bad"
    time = int(now_s * PER_SECOND[unit]) if unit in PER_SECOND else timestamp(now_s).isoformat()
    parts = (
        (channel.id, binding.point),
        (
            channel.value if binding.path is None else binding.path,
            value.raw if value.is_good or channel.good else "bad",
        ),
        (channel.quality, channel.good[0] if value.is_good and channel.good else bad),
        (channel.time, time),
    )
    for path, part in parts:
        if path is not None:
            report = _placed(report, keys_of(path, binding.point), part)
    return report


def _placed(document: Any, keys: tuple[str, ...], part: Any) -> Any:
    if not keys:
        return part
    table = document if isinstance(document, dict) else {}
    return {**table, keys[0]: _placed(table.get(keys[0]), keys[1:], part)}


def _unfilled(template: Any, sent: Any) -> Iterator[tuple[str, Raw]]:
    """What stood for each placeholder. Raises ValueError if the payload did not come from this template."""
    if isinstance(template, dict) and isinstance(sent, dict):
        yield from _unfilled([*template, *template.values()], [*sent, *sent.values()])
    elif isinstance(template, list) and isinstance(sent, list):
        for pair in zip(template, sent, strict=True):
            yield from _unfilled(*pair)
    elif isinstance(template, str) and isinstance(sent, Raw):
        pieces = re.split(r"\{(\w+)\}", template)
        if not (found := re.fullmatch("(.*)".join(map(re.escape, pieces[::2])), as_text(sent))):
            raise ValueError(template)
        yield from zip(pieces[1::2], found.groups(), strict=True)
    elif template != sent:
        raise ValueError(template)
