"""Finds meshed secondary networks, which a method for radial feeders does not suit."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations

import networkx as nx

from gridmend.dss.loading.survey import WOUND_KINDS, kind_of
from gridmend.grid.components import components
from gridmend.grid.network import Branch, Mesh, Network

SECONDARY_KV = 1.0


def find_meshes(network: Network) -> Iterator[Mesh]:
    """Low-voltage mains that transformers at different places feed together."""
    closed = [branch for branch in network.branches.values() if branch.normally_closed]
    low = {name for name, bus in network.buses.items() if 0 < bus.kv < SECONDARY_KV}
    part_of = components(low, (branch.buses for branch in closed if low.issuperset(branch.buses) and branch.joins))
    feeding: dict[int, list[Branch]] = defaultdict(list)
    for branch in closed:
        if kind_of(branch.name) in WOUND_KINDS and 0 < len(sides := low.intersection(branch.buses)) < len(
            set(branch.buses)
        ):
            feeding[part_of[min(sides)]].append(branch)
    for part, transformers in feeding.items():
        if any(_are_apart(one, other, low) for one, other in combinations(transformers, 2)):
            buses = frozenset(bus for bus, number in part_of.items() if number == part)
            names = tuple(transformer.name for transformer in transformers)
            yield Mesh(buses, names, _switches_on_loops(network, buses.union(*(it.buses for it in transformers))))


def _are_apart(one: Branch, other: Branch, low: set[str]) -> bool:
    """Units that stand side by side, or that each take a phase of their own, are one bank."""
    ends = [next(end for end, bus in enumerate(it.buses) if bus not in low) for it in (one, other)]
    if one.buses[ends[0]] == other.buses[ends[1]]:
        return False
    return set(one.phases(ends[0])) == set(other.phases(ends[1])) or low.isdisjoint(set(one.buses) & set(other.buses))


def _switches_on_loops(network: Network, buses: frozenset[str]) -> tuple[str, ...]:
    """Those of the loops through these buses, up to where their supplies part."""
    closed = [switch for switch in network.switches.values() if switch.normally_closed]
    graph = nx.Graph(switch.zones for switch in closed)
    graph.add_edges_from((-1, source.zone) for source in network.sources.values() if source.normally_closed)
    zones = {network.buses[bus].zone for bus in buses}
    loops = [loop for loop in nx.biconnected_components(graph) if len(loop) > 2 and not zones.isdisjoint(loop)]
    return tuple(switch.name for switch in closed if any(loop.issuperset(switch.zones) for loop in loops))
