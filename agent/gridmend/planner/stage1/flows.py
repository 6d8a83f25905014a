"""Stage 1's power flow. In a radial network a flow is the demand beyond it, so it needs no variables of its own."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from gridmend.grid.limits import Floats
from gridmend.grid.snapshot import Snapshot
from gridmend.planner.linear.forest import Complexes
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.milp import Terms, Variable, values
from gridmend.planner.scope import SUPPLY
from gridmend.planner.stage1.model import TopologyModel
from gridmend.planner.stage1.routes import Route

_NEGLIGIBLE = 1e-7
_OFF = -1
_ANGLE_CLASS = 0.1  # radians: switched loads on the same phases this close in angle travel together


class Flows:
    """Every edge's flow as a linear function of the model's variables.

    Inside a block, a demand loads the edges up to the block's root. From there it is carried along its block's route.
    """

    def __init__(self, linear: LinearNetwork, milp: TopologyModel, snapshot: Snapshot) -> None:
        self._linear, self._milp, self._snapshot, scope = linear, milp, snapshot, milp.scope
        roots = [linear.bus[name] for name in scope.fixed if name in linear.bus]
        roots += [linear.bus[linear.network.zones[block].name] for block in scope.blocks if block != SUPPLY]
        self._forest = linear.forest(scope.fixed, roots)
        self._edges = np.array([linear.edge[link.devices[0]] for link in scope.links], dtype=np.intp)
        self._ends = np.array([linear.ends[edge] for edge in self._edges], dtype=np.intp).reshape(-1, 2).T
        self._scalers: list[tuple[Variable, int]] = []  # what demand is multiplied by, each with its block
        self._collect_demand()
        self._carry_demand()

    def _scaler(self, variable: Variable, block: int) -> int:
        self._scalers.append((variable, block))
        return len(self._scalers) - 1

    def _collect_demand(self) -> None:
        """Lists every demand as a bus, its kVA, and its scaler."""
        linear, milp, snapshot, block_of = self._linear, self._milp, self._snapshot, self._milp.scope.block_of
        network = linear.network
        self._live = {block: self._scaler(variable, block) for block, variable in milp.live.items()}
        self._kept = {block: self._scaler(variable, block) for block, variable in milp.undisturbed.items()}
        by_zone = np.array(
            [self._live[block_of[zone]] if zone in block_of else _OFF for zone in range(len(network.zones))]
        )
        factors, scales = linear.demand.factors(snapshot), linear.demand.scales(snapshot)
        loads = by_zone[linear.bus_zone[linear.load_bus]]
        for load in milp.reachable:
            number = linear.demand.number[load]
            if load in milp.pickups:
                loads[number] = self._scaler(milp.pickups[load], block_of[network.loads[load].zone])
            if factors[number] or load in milp.pickups:
                factors[number] = scales[number] * (network.site.cold_load.settled if load in snapshot.outage else 1.0)
        idle = snapshot.generation_off | snapshot.running
        ders = [
            _OFF if name in idle or der.zone not in block_of else self._kept.get(block_of[der.zone], _OFF)
            for name, der in network.ders.items()
        ]
        banks = [
            by_zone[bank.zone] if snapshot.position(network, name) == "closed" else _OFF
            for name, bank in network.capacitors.items()
        ]
        for number, (name, bank) in enumerate(network.capacitors.items()):
            if name in milp.capacitors:
                banks[number] = self._scaler(
                    milp.while_live(milp.capacitors[name].value, block_of[bank.zone]), block_of[bank.zone]
                )
        buses = np.concatenate([linear.load_bus, np.arange(len(linear.bus)), linear.der_bus, linear.capacitor_bus])
        kva = np.concatenate(
            [linear.load_kva * factors[:, None], linear.losses(snapshot), linear.der_kva, linear.capacitor_kva]
        )
        scalers = np.concatenate([loads, by_zone[linear.bus_zone], ders, banks]).astype(np.intp)
        counts = (scalers != _OFF) & kva.any(axis=1)
        self._demand_bus, self._demand_kva, self._demand_scaler = buses[counts], kva[counts], scalers[counts]

    def _carry_demand(self) -> None:
        """Lists what each route carries, as a variable and the kVA that it stands for."""
        milp, totals = self._milp, np.zeros((len(self._scalers), 3), dtype=complex)
        np.add.at(totals, self._demand_scaler, self._demand_kva)
        carried: list[tuple[Route, Variable, Complexes]] = []
        for route, chosen in milp.routes.items():
            block = route.arc.child
            generation = totals[self._kept[block]] if milp.undisturbed.get(block) is chosen else 0.0
            carried.append((route, chosen, totals[self._live[block]] + generation))
        for (block, *_), members in self._switched_groups(totals).items():
            kva = totals[members].sum(axis=0)
            shares = [(float(abs(totals[member].sum() / kva.sum())), self._scalers[member][0]) for member in members]
            carried += [(route, share, kva) for route, share in milp.split_among_routes(shares, block)]
        self._carriers = [variable for _, variable, _ in carried]
        self._carried_kva = np.array([kva for _, _, kva in carried], dtype=complex).reshape(-1, 3)
        column = {link: number for number, link in enumerate(milp.scope.links)}
        crossings: dict[Route | None, np.ndarray] = {None: np.zeros(len(column))}
        for route in milp.routes:
            crossings[route] = crossings[route.above].copy()
            crossings[route][column[route.arc.link]] = (
                1 if route.arc.child == milp.scope.ends(route.arc.link)[1] else -1
            )
        self._crossings = np.array([crossings[route] for route, _, _ in carried]).reshape(len(carried), len(column))

    def _switched_groups(self, totals: Complexes) -> Mapping[tuple[int, ...], list[int]]:
        groups: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for member in range(len(self._live) + len(self._kept), len(self._scalers)):
            kva, block = totals[member], self._scalers[member][1]
            if block != SUPPLY and kva.sum():
                groups[block, round(np.angle(kva.sum()) / _ANGLE_CLASS), *(kva != 0).tolist()].append(member)
        return groups

    def _effects(self, weights: Complexes) -> tuple[Floats, Complexes]:
        """What each demand adds inside its block, and what a kVA adds by crossing each link."""
        at_bus = self._forest.path_sums(weights)
        inside = np.einsum("dp,dp->d", at_bus[self._demand_bus], self._demand_kva).real
        return inside, at_bus[self._ends[0]] + weights[self._edges] - at_bus[self._ends[1]]

    def terms_for(self, weights: Complexes) -> Terms:
        """Re(sum(weights * flows)) over all edges, in the model's variables."""
        inside, across = self._effects(weights)
        factors = np.concatenate(
            [
                np.bincount(self._demand_scaler, inside, len(self._scalers)),
                (self._crossings @ across * self._carried_kva).real.sum(axis=1),
            ]
        )
        variables = [variable for variable, _ in self._scalers] + self._carriers
        return [(float(factors[place]), variables[place]) for place in np.flatnonzero(np.abs(factors) > _NEGLIGIBLE)]

    def highest(self, weights: Complexes) -> float:
        """A bound on `terms_for(weights)` in any state."""
        inside, across = self._effects(weights)
        reach = np.abs(self._crossings @ across).max(axis=0, initial=0.0)
        is_carried = np.array([block != SUPPLY for _, block in self._scalers])[self._demand_scaler]
        return float(inside.clip(min=0).sum() + reach @ np.abs(self._demand_kva[is_carried]).sum(axis=0))

    def paths(self) -> Complexes:
        """Equal for two edges if the same links lie beyond them."""
        return self._forest.fingerprints(np.unique(self._ends).tolist())

    def solved(self) -> Complexes:
        """Every edge's flow in the loaded solution."""
        demand = np.zeros((len(self._linear.bus), 3), dtype=complex)
        scales = values([variable for variable, _ in self._scalers])
        np.add.at(demand, self._demand_bus, self._demand_kva * scales[self._demand_scaler, None])
        through = self._crossings.T @ (self._carried_kva * values(self._carriers)[:, None])
        np.add.at(demand, self._ends[0], through)
        np.add.at(demand, self._ends[1], -through)
        flows = self._forest.flows(demand)
        flows[self._edges] = through
        return flows
