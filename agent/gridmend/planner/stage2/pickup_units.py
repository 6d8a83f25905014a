"""The dark load of a final state, cut into the pieces that a switch can hold back."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from gridmend.grid.limits import Flags
from gridmend.grid.network import Network
from gridmend.planner.objective import PlanObjective
from gridmend.planner.stage2.changes import Changes


@dataclass
class Unit:
    """What one switch supplies, less the units beyond it."""

    device: str
    parent: int | None
    is_closed: bool  # so that holding it costs two more commands
    loads: list[str] = field(default_factory=list)
    is_urgent: bool = False  # healthy load waits on it


class Units:
    """Numbered parents first."""

    def __init__(
        self, network: Network, changes: Changes, cold_loads: Collection[str], objective: PlanObjective
    ) -> None:
        self._network, self._changes = network, changes
        self.all: list[Unit] = []
        self._divide(set(cold_loads))
        self.values = np.array([sum(map(objective.of, unit.loads)) for unit in self.all], dtype=float)
        self.beyond = np.eye(len(self.all), dtype=bool)  # [u, v]: v is u or lies beyond it
        for number, unit in reversed(list(enumerate(self.all))):
            if unit.parent is not None:
                self.beyond[unit.parent] |= self.beyond[number]
        self.may_hold: Flags = ~(self.beyond @ np.array([unit.is_urgent for unit in self.all], dtype=bool))

    def at_or_beyond(self, units: list[int]) -> Flags:
        return np.asarray(self.beyond[units].any(axis=0))

    def devices(self, units: list[int]) -> tuple[str, ...]:
        return tuple(self.all[unit].device for unit in units)

    def loads(self, members: Flags) -> list[str]:
        return [load for member in np.flatnonzero(members) for load in self.all[member].loads]

    def _add(self, device: str, parent: int | None) -> int:
        self.all.append(Unit(device, parent, not self._changes.must_close(device)))
        return len(self.all) - 1

    def _divide(self, cold_loads: set[str]) -> None:
        network, changes = self._network, self._changes
        unit_of: dict[int | None, int] = {}
        for zone in changes.will_be:
            feeder, above = changes.feeder_of(zone), unit_of.get(changes.parent_zone(zone))
            if zone not in changes.undisturbed:
                may_split = changes.must_close(feeder) or (zone not in changes.was and self._may_open(feeder))
                unit_of[zone] = self._add(feeder, above) if may_split or above is None else above
            for load in network.zones[zone].loads:
                if load in cold_loads:
                    is_switched = not changes.start.why_inoperable(network, load)
                    self.all[self._add(load, unit_of.get(zone)) if is_switched else unit_of[zone]].loads.append(load)
                elif zone in unit_of and zone not in network.standby_zones and load not in changes.end.dark_since:
                    self.all[unit_of[zone]].is_urgent = True

    def _may_open(self, name: str) -> bool:
        network, start = self._network, self._changes.start
        if start.why_inoperable(network, name):
            return False
        ends = set(network.switches[name].zones)
        bank = [other for other in network.zones[min(ends)].switches if set(network.switches[other].zones) == ends]
        return sum(start.position(network, other) == "closed" for other in bank) == 1
