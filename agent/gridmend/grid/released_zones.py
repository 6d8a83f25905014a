"""The zones as release 0.1.0 drew them, when only switches bounded one. Its names and saved state refer to these."""

from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase

import networkx as nx

from gridmend.grid.components import components
from gridmend.grid.network import Branch, Network


@dataclass(frozen=True)
class ReleasedZone:
    name: str
    switches: list[str]
    loads: list[str]
    parts: list[int]  # the zones that it is now


def released_remote(network: Network) -> frozenset[str]:
    """It took fuses and neutral switches for remote too."""
    if (patterns := network.site.devices.remote) is None:
        return network.remote | network.drawn_switches
    lines = (name for name in network.branches if name.startswith("line."))
    return network.remote.union(name for name in lines if any(name == it or fnmatchcase(name, it) for it in patterns))


def released_zones(network: Network) -> list[ReleasedZone]:
    """In the order of their numbers."""
    names = network.drawn_switches.union(name for name in released_remote(network) if name.startswith("line."))
    switches = [network.branches[name] for name in sorted(names)]
    wires = (it.buses for it in network.branches.values() if it.normally_closed and it.name not in names)
    zone_of = components(network.buses, wires)
    buses: dict[int, list[str]] = {}
    for bus, zone in zone_of.items():
        buses.setdefault(zone, []).append(bus)
    entries = _entries(network, (switch for switch in switches if switch.normally_closed), zone_of)
    found = []
    for zone, members in buses.items():
        parts = sorted({network.buses[bus].zone for bus in members})
        loads = sorted(load for part in parts for load in network.zones[part].loads)
        found.append(ReleasedZone(entries.get(zone, members[0]), [], loads, parts))
    for switch in switches:
        for zone in {zone_of[bus] for bus in switch.buses}:
            found[zone].switches.append(switch.name)
    return found


def _entries(network: Network, switches: Iterable[Branch], zone_of: dict[str, int]) -> dict[int, str]:
    entries = {zone_of[source.bus]: source.bus for source in network.sources.values() if source.normally_closed}
    ends = [switch.buses for switch in switches]
    graph = nx.Graph((zone_of[near], zone_of[far]) for near, far in ends)
    graph.add_nodes_from(entries)
    depth = {zone: level for level, layer in enumerate(nx.bfs_layers(graph, list(entries))) for zone in layer}
    for pair in ends:
        for bus, other in (pair, pair[::-1]):
            if depth.get(zone_of[bus], -1) > depth.get(zone_of[other], -1):
                entries.setdefault(zone_of[bus], bus)
    return entries
