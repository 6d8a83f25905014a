"""The faults that are known, from location messages and from indicators."""

from dataclasses import dataclass, field
from typing import Literal

from gridmend.control.indicators import element_for, suspect_zones
from gridmend.control.outages import SAME_EVENT_S, Opening
from gridmend.control.turn import NEVER_S, Turn
from gridmend.grid.network import Network
from gridmend.messages.inbound import FaultIndicator, FaultLocation

RECLOSING_S = 120.0  # the longest from a fault to its lockout. An earlier location or flag is of another fault.
INDICATOR_WAIT_S = 2.0  # for the other flags, while those so far leave more than one zone


@dataclass
class Fault:
    ts_s: float
    seen_s: float
    # A repaired fault is kept dark until an operator asks for the return to normal.
    state: Literal["located", "repaired", "gone"] = "located"
    in_incident: bool = False
    inferred_for: str | None = None  # the trip whose indicators point here
    live_s: float | None = None  # when others energised it during the incident

    def can_explain(self, trip_s: float) -> bool:
        has_held = self.live_s is not None and trip_s - self.live_s > RECLOSING_S
        return self.ts_s >= trip_s - RECLOSING_S or (self.in_incident and not has_held)


@dataclass(frozen=True)
class Flag:
    seen: bool
    ts_s: float
    arrived_s: float


@dataclass
class Faults:
    known: dict[str, Fault] = field(default_factory=dict)
    flags: dict[str, Flag] = field(default_factory=dict)
    reclosed_s: dict[int, float] = field(default_factory=dict)  # when a recloser last brought each zone back

    def named(self, *states: str) -> list[str]:
        return sorted(element for element, fault in self.known.items() if fault.state in states)

    @property
    def outstanding(self) -> list[str]:
        """The faults that keep an incident open."""
        return [element for element in self.named("located") if self.known[element].in_incident]

    def take_location(self, turn: Turn, message: FaultLocation) -> bool:
        element, ts_s, known = message.device, message.ts_s, self.known.get(message.device)
        is_located = known is not None and known.state == "located"
        # With equal times, only a repair of what is located is news: a repeat must not bring a fault back.
        is_repair = is_located and message.state == "cleared"
        if known and not known.inferred_for and (ts_s < known.ts_s or (ts_s == known.ts_s and not is_repair)):
            return False
        suspects = self._suspects_beside(turn.network, element, ts_s)
        if message.state == "cleared":
            self._clear(turn, element, suspects, ts_s)
            return True
        was_in_incident = any(self.known[name].in_incident for name in suspects)
        for name in suspects:
            del self.known[name]
        if known and is_located and element not in suspects:
            known.ts_s, known.inferred_for = ts_s, None
        else:
            self.known[element] = Fault(ts_s, turn.now_s, in_incident=was_in_incident)
            turn.notify("fault-located", f"A fault is located on {element}.", element)
        return True

    def _suspects_beside(self, network: Network, element: str, ts_s: float) -> list[str]:
        """All that indicators pointed to for one trip, if the element lies there: it is that fault."""
        located = {name: self.known[name] for name in self.named("located")}
        inferred = {name: fault for name, fault in located.items() if fault.inferred_for and fault.ts_s <= ts_s}
        zones = network.zones_of(element)
        trips = {fault.inferred_for for name, fault in inferred.items() if zones & network.zones_of(name)}
        return [name for name, fault in inferred.items() if fault.inferred_for in trips]

    def _clear(self, turn: Turn, element: str, suspects: list[str], ts_s: float) -> None:
        for name in self.named("located"):
            fault = self.known[name]
            if name in suspects or (name == element and fault.ts_s <= ts_s):
                fault.state = "repaired" if fault.in_incident else "gone"
                fault.ts_s, fault.inferred_for = ts_s, None
                turn.notify("fault-cleared", f"The fault on {name} is cleared.", name)
        known = self.known.setdefault(element, Fault(ts_s, turn.now_s, "gone"))
        known.ts_s = max(known.ts_s, ts_s)

    def take_flag(self, turn: Turn, message: FaultIndicator) -> bool:
        last = self.flags.get(message.device)
        if last and (message.ts_s, message.seen) <= (last.ts_s, last.seen):
            return False
        if last and last.seen and not message.seen and message.ts_s - last.ts_s < RECLOSING_S:
            return False  # an indicator that resets itself has still seen the fault
        self.flags[message.device] = Flag(message.seen, message.ts_s, turn.now_s)
        return True

    def within(self, network: Network, opening: Opening) -> list[str]:
        """The located faults that can be the reason for this trip."""
        return [
            element
            for element in self.named("located")
            if not network.zones_of(element).isdisjoint(opening.area) and self.known[element].can_explain(opening.at_s)
        ]

    def infer(self, turn: Turn, device: str, opening: Opening) -> None:
        """Bring what the indicators say of this lockout up to date."""
        network = turn.network
        flags = {name: flag for name, flag in self.flags.items() if _bears_on(flag, opening)}
        if not flags or any(self.known[name].ts_s >= opening.at_s for name in self.named("repaired")):
            return
        zones = suspect_zones(network, opening.area, {name: flag.seen for name, flag in flags.items()})
        reported = [name for name in self.within(network, opening) if not self.known[name].inferred_for]
        if any(zones & network.zones_of(name) for name in reported):
            zones = set()
        first_s = max(opening.seen_s, min(flag.arrived_s for flag in flags.values()))
        if len(zones) > 1 and not opening.claimed and turn.before(first_s + INDICATOR_WAIT_S):
            return
        elements = {element_for(network, zone): zone for zone in sorted(zones)}
        for name in self.named("located"):
            fault = self.known[name]
            if fault.inferred_for == device and fault.ts_s == opening.at_s and name not in elements:
                del self.known[name]
        for name, zone in elements.items():
            known = self.known.get(name)
            if not known or (known.state != "located" and known.ts_s < opening.at_s):
                self.known[name] = Fault(opening.at_s, turn.now_s, inferred_for=device)
                turn.notify("fault-located", f"Indicators point to zone {network.zones[zone].name}.", name)

    def drop_passed(self, turn: Turn, live: set[int]) -> None:
        """Forget a repaired fault that is live again, and one that a recloser has cleared for good."""
        for element in self.named("located", "repaired"):
            fault, zones = self.known[element], turn.network.zones_of(element)
            if not zones <= live:
                continue
            if fault.in_incident and fault.live_s is None:
                fault.live_s = turn.now_s
            reclosed_s = max(self.reclosed_s.get(zone, NEVER_S) for zone in zones)
            was_reclosed = not fault.in_incident and abs(reclosed_s - fault.ts_s) <= RECLOSING_S
            if fault.state == "repaired":
                fault.state = "gone"
            elif was_reclosed and not turn.before(reclosed_s + RECLOSING_S):
                fault.state = "gone"
                turn.notify("fault-passed", f"A recloser has cleared the fault on {element}.", element)


def _bears_on(flag: Flag, opening: Opening) -> bool:
    """A flag that was down before the fault says nothing of it, and nor does one that has had time to reset."""
    earliest_s = opening.at_s - (RECLOSING_S if flag.seen else SAME_EVENT_S)
    return earliest_s <= flag.ts_s <= opening.at_s + RECLOSING_S
