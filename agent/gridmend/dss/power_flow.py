"""Full AC power flow on a snapshot."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
from opendssdirect import DSSException

from gridmend.dss.admittances import Complexes, Thevenin, read_admittances
from gridmend.dss.controls import ControlState, Ending, LocalControls
from gridmend.dss.loading.script import Engine
from gridmend.dss.loading.survey import short_name
from gridmend.dss.loading.taster import REUSE_SYMBOLIC_FACTORS
from gridmend.grid.demand import Demand
from gridmend.grid.limits import Floats, LimitTable, Reading
from gridmend.grid.network import Network, Switch
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import conducting, feeds

HOLDS_VOLTAGE = 3  # the generator model
WHOLE_MATRIX = 2
_OPEN_LOAD = 1e-7  # of its size: with no admittance at all, a load alone on its bus makes the matrix singular
STIFF = "r1=0 x1=0.0001 r0=0 x0=0.0001"


class PowerFlow:
    """One OpenDSS circuit that follows a series of snapshots.

    Taps and capacitors stay where their controls last left them, so a series must be solved in order.
    Dark lines and loads stay in the circuit behind switches open at both ends, which is much faster than removing them.
    """

    def __init__(self, engine: Engine, network: Network, controls: Mapping[str, str]) -> None:
        self.network = network
        self.table = LimitTable(network)
        self.engine = engine
        self.controls = LocalControls(engine, network, controls)
        self._conducts: dict[str, bool] = {}
        self._switches = [switch for switch in network.switches.values() if not _is_plain_fuse(switch)]
        self._switch_states: dict[str, tuple[bool, ...]] = {}
        self._blown: set[str] = set()
        self._enabled: dict[str, bool] = dict.fromkeys(self.controls.targets, True)
        self._lost_sources: frozenset[str] = frozenset()
        self._reported = ControlState({}, {})
        self._is_stale = True
        self._node_names: list[str] = []
        self._nodes_may_have_moved = True
        engine.YMatrix.SolverOptions(REUSE_SYMBOLIC_FACTORS)
        self._add_dormant_equipment()
        self.admittances = read_admittances(engine, network) if network.relays or network.fault_ratings else None
        self._index_branches()
        self._voltage_holders = _voltage_holding_generators(engine)
        self._normal = self.control_state()
        self.normal_reading = self.solve(Snapshot())
        self.table.doubt_bases(self.normal_reading)

    def _add_dormant_equipment(self) -> None:
        engine, network = self.engine, self.network
        for name, former in network.formers.items():
            nodes = [node for node in former.nodes[: max(former.phase_count, 2)] if node]
            kv = network.buses[former.bus].kv / (math.sqrt(3) if len(nodes) == 1 else 1.0)
            bus = ".".join([former.bus, *map(str, nodes)])
            engine.Text.Command(
                f'new "{as_vsource(name)}" bus1="{bus}" phases={len(nodes)} basekv={kv or 1.0}'
                f" pu={former.voltage_pu} {STIFF} enabled=no"
            )
            self._enabled[as_vsource(name)] = False
        for name, shunt in (*network.loads.items(), *network.capacitors.items()):
            if not shunt.normally_closed:
                self._enable(name, True)
                self._conduct(name, name in network.loads)  # an open load is one that draws nothing
        engine.Solution.SolveDirect()
        self._load_data = []
        for name in network.loads:
            engine.Loads.Name(short_name(name))
            self._load_data.append((engine.Loads.Idx(), engine.Loads.kW(), engine.Loads.kvar()))
        self._demand = Demand(network)
        self._factors = np.ones(len(network.loads))

    def _volts_pu(self) -> Floats:
        if self._nodes_may_have_moved and (names := self.engine.Circuit.AllNodeNames()) != self._node_names:
            nodes = {name.lower(): index for index, name in enumerate(names)}
            self._node_names = names
            self._node_index = np.array([nodes.get(f"{bus}.{phase}", -1) for bus, phase in self.table.nodes], np.intp)
        self._nodes_may_have_moved = False
        # A node that left the circuit with its generator reads the zero at the end.
        if self.table.needs_phasors:
            phasors = np.append(np.asarray(self.engine.Circuit.AllBusVolts()).view(complex), 0j)
            return self.table.magnitudes(phasors[self._node_index] / self._base_volts)
        volts_pu: Floats = np.append(self.engine.Circuit.AllBusVMag(), 0.0)[self._node_index] / self._base_volts
        return volts_pu

    def _index_branches(self) -> None:
        engine, table = self.engine, self.table
        self._base_volts = np.array([self.network.buses[bus].kv * 1000 / math.sqrt(3) for bus, _ in table.nodes])
        branches = {name.lower(): index for index, name in enumerate(engine.PDElements.AllNames())}
        self._branch_index = np.array([branches[branch.name] for branch in table.branches], dtype=np.intp)
        self._limit_amps = np.array([branch.limit_amps for branch in table.branches])
        rows = table.pickup_rows
        self._pickup_index = np.array([branches.get(row.device, 0) for row in rows], dtype=np.intp)
        self._pickup_amps = np.array([row.amps for row in rows])
        # Most are fuses, for which the largest phase current is all that is needed.
        self._metered = [(at, it) for at, it in enumerate(rows) if it.is_earth or it.sign or it.device not in branches]

    def solve(self, snapshot: Snapshot, *, unknown: bool = False, is_instant: bool = False) -> Reading:
        """With `unknown`, every unknown position is taken as closed; otherwise as open.

        A state that `is_instant` is over before any local control has had time to act.
        """
        live = feeds(self.network, snapshot, unknown=unknown).keys()
        self._follow_topology(snapshot, set(live), unknown=unknown)
        self._follow_settings(snapshot, unknown=unknown)
        self._follow_loads(snapshot, unknown=unknown)
        ending = self._settle(has_supply=bool(live), is_instant=is_instant)
        reading = self.table.failed() if ending == "diverged" else self._read(snapshot, live)
        self._is_stale = ending != "at rest"
        if ending == "at rest":
            return reading
        self._recover()
        return replace(reading, converged=False)

    def solve_nudged(self, snapshot: Snapshot, regulators: Collection[str], shift_pu: float) -> Reading:
        """What would happen if these regulators aimed a little higher or lower. The controls are then put back."""
        before = self.control_state()
        with self.controls.shifted(regulators, shift_pu):
            reading = self.solve(snapshot)
        if self.control_state() != before:
            self.restore(before)
        return reading

    def _read(self, snapshot: Snapshot, live: Collection[int]) -> Reading:
        volts_pu = self._volts_pu()
        amps = np.asarray(self.engine.PDElements.AllMaxCurrents(False))
        outputs = {name: self.output(name) for name in self.table.formers}
        active = [kva.real / max(snapshot.former_limit_kw(self.network, name), 1e-3) for name, kva in outputs.items()]
        reactive = [abs(kva.imag) / self.network.ders[name].q_max_kvar for name, kva in outputs.items()]
        loadings = [amps[self._branch_index] / self._limit_amps, active, reactive, self._pickup_loadings(amps)]
        return self.table.reading(snapshot, live, volts_pu, np.concatenate(loadings))

    def _pickup_loadings(self, branch_amps: Floats) -> Floats:
        amps = branch_amps[self._pickup_index]
        for at, row in self._metered:
            phases = self.phase_amps(row.device)
            is_restrained = row.sign and row.sign * self.through(row.device).real < 0
            amps[at] = 0.0 if is_restrained else abs(phases.sum()) if row.is_earth else np.abs(phases).max(initial=0.0)
        loadings: Floats = amps / self._pickup_amps
        return loadings

    def phase_amps(self, device: str) -> Complexes:
        """The currents in the phases of a branch's first terminal, or of a grid-forming unit, in the last solution."""
        is_unit = device in self.network.formers
        if is_unit and not self._enabled[as_vsource(device)]:
            return np.zeros(0, dtype=complex)
        self.engine.Circuit.SetActiveElement(as_vsource(device) if is_unit else device)
        amps = np.asarray(self.engine.CktElement.Currents()).view(complex)
        if is_unit:
            return amps[: self.engine.CktElement.NumConductors()]
        return amps[[at for at, node in enumerate(self.network.branches[device].nodes[0]) if 1 <= node <= 3]]

    def phasors_pu(self, bus: str, phases: Sequence[int]) -> Complexes:
        """In the last solution."""
        self.engine.Circuit.SetActiveBus(bus)
        volts = dict(zip(self.engine.Bus.Nodes(), np.asarray(self.engine.Bus.Voltages()).view(complex), strict=True))
        base_v = self.network.buses[bus].kv * 1000 / math.sqrt(3) or 1.0
        return np.array([volts[phase] / base_v for phase in phases], dtype=complex)

    def thevenins(self, buses: Sequence[str]) -> list[Thevenin]:
        """As OpenDSS finds them in the last solution, loops and load included. That solution is then spoilt."""
        found, engine, phases = [], self.engine, {bus: sorted(self.network.buses[bus].phases) for bus in buses}
        volts = [self.phasors_pu(bus, phases[bus]) * self.network.buses[bus].kv * 1000 / math.sqrt(3) for bus in buses]
        for bus, at_bus in zip(buses, volts, strict=True):
            self._is_stale = True
            engine.Circuit.SetActiveBus(bus)
            engine.Bus.ZscRefresh()
            nodes = list(engine.Bus.Nodes())
            places = [nodes.index(phase) for phase in phases[bus]]
            ohms = np.asarray(engine.Bus.ZscMatrix()).view(complex).reshape(len(nodes), -1)
            found.append(Thevenin(at_bus, ohms[np.ix_(places, places)]))
        return found

    def _settle(self, *, has_supply: bool, is_instant: bool) -> Ending:
        try:
            if self._is_stale and not self._start_afresh() and has_supply:
                return "diverged"
            if is_instant:
                self.engine.Solution.SolveNoControl()
                return "at rest" if self.engine.Solution.Converged() else "diverged"
            return self.controls.settle()
        except DSSException:
            return "diverged"

    def _start_afresh(self) -> bool:
        """Gives nodes that were dark a sound first guess. False if the admittance matrix is singular.

        OpenDSS then keeps the voltages that it had and calls them converged, so they are blanked first.
        """
        engine = self.engine
        if engine.YMatrix.SystemYChanged():
            engine.Solution.BuildYMatrix(WHOLE_MATRIX, True)
        size = 2 * (engine.Circuit.NumNodes() + 1)
        engine.YMatrix.VVector()[0:size] = [0.0] * size
        engine.Solution.SolveDirect()
        return any(engine.YMatrix.VVector()[0:size])

    def _recover(self) -> None:
        """Clears what a failed solution leaves behind, which would spoil every later one."""
        self.controls.drain()
        self._reset_generators()

    def _reset_generators(self) -> None:
        for command in self._voltage_holders:
            self.engine.Text.Command(command)

    def through(self, branch: str) -> complex:
        """The kW and kvar into the first terminal of a switch or other element, in the last solution."""
        self.engine.Circuit.SetActiveElement(branch)
        conductors = self.engine.CktElement.NumConductors()
        return complex(np.asarray(self.engine.CktElement.Powers()).view(complex)[:conductors].sum())

    def output(self, former: str) -> complex:
        """The kW and kvar that a grid-forming unit gives its island, in the last solution."""
        return -self.through(as_vsource(former)) if self._enabled[as_vsource(former)] else 0j

    def control_state(self) -> ControlState:
        return self.controls.state()

    def restore(self, state: ControlState) -> None:
        """Puts the local controls back, so that a trial leaves no trace."""
        for control in self.controls.to_turn(state):
            self._enable(control, True)
        self.controls.restore(state)
        self._is_stale = True

    def forget_nodes(self) -> None:
        """After someone else has edited the circuit, and so perhaps numbered its nodes anew."""
        self._nodes_may_have_moved, self._reported = True, ControlState({}, {})

    def reset(self) -> None:
        """Forgets all history."""
        self.restore(self._normal)
        self._reset_generators()
        self._reported = ControlState({}, {})

    def _follow_topology(self, snapshot: Snapshot, live: set[int], *, unknown: bool) -> None:
        network = self.network
        self._follow_switches(snapshot, live, unknown=unknown)
        for name, der in network.ders.items():
            if der.normally_closed:
                follows_grid = name not in snapshot.generation_off and name not in snapshot.running
                self._enable(name, follows_grid and der.zone in live)  # an open one divides by its zero volts
            if der.grid_forming:
                self._enable(as_vsource(name), name in snapshot.running)
        for control, target in self.controls.targets.items():
            is_live = network.sides_of(target) <= live
            self._enable(control, is_live and target not in snapshot.commanded)
        for name in self._lost_sources ^ snapshot.lost_sources:
            self._conduct(name, name not in snapshot.lost_sources)
        self._lost_sources = snapshot.lost_sources

    def _follow_switches(self, snapshot: Snapshot, live: set[int], *, unknown: bool) -> None:
        """A bank counts as closed as soon as one pole is, since the others follow at once."""
        switches, is_closed = self.network.switches, conducting(self.network, snapshot, unknown=unknown)
        for switch in self._switches:
            near, far = switch.zones[0] in live, switch.zones[1] in live
            closed = any(is_closed(switches[pole]) for pole in switch.bank) if switch.bank else is_closed(switch)
            # Switches in the dark count as open, so that moving one costs no new admittance matrix.
            closed = closed and near
            is_as_drawn = bool(switch.open_contacts) and closed == switch.normally_closed
            state = (closed, near and is_as_drawn, far and is_as_drawn)
            if self._switch_states.get(switch.name) != state:
                self._switch_states[switch.name] = state
                self._set_contacts(switch, *state)
        fuses = (switches[name] for name in snapshot.positions if name in switches)
        blown = {fuse.name for fuse in fuses if _is_plain_fuse(fuse) and not is_closed(fuse)}
        for name in blown ^ self._blown:
            self._set_contacts(switches[name], name not in blown, False, False)
        self._blown = blown

    def _set_contacts(self, switch: Switch, closed: bool, *as_drawn: bool) -> None:
        """An end that is as drawn keeps the model's contacts: a cable stays charged, and a neutral stays through."""
        self._is_stale = True
        self.engine.Circuit.SetActiveElement(switch.name)
        active = self.engine.CktElement
        for terminal in range(active.NumTerminals()):
            is_as_drawn = as_drawn[min(terminal, 1)]
            (active.Close if closed or is_as_drawn else active.Open)(terminal + 1, 0)
            for end, conductor in switch.open_contacts if is_as_drawn else ():
                if end == terminal:
                    active.Open(terminal + 1, conductor + 1)

    def _follow_settings(self, snapshot: Snapshot, *, unknown: bool) -> None:
        """A reported tap or capacitor state is applied once; from there its control takes over, unless commanded."""
        positions = {name: snapshot.positions.get(name) for name in self.network.capacitors}
        reported = ControlState(
            {name: tap for name, tap in snapshot.taps.items() if name in self.network.regulators},
            {name: state == "closed" or (unknown and state == "unknown") for name, state in positions.items() if state},
        )
        if reported != self._reported or snapshot.commanded:
            taps = {
                name: tap
                for name, tap in reported.taps.items()
                if name in snapshot.commanded or self._reported.taps.get(name) != tap
            }
            capacitors = {
                name: on
                for name, on in reported.capacitors.items()
                if name in snapshot.commanded or self._reported.capacitors.get(name) != on
            }
            self.controls.put(taps, capacitors)
            self._reported = reported

    def _follow_loads(self, snapshot: Snapshot, *, unknown: bool) -> None:
        factors = self._demand.factors(snapshot, unknown=unknown).clip(min=_OPEN_LOAD)
        loads = self.engine.Loads
        for changed in np.flatnonzero(factors != self._factors).tolist():
            index, kw, kvar = self._load_data[changed]
            loads.Idx(index)
            loads.kW(kw * factors[changed])
            loads.kvar(kvar * factors[changed])
        self._factors = factors

    def _conduct(self, name: str, closed: bool) -> None:
        if self._conducts.get(name) != closed:
            self._conducts[name], self._is_stale = closed, True
            self.engine.Circuit.SetActiveElement(name)
            active = self.engine.CktElement
            for terminal in range(1, (active.NumTerminals() if closed else 1) + 1):
                (active.Close if closed else active.Open)(terminal, 0)

    def _enable(self, name: str, enabled: bool) -> None:
        if self._enabled.get(name) != enabled:
            self._enabled[name], self._is_stale, self._nodes_may_have_moved = enabled, True, True
            self.engine.Circuit.SetActiveElement(name)
            self.engine.CktElement.Enabled(enabled)


def _is_plain_fuse(switch: Switch) -> bool:
    """There may be thousands, so they are touched only when one blows."""
    return switch.fuse and switch.normally_closed and not switch.open_contacts


def _voltage_holding_generators(engine: Engine) -> list[str]:
    """Commands that put back the reactive output of generators that carry theirs from one solution to the next."""
    commands = []
    for generator in engine.Generators:
        if generator.Model() == HOLDS_VOLTAGE:
            settings = " ".join(f"{key}={engine.Properties.Value(key)}" for key in ("kvar", "maxkvar", "minkvar"))
            commands.append(f'edit "generator.{generator.Name()}" {settings}')
    return commands


def as_vsource(former: str) -> str:
    return "vsource.gridmend_" + former.replace(".", "_")
