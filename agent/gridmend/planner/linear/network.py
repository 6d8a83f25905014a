"""The network as arrays for the unbalanced linear power flow. Powers are kW + j kvar on each of three phases."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from functools import cache, lru_cache

import numpy as np

from gridmend.grid.demand import Demand
from gridmend.grid.limits import LimitTable
from gridmend.grid.network import Branch, Der, Network, Nodes, Shunt, Source
from gridmend.grid.snapshot import Snapshot
from gridmend.planner.linear.forest import Complexes, Forest
from gridmend.planner.linear.pickups import PHASOR, LinearPickups
from gridmend.planner.linear.wiring import Indices, Wiring

_SERVICE_KV = 1.0


class LinearNetwork:
    """Each source and grid-forming unit is an edge from a bus of its own name, like the paper's virtual edges."""

    def __init__(self, network: Network, table: LimitTable) -> None:
        self.network, self.table, self.demand = network, table, Demand(network)
        supplies: dict[str, Source | Der] = {**network.sources, **network.formers}
        self._supplies = supplies
        self.bus = {name: number for number, name in enumerate([*network.buses, *supplies])}
        zones = [bus.zone for bus in network.buses.values()] + [supply.zone for supply in supplies.values()]
        self.bus_zone = np.array(zones, dtype=np.intp)
        self.edge: dict[str, int] = {}
        self.ends: list[tuple[int, int]] = []
        self._branches: list[list[Branch]] = []
        self._always_conducts: list[bool] = []
        self._forests = lru_cache(maxsize=8)(self._grow_forest)
        self._add_branches()
        for name, supply in supplies.items():
            self.edge[name] = self._add_edge(name, supply.bus, [], conducts=False)
        self._wiring = Wiring(len(self.bus), self.ends, self._always_conducts)
        self.first_bus: Indices = np.array([first for first, _ in self.ends], dtype=np.intp)
        self._frames = self._primary_frames()
        self.drop = np.zeros((len(self.ends), 3, 3), dtype=complex)  # fall in squared pu voltage for each kVA
        self.log_ratio = np.zeros((len(self.ends), 3))  # of the squared voltages, with regulators at neutral
        self._fill_impedances()
        self.regulators_on: dict[tuple[int, int], str] = {
            (self.edge[name], phase): name
            for name in network.regulators
            if name in self.edge
            for phase in self.phases_of(network.branches[name])
        }
        self.load_bus, self.load_kva = self._place(
            network.loads, [complex(x.kw, x.kvar) for x in network.loads.values()]
        )
        self.der_bus, self.der_kva = self._place(network.ders, [-complex(x.kw, x.kvar) for x in network.ders.values()])
        self.capacitor_bus, self.capacitor_kva = self._place(
            network.capacitors, [-1j * capacitor.kvar for capacitor in network.capacitors.values()]
        )
        self._loss_kva = self._normal_losses()
        self._index_limits()
        self.pickups = self._index_pickups()

    def forest(self, closed: Iterable[str], roots: Iterable[int]) -> Forest:
        """`closed` names the switches, sources and grid-forming units that conduct."""
        return self._forests(frozenset(closed), tuple(roots))

    def _grow_forest(self, closed: frozenset[str], roots: tuple[int, ...]) -> Forest:
        return Forest(self._wiring, {self.edge[name] for name in closed}, roots)

    def losses(self, snapshot: Snapshot) -> Complexes:
        """At each bus, in proportion to its zone's measured load."""
        return self._loss_kva * self.demand.zone_scales(snapshot)[self.bus_zone, None]

    def phase_of(self, bus: str, node: int) -> int:
        """The primary phase, from 0, that mostly supplies a node."""
        frame = self._frames.get(self.bus[bus])
        return node - 1 if frame is None else int(np.abs(frame[:, node - 1]).argmax())

    def phases_of(self, branch: Branch) -> list[int]:
        return sorted({self.phase_of(branch.buses[0], node) for node in branch.phases(0)})

    def _add_edge(self, first: str, second: str, branches: list[Branch], *, conducts: bool) -> int:
        edge, ends = len(self.ends), (self.bus[first], self.bus[second])
        self.ends.append(ends)
        self._branches.append(branches)
        self._always_conducts.append(conducts)
        return edge

    def _add_branches(self) -> None:
        """Branches between the same two buses, such as a bank of single-phase units, share an edge."""
        banks: dict[frozenset[str], list[Branch]] = defaultdict(list)
        for name, branch in self.network.branches.items():
            if switch := self.network.switches.get(name):
                beside = (self.network.switches[pole] for pole in switch.bank if pole in self.edge)
                if first := next((pole for pole in beside if set(pole.buses) == set(switch.buses)), None):
                    self.edge[name] = self.edge[first.name]
                    self._branches[self.edge[name]].append(branch)
                else:
                    self.edge[name] = self._add_edge(*switch.buses, [branch], conducts=False)
            elif branch.normally_closed and branch.joins:
                for bus in sorted(set(branch.buses) - {branch.buses[0]}, key=branch.buses.index):
                    banks[frozenset((branch.buses[0], bus))].append(branch)
        for pair, bank in banks.items():
            near = bank[0].buses[0]
            edge = self._add_edge(near, min(pair - {near}), bank, conducts=True)
            for branch in bank:
                self.edge.setdefault(branch.name, edge)

    def _primary_frames(self) -> dict[int, Complexes]:
        """For each bus behind a transformer that mixes phases, how power at its nodes falls on the primary's."""
        network = self.network
        closed = [name for name in (*network.switches, *network.sources) if network.elements[name].normally_closed]
        visits = self.forest(closed, [self.bus[name] for name in network.sources]).visits
        frames: dict[int, Complexes] = {}
        for bus, edge, sign, parent in visits:
            if edge < 0:
                continue
            above = frames.get(visits[parent][0])
            mix = self._phase_mix(self._branches[edge][0]) if sign > 0 and len(self._branches[edge]) == 1 else None
            if mix is not None:
                frames[bus] = mix if above is None else above @ mix
            elif above is not None:
                frames[bus] = above
        return frames

    def _phase_mix(self, branch: Branch) -> Complexes | None:
        if not branch.name.startswith("transformer."):
            return None
        if branch.phase_count == 1 and (len(branch.buses) > 2 or branch.phases(0) != branch.phases(1)):
            return np.outer(_shares(branch.nodes[0], 1), np.ones(3))
        if any(branch.delta) and self.network.buses[branch.buses[1]].kv < _SERVICE_KV:
            return np.full((3, 3), 1 / 3, dtype=complex)
        return None

    def _fill_impedances(self) -> None:
        network, coupling = self.network, np.outer(PHASOR, PHASOR.conj())
        ohms = np.zeros_like(self.drop)
        kv = np.ones(len(self.ends))
        for edge, bank in enumerate(self._branches):
            for branch in bank:
                base_kv = network.buses[branch.buses[0]].kv
                phases = [node - 1 for node in branch.phases(0)]
                if self.bus[branch.buses[0]] in self._frames or not base_kv:
                    continue  # its nodes are not the primary's phases; AC power flow corrects for its drop
                if branch.ohms:
                    block, kv[edge] = _block(tuple(phases)), base_kv
                    ohms[edge][block] = _in_parallel(ohms[edge][block], np.array(branch.ohms))
                if branch.ratio != 1:
                    self.log_ratio[edge, phases] = 2 * math.log(branch.ratio)
        for name, source in network.sources.items():
            ohms[self.edge[name]], kv[self.edge[name]] = source.ohms * np.eye(3), network.buses[source.bus].kv or 1.0
        for name, supply in self._supplies.items():
            self.log_ratio[self.edge[name]] = 2 * math.log(supply.voltage_pu or 1.0)
        self.drop[:] = 2 * ohms.conj() * coupling * (3 / 1000 / kv**2)[:, None, None]

    def _on_primary(self, bus: int, kva: Complexes) -> Complexes:
        return self._frames[bus] @ kva if bus in self._frames else kva

    def _place(self, shunts: Mapping[str, Shunt], totals: Collection[complex]) -> tuple[Indices, Complexes]:
        buses = [self.bus[shunt.bus] for shunt in shunts.values()]
        kva = [
            self._on_primary(bus, total * _shares(shunt.nodes, shunt.phase_count))
            for bus, shunt, total in zip(buses, shunts.values(), totals, strict=True)
        ]
        return np.array(buses, dtype=np.intp), np.array(kva, dtype=complex).reshape(-1, 3)

    def _normal_losses(self) -> Complexes:
        """The normal state's losses as demand at each branch's far bus, which the paper's model leaves out."""
        losses = np.zeros((len(self.bus), 3), dtype=complex)
        for name, branch in self.network.branches.items():
            switch = self.network.switches.get(name)
            if branch.loss_kva and (switch is None or switch.lies_in is not None):
                kva = branch.loss_kva * _shares(branch.nodes[0], branch.phase_count)
                losses[self.bus[branch.buses[1]]] += self._on_primary(self.bus[branch.buses[0]], kva)
        return losses

    def _index_limits(self) -> None:
        table = self.table
        self.node_bus = np.array([self.bus[bus] for bus, _ in table.nodes], dtype=np.intp)
        self.node_phase = np.array([self.phase_of(*node) for node in table.nodes], dtype=np.intp)
        self.branch_edge = np.array([self.edge.get(branch.name, 0) for branch in table.branches], dtype=np.intp)
        self.branch_per_kva = np.zeros((len(table.branches), 3))  # loading for each kVA on each phase, at 1 pu
        for row, branch in enumerate(table.branches):
            kv = self.network.buses[branch.buses[0]].kv
            if branch.name in self.edge and kv:
                phases = self.phases_of(branch)
                bank = [other for other in self._branches[self.edge[branch.name]] if phases[0] in self.phases_of(other)]
                self.branch_per_kva[row, phases] = math.sqrt(3) / (branch.limit_amps * kv * len(bank))

    def _index_pickups(self) -> LinearPickups:
        network, rows = self.network, self.table.pickup_rows
        amps_per_kva = np.zeros((len(rows), 3))
        for number, row in enumerate(rows):
            branch = network.branches.get(row.device)
            kv = network.buses[branch.buses[0] if branch else network.formers[row.device].bus].kv
            if row.device in self.edge and kv:
                amps_per_kva[number, self.phases_of(branch) if branch else [0, 1, 2]] = math.sqrt(3) / kv
        return LinearPickups(rows, np.array([self.edge.get(row.device, 0) for row in rows], np.intp), amps_per_kva)


@cache
def _shares(nodes: Nodes, phase_count: int) -> Complexes:
    """How a device's power divides among the three phases."""
    shares = np.zeros(3, dtype=complex)
    phases = sorted({node - 1 for node in nodes[: max(phase_count, 2)] if 1 <= node <= 3})
    if phase_count == 1 and len(phases) == 2:
        shares[phases] = PHASOR[phases] / (PHASOR[phases] - PHASOR[phases[::-1]])
    elif phases:
        shares[phases] = 1 / len(phases)
    shares.flags.writeable = False
    return shares


@cache
def _block(phases: tuple[int, ...]) -> tuple[Indices, ...]:
    return np.ix_(phases, phases)


def _in_parallel(present: Complexes, added: Complexes) -> Complexes:
    return present @ np.linalg.pinv(present + added) @ added if present.any() else added
