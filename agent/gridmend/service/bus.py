"""The agent's side of the bus: arrivals become the controller's events, and its messages go out now or never."""

import threading
import time
from collections.abc import Iterator

import structlog

from gridmend.control.events import (
    Connected,
    Disconnected,
    Event,
    GatewaysOffline,
    Inhibited,
    Permitted,
    Received,
    Sampled,
)
from gridmend.gateways import Packet, Translation, dialect_for
from gridmend.grid.network import Network
from gridmend.messages import wire
from gridmend.messages.base import timestamp
from gridmend.messages.inbound import Measurement
from gridmend.messages.outbound import AgentStatus, Command, Notice, Outbound
from gridmend.service.broker import Broker
from gridmend.service.channel import Arrival, Channel, Item
from gridmend.service.inbox import Inbox
from gridmend.service.link import Message
from gridmend.service.metrics import Metrics
from gridmend.service.presence import Presence

MAX_GATEWAY_PAYLOAD_BYTES = 4 * 2**20  # a batch or a birth certificate lists a whole substation

News = Iterator[Event | Notice]

log = structlog.get_logger()


class Bus:
    """Up to three connections: the native topics, measurements, and a gateway dialect's topics.

    Measurements have their own, so a flood of them queues up behind nothing that matters, at the broker or here.
    A dialect has its own because it may need a last will, and a connection has only one.
    """

    def __init__(self, network: Network, broker: Broker, inbox: Inbox[Item], presence: Presence, metrics: Metrics):
        self.is_connected = False
        self.offline_gateways: tuple[str, ...] = ()  # as the controller has them
        self._site_name, self._presence, self._metrics = network.name, presence, metrics
        self._agent_topic = wire.topic_filter(network.name, AgentStatus)
        self._dialect = dialect_for(network)
        self._dialect_lock = threading.Lock()  # the link's thread asks it for the will
        filters = {model: wire.topic_filter(network.name, model) for model in (*wire.INBOUND.values(), AgentStatus)}
        flood, limit = [filters.pop(Measurement)], wire.MAX_PAYLOAD_BYTES
        self._native = self._gateway = Channel(
            broker, "agent", list(filters.values()), inbox, metrics, max_payload_bytes=limit, will=self._will
        )
        self._vital = [self._native]
        if self._dialect:
            topics, large = self._dialect.subscriptions, MAX_GATEWAY_PAYLOAD_BYTES
            self._gateway = Channel(
                broker,
                "gateway",
                topics,
                inbox,
                metrics,
                max_payload_bytes=large,
                will=self._gateway_will,
                is_dialect=True,
            )
            self._vital.append(self._gateway)
        meters = Channel(broker, "meters", flood, inbox, metrics, max_payload_bytes=limit, is_lossy=True)
        self._links = [channel.link for channel in (meters, *self._vital)]

    @property
    def is_alive(self) -> bool:
        return all(link.is_alive for link in self._links)

    def start(self) -> None:
        for link in self._links:
            link.start()

    def close(self) -> None:
        if self.is_connected:
            for channel, will in ((self._gateway, self._gateway_will()), (self._native, self._will())):
                if will:
                    channel.link.publish(will.topic, will.payload, qos=1, retain=will.retained)
        for link in self._links:
            link.close()

    def _will(self) -> Message | None:
        """A second agent has none: its end must not be taken for that of the first."""
        offline = self._presence.status(time.time(), online=False)
        return None if self._presence.rival else Message(self._agent_topic, wire.payload_of(offline), retained=True)

    def _gateway_will(self) -> Message | None:
        with self._dialect_lock:
            will = self._dialect.will(time.time()) if self._dialect and not self._presence.rival else None
        return Message(will.topic, will.payload, will.retain) if will else None

    # Inward

    def news_of(self, arrival: Arrival, now_s: float) -> News:
        channel, what = arrival
        if isinstance(what, Message):
            if self.is_connected or channel.is_lossy:
                yield from self._read(channel, what, now_s)
            elif not channel.hold(what):
                yield from self._overflow(now_s)
        elif what == "up":
            channel.is_up = True
            for link in self._links:
                link.hurry()
            if all(vital.is_up for vital in self._vital):
                yield from self._connect(now_s)
        elif what == "down":
            channel.went_down()
            if self.is_connected:
                yield from self.read_field_again()
            yield from self._salvage(channel, now_s)
        else:
            yield from self._overflow(now_s)

    def tick(self, now_s: float) -> News:
        if not self.is_connected:
            return
        rival = self._presence.rival
        if announcement := self._presence.tick(now_s):
            self.publish(announcement)
        if rival and not self._presence.rival:
            log.warning("taking_over", silent_agent=rival)
            yield from self.read_field_again()
            yield Permitted("second-agent")
        elif self._dialect:
            with self._dialect_lock:
                translation = self._dialect.tick(now_s)
            yield from self._apply(translation, now_s)

    def read_field_again(self) -> News:
        """Give up the present view of the field, and connect anew for the retained statuses."""
        self.is_connected = False
        for channel in self._vital:
            if channel.is_up:
                channel.is_up = False
                channel.link.reconnect()
        yield Disconnected()

    def _connect(self, now_s: float) -> News:
        self.is_connected = True
        self._presence.connected(now_s)
        log.info("connected", broker=self._native.link.broker.url, mqtt_version=self._native.link.mqtt_version)
        yield Connected()
        for message in self._native.release():
            yield from self._read(self._native, message, now_s)
        if self._dialect and self.is_connected:
            with self._dialect_lock:
                translation = self._dialect.connected(now_s, self.offline_gateways)
            yield from self._apply(translation, now_s)
            for message in self._gateway.release():
                yield from self._read(self._gateway, message, now_s)

    def _salvage(self, channel: Channel, now_s: float) -> News:
        """What a connection brought before it broke may hold a trip, which nobody will send again."""
        if held := channel.release():
            for message in held:
                yield from self._read(channel, message, now_s)
            yield Disconnected()

    def _overflow(self, now_s: float) -> News:
        text = "Messages came faster than the agent could take them, and some were lost. It reads the field again."
        yield Notice(ts=timestamp(now_s), code="backlog-overflow", severity="alarm", text=text)
        yield from self.read_field_again()
        for channel in self._vital:
            yield from self._salvage(channel, now_s)

    def _read(self, channel: Channel, message: Message, now_s: float) -> News:
        if self._dialect and channel is self._gateway:
            with self._dialect_lock:
                translation = self._dialect.receive(Packet(message.topic, message.payload, 0, *message[2:]), now_s)
            yield from self._apply(translation, now_s)
        elif message.topic == self._agent_topic:
            yield from self._hear_agent(message, now_s)
        else:
            yield from self._parse(message)

    def _parse(self, message: Message) -> News:
        try:
            inbound = wire.parse_inbound(self._site_name, message.topic, message.payload)
        except wire.MessageError as error:
            self._metrics.drop("malformed", message.topic, str(error))
        else:
            yield Received(inbound, message.retained)

    def _hear_agent(self, message: Message, now_s: float) -> News:
        try:
            status = AgentStatus.model_validate_json(message.payload)
        except ValueError:
            self._metrics.drop("malformed", message.topic, "it is not an agent's status")
            return
        had_rival = self._presence.rival is not None
        self._presence.hear(status, now_s, retained=message.retained)
        if self._presence.rival and not had_rival:
            yield Inhibited("second-agent", f"another agent ({self._presence.rival}) is running for this site")
            yield from self.read_field_again()  # to be rid of the will

    def _apply(self, translation: Translation, now_s: float, expiry_s: float | None = None) -> News:
        if self._gateway.is_unbroken and self.is_connected and not self._presence.rival:
            for topic, payload, qos, retain, *_ in translation.publish + translation.commands:
                self._gateway.link.publish(
                    topic, payload, qos=qos, retain=retain, expiry_s=None if retain else expiry_s
                )
        if self._dialect and (offline := tuple(sorted(self._dialect.offline))) != self.offline_gateways:
            self.offline_gateways = offline
            yield GatewaysOffline(offline)
        for notice in translation.notices:
            yield Notice(ts=timestamp(now_s), code=notice.code, severity=notice.severity, text=notice.text)
        for packet in translation.native:
            yield from self._parse(Message(packet.topic, packet.payload, packet.retain))

    # Outward

    @property
    def may_command(self) -> bool:
        """False also for a gap that still waits in the inbox: the view from before it decides nothing."""
        return self.is_connected and not self._presence.rival and all(channel.is_unbroken for channel in self._vital)

    def send(self, command: Command, now_s: float) -> list[Event | Notice] | None:
        """What a dialect has to say at once, or None if the command did not go out. It never will."""
        left_s = command.expires_at.timestamp() - now_s
        if not self.may_command or left_s <= 0:
            return None
        packet = Packet(wire.topic_of(self._site_name, command), wire.payload_of(command))
        if not self._dialect:
            return [] if self._native.link.publish(packet.topic, packet.payload, expiry_s=left_s) else None
        with self._dialect_lock:
            translation = self._dialect.send(packet, now_s)
        sampled = [Sampled(command.command_id)] if self._dialect.samples(command.device) else []
        return [*sampled, *self._apply(translation, now_s, left_s)]

    def publish(self, message: Outbound) -> bool:
        """Anything but a command. A second agent says only that it is one."""
        if self._presence.rival and not (isinstance(message, Notice) and message.code == "second-agent"):
            return False
        topic, payload = wire.topic_of(self._site_name, message), wire.payload_of(message)
        return self.is_connected and self._native.link.publish(topic, payload, qos=1, retain=message.retain)
