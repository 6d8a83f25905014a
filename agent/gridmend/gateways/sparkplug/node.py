"""A host application's view of one Sparkplug edge node and its devices."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gridmend.gateways.bindings import Binding
from gridmend.gateways.dialect import Notice, Packet
from gridmend.gateways.protocol import Heard, NotYetWritableError, Sample, UnwritableError
from gridmend.gateways.silence import Silence
from gridmend.gateways.sparkplug.births import Births
from gridmend.gateways.sparkplug.codec import GOOD, CodecError, DataType, Metric, Payload, encode
from gridmend.grid.gateway import Gateway, Raw

NAMESPACE = "spBv1.0"
REBIRTH = "Node Control/Rebirth"
REBIRTH_INTERVAL_S = 5.0
SEQUENCE = 256
MAX_STRAY_NAMES = 1000
_STATES = ("position", "running", "tap")  # the signals whose age `max_status_age_s` limits


class Received(NamedTuple):
    verb: str
    device_id: str
    payload: Payload


def topic_for(channel: str, verb: str) -> str:
    """The topic of `group/node` or `group/node/device`, for a verb without its first letter."""
    group, _, rest = channel.partition("/")
    return f"{NAMESPACE}/{group}/{'D' if '/' in rest else 'N'}{verb}/{rest}"


def _device_id(binding: Binding) -> str:
    return "".join(binding.channel.split("/")[2:])


def _birth_death_number(payload: Payload) -> Raw | None:
    return next((metric.value for metric in payload.metrics if metric.name == "bdSeq"), None)


class EdgeNode:
    """Its values count only while every message since its birth has been heard, and it answers when it is asked."""

    def __init__(self, name: str, bindings: Sequence[Binding], gateway: Gateway, max_status_age_s: float | None):
        self._name, self._gateway, self._max_status_age_s = name, gateway, max_status_age_s
        self._bindings: dict[str, dict[str, list[Binding]]] = defaultdict(lambda: defaultdict(list))
        for binding in bindings:
            self._bindings[_device_id(binding)][binding.point].append(binding)
        self._read = [binding for binding in bindings if not binding.is_written]
        self._silence = Silence(gateway.quiet_s, gateway.rebirth_timeout_s)
        self._asked_s: float | None = None
        self._bd_seq: Raw | None = None
        self._strays: set[tuple[str, str]] = set()  # unmapped names that have come without a birth
        self._forget()

    def _forget(self) -> None:
        """An alias from an earlier birth could now name another switch."""
        self._last: Received | None = None
        self._next_seq: int | None = None  # None until it is born
        self._births = Births()
        self._latest: dict[Binding, Sample] = {}
        self._reported_s: dict[Binding, float] = {}
        self._early: dict[int, Received] = {}
        self._to_be_reborn: set[str] = set()  # devices whose values stand for the moment between two births
        self._gap_since_s = self._born_s = 0.0

    def connected(self, now_s: float, heard: Heard) -> None:
        self._asked_s = None
        self._forget()
        self._ask_for_rebirth(now_s, heard)

    def tick(self, now_s: float, heard: Heard) -> None:
        if self._next_seq is None:
            if self._ask_for_rebirth(now_s, heard):
                text = f"Edge node {self._name} does not answer a rebirth request."
                heard.notices.append(Notice("gateway-offline", text))
        elif self._early and now_s >= self._gap_since_s + self._gateway.reorder_timeout_s:
            self.lose("a message is missing", now_s, heard)
        elif self._silence.is_dead(now_s):
            self._die("does not answer a rebirth request", now_s, heard)
        elif self._to_be_reborn and abs(now_s - self._born_s) >= self._gateway.reorder_timeout_s:
            for device_id in sorted(self._to_be_reborn):
                heard.samples += self._lose_device(device_id, "was not born again with its node", heard)
        elif self._silence.is_quiet(now_s) or self._has_ageing_status(now_s):
            self._probe(now_s, heard)

    def _has_ageing_status(self, now_s: float) -> bool:
        """A node reports only changes, so only a birth renews a position."""
        if self._max_status_age_s is None or abs(now_s - (self._asked_s or 0.0)) < self._max_status_age_s / 3:
            return False
        return now_s - min(self._reported_s.values(), default=now_s) >= self._max_status_age_s / 3

    def _probe(self, now_s: float, heard: Heard) -> None:
        """Its values stand while it has time to answer, but nothing is written to it."""
        if not self._silence.awaits_answer:
            self._silence.ask(now_s)
            self._asked_s = None
            self._ask_for_rebirth(now_s, heard)

    def lose(self, why: str, now_s: float, heard: Heard) -> None:
        if self._next_seq is not None:
            heard.notices.append(Notice("gateway-rebirth", f"Edge node {self._name} is unknown until reborn: {why}."))
            heard.samples += _unknown(self._read)
        self._forget()
        self._ask_for_rebirth(now_s, heard)

    def receive(self, message: Received, now_s: float, heard: Heard) -> None:
        seq = message.payload.seq
        if message.verb == "NDEATH":
            self._hear_death(message.payload, now_s, heard)
        elif message == self._last and not (message.verb == "NBIRTH" and self._silence.awaits_answer):
            return
        elif seq is None or seq >= SEQUENCE:
            if self._next_seq is None:
                text = f"A {message.verb} of edge node {self._name} has no sequence number from 0 to 255."
                heard.notices.append(Notice("gateway-unreadable", text))
            self.lose("a message has no sequence number", now_s, heard)
        elif message.verb == "NBIRTH":
            self._begin_again(message, now_s, heard)
        elif self._next_seq is None or (seq - self._next_seq) % SEQUENCE >= SEQUENCE // 2:
            self.lose("its sequence has gone back", now_s, heard)
        elif seq == self._next_seq:
            self._in_order(message, now_s, heard)
        else:
            if not self._early:  # the missing message may say that a switch has closed
                self._gap_since_s = now_s
                heard.samples += _unknown(self._read)
            self._early[seq] = message

    def _begin_again(self, birth: Received, now_s: float, heard: Heard) -> None:
        """A rebirth within one session does not blind the agent. After any other, the devices may have changed."""
        bd_seq = _birth_death_number(birth.payload)
        is_same_session = bd_seq == self._bd_seq and not self._early
        standing = {binding: sample for binding, sample in self._latest.items() if _device_id(binding)}
        if not is_same_session:
            heard.samples += _unknown(standing)
        born_s = self._born_s if self._to_be_reborn else now_s
        self._forget()
        self._next_seq, self._bd_seq, self._born_s = birth.payload.seq, bd_seq, born_s
        if is_same_session:
            self._latest, self._to_be_reborn = standing, {_device_id(binding) for binding in standing}
        self._in_order(birth, now_s, heard)

    def write(self, binding: Binding, raw: Raw, now_s: float) -> Packet:
        device_id, now_ms = _device_id(binding), round(now_s * 1000)
        is_proving = self._next_seq is not None and (self._silence.awaits_answer or device_id in self._to_be_reborn)
        if is_proving and not self._early:
            raise NotYetWritableError
        if self._early or not self._births.has(device_id):
            raise UnwritableError(f"{binding.channel} is offline")
        if not self._births.has(device_id, binding.point):
            raise UnwritableError(f"the birth of {binding.channel} has no metric {binding.point}")
        try:
            payload = encode(Payload(now_ms, (self._births.command(device_id, binding.point, raw, now_ms),)))
        except CodecError as error:
            raise UnwritableError(f"{binding.point}: {error}") from error
        return Packet(topic_for(binding.channel, "CMD"), payload)

    def _hear_death(self, payload: Payload, now_s: float, heard: Heard) -> None:
        bd_seq = _birth_death_number(payload)
        if self._next_seq is not None and None not in (bd_seq, self._bd_seq) and bd_seq != self._bd_seq:
            self._probe(now_s, heard)  # either the late will of an earlier connection, or a node that counts wrongly
        else:
            self._die("is dead", now_s, heard)

    def _die(self, why: str, now_s: float, heard: Heard) -> None:
        self._forget()
        self._asked_s = now_s
        heard.samples += _unknown(self._read)
        heard.notices.append(Notice("gateway-offline", f"Edge node {self._name} {why}, and its devices are unknown."))

    def _in_order(self, message: Received, now_s: float, heard: Heard) -> None:
        """Takes the expected message, and those that were waiting for it."""
        had_gap, samples = bool(self._early), []
        self._silence.hear(now_s)
        following: Received | None = message
        while following:
            self._last, self._next_seq = following, ((following.payload.seq or 0) + 1) % SEQUENCE
            try:
                taken = self._apply(following, now_s, heard)
            except LookupError as error:
                self.lose(error.args[0], now_s, heard)
                return
            if following.verb != "DDEATH":
                self._latest.update((sample.binding, sample) for sample in taken)
                self._reported_s.update((it.binding, now_s) for it in taken if it.binding.signal in _STATES)
            samples += taken
            following = self._early.pop(self._next_seq, None)
        if not self._early:
            changed = {sample.binding for sample in samples}
            unchanged = (
                [sample for binding, sample in self._latest.items() if binding not in changed] if had_gap else []
            )
            heard.samples += unchanged + samples

    def _apply(self, message: Received, now_s: float, heard: Heard) -> list[Sample]:
        device_id = message.device_id
        if device_id not in self._bindings:
            return []
        if message.verb == "DDEATH":
            return self._lose_device(device_id, "is dead", heard)
        if message.verb.endswith("BIRTH"):
            return self._birth(message, heard)
        if not self._births.has(device_id):
            raise LookupError(f"{device_id} sent data before its birth")
        samples = []
        for name, metric in self._births.values(device_id, message.payload.metrics):
            is_born = self._births.has(device_id, name)
            samples += self._samples(message, name, metric) if is_born else self._stray(device_id, name, now_s, heard)
        return samples

    def _lose_device(self, device_id: str, why: str, heard: Heard) -> list[Sample]:
        own = [binding for binding in self._read if _device_id(binding) == device_id]
        self._births.bury(device_id)
        self._to_be_reborn.discard(device_id)
        for binding in own:
            self._latest.pop(binding, None)
            self._reported_s.pop(binding, None)
        heard.notices.append(Notice("gateway-offline", f"Device {self._name}/{device_id} {why}."))
        return _unknown(own)

    def _birth(self, message: Received, heard: Heard) -> list[Sample]:
        device_id, samples = message.device_id, []
        born = self._births.declare(device_id, message.payload.metrics)
        self._to_be_reborn.discard(device_id)
        for name, bindings in self._bindings[device_id].items():
            metric, channel = born.get(name, Metric()), bindings[0].channel
            if name not in born:
                heard.notices.append(Notice("gateway-missing-point", f"The birth of {channel} has no metric {name}."))
            elif (metric.datatype or 0) > DataType.UUID:
                text = f"The metric {name} of {channel} is not a single value. Map a template's member as {name}/NAME."
                heard.notices.append(Notice("gateway-missing-point", text))
            samples += self._samples(message, name, metric)
        return samples

    def _stray(self, device_id: str, name: str, now_s: float, heard: Heard) -> list[Sample]:
        """Some nodes report a metric without the folder that it was born in. A birth has its true value."""
        alike = [
            binding
            for point, bindings in self._bindings[device_id].items()
            if point.rpartition("/")[2].casefold() == name.rpartition("/")[2].casefold()
            for binding in bindings
            if not binding.is_written
        ]
        if alike or ((device_id, name) not in self._strays and len(self._strays) < MAX_STRAY_NAMES):
            self._strays.add((device_id, name[:200]))
            self._ask_for_rebirth(now_s, heard)
            sender = "/".join(filter(None, (self._name, device_id)))
            doubt = f" It may be {alike[0].point}, which is unknown until the next birth." if alike else ""
            text = f"{sender} reports {name[:200]!r}, which its birth did not have.{doubt}"
            heard.notices.append(Notice("gateway-rebirth", text))
        return _unknown(alike)

    def _samples(self, message: Received, name: str, metric: Metric) -> list[Sample]:
        raw = metric.value if metric.quality in (None, GOOD) and not metric.is_historical else None
        samples = []
        for binding in self._bindings[message.device_id].get(name, ()):
            # A birth vouches for a state as of now, however long ago it last changed. A fault flag keeps its own time.
            is_state = message.verb.endswith("BIRTH") and not binding.signal.startswith("fault-")
            sent_ms = message.payload.timestamp_ms
            ts_ms = (sent_ms or metric.timestamp_ms) if is_state else (metric.timestamp_ms or sent_ms)
            if not binding.is_written:
                samples.append(Sample(binding, raw, ts_ms / 1000 if ts_ms else None))
        return samples

    def _ask_for_rebirth(self, now_s: float, heard: Heard) -> bool:
        if self._asked_s is not None and abs(now_s - self._asked_s) < REBIRTH_INTERVAL_S:
            return False
        self._asked_s, now_ms = now_s, round(now_s * 1000)
        request = Metric(REBIRTH, timestamp_ms=now_ms, datatype=DataType.BOOLEAN, value=True)
        heard.replies.append(Packet(topic_for(self._name, "CMD"), encode(Payload(now_ms, (request,)))))
        return True


def _unknown(bindings: Iterable[Binding]) -> list[Sample]:
    return [Sample(binding, None) for binding in bindings]
