"""Chooses the faults that a study plans for."""

from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase
from itertools import combinations

from gridmend.files.errors import InputError, suggestion
from gridmend.grid.contingencies import faults_in
from gridmend.grid.laterals import fused_kw, laterals
from gridmend.grid.network import Network
from gridmend.grid.released_zones import released_zones
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds
from gridmend.study.results import Contingency

MAX_CASES = 200_000


def contingencies(
    network: Network, depth: int = 1, patterns: Sequence[str] = (), start: Snapshot | None = None
) -> list[Contingency]:
    """A fault in each live zone, or in each pair. With patterns, only those that touch a zone that fits.

    Of the fused laterals on one zone, that with the most load stands for all.
    """
    start = start or Snapshot()
    supply = feeds(network, start)
    chosen = _zones_fitting(network, sorted(supply), patterns)
    groups = {**_grouped(network, supply.keys() - chosen), **_grouped(network, chosen)}
    names = {network.zones[zone].name: zone for zone in groups}
    faults = {name: faults_in(network, start, zone) for name, zone in names.items()}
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
