"""What the service needs of a gateway dialect. A dialect is pure: packets and the time in, packets out."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol


class Packet(NamedTuple):
    """One MQTT message."""

    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False  # on receipt: the broker had stored it before the subscription
    may_be_replay: bool = False  # on receipt: its sender may have had it retained, so a bridge may be repeating it
    is_too_large: bool = False  # on receipt: its payload was left out
    expires_s: float = 0.0  # of a command: it must not leave after this


class Notice(NamedTuple):
    """Something about a gateway that an operator should hear of."""

    code: str
    text: str
    severity: Literal["info", "warning"] = "warning"


@dataclass
class Translation:
    native: list[Packet] = field(default_factory=list)
    """Messages of the native contract, to be handled in order as if the broker had delivered them."""
    publish: list[Packet] = field(default_factory=list)
    """For the gateway, and operating nothing. They go out at once or never: none may wait for a reconnect."""
    commands: list[Packet] = field(default_factory=list)
    """The same, but these operate or select a device."""
    notices: list[Notice] = field(default_factory=list)

    def extend(self, other: "Translation") -> None:
        self.native += other.native
        self.publish += other.publish
        self.commands += other.commands
        self.notices += other.notices


class Dialect(Protocol):
    """Every `now_s` is in seconds since the Unix epoch. No method raises on what a gateway sends."""

    @property
    def subscriptions(self) -> tuple[str, ...]:
        """The gateway's topic filters."""

    @property
    def offline(self) -> frozenset[str]:
        """The gateways that are known to be offline. It must outlive the process, to be given to `connected`."""

    def samples(self, device: str) -> bool:
        """Whether the device's position is only sampled, so that it may move and move back unseen."""

    def will(self, now_s: float) -> Packet | None:
        """The last will of the connection that is about to be made, if the dialect needs one.

        It is also what to publish before a clean disconnect.
        """

    def connected(self, now_s: float, offline: Collection[str] = ()) -> Translation:
        """Call on every connection, once subscribed. The values from the last one are forgotten."""

    def receive(self, packet: Packet, now_s: float) -> Translation:
        """Translates what arrived on one of `subscriptions`."""

    def receive_stored(self, packets: Iterable[Packet], now_s: float) -> Translation:
        """Translates retained messages as one report, so that no point counts as unknown for coming later."""

    def send(self, packet: Packet, now_s: float) -> Translation:
        """Translates a native command. If its device has no points, `commands` is that packet itself."""

    def tick(self, now_s: float) -> Translation:
        """Call at least once a second while connected."""
