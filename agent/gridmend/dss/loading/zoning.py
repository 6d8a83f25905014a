"""Groups a surveyed model into zones, and applies the site file's device patterns."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from fnmatch import fnmatchcase

import networkx as nx

from gridmend.dss.loading.survey import DER_KINDS, Element, Survey
from gridmend.grid.network import Switch, Zone
from gridmend.grid.site import Site

OPERABLE_KINDS = ("line", "load", "capacitor", "transformer")


def matching(names: Iterable[str], patterns: Collection[str]) -> frozenset[str]:
    return frozenset(name for name in names if any(name == glob or fnmatchcase(name, glob) for glob in patterns))


def remote_devices(survey: Survey, site: Site) -> frozenset[str]:
    if site.devices.remote is None:
        return survey.flagged_switches
    operable = (name for name, element in survey.elements.items() if element.kind in OPERABLE_KINDS)
    return matching(operable, site.devices.remote)


def zone_numbers(survey: Survey, switch_names: Collection[str]) -> dict[str, int]:
    """Each bus's zone. Zones are numbered in the order of their first buses' names."""
    wires = nx.Graph()
    for element in survey.elements.values():
        wires.add_nodes_from(element.buses)
        if element.is_series and element.closed and element.name not in switch_names:
            nx.add_path(wires, element.buses)
    parts = sorted(sorted(part) for part in nx.connected_components(wires))
    return {bus: number for number, part in enumerate(parts) for bus in part}


def build_switches(
    survey: Survey, site: Site, names: Collection[str], zone_of: Mapping[str, int], remote: Collection[str]
) -> dict[str, Switch]:
    lines = [survey.elements[name] for name in sorted(names)]
    if site.devices.protective is not None:
        protective = matching(names, site.devices.protective)
    else:
        fed = {zone_of[element.buses[0]] for element in survey.elements.values() if element.kind == "vsource"}
        first = (line.name for line in lines if line.closed and any(zone_of[bus] in fed for bus in line.buses))
        protective = survey.protected.intersection(names) or frozenset(first)
    switches = {}
    for line in lines:
        near, far = line.buses
        pairs = [pair for pair in zip(*line.nodes, strict=True) if all(1 <= node <= 3 for node in pair)]
        switches[line.name] = Switch(
            name=line.name,
            buses=(near, far),
            zones=(zone_of[near], zone_of[far]),
            phases=(tuple(pair[0] for pair in pairs), tuple(pair[1] for pair in pairs)),
            normally_closed=line.closed,
            remote=line.name in remote,
            protective=line.name in protective,
        )
    return switches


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
        terminals = (pair for element in members[zone] for pair in zip(element.buses, element.nodes, strict=True))
        present = {node for bus, nodes in terminals if zone_of[bus] == zone for node in nodes if 1 <= node <= 3}
        name, phases = entries.get(zone, (buses[zone][0], present))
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
    for switch in closed:
        for end, zone in enumerate(switch.zones):
            if zone in depth and depth[zone] > depth[switch.across(zone)]:
                entries.setdefault(zone, (switch.buses[end], set()))[1].update(switch.phases[end])
    return entries
