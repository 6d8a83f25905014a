"""Nothing reports that a fuse has blown. A fault that is located behind one, and trips nothing, shows that it has."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from gridmend.control.facts.devices import Devices
from gridmend.control.facts.faults import Faults
from gridmend.control.trips.history import History
from gridmend.control.trips.openings import Openings
from gridmend.control.turn import NEVER_S, Turn
from gridmend.grid.network import Network
from gridmend.grid.topology import fed_through, feeds, protection_for


@dataclass
class FuseOutage:
    since_s: float  # of the fault that showed it
    zones: set[int]  # all that the fuse fed


@dataclass
class Fuses:
    blown: dict[str, FuseOutage] = field(default_factory=dict)  # by the fuse, or by the first of a bank of them

    def behind(self, network: Network, element: str) -> str | None:
        """The blown fuse that has cleared a fault on this element."""
        return next((fuse for fuse, it in self.blown.items() if network.zones_of(element) <= it.zones), None)

    def covers(self, network: Network, device: str) -> bool:
        return device in network.switches and network.switches[device].poles[0] in self.blown

    def newly_blown(
        self, turn: Turn, history: History, faults: Faults, openings: Openings, devices: Devices
    ) -> Iterator[tuple[str, float]]:
        """Each fuse, with the time of its fault. The caller opens it in the history before it asks for the next."""
        network = turn.network
        for element in faults.standing:
            guard = network.switches.get(protection_for(network, history.likely, element) or "")
            if not (guard and guard.fuse):
                continue
            fuse, since_s = guard.poles[0], faults.known[element].since_s
            # The news of a trip gets time to arrive, and a reclose gets time to hold.
            live_s = max(history.changed_s.get(zone, NEVER_S) for zone in network.zones_of(element))
            is_due = not turn.before(max(since_s, live_s) + turn.news_timeout_s)
            is_cycling = any(it.may_reopen and not network.zones_of(element).isdisjoint(it.area) for it in openings)
            if is_due and not is_cycling and not _is_seen_closed(devices, fuse, since_s):
                below = fed_through(network, feeds(network, history.likely), guard.poles)
                self.blown[fuse] = FuseOutage(since_s, below)
                yield fuse, since_s

    def no_longer_blown(
        self, turn: Turn, history: History, faults: Faults, openings: Openings, devices: Devices
    ) -> Iterator[str]:
        """Those whose faults are cleared, and those that never blew, as later news shows. The caller closes each."""
        network = turn.network
        for fuse, outage in reversed(list(self.blown.items())):  # one that blew later may lie above
            if openings.open_at(fuse):  # it has reported, and its own record takes over
                del self.blown[fuse]
                continue
            above = network.sides_of(fuse) - outage.zones
            due_s = outage.since_s + turn.news_timeout_s
            has_tripped = any(  # for this very fault, by either clock
                it.kind == "fault" and it.is_open and min(it.began_s, it.evidence.earliest_s) <= due_s
                for it in openings
                if not above.isdisjoint(it.zones)
            )
            is_repaired = not any(network.zones_of(element) <= outage.zones for element in faults.standing)
            live = feeds(network, history.likely).keys()
            is_backfed = not live.isdisjoint(network.sides_of(fuse) & outage.zones)
            is_answered_for = above <= live or any(above <= it.zones for it in openings)  # it stays dark for a reason
            may_close = is_answered_for and not is_backfed and devices[fuse].contacts.position != "open"
            if (may_close and (is_repaired or has_tripped)) or _is_seen_closed(devices, fuse, outage.since_s):
                del self.blown[fuse]
                yield fuse


def _is_seen_closed(devices: Devices, fuse: str, since_s: float) -> bool:
    contacts = devices[fuse].contacts
    return contacts.position == "closed" and contacts.confirmed_s > since_s
