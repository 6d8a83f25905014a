"""The simulator behind a gateway. Devices that have no points stay on the native topics."""

import time
from collections.abc import Iterable
from functools import partial
from typing import Any

from gridmend.files.errors import InputError
from gridmend.gateways.bindings import bind_or_refuse
from gridmend.gateways.dialect import Packet
from gridmend.gateways.sparkplug.codec import CodecError
from gridmend.grid.manual import is_manual
from gridmend.messages.inbound import Ack, FieldMessage, Inbound, SwitchStatus
from gridmend.messages.wire import MessageError, root
from gridmend.service.broker import Broker
from gridmend.service.link import Link, Message
from gridmend.sim.field import Field
from gridmend.sim.gateway.points import PointsGateway
from gridmend.sim.gateway.rtu import Rtu
from gridmend.sim.gateway.sparkplug import SparkplugGateway
from gridmend.sim.simulator import Simulator


class GatewaySimulator(Simulator):
    def __init__(self, field: Field, broker: Broker, **settings: Any) -> None:
        super().__init__(field, broker, **settings)
        gateway = field.network.site.gateway
        if gateway is None:
            raise InputError("the site file has no [gateway] table to simulate.")
        bindings = bind_or_refuse(field.network, gateway)
        self._commanded = {binding.device for binding in bindings if binding.is_written}
        self._rtu = Rtu(field.network, bindings)
        is_sparkplug = gateway.dialect == "sparkplug"
        self._face = (
            SparkplugGateway(bindings, self._rtu) if is_sparkplug else PointsGateway(gateway, bindings, self._rtu)
        )
        self._is_running = False
        own = [f"{root(self._name)}{topic}" for topic in ("command/#", "agent")]
        self.link = Link(
            broker,
            "simulator",
            subscriptions=[*own, self._fault_topic + "#", *self._face.subscriptions],
            on_message=lambda message: self._hand_over(partial(self._receive, message)),
            on_up=lambda: self._hand_over(self._connected),
            will=self._will,
        )

    def spoil(self, device: str) -> None:
        """Give a device's points bad quality."""
        self._rtu.bad.add(self._field.network.element_named(device))
        self.report()

    def report(self) -> None:
        """Send every point now, as in a cyclic report."""
        self._hand_over(self._report)

    def _report(self) -> None:
        super()._report()
        if self._is_running:  # the points that no status carries
            self._send(self._face.report(self._rtu.values(), time.time()))

    def shut_down(self) -> None:
        """The gateway falls silent. The field behind it goes on."""
        self._hand_over(self._shut_down)

    def start_up(self) -> None:
        self.link.reconnect()

    def _will(self) -> Message | None:
        self._face.begin_connection()
        return next((Message(will.topic, will.payload, will.retain) for will in self._face.wills()), None)

    def _connected(self) -> None:
        self._is_running = False
        self._report()  # brings the points up to date before the first word is sent
        self._is_running = True
        self._send(self._face.connected(time.time()))

    def _shut_down(self) -> None:
        self._send(self._face.wills())
        self._is_running = False

    def _receive(self, message: Message) -> None:
        if message.topic.startswith(root(self._name)):
            super()._receive(message)
        elif self._is_running and not message.retained:
            try:
                writes, replies = self._face.receive(Packet(message.topic, message.payload), time.time())
            except CodecError as error:
                raise MessageError(str(error)) from error
            self._send(replies)
            for binding, raw in writes:
                command, answers = self._rtu.write(binding, raw, time.time())
                self._send(self._face.report(answers, time.time()))
                if command:
                    self._begin(command)

    def _publish(self, messages: Iterable[Inbound]) -> None:
        values = []
        for message in messages:
            carried = self._rtu.take(message) if isinstance(message, FieldMessage) else []
            if not carried and self._has_a_native_topic(message):
                super()._publish([message])
            values += carried
        if self._is_running:
            self._send(self._face.report(values, time.time()))

    def _has_a_native_topic(self, message: Inbound) -> bool:
        """Nothing reports a manual switch that has no point."""
        if isinstance(message, SwitchStatus):
            return not is_manual(self._field.network, message.device)
        return not (isinstance(message, Ack) and message.device in self._commanded)

    def _send(self, packets: Iterable[Packet]) -> None:
        for packet in packets:
            self.link.publish(packet.topic, packet.payload, qos=packet.qos, retain=packet.retain)
