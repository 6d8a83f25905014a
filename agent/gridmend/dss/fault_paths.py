"""What lies between the switch that feeds a zone and each bus in it: impedance, ratio and protective devices.

Fault currents for a new topology then need only a few matrix products for each zone whose supply has changed.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from gridmend.dss.admittances import Admittances, Complexes, Node, Thevenin, is_earthing
from gridmend.grid.laterals import laterals
from gridmend.grid.network import Branch, Network

_LEAK_SIEMENS = 1e-9  # so that a winding with no earth has a solution
_SAME = np.eye(3, dtype=complex)


class Sighting(NamedTuple):
    """A protective device above a bus."""

    device: str
    is_forwards: bool
    share: Complexes  # its currents, for each ampere drawn from a phase of that bus


class _Point(NamedTuple):
    gain: Complexes  # its open-circuit volts, for each volt at the gate
    ohms: Complexes
    sightings: tuple[Sighting, ...]  # from the gate down


@dataclass(frozen=True)
class FaultPaths:
    """For a zone and its fused laterals, from the gate: the bus at which its supply arrives."""

    gate: str
    rows: dict[str, int]  # by bus
    gains: Complexes  # [bus, 3, 3]
    ohms: Complexes
    sightings: list[tuple[Sighting, ...]]

    def thevenin(self, at_gate: Thevenin, rows: int | NDArray[np.intp]) -> Thevenin:
        gains = self.gains[rows]
        return Thevenin(gains @ at_gate.volts, gains @ at_gate.ohms @ gains.swapaxes(-1, -2) + self.ohms[rows])

    def above(self, at_gate: Iterable[Sighting], row: int) -> tuple[Sighting, ...]:
        """All the devices above a bus, given those above the gate."""
        return (*(it._replace(share=it.share @ self.gains[row].T) for it in at_gate), *self.sightings[row])


class PathFinder:
    def __init__(self, network: Network, admittances: Admittances) -> None:
        self._network, self._admittances = network, admittances
        fused, min_kv = laterals(network), network.site.limits.min_kv
        gates = [former.bus for former in network.formers.values()] + [it.bus for it in network.sources.values()]
        gates += [bus for switches in fused.trunk_switches for switch in switches for bus in switch.buses]
        # Service transformers lead nowhere that counts, unless a supply can come in below one.
        whole = {network.buses[bus].zone for bus in gates if network.buses[bus].kv < min_kv}
        self._inside: dict[int, list[Branch]] = defaultdict(list)
        self._earthing: dict[str, list[Branch]] = defaultdict(list)
        self._wired_neutrals: set[Node] = set()
        for name, branch in network.branches.items():
            host = fused.host(network.buses[branch.buses[0]].zone)
            if not branch.normally_closed or (name in network.switches and name not in fused.fuses):
                continue
            if is_earthing(branch):
                self._earthing[branch.buses[0]].append(branch)
            elif host in whole or sum(network.buses[bus].kv >= min_kv for bus in set(branch.buses)) > 1:
                self._inside[host].append(branch)
            if name.startswith("line."):
                ends = zip(branch.buses, branch.nodes, strict=True)
                self._wired_neutrals.update((bus, node) for bus, nodes in ends for node in nodes if node > 3)
        self._found: dict[tuple[int, str], FaultPaths] = {}

    def into(self, zone: int, feeder: str) -> FaultPaths:
        """`feeder` is a switch on the zone's edge, or a source or unit in it."""
        if (zone, feeder) not in self._found:
            gate, entry = self._entry(zone, feeder)
            self._found[zone, feeder] = self._walk(gate, [*entry, *self._inside[zone]])
        return self._found[zone, feeder]

    def _entry(self, zone: int, feeder: str) -> tuple[str, list[Branch]]:
        network = self._network
        if feeder not in network.switches:
            return network.shunts[feeder].bus, []
        poles = [network.switches[pole] for pole in network.switches[feeder].poles]
        entry = [network.branches[pole.name] for pole in poles]
        first, *others = sorted({pole.buses[1 - pole.zones.index(zone)] for pole in poles})
        if not others:
            return first, entry
        # Each pole has a lead of its own, so the gate is where those part.
        above = self._inside[laterals(network).host(network.buses[first].zone)]
        graph = _graph(above)
        joined = (other for other in others if {first, other} <= set(graph) and nx.has_path(graph, first, other))
        leads = {first}.union(*(nx.shortest_path(graph, first, other) for other in joined))
        gate = max(sorted(leads), key=lambda bus: len(network.buses[bus].phases))
        return gate, entry + [branch for branch in above if leads.issuperset(branch.buses)]

    def _walk(self, gate: str, branches: Collection[Branch]) -> FaultPaths:
        """Down the tree of junctions. Most are one line; a bank with leads, or a small mesh, is one as a whole."""
        graph = _graph(branches)
        junctions_at: dict[str, list[list[Branch]]] = defaultdict(list)
        for edges in nx.biconnected_component_edges(graph):
            junction = list({it.name: it for edge in edges for it in graph.edges[edge]["branches"]}.values())
            for bus in sorted({bus for edge in edges for bus in edge}):
                junctions_at[bus].append(junction)
        points, frontier, crossed = {gate: _Point(_SAME, 0 * _SAME, ())}, [gate], set[int]()
        for bus in frontier:  # it grows as it is walked
            for junction in junctions_at[bus]:
                if id(junction) not in crossed:
                    crossed.add(id(junction))
                    beyond = dict(self._across(junction, bus, points[bus]))
                    points |= beyond
                    frontier += beyond
        return FaultPaths(
            gate,
            {bus: row for row, bus in enumerate(points)},
            np.array([point.gain for point in points.values()]),
            np.array([point.ohms for point in points.values()]),
            [point.sightings for point in points.values()],
        )

    def _across(self, junction: list[Branch], near: str, point: _Point) -> Iterator[tuple[str, _Point]]:
        [first, *others] = junction
        if not others and first.name not in self._admittances.stamps and first.phases(0) == first.phases(1):
            solved = self._along_line(first, near)
        else:
            solved = self._through_nodes(junction, near)
        guards = [branch for branch in junction if branch.name in self._network.relays]
        for bus, gain, ohms in solved:
            is_plain = np.array_equal(gain, np.diag(gain.diagonal() != 0))
            above = point.sightings if is_plain else [it._replace(share=it.share @ gain.T) for it in point.sightings]
            own = [self._sighting(branch, near, gain, is_alone=not others) for branch in guards]
            yield bus, _Point(gain @ point.gain, gain @ point.ohms @ gain.T + ohms, (*above, *own))

    def _sighting(self, branch: Branch, near: str, gain: Complexes, *, is_alone: bool) -> Sighting:
        """In a bank, a pole carries what its own phases do."""
        buses = self._network.buses
        is_fed_first = branch.buses[0] == near or (
            near not in branch.buses and buses[branch.buses[0]].zone == buses[near].zone
        )
        share = gain.T if is_fed_first or not is_alone else _SAME
        is_forwards = is_fed_first != self._network.relays[branch.name].is_drawn_backwards
        return Sighting(branch.name, is_forwards, share * np.isin([1, 2, 3], branch.phases(0))[:, None])

    def _along_line(self, line: Branch, near: str) -> Iterator[tuple[str, Complexes, Complexes]]:
        phases = [phase - 1 for phase in line.phases(0)]
        if len(phases) == len(line.ohms) > 0:
            gain, ohms = np.zeros((2, 3, 3), dtype=complex)
            gain[phases, phases], ohms[np.ix_(phases, phases)] = 1, line.ohms
            yield line.buses[line.buses[0] == near], gain, ohms

    def _through_nodes(self, junction: list[Branch], near: str) -> Iterator[tuple[str, Complexes, Complexes]]:
        """Nodal analysis, with the near bus's phases as the given voltages."""
        buses = sorted({bus for branch in junction for bus in branch.buses})
        earthing = [branch for bus in buses for branch in self._earthing.get(bus, ())]
        stamps = [stamp for branch in (*junction, *earthing) if (stamp := self._admittances.of(branch))]
        phases = [(bus, phase) for bus in (near, *buses) for phase in (1, 2, 3)]
        met = (node for stamp in stamps for node in stamp.nodes if node[1] and node not in self._wired_neutrals)
        number = {node: index for index, node in enumerate(dict.fromkeys((*phases, *met)))}
        siemens = np.zeros((len(number) + 1,) * 2, dtype=complex)  # the last is earth
        for nodes, values in stamps:
            places = [number.get(node, -1) for node in nodes]
            np.add.at(siemens, np.ix_(places, places), values)
        free = siemens[3:-1, 3:-1]
        ohms = np.linalg.inv(free + _LEAK_SIEMENS * np.eye(len(free)))
        gains, is_met = -ohms @ siemens[3:-1, :3], np.abs(free).sum(axis=1) > 0
        for bus in buses:
            rows = [number[bus, phase] - 3 for phase in (1, 2, 3)]
            if bus != near and is_met[rows].any():
                yield bus, gains[rows], ohms[np.ix_(rows, rows)] * np.outer(is_met[rows], is_met[rows])


def _graph(branches: Iterable[Branch]) -> nx.Graph:
    graph = nx.Graph()
    for branch in branches:
        buses = list(dict.fromkeys(branch.buses))
        for edge in {frozenset(pair): pair for pair in zip(buses, [*buses[1:], buses[0]], strict=True)}.values():
            if branch.joins and edge[0] != edge[1]:
                graph.add_edge(*edge, branches=[*graph.edges.get(edge, {}).get("branches", ()), branch])
    return graph
