"""Chooses the faults that a study plans for."""

from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from itertools import combinations

from gridmend.files.errors import InputError, suggestion
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import Feed, feeds, unprotected_sources
from gridmend.study.results import Contingency

MAX_CASES = 200_000


def contingencies(network: Network, depth: int = 1, patterns: Sequence[str] = ()) -> list[Contingency]:
    """A fault in each normally live zone, or in each pair. With patterns, only those that touch a zone that fits."""
    supply = feeds(network, Snapshot())
    inside = _elements_inside(network)
    faults = {
        network.zones[zone].name: tuple(_faults_in(network, supply, zone, inside.get(zone))) for zone in sorted(supply)
    }
    chosen = _zones_fitting(list(faults), patterns)
    found = []
    for zones in combinations(sorted(faults), depth):
        if not chosen.isdisjoint(zones):
            found.append(Contingency(zones=zones, faults=tuple(dict.fromkeys(f for z in zones for f in faults[z]))))
        if len(found) > MAX_CASES:
            raise InputError(f"this study has more than {MAX_CASES:,} cases. Narrow it with --zone.")
    return found


def _zones_fitting(names: list[str], patterns: Sequence[str]) -> set[str]:
    chosen = set() if patterns else set(names)
    for pattern in (typed.strip().lower() for typed in patterns):
        if not (fitting := [name for name in names if name == pattern or fnmatchcase(name, pattern)]):
            hint = suggestion(pattern, names) or f" One is {names[-1]!r}."
            raise InputError(f"no live zone is named {pattern!r}: a zone has the name of the bus that feeds it.{hint}")
        chosen.update(fitting)
    return chosen


def _elements_inside(network: Network) -> dict[int, str]:
    """For each zone, an element whose fault takes out that zone alone: a primary line if it has one."""

    def preference(name: str) -> tuple[bool, bool, str]:
        branch = network.branches.get(name)
        is_primary = bool(branch and branch.limit_amps)
        return not (is_primary and name.startswith("line.")), branch is None, name

    inside: dict[int, str] = {}
    for name in sorted(network.elements.keys() - network.switches.keys() - network.sources.keys(), key=preference):
        zone, *others = network.zones_of(name)
        if network.elements[name].normally_closed and not others:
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
    below = [feed.switch for feed in supply.values() if feed.switch != feeder]
    return min((name for name in network.zones[zone].switches if name in below), default=feeder)
