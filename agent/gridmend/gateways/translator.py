"""A dialect made of a protocol and a site's points."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence

from gridmend.gateways.bindings import Binding, Meaning
from gridmend.gateways.commands import Operation, Outcome
from gridmend.gateways.dialect import Notice, Packet, Translation
from gridmend.gateways.image import DeviceImage, Report
from gridmend.gateways.protocol import Heard, PointProtocol, Sample
from gridmend.grid.gateway import Gateway, Signal
from gridmend.grid.network import Network
from gridmend.messages.inbound import FieldMessage
from gridmend.messages.outbound import Command
from gridmend.messages.wire import MAX_AHEAD_S, parse_outbound, payload_of, topic_of

NOTICE_WINDOW_S = 60.0
NOTICES_PER_WINDOW = 20  # of each code


class Translator:
    def __init__(
        self, network: Network, gateway: Gateway, bindings: Sequence[Binding], protocol: PointProtocol
    ) -> None:
        self._network, self._gateway, self._protocol = network, gateway, protocol
        self._bindings: dict[str, list[Binding]] = defaultdict(list)
        for binding in bindings:
            self._bindings[binding.device].append(binding)
        max_age_s = network.site.policy.max_status_age_s
        self._images = {
            device: DeviceImage(device, own[0].kind, [binding.signal for binding in own], max_age_s)
            for device, own in self._bindings.items()
        }
        self._operation: Operation | None = None  # the agent has one command outstanding at a time
        self._noticed: dict[str, set[str]] = defaultdict(set)
        self._window_ends_s = 0.0
        self._awake_s = 0.0  # the last moment at which the connection was known to stand

    @property
    def subscriptions(self) -> tuple[str, ...]:
        return self._protocol.subscriptions

    @property
    def offline(self) -> frozenset[str]:
        return self._protocol.offline

    def samples(self, device: str) -> bool:
        return any(binding.signal == "position" or binding.is_written for binding in self._bindings.get(device, ()))

    def will(self, now_s: float) -> Packet | None:
        return self._protocol.will(now_s)

    def connected(self, now_s: float, offline: Collection[str] = ()) -> Translation:
        self._operation = None
        for image in self._images.values():
            image.forget(self._awake_s)
        return self.translate(self._protocol.connected(now_s, offline), now_s)

    def receive(self, packet: Packet, now_s: float) -> Translation:
        return self.translate(self._protocol.read(packet, now_s), now_s)

    def receive_stored(self, packets: Iterable[Packet], now_s: float) -> Translation:
        together = Heard()
        for heard in (self._protocol.read(packet, now_s) for packet in packets):
            together.samples += heard.samples
            together.replies += heard.replies
            together.notices += heard.notices
        return self.translate(together, now_s)

    def send(self, packet: Packet, now_s: float) -> Translation:
        command = parse_outbound(self._network.name, packet.topic, packet.payload)
        if not isinstance(command, Command):
            raise TypeError(f"only commands are sent through a dialect, not {packet.topic}")
        self._operation = None
        bindings = self._bindings.get(command.device, [])
        if not any(binding.is_written for binding in bindings):
            return Translation(commands=[packet])
        select_timeout_s, delay_s = self._gateway.select_timeout_s, self._network.site.report_delay_s
        self._operation = Operation(command, bindings, self._protocol, select_timeout_s, delay_s)
        return self._carry_out(self._operation.begin(now_s))

    def tick(self, now_s: float) -> Translation:
        translation = self.translate(self._protocol.tick(now_s), now_s)
        if self._operation:
            timeout_s = self._network.site.policy.operate_timeout_s + self._network.site.report_delay_s
            translation.extend(self._carry_out(self._operation.tick(now_s, timeout_s)))
        return translation

    def translate(self, heard: Heard, now_s: float) -> Translation:
        self._awake_s, notices = now_s, list(heard.notices)
        reports = [self._understand(sample, now_s, notices) for sample in heard.samples]
        translation = Translation(publish=list(heard.replies), notices=self._unrepeated(notices, now_s))
        changes: list[tuple[Report, Meaning]] = []
        for group in _simultaneous(reports):
            changes += [
                (report, self._images[report.binding.device].meanings[report.binding.signal]) for report in group
            ]
            translation.native += self._statuses(group, now_s)
        if operation := self._operation:
            # Everything in the packet may stop an operate before anything in it releases one.
            for step in (operation.guard, operation.hear):
                for report, before in changes:
                    translation.extend(self._carry_out(step(report, before, now_s)))
            translation.extend(self._carry_out(operation.retry(now_s)))
        return translation

    def _understand(self, sample: Sample, now_s: float, notices: list[Notice]) -> Report:
        binding, ts_s = sample.binding, now_s if sample.ts_s is None else sample.ts_s
        meaning = None if sample.raw is None else binding.meaning(sample.raw)
        if meaning is None and sample.raw is not None and binding.signal != "result":
            text = (
                f"{binding.point} has the value {sample.raw!r:.40}, which is no {binding.signal} of {binding.device}."
            )
            notices.append(Notice("gateway-unmapped-value", text))
        if ts_s > now_s + MAX_AHEAD_S:
            notices.append(Notice("gateway-clock", f"{binding.point} is dated in the future, and counts as unknown."))
            meaning, ts_s = None, now_s
        if sample.ts_s is None and sample.is_retained and binding.signal == "fault-seen":
            meaning = None  # it may be from last year's storm
        return Report(binding, meaning, ts_s, sample.is_retained, sample.command_id)

    def _statuses(self, reports: Sequence[Report], now_s: float) -> Iterator[Packet]:
        by_device: dict[str, dict[Signal, Report]] = defaultdict(dict)
        for report in reports:
            if not (self._operation and self._operation.is_travelling(report)):
                by_device[report.binding.device][report.binding.signal] = report
        for device, own in by_device.items():
            for message, is_retained in self._images[device].update(own, now_s):
                yield self._packet(message, is_retained)

    def _carry_out(self, outcome: Outcome) -> Translation:
        return Translation(native=[self._packet(ack) for ack in outcome.acks], commands=outcome.writes)

    def _packet(self, message: FieldMessage, is_retained: bool = False) -> Packet:
        return Packet(topic_of(self._network.name, message), payload_of(message), retain=is_retained)

    def _unrepeated(self, notices: Sequence[Notice], now_s: float) -> list[Notice]:
        """A gateway that reports the same nonsense ten times a second must not bury the other alarms."""
        if now_s >= self._window_ends_s:
            self._noticed.clear()
            self._window_ends_s = now_s + NOTICE_WINDOW_S
        fresh = []
        for notice in notices:
            texts = self._noticed[notice.code]
            if notice.text not in texts and len(texts) < NOTICES_PER_WINDOW:
                texts.add(notice.text)
                fresh.append(notice)
        return fresh


def _simultaneous(reports: Sequence[Report]) -> Iterator[list[Report]]:
    """Splits a batch wherever a point comes again, so that a trip and reclose within it are both seen."""
    group: dict[Binding, Report] = {}
    for report in reports:
        if report.binding in group:
            yield list(group.values())
            group = {}
        group[report.binding] = report
    yield list(group.values())
