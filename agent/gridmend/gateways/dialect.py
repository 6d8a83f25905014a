"""What the service needs of a gateway dialect. A dialect is pure: packets and the time in, packets out."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol


class Packet(NamedTuple):
    """One MQTT message."""

    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False


class Notice(NamedTuple):
    """Something about a gateway that an operator should hear of."""

    code: str
    text: str


@dataclass
class Translation:
    native: list[Packet] = field(default_factory=list)
    """Messages of the native contract, to be handled in order as if the broker had delivered them."""
    publish: list[Packet] = field(default_factory=list)
    """For the gateway. They go out at once or never: none may wait for a reconnect."""
    notices: list[Notice] = field(default_factory=list)

    def extend(self, other: "Translation") -> None:
        self.native += other.native
        self.publish += other.publish
        self.notices += other.notices


class Dialect(Protocol):
    """Every `now_s` is in seconds since the Unix epoch. No method raises on what a gateway sends."""

    @property
    def subscriptions(self) -> tuple[str, ...]:
        """The gateway's topic filters."""

    def will(self, now_s: float) -> Packet | None:
        """The last will of the connection that is about to be made, if the dialect needs one.

        It is also what to publish before a clean disconnect.
        """

    def connected(self, now_s: float) -> Translation:
        """Call on every connection, once subscribed. All that was learnt on the last one is forgotten."""

    def receive(self, packet: Packet, now_s: float) -> Translation:
        """Translates what arrived on one of `subscriptions`."""

    def send(self, packet: Packet, now_s: float) -> Translation:
        """Translates a native command. If its device has no points, `publish` is that packet itself."""

    def tick(self, now_s: float) -> Translation:
        """Call at least once a second while connected."""
