"""Stage 1: proposes final states, adding a limit to the MILP only once a solution breaks it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyomo.core import Binary, UnitInterval

from gridmend.grid.limits import Floats, Reading
from gridmend.grid.snapshot import Pickup, Snapshot
from gridmend.planner.forest import Complexes
from gridmend.planner.linear_flow import Gradient, LinearFlow, loading_gradient, loadings
from gridmend.planner.linear_network import LinearNetwork
from gridmend.planner.milp import Deadline, Solution, Solver, Variable
from gridmend.planner.scope import SUPPLY, Scope
from gridmend.planner.stage1_model import Arc, Terms, TopologyModel
from gridmend.planner.verify import SETTLED_S, Verifier
from gridmend.planner.worth import Worth

_MAX_PROBES = 30
_MAX_SCREENINGS = 40
_MAX_NODES = 3000
_KNAPSACK_NODES = 100
_FEW_PICKUPS = 12  # up to this many load switches are solved together with the topology
_ROWS_A_ROUND = 9
_OVERSHOOT = 5e-4  # a corrected limit ends this far inside the true one, or corrections would creep for ever
_RATIONS = (0.9, 0.6, 0.3)


@dataclass(frozen=True)
class Target:
    """A final state."""

    snapshot: Snapshot  # with its cold load settled
    worth: float
    reading: Reading


class Stage1:
    def __init__(
        self, linear: LinearNetwork, verifier: Verifier, start: Snapshot, scope: Scope, worth: Worth, deadline: Deadline
    ) -> None:
        self._linear, self._network, self._table = linear, linear.network, linear.table
        self._verifier, self._scope, self._worth, self._deadline = verifier, scope, worth, deadline
        self._start = replace(start, now_s=start.now_s + SETTLED_S)
        self._milp = TopologyModel(linear, self._start, scope, worth, dict(verifier.controls.taps))
        self._solver = Solver(self._milp.model, deadline)
        self._idle_flows = LinearFlow(linear, self._start).flows
        self._first = self._table.overloads.start  # ratings are numbered from here in the limit table
        self._idle = loadings(linear, start, self._idle_flows)
        self._true_per_linear = _ratios(
            verifier.reading.stress[self._first :] + 1, loadings(linear, start, LinearFlow(linear, start).flows)
        )
        self._reserve = np.zeros_like(self._idle)
        self._room: dict[int, Variable] = {}
        self._has_loosened = False
        self._topology: Solution | None = None  # set while the topology is held and only pickups are solved
        self._rationed: Counter[str] = Counter()
        self.bound = worth.outage
        self.binding: dict[int, None] = {}  # every limit that has had a row, in order
        self._island_energy()

    def propose(self) -> Target | None:
        """The best final state that AC power flow does not fault. It may still be one that AC cannot solve."""
        for _ in range(_MAX_PROBES):
            solution = None if self._deadline.passed() else self._choose()
            if solution is None:
                return None
            state = self._final_state()
            reading = self._verifier.probe(state)
            if not (self._learn_from(state, reading) if reading.converged else self._learn_from_collapse(state)):
                return Target(state, solution.objective, reading)
        return None

    # Solving

    def _choose(self) -> Solution | None:
        """With many load switches, picks the topology with pickups relaxed, then holds it for the pickup knapsack."""
        milp, slack = self._milp, max(2 * self._worth.operation, 0.01 * self._worth.outage)
        if len(milp.pickups) <= _FEW_PICKUPS:
            solution = self._screened(self._worth.tap_step / 2, _MAX_NODES)
            self.bound = solution.bound if solution else self.bound
            return solution
        if self._topology:
            solution = self._screened(self._worth.operation / 2, _KNAPSACK_NODES)
            if solution and solution.bound >= self._topology.objective - slack:
                return solution
            self._release()
        for picked in milp.pickups.values():
            picked.domain = UnitInterval
        self._topology = self._screened(self._worth.operation / 2, _MAX_NODES)
        if self._topology is None:
            return None
        self.bound = self._topology.bound
        for arc in milp.arcs:
            arc.used.bounds = (round(arc.used.value),) * 2
        for picked in milp.pickups.values():
            picked.domain = Binary
        return self._screened(self._worth.operation / 2, _KNAPSACK_NODES)

    def _release(self) -> None:
        self._topology = None
        for arc in self._milp.arcs:
            arc.used.bounds = (0, 1)

    def _screened(self, gap: float, max_nodes: int) -> Solution | None:
        """Solves until the linear model's own flows are within every rating."""
        for _ in range(_MAX_SCREENINGS):
            solution = self._solver.solve(gap=gap, max_nodes=max_nodes)
            if solution is None:
                return None
            flows = self._milp.solved_flows()
            excess = loadings(self._linear, self._start, flows) - self._caps()
            if excess.max(initial=0.0) <= 2 * _OVERSHOOT or self._deadline.passed():
                return solution
            self._add_ratings(self._worst(np.flatnonzero(excess > 0) + self._first, excess[excess > 0]), flows)
        return None

    def _is_on(self, variable: Variable) -> bool:
        return variable is self._milp.one or bool(variable.value and variable.value > 0.5)

    def _final_state(self) -> Snapshot:
        milp, network, start = self._milp, self._network, self._start
        live = {block for block, variable in milp.live.items() if self._is_on(variable)}
        positions, running = dict(start.positions), set(start.running)
        for link, arcs in milp.arcs_of.items():
            used = any(self._is_on(arc.used) for arc in arcs)
            if link.zones[0] == SUPPLY:
                (running.add if used else running.discard)(link.devices[0])
            elif used != link.closed and not live.isdisjoint(self._scope.ends(link)):
                positions.update(dict.fromkeys(link.devices, "closed" if used else "open"))
        positions.update(
            {name: "open" for block in live for fence in self._scope.blocks[block].fence for name in fence.devices}
        )
        zones = {zone for block in live for zone in self._scope.blocks[block].zones}
        for load, picked in milp.pickups.items():
            if network.loads[load].zone in zones:
                positions[load] = "closed" if self._is_on(picked) else "open"
        taps = {name: round(tap.value.value) for name, tap in milp.taps.items() if self._is_on(tap.commanded)}
        banks = {name: bank for name, bank in milp.capacitors.items() if self._is_on(bank.commanded)}
        positions.update({name: "closed" if self._is_on(bank.value) else "open" for name, bank in banks.items()})
        moved = [block for block, kept in milp.undisturbed.items() if not self._is_on(kept)]
        tripped = {
            der for block in moved for zone in self._scope.blocks[block].zones for der in network.zones[zone].ders
        }
        state = replace(start, positions=positions)
        back = {
            load
            for load in start.dark_since
            if network.loads[load].zone in zones and state.position(network, load) == "closed"
        }
        return replace(
            state,
            running=frozenset(running),
            taps={**start.taps, **taps},
            commanded=start.commanded.union(taps, banks),
            generation_off=start.generation_off | tripped,
            dark_since={load: since_s for load, since_s in start.dark_since.items() if load not in back},
            pickups={
                **start.pickups,
                **dict.fromkeys(sorted(back & start.outage), Pickup(start.now_s - SETTLED_S, 0.0)),
            },
        )

    # Ratings

    def _caps(self) -> Floats:
        """The linear loading that each rating allows. Leaving things as they are is always allowed."""
        true_caps = 1 + self._verifier.allowed[self._first :] - self._reserve
        caps: Floats = np.maximum(true_caps / self._true_per_linear, self._idle + 1e-6)
        return caps

    def _worst(self, limits: Iterable[int], excesses: Iterable[float]) -> list[int]:
        """The worst limit of each kind, block and phase: one row mostly cures its neighbours too."""
        worst: dict[tuple[object, ...], int] = {}
        for _, limit in sorted(zip(excesses, limits, strict=True), reverse=True):
            kind, _, phase = self._table.limits[limit]
            worst.setdefault((kind, phase, self._scope.block_of.get(int(self._table.zones[limit]))), int(limit))
        return list(worst.values())

    def _add_ratings(self, limits: Sequence[int], flows: Complexes) -> None:
        for limit in limits:
            if limit not in self._room:
                self._room[limit] = self._milp.variable(0, None)
            row = limit - self._first
            is_branch = self._table.limits[limit].kind == "overload"
            for phase in np.flatnonzero(self._linear.branch_per_kva[row]).tolist() if is_branch else [None]:
                gradient = loading_gradient(self._linear, self._start, flows, limit, phase)
                self._milp.require([*self._milp.terms_for(gradient.weights), (-1, self._room[limit])], at_most=0)
            self.binding[limit] = None
        self._update_rooms()

    def _update_rooms(self) -> None:
        caps = self._caps()
        for limit, room in self._room.items():
            room.bounds = (float(caps[limit - self._first]),) * 2

    def _island_energy(self) -> None:
        """A storage-fed island must last `island_hours`, the extra energy of its cold load included."""
        site, curve = self._network.site, self._network.site.cold_load
        cold_hours = (curve.peak / curve.settled - 1) * (curve.hold_s + curve.decay_s) / 3600
        for name, former in self._network.formers.items():
            energy_kwh = self._start.energy_kwh.get(name, former.energy_kwh)
            if energy_kwh is not None:
                gradient = Gradient(np.zeros_like(self._idle_flows))
                gradient.weights[self._linear.edge[name]] = 1
                most_kw = max(
                    energy_kwh / (site.policy.island_hours + cold_hours), gradient.along(self._idle_flows) + 1e-3
                )
                if terms := self._milp.terms_for(gradient.weights):
                    self._milp.require(terms, at_most=most_kw)

    # Learning from AC power flow

    def _learn_from(self, state: Snapshot, reading: Reading) -> bool:
        """Corrects the linear model by its measured error. True if the solution should change."""
        flows = self._milp.solved_flows()
        linear = loadings(self._linear, self._start, flows)
        excess = reading.stress - self._verifier.allowed
        broken = self._worst(np.flatnonzero(excess > 0), excess[excess > 0])
        ratings = [limit for limit in broken if limit >= self._first]
        caps, measured = self._caps(), _ratios(reading.stress[self._first :] + 1, linear) * (1 + _OVERSHOOT)
        is_close = (linear > 0.8 * caps) | (excess[self._first :] > 0)
        may_loosen = not self._has_loosened and not broken and bool(state.dark_since)
        corrected = measured if may_loosen else np.maximum(measured, self._true_per_linear)
        self._true_per_linear = np.where(is_close, corrected, self._true_per_linear)
        self._add_ratings(ratings, flows)
        if may_loosen:
            self._has_loosened = True
            gained = [
                (self._caps() - caps)[limit - self._first] for limit in self._room if is_close[limit - self._first]
            ]
            return max(gained, default=0.0) > 4 * _OVERSHOOT
        cut = any((linear - self._caps())[limit - self._first] > 0 for limit in ratings)
        voltages = [limit for limit in broken if limit < self._first][:_ROWS_A_ROUND]
        return self._add_voltage_limits(state, {limit: excess[limit] for limit in voltages}, flows) or cut

    def _learn_from_collapse(self, state: Snapshot) -> bool:
        """AC has no solution, so the linear model must say whether that is for want of voltage."""
        controls = self._verifier.controls
        volts_pu, _ = LinearFlow(self._linear, state).solve({**controls.taps, **state.taps}, controls.capacitors)
        shortfall = self._network.site.limits.voltage_min_pu - volts_pu[self._linear.node_bus, self._linear.node_phase]
        shortfall -= self._verifier.allowed[: len(shortfall)] + 0.1  # what regulators could still make up
        low = self._worst(np.flatnonzero(shortfall > 0), shortfall[shortfall > 0])[:_ROWS_A_ROUND]
        return self._add_voltage_limits(state, {limit: shortfall[limit] for limit in low}, self._milp.solved_flows())

    def _route(self, zone: int) -> list[Arc]:
        feeding = {arc.child: arc for arc in self._milp.arcs if self._is_on(arc.used)}
        route, block = [], self._scope.block_of[zone]
        while block != SUPPLY:
            route.append(feeding[block])
            block = feeding[block].parent
        return route

    def _add_voltage_limits(self, state: Snapshot, excesses: dict[int, float], flows: Complexes) -> bool:
        """Each row is linearised at this solution, and holds only while its node is fed the same way."""
        if not excesses:
            return False
        milp, flow, taps = self._milp, LinearFlow(self._linear, state), self._verifier.flow.control_state().taps
        added = False
        for limit, excess in excesses.items():
            route = self._route(int(self._table.zones[limit]))
            gradient = flow.gradient(limit, taps)
            moved = {name: per_step for name, per_step in gradient.taps.items() if name in milp.taps}
            here = gradient.along(flows) + sum(
                per_step * milp.taps[name].value.value for name, per_step in moved.items()
            )
            most = here - float(excess) - _OVERSHOOT
            if np.isfinite(self._verifier.reading.stress[limit]) and all(arc.link.closed for arc in route):
                idle = gradient.along(self._idle_flows) + sum(
                    per * milp.taps[name].present for name, per in moved.items()
                )
                if most < idle:  # the row would forbid leaving things as they are, so the model cannot explain this
                    most = max(idle, (here + idle) / 2)
                    if here - most < _OVERSHOOT:
                        continue
            terms = milp.terms_for(gradient.weights) + [(per, milp.taps[name].value) for name, per in moved.items()]
            regulated = [
                name for name in moved if self._network.regulators[name].control and name not in self._start.commanded
            ]
            self._require_if(
                [arc.used for arc in route] + [milp.taps[name].commanded for name in regulated],
                [milp.taps[name].commanded for name in gradient.following if name in milp.taps],
                terms,
                most,
            )
            self.binding[limit], added = None, True
        return added

    def _require_if(self, on: list[Variable], off: list[Variable], terms: Terms, most: float) -> None:
        """`terms` are at most `most` whenever all of `on` are 1 and all of `off` are 0."""
        highest = sum(max(factor * min(variable.lb, 0), factor * max(variable.ub, 1)) for factor, variable in terms)
        relief = max(highest - most, 0.0)
        switched = [(relief, variable) for variable in on] + [(-relief, variable) for variable in off]
        self._milp.require([*terms, *switched, (0.0, self._milp.one)], at_most=most + relief * len(on))

    # Learning from Stage 2

    def reserve(self, target: Target, limit: int, shortfall: float) -> bool:
        """Keeps headroom under a limit for the cold load that did not fit."""
        flows = self._milp.solved_flows()
        self._release()
        if limit < self._first:
            return self._add_voltage_limits(target.snapshot, {limit: shortfall}, flows)
        row = limit - self._first
        loading = loadings(self._linear, self._start, flows)[row]
        kept = 1 + self._verifier.allowed[limit] - loading * self._true_per_linear[row]
        self._reserve[row] = kept + shortfall + 3 * _OVERSHOOT
        self._add_ratings([limit], flows)
        return bool(loading > self._caps()[row])

    def discourage(self, device: str | None) -> bool:
        """Rules out the last solution's use of the device whose step failed, or else that solution as a whole."""
        self._release()
        if device is not None and self._restrict(device):
            return True
        changed = [arc for arc in self._milp.arcs if not arc.link.closed and self._is_on(arc.used)]
        return bool(changed) and self._ration(min(changed, key=lambda arc: self._rationed[arc.link.devices[0]]))

    def _restrict(self, device: str) -> bool:
        milp = self._milp
        if setting := milp.taps.get(device) or milp.capacitors.get(device):
            value = round(setting.value.value)
            if value == setting.present or device in milp.capacitors:
                setting.commanded.setub(0)
            else:
                nearer = setting.present + int((value - setting.present) * 0.75)
                (setting.value.setub if value > setting.present else setting.value.setlb)(nearer)
            return True
        link = next((link for link in self._scope.links if device in link.devices), None)
        if link is None:
            return False
        arcs = milp.arcs_of[link]
        if link.closed:
            if not self._scope.blocks[self._scope.ends(link)[1]].is_live:
                return False
            milp.require([(1, milp.one), *((-1, arc.used) for arc in arcs)], at_most=0)
            return True
        return any(self._ration(arc) for arc in arcs if self._is_on(arc.used))

    def _ration(self, arc: Arc) -> bool:
        """Allows less load through an arc each time that it fails, and at last none."""
        device = arc.link.devices[0]
        gradient = Gradient(np.zeros_like(self._idle_flows))
        gradient.weights[self._linear.edge[device]] = 1 if arc.child == self._scope.ends(arc.link)[1] else -1
        carried_kw, tries = gradient.along(self._milp.solved_flows()), self._rationed[device]
        self._rationed[device] += 1
        if tries < len(_RATIONS) and carried_kw > self._worth.operation:
            self._require_if([arc.used], [], self._milp.terms_for(gradient.weights), _RATIONS[tries] * carried_kw)
        else:
            self._milp.require([(1, arc.used)], at_most=0)
        return True


def _ratios(true: Floats, linear: Floats) -> Floats:
    """True loading for each unit of linear loading, where there is enough of it to tell."""
    telling = np.isfinite(true) & (linear > 0.3)
    return np.where(telling, np.maximum(true, 0.0) / np.where(telling, linear, 1.0), 1.0).clip(min=0.5)
