"""Relays, fuses and sectionalisers: what opens for a fault, and what recloses."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from gridmend.grid.banks import is_split, poles_of
from gridmend.grid.network import Branch
from gridmend.grid.topology import supply_path
from gridmend.messages.inbound import Cause
from gridmend.sim.equipment import BOLTED_AMPS
from gridmend.sim.indicators import Indicators
from gridmend.sim.overcurrent import FaultKind, Overcurrent, faulted_phases
from gridmend.sim.plant import Plant, Target
from gridmend.sim.telemetry import Telemetry


class Fault(NamedTuple):
    amps: float = BOLTED_AMPS
    is_transient: bool = False  # it goes out with the first interruption
    kind: FaultKind = "earth"  # a relay whose settings the site gives goes by the current of such a fault


BOLTED = Fault()
LOAD_TRIPS_AT, LOAD_TRIPS_AFTER_S = 1.1, 20.0  # an inverse-time relay takes far longer just above its pickup


class Protection:
    def __init__(self, plant: Plant, telemetry: Telemetry, indicators: Indicators) -> None:
        self._plant, self._telemetry, self._indicators = plant, telemetry, indicators
        self._network, self._equipment, self._agenda = plant.network, plant.equipment, plant.agenda
        self.overcurrent = Overcurrent(plant.network, plant.flow)
        self._faults: dict[str, Fault] = {}
        self._shots: dict[str, int] = {}  # used in the present sequence
        self._reclaimed_s: dict[str, float] = {}  # when that sequence ends
        self._counts: dict[str, list[float]] = {}

    def covers(self, element: str) -> bool:
        """Whether a protective device or an island's unit lies above every live end of it."""
        return all(self._guards(zone) for zone in self._network.zones_of(element) & self._plant.supply.keys())

    def strike(self, element: str, fault: Fault) -> None:
        self._faults[element] = fault
        self._plant.snapshot = replace(self._plant.snapshot, faults=self._plant.snapshot.faults | {element})
        self.clear()

    def blow_fuse(self, element: str) -> None:
        """A fault behind a fuse that the model lacks. Its current raises flags, and no relay has time to trip."""
        if (zone := self._fed_end(element)) is not None:
            self._indicators.sense(self._path(zone), BOLTED_AMPS)

    def shed(self, device: str, cause: Cause) -> None:
        """A trip with no fault."""
        self._open(device, Target(cause))
        self._telemetry.report_voltages()

    def clear(self, closed_on: str | None = None) -> None:
        """Interrupt every fault that is fed. A device that was just `closed_on` one does not reclose."""
        for element in sorted(self._plant.snapshot.faults):
            # A faulted tie is fed from both ends, so one trip may not be enough.
            while (zone := self._fed_end(element)) is not None and self._interrupt(element, zone, closed_on):
                pass
            if self._faults.get(element, BOLTED).is_transient:
                self._plant.snapshot = replace(self._plant.snapshot, faults=self._plant.snapshot.faults - {element})

    def watch_the_load(self) -> None:
        """A relay that is still overloaded after a while trips, with no fault."""
        for device in self._overloaded():
            self._agenda.after(LOAD_TRIPS_AFTER_S, partial(self._trip_on_load, device))

    def _overloaded(self) -> list[str]:
        if not (self._network.relays and self._plant.reading(self._agenda.now_s).converged):
            return []
        multiples = self.overcurrent.of_load(self._plant.snapshot)
        return [name for name in multiples if multiples[name] >= LOAD_TRIPS_AT and name in self._network.switches]

    def _trip_on_load(self, device: str) -> None:
        if device in self._overloaded():
            self.shed(device, "fault")

    def _fed_end(self, element: str) -> int | None:
        """A faulted switch cannot clear its own fault, so this is its end nearer the source."""
        live = sorted(self._network.zones_of(element) & self._plant.supply.keys())
        return min(live, key=lambda zone: len(self._path(zone)), default=None)

    def _path(self, zone: int) -> list[str]:
        return supply_path(self._network, self._plant.supply, zone)

    def _guards(self, zone: int) -> list[str]:
        source = self._plant.supply[zone].source
        breakers = [
            name
            for name in self._path(zone)
            if self._network.switches[name].clears_faults or self.overcurrent.is_set(name)
        ]
        return breakers + [source] * (source in self._network.formers)

    def _interrupt(self, element: str, zone: int, closed_on: str | None) -> bool:
        """False if nothing more will open for this fault."""
        amps, path = self._faults.get(element, BOLTED).amps, self._path(zone)
        if self._plant.single_pole.intersection(path):
            return False
        self._indicators.sense(path, amps)
        guards = self._guards(zone) or [name for name in path if name == closed_on]
        guards = [
            name for name in self._that_see(element, zone, guards) if amps >= self._equipment.relay(name).pickup_amps
        ]
        for at, guard in enumerate(guards):
            if (switch := self._network.switches.get(guard)) and switch.fuse:
                for pole in switch.poles:  # nothing reports it
                    self._plant.open_with(pole, Target("fault", True, element))
                return True
            defect = self._equipment.defects.get(guard)
            if defect in ("single-pole", "stuck-closed"):
                self._fail_to_open(guard, element)
                if defect == "single-pole":
                    return False
                continue
            for upper in guards[at + 1 :]:
                if self._equipment.defects.get(upper) == "overreaches":
                    self._trip(upper, element, closed_on)
            for pole in poles_of(self._network, guard):
                self._trip(pole, element, closed_on)
            self._count(path[: path.index(guard)] if guard in path else [], element)
            return True
        return False

    def _that_see(self, element: str, zone: int, guards: list[str]) -> list[str]:
        """The fault is at the element's end that is hardest to see. A device with no known settings always trips."""
        network, found = self._network, self._network.elements[element]
        if not any(map(self.overcurrent.is_set, guards)):
            return guards
        buses = [
            bus
            for bus in (found.buses if isinstance(found, Branch) else [found.bus])
            if network.buses[bus].zone == zone
        ]
        kind = self._faults.get(element, BOLTED).kind
        faults = [(bus, phases) for bus in buses for phases in faulted_phases(network, bus, kind)[:1]]
        seen = list(self.overcurrent.multiples(self._plant.snapshot, faults, guards))
        return [name for name in guards if all(multiples.get(name, 1.0) >= 1 for multiples in seen)]

    def _fail_to_open(self, device: str, element: str) -> None:
        plant = self._plant
        if device not in plant.targets:
            plant.targets[device] = Target("fault", True, element)
            if self._equipment.defects[device] == "single-pole":
                plant.single_pole.add(device)
            self._telemetry.report_trip(device)
            self._telemetry.report(device)

    def _trip(self, device: str, element: str, closed_on: str | None) -> None:
        dead_times_s, now_s = self._equipment.relay(device).dead_times_s, self._agenda.now_s
        shots = self._shots.get(device, 0) if now_s < self._reclaimed_s.get(device, now_s) else 0
        # A tag blocks reclosing, as a hot-line tag does.
        lockout = shots >= len(dead_times_s) or device == closed_on or device in self._plant.tagged
        target = Target("fault", lockout, element)
        self._shots[device] = 0 if lockout else shots + 1
        self._open(device, target)
        if not lockout and self._equipment.defects.get(device) != "never-recloses":
            self._agenda.after(dead_times_s[shots], partial(self._reclose, device, target))

    def _open(self, device: str, target: Target) -> None:
        self._plant.open_with(device, target)
        self._telemetry.report_trip(device)
        self._telemetry.report(device)

    def _reclose(self, device: str, target: Target) -> None:
        if self._plant.targets.get(device) is not target:
            return
        self._reclaimed_s[device] = self._agenda.now_s + self._equipment.relay(device).reclaim_s
        self._plant.operate(device, "close", "protection")
        self._telemetry.report(device)
        if not is_split(self._network, self._plant.snapshot, device):  # the other poles close in the same instant
            self.clear()
        self._telemetry.report_voltages()

    def _count(self, passed: list[str], element: str) -> None:
        now_s = self._agenda.now_s
        for device in passed:
            if (sectionaliser := self._equipment.sectionalisers.get(device)) is None:
                continue
            counts = [at_s for at_s in self._counts.pop(device, ()) if now_s - at_s < sectionaliser.memory_s]
            if len(counts) + 1 < sectionaliser.counts:
                self._counts[device] = [*counts, now_s]
            else:
                self._plant.open_with(device, Target("fault", True, element))
                self._telemetry.report(device)
