"""Stage 1's flow variables (7a, 7b): what each link carries. Every other flow is a linear function of those."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from gridmend.grid.limits import Floats
from gridmend.planner.arcs import Arc
from gridmend.planner.linear.forest import Complexes
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.linear.wiring import Indices
from gridmend.planner.milp import Terms, Variable, values
from gridmend.planner.scope import SUPPLY, Link
from gridmend.planner.stage1.model import TopologyModel

_NEGLIGIBLE = 1e-7
_OFF = -1
_UNIT_KVA = 1000  # of a flow variable, which keeps the rows' factors near 1
# A link's flow is a sum of patterns over the three phases, each with a variable.
_BY_PHASE: Complexes = np.concatenate([np.eye(3, dtype=complex), 1j * np.eye(3, dtype=complex)])
_EVEN: Complexes = np.array([[1, 1, 1], [1j, 1j, 1j]])
_FEW_LINKS = 20


class Flows:
    """A block that only one arc can feed needs no variables: it joins the *tree* of its parent.

    Inside a tree, each demand and each link's flow loads the edges up to the tree's root.
    """

    def __init__(self, linear: LinearNetwork, milp: TopologyModel) -> None:
        self._linear, self._milp, self._snapshot = linear, milp, milp.arcs.settled
        scope, network = milp.scope, linear.network
        self._only_arcs = {block: arcs[0] for block, arcs in milp.arcs.entering.items() if len(arcs) == 1}
        self.tree_of = {block: self._root_block(block) for block in scope.blocks}
        self.trees = [block for block, root in self.tree_of.items() if block == root != SUPPLY]
        inside = [device for arc in self._only_arcs.values() for device in arc.link.devices]
        roots = [linear.bus[name] for name in (*scope.fixed, *network.formers) if name in linear.bus]
        roots += [linear.bus[network.zones[block].name] for block in self.trees]
        self.forest = linear.forest([*scope.fixed, *inside], roots)
        self._arcs_of: dict[Link, list[Arc]] = defaultdict(list)
        for arc in milp.arcs.all:
            if arc.child not in self._only_arcs:
                self._arcs_of[arc.link].append(arc)
        self.links = list(self._arcs_of)
        self._edges = np.array([linear.edge[link.devices[0]] for link in self.links], dtype=np.intp)
        self._ends = np.array([linear.ends[edge] for edge in self._edges], dtype=np.intp).reshape(-1, 2).T
        self._end_places = self.forest.places(self._ends)
        self._scalers: list[tuple[Variable, int]] = []  # what demand is multiplied by, each with its block
        self._collect_demand()
        totals = np.zeros((len(self._scalers), 3), dtype=complex)
        np.add.at(totals, self._demand_scaler, self._demand_kva / _UNIT_KVA)
        totals[[self.tree_of[block] == SUPPLY for _, block in self._scalers]] = 0
        self.is_by_phase = self._needs_phases(totals)
        patterns = _BY_PHASE if self.is_by_phase else _EVEN
        parts = (totals @ patterns.conj().T).real / np.abs(patterns).sum(axis=1)
        # What a unit of each variable of each link puts on each phase.
        by_link = [self._on_its_phases(link, patterns) for link in self.links]
        self._patterns: Complexes = np.array(by_link, dtype=np.complex128).reshape(len(self.links), *patterns.shape)
        self._carried = [list(self._flow_only_if_used(link, parts)) for link in self.links]
        self._variables = [variable for variable, _ in self._scalers] + [x for flows in self._carried for x in flows]
        self._balance(parts)

    def _needs_phases(self, totals: Complexes) -> bool:
        """Flows that are even over the phases take a third of the variables, and AC power flow corrects for the rest.

        That is exact for balanced demand, and serves a large model unless it must choose among single loads.
        """
        is_balanced = np.allclose(totals, totals[:, :1], atol=1e-6)
        return not is_balanced and (len(self.links) <= _FEW_LINKS or bool(self._milp.pickups))

    def _on_its_phases(self, link: Link, patterns: Complexes) -> Complexes:
        if patterns is _BY_PHASE or link.zones[0] == SUPPLY:
            return patterns
        branches = self._linear.network.branches
        has = np.isin(range(3), [phase for name in link.devices for phase in self._linear.phases_of(branches[name])])
        spread: Complexes = patterns * has * 3 / max(has.sum(), 1)
        return spread

    def _root_block(self, block: int) -> int:
        while block in self._only_arcs:
            block = self._only_arcs[block].parent
        return block

    def _scaler(self, variable: Variable, block: int) -> int:
        self._scalers.append((variable, block))
        return len(self._scalers) - 1

    def _collect_demand(self) -> None:
        """Lists every demand as a bus, its kVA, and its scaler, in the forest's order."""
        linear, milp, snapshot, block_of = self._linear, self._milp, self._snapshot, self._milp.scope.block_of
        network = linear.network
        self._live = {block: self._scaler(variable, block) for block, variable in milp.live.items()}
        kept = {block: self._scaler(variable, block) for block, variable in milp.undisturbed.items()}
        by_zone = np.array(
            [self._live[block_of[zone]] if zone in block_of else _OFF for zone in range(len(network.zones))]
        )
        factors, scales = linear.demand.factors(snapshot), linear.demand.scales(snapshot)
        loads = by_zone[linear.bus_zone[linear.load_bus]]
        for block, dark in milp.arcs.dark_loads.items():
            for load in dark:
                number = linear.demand.number[load]
                if load in milp.pickups:
                    loads[number] = self._scaler(milp.pickups[load], block)
                if factors[number] or load in milp.pickups:
                    settled = network.site.cold_load.settled if load in snapshot.outage else 1.0
                    factors[number] = scales[number] * settled
        idle = snapshot.generation_off | snapshot.running
        ders = [
            _OFF if name in idle or der.zone not in block_of else kept.get(block_of[der.zone], _OFF)
            for name, der in network.ders.items()
        ]
        banks = [
            by_zone[bank.zone] if snapshot.position(network, name) == "closed" else _OFF
            for name, bank in network.capacitors.items()
        ]
        for number, (name, bank) in enumerate(network.capacitors.items()):
            if name in milp.capacitors:
                block = block_of[bank.zone]
                banks[number] = self._scaler(milp.product(milp.capacitors[name].value, milp.live[block]), block)
        buses = np.concatenate([linear.load_bus, np.arange(len(linear.bus)), linear.der_bus, linear.capacitor_bus])
        kva = np.concatenate(
            [linear.load_kva * factors[:, None], linear.losses(snapshot), linear.der_kva, linear.capacitor_kva]
        )
        scalers = np.concatenate([loads, by_zone[linear.bus_zone], ders, banks]).astype(np.intp)
        places = self.forest.places(buses)
        order = np.flatnonzero((scalers != _OFF) & kva.any(axis=1) & (places >= 0))
        order = order[np.argsort(places[order], kind="stable")]
        self._demand_bus, self._demand_kva, self._demand_scaler = buses[order], kva[order], scalers[order]
        self._demand_place = places[order]

    def _flow_only_if_used(self, link: Link, parts: Floats) -> Iterator[Variable]:
        """A variable for each pattern, from the link's first end to its second, within what could lie beyond it."""
        milp, blocks = self._milp, np.array([block for _, block in self._scalers])
        least: list[tuple[Floats, Variable]] = []
        most: list[tuple[Floats, Variable]] = []
        for arc in self._arcs_of[link]:
            beyond = parts[np.isin(blocks, list(milp.arcs.beyond(arc)))]
            own = parts[self._live[arc.child]]
            low, high = beyond.clip(max=0).sum(axis=0) + own.clip(min=0), beyond.clip(min=0).sum(axis=0)
            least.append((low if arc.end else -high, milp.used[arc]))
            most.append((high if arc.end else -low, milp.used[arc]))
        for pattern in range(parts.shape[1]):
            lows, highs = ([(float(bound[pattern]), used) for bound, used in side] for side in (least, most))
            flow = milp.variable(min(0.0, *(low for low, _ in lows)), max(0.0, *(high for high, _ in highs)))
            milp.require([(-1, flow), *lows], at_most=0)
            milp.require([(-1, flow), *highs], at_least=0)
            yield flow

    def _balance(self, parts: Floats) -> None:
        """What enters a tree, less what leaves it, is its demand."""
        milp = self._milp
        rows: dict[tuple[int, int], Terms] = defaultdict(list)
        for (variable, block), demand in zip(self._scalers, parts.tolist(), strict=True):
            for pattern, part in enumerate(demand):
                if abs(part) > _NEGLIGIBLE:
                    rows[self.tree_of[block], pattern].append((-part, variable))
        for link, flows in zip(self.links, self._carried, strict=True):
            for sign, end in zip((-1, 1), milp.scope.ends(link), strict=True):
                for pattern, flow in enumerate(flows):
                    rows[self.tree_of[end], pattern].append((sign, flow))
        for (tree, _), terms in rows.items():
            if tree != SUPPLY:
                milp.require(terms, at_least=0, at_most=0)

    def terms_for(self, weights: Complexes) -> Terms:
        """Re(sum(weights * flows)) over all edges, in the model's variables."""
        edges = np.unique(np.flatnonzero(weights.view(float).ravel() != 0) // 6)
        return self.terms_on(edges, weights[edges])

    def terms_on(self, edges: Indices, weights: Complexes) -> Terms:
        """The same for weights on these edges alone, each named once."""
        start, at_place = self.forest.local_path_sums(edges, weights)
        low, high = np.searchsorted(self._demand_place, [start, start + len(at_place)])
        inside = np.einsum("dp,dp->d", at_place[self._demand_place[low:high] - start], self._demand_kva[low:high]).real
        offsets = self._end_places - start
        at_ends = np.vstack([at_place, np.zeros(3)])[np.where((offsets >= 0) & (offsets < len(at_place)), offsets, -1)]
        across = at_ends[0] - at_ends[1] + (self._edges[:, None] == edges) @ weights
        factors = np.concatenate(
            [
                np.bincount(self._demand_scaler[low:high], inside, len(self._scalers)),
                np.einsum("lp,lkp->lk", across, self._patterns).real.ravel() * _UNIT_KVA,
            ]
        )
        return [
            (float(factors[place]), self._variables[place]) for place in np.flatnonzero(np.abs(factors) > _NEGLIGIBLE)
        ]

    def paths(self) -> Complexes:
        """Equal for two edges if the same ports and blocks lie beyond them."""
        joined = [self._linear.bus[self._linear.network.zones[block].name] for block in self._only_arcs]
        paths = self.forest.fingerprints([*np.unique(self._ends).tolist(), *joined])
        paths[self._edges, 0] = np.abs(paths).max() + 1 + np.arange(len(self._edges))  # each link stands alone
        return paths

    def with_outage_at_every_port(self) -> Complexes:
        """What the healthy network would carry besides, if each way out of it took all the dark load."""
        milp, demand = self._milp, np.zeros((len(self._linear.bus), 3), dtype=complex)
        is_dark = np.array([not milp.scope.blocks[block].is_live for _, block in self._scalers])
        outage_kva = self._demand_kva[is_dark[self._demand_scaler]].sum(axis=0)
        for link, ports in zip(self.links, self._ends.T, strict=True):
            demand[
                [port for port, end in zip(ports, milp.scope.ends(link), strict=True) if self.tree_of[end] == SUPPLY]
            ] = outage_kva
        return self.forest.flows(demand)

    def solved(self) -> Complexes:
        """Every edge's flow in the loaded solution."""
        demand = np.zeros((len(self._linear.bus), 3), dtype=complex)
        solution = values(self._variables)
        scales, carried = solution[: len(self._scalers)], solution[len(self._scalers) :]
        np.add.at(demand, self._demand_bus, self._demand_kva * scales[self._demand_scaler, None])
        through = np.einsum("lk,lkp->lp", carried.reshape(self._patterns.shape[:2]), self._patterns) * _UNIT_KVA
        np.add.at(demand, self._ends[0], through)
        np.add.at(demand, self._ends[1], -through)
        flows = self.forest.flows(demand)
        flows[self._edges] = through
        return flows
