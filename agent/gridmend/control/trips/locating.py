"""Which flags and locations belong to a trip, and where they put its fault (rule 9)."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Protocol, Self

from gridmend.control.facts.clocks import MAX_TRIP_AGE_S, Stamp
from gridmend.control.facts.faults import Faults, Indicator
from gridmend.control.trips.indicators import element_for, suspect_zones
from gridmend.control.turn import Turn
from gridmend.grid.laterals import laterals
from gridmend.grid.network import Network
from gridmend.messages.inbound import Cause

RECLOSING_S = 120.0  # the longest that a reclose sequence takes, or that a lowered flag is taken not to have reset
INDICATOR_WAIT_S = 2.0  # from the first flag, for the others
OVERTAKING_S = 1.0  # a lowered flag may arrive this long before the news of its trip


class Trip(Protocol):
    device: str
    began_s: float
    at_s: float
    heard_s: float
    area: dict[int, str | None]
    zones: set[int]
    cause: Cause | None

    @property
    def is_cycling(self) -> bool: ...


@dataclass
class Evidence:
    spent_s: float  # what is dated this early belongs to an earlier trip
    earliest_s: float  # the trip's own `ts`
    first_heard_s: float
    flags: dict[str, bool] = field(default_factory=dict)
    first_flag_s: float | None = None
    suspects: set[str] = field(default_factory=set)  # an element for each zone that the flags do not rule out
    located: dict[str, float] = field(default_factory=dict)  # the faults that explain it, each with its `since_s`
    inside: dict[str, float] = field(default_factory=dict)  # those, and any others that have stood in its zones

    @classmethod
    def since(cls, spent_s: float, trip: Stamp) -> Self:
        return cls(spent_s, trip.earliest_s, trip.came_s)

    @property
    def explains(self) -> bool:
        """Whether a fault has been found for the trip, repaired since or not."""
        return bool(self.located or self.suspects)

    def standing(self, faults: Faults, *, explaining: bool = False) -> set[str]:
        known = self.located if explaining else self.inside
        return self.suspects | {element for element, since_s in known.items() if _stands(faults, element, since_s)}

    def repaired(self, faults: Faults) -> set[str]:
        return self.inside.keys() - self.standing(faults)

    def withdraw(self, element: str) -> None:
        """It was never faulted, so it explains nothing and has not been repaired."""
        self.located.pop(element, None)
        self.inside.pop(element, None)

    def narrow_to(self, network: Network, zones: Collection[int]) -> None:
        for known in (self.located, self.inside):
            for element in [element for element in known if network.zones_of(element).isdisjoint(zones)]:
                del known[element]

    def spend_flags_of_a_fault_in(self, network: Network, zones: Collection[int], until_s: float) -> None:
        """These zones were cut off before the last shot. Flags raised on the way to them say nothing of that shot."""
        signs = (*self.located, *(name for name, is_raised in self.flags.items() if is_raised))
        if any(not network.zones_of(name).isdisjoint(zones) for name in signs):
            self.flags, self.first_flag_s, self.suspects = {}, None, set()
            self.spent_s = max(self.spent_s, until_s)

    def gather(self, turn: Turn, trip: Trip, faults: Faults, *, is_fault: bool) -> None:
        network = turn.network
        for element in faults.standing:
            fault = faults.known[element]
            if not trip.zones.isdisjoint(network.zones_of(element)):
                self.inside[element] = fault.since_s
                if is_fault and fault.located and self._belongs(turn, trip, fault.located):
                    self.located[element] = fault.since_s
        if is_fault:
            self._gather_flags(turn, trip, faults.indicators)
            self._infer(turn, trip)
            self._take_repair(turn, trip, faults)

    def _belongs(self, turn: Turn, trip: Trip, stamp: Stamp) -> bool:
        is_spent = stamp.earliest_s <= max(self.spent_s, self.earliest_s - MAX_TRIP_AGE_S)
        return not is_spent and stamp.came_s >= trip.began_s - turn.policy.ack_timeout_s

    def _gather_flags(self, turn: Turn, trip: Trip, indicators: Mapping[str, Indicator]) -> None:
        """A flag that has been raised for this trip stays so, though the indicator resets."""
        for name, flag in indicators.items():
            if trip.zones.isdisjoint(turn.network.zones_of(name)):
                continue
            if flag.raised and self._belongs(turn, trip, flag.raised):
                self.flags[name] = True
            elif self._saw_nothing(turn, trip, flag):
                self.flags.setdefault(name, False)
        if self.flags and self.first_flag_s is None:
            self.first_flag_s = turn.now_s

    def _saw_nothing(self, turn: Turn, trip: Trip, flag: Indicator) -> bool:
        stamp = flag.lowered
        if flag.seen or not stamp or not self._belongs(turn, trip, stamp) or stamp.came_s > trip.at_s + RECLOSING_S:
            return False
        if flag.is_polled:  # a poll from before the fault says nothing, nor does a flag that was still up from the last
            return flag.reset_s < trip.began_s <= stamp.earliest_s
        return stamp.came_s >= min(trip.began_s, self.first_heard_s) - OVERTAKING_S

    def _suspect_zones(self, network: Network) -> set[int]:
        zones = {zone for element in self.suspects for zone in network.zones_of(element)}
        return zones.union(*(laterals(network).of_host.get(zone, ()) for zone in zones))

    def _infer(self, turn: Turn, trip: Trip) -> None:
        network = turn.network
        zones = self._suspect_zones(network)
        if self.first_flag_s is not None:
            has_sign = trip.cause == "fault" or any(self.flags.values())
            is_usable = has_sign and self.flags.get(trip.device, True) and not trip.is_cycling
            zones = suspect_zones(network, trip.area, self.flags) if is_usable else set()
            if (
                len(_without_laterals(network, zones)) > 1
                and not self.explains
                and turn.before(self.first_flag_s + INDICATOR_WAIT_S + turn.delay_s)
            ):
                return
        if any(zones & network.zones_of(element) for element in self.located):
            zones = set()  # a location among them is that fault
        suspects = {element_for(network, zone): zone for zone in _without_laterals(network, zones & trip.zones)}
        for element in sorted(suspects.keys() - self.suspects):
            turn.notify("fault-located", f"Indicators point to zone {network.zones[suspects[element]].name}.", element)
        self.suspects = set(suspects)

    def _take_repair(self, turn: Turn, trip: Trip, faults: Faults) -> None:
        """A repair anywhere in the zones that the flags point to is that of the fault."""
        zones = self._suspect_zones(turn.network)
        for element, fault in faults.known.items() if zones else ():
            is_new = fault.cleared and fault.cleared.earliest_s > trip.at_s
            if is_new and not zones.isdisjoint(turn.network.zones_of(element)):
                for suspect in sorted(self.suspects):
                    self.located[suspect] = self.inside[suspect] = turn.now_s
                    turn.notify("fault-cleared", f"The fault on {suspect} is cleared.", suspect)
                self.suspects = set()


def _without_laterals(network: Network, zones: set[int]) -> list[int]:
    """A fused lateral cannot be cut from its host, so the host stands for both."""
    return sorted(zone for zone in zones if laterals(network).host_of.get(zone) not in zones)


def _stands(faults: Faults, element: str, since_s: float) -> bool:
    fault = faults.known.get(element)
    return fault is not None and fault.stands.is_set and fault.since_s == since_s
