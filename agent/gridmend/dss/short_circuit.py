"""Real Fault objects in the whole model. The planner uses none, so they can test it and trip a simulated relay."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from gridmend.dss.power_flow import STIFF, PowerFlow, as_vsource
from gridmend.grid.snapshot import Snapshot

_FAULT = "fault.gridmend"
_BOLTED_OHMS = 1e-5


class ShortCircuit:
    """One state with no load, no grid-following generation, no capacitors, and regulators at neutral."""

    def __init__(self, flow: PowerFlow) -> None:
        self._flow, self._engine = flow, flow.engine

    def strike(self, bus: str, phases: Sequence[int], ohms: float = 0.0) -> None:
        """From one phase to earth, or between two. The power flow then gives each device's currents."""
        near, far = (*phases, 0)[:2]
        verb = "edit" if self._engine.Circuit.SetActiveElement(_FAULT) >= 0 else "new"
        self._engine.Text.Command(
            f'{verb} {_FAULT} phases=1 bus1="{bus}.{near}" bus2="{bus}.{far}" r={ohms or _BOLTED_OHMS} enabled=yes'
        )
        self._engine.Solution.SolveDirect()

    def clear(self) -> None:
        if self._engine.Circuit.SetActiveElement(_FAULT) >= 0:
            self._engine.CktElement.Enabled(False)


@contextmanager
def short_circuits(flow: PowerFlow, state: Snapshot) -> Iterator[ShortCircuit]:
    """The circuit's controls are put back afterwards."""
    network, controls, faults = flow.network, flow.control_state(), ShortCircuit(flow)
    idle = replace(
        state,
        positions={**state.positions, **dict.fromkeys(network.capacitors, "open")},
        taps=dict.fromkeys(network.regulators, 0),
        commanded=frozenset({*network.regulators, *network.capacitors}),
        generation_off=frozenset(network.ders),
        load_scale=dict.fromkeys(range(len(network.zones)), 0.0),
    )
    units = {name: unit for name, unit in network.site.protection.units.items() if name in state.running}
    flow.solve(idle)
    for name, unit in units.items():
        volts = 1000 * network.buses[network.formers[name].bus].kv / 3**0.5 * network.formers[name].voltage_pu
        x1 = volts / unit.fault_amps
        x0 = 3 * volts / (unit.earth_fault_amps or unit.fault_amps) - 2 * x1 if unit.earthed else 1e7
        flow.engine.Text.Command(f'edit "{as_vsource(name)}" r1=0 x1={x1} r0=0 x0={x0}')
    try:
        yield faults
    finally:
        faults.clear()
        for name in units:
            flow.engine.Text.Command(f'edit "{as_vsource(name)}" {STIFF}')
        flow.forget_nodes()
        flow.restore(controls)
