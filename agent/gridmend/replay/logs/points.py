"""Reads a log in a gateway's own terms, through the site's point list and maps."""

import base64
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import groupby

from gridmend.files.errors import suggestion
from gridmend.files.spelling import Spelling
from gridmend.gateways import Packet, Translation, protocol_for
from gridmend.gateways.bindings import Binding, bind_or_refuse
from gridmend.gateways.protocol import Heard, Sample
from gridmend.gateways.sparkplug.codec import CodecError, decode
from gridmend.gateways.templates import matches
from gridmend.gateways.translator import Translator
from gridmend.grid.gateway import Gateway, Raw
from gridmend.grid.network import Network
from gridmend.replay.logs.records import LISTED_SKIPS, PointRow, Record, Skips
from gridmend.replay.logs.vocabulary import EVENTS, SET_OR_RESET, word
from gridmend.sim.gateway.rtu import at_rest

_FAR_AHEAD_S = 32e9  # so that no report seems to come from the future
_HARMLESS = ("gateway-interval", "gateway-slow")


class LoggedPoints:
    """A log lists changes, so a point that has not yet reported is taken to be as in the normal state."""

    def __init__(self, network: Network, gateway: Gateway, skips: Skips) -> None:
        self._network, self._gateway, self._skips = network, gateway, skips
        self._bindings = bind_or_refuse(network, gateway)
        self._protocol = protocol_for(network, gateway, self._bindings)
        self._clock_reader = protocol_for(network, gateway, self._bindings)
        self._subscriptions = self._protocol.subscriptions
        self._in_rows: set[Binding] = set()
        self._translator: Translator | None = None
        self._now_s: float | None = None
        self._hints: dict[str, str] = {}

    # A table of points' values

    @cached_property
    def _by_name(self) -> dict[str, list[Binding]]:
        found = defaultdict(list)
        for binding in self._bindings:
            for name in {binding.point, f"{binding.channel}/{binding.point}"}:
                found[name].append(binding)
        in_any_case: dict[str, list[Binding]] = defaultdict(list)
        for name, bindings in found.items():
            in_any_case[name.lower()] += bindings
        return {**in_any_case, **found}

    def named(self, point: str) -> list[Binding]:
        return self._by_name.get(point) or self._by_name.get(point.lower(), [])

    def hint(self, point: str) -> str:
        if point not in self._hints and len(self._hints) < LISTED_SKIPS:  # the search is slow on a long list
            self._hints[point] = suggestion(point, {binding.point for binding in self._bindings})
        return self._hints.get(point, "")

    def expect(self, point: str) -> None:
        """Call for every row, before the first is translated."""
        self._in_rows.update(self.named(point))

    def raw_value(self, point: str, written: str, spelling: Spelling) -> Raw:
        """What the gateway would have sent. A historian may write a word in its place, or a local number."""
        binding = min(self.named(point), key=lambda it: it.is_written)
        if not binding.raws:
            return spelling.number(written) if re.search(r"\d", written) else written
        if binding.meaning(written) is not None:
            return written
        if "yes" in binding.raws and (is_set := SET_OR_RESET.get(word(written))) is not None:
            is_one_bit = binding.meaning(0) is not None and binding.meaning(1) is not None
            return int(is_set) if is_one_bit else binding.raw("yes" if is_set else "no")
        position = str(EVENTS.get(word(written), ("", {}))[1].get("state"))
        return binding.raw(position) if position in binding.raws else written

    def _samples(self, row: PointRow) -> Iterator[Sample]:
        bindings = [binding for binding in self.named(row.point) if not binding.is_written]
        if len(devices := sorted({binding.device for binding in bindings if binding.signal == bindings[0].signal})) > 1:
            self._skips.add(
                row.line, f"{row.point!r} could be a point of {' or '.join(devices)}. Put its channel first"
            )
            return
        for binding in bindings:
            is_mapped = row.raw is None or binding.meaning(row.raw) is not None
            if not is_mapped:
                self._skips.add(row.line, f"{row.raw!r} is no {binding.signal} in the map of {row.point}")
            yield Sample(binding, row.raw if is_mapped else None, row.at_s)

    # A capture of the gateway's topics

    def is_gateways(self, topic: str) -> bool:
        return any(matches(topic_filter, topic) for topic_filter in self._subscriptions)

    def _hear(self, record: Record) -> Iterator[Record]:
        packet = Packet(record.topic, self._binary(record), retain=record.retained)
        now_s = record.received_s or self._sent_s(packet) or self._now_s
        if now_s is None:
            self._skips.add(record.line, 'it has no time. Capture with mosquitto_sub -F "%U %t %p"')
            return
        translation = self._begun(now_s).receive(packet, max(now_s, self._now_s or now_s))
        for notice in translation.notices:
            if notice.code not in _HARMLESS:
                self._skips.add(record.line, notice.text)
        yield from self._native(record.line, translation, now_s)

    def _binary(self, record: Record) -> bytes:
        """A text file holds a Sparkplug payload in hexadecimal or base64."""
        if self._gateway.dialect != "sparkplug" or "/STATE/" in record.topic:
            return record.payload
        for from_text in (bytes.fromhex, lambda text: base64.b64decode(text, validate=True)):
            try:
                return from_text(record.payload.decode())
            except ValueError:
                continue
        return record.payload

    def _sent_s(self, packet: Packet) -> float | None:
        if self._gateway.dialect != "sparkplug":
            samples = self._clock_reader.read(packet, _FAR_AHEAD_S).samples
            return max((sample.ts_s for sample in samples if sample.ts_s), default=None)
        try:
            return (decode(packet.payload).timestamp_ms or 0) / 1000 or None
        except CodecError:
            return None

    # Both

    def translated(self, records: Iterable[Record | PointRow]) -> Iterator[Record]:
        """Rows of one instant count as one report, as a position and its lockout flag may come in either order."""
        for at_s, together in groupby(records, key=lambda it: it.at_s if isinstance(it, PointRow) else None):
            if at_s is None:
                for record in (it for it in together if isinstance(it, Record)):
                    yield from self._hear(record) if self.is_gateways(record.topic) else [record]
                continue
            rows = [row for row in together if isinstance(row, PointRow)]
            heard = Heard([sample for row in rows for sample in self._samples(row)])
            yield from self._native(rows[0].line, self._begun(at_s).translate(heard, at_s), at_s)

    def _native(self, line: int, translation: Translation, now_s: float) -> Iterator[Record]:
        self._now_s = max(now_s, self._now_s or now_s)
        return (Record(line, packet.topic, packet.payload, packet.retain, now_s) for packet in translation.native)

    def _begun(self, now_s: float) -> Translator:
        if self._translator is None:
            # Where a table has a device's lockouts and never its position, the flag alone must tell of a trip.
            bindings = [
                it for it in self._bindings if it.signal != "position" or not self._in_rows or it in self._in_rows
            ]
            policy = self._network.site.policy.model_copy(update={"max_status_age_s": None})
            network = replace(self._network, site=self._network.site.model_copy(update={"policy": policy}))
            self._translator = Translator(network, self._gateway, bindings, self._protocol)
            self._translator.connected(now_s)
            normal = ((it, at_rest(network, it)) for it in bindings if not it.is_written and it.signal != "p-kw")
            samples = [
                Sample(it, it.raw(meaning), 0.0, is_retained=True) for it, meaning in normal if meaning is not None
            ]
            self._translator.translate(Heard(samples), 0.0)
        return self._translator
