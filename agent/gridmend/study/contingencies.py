"""Chooses the faults that a study plans for."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from itertools import combinations

from gridmend.files.errors import InputError, suggestion
from gridmend.grid.laterals import fused_kw, laterals
from gridmend.grid.network import Network
from gridmend.grid.released_zones import released_zones
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import Feed, feeds, unprotected_sources
from gridmend.study.results import Contingency

MAX_CASES = 200_000


def contingencies(network: Network, depth: int = 1, patterns: Sequence[str] = ()) -> list[Contingency]:
    """A fault in each normally live zone, or in each pair. With patterns, only those that touch a zone that fits.

    Of the fused laterals on one zone, that with the most load stands for all.
    """
    supply, inside = feeds(network, Snapshot()), _elements_inside(network)
    chosen = _zones_fitting(network, sorted(supply), patterns)
    groups = {**_grouped(network, supply.keys() - chosen), **_grouped(network, chosen)}
    names = {network.zones[zone].name: zone for zone in groups}
    faults = {name: tuple(_faults_in(network, supply, zone, inside.get(zone))) for name, zone in names.items()}
    found = []
    for zones in combinations(sorted(names), depth):
        if any(names[name] in chosen for name in zones):
            alike = sorted(network.zones[other].name for name in zones for other in groups[names[name]])
            elements = dict.fromkeys(fault for name in zones for fault in faults[name])
            found.append(Contingency(zones=zones, faults=tuple(elements), alike=tuple(alike) if depth == 1 else ()))
        if len(found) > MAX_CASES:
            raise InputError(f"this study has more than {MAX_CASES:,} cases. Narrow it with --zone.")
    return found


def _grouped(network: Network, zones: Collection[int]) -> dict[int, list[int]]:
    """The zones to study, each with the others that it stands for."""
    fused, kw = laterals(network), fused_kw(network)
    groups: dict[int, list[int]] = {zone: [] for zone in zones if zone not in fused.host_of}
    for members in fused.of_host.values():
        if wanted := sorted((zone for zone in members if zone in zones), key=lambda zone: -kw[zone]):
            groups[wanted[0]] = wanted[1:]
    return groups


def _zones_fitting(network: Network, live: list[int], patterns: Sequence[str]) -> set[int]:
    """A name takes in the zone's fused laterals, and all that had that name in release 0.1.0."""
    if not patterns:
        return set(live)
    meant = {network.zones[zone].name: {zone, *laterals(network).of_host.get(zone, ())} for zone in live}
    for zone in released_zones(network):
        if parts := set(zone.parts).intersection(live):
            meant.setdefault(zone.name, set()).update(parts)
    chosen: set[int] = set()
    for pattern in (typed.strip().lower() for typed in patterns):
        fitting = [zones for name, zones in meant.items() if name == pattern or fnmatchcase(name, pattern)]
        if not fitting and pattern in network.buses and network.buses[pattern].zone in live:
            fitting = [meant[network.zones[network.buses[pattern].zone].name]]
        if not fitting:
            hint = suggestion(pattern, meant) or f" One is {network.zones[live[-1]].name!r}."
            raise InputError(f"no live zone is named {pattern!r}: a zone has the name of the bus that feeds it.{hint}")
        chosen.update(*fitting)
    return chosen


def _elements_inside(network: Network) -> dict[int, str]:
    """For each zone, an element whose fault takes out that zone alone: a primary line if it has one."""

    def preference(name: str) -> tuple[bool, bool, str]:
        branch = network.branches.get(name)
        is_primary = bool(branch and branch.limit_amps)
        return not (is_primary and name.startswith("line.")), branch is None, name

    inside: dict[int, str] = {}
    for name in sorted(network.elements.keys() - network.sources.keys(), key=preference):
        zone, *others = network.zones_of(name)
        is_switch = name in network.switches and network.switches[name].lies_in is None
        if network.elements[name].normally_closed and not (others or is_switch):
            inside.setdefault(zone, name)
    return inside


def _faults_in(network: Network, supply: Mapping[int, Feed], zone: int, element: str | None) -> Iterator[str]:
    feeder = supply[zone].switch
    if not element and feeder:
        element = _switch_standing_for(network, supply, zone, feeder)
    if element:
        yield element
    yield from unprotected_sources(network, network.zones_of(element) if element else {zone})


def _switch_standing_for(network: Network, supply: Mapping[int, Feed], zone: int, feeder: str) -> str:
    """A bare bus between switches has nothing else to fault. A switch that leads on spares the zone above."""
    switches = (network.switches[name] for name in network.zones[zone].switches if name != feeder)
    below = (it for it in switches if it.across(zone) in supply and supply[it.across(zone)].switch == it.name)
    return min((it.name for it in below if zone in network.zones_of(it.name)), default=feeder)
