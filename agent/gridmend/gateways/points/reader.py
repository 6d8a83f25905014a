"""Reads one channel: its gateway's status, and its reports in the order in which they were made."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from gridmend.gateways.bindings import Binding
from gridmend.gateways.dialect import Notice, Packet
from gridmend.gateways.points.cadence import Cadence
from gridmend.gateways.points.liveness import Liveness
from gridmend.gateways.points.payloads import Payloads, UnreadableError
from gridmend.gateways.protocol import Heard, Sample
from gridmend.grid.gateway import Channel
from gridmend.grid.site import Site
from gridmend.messages.wire import MAX_AHEAD_S, MAX_LATE_S

_FORBIDDING = ("position", "remote", "tagged", "available", "running")


class Reader:
    def __init__(self, name: str, site: Site, channel: Channel, bindings: Sequence[Binding]) -> None:
        self._name, self.channel, self._bindings = name, channel, bindings
        self._payloads, self._liveness = Payloads(channel, bindings), Liveness(channel)
        self._cadence = Cadence(name, site)
        self.topics = tuple(self._payloads.by_topic)
        self.has_wildcard = not {"+", "#"}.isdisjoint(channel.topic or "")
        self._carried: dict[str, dict[Binding, None]] = defaultdict(dict)  # the points heard on each topic
        self._newest: dict[Binding, Sample] = {}
        self._doubted: set[Binding] = set()

    @property
    def is_offline(self) -> bool:
        """A channel that is only written could never report its way back, so its state is not kept."""
        return bool(self._bindings) and self._liveness.is_offline

    @property
    def refuses_writes(self) -> bool:
        return self.is_offline or self._liveness.state == "offline"

    def expects(self, topic: str) -> bool:
        return bool(self._payloads.expected_on(topic))

    def connected(self, now_s: float, heard: Heard, *, was_offline: bool) -> None:
        if not self._bindings:
            self._liveness = Liveness(self.channel)
        self._liveness.connected(now_s, was_offline=was_offline)
        self._cadence.connected()
        if self.is_offline:
            self._lose("was offline when it was last heard of", heard)

    def tick(self, now_s: float, heard: Heard) -> None:
        if self._liveness.has_fallen_silent(now_s):
            self._lose(f"has been silent for {self.channel.max_silence_s:g} s", heard)

    def read_status(self, packet: Packet, now_s: float, heard: Heard) -> None:
        is_lost, reports = self._liveness.hear_status(packet, now_s)
        if is_lost:
            said = f"has said {packet.payload[:60].decode(errors='replace')!r}"
            self._lose(said if self._liveness.state == "restarted" else f"{said}, so it is offline", heard)
        for report in reports:
            self._take(report, self._payloads.read(report), now_s, heard)

    def read(self, packet: Packet, now_s: float, heard: Heard) -> UnreadableError | None:
        try:
            found = self._payloads.read(packet)
        except UnreadableError as error:
            return error
        if self.has_wildcard and not found.samples:  # it may be another gateway's, and then proves nothing of this one
            return None
        reports = self._liveness.admit(packet, now_s)
        for report in reports:
            self._take(report, found if report is packet else self._payloads.read(report), now_s, heard)
        if not reports and not packet.retain and self.is_offline:
            text = f"Channel {self._name} sends values, but nothing shows that its gateway is back and not a bridge."
            heard.notices.append(Notice("gateway-offline", text))
        if reports and not packet.retain and any(it.binding.signal == "position" for it in found.samples):
            heard.notices += self._cadence.hear(packet.topic, now_s)
        return None

    def miss(self, topic: str, error: UnreadableError, heard: Heard) -> None:
        """What could not be read may have been a tag."""
        lost: Iterable[Binding] = ()
        if error.may_hide_values:
            lost = self._payloads.expected_on(topic) if self._payloads.has_own_topics else self._carried.get(topic, ())
        heard.samples += [Sample(binding, None) for binding in lost]
        outcome = " Its points are unknown until they report again." if lost else ""
        heard.notices.append(Notice("gateway-unreadable", f"A message on {topic[:200]!r} {error}.{outcome}"))

    def _lose(self, why: str, heard: Heard) -> None:
        self._doubted.clear()
        heard.samples += [Sample(binding, None) for binding in self._bindings]
        text = f"The gateway of channel {self._name} {why}. Its devices are unknown until they report again."
        heard.notices.append(Notice("gateway-offline", text))

    def _take(self, packet: Packet, found: Heard, now_s: float, heard: Heard) -> None:
        heard.notices += found.notices
        for sample in found.samples:
            self._carried[packet.topic][sample.binding] = None
            if placed := self._in_order(sample, now_s):
                heard.samples.append(placed)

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
