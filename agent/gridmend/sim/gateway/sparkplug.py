"""The gateway's side of the `sparkplug` dialect: one edge node, which uses aliases."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from gridmend.gateways.bindings import Binding
from gridmend.gateways.dialect import Packet
from gridmend.gateways.sparkplug.codec import BAD, DataType, Metric, Payload, decode, encode, with_sign
from gridmend.gateways.sparkplug.host import node_of
from gridmend.gateways.sparkplug.node import REBIRTH, SEQUENCE, topic_for
from gridmend.grid.gateway import Raw
from gridmend.sim.gateway.rtu import Rtu, Value

_DATATYPES = {bool: DataType.BOOLEAN, int: DataType.INT32, float: DataType.DOUBLE, str: DataType.STRING}


def _datatype(binding: Binding) -> DataType:
    if binding.raws:
        return _DATATYPES[type(next(iter(binding.raws.values()))[0])]
    return DataType.INT32 if binding.signal.startswith(("tap", "group")) and binding.scale == 1 else DataType.DOUBLE


class SparkplugGateway:
    """It plays every edge node of the site over one connection, so only the first has a real last will."""

    def __init__(self, bindings: Sequence[Binding], rtu: Rtu) -> None:
        self._rtu = rtu
        self._metrics: dict[tuple[str, str], list[Binding]] = defaultdict(list)
        for binding in bindings:
            self._metrics[binding.channel, binding.point].append(binding)
        self._nodes = sorted({node_of(binding.channel) for binding in bindings})
        self._channels = sorted({*self._nodes, *(binding.channel for binding in bindings)})
        self.subscriptions = tuple(topic_for(channel, "CMD") for channel in self._channels)
        self._bd_seq = -1
        self._seq = dict.fromkeys(self._nodes, 0)
        self._aliases: dict[tuple[str, str], int] = {}

    def begin_connection(self) -> None:
        self._bd_seq = (self._bd_seq + 1) % SEQUENCE

    def wills(self) -> list[Packet]:
        death = encode(Payload(metrics=(self._bd_seq_metric(),)))
        return [Packet(topic_for(node, "DEATH"), death, qos=1) for node in self._nodes]

    def connected(self, now_s: float) -> list[Packet]:
        # Each connection deals the aliases anew, as a gateway does whose configuration has changed.
        self._aliases = {key: (at + self._bd_seq) % len(self._metrics) for at, key in enumerate(self._metrics)}
        return [packet for node in self._nodes for packet in self._births(node, now_s)]

    def report(self, values: Sequence[Value], now_s: float) -> list[Packet]:
        by_channel = defaultdict(list)
        for value in values if self._aliases else ():
            by_channel[value.binding.channel].append(replace(self._metric(value.binding, value, now_s), name=None))
        return [self._packet(channel, "DATA", metrics, now_s) for channel, metrics in by_channel.items()]

    def receive(self, packet: Packet, now_s: float) -> tuple[list[tuple[Binding, Raw]], list[Packet]]:
        _, group, _, *ids = packet.topic.split("/")
        channel = "/".join([group, *ids])
        names = {alias: name for (owner, name), alias in self._aliases.items() if owner == channel}
        writes: list[tuple[Binding, Raw]] = []
        for metric in decode(packet.payload).metrics:
            if metric.name == REBIRTH and metric.value is True and channel in self._nodes and self._aliases:
                return [], self._births(channel, now_s)
            for binding in self._metrics.get(
                (channel, names.get(-1 if metric.alias is None else metric.alias, "")), ()
            ):
                if binding.is_written and (raw := with_sign(metric.value, _datatype(binding))) is not None:
                    writes.append((binding, raw))
        return writes, []

    def _births(self, node: str, now_s: float) -> list[Packet]:
        values = {value.binding: value for value in self._rtu.values()}
        own = [self._bd_seq_metric(), Metric(REBIRTH, None, round(now_s * 1000), DataType.BOOLEAN, False)]
        metrics: dict[str, list[Metric]] = defaultdict(list, {node: own})
        for (channel, _), bindings in self._metrics.items():
            binding = next((binding for binding in bindings if binding in values), bindings[0])
            if node_of(binding.channel) == node:
                metrics[channel].append(self._metric(binding, values.get(binding), now_s))
        self._seq[node] = 0
        return [self._packet(channel, "BIRTH", born, now_s) for channel, born in metrics.items()]

    def _bd_seq_metric(self) -> Metric:
        return Metric("bdSeq", datatype=DataType.INT64, value=self._bd_seq)

    def _metric(self, binding: Binding, value: Value | None, now_s: float) -> Metric:
        alias, quality = self._aliases[binding.channel, binding.point], BAD if value and not value.is_good else None
        raw = value.raw if value else None
        return Metric(binding.point, alias, round(now_s * 1000), _datatype(binding), raw, quality=quality)

    def _packet(self, channel: str, verb: str, metrics: Sequence[Metric], now_s: float) -> Packet:
        node = node_of(channel)
        seq = self._seq[node]
        self._seq[node] = (seq + 1) % SEQUENCE
        return Packet(topic_for(channel, verb), encode(Payload(round(now_s * 1000), tuple(metrics), seq)))
