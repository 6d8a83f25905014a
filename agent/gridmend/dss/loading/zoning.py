"""Groups a surveyed model into zones, and applies the site file's device patterns."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from fnmatch import translate

import networkx as nx

from gridmend.dss.loading.survey import DER_KINDS, Element, Survey
from gridmend.grid.components import components
from gridmend.grid.network import Switch, Zone


def matching(names: Iterable[str], patterns: Collection[str]) -> frozenset[str]:
    exact, globs = set(patterns), [translate(glob) for glob in patterns if not set("*?[").isdisjoint(glob)]
    fits = re.compile("|".join(globs) or "(?!)").match
    return frozenset(name for name in names if name in exact or fits(name))


def zone_numbers(survey: Survey, switch_names: Collection[str]) -> dict[str, int]:
    """Each bus's zone. Zones are numbered in the order of their first buses' names."""
    elements = survey.elements.values()
    wires = (it.buses for it in elements if it.is_series and it.closed and it.poles and it.name not in switch_names)
    return components((bus for element in elements for bus in element.buses), wires)


def build_zones(
    survey: Survey, switches: Mapping[str, Switch], zone_of: Mapping[str, int], load_kw: Mapping[str, float]
) -> tuple[Zone, ...]:
    buses: dict[int, list[str]] = defaultdict(list)
    for bus, zone in zone_of.items():
        buses[zone].append(bus)
    members: dict[int, list[Element]] = defaultdict(list)
    for _, element in sorted(survey.elements.items()):
        for zone in {zone_of[bus] for bus in element.buses}:
            members[zone].append(element)
    entries = _normal_entries(survey, switches, zone_of)
    zones = []
    for zone in range(len(buses)):
        name, phases = entries.get(zone) or (buses[zone][0], _phases_present(members[zone], set(buses[zone])))
        loads = tuple(element.name for element in members[zone] if element.kind == "load")
        zones.append(
            Zone(
                name=name,
                buses=tuple(buses[zone]),
                switches=tuple(element.name for element in members[zone] if element.name in switches),
                loads=loads,
                ders=tuple(element.name for element in members[zone] if element.kind in DER_KINDS),
                phases=frozenset(phases),
                kw=sum(load_kw[load] for load in loads if survey.elements[load].closed),
            )
        )
    return tuple(zones)


def _phases_present(members: list[Element], buses: Collection[str]) -> set[int]:
    terminals = (pair for element in members for pair in zip(element.buses, element.nodes, strict=True))
    return {node for bus, nodes in terminals if bus in buses for node in nodes if 1 <= node <= 3}


def _normal_entries(
    survey: Survey, switches: Mapping[str, Switch], zone_of: Mapping[str, int]
) -> dict[int, tuple[str, set[int]]]:
    """For each zone that is normally live, the bus at which it is fed and the phases that come in."""
    sources = [element for element in survey.elements.values() if element.kind == "vsource" and element.closed]
    entries = {zone_of[source.buses[0]]: (source.buses[0], set(source.nodes[0]) - {0}) for source in sources}
    closed = [switch for switch in switches.values() if switch.normally_closed]
    graph = nx.Graph(switch.zones for switch in closed)
    graph.add_nodes_from(entries)
    depth = {zone: level for level, layer in enumerate(nx.bfs_layers(graph, list(entries))) for zone in layer}
    for switch in sorted(
        (it for it in closed if it.zones[0] in depth), key=lambda it: min(map(depth.__getitem__, it.zones))
    ):
        for end, zone in enumerate(switch.zones):
            if depth[zone] > depth[above := switch.across(zone)]:
                phases = set(switch.phases[end])
                if switch.fuse:  # beyond a service transformer, nodes are no longer the primary's phases
                    phases = entries[above][1].intersection(switch.phases[1 - end]) or entries[above][1]
                entries.setdefault(zone, (switch.buses[end], set()))[1].update(phases)
    return entries
