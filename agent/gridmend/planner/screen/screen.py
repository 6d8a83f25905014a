"""Solves a state on the reduced circuit, and fills in the folded parts from the linear model."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from gridmend.dss.controls import ControlState
from gridmend.dss.power_flow import PowerFlow
from gridmend.dss.reduced import ReducedCircuit, ReductionError
from gridmend.grid.limits import Floats, Reading
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds
from gridmend.planner.linear.flow import LinearFlow
from gridmend.planner.linear.forest import Complexes
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.screen.feeders import feeder_heads
from gridmend.planner.screen.skeleton import Skeleton

FEWEST_BUSES = 2000  # a smaller model solves about as fast as its screen
_TEST_LOAD = 0.8
_WORST_ERROR_PU = 0.002  # at that load; a screen that is further out is not used


class Screens:
    """Makes the screen for the feeders that a plan touches, and keeps the last."""

    def __init__(self, linear: LinearNetwork, whole: PowerFlow, fewest_buses: int = FEWEST_BUSES) -> None:
        self._linear, self._whole = linear, whole
        self._circuit: ReducedCircuit | None = None
        if len(linear.network.buses) >= fewest_buses:
            whole.reset()
            whole.solve(Snapshot())
            self._circuit = ReducedCircuit(whole)
        self._heads = feeder_heads(linear.network)
        self._normal = whole.control_state()
        network = linear.network
        self._light = Snapshot(
            load_scale=dict.fromkeys(range(len(network.zones)), _TEST_LOAD),
            commanded=frozenset({*network.regulators, *network.capacitors}),
        )
        self._light_reading = whole.solve(self._light) if self._circuit else whole.normal_reading
        self._last: tuple[frozenset[int], Screen | None] | None = None

    def around(self, state: Snapshot, devices: Iterable[str]) -> "Screen | None":
        """For states that differ from this one by these devices. None if the whole model must serve."""
        if self._circuit is None:
            return None
        network = self._linear.network
        normal = Snapshot()
        moved = [name for name in state.positions if state.position(network, name) != normal.position(network, name)]
        touched = {
            self._heads.get(zone) for name in (*moved, *state.running, *devices) for zone in network.zones_of(name)
        }
        untouched = frozenset(zone for zone, head in self._heads.items() if head not in touched)
        if self._last is None or self._last[0] != untouched:
            self._last = (untouched, self._build(self._circuit, untouched))
        return self._last[1]

    def _build(self, circuit: ReducedCircuit, untouched: Collection[int]) -> "Screen | None":
        try:
            screen = Screen(self._linear, circuit, untouched, self._normal)
        except ReductionError:
            return None
        true, seen = self._light_reading, screen.solve(self._light)
        compared = np.isfinite(true.stress) & self._linear.table.is_voltage & screen.judges
        error_pu = np.abs(seen.stress[compared] - true.stress[compared]).max(initial=0.0)
        return screen if seen.converged and error_pu <= _WORST_ERROR_PU else None


class Screen:
    """Stands in for `PowerFlow`. The `untouched` zones are folded whole, with their taps and capacitors held."""

    def __init__(
        self, linear: LinearNetwork, circuit: ReducedCircuit, untouched: Collection[int], normal: ControlState
    ) -> None:
        self._linear, self._circuit, self._held = linear, circuit, normal
        self.network, self.table = network, table = linear.network, linear.table
        holders = [name for name in sorted(circuit.voltage_holders) if network.ders[name].zone not in untouched]
        ties = [
            name
            for name, switch in network.switches.items()
            if not switch.normally_closed and not any(zone in untouched for zone in switch.zones)
        ]
        controlled = [name for name, regulator in network.regulators.items() if regulator.zone not in untouched]
        controlled += [name for name, bank in network.capacitors.items() if bank.zone not in untouched]
        watched = [place for name in controlled for place in sorted(circuit.watched_by(name))]
        closed = [name for name, switch in network.switches.items() if switch.normally_closed]
        self._skeleton = Skeleton(linear, {*closed, *ties}, [*ties, *controlled, *watched, *holders, *network.formers])
        self.reduced = reduced = self._skeleton.network(holders)
        self._is_folded_der = np.array([name not in holders for name in network.ders], dtype=bool)
        self._is_folded_bank = np.array([name not in reduced.capacitors for name in network.capacitors], dtype=bool)
        self._fixed_kva = np.zeros((len(linear.bus), 3), dtype=complex)
        nodes = [(name, phase) for name, bus in reduced.buses.items() for phase in bus.phases]
        self._nodes = (
            np.array([linear.bus[bus] for bus, _ in nodes], dtype=np.intp),
            np.array([linear.phase_of(*node) for node in nodes], dtype=np.intp),
        )
        estimated_kva = self._equivalent_loads(Snapshot())
        self._flow = circuit.build(reduced, nodes, estimated_kva)
        self.controls = self._flow.controls
        self._index_readings()
        self.restore(normal)
        # Line charging, and what folding gets wrong, become fixed loads that make the normal state exact.
        self._fixed_kva[self._nodes] = np.nan_to_num(circuit.normal_loads(reduced, nodes) - estimated_kva)
        # Whether a held regulator would follow a change of voltage is for the whole model to say.
        blind = [regulator.zone for name, regulator in network.regulators.items() if name not in reduced.regulators]
        self.judges = ~(table.is_voltage & np.isin(table.zones, list(untouched) if blind else []))

    def _index_readings(self) -> None:
        linear, small, spans = self._linear, self._flow.table, self._skeleton.spans
        self._read_nodes = (
            np.array([linear.bus[bus] for bus, _ in small.nodes], dtype=np.intp),
            np.array([linear.phase_of(*node) for node in small.nodes], dtype=np.intp),
        )
        rows = {branch.name: row for row, branch in enumerate(small.branches)}
        self._span_rows = np.array([rows.pop(span.line.name) for span in spans], dtype=np.intp)
        self._span_of = np.array([number for number, span in enumerate(spans) for _ in span.edges], dtype=np.intp)
        self._span_edges = np.array([edge for span in spans for edge in span.edges], dtype=np.intp)
        self._span_shares = np.array([share for span in spans for share in span.shares])
        self._span_buses = np.array([linear.bus[span.line.buses[0]] for span in spans], dtype=np.intp)
        self._span_kv = np.array([self.network.buses[span.line.buses[0]].kv or 1.0 for span in spans])
        self._limit_amps = np.array([branch.limit_amps for branch in self.table.branches])
        copied = [(row, rows[branch.name]) for row, branch in enumerate(self.table.branches) if branch.name in rows]
        self._copied_rows = np.array(copied, dtype=np.intp).reshape(-1, 2).T

    def _equivalent_loads(self, state: Snapshot) -> Complexes:
        linear, network, skeleton = self._linear, self.network, self._skeleton
        factors, load_zones = linear.demand.factors(state), linear.bus_zone[linear.load_bus]
        sizes = np.abs(linear.load_kva.sum(axis=1))
        drawn, usual = (np.bincount(load_zones, kva, len(network.zones)) for kva in (sizes * factors, sizes))
        loss_scale = np.divide(drawn, usual, out=np.ones_like(drawn), where=usual > 0)[linear.bus_zone]
        demand = linear.losses(Snapshot()) * (loss_scale * skeleton.is_folded)[:, None] + self._fixed_kva
        np.add.at(demand, linear.load_bus, linear.load_kva * factors[:, None])
        idle = state.generation_off | state.running
        generates = self._is_folded_der & np.array([name not in idle for name in network.ders], dtype=bool)
        np.add.at(demand, linear.der_bus, linear.der_kva * generates[:, None])
        is_in = self._is_folded_bank & np.array([self._held.capacitors[name] for name in network.capacitors], bool)
        np.add.at(demand, linear.capacitor_bus, linear.capacitor_kva * is_in[:, None])
        demand[~np.isin(linear.bus_zone, list(feeds(network, state)))] = 0
        loads: Complexes = skeleton.gather(demand)[self._nodes]
        return loads

    def _solve_reduced(self, state: Snapshot) -> Reading:
        self._circuit.draw(self._equivalent_loads(state))
        return self._flow.solve(_without_loads(state))

    def solve(self, snapshot: Snapshot) -> Reading:
        return self._filled_in(snapshot, self._solve_reduced(snapshot))

    def solve_nudged(self, snapshot: Snapshot, regulators: Collection[str], shift_pu: float) -> Reading:
        before = self.control_state()
        with self.controls.shifted(regulators, shift_pu):
            reading = self.solve(snapshot)
        self.restore(before)
        return reading

    def _filled_in(self, state: Snapshot, small: Reading) -> Reading:
        """The linear model's voltages and currents, each moved by its error at the nearest kept buses and lines."""
        if not np.isfinite(small.stress).any():
            return self.table.failed()
        linear, skeleton, small_table = self._linear, self._skeleton, self._flow.table
        controls = self.control_state()
        volts_pu, flows = LinearFlow(linear, state).solve(controls.taps, controls.capacitors, passes=1)
        true_pu = self.network.site.limits.voltage_min_pu - small.stress[: len(small_table.nodes)]
        errors = np.zeros_like(volts_pu)
        errors[self._read_nodes] = np.where(np.isfinite(true_pu), true_pu - volts_pu[self._read_nodes], 0.0)
        share = skeleton.share[:, None]
        volts_pu = (volts_pu + (1 - share) * errors[skeleton.upper] + share * errors[skeleton.lower]).clip(min=0.1)
        measured = (small.stress[small_table.overloads.start :] + 1).clip(min=0)
        missed_amps = self._missed_amps(volts_pu, flows, measured)
        loadings = self._branch_loadings(volts_pu, flows, measured, missed_amps)
        pickups = linear.pickups.loadings(flows / volts_pu[linear.first_bus], missed_amps)
        reading = self.table.reading(
            state,
            feeds(self.network, state).keys(),
            volts_pu[linear.node_bus, linear.node_phase],
            np.concatenate([loadings, measured[len(small_table.branches) :], pickups]),
        )
        stress = np.where(self.judges, reading.stress, reading.stress.clip(max=0))
        return replace(reading, converged=reading.converged and small.converged, stress=stress)

    def _missed_amps(self, volts_pu: Floats, flows: Complexes, measured: Floats) -> Floats:
        """By edge: how much more current the reduced circuit has than the linear model."""
        mean_kva = np.zeros((len(self._span_rows), 3), dtype=complex)
        np.add.at(mean_kva, self._span_of, flows[self._span_edges] * self._span_shares[:, None])
        span_amps = (np.abs(mean_kva) / volts_pu[self._span_buses]).max(axis=1) * np.sqrt(3) / self._span_kv
        missed_amps = np.zeros(len(flows))
        missed_amps[self._span_edges] = (measured[self._span_rows] - span_amps)[self._span_of]
        return missed_amps

    def _branch_loadings(self, volts_pu: Floats, flows: Complexes, measured: Floats, missed_amps: Floats) -> Floats:
        linear = self._linear
        edges = linear.branch_edge
        per_phase = np.abs(flows[edges]) / volts_pu[linear.first_bus[edges]] * linear.branch_per_kva
        loadings: Floats = per_phase.max(axis=1, initial=0.0) + missed_amps[edges] / self._limit_amps
        loadings[self._copied_rows[0]] = measured[self._copied_rows[1]]
        return loadings

    def through(self, branch: str) -> complex:
        return self._flow.through(branch) if branch in self.reduced.branches else 0j

    def control_state(self) -> ControlState:
        held, own = self._held, self._flow.control_state()
        return ControlState(
            {**held.taps, **own.taps},
            {**held.capacitors, **own.capacitors},
            own.reversed.union(held.reversed - self.controls.targets.keys()),
            {**held.steps, **own.steps},
        )

    def restore(self, state: ControlState) -> None:
        """Takes a state of the whole model's controls, or one of its own."""
        self._held, reduced = state, self.reduced
        self._flow.restore(
            ControlState(
                {name: state.taps[name] for name in reduced.regulators},
                {name: state.capacitors[name] for name in reduced.capacitors},
                state.reversed.intersection(self.controls.targets),
                {name: state.steps[name] for name in reduced.capacitors},
            )
        )

    def reset(self) -> None:
        self._flow.reset()


def _without_loads(state: Snapshot) -> Snapshot:
    return replace(state, pickups={}, load_scale={})
