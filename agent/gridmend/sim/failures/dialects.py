"""A point list for any network, and the simulated gateway that speaks it."""

from collections.abc import Iterator, Sequence
from typing import Literal

from gridmend.gateways.bindings import bind_or_refuse
from gridmend.gateways.dialect import Packet
from gridmend.grid.gateway import Channel, Gateway, Point, Signal
from gridmend.grid.network import Network
from gridmend.messages.inbound import Ack, FieldMessage, Inbound
from gridmend.sim.equipment import Equipment
from gridmend.sim.gateway.points import PointsGateway
from gridmend.sim.gateway.rtu import Rtu
from gridmend.sim.gateway.sparkplug import SparkplugGateway

Wire = Literal["native", "points", "sparkplug"]

_BATCHES = Channel(
    topic="rtu",
    items="values",
    id="id",
    value="v",
    time="t",
    time_unit="ms",
    command_topic="rtu/write",
    command_payload=[{"id": "{point}", "v": "{value}"}],
)
_MAPS: dict[Signal, str | None] = {
    "position": "double-point",
    "command": "double-command",
    "group": None,
    "group-command": None,
    "p-kw": None,
    "q-kvar": None,
}


def gateway_table(network: Network, equipment: Equipment, dialect: Literal["points", "sparkplug"]) -> Gateway:
    """Switches have points. Units, loads, regulators and crews stay on the native topics."""
    channel = "field/rtu" if dialect == "sparkplug" else None
    points = tuple(
        Point(
            point=f"{name}.{signal}", device=name, signal=signal, map=_MAPS.get(signal, "single-point"), channel=channel
        )
        for name in network.switches
        for signal in _signals(network, equipment, name)
    )
    return Gateway(dialect=dialect, points=points, channels={} if channel else {"rtu": _BATCHES})


def _signals(network: Network, equipment: Equipment, name: str) -> Iterator[Signal]:
    switch = network.switches[name]
    yield from ("position", "remote", "tagged")
    if switch.remote:
        yield "command"
    if name in network.grouped:
        yield from ("group", "group-command")
    if switch.protective:
        yield from ("p-kw", "q-kvar", "single-pole")
    yield from ("lockout", "underfrequency", "load-shed", "loss-of-source")
    if name in equipment.voltage_sensors:
        yield from ("side1-live", "side2-live")
    if name in equipment.indicators:
        yield "fault-seen"


class DialectGateway:
    def __init__(self, network: Network, table: Gateway, now_s: float) -> None:
        bindings = bind_or_refuse(network, table)
        self._switches, self._rtu = network.switches, Rtu(network, bindings)
        is_sparkplug = table.dialect == "sparkplug"
        self._face = (
            SparkplugGateway(bindings, self._rtu) if is_sparkplug else PointsGateway(table, bindings, self._rtu)
        )
        self._face.begin_connection()
        self._face.connected(now_s)

    def encode(self, messages: Sequence[Inbound], stamp_s: float) -> tuple[list[Packet], list[Inbound]]:
        """The packets, and the messages that no point carries. A switch's answers have no point, and are lost."""
        values, others = [], []
        for message in messages:
            carried = self._rtu.take(message) if isinstance(message, FieldMessage) else []
            values += carried
            if not carried and not (isinstance(message, Ack) and message.device in self._switches):
                others.append(message)
        return self._face.report(values, stamp_s), others

    def receive(self, packet: Packet, now_s: float) -> tuple[list[tuple[str, str]], list[Packet]]:
        """The devices and actions that it asks for, and the gateway's replies."""
        if packet.topic not in self._face.subscriptions:
            return [], []
        writes, replies = self._face.receive(packet, now_s)
        commands = (self._rtu.write(binding, raw, now_s)[0] for binding, raw in writes)
        return [(command.device, command.action) for command in commands if command], replies
