"""The `points` protocol: bare values, paths into JSON, and batches."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime

from pydantic import JsonValue
from pydantic_core import from_json

from gridmend.gateways.bindings import Binding
from gridmend.gateways.dialect import Notice, Packet
from gridmend.gateways.protocol import Heard, Sample, UnwritableError
from gridmend.gateways.templates import POINT, as_text, follow, keys_of, matches, render
from gridmend.gateways.value_maps import number, spelling
from gridmend.grid.gateway import Channel, Gateway, JsonPath, Raw, TimeUnit
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import Command
from gridmend.messages.wire import MAX_AHEAD_S, MAX_LATE_S

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_YEAR_2000_S = 946_684_800  # an earlier time comes from an unset clock, or a wrong time_unit
_FORBIDDING = ("position", "remote", "tagged", "available", "running")


class MappedPoints:
    def __init__(self, gateway: Gateway, bindings: Sequence[Binding]) -> None:
        read: dict[str, list[Binding]] = {name: [] for name in gateway.channels}
        for binding in bindings:
            if not binding.is_written:
                read[binding.channel].append(binding)
        self._readers = {name: _Reader(name, gateway.channels[name], own) for name, own in read.items()}

    @property
    def subscriptions(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(topic for reader in self._readers.values() for topic in reader.subscriptions()))

    def will(self, now_s: float) -> None:
        return None

    def connected(self, now_s: float) -> Heard:
        for reader in self._readers.values():
            reader.is_offline = False
        return Heard()

    def read(self, packet: Packet, now_s: float) -> Heard:
        heard = Heard()
        for reader in self._readers.values():
            reader.read(packet, now_s, heard)
        return heard

    def write(self, binding: Binding, raw: Raw, command: Command, now_s: float) -> Packet:
        reader = self._readers[binding.channel]
        if reader.is_offline:
            raise UnwritableError(f"the gateway of channel {binding.channel} is offline")
        values: dict[str, Raw] = {
            "point": binding.point,
            "device": binding.device,
            "value": raw,
            "command_id": command.command_id,
            "ts": timestamp(now_s).isoformat(),
            "ts_ms": round(now_s * 1000),
            "expires_at": command.expires_at.isoformat(),
            "expires_ms": round(command.expires_at.timestamp() * 1000),
        }
        topic = (reader.channel.command_topic or "").replace(POINT, binding.point)
        return Packet(topic, render(reader.channel.command_payload, values))

    def tick(self, now_s: float) -> Heard:
        return Heard()


class _Reader:
    """Reads one channel."""

    def __init__(self, name: str, channel: Channel, bindings: Sequence[Binding]) -> None:
        self._name, self.channel, self._bindings = name, channel, bindings
        self.is_offline = False
        self._topic = channel.topic or ""
        self._by_topic: dict[str, list[Binding]] = defaultdict(list)
        self._by_point: dict[str, list[Binding]] = defaultdict(list)
        for binding in bindings:
            self._by_topic[self._topic.replace(POINT, binding.point)].append(binding)
            self._by_point[binding.point].append(binding)
        self._good = {spelling(raw) for raw in channel.good}
        self._newest: dict[Binding, Sample] = {}
        self._doubted: set[Binding] = set()

    def subscriptions(self) -> list[str]:
        return [*filter(None, [self.channel.will_topic]), *self._by_topic]

    def read(self, packet: Packet, now_s: float, heard: Heard) -> None:
        if packet.topic == self.channel.will_topic:
            self._read_will(packet, heard)
            return
        has_own_topic = POINT in self._topic
        topic = packet.topic if has_own_topic or not matches(self._topic, packet.topic) else self._topic
        bindings = self._by_topic.get(topic)
        # What the broker retained from before the gateway's death is no news of the field.
        if not bindings or (self.is_offline and packet.retain):
            return
        try:
            document = _document(packet.payload)
            reports = self._reports_in(document)
        except ValueError as error:
            heard.notices.append(Notice("gateway-unreadable", f"A message on {packet.topic[:200]!r} {error}."))
            heard.samples += [Sample(binding, None) for binding in bindings if has_own_topic]
            return
        self.is_offline = False
        for report in reports:
            for binding, raw in self._values_in(report, bindings):
                sample = self._sample(binding, raw, report, document, heard)._replace(is_retained=packet.retain)
                if placed := self._in_order(sample, now_s):
                    heard.samples.append(placed)

    def _read_will(self, packet: Packet, heard: Heard) -> None:
        self.is_offline = packet.payload.decode(errors="replace").strip() == (self.channel.will_payload or "").strip()
        if self.is_offline:
            self._doubted.clear()
            heard.samples += [Sample(binding, None) for binding in self._bindings]
            text = f"The gateway of channel {self._name} is offline, and its devices are unknown."
            heard.notices.append(Notice("gateway-offline", text))

    def _reports_in(self, document: JsonValue) -> list[JsonValue]:
        if self.channel.items is None:
            return [document]
        try:
            reports = follow(document, keys_of(self.channel.items))
        except LookupError:
            reports = None
        if not isinstance(reports, list):
            raise ValueError(f"has no list at the path {self.channel.items!r}")
        return reports

    def _values_in(self, report: JsonValue, bindings: Sequence[Binding]) -> Iterator[tuple[Binding, Raw | None]]:
        if self.channel.id is not None:
            name = _scalar(report, self.channel.id)
            named = [] if name is None else self._by_point.get(as_text(name), [])
            bindings = [binding for binding in named if POINT not in self._topic or binding in bindings]
        for binding in bindings:
            path = self.channel.value if binding.path is None else binding.path
            try:
                value = follow(report, keys_of(path, binding.point))
            except LookupError:
                # Where points share an object, one that is left out has not changed.
                is_shared = binding.path is not None or any(POINT in key for key in keys_of(path))
                if is_shared and isinstance(report, dict):
                    continue
                value = None
            yield binding, value if isinstance(value, Raw) else None

    def _sample(self, binding: Binding, raw: Raw | None, report: JsonValue, batch: JsonValue, heard: Heard) -> Sample:
        channel, ts_s, command_id = self.channel, None, None
        if channel.quality is not None:
            quality = _scalar(report, channel.quality, binding.point)
            raw = raw if quality is not None and spelling(quality) in self._good else None
        if channel.time is not None and channel.time_unit:
            time = _scalar(report, channel.time, binding.point)
            ts_s = _seconds(_scalar(batch, channel.time) if time is None else time, channel.time_unit)
            if ts_s is None and raw is not None:
                text = f"{binding.point} has no time in {channel.time_unit} since 2000, and counts as unknown."
                heard.notices.append(Notice("gateway-clock", text))
                raw = None
        if channel.command_id is not None:
            command_id = as_text(_scalar(report, channel.command_id, binding.point) or "none")
        return Sample(binding, raw, ts_s, command_id=command_id)

    def _in_order(self, sample: Sample, now_s: float) -> Sample | None:
        """A report that is older than the newest may have been buffered, or its clock may have been set back.

        So one that disagrees leaves the point unknown, until another agrees or is newer.
        """
        binding, newest = sample.binding, self._newest.get(sample.binding)
        if sample.ts_s is None or sample.ts_s > now_s + MAX_AHEAD_S:
            return sample
        if newest is None or sample.ts_s >= (newest.ts_s or 0.0):
            self._newest[binding] = sample
            self._doubted.discard(binding)
            return sample
        is_overtaken = sample.is_retained or now_s - sample.ts_s <= MAX_LATE_S
        if is_overtaken or binding.signal not in _FORBIDDING:
            return None
        agrees, is_doubted = sample.raw == newest.raw, binding in self._doubted
        if agrees and is_doubted:
            self._doubted.remove(binding)
            return Sample(binding, newest.raw)
        if not agrees and not is_doubted:
            self._doubted.add(binding)
            return Sample(binding, None)
        return None


def _document(payload: bytes) -> JsonValue:
    """JSON if it is, and bare text if not."""
    try:
        text = payload.decode("utf-8-sig").strip()
    except UnicodeDecodeError:
        raise ValueError("is not UTF-8 text") from None
    try:
        document: JsonValue = from_json(text)
    except ValueError:
        if text.startswith(("{", "[")):
            raise ValueError("is not valid JSON") from None
        return text or None
    return document


def _scalar(document: JsonValue, path: JsonPath, point: str = POINT) -> Raw | None:
    try:
        value = follow(document, keys_of(path, point))
    except LookupError:
        return None
    return value if isinstance(value, Raw) else None


def _seconds(time: Raw | None, unit: TimeUnit) -> float | None:
    if time is None:
        return None
    if unit == "rfc3339":
        try:
            moment = datetime.fromisoformat(str(time).strip().upper())
        except ValueError:
            return None
        seconds = moment.timestamp() if moment.tzinfo else 0.0
    else:
        seconds = (number(time) or 0.0) / PER_SECOND[unit]
    return seconds if seconds >= _YEAR_2000_S else None
