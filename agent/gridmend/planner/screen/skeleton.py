"""What is left of a network once its laterals are folded into loads and its lines in series are merged."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from gridmend.grid.network import Branch, Network
from gridmend.planner.linear.forest import Complexes, Forest
from gridmend.planner.linear.network import LinearNetwork


@dataclass(frozen=True)
class Span:
    """Lines in series, from one kept bus down to the next."""

    line: Branch  # the one that stands for them
    edges: list[int]
    shares: list[float]  # each edge's part of the impedance; negative if the edge points up


class Skeleton:
    """Each bus of the whole network stands between two kept ones: `share` of the way from `upper` to `lower`."""

    def __init__(self, linear: LinearNetwork, switches: Collection[str], equipment: Collection[str]) -> None:
        """Keeps `equipment`, which names elements and buses, and the ways to it over `switches`."""
        self._linear, self._network = linear, linear.network
        self._names = list(linear.bus)
        self._branches: dict[int, list[Branch]] = defaultdict(list)
        for name, branch in self._network.branches.items():
            if name in linear.edge:
                self._branches[linear.edge[name]].append(branch)
        sources = list(self._network.sources)
        forest = linear.forest([*switches, *sources], [linear.bus[name] for name in sources])
        in_forest = {edge for _, edge, _, _ in forest.visits}
        rings = [
            branch.name
            for edge, bank in self._branches.items()
            for branch in bank
            if edge not in in_forest and (branch.name in switches or branch.name not in self._network.switches)
        ]
        self._named = {*equipment, *rings, *sources}
        self._joints = {linear.bus[bus] for name in self._named for bus in self._buses_of(name)}
        kept = self._kept_edges(forest)
        self.upper, self.lower = np.arange(len(linear.bus)), np.arange(len(linear.bus))
        self.share = np.zeros(len(linear.bus))
        self.is_folded = np.ones(len(linear.bus), dtype=bool)
        self.spans: list[Span] = []
        self._fold(forest, kept)
        merged = {edge for span in self.spans for edge in span.edges}
        self.branches = {branch.name: branch for edge in sorted(kept - merged) for branch in self._branches[edge]}
        self.branches |= {name: self._network.branches[name] for name in rings}
        self.branches |= {span.line.name: span.line for span in self.spans}

    def _buses_of(self, name: str) -> tuple[str, ...]:
        network = self._network
        if name in network.branches:
            return network.branches[name].buses
        return (network.shunts[name].bus,) if name in network.shunts else (name.partition(".")[0],)

    def _kept_edges(self, forest: Forest) -> set[int]:
        """Those with a joint beyond them. Forks, and the ends of what is not a plain line, become joints too."""
        linear = self._linear
        marks = np.zeros((len(linear.bus), 3), dtype=complex)
        marks[sorted(self._joints), 0] = 1
        kept: list[int] = np.flatnonzero(np.abs(forest.flows(marks)[:, 0]) > 0.5).tolist()
        touching: dict[int, list[int]] = defaultdict(list)
        for edge in kept:
            for bus in linear.ends[edge]:
                touching[bus].append(edge)
        for bus, edges in touching.items():
            wirings = {self._plain_phases(edge) for edge in edges}
            if len(edges) != 2 or len(wirings) > 1 or None in wirings:
                self._joints.add(bus)
        return set(kept)

    def _plain_phases(self, edge: int) -> tuple[int, ...] | None:
        """None unless the edge is a single line that may be merged with others."""
        if len(self._branches[edge]) != 1:
            return None
        [branch] = self._branches[edge]
        is_line = branch.name.startswith("line.") and branch.name not in self._network.switches
        is_plain = is_line and branch.ohms and branch.name not in self._named and branch.phases(0) == branch.phases(1)
        return tuple(sorted(branch.phases(0))) if is_plain else None

    def _fold(self, forest: Forest, kept: Collection[int]) -> None:
        visits = forest.visits
        on_trunk = np.arange(len(self.share))  # for each bus, where its lateral leaves the kept lines
        hangs_from: dict[int, int] = {}
        for place, (bus, edge, _, parent) in enumerate(visits):
            if edge >= 0 and edge not in kept:
                hangs_from[bus] = hangs_from.get(visits[parent][0], visits[parent][0])
                continue
            self.is_folded[bus] = False
            if bus in self._joints and edge >= 0 and self._plain_phases(edge):
                self._merge(visits, place)
        on_trunk[list(hangs_from)] = list(hangs_from.values())
        self.upper, self.lower, self.share = self.upper[on_trunk], self.lower[on_trunk], self.share[on_trunk]

    def _merge(self, visits: list[tuple[int, int, int, int]], place: int) -> None:
        """Makes one line of those from this joint up to the next."""
        chain = [visits[place]]
        while visits[chain[-1][3]][0] not in self._joints:
            chain.append(visits[chain[-1][3]])
        upper, lower = visits[chain[-1][3]][0], chain[0][0]
        chain.reverse()
        lines = [self._branches[edge][0] for _, edge, _, _ in chain]
        ohms = np.array([_by_phase(line) for line in lines])
        sizes = np.abs(np.trace(ohms, axis1=1, axis2=2))
        shares = sizes / sizes.sum()
        between = [bus for bus, *_ in chain[:-1]]
        self.upper[between], self.lower[between], self.share[between] = upper, lower, np.cumsum(shares)[:-1]
        phases = tuple(sorted(lines[0].phases(0)))
        line = replace(
            lines[0],
            buses=(self._names[upper], self._names[lower]),
            nodes=(phases, phases),
            limit_amps=1.0,  # so that its loading is its current
            ohms=tuple(map(tuple, ohms.sum(axis=0).tolist())),
            loss_kva=sum(line.loss_kva for line in lines),
        )
        signs = [sign for _, _, sign, _ in chain]
        self.spans.append(Span(line, [edge for _, edge, _, _ in chain], (shares * signs).tolist()))

    def network(self, ders: Iterable[str]) -> Network:
        """It has the zones of the whole network, no loads, and of the grid-following units only `ders`."""
        whole = self._network
        buses = {self._names[bus] for bus in self._joints}
        switches = {
            name: replace(switch, open_contacts=()) for name, switch in whole.switches.items() if name in self.branches
        }
        units = {name: replace(former, normally_closed=False) for name, former in whole.formers.items()}
        units |= {name: whole.ders[name] for name in ders}
        return replace(
            whole,
            buses={name: bus for name, bus in whole.buses.items() if name in buses},
            branches=self.branches,
            switches=switches,
            loads={},
            capacitors={name: bank for name, bank in whole.capacitors.items() if name in self._named},
            regulators={name: regulator for name, regulator in whole.regulators.items() if name in self.branches},
            ders=units,
            relays={},
            fault_ratings={},
            zones=tuple(
                replace(zone, switches=tuple(name for name in zone.switches if name in switches), loads=(), ders=())
                for zone in whole.zones
            ),
        )

    def gather(self, demand: Complexes) -> Complexes:
        """Moves each bus's demand to the kept buses on either side, which leaves their voltages as they were."""
        gathered = np.zeros_like(demand)
        for phase in range(3):
            for buses, part in ((self.upper, 1 - self.share), (self.lower, self.share)):
                kva = demand[:, phase] * part
                gathered[:, phase] += np.bincount(buses, kva.real, len(buses))
                gathered[:, phase] += 1j * np.bincount(buses, kva.imag, len(buses))
        return gathered


def _by_phase(line: Branch) -> Complexes:
    order = np.argsort(line.phases(0))
    return np.array(line.ohms)[order][:, order]
