"""What differs between dialects: how points travel. What the points mean is the same in all."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from gridmend.gateways.bindings import Binding
from gridmend.gateways.dialect import Notice, Packet
from gridmend.grid.gateway import Raw
from gridmend.messages.outbound import Command


class Sample(NamedTuple):
    """One report of one point."""

    binding: Binding
    raw: Raw | None  # None for bad quality, and when the gateway is gone
    ts_s: float | None = None  # None if the report has no time
    is_retained: bool = False  # it tells how things stand, not that something has just happened
    command_id: str | None = None


@dataclass
class Heard:
    samples: list[Sample] = field(default_factory=list)
    replies: list[Packet] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)


class UnwritableError(Exception):
    """The point cannot be written now, and nothing was sent."""


class NotYetWritableError(UnwritableError):
    """The gateway is proving that it is alive, and the write may be tried again in a moment."""


class PointProtocol(Protocol):
    """The methods are those of `Dialect`, in terms of points. Each point's samples come in the order they happened."""

    @property
    def subscriptions(self) -> tuple[str, ...]: ...

    @property
    def offline(self) -> frozenset[str]: ...

    def will(self, now_s: float) -> Packet | None: ...

    def connected(self, now_s: float, offline: Collection[str]) -> Heard: ...

    def read(self, packet: Packet, now_s: float) -> Heard: ...

    def write(self, binding: Binding, raw: Raw, command: Command, now_s: float) -> Packet: ...

    def tick(self, now_s: float) -> Heard: ...
