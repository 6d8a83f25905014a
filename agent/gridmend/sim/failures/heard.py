"""What has been delivered to the agent, and when. It says nothing of what the agent made of it."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Literal

from gridmend.messages.inbound import (
    Ack,
    DerStatus,
    FaultIndicator,
    FaultLocation,
    Inbound,
    SwitchStatus,
    SwitchTrip,
    TapStatus,
    VoltageStatus,
)

Fact = Literal[
    "open",
    "closed",
    "unknown",
    "lockout",
    "relay-opened",
    "fault-current",
    "not-all-open",
    "tagged",
    "local",
    "derated",
    "live-both-sides",
    "rejected",
    "failed",
    "located",
    "newly-located",
    "cleared",
    "flag-up",
    "newly-up",
    "flag-down",
]


class Heard:
    def __init__(self, latching: Collection[str]) -> None:
        self._latching = latching  # the other indicators speak once for each fault, and never say that they have reset
        self._times: dict[tuple[str, Fact], list[tuple[float, float]]] = defaultdict(list)  # sent and arrived
        self._standing: set[tuple[str, str]] = set()  # flags and locations, to tell news from a repeat

    def take(self, message: Inbound, sent_s: float, now_s: float) -> None:
        for fact in self._facts(message):
            self._times[message.device or "", fact].append((sent_s, now_s))

    def arrival_s(self, device: str, fact: Fact, since_s: float) -> float:
        """When the first report of it arrived that was sent at `since_s` or later; infinity if none has."""
        times = self._times.get((device, fact), ())
        return next((arrived_s for sent_s, arrived_s in times if sent_s >= since_s), math.inf)

    def has(self, device: str, fact: Fact, since_s: float) -> bool:
        return self.arrival_s(device, fact, since_s) < math.inf

    def last_sent_s(self, device: str, fact: Fact, by_s: float) -> float:
        times = self._times.get((device, fact), ())
        return max((sent_s for sent_s, arrived_s in times if arrived_s <= by_s), default=-math.inf)

    def arrived(self, fact: Fact, from_s: float, to_s: float) -> set[str]:
        """The devices of which it was reported in this span."""
        return {
            device
            for (device, kind), times in self._times.items()
            if kind == fact and any(from_s <= arrived_s <= to_s for _, arrived_s in times)
        }

    def _facts(self, message: Inbound) -> Iterator[Fact]:
        match message:
            case SwitchTrip() | SwitchStatus():
                yield from _switch_facts(message)
            case TapStatus():
                yield from _those({"tagged": message.tagged, "local": message.remote is False})
            case DerStatus():
                yield from _those({"closed": message.running, "open": message.running is False})
                yield from _those({"tagged": message.tagged, "local": message.available is False})
                yield from _those({"derated": message.p_max_kw})
            case VoltageStatus():
                yield from _those({"live-both-sides": message.side1 == message.side2 == "live"})
            case Ack():
                yield from _those({"rejected": message.result == "rejected", "failed": message.result == "failed"})
            case FaultLocation():
                yield message.state
                yield from _those({"newly-located": self._rises(message, message.state == "located")})
            case FaultIndicator():
                yield "flag-up" if message.seen else "flag-down"
                is_news = self._rises(message, message.seen) or message.device not in self._latching
                yield from _those({"newly-up": message.seen and is_news})

    def _rises(self, message: FaultLocation | FaultIndicator, stands: bool) -> bool:
        key = message.topic, message.device
        stood = key in self._standing
        (self._standing.add if stands else self._standing.discard)(key)
        return stands and not stood


def _switch_facts(message: SwitchTrip | SwitchStatus) -> Iterator[Fact]:
    yield from _those({"lockout": message.lockout, "not-all-open": message.single_pole})
    yield from _those({"fault-current": message.cause == "fault", "relay-opened": message.cause})
    if isinstance(message, SwitchTrip):
        yield "open"
        return
    yield from _those({"tagged": message.tagged, "local": message.remote is False})
    yield from _those({"not-all-open": message.lockout and message.state == "closed"})
    if message.state:
        yield message.state


def _those(facts: dict[Fact, object]) -> list[Fact]:
    return [fact for fact, holds in facts.items() if holds]
