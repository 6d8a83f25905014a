"""Stage 1's voltage variables (7c, 8): a squared voltage at the root of each tree, from which all others follow."""

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from gridmend.grid.limits import Floats
from gridmend.grid.snapshot import Snapshot
from gridmend.planner.linear.flow import LinearFlow
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.milp import Terms, Variable
from gridmend.planner.objective import MARGIN_PU
from gridmend.planner.scope import SUPPLY
from gridmend.planner.stage1.flows import Flows
from gridmend.planner.stage1.model import TopologyModel
from gridmend.planner.verify.verifier import Verifier

_SLACK = 0.05  # beyond the limits, in squared pu: the most by which a node that is no limit lies outside them
_LEAST_LOSSES = 0.4  # of the most that losses lower a voltage; load spread evenly along a line gives two thirds


class Voltages:
    """A phase gets its variables only once one of its voltage limits is in play."""

    def __init__(self, linear: LinearNetwork, verifier: Verifier, milp: TopologyModel, flows: Flows) -> None:
        self._linear, self._network, self._table = linear, linear.network, linear.table
        self._verifier, self._milp, self._flows = verifier, milp, flows
        band, voltages = self._network.site.limits, self._table.is_voltage
        low, high = verifier.allowed[voltages].reshape(2, -1)
        self._lowest_pu, self._highest_pu = band.voltage_min_pu - low, band.voltage_max_pu + high
        self._present_pu = band.voltage_min_pu - verifier.reading.stress[: len(low)]  # infinite where dark
        floor_pu = min(band.voltage_min_pu, self._lowest_pu[self._lowest_pu > band.voltage_min_pu / 2].min(initial=1))
        self._range = (floor_pu**2 - _SLACK, self._highest_pu.max(initial=band.voltage_max_pu) ** 2 + _SLACK)
        self._roots: dict[tuple[int, int], Variable] = {}  # by tree and phase
        self._taps: dict[str, Terms] = {}
        self.phases: set[int] = set()
        self._watched: set[int] = set()
        # Losses take a squared voltage lower than the linear model does, by up to a quarter of the square of its drop.
        self._most_losses = (1 - min(band.voltage_min_pu, 1.0) ** 2) ** 2 / 4

    def watch(self, limits: Iterable[int]) -> bool:
        """Adds these limits, and the variables for the phase of the first. False if all were there already."""
        linear, count = self._linear, len(self._watched)
        phases = {limit: int(linear.node_phase[limit % len(self._table.nodes)]) for limit in limits}
        for phase in list(phases.values())[:1]:
            if phase not in self.phases and (self._flows.is_by_phase or not self.phases):
                self._add_phase(phase)
        for limit, phase in phases.items():
            if phase in self.phases and limit not in self._watched:
                self._add_limit(limit)
        return len(self._watched) > count

    def lowest_in(self, state: Snapshot) -> int:
        """The low-voltage limit that the linear model finds most broken."""
        linear, controls = self._linear, self._verifier.controls
        volts_pu, _ = LinearFlow(linear, state).solve(controls.taps, controls.capacitors)
        return int((self._lowest_pu - volts_pu[linear.node_bus, linear.node_phase]).argmax())

    def _add_phase(self, phase: int) -> None:
        milp, flows = self._milp, self._flows
        self.phases.add(phase)
        self._roots |= {(tree, phase): milp.variable(*self._range) for tree in flows.trees}
        self._voltage_drop(phase)
        for (edge, on_phase), name in self._linear.regulators_on.items():
            if on_phase == phase:
                self._regulation(name, edge, phase)
        for limit in self._likely_lowest(phase):
            self._add_limit(limit)

    def _tree_of(self, zone: int) -> int | None:
        block = self._milp.scope.block_of.get(zone)
        return None if block is None else self._flows.tree_of[block]

    def _squared(self, bus: int, tree: int, phase: int, beyond: Iterable[tuple[int, int]] = ()) -> Terms:
        """At a bus, or at the far end of the edges `beyond` it."""
        linear, path = self._linear, [*self._flows.forest.path(bus), *beyond]
        terms: Terms = [(1.0, self._milp.one if tree == SUPPLY else self._roots[tree, phase])]
        if not path:
            return terms
        edges, signs = np.array(path, dtype=np.intp).T
        terms.append((math.expm1(float(signs @ linear.log_ratio[edges, phase])), self._milp.one))
        for edge, sign in path:
            if name := linear.regulators_on.get((edge, phase)):
                per_step = 2 * sign * self._network.regulators[name].step_pu
                terms += [(per_step * steps, variable) for steps, variable in self._tap(name)]
        return terms + self._flows.terms_on(edges, -signs[:, None] * linear.drop[edges, phase])

    def _voltage_drop(self, phase: int) -> None:
        """The ends of a link that is used differ by its drop."""
        linear, milp, span = self._linear, self._milp, self._range[1] - self._range[0]
        for link in self._flows.links:
            edge = linear.edge[link.devices[0]]
            switch = self._network.branches.get(link.devices[0])
            if switch and all(phase not in linear.phases_of(self._network.branches[name]) for name in link.devices):
                continue
            near, far = (self._flows.tree_of[end] for end in milp.scope.ends(link))
            mismatch = self._squared(linear.ends[edge][0], near, phase, [(edge, 1)])
            mismatch += _negated(self._squared(linear.ends[edge][1], far, phase))
            used = [(span, variable) for variable in milp.use_of(link)]
            milp.require([*mismatch, *used], at_most=span)
            milp.require([*_negated(mismatch), *used], at_most=span)

    def _tap(self, name: str) -> Terms:
        """A local control may take any tap, within what `_regulation` allows."""
        if name not in self._taps:
            milp, regulator = self._milp, self._network.regulators[name]
            setting = milp.taps.get(name)
            if regulator.control and name not in milp.arcs.settled.commanded:
                tap = milp.variable(-regulator.max_tap, regulator.max_tap)
                if setting:
                    travel, difference = 2 * regulator.max_tap, [(1.0, tap), (-1.0, setting.value)]
                    for terms in (difference, _negated(difference)):
                        milp.require([*terms, (travel, setting.commanded)], at_most=travel)
                self._taps[name] = [(1.0, tap)]
            else:
                self._taps[name] = [(1.0, setting.value) if setting else (self._verifier.controls.taps[name], milp.one)]
        return self._taps[name]

    def _regulation(self, name: str, edge: int, phase: int) -> None:
        """While it is fed forwards, a local control raises its second bus no higher than the top of its band."""
        linear, milp, forest = self._linear, self._milp, self._flows.forest
        regulator, top_pu = self._network.regulators[name], self._verifier.whole.controls.band_tops_pu.get(name)
        tree = self._tree_of(regulator.zone)
        if tree is None or top_pu is None or name in milp.arcs.settled.commanded:
            return
        bus = linear.bus[self._network.branches[name].buses[1]]
        points_away = forest.path(bus)[:1] == [(edge, 1)] if bus == linear.ends[edge][1] else False
        entries = {
            arc: any(step == edge for step, _ in forest.path(linear.ends[linear.edge[arc.device]][arc.end]))
            for arc in milp.arcs.entering[tree]
        }
        forwards = [milp.used[arc] for arc, is_beyond in entries.items() if is_beyond != points_away]
        if tree == SUPPLY:
            forwards = [milp.live[milp.scope.block_of[regulator.zone]]] * points_away
        nodes = np.flatnonzero((linear.node_bus == bus) & (linear.node_phase == phase))
        top_pu = max([top_pu, *(pu + 0.005 for pu in self._present_pu[nodes].tolist() if top_pu < pu < math.inf)])
        relief = max(self._range[1] - top_pu**2, 0.0)
        overridden = [(-relief, milp.taps[name].commanded)] if name in milp.taps else []
        terms = [*self._squared(bus, tree, phase), *((relief, used) for used in forwards), *overridden]
        milp.require(terms, at_most=top_pu**2 + relief)

    def _likely_lowest(self, phase: int) -> list[int]:
        """In each block: its ports, and the node that its own load pulls furthest down."""
        linear, flows, scope = self._linear, self._flows, self._milp.scope
        demand = np.zeros((len(linear.bus), 3), dtype=complex)
        np.add.at(demand, linear.load_bus, linear.load_kva)
        drops = flows.forest.path_sums(np.einsum("epk,ek->ep", linear.drop, flows.forest.flows(demand)).real)
        nodes = np.flatnonzero((linear.node_phase == phase) & (flows.forest.places(linear.node_bus) >= 0))
        ports = {bus for link in flows.links for bus in linear.ends[linear.edge[link.devices[0]]]}
        by_block: dict[int, list[int]] = defaultdict(list)
        for node in nodes[np.argsort(-drops[linear.node_bus[nodes], phase], kind="stable")].tolist():
            block = scope.block_of.get(int(self._table.zones[node]))
            if block is not None and (block not in by_block or linear.node_bus[node] in ports):
                by_block[block].append(node)
        return [node for found in by_block.values() for node in found]

    def _add_limit(self, limit: int) -> None:
        linear, milp, node = self._linear, self._milp, limit % len(self._table.nodes)
        self._watched.add(limit)
        zone = int(self._table.zones[limit])
        if (tree := self._tree_of(zone)) is None:
            return
        block = milp.scope.block_of[zone]
        sign, limit_pu = (-1, self._lowest_pu[node]) if limit == node else (1, self._highest_pu[node])
        bus, phase = int(linear.node_bus[node]), int(linear.node_phase[node])
        terms = [(sign * factor, variable) for factor, variable in self._squared(bus, tree, phase)]
        bound = sign * max(limit_pu, 0.0) ** 2
        idle = sign * self._idle[bus, phase] if milp.scope.blocks[block].is_live else -math.inf
        if idle + self._most_losses > bound:  # the model's error must not rule out leaving things as they are
            bound = max(bound, idle + 1e-4)
        else:
            terms.append((2 * MARGIN_PU, milp.margin))
            bound -= _LEAST_LOSSES * self._most_losses * (limit == node)
        relief = self._range[1] - self._range[0]
        milp.require([*terms, (relief, milp.live[block])], at_most=bound + relief)

    @cached_property
    def _idle(self) -> Floats:
        """The model's squared voltages in the present state."""
        linear, taps = self._linear, self._verifier.controls.taps
        flow = LinearFlow(linear, self._milp.arcs.settled)
        falls = np.einsum("epk,ek->ep", linear.drop, flow.flows).real
        for (edge, phase), name in linear.regulators_on.items():
            falls[edge, phase] -= 2 * taps[name] * self._network.regulators[name].step_pu
        squared: Floats = np.exp(flow.forest.path_sums(linear.log_ratio)) - flow.forest.path_sums(falls)
        return squared


def _negated(terms: Terms) -> Terms:
    return [(-factor, variable) for factor, variable in terms]
