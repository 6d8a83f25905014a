"""Fault currents in any radial state, with no load, no grid-following generation, and regulators at neutral."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmend.dss.admittances import Admittances, Complexes, Thevenin
from gridmend.dss.fault_paths import FaultPaths, PathFinder, Sighting
from gridmend.grid.laterals import laterals
from gridmend.grid.limits import Flags, Floats
from gridmend.grid.network import Network
from gridmend.grid.topology import Feed

Indices = NDArray[np.intp]
# A fault draws its current from the phases in these proportions: three between phases, then three to earth.
FAULTS = np.array([[1, -1, 0], [0, 1, -1], [-1, 0, 1], [1, 0, 0], [0, 1, 0], [0, 0, 1]], dtype=complex)
_IS_FED_PU = 0.3  # a phase with less than this is not supplied at all
_MAX_KEPT = 5000


class Seen(NamedTuple):
    """Each row is one protective device above one point. The columns are the `FAULTS` there."""

    points: Indices  # as places in the zone's `points`
    devices: list[str]
    is_forwards: Flags
    depths: Indices  # the nearest device has the greatest
    phase_amps: Floats  # in its most loaded phase
    earth_amps: Floats


@dataclass(eq=False)
class FedZone:
    """A zone with its fused laterals, on one way from one supply."""

    paths: FaultPaths
    at_gate: Thevenin
    above_gate: tuple[Sighting, ...]
    supply: str
    points: Indices  # the numbers of its buses whose voltage is a limit
    _rows: Indices  # the same, in `paths`
    _base_volts: Floats
    _fault_ohms: float
    onward: dict[str, "FedZone"] = field(default_factory=dict)  # by switch

    @cached_property
    def faults(self) -> tuple[Flags, Complexes]:
        """[point, fault]: whether it can happen, and its current."""
        volts, ohms = self.paths.thevenin(self.at_gate, self._rows)
        is_fed = np.abs(volts) > _IS_FED_PU * self._base_volts[:, None]
        is_possible = ~(~is_fed[:, None, :] & (FAULTS != 0)).any(axis=2)
        loop_ohms = np.einsum("fp,npq,fq->nf", FAULTS, ohms, FAULTS) + np.repeat([0, self._fault_ohms], 3)
        return is_possible, np.where(is_possible, volts @ FAULTS.T / np.where(loop_ohms, loop_ohms, 1e-9), 0)

    @cached_property
    def seen(self) -> Seen:
        rows, outer = self._rows.tolist(), self.above_gate
        drawn = self.faults[1][:, :, None] * FAULTS  # [point, fault, phase]
        inner = [
            (point, len(outer) + depth, it)
            for point, row in enumerate(rows)
            for depth, it in enumerate(self.paths.sightings[row])
        ]
        points = np.array([point for point, _, _ in inner], dtype=np.intp)
        shares = np.array([it.share for _, _, it in inner], dtype=complex).reshape(-1, 3, 3)
        at_gate = drawn @ self.paths.gains[self._rows]
        amps = np.concatenate([drawn[points] @ shares.swapaxes(1, 2), *(at_gate @ it.share.T for it in outer)])
        sightings = [it for _, _, it in inner] + [it for it in outer for _ in rows]
        return Seen(
            np.concatenate([points, np.tile(np.arange(len(rows)), len(outer))]),
            [it.device for it in sightings],
            np.array([it.is_forwards for it in sightings], dtype=bool),
            np.concatenate([[depth for _, depth, _ in inner], np.arange(len(outer)).repeat(len(rows))]).astype(np.intp),
            np.abs(amps).max(axis=2),
            np.abs(amps.sum(axis=2)),
        )

    def largest_amps(self, bus: str) -> float:
        """Of a bolted fault at one of its buses."""
        return largest_amps(self.paths.thevenin(self.at_gate, self.paths.rows[bus])) if bus in self.paths.rows else 0.0

    def devices_above(self, bus: str) -> tuple[Sighting, ...]:
        return self.paths.above(self.above_gate, self.paths.rows[bus]) if bus in self.paths.rows else ()


def largest_amps(bus: Thevenin) -> float:
    """In any phase, for a bolted fault from any of the bus's phases, or all of them, to earth."""
    fed = np.flatnonzero(np.abs(bus.volts) > _IS_FED_PU * np.abs(bus.volts).max()).tolist()
    sets = [[phase for place, phase in enumerate(fed) if bits >> place & 1] for bits in range(1, 2 ** len(fed))]
    currents = (np.linalg.solve(bus.ohms[np.ix_(it, it)] + 1e-9 * np.eye(len(it)), bus.volts[it]) for it in sets)
    return max((float(np.abs(amps).max()) for amps in currents), default=0.0)


class FaultCurrents:
    """It keeps each way to each zone, since the states of one plan have most of them in common."""

    def __init__(self, network: Network, admittances: Admittances) -> None:
        self._network, self._supplies, self._finder = network, admittances.supplies, PathFinder(network, admittances)
        watched = [bus for bus in network.buses.values() if 0 < bus.kv >= network.site.limits.min_kv and bus.phases]
        self.buses = [bus.name for bus in watched]  # the points
        self.zones: Indices = np.array([bus.zone for bus in watched], dtype=np.intp)
        self._base_volts = np.array([bus.kv for bus in watched]) * 1000 / np.sqrt(3)
        self._points_in: dict[int, list[int]] = defaultdict(list)
        for point, bus in enumerate(watched):
            self._points_in[laterals(network).host(bus.zone)].append(point)
        self._roots: dict[str, FedZone] = {}
        self._kept = 0

    def fed_zones(self, supply: Mapping[int, Feed]) -> dict[int, FedZone]:
        """The live zones, but for fused laterals and for islands whose unit's fault current is not known."""
        if self._kept > _MAX_KEPT:
            self._roots, self._kept = {}, 0
        found: dict[int, FedZone] = {}
        for zone, feed in self._trunk(supply):
            if feed.switch is None:
                if feed.source in self._supplies:
                    found[zone] = self._roots.get(feed.source) or self._root(zone, feed.source)
                continue
            above = found.get(self._network.switches[feed.switch].across(zone))
            if above and (fed := above.onward.get(feed.switch) or self._onward(above, zone, feed.switch)):
                found[zone] = fed
        return found

    def _trunk(self, supply: Mapping[int, Feed]) -> Iterator[tuple[int, Feed]]:
        fused = laterals(self._network).host_of
        return ((zone, feed) for zone, feed in supply.items() if zone not in fused)

    def _root(self, zone: int, source: str) -> FedZone:
        own = (Sighting(source, True, np.eye(3, dtype=complex)),) if source in self._network.relays else ()
        self._roots[source] = self._fed(zone, self._finder.into(zone, source), self._supplies[source], own, source)
        return self._roots[source]

    def _onward(self, above: FedZone, zone: int, switch: str) -> FedZone | None:
        paths = self._finder.into(zone, switch)
        if (row := above.paths.rows.get(paths.gate)) is None:  # nothing conducts as far as this switch
            return None
        at_gate, sightings = above.paths.thevenin(above.at_gate, row), above.paths.above(above.above_gate, row)
        above.onward[switch] = self._fed(zone, paths, at_gate, sightings, above.supply)
        return above.onward[switch]

    def _fed(
        self, zone: int, paths: FaultPaths, at_gate: Thevenin, above: tuple[Sighting, ...], supply: str
    ) -> FedZone:
        self._kept += 1
        points = np.array([point for point in self._points_in[zone] if self.buses[point] in paths.rows], dtype=np.intp)
        rows = np.array([paths.rows[self.buses[point]] for point in points], dtype=np.intp)
        fault_ohms = self._network.site.protection.fault_ohms
        return FedZone(paths, at_gate, above, supply, points, rows, self._base_volts[points], fault_ohms)
