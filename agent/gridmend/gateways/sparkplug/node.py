"""A host application's view of one Sparkplug edge node and its devices."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from gridmend.gateways.bindings import Binding
from gridmend.gateways.dialect import Notice, Packet
from gridmend.gateways.protocol import Heard, Sample, UnwritableError
from gridmend.gateways.sparkplug.codec import GOOD, CodecError, DataType, Metric, Payload, encode, with_sign
from gridmend.grid.gateway import Raw

NAMESPACE = "spBv1.0"
REBIRTH = "Node Control/Rebirth"
REBIRTH_INTERVAL_S = 5.0
SEQUENCE = 256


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
    """Its values count only while every message since its birth has been heard."""

    def __init__(self, name: str, bindings: Sequence[Binding], reorder_timeout_s: float) -> None:
        self._name, self._reorder_timeout_s = name, reorder_timeout_s
        self._bindings: dict[str, dict[str, list[Binding]]] = defaultdict(lambda: defaultdict(list))
        for binding in bindings:
            self._bindings[_device_id(binding)][binding.point].append(binding)
        self._read = [binding for binding in bindings if not binding.is_written]
        self._asked_s: float | None = None
        self._bd_seq: Raw | None = None
        self._forget()

    def _forget(self) -> None:
        """An alias from an earlier birth could now name another switch."""
        self._last: Received | None = None
        self._next_seq: int | None = None  # None until it is born
        self._born: dict[str, dict[str, Metric]] = {}  # device id -> name -> the metric as it was born
        self._aliases: dict[int, tuple[str, str]] = {}
        self._latest: dict[Binding, Sample] = {}
        self._early: dict[int, Received] = {}
        self._gap_since_s = 0.0

    def connected(self, now_s: float, heard: Heard) -> None:
        self._asked_s = None
        self._forget()
        self._ask_for_rebirth(now_s, heard)

    def tick(self, now_s: float, heard: Heard) -> None:
        if self._early and now_s >= self._gap_since_s + self._reorder_timeout_s:
            self.lose("a message is missing", now_s, heard)
        elif self._next_seq is None and self._ask_for_rebirth(now_s, heard):
            heard.notices.append(
                Notice("gateway-offline", f"Edge node {self._name} does not answer a rebirth request.")
            )

    def lose(self, why: str, now_s: float, heard: Heard) -> None:
        if self._next_seq is not None:
            heard.notices.append(Notice("gateway-rebirth", f"Edge node {self._name} is unknown until reborn: {why}."))
            heard.samples += self._unknown()
        self._forget()
        self._ask_for_rebirth(now_s, heard)

    def receive(self, message: Received, now_s: float, heard: Heard) -> None:
        seq = message.payload.seq
        if message.verb == "NDEATH":
            self._die(message.payload, now_s, heard)
        elif message == self._last:
            return
        elif seq is None or seq >= SEQUENCE:
            self.lose("a message has no sequence number", now_s, heard)
        elif message.verb == "NBIRTH":
            # Until its devices are born again, nothing says that they are as they were.
            heard.samples += self._unknown([binding for binding in self._latest if _device_id(binding)])
            self._forget()
            self._next_seq, self._bd_seq = seq, _birth_death_number(message.payload)
            self._in_order(message, now_s, heard)
        elif self._next_seq is None or (seq - self._next_seq) % SEQUENCE >= SEQUENCE // 2:
            self.lose("its sequence has gone back", now_s, heard)
        elif seq == self._next_seq:
            self._in_order(message, now_s, heard)
        else:
            if not self._early:  # the missing message may say that a switch has closed
                self._gap_since_s = now_s
                heard.samples += self._unknown()
            self._early[seq] = message

    def write(self, binding: Binding, raw: Raw, now_s: float) -> Packet:
        born = None if self._early else self._born.get(_device_id(binding))
        if born is None:
            raise UnwritableError(f"{binding.channel} is offline")
        if (metric := born.get(binding.point)) is None:
            raise UnwritableError(f"the birth of {binding.channel} has no metric {binding.point}")
        now_ms = round(now_s * 1000)
        name = metric.name if metric.alias is None else None
        try:
            payload = encode(Payload(now_ms, (Metric(name, metric.alias, now_ms, metric.datatype, raw),)))
        except CodecError as error:
            raise UnwritableError(f"{binding.point}: {error}") from error
        return Packet(topic_for(binding.channel, "CMD"), payload)

    def _die(self, payload: Payload, now_s: float, heard: Heard) -> None:
        bd_seq = _birth_death_number(payload)
        if self._next_seq is not None and None not in (bd_seq, self._bd_seq) and bd_seq != self._bd_seq:
            return  # the will of an earlier connection, which the broker noticed late
        self._forget()
        self._asked_s = now_s
        heard.samples += self._unknown()
        heard.notices.append(Notice("gateway-offline", f"Edge node {self._name} is dead, and its devices are unknown."))

    def _in_order(self, message: Received, now_s: float, heard: Heard) -> None:
        """Takes the expected message, and those that were waiting for it."""
        had_gap, samples = bool(self._early), []
        following: Received | None = message
        while following:
            self._last, self._next_seq = following, ((following.payload.seq or 0) + 1) % SEQUENCE
            try:
                samples += self._apply(following, heard)
            except LookupError as error:
                self.lose(error.args[0], now_s, heard)
                return
            following = self._early.pop(self._next_seq, None)
        self._latest.update((sample.binding, sample) for sample in samples)
        if not self._early:
            changed = {sample.binding for sample in samples}
            unchanged = (
                [sample for binding, sample in self._latest.items() if binding not in changed] if had_gap else []
            )
            heard.samples += unchanged + samples

    def _apply(self, message: Received, heard: Heard) -> list[Sample]:
        device_id = message.device_id
        if message.verb == "DDEATH":
            self._bury(device_id)
            if device_id in self._bindings:
                heard.notices.append(Notice("gateway-offline", f"Device {self._name}/{device_id} is dead."))
            return self._unknown([binding for binding in self._read if _device_id(binding) == device_id])
        if device_id not in self._bindings:
            return []
        if message.verb.endswith("BIRTH"):
            return self._birth(message, heard)
        if device_id not in self._born:
            raise LookupError(f"{device_id} sent data before its birth")
        current = [metric for metric in message.payload.metrics if not metric.is_historical]
        return [sample for metric in current for sample in self._samples(message, metric)]

    def _bury(self, device_id: str) -> None:
        for metric in self._born.pop(device_id, {}).values():
            if metric.alias is not None:
                self._aliases.pop(metric.alias, None)

    def _birth(self, message: Received, heard: Heard) -> list[Sample]:
        device_id = message.device_id
        self._bury(device_id)
        born = self._born[device_id] = {}
        for metric in message.payload.metrics:
            if metric.name is None or (metric.is_historical and metric.name in born):
                continue
            born[metric.name] = metric
            owner = (device_id, metric.name)
            if metric.alias is not None and self._aliases.setdefault(metric.alias, owner) != owner:
                raise LookupError(f"two metrics have the alias {metric.alias}")
        samples = []
        for name, bindings in self._bindings[device_id].items():
            if name not in born:
                text = f"The birth of {bindings[0].channel} has no metric {name}."
                heard.notices.append(Notice("gateway-missing-point", text))
            samples += self._samples(message, born.get(name, Metric(name)))
        return samples

    def _samples(self, message: Received, metric: Metric) -> list[Sample]:
        device_id, name = message.device_id, metric.name
        if name is None:
            owner, name = self._aliases.get(-1 if metric.alias is None else metric.alias, (None, ""))
            if owner != device_id:
                raise LookupError(f"no birth gave the alias {metric.alias}")
        born = self._born[device_id].get(name)
        is_good = metric.quality in (None, GOOD) and not metric.is_historical
        raw = with_sign(metric.value, born.datatype) if born and is_good else None
        samples = []
        for binding in self._bindings[device_id].get(name, ()):
            # A birth vouches for a state as of now, however long ago it last changed. A fault flag keeps its own time.
            is_state = message.verb.endswith("BIRTH") and not binding.signal.startswith("fault-")
            sent_ms = message.payload.timestamp_ms
            ts_ms = (sent_ms or metric.timestamp_ms) if is_state else (metric.timestamp_ms or sent_ms)
            if not binding.is_written:
                samples.append(Sample(binding, raw, ts_ms / 1000 if ts_ms else None))
        return samples

    def _unknown(self, bindings: Sequence[Binding] | None = None) -> list[Sample]:
        return [Sample(binding, None) for binding in (self._read if bindings is None else bindings)]

    def _ask_for_rebirth(self, now_s: float, heard: Heard) -> bool:
        if self._asked_s is not None and now_s < self._asked_s + REBIRTH_INTERVAL_S:
            return False
        self._asked_s, now_ms = now_s, round(now_s * 1000)
        request = Metric(REBIRTH, timestamp_ms=now_ms, datatype=DataType.BOOLEAN, value=True)
        heard.replies.append(Packet(topic_for(self._name, "CMD"), encode(Payload(now_ms, (request,)))))
        return True
