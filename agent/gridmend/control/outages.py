"""Why each dark zone is dark, and so whether the agent may bring it back (rule 8).

Whatever someone else opens is held. It becomes the agent's only when it is claimed: by a located fault, a lost source
or an operator. So the order in which a status, a trip and a location arrive makes no difference.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace

from gridmend.control.devices import Trip
from gridmend.control.turn import NEVER_S, Turn
from gridmend.grid.network import Network
from gridmend.grid.plan import Step
from gridmend.grid.snapshot import Pickup, Snapshot
from gridmend.grid.topology import conducting, feeds, spread, supplied_loads
from gridmend.grid.transitions import follow, operate

SAME_EVENT_S = 1.0  # devices in series that open this close together have seen the same fault
GENERATION_BACK_S = 900.0  # well above the five minutes that an inverter waits before it reconnects


@dataclass
class Opening:
    """A switch that the agent did not open, or a unit or source that it did not stop."""

    at_s: float
    seen_s: float
    area: dict[int, str | None]  # the zones that it fed, each with the switch that fed it
    zones: set[int]  # those that it made dark
    loads: dict[str, float]  # the loads that it made dark, and when
    trip: Trip | None = None
    claimed: bool = False
    borrowed: set[int] = field(default_factory=set)  # zones that were the agent's until they were joined to it
    was_closed: bool = True  # false if it was open when first heard of


@dataclass
class Outages:
    # The likeliest state: a device whose position is unknown is where it last was.
    likely: Snapshot = field(default_factory=Snapshot)
    openings: dict[str, Opening] = field(default_factory=dict)
    disturbed_s: float = NEVER_S  # when others last moved anything

    def is_closed(self, network: Network, device: str) -> bool:
        if device in network.sources:
            return device not in self.likely.lost_sources
        if device in network.formers:
            return device in self.likely.running
        return self.likely.position(network, device) == "closed"

    @property
    def stranded(self) -> set[str]:
        """Healthy loads that the agent has made dark."""
        return self.likely.dark_since.keys() - self.likely.outage

    def operate(self, turn: Turn, step: Step) -> bool:
        """One of the agent's commands has taken effect. Returns whether it energised anything."""
        before = replace(self.likely, now_s=turn.now_s)
        self.likely = operate(turn.network, before, step.device, step.action, step.value)
        if step.action in ("close", "start"):
            self.openings.pop(step.device, None)
        more_zones = feeds(turn.network, self.likely).keys() - feeds(turn.network, before).keys()
        return bool(more_zones or before.dark_since.keys() - self.likely.dark_since.keys())

    def close(self, turn: Turn, device: str) -> None:
        """Someone else has closed a switch or started a unit, or a source is back."""
        before = replace(self.likely, now_s=turn.now_s)
        self.likely = follow(turn.network, before, _moved(turn.network, before, [device], True), restorable=False)
        back = supplied_loads(turn.network, self.likely) - supplied_loads(turn.network, before)
        cold = {
            load: Pickup(turn.now_s, turn.now_s - since_s)
            for opening in self.openings.values()
            for load, since_s in opening.loads.items()
            if load in back and opening.was_closed
        }
        self.likely = replace(self.likely, pickups={**self.likely.pickups, **cold})
        if (opening := self.openings.pop(device, None)) and not opening.claimed:
            self._give_back(turn.network, opening)
        self.disturbed_s = turn.now_s

    def _give_back(self, network: Network, opening: Opening) -> None:
        """It is closed and holds, so what was the agent's to restore before it opened is the agent's again."""
        likely, live = self.likely, feeds(network, self.likely)
        if opening.zones.isdisjoint(live):
            return
        zones, supplied = opening.borrowed.intersection(opening.zones).difference(live), supplied_loads(network, likely)
        loads = {
            load: since_s
            for load, since_s in opening.loads.items()
            if load not in supplied and load not in self.openings and network.loads[load].zone in zones.union(live)
        }
        self.likely = replace(
            likely,
            restorable=likely.restorable | zones,
            dark_since={**loads, **likely.dark_since},
            outage=likely.outage.union(loads),
        )

    def open(self, turn: Turn, device: str, at_s: float) -> None:
        """Someone or something else has opened a device."""
        network, before = turn.network, replace(self.likely, now_s=turn.now_s)
        after = follow(network, before, _moved(network, before, [device], False), restorable=False)
        loads = supplied_loads(network, before) - supplied_loads(network, after)
        zones = feeds(network, before).keys() - feeds(network, after).keys()
        opening = Opening(
            at_s, turn.now_s, self._area(network, device, at_s), zones, dict.fromkeys(sorted(loads), at_s)
        )
        self.likely = replace(after, outage=after.outage - loads, restored=after.restored - loads)
        for later in self.openings.values():
            if later.at_s > at_s:  # this news was overtaken, and what lies below was dark already
                self._hand_over(network, later, opening)
        self.openings[device] = opening
        self.disturbed_s = turn.now_s

    def _area(self, network: Network, device: str, at_s: float) -> dict[int, str | None]:
        with_it = [name for name, other in self.openings.items() if other.at_s > at_s - SAME_EVENT_S]
        area: dict[int, str | None] = {}
        for before in (_moved(network, self.likely, with_it, True), self.likely):
            after = feeds(network, _moved(network, before, [device], False))
            area |= {zone: feed.switch for zone, feed in feeds(network, before).items() if zone not in after}
        return area

    def _hand_over(self, network: Network, giver: Opening, taker: Opening) -> None:
        zones = (giver.zones & taker.area.keys()) - feeds(network, self.likely).keys()
        giver.zones -= zones
        for load in [load for load in giver.loads if network.loads[load].zone in zones]:
            del giver.loads[load]
            taker.loads[load] = taker.at_s
        self.hold(network, taker, zones)

    def hold(self, network: Network, opening: Opening, zones: Collection[int]) -> None:
        """Take dark zones out of the agent's hands until this opening is claimed."""
        likely = self.likely
        loads = {load: since for load, since in likely.dark_since.items() if network.loads[load].zone in zones}
        opening.zones.update(zones)
        opening.loads.update(loads)
        opening.claimed = False
        self.likely = replace(
            likely,
            restorable=likely.restorable.difference(zones),
            dark_since={load: since for load, since in likely.dark_since.items() if load not in loads},
            outage=likely.outage.difference(loads),
        )

    def claim(self, network: Network, device: str) -> None:
        """What this opening left dark is now the agent's to restore."""
        opening, likely = self.openings[device], self.likely
        opening.claimed = True
        held = {zone for other in self.openings.values() if not other.claimed for zone in other.zones}
        supplied = supplied_loads(network, likely)
        loads = {
            load: since
            for load, since in opening.loads.items()
            if load not in supplied and network.loads[load].zone not in held
        }
        if opening.trip or device in network.formers:
            self.count_restored_as_healthy(opening.at_s)
        self.likely = replace(
            self.likely,
            tripped=likely.tripped | {device} if opening.trip else likely.tripped,
            restorable=likely.restorable | (opening.zones - held).difference(feeds(network, likely)),
            dark_since={**loads, **likely.dark_since},
            outage=self.likely.outage.union(loads),
        )

    def adopt_leftovers(self, turn: Turn, device: str) -> None:
        """Let a switch answer for the dark zones beside it whose own opening has been closed again in the dark."""
        network, likely = turn.network, self.likely
        held = (opening.zones for opening in self.openings.values() if not opening.claimed)
        spoken_for = likely.restorable.union(feeds(network, likely), *held)
        left = feeds(network, Snapshot()).keys() - spoken_for
        joined = spread(network, sorted(network.zones_of(device)), conducting(network, likely, unknown=False))
        if zones := left & joined.keys():
            opening = self.openings.setdefault(device, Opening(turn.now_s, turn.now_s, {}, set(), {}))
            loads = [load for zone in sorted(zones) for load in network.zones[zone].loads]
            since_s = turn.now_s - network.site.cold_load.full_after_s  # no longer known, so as cold as can be
            opening.loads |= {load: since_s for load in loads if likely.position(network, load) == "closed"}
            self.hold(network, opening, zones)

    def count_restored_as_healthy(self, until_s: float) -> None:
        """Rule 5 ends at the next trip, or once the fault is cleared, for the load restored until then."""
        likely = self.likely
        later = frozenset(load for load in likely.restored if likely.pickups[load].at_s > until_s)
        self.likely = replace(likely, outage=likely.outage.intersection(likely.dark_since) | later, restored=later)

    def tidy(self, network: Network, maybe_closed: Collection[str]) -> None:
        """Drop the holds that no longer hold anything, and extend the others to what has been joined to them."""
        if not self.openings:
            return
        live = feeds(network, self.likely)
        # An island that someone else runs may be gone in a moment, so it lifts no hold.
        on_grid = {zone for zone, feed in live.items() if feed.source in network.sources}
        supplied = {load for load in supplied_loads(network, self.likely) if network.loads[load].zone in on_grid}
        for device, opening in list(self.openings.items()):
            opening.zones -= on_grid
            opening.loads = {load: since for load, since in opening.loads.items() if load not in supplied}
            is_open_point = device in network.switches and on_grid.issuperset(network.switches[device].zones)
            if is_open_point and not opening.trip and not opening.zones:
                del self.openings[device]
            elif not opening.claimed:
                self._extend(network, opening, maybe_closed)

    def _extend(self, network: Network, opening: Opening, maybe_closed: Collection[str]) -> None:
        """A close onto a fault trips something above it, and that news can overtake the news of the close."""
        conducts = conducting(network, self.likely, unknown=False)
        joined = spread(network, sorted(opening.zones), lambda switch: conducts(switch) or switch.name in maybe_closed)
        if zones := (joined.keys() - opening.zones) & self.likely.restorable:
            opening.borrowed |= zones
            opening.area |= {zone: joined[zone] for zone in joined if zone in zones}
            self.hold(network, opening, zones)

    def forget_the_past(self, turn: Turn) -> None:
        """Between incidents, cold load dies away and generation reconnects."""
        network, likely, curve = turn.network, self.likely, turn.network.site.cold_load
        if turn.now_s - likely.now_s < GENERATION_BACK_S:
            return
        live, since_s = feeds(network, likely), turn.now_s - curve.hold_s - 10 * curve.decay_s
        self.likely = replace(
            likely,
            generation_off=frozenset(der for der in likely.generation_off if network.ders[der].zone not in live),
            pickups={
                load: pickup
                for load, pickup in likely.pickups.items()
                if pickup.at_s > since_s or load in likely.restored
            },
        )


def _moved(network: Network, snapshot: Snapshot, devices: Iterable[str], closed: bool) -> Snapshot:
    for device in devices:
        if device in network.sources:
            lost = snapshot.lost_sources - {device} if closed else snapshot.lost_sources | {device}
            snapshot = replace(snapshot, lost_sources=lost)
        elif device in network.formers:
            snapshot = replace(snapshot, running=snapshot.running | {device} if closed else snapshot.running - {device})
        else:
            snapshot = replace(snapshot, positions={**snapshot.positions, device: "closed" if closed else "open"})
    return snapshot
