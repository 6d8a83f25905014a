"""How well protection sees the smallest faults in a state, and how large the faults are that devices must break."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gridmend.dss.admittances import Admittances
from gridmend.dss.fault_currents import FaultCurrents, FedZone, Indices
from gridmend.dss.power_flow import PowerFlow
from gridmend.grid.laterals import laterals
from gridmend.grid.limits import Flags, Floats
from gridmend.grid.network import Network
from gridmend.grid.plan import Reach
from gridmend.grid.relays import Relay, Setting
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds

PHASE, EARTH = 0, 1  # the columns of a margin
_NO_CURRENT_AMPS = 1.0


class Margins(NamedTuple):
    """[point, kind of fault]."""

    margins: Floats  # the least fault current over the pickup that sees it best; NaN if no pickup above is known
    devices: Indices  # whose pickup that is; -1 if nobody's
    is_unknown_nearer: Flags  # a device whose settings are not known lies nearer than all the others


@dataclass(frozen=True)
class Coverage:
    """Of one state."""

    survey: "ProtectionSurvey"
    state: Snapshot
    fed: Mapping[int, FedZone]
    reach: Margins

    def least_reach(self, zones: Iterable[int]) -> Reach | None:
        margins = np.where(np.isin(self.survey.currents.zones, list(zones))[:, None], self.reach.margins, np.nan)
        return None if np.isnan(margins).all() else self.reach_at(*divmod(int(np.nanargmin(margins)), 2))

    def reach_at(self, point: int, kind: int) -> Reach:
        device = int(self.reach.devices[point, kind])
        supply = feeds(self.survey.network, self.state)[int(self.survey.currents.zones[point])].source
        return Reach(
            margin=round(float(self.reach.margins[point, kind]), 3),
            fault="earth" if kind == EARTH else "phase",
            bus=self.survey.currents.buses[point],
            device=self.survey.names[device] if device >= 0 else supply,
        )

    @cached_property
    def duties(self) -> dict[str, tuple[int, float]]:
        """For each rated device that carries current: the zone that it feeds, and the largest fault current at it."""
        network, found = self.survey.network, {}
        supply = feeds(network, self.state)
        for name in network.fault_ratings:
            switch, bus = network.switches.get(name), network.branches[name].buses[0]
            zone = network.buses[bus].zone
            if switch:
                below = [end for end in switch.zones if end in supply and supply[end].switch in switch.poles]
                zone = below[0] if below else -1
                bus = bus if zone < 0 or switch.lies_in is not None else switch.buses[switch.zones.index(zone)]
            if zone in supply and (fed := self.fed.get(laterals(network).host(zone))):
                found[name] = zone, self.survey.largest_amps(fed, bus) + self._infeed_amps(fed.supply, bus)
        return found

    def _infeed_amps(self, source: str, bus: str) -> float:
        """All that the grid-following units on this supply could add, were nothing in their way."""
        network, state = self.survey.network, self.state
        supply, total_kva = feeds(network, state), 0.0
        for name, unit in network.site.protection.units.items():
            der = network.ders[name]
            is_on = der.normally_closed and name not in state.generation_off and name not in state.running
            if is_on and der.zone in supply and supply[der.zone].source == source:
                total_kva += unit.fault_amps * network.buses[der.bus].kv
        return total_kva / (network.buses[bus].kv or 1.0)


class ProtectionSurvey:
    """One for each site. What it works out for a zone holds for as long as that zone is fed the same way."""

    def __init__(self, network: Network, admittances: Admittances) -> None:
        self.network, self.currents = network, FaultCurrents(network, admittances)
        self.names = list(network.relays)
        self._number = {name: number for number, name in enumerate(self.names)}
        self._margins: WeakKeyDictionary[FedZone, _ZoneMargins] = WeakKeyDictionary()
        self._largest: WeakKeyDictionary[FedZone, dict[str, float]] = WeakKeyDictionary()
        self.normal = self.cover(Snapshot())

    def cover(self, state: Snapshot) -> Coverage:
        """Unknown positions count as open."""
        supply, shape = feeds(self.network, state), (len(self.currents.buses), 2)
        fed = self.currents.fed_zones(supply)
        found = Margins(np.full(shape, np.nan), np.full(shape, -1, dtype=np.intp), np.zeros(shape, dtype=bool))
        for zone in fed.values():
            if zone not in self._margins:
                self._margins[zone] = _ZoneMargins(self.network, zone, self._number)
            for whole, part in zip(found, self._margins[zone].in_groups(state), strict=True):
                whole[zone.points] = part
        is_live = np.zeros(len(self.network.zones), dtype=bool)
        is_live[list(supply)] = True
        found.margins[~is_live[self.currents.zones]] = np.nan  # behind a blown fuse
        return Coverage(self, state, fed, found)

    def largest_amps(self, zone: FedZone, bus: str) -> float:
        known = self._largest.setdefault(zone, {})
        if bus not in known:
            known[bus] = zone.largest_amps(bus)
        return known[bus]


_SURVEYS: WeakKeyDictionary[PowerFlow, ProtectionSurvey] = WeakKeyDictionary()


def survey_of(flow: PowerFlow) -> ProtectionSurvey | None:
    """None if the site has no protection settings or fault ratings."""
    if flow.admittances and flow not in _SURVEYS:
        _SURVEYS[flow] = ProtectionSurvey(flow.network, flow.admittances)
    return _SURVEYS.get(flow)


class _ZoneMargins:
    def __init__(self, network: Network, zone: FedZone, number: Mapping[str, int]) -> None:
        self._network, self._seen, self._is_possible = network, zone.seen, zone.faults[0]
        sights = list(zip(zone.seen.devices, zone.seen.is_forwards.tolist(), strict=True))
        places = {sight: place for place, sight in enumerate(dict.fromkeys(sights))}
        self._sights = list(places)  # each device, and whether it is fed forwards
        self._sight_of = np.array([places[sight] for sight in sights], dtype=np.intp)
        self._devices = np.array([number[device] for device, _ in self._sights], dtype=np.intp)[self._sight_of]
        self._grouped = [device for device, _ in self._sights if device in network.grouped]
        # No relay is needed to know that an island with no earth has no earth-fault current to see.
        is_weak = np.abs(zone.faults[1][:, 3:]).max(axis=1, initial=0.0) < _NO_CURRENT_AMPS
        self._is_unearthed = is_weak & self._is_possible[:, 3:].any(axis=1) & (zone.supply in network.formers)
        self._found: dict[tuple[int, ...], Margins] = {}

    def in_groups(self, state: Snapshot) -> Margins:
        groups = tuple(state.group(self._network, device) for device in self._grouped)
        if groups not in self._found:
            self._found[groups] = self._work_out(state)
        return self._found[groups]

    def _work_out(self, state: Snapshot) -> Margins:
        network, seen, count = self._network, self._seen, len(self._is_possible)
        table = [
            _pickups(network.relays[device], state.group(network, device), forwards=forwards)
            for device, forwards in self._sights
        ]
        phase_amps, earth_amps, is_unknown, is_earth_unknown = np.array(table).reshape(-1, 4)[self._sight_of].T
        ratios = np.maximum(seen.phase_amps / phase_amps[:, None], seen.earth_amps / earth_amps[:, None])
        ratios[:, :3] *= 1 - is_unknown[:, None]  # between phases, only a phase element counts
        best, devices = np.zeros((count, 6)), np.full((count, 6), -1, dtype=np.intp)
        np.maximum.at(best, seen.points, ratios)
        # Rows are in no order, so the deepest of those that see best is written last.
        rows, faults = np.nonzero((ratios == best[seen.points])[order := np.argsort(seen.depths, kind="stable")])
        devices[seen.points[order][rows], faults] = self._devices[order][rows]
        by_kind = np.where(self._is_possible, best, np.inf).reshape(count, 2, 3)
        hardest = by_kind.argmin(axis=2)[:, :, None]
        margins = np.take_along_axis(by_kind, hardest, 2)[:, :, 0]
        unknown = np.column_stack([is_unknown, is_earth_unknown]) > 0
        known_depth, unknown_depth = np.full((2, count, 2), -1)
        np.maximum.at(known_depth, seen.points, np.where(unknown, -1, seen.depths[:, None]))
        np.maximum.at(unknown_depth, seen.points, np.where(unknown, seen.depths[:, None], -1))
        margins[(known_depth < 0) | np.isinf(margins)] = np.nan
        is_unknown_nearer = unknown_depth > known_depth
        margins[self._is_unearthed, EARTH], is_unknown_nearer[self._is_unearthed, EARTH] = 0.0, False
        devices = np.take_along_axis(devices.reshape(count, 2, 3), hardest, 2)[:, :, 0]
        devices[self._is_unearthed, EARTH] = -1
        return Margins(margins, devices, is_unknown_nearer)


def _pickups(relay: Relay, group: int, *, forwards: bool) -> tuple[float, float, bool, bool]:
    """What a fault must draw of its phase and earth elements, and whether each kind of fault is left in doubt."""

    def amps(setting: Setting, pickup: float | None) -> float:
        return pickup * relay.melts_at if pickup and setting.looks(forwards=forwards) else np.inf

    settings = relay.settings_in(group)
    return (
        max(amps(setting, setting.phase_amps) for setting in settings),
        max(amps(setting, setting.earth_amps) for setting in settings),
        not all(setting.phase_amps for setting in settings),
        not all(setting.phase_amps or setting.earth_amps for setting in settings),
    )
