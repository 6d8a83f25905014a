"""The formulation of Poudel and Dubey at its own size: variables for every bus, and a full copy for every sub-step.

Equation numbers are the paper's. It departs from the paper only where that would have no solution:
- (5a) lets a switch stay closed between two dark buses, as those in the outage are when Stage 2 begins.
- (5b) lets the tripped device reclose once the fault is isolated.
- (17a) binds only the loads of the outage, since a radial transfer interrupts healthy ones.
- (17b) is an upper bound, since the last pickups may fit at no time under cold load.
"""

import math
import time
from collections import defaultdict
from dataclasses import dataclass
from itertools import product

import networkx as nx
import numpy as np
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.solvers.highs import Highs
from pyomo.core import Binary, Block, ConcreteModel, ConstraintList, Objective, Var, maximize

from gridmend.grid.isolation import faulted_area, switches_to_isolate
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import operate
from gridmend.planner import Planner
from gridmend.planner.milp import Model

SUB_STEPS = 5
SUB_STEP_S = 12
HEXAGON = math.sqrt((2 * math.pi / 6) / math.sin(2 * math.pi / 6))
BIG_KVA = 10_000


@dataclass(frozen=True)
class Stage:
    build_s: float
    solve_s: float
    is_capped: bool
    is_solved: bool
    columns: int


class Baseline:
    def __init__(self, planner: Planner, snapshot: Snapshot) -> None:
        self.network, self.linear = network, linear = planner.network, planner.linear
        isolating = switches_to_isolate(network, snapshot)
        for name in isolating:
            snapshot = operate(network, snapshot, name, "open")
        self.snapshot, area = snapshot, faulted_area(network, snapshot)
        self.sources = {linear.bus[name]: source.voltage_pu for name, source in network.sources.items()}
        primary = {linear.bus[name] for name, bus in network.buses.items() if bus.kv >= network.site.limits.min_kv}
        self.buses = sorted(bus for bus in primary if linear.bus_zone[bus] not in area)
        self.roots = {
            linear.bus[name] for name in (*network.sources, *network.formers) if network.shunts[name].zone not in area
        }
        kept = {*self.buses, *self.roots}
        self.edges = [edge for edge, ends in enumerate(linear.ends) if kept.issuperset(ends)]
        self.switches = {
            linear.edge[name]: name for name in (*network.switches, *network.formers) if linear.edge[name] in self.edges
        }
        self.phases = defaultdict(lambda: [0, 1, 2])
        self.ratings: dict[tuple[int, int], float] = {}
        for edge, per_kva in zip(linear.branch_edge.tolist(), linear.branch_per_kva, strict=True):
            self.ratings |= {(edge, phase): 1 / per_kva[phase] for phase in np.flatnonzero(per_kva).tolist()}
        for edge in {edge for edge, _ in self.ratings}:
            self.phases[edge] = [phase for phase in range(3) if (edge, phase) in self.ratings]
        self.loads = self._loads_on_primary(primary, set(self.buses))
        self.cycles = self._cycles()

    def _loads_on_primary(self, primary: set[int], buses: set[int]) -> dict[str, tuple[int, np.ndarray]]:
        found = {}
        for name, bus, kva in zip(self.network.loads, self.linear.load_bus.tolist(), self.linear.load_kva, strict=True):
            above = (
                bus
                if bus in primary
                else next(other for ends in self.linear.ends if bus in ends for other in ends if other in primary)
            )
            if above in buses:
                found[name] = (above, kva)
        return found

    def _cycles(self) -> list[list[int]]:
        """The switches of every cycle, with all sources joined as the paper's sub-transmission bus."""
        graph = nx.Graph()
        for edge, name in self.switches.items():
            switch = self.network.switches.get(name)
            zones = (
                switch.zones
                if switch
                else (next(iter(self.network.sources.values())).zone, self.network.ders[name].zone)
            )
            nx.add_path(graph, [zones[0], ("switch", edge), zones[1]])
        return [[node[1] for node in cycle if isinstance(node, tuple)] for cycle in nx.simple_cycles(graph)]

    def is_closed(self, edge: int) -> bool:
        name = self.switches[edge]
        return name in self.network.switches and self.snapshot.position(self.network, name) == "closed"

    def _copy(self, block: Block) -> None:
        """The variables of one state, and constraints (4) to (6)."""
        conductors = [(edge, phase) for edge in self.edges for phase in self.phases[edge]]
        block.v, block.s = Var(self.buses, domain=Binary), Var(list(self.loads), domain=Binary)
        block.delta = Var(list(self.switches), domain=Binary)
        block.p, block.q = Var(conductors), Var(conductors)
        block.u = Var([*self.buses, *self.roots], range(3), bounds=(0, 1.21))
        block.tap = Var(list(self.linear.regulators_on), range(33), domain=Binary)
        block.tapped = Var(list(self.linear.regulators_on), range(33), bounds=(0, 1.21))
        block.rows = rows = ConstraintList()
        for name, (bus, _) in self.loads.items():
            rows.add(
                block.s[name] <= block.v[bus]
                if name in self.network.remote and name in self.snapshot.outage
                else block.s[name] == block.v[bus]
            )
        for edge in self.edges:
            first, second = (1 if bus in self.roots else block.v[bus] for bus in self.linear.ends[edge])
            closed = block.delta[edge] if edge in self.switches else 1
            rows.add(first - second <= 1 - closed)
            rows.add(second - first <= 1 - closed)
        for cycle in self.cycles:
            rows.add(sum(block.delta[edge] for edge in cycle) <= len(cycle) - 1)

    def _power_flow(self, block: Block, picked_up: dict[str, object]) -> None:
        """Constraints (7) to (14). `picked_up` gives the multiple of its demand that each load draws."""
        rows, limits = block.rows, self.network.site.limits
        p_in, q_in = defaultdict(list), defaultdict(list)
        for name, (bus, kva) in self.loads.items():
            for phase in np.flatnonzero(kva).tolist():
                p_in[bus, phase].append(-float(kva[phase].real) * picked_up[name])
                q_in[bus, phase].append(-float(kva[phase].imag) * picked_up[name])
        for edge in self.edges:
            for phase, (bus, sign) in product(self.phases[edge], zip(self.linear.ends[edge], (-1, 1), strict=True)):
                p_in[bus, phase].append(sign * block.p[edge, phase])
                q_in[bus, phase].append(sign * block.q[edge, phase])
            for phase in self.phases[edge]:
                self._conductor(block, edge, phase)
            if former := self.network.formers.get(self.switches.get(edge, "")):
                rows.add(sum(block.p[edge, :]) <= former.p_max_kw * block.delta[edge])
                rows.add(sum(block.q[edge, :]) <= former.q_max_kvar * block.delta[edge])
        for bus, phase in p_in:
            if bus in self.roots:
                block.u[bus, phase].fix(self.sources.get(bus, 1.0) ** 2)
            else:
                rows.add(sum(p_in[bus, phase]) == 0)
                rows.add(sum(q_in[bus, phase]) == 0)
                rows.add(block.u[bus, phase] >= limits.voltage_min_pu**2 * block.v[bus])
                rows.add(block.u[bus, phase] <= limits.voltage_max_pu**2 * block.v[bus])

    def _conductor(self, block: Block, edge: int, phase: int) -> None:
        rows, p, q = block.rows, block.p[edge, phase], block.q[edge, phase]
        first, second = (block.u[bus, phase] for bus in self.linear.ends[edge])
        if name := self.linear.regulators_on.get((edge, phase)):
            taps, products = (list(variables[edge, phase, :]) for variables in (block.tap, block.tapped))
            ratios = [(1 + (tap - 16) * self.network.regulators[name].step_pu) ** 2 for tap in range(33)]
            rows.add(sum(taps) == 1)
            rows.add(sum(products) == first)
            rows.add(second == sum(ratio * tapped for ratio, tapped in zip(ratios, products, strict=True)))
            for tap, tapped in zip(taps, products, strict=True):
                rows.add(tapped <= 1.21 * tap)
        else:
            drops = [(complex(self.linear.drop[edge, phase, other]), other) for other in self.phases[edge]]
            mismatch = first - second - sum(z.real * block.p[edge, k] - z.imag * block.q[edge, k] for z, k in drops)
            slack = 1.21 * (1 - block.delta[edge]) if edge in self.switches else 0
            rows.add(mismatch <= slack)
            rows.add(mismatch >= -slack)
        if edge in self.switches:
            for flow, sign in product((p, q), (1, -1)):
                rows.add(sign * flow <= BIG_KVA * block.delta[edge])
        elif rating := self.ratings.get((edge, phase)):
            side = math.sqrt(3) * rating * HEXAGON
            rows.add((-side, q + math.sqrt(3) * p, side))
            rows.add((-side, q - math.sqrt(3) * p, side))
            rows.add((-side / 2, q, side / 2))

    def _restored(self, block: Block) -> object:
        loads = self.network.loads
        return sum(loads[name].weight * loads[name].kw * block.s[name] for name in self.loads)

    def stage1(self, cap_s: float) -> tuple[Stage, Model]:
        began, model = time.perf_counter(), ConcreteModel()
        self._copy(model)
        self._power_flow(model, dict(model.s.items()))
        operations = sum(
            1 - model.delta[edge]
            if self.is_closed(edge)
            else (2 if name in self.network.formers else 1) * model.delta[edge]
            for edge, name in self.switches.items()
        )
        model.worth = Objective(
            expr=self._restored(model) - self.network.site.policy.operation_cost_kw * operations, sense=maximize
        )
        return _solve(model, began, cap_s), model

    def stage2(self, final: Model, cap_s: float) -> Stage:
        began, model = time.perf_counter(), ConcreteModel()
        moves = [edge for edge in self.switches if round(final.delta[edge].value) != self.is_closed(edge)]
        times = range(SUB_STEPS * max(len(moves), 1))
        curve = [self.network.site.cold_load.factor(math.inf, SUB_STEP_S * step) for step in times]
        changes = np.diff([0.0, *curve]).tolist()
        model.at, model.rows = Block(times), ConstraintList()
        for step in times:
            now = model.at[step]
            self._copy(now)
            picked_up = dict(now.s.items())
            for name in self.snapshot.outage & self.loads.keys():
                picked_up[name] = sum(changes[age] * model.at[step - age].s[name] for age in range(step + 1))
                model.rows.add(now.s[name] <= round(final.s[name].value))
                if step:
                    model.rows.add(now.s[name] >= model.at[step - 1].s[name])
            self._power_flow(now, picked_up)
            self._one_action(model, step, moves)
        for edge in moves:
            model.at[times[-1]].delta[edge].fix(int(not self.is_closed(edge)))
        model.served = Objective(expr=sum(self._restored(model.at[step]) for step in times), sense=maximize)
        return _solve(model, began, cap_s)

    def _one_action(self, model: Model, step: int, moves: list[int]) -> None:
        """Constraints (17c) to (17j): at most one switch moves, and only at the start of an action's sub-steps."""
        moved = []
        for edge in self.switches:
            now = model.at[step].delta[edge]
            if edge in moves:
                change = now - (model.at[step - 1].delta[edge] if step else int(self.is_closed(edge)))
                moved.append(-change if self.is_closed(edge) else change)
                model.rows.add(moved[-1] >= 0)
            else:
                now.fix(int(self.is_closed(edge)))
        if moved:
            model.rows.add(sum(moved) <= int(step % SUB_STEPS == 0))


def _solve(model: Model, began: float, cap_s: float) -> Stage:
    """With HiGHS's own defaults, on one thread like the planner. Only the solver's time counts against the cap."""
    results = Highs().solve(
        model, threads=1, time_limit=cap_s, load_solutions=False, raise_exception_on_nonoptimal_result=False
    )
    if is_solved := results.incumbent_objective is not None:
        results.solution_loader.load_vars()
    is_capped = results.termination_condition == TerminationCondition.maxTimeLimit
    if not (is_solved or is_capped):
        raise RuntimeError(f"the baseline has no solution: {results.termination_condition}")
    solve_s = results.timing_info.highs_time
    return Stage(time.perf_counter() - began - solve_s, min(solve_s, cap_s), is_capped, is_solved, model.nvariables())
