"""The likeliest wiring, and what it has done to loads and generation. It knows nothing of what is permitted."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace

from gridmend.control.facts.clocks import TOLERANCE_S
from gridmend.control.facts.devices import Device
from gridmend.control.turn import NEVER_S, Turn
from gridmend.grid.network import Network
from gridmend.grid.plan import Step
from gridmend.grid.snapshot import Position, Snapshot
from gridmend.grid.topology import feeds
from gridmend.grid.transitions import follow, operate

STEADY_S = 120.0
GENERATION_BACK_S = 900.0  # well above the five minutes that an inverter waits before it reconnects


@dataclass
class History:
    # A device whose position is unknown is where it last was. `dark_since` has every load that has lost its supply.
    likely: Snapshot = field(default_factory=Snapshot)
    fed_by: dict[int, str | None] = field(default_factory=dict)  # each zone's switch when it was last live
    changed_s: dict[int, float] = field(default_factory=dict)  # when each zone last went dark or live
    cut_off: set[int] = field(default_factory=set)  # the dark zones that the agent itself made dark
    found_dark: dict[int, list[str]] = field(default_factory=dict)  # by a first report; with the units that were on
    usual: dict[str, bool] = field(default_factory=dict)  # whether others have left a switch closed, in quiet times
    usual_groups: dict[str, int] = field(default_factory=dict)  # each relay's, before the agent first changed it
    disturbed_s: float = NEVER_S  # when others last moved anything
    energised_s: float = NEVER_S  # when the agent last energised anything

    @property
    def stranded(self) -> set[str]:
        """Healthy loads that the agent has made dark."""
        return self.likely.dark_since.keys() - self.likely.outage

    def is_closed(self, network: Network, device: str) -> bool:
        if device in network.sources:
            return device not in self.likely.lost_sources
        if device in network.formers:
            return device in self.likely.running
        return self.likely.position(network, device) == "closed"

    def last_feed(self, network: Network, zone: int) -> str | None:
        normal = feeds(network, Snapshot()).get(zone)
        return self.fed_by.get(zone, normal.switch if normal else None)

    def last_fed_through(self, network: Network, switch: str) -> set[int]:
        found = [zone for zone in network.switches[switch].zones if self.last_feed(network, zone) == switch]
        for zone in found:  # it grows as it is walked
            beyond = ((name, network.switches[name].across(zone)) for name in network.zones[zone].switches)
            found += [far for name, far in beyond if far not in found and self.last_feed(network, far) == name]
        return set(found)

    def ran_in_the_dark(self, zone: int, unit: Device) -> bool:
        return unit.runs.is_set and unit.ran_s > self.changed_s.get(zone, 0.0) - TOLERANCE_S

    def operate(self, turn: Turn, step: Step) -> set[int]:
        """One of the agent's commands has taken effect. Returns the zones that it energised."""
        before = replace(self.likely, now_s=turn.now_s)
        after = operate(turn.network, before, step.device, step.action, step.value)
        if step.action == "group" and step.device in turn.network.grouped:
            self.usual_groups.setdefault(step.device, before.group(turn.network, step.device))
        moved = after.dark_since.keys() - before.dark_since.keys()  # they do not go cold
        darkened, energised = self._become(turn, replace(after, outage=after.outage - moved), turn.now_s)
        self.cut_off |= darkened
        if energised or before.dark_since.keys() - after.dark_since.keys():
            self.energised_s = turn.now_s
        return energised

    def open(self, turn: Turn, device: str, at_s: float, *, was_found_open: bool) -> None:
        """Someone or something else has opened a device."""
        network, before = turn.network, replace(self.likely, now_s=at_s)
        if was_found_open:  # for nobody knows how long
            before = replace(before, now_s=at_s - network.site.cold_load.full_after_s)
        after = follow(network, before, with_moved(network, before, device, closed=False), restorable=True)
        lost = after.dark_since.keys() - before.dark_since.keys()
        darkened, _ = self._become(turn, replace(after, outage=after.outage | lost), at_s)
        for zone in darkened if was_found_open else ():
            self.found_dark[zone] = sorted(set(network.zones[zone].ders) - before.generation_off)
        self.disturbed_s = turn.now_s

    def close(self, turn: Turn, device: str) -> None:
        """Someone else has closed a switch, or a source is back."""
        network, before = turn.network, replace(self.likely, now_s=turn.now_s)
        after = follow(network, before, with_moved(network, before, device, closed=True), restorable=True)
        back = before.dark_since.keys() - after.dark_since.keys()
        # First reports come in any order. What two of them show to be fed another way has not been dark at all.
        never_dark = {
            zone
            for zone in self.found_dark.keys() & feeds(network, after).keys()
            if turn.now_s - self.changed_s[zone] < turn.policy.ack_timeout_s
        }
        after = replace(
            after,
            outage=after.outage - back,
            pickups={load: it for load, it in after.pickups.items() if network.loads[load].zone not in never_dark},
            generation_off=after.generation_off.difference(*(self.found_dark[zone] for zone in never_dark)),
        )
        self._become(turn, after, turn.now_s)
        self.disturbed_s = turn.now_s

    def _become(self, turn: Turn, after: Snapshot, at_s: float) -> tuple[set[int], set[int]]:
        was, now = feeds(turn.network, self.likely), feeds(turn.network, after)
        darkened, energised = was.keys() - now.keys(), now.keys() - was.keys()
        restored = after.restored.intersection(after.outage).difference(after.dark_since)
        self.likely = replace(after, now_s=turn.now_s, restorable=frozenset(), restored=restored)
        self.fed_by |= {zone: feed.switch for zone, feed in now.items() if was.get(zone) != feed}
        self.changed_s |= dict.fromkeys(sorted(darkened | energised), at_s)
        self.cut_off -= energised
        self.found_dark = {zone: units for zone, units in self.found_dark.items() if zone not in now}
        return darkened, energised

    def is_usually_closed(self, network: Network, device: str) -> bool:
        """Where a return leaves it: as planned switching has, or else as in the model."""
        return device not in network.formers and self.usual.get(device, network.elements[device].normally_closed)

    def note_planned_switching(self, turn: Turn, busy_zones: Collection[int], busy_devices: Collection[str]) -> None:
        """A switch is where it is meant to be if both its sides have been live for a while, outside any incident."""
        network, live = turn.network, feeds(turn.network, self.likely)
        for name, position in self.likely.positions.items():
            if name in network.switches and name not in busy_devices:
                ends = network.switches[name].zones
                is_steady = all(turn.now_s - self.changed_s.get(zone, NEVER_S) > STEADY_S for zone in ends)
                if is_steady and all(zone in live and zone not in busy_zones for zone in ends):
                    self.usual[name] = position == "closed"

    def set_capacitor(self, name: str, position: Position) -> None:
        self.likely = replace(self.likely, positions={**self.likely.positions, name: position})

    def set_group(self, relay: str, group: int) -> None:
        self.likely = replace(self.likely, groups={**self.likely.groups, relay: group})

    def is_regrouped(self, network: Network, device: str) -> bool:
        """Whether the agent has changed its setting group, and it is not back yet."""
        return device in self.usual_groups and self.likely.group(network, device) != self.usual_groups[device]

    def forget_groups(self, devices: Collection[str]) -> None:
        self.usual_groups = {name: group for name, group in self.usual_groups.items() if name not in devices}

    def count_as_outage(self, loads: Iterable[str]) -> None:
        """Load that others may have cut off is no longer just being moved, so it goes cold."""
        self.likely = replace(self.likely, outage=self.likely.outage | (self.likely.dark_since.keys() & loads))

    def count_as_healthy(self, loads: Collection[str]) -> None:
        """Rule 5 ends at the next trip, or once the fault is cleared."""
        if ended := self.likely.restored.intersection(loads):
            self.likely = replace(self.likely, outage=self.likely.outage - ended, restored=self.likely.restored - ended)

    def forget_the_past(self, turn: Turn, in_incidents: Collection[int]) -> None:
        """Cold load dies away, and outside the zones of open incidents generation reconnects."""
        network, likely, curve = turn.network, self.likely, turn.network.site.cold_load
        if not (likely.generation_off or likely.pickups):
            return
        live, since_s = feeds(network, likely), turn.now_s - curve.hold_s - 10 * curve.decay_s

        def is_back(zone: int) -> bool:
            has_waited = turn.now_s - self.changed_s.get(zone, NEVER_S) >= GENERATION_BACK_S
            return has_waited and zone in live and zone not in in_incidents

        self.likely = replace(
            likely,
            generation_off=frozenset(der for der in likely.generation_off if not is_back(network.ders[der].zone)),
            pickups={load: pickup for load, pickup in likely.pickups.items() if pickup.at_s > since_s},
        )


def with_moved(network: Network, snapshot: Snapshot, device: str, *, closed: bool) -> Snapshot:
    if device in network.sources:
        lost = snapshot.lost_sources - {device} if closed else snapshot.lost_sources | {device}
        return replace(snapshot, lost_sources=lost)
    if device in network.formers:
        return replace(snapshot, running=snapshot.running | {device} if closed else snapshot.running - {device})
    return replace(snapshot, positions={**snapshot.positions, device: "closed" if closed else "open"})
