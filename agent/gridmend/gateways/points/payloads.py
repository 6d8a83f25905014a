"""Finds a channel's points in a payload."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime

from pydantic import JsonValue
from pydantic_core import from_json

from gridmend.gateways.bindings import Binding
from gridmend.gateways.dialect import Notice, Packet
from gridmend.gateways.protocol import Heard, Sample
from gridmend.gateways.templates import POINT, as_text, follow, keys_of, matches
from gridmend.gateways.value_maps import number, spelling
from gridmend.grid.gateway import Channel, JsonPath, Raw, TimeUnit

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_YEAR_2000_S = 946_684_800  # an earlier time comes from an unset clock, or a wrong time_unit


class UnreadableError(ValueError):
    """The payload does not have the channel's shape."""

    def __init__(self, cause: str, *, may_hide_values: bool = True) -> None:
        super().__init__(cause)
        self.may_hide_values = may_hide_values


class Payloads:
    def __init__(self, channel: Channel, bindings: Sequence[Binding]) -> None:
        self._channel, self._topic = channel, channel.topic or ""
        self.has_own_topics = POINT in self._topic
        self.by_topic: dict[str, list[Binding]] = defaultdict(list)
        self._by_point: dict[str, list[Binding]] = defaultdict(list)
        for binding in bindings:
            self.by_topic[self._topic.replace(POINT, binding.point)].append(binding)
            self._by_point[binding.point].append(binding)
        self._good = {spelling(raw) for raw in channel.good}

    def expected_on(self, topic: str) -> list[Binding]:
        return self.by_topic.get(topic if self.has_own_topics or not matches(self._topic, topic) else self._topic, [])

    def read(self, packet: Packet) -> Heard:
        """Raises UnreadableError."""
        bindings, document, heard = self.expected_on(packet.topic), _document(packet), Heard()
        failed = dict.fromkeys(binding for name in self._errors_in(document) for binding in self._named(name, bindings))
        reports = self._reports_in(document)
        for report in reports or ():
            for binding, raw in self._values_in(report, bindings):
                if binding not in failed:
                    heard.samples.append(self._sample(binding, raw, report, document, heard))
        for binding in failed:
            heard.samples.append(Sample(binding, None))
            text = f"The gateway cannot read {binding.point}, so the {binding.signal} of {binding.device} is unknown."
            heard.notices.append(Notice("gateway-point-error", text))
        if not heard.samples:
            self._refuse_another_shape(document, reports, bindings)
        heard.samples = [sample._replace(is_retained=packet.retain) for sample in heard.samples]
        return heard

    def _refuse_another_shape(
        self, document: JsonValue, reports: list[JsonValue] | None, bindings: Sequence[Binding]
    ) -> None:
        """A message with none of the channel's points is in order if it holds other people's."""
        channel = self._channel
        if named := next((text for text in _texts_in(document) if self._named(text, bindings)), None):
            raise UnreadableError(f"names {named}, but not where the channel says")
        if reports is None:
            cause = f"has no list at the path {channel.items!r}"
        elif channel.id is not None:
            is_named = not reports or any(_scalar(report, channel.id) is not None for report in reports)
            cause = "" if is_named else f"has no name at the path {channel.id!r}"
        elif self.has_own_topics:
            cause = "has no value at the path of any of its points"
        else:
            has_place = any(_has_place_for(report, self._path_of(it)) for report in reports for it in bindings)
            cause = "" if has_place or not reports else f"has nothing at the path {channel.value!r}"
        if cause and not self._errors_in(document):
            raise UnreadableError(cause, may_hide_values=not isinstance(document, dict))

    def _errors_in(self, document: JsonValue) -> list[Raw | None]:
        """Names as the keys of an object, in a list, or in a list of reports."""
        channel = self._channel
        try:
            errors = follow(document, keys_of("errors" if channel.errors is None else channel.errors))
        except LookupError:
            return []
        if isinstance(errors, dict):
            return [*errors]
        if isinstance(errors, list):
            return [error if isinstance(error, Raw) else _scalar(error, channel.id or "name") for error in errors]
        if errors and channel.errors is not None:
            raise UnreadableError(f"has neither a list nor an object at the path {channel.errors!r}")
        return []

    def _reports_in(self, document: JsonValue) -> list[JsonValue] | None:
        if self._channel.items is None:
            return [document]
        try:
            reports = follow(document, keys_of(self._channel.items))
        except LookupError:
            return None
        return reports if isinstance(reports, list) else None

    def _named(self, name: Raw | None, bindings: Sequence[Binding]) -> list[Binding]:
        named = [] if name is None else self._by_point.get(as_text(name), [])
        return [binding for binding in named if not self.has_own_topics or binding in bindings]

    def _path_of(self, binding: Binding) -> JsonPath:
        return self._channel.value if binding.path is None else binding.path

    def _values_in(self, report: JsonValue, bindings: Sequence[Binding]) -> Iterator[tuple[Binding, Raw | None]]:
        if self._channel.id is not None:
            bindings = self._named(_scalar(report, self._channel.id), bindings)
        for binding in bindings:
            path = self._path_of(binding)
            try:
                value = follow(report, keys_of(path, binding.point))
            except LookupError:
                # Where points share an object, one that is left out has not changed.
                is_shared = binding.path is not None or any(POINT in key for key in keys_of(path))
                if is_shared and (isinstance(report, dict) or not self.has_own_topics):
                    continue
                value = None
            yield binding, value if isinstance(value, Raw) else None

    def _sample(self, binding: Binding, raw: Raw | None, report: JsonValue, batch: JsonValue, heard: Heard) -> Sample:
        channel, ts_s, command_id = self._channel, None, None
        if raw is None:
            text = f"A report of {binding.point} has no value at the path {self._path_of(binding)!r}."
            heard.notices.append(Notice("gateway-point-error", text))
        if channel.quality is not None:
            quality = _scalar(report, channel.quality, binding.point)
            if quality is None and raw is not None:
                text = f"A report of {binding.point} has no quality at the path {channel.quality!r}."
                heard.notices.append(Notice("gateway-point-error", text))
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


def _document(packet: Packet) -> JsonValue:
    """JSON if it is, and bare text if not."""
    if packet.is_too_large:
        raise UnreadableError("is too large")
    try:
        text = packet.payload.decode("utf-8-sig").strip()
    except UnicodeDecodeError:
        raise UnreadableError("is not UTF-8 text") from None
    try:
        document: JsonValue = from_json(text)
    except ValueError:
        if text.startswith(("{", "[")):
            raise UnreadableError("is not valid JSON") from None
        return text or None
    return document


def _texts_in(document: JsonValue) -> Iterator[str]:
    if isinstance(document, str):
        yield document
    elif isinstance(document, dict | list):
        for child in [*document, *document.values()] if isinstance(document, dict) else document:
            yield from _texts_in(child)


def _has_place_for(report: JsonValue, path: JsonPath) -> bool:
    """Whether there is the object in which the point would be."""
    keys = keys_of(path)
    depth = next((at for at, key in enumerate(keys) if POINT in key), 0)
    try:
        return isinstance(follow(report, keys[:depth]), dict)
    except LookupError:
        return False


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
