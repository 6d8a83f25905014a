"""The broker and the wire between the field and the agent. It batches, delays, repeats, retains and drops."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from random import Random

from gridmend.control.events import Connected, Disconnected, Received, Sampled
from gridmend.gateways import Dialect, Packet, Translation, dialect_for
from gridmend.grid.network import Network
from gridmend.messages.inbound import FaultLocation, Inbound, Operator, SwitchStatus
from gridmend.messages.outbound import Command
from gridmend.messages.wire import parse_inbound, parse_outbound, payload_of, root, topic_of
from gridmend.sim.agenda import Agenda
from gridmend.sim.failures.dialects import DialectGateway
from gridmend.sim.failures.shell import Shell
from gridmend.sim.failures.transcript import Transcript

HOP_S = 0.01
DIALECT_TICK_S = 3.0  # its timers are short, so it needs a tick only after something has happened
PLAINLY_SKEWED_S = 120.0


class Link:
    def __init__(self, network: Network, shell: Shell, agenda: Agenda, log: Transcript, random: Random) -> None:
        self._network, self._shell, self._agenda, self._log, self._random = network, shell, agenda, log, random
        self.on_delivery: Callable[[Inbound, float], None] = lambda message, sent_s: None
        self.on_command: Callable[[Command], None] = lambda command: None
        self.delay_s = self.batch_s = self.repeats = 0.0  # the longest; the period; a chance
        self.is_connected = False
        self.skewed: set[str] = set()  # devices whose stamps have plainly disagreed with their arrival
        table = network.site.gateway
        self._gateway = DialectGateway(network, table, agenda.now_s) if table else None
        self._dialect: Dialect | None = None
        self._retained: dict[str, tuple[Packet, float]] = {}
        self._history: deque[tuple[Packet, float]] = deque(maxlen=150)
        self._batch: list[Inbound] = []
        self._newest_s: dict[str, float] = {}
        self._connections = 0
        self._in_order_s = self._ticks_s = 0.0
        self._command: Command | None = None

    def connect(self, *, is_new_process: bool = False) -> None:
        self.is_connected = True
        self._connections += 1
        self._shell.feed(Connected())
        for packet, sent_s in self._random.sample(list(self._retained.values()), len(self._retained)):
            self._hand_over(packet._replace(retain=True), sent_s)
        if is_new_process:
            self._dialect = dialect_for(self._network)
        if self._dialect:
            self._dialect.will(self._agenda.now_s)
            self._follow(self._dialect.connected(self._agenda.now_s), self._agenda.now_s)

    def disconnect(self, *, loses_retained: bool = False) -> None:
        self.is_connected = False
        if loses_retained:
            self._retained.clear()
        self._shell.feed(Disconnected())

    def publish(self, messages: Sequence[Inbound]) -> None:
        """From the field's gateway."""
        if not self.batch_s and not self._batch:
            for message in messages:
                self._encode([message], message.ts_s)
            return
        if messages and not self._batch:
            self._agenda.after(self._random.uniform(0, self.batch_s), self._send_batch)
        self._batch += messages

    def publish_natively(self, message: Inbound) -> None:
        packet = Packet(topic_of(self._network.name, message), payload_of(message))
        sent = packet, self._agenda.now_s
        if message.retain or isinstance(message, FaultLocation):
            self._retained[packet.topic] = sent
        if not isinstance(message, Operator):
            self._history.append(sent)
        self._carry_natively(*sent, self._delay_s())
        if self._random.random() < self.repeats:
            self._carry_natively(*sent, self._random.uniform(0, 30))

    def repeat_old_messages(self) -> None:
        """As a bridge does when it reconnects."""
        for packet, sent_s in self._random.sample(list(self._history), min(6, len(self._history))):
            self._carry_natively(packet, sent_s, self._delay_s())

    def send(self, command: Command) -> None:
        """From the agent."""
        self._command = command
        packet = Packet(topic_of(self._network.name, command), payload_of(command))
        translation = self._dialect.send(packet, command.ts_s) if self._dialect else Translation(commands=[packet])
        if self._dialect and self._dialect.samples(command.device):
            self._shell.feed(Sampled(command.command_id))
        self._agenda.after(0, partial(self._follow, translation, self._agenda.now_s))

    def _send_batch(self) -> None:
        batch, self._batch = self._batch, []
        self._encode(batch, self._agenda.now_s)

    def _encode(self, messages: Sequence[Inbound], stamp_s: float) -> None:
        packets, others = self._gateway.encode(messages, stamp_s) if self._gateway else ([], messages)
        self._carry_in_order(packets)
        for message in others:
            self.publish_natively(message)

    def _delay_s(self) -> float:
        return HOP_S + self._random.random() ** 3 * self.delay_s

    def _carry_in_order(self, packets: Sequence[Packet]) -> None:
        now_s = self._agenda.now_s
        for packet in packets:
            self._in_order_s = max(self._in_order_s + 1e-4, now_s + self._delay_s())
            self._carry(self._translate, packet, now_s, self._in_order_s - now_s)

    def _carry_natively(self, packet: Packet, sent_s: float, delay_s: float) -> None:
        def reach_the_standby(connection: int) -> None:
            if standby and connection == self._connections and (self.is_connected or standby.is_alone):
                standby.overhear(packet, sent_s)

        if (standby := self._shell.standby) and (self.is_connected or standby.is_alone):
            self._agenda.after(delay_s, partial(reach_the_standby, self._connections))
        self._carry(self._hand_over, packet, sent_s, delay_s)

    def _carry(self, deliver: Callable[[Packet, float], None], packet: Packet, sent_s: float, delay_s: float) -> None:
        def arrive(connection: int) -> None:
            if self.is_connected and connection == self._connections:
                deliver(packet, sent_s)

        if self.is_connected:
            self._agenda.after(delay_s, partial(arrive, self._connections))

    def _translate(self, packet: Packet, sent_s: float) -> None:
        if self._dialect:
            self._follow(self._dialect.receive(packet, self._agenda.now_s), sent_s)
            if self._ticks_s < self._agenda.now_s:
                self._ticks_s = self._agenda.now_s + DIALECT_TICK_S
                self._agenda.at(self._ticks_s, self._tick)

    def _tick(self) -> None:
        if self._dialect and self.is_connected:
            self._follow(self._dialect.tick(self._agenda.now_s), self._agenda.now_s)

    def _follow(self, translation: Translation, sent_s: float) -> None:
        for packet in translation.native:
            self._hand_over(packet, sent_s)
        for packet in translation.publish + translation.commands:
            self._reach_the_field(packet)

    def _reach_the_field(self, packet: Packet) -> None:
        if packet.topic.startswith(root(self._network.name)):
            if isinstance(command := parse_outbound(self._network.name, packet.topic, packet.payload), Command):
                self.on_command(command)
        elif self._gateway:
            writes, replies = self._gateway.receive(packet, self._agenda.now_s)
            self._carry_in_order(replies)
            for write in writes:
                if not self._command or write != (self._command.device, self._command.action):
                    self._log.fail("wrong-write", f"the gateway was told to {write[1]} {write[0]}")
                else:
                    self.on_command(self._command)

    def _hand_over(self, packet: Packet, sent_s: float) -> None:
        message = parse_inbound(self._network.name, packet.topic, packet.payload)
        self._log.note(lambda: _described(message, packet.retain, self._agenda.now_s))
        if isinstance(message, SwitchStatus) and message.ts_s > self._newest_s.get(message.device, 0.0):
            self._newest_s[message.device] = message.ts_s  # an older one may be no more than a late repeat
            is_prompt = not packet.retain and self._agenda.now_s - sent_s < 1 and not self._dialect
            if is_prompt and abs(message.ts_s - sent_s) > PLAINLY_SKEWED_S:
                self.skewed.add(message.device)
        self.on_delivery(message, sent_s)
        self._shell.feed(Received(message, packet.retain))


def _described(message: Inbound, is_retained: bool, now_s: float) -> str:
    fields = message.model_dump(exclude={"ts", "device", "by"}, exclude_none=True)
    usual = {("remote", True), ("tagged", False)}
    values = " ".join(f"{name}={value}" for name, value in fields.items() if (name, value) not in usual)
    stamp = f" (ts {message.ts_s - now_s:+.1f} s)" if abs(message.ts_s - now_s) > 0.1 else ""
    return f"    -> {message.topic} {message.device or ''} {values}{stamp}{' retained' * is_retained}"
