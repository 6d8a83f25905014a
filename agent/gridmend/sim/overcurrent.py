"""What the site's own protection settings make of a fault, and of the load, by the currents of the whole model."""

from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import Literal

import numpy as np

from gridmend.dss.power_flow import PowerFlow
from gridmend.dss.short_circuit import short_circuits
from gridmend.grid.network import Network
from gridmend.grid.relays import Setting
from gridmend.grid.snapshot import Snapshot

FaultKind = Literal["phase", "earth"]


def faulted_phases(network: Network, bus: str, kind: FaultKind) -> list[tuple[int, ...]]:
    """A fault between phases, where there is only one, goes to earth."""
    phases = network.buses[bus].phases
    return list(combinations(phases, 2 if kind == "phase" and len(phases) > 1 else 1))


class Overcurrent:
    def __init__(self, network: Network, flow: PowerFlow) -> None:
        self._network, self._flow = network, flow

    def is_set(self, device: str) -> bool:
        """Whether the site says when it trips."""
        return device in self._network.relays and self._network.relays[device].is_known

    def multiples(
        self, state: Snapshot, faults: Iterable[tuple[str, tuple[int, ...]]], devices: Iterable[str]
    ) -> Iterator[dict[str, float]]:
        """For a fault on these phases of each bus: what each device measures, as a multiple of its pickup."""
        devices = list(filter(self.is_set, devices))
        with short_circuits(self._flow, state) as circuit:
            for bus, phases in faults:
                circuit.strike(bus, phases, self._network.site.protection.fault_ohms * (len(phases) == 1))
                yield {name: self._multiple(state, name) / self._network.relays[name].melts_at for name in devices}

    def of_load(self, state: Snapshot) -> dict[str, float]:
        """The same for the load, in the last solution."""
        relays = self._network.relays
        return {name: self._multiple(state, name) / relays[name].melts_at for name in filter(self.is_set, relays)}

    def _multiple(self, state: Snapshot, device: str) -> float:
        relay = self._network.relays[device]
        setting: Setting = relay.groups[state.group(self._network, device)]
        if setting.direction != "both":
            kva = self._flow.through(device)  # a fault's current lags, so both parts tell the way
            if not setting.looks(forwards=(kva.real + kva.imag > 0) != relay.is_drawn_backwards):
                return 0.0
        amps = self._flow.phase_amps(device)
        by_phase = float(np.abs(amps).max(initial=0.0)) / (setting.phase_amps or np.inf)
        return max(by_phase, abs(amps.sum()) / (setting.earth_amps or np.inf))
