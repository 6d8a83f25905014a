"""The agent's side of the bus: arrivals become the controller's events, and its messages go out now or never."""

import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby

import structlog

from gridmend.control.events import (
    Claimed,
    Connected,
    Disconnected,
    Event,
    GatewaysOffline,
    Inhibited,
    Permitted,
    Received,
    Sampled,
)
from gridmend.gateways import Dialect, Packet, Translation, dialect_for
from gridmend.grid.network import Network
from gridmend.messages import wire
from gridmend.messages.base import timestamp
from gridmend.messages.inbound import Measurement
from gridmend.messages.outbound import (
    AgentStatus,
    Command,
    Notice,
    Outbound,
    ReadinessReport,
    Replica,
    StandbyStatus,
    Telemetry,
)
from gridmend.service.broker import Broker
from gridmend.service.channel import Arrival, Channel, Item
from gridmend.service.inbox import Inbox
from gridmend.service.link import Message
from gridmend.service.metrics import Metrics
from gridmend.service.standby.claim import Claim
from gridmend.service.standby.presence import Presence, Succession
from gridmend.service.standby.replica import Overheard, mark_of

MAX_GATEWAY_PAYLOAD_BYTES = 4 * 2**20  # a batch or a birth certificate lists a whole substation

CLAIM_WAIT_S = 5.0  # after this, an agent that could not claim the site at least watches it, and says so
ACKNOWLEDGEMENT_S = 3.0

Tidings = Event | Notice | Succession
News = Iterator[Tidings]

log = structlog.get_logger()


class Bus:
    """Up to four connections: the native topics, measurements, a gateway dialect's topics, and the commander's.

    Measurements have their own, so a flood of them queues up behind nothing that matters, at the broker or here.
    A dialect has its own because it may need a last will, and a connection has only one.
    """

    def __init__(self, network: Network, broker: Broker, inbox: Inbox[Item], presence: Presence, metrics: Metrics):
        self.is_connected = False  # as the controller has been told
        self.offline_gateways: tuple[str, ...] = ()  # the same
        self.overheard = Overheard()
        self._site_name, self._presence, self._metrics = network.name, presence, metrics
        self._dialect = dialect_for(network)
        self._dialect_lock = threading.Lock()  # the link's thread asks it for the will
        self._subscribed_s: float | None = None
        self._stands_by = self._lacks_claim = self._has_dialect_begun = False
        self._told_epoch = 0
        self._last_heard: int | None = None
        replicates = network.site.policy.replicate
        of_agents = (AgentStatus, Replica, StandbyStatus) if replicates else (AgentStatus,)
        self._agents_topics = [wire.topic_filter(network.name, model) for model in of_agents]
        filters = {model: wire.topic_filter(network.name, model) for model in wire.INBOUND.values()}
        channel = partial(Channel, broker, inbox=inbox, metrics=metrics, max_payload_bytes=wire.MAX_PAYLOAD_BYTES)
        self._meters = channel("meters", [filters.pop(Measurement)], is_lossy=True)
        native, replica = [*self._agents_topics, *filters.values()], wire.topic_filter(network.name, Replica)
        self._native = self._gateway = channel("agent", native, large_topic=replica)
        self._vital = [self._native]
        if self._dialect:
            topics, large = self._dialect.subscriptions, MAX_GATEWAY_PAYLOAD_BYTES
            self._gateway = channel(
                "gateway", topics, max_payload_bytes=large, will=self._gateway_will, is_dialect=True
            )
            self._vital.append(self._gateway)
        self._links = [channel.link for channel in (self._meters, *self._vital)]
        wake = partial(inbox.put, Arrival(self._native, "wake"))
        self._claim = Claim(network.name, presence, self._native.link, wake, replicates=replicates)

    @property
    def is_alive(self) -> bool:
        return all(link.is_alive for link in self._links)

    def start(self) -> None:
        for link in self._links:
            link.start()

    def close(self) -> None:
        if self._subscribed_s is not None:
            if will := self._gateway_will():
                self._gateway.link.publish(will.topic, will.payload, qos=1, retain=will.retained)
            self._claim.resign(time.time())
        self._claim.let_go()
        for link in self._links:
            link.close()

    def _gateway_will(self) -> Message | None:
        """A standby has none: its end must not be taken for that of the active agent."""
        with self._dialect_lock:
            will = self._dialect.will(time.time()) if self._dialect and not self._presence.rival else None
        return Message(will.topic, will.payload, will.retain) if will else None

    # Inward

    def news_of(self, arrival: Arrival, now_s: float) -> News:
        channel, what = arrival
        if isinstance(what, Message):
            if channel is self._native and what.topic in self._agents_topics:
                yield from self._hear_agent(what, now_s)
            elif self.is_connected or channel.is_lossy:
                yield from self._read(channel, what, now_s)
            elif not channel.hold(what):
                yield from self._overflow(now_s)
        elif what == "up":
            self._come_up(channel, now_s)
        elif what == "down":
            channel.went_down()
            if self._subscribed_s is not None:
                yield from self.read_field_again()
            yield from self._salvage(channel, now_s)
        elif what == "overflow":
            yield from self._overflow(now_s)

    def _come_up(self, channel: Channel, now_s: float) -> None:
        channel.is_up = True
        for link in self._links:
            link.hurry()
        if all(vital.is_up for vital in self._vital):
            self._subscribed_s = now_s
            self._presence.renew(now_s)

    def tick(self, now_s: float) -> News:
        """Call after each batch of arrivals."""
        if self._subscribed_s is None:
            return
        presence = self._presence
        if succession := presence.take_over_if_due(now_s):
            log.warning("taking_over", silent_agent=succession.predecessor, lacks=succession.lacks)
            yield from self.read_field_again()  # for the retained statuses, and to set the dialect's will
            yield succession
            self._stands_by, self._lacks_claim, self.overheard = False, False, Overheard()
            yield Permitted("second-agent")
        elif presence.rival and not self._stands_by:
            yield from self._stand_by()
        elif self._claim.is_cut_off:
            yield from self.read_field_again()
        else:
            self._claim.tick(now_s)
            is_settled = presence.rival or self._claim.holds(now_s) or abs(now_s - self._subscribed_s) > CLAIM_WAIT_S
            if is_settled and not self.is_connected:
                yield from self._connect(now_s)
            yield from self.review_claim(now_s)
            if self._dialect and self.is_connected:
                with self._dialect_lock:
                    translation = self._dialect.tick(now_s)
                yield from self._apply(translation, now_s)

    def review_claim(self, now_s: float) -> News:
        """Call before each batch too, so that the controller decides on no command that could not leave."""
        if not self.is_connected:
            return
        if self._claim.is_cut_off:
            yield from self.read_field_again()
            return
        presence, holds = self._presence, self._claim.holds(now_s)
        if holds and presence.epoch != self._told_epoch:
            self._told_epoch = presence.epoch
            yield Claimed(presence.epoch, presence.instance)
        if (lacks_claim := not (holds or presence.rival)) != self._lacks_claim:
            self._lacks_claim = lacks_claim
            reason = "this agent's claim on the site does not come back from the broker"
            yield Inhibited("claim-lost", reason) if lacks_claim else Permitted("claim-lost")

    def _stand_by(self) -> News:
        self._stands_by = True
        log.warning("standing_by", active_agent=self._presence.rival)
        yield from self.read_field_again()  # to be rid of the wills
        yield Inhibited("second-agent", f"another agent ({self._presence.rival}) has this site, and this one stands by")

    def read_field_again(self) -> News:
        """Give up the present view of the field, and connect anew for the retained statuses."""
        self.is_connected, self._subscribed_s = False, None
        self._claim.let_go()
        for channel in self._vital:
            if channel.is_up:
                channel.is_up = False
                channel.link.reconnect()
        yield Disconnected()

    def _connect(self, now_s: float) -> News:
        self.is_connected = True
        log.info("connected", broker=self._native.link.broker.url, mqtt_version=self._native.link.mqtt_version)
        yield Connected()
        yield from self.review_claim(now_s)
        for message in self._native.release():
            yield from self._read(self._native, message, now_s)
        if self._dialect and self.is_connected:
            yield from self._connect_dialect(self._dialect, now_s)
            for is_stored, messages in groupby(self._gateway.release(), key=lambda message: message.retained):
                if is_stored:
                    with self._dialect_lock:
                        translation = self._dialect.receive_stored(map(_packet, messages), now_s)
                    yield from self._apply(translation, now_s)
                else:
                    for message in messages:
                        yield from self._read(self._gateway, message, now_s)

    def _connect_dialect(self, dialect: Dialect, now_s: float) -> News:
        self._has_dialect_begun = True
        with self._dialect_lock:
            translation = dialect.connected(now_s, self.offline_gateways)
        yield from self._apply(translation, now_s)

    def _salvage(self, channel: Channel, now_s: float) -> News:
        """What a connection brought before it broke may hold a trip, which nobody will send again."""
        if held := channel.release():
            if self._dialect and channel is self._gateway and not self._has_dialect_begun:
                yield from self._connect_dialect(self._dialect, now_s)  # it must know which gateways are offline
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
                translation = self._dialect.receive(_packet(message), now_s)
            yield from self._apply(translation, now_s)
            return
        for event in self._parse(message):
            if channel is self._native and not message.retained:
                self._last_heard = mark_of(message.topic, message.payload)
                if self._presence.rival:
                    self.overheard.add(event.message, self._last_heard, now_s, self._presence.rival_heard_s)
            yield event

    def _parse(self, message: Message) -> Iterator[Received]:
        try:
            inbound = wire.parse_inbound(self._site_name, message.topic, message.payload)
        except wire.MessageError as error:
            self._metrics.drop("malformed", message.topic, str(error))
        else:
            yield Received(inbound, message.retained)

    def _hear_agent(self, message: Message, now_s: float) -> News:
        try:
            heard = wire.parse_outbound(self._site_name, message.topic, message.payload)
        except wire.MessageError as error:
            self._metrics.drop("malformed", message.topic, str(error))
            return
        if isinstance(heard, AgentStatus | Replica | StandbyStatus):
            self._presence.hear(heard, now_s, retained=message.retained)
        if self._presence.rival and self.is_connected and not self._stands_by:
            yield from self._stand_by()

    def _apply(self, translation: Translation, now_s: float) -> News:
        for packet in translation.publish if self._gateway.is_unbroken and self.is_connected else ():
            # A standby asks for births, so as to tell a new lockout from an old one, but leaves nothing at the broker.
            if not (self._presence.rival and packet.retain):
                self._gateway.link.publish(packet.topic, packet.payload, qos=packet.qos, retain=packet.retain)
        for packet in translation.commands:
            self._command(packet)
        if self._dialect and (offline := tuple(sorted(self._dialect.offline))) != self.offline_gateways:
            self.offline_gateways = offline
            yield GatewaysOffline(offline)
        for notice in () if self._presence.rival else translation.notices:
            yield Notice(ts=timestamp(now_s), code=notice.code, severity=notice.severity, text=notice.text)
        for packet in translation.native:
            yield from self._parse(Message(packet.topic, packet.payload, packet.retain))

    # Outward

    @property
    def may_command(self) -> bool:
        """False also for a gap that still waits in the inbox: the view from before it decides nothing."""
        is_whole = self.is_connected and all(channel.is_unbroken for channel in self._vital)
        return is_whole and self._claim.holds(time.time())

    def replicate(self, checkpoint: Callable[[], str], now_s: float) -> bool:
        """Hand the state to the broker, if this agent is the one that commands."""
        if is_commander := self.may_command and self._told_epoch == self._presence.epoch:
            self._claim.replicate(checkpoint, self._last_heard, now_s)
        return is_commander

    def is_acknowledged(self) -> bool:
        """Wait for the broker to answer all that it has been handed."""
        return self._claim.link.flush(ACKNOWLEDGEMENT_S)

    def send(self, command: Command, now_s: float) -> list[Tidings] | None:
        """What a dialect has to say at once, or None if the command did not go out. It never will."""
        expires_s = command.expires_at.timestamp()
        if not self.may_command or now_s >= expires_s:
            return None
        packet = Packet(wire.topic_of(self._site_name, command), wire.payload_of(command), expires_s=expires_s)
        if not self._dialect:
            return [] if self._command(packet) else None
        with self._dialect_lock:
            translation = self._dialect.send(packet, now_s)
        sampled = [Sampled(command.command_id)] if self._dialect.samples(command.device) else []
        return [*sampled, *self._apply(translation, now_s)]

    def _command(self, packet: Packet) -> bool:
        """The one way out for whatever moves a device, an operate that follows its select included."""
        left_s = packet.expires_s - time.time()
        return (
            self.may_command and left_s > 0 and self._claim.link.publish(packet.topic, packet.payload, expiry_s=left_s)
        )

    def publish(self, message: Outbound) -> bool:
        """Anything but a command. A standby says only that it is one."""
        if self._presence.rival and not (isinstance(message, Notice) and message.code == "second-agent"):
            return False
        return self.is_connected and self._claim.publish(message)

    def publish_bulletin(self, message: ReadinessReport | Telemetry) -> bool:
        """On the measurements' connection, so that neither its size nor a broker's refusal holds up a command."""
        topic, payload = wire.topic_of(self._site_name, message), wire.payload_of(message)
        return self.may_command and self._meters.link.publish(topic, payload, qos=1, retain=True)


def _packet(message: Message) -> Packet:
    return Packet(message.topic, message.payload, 0, message.retained, message.may_be_replay, message.is_too_large)
