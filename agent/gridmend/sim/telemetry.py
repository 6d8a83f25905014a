"""What each device says of itself, stamped by its own clock."""

from datetime import datetime

from gridmend.messages.base import timestamp
from gridmend.messages.inbound import (
    DerStatus,
    Inbound,
    Measurement,
    SwitchStatus,
    SwitchTrip,
    TapStatus,
    Voltage,
    VoltageStatus,
)
from gridmend.sim.plant import Plant

TICK_S = 1e-5  # keeps the stamps of one instant in order, since the newest status wins


class Telemetry:
    def __init__(self, plant: Plant) -> None:
        self._plant, self._network, self._equipment = plant, plant.network, plant.equipment
        self._outbox: list[Inbound] = []
        self._stamp_s = float("-inf")
        self._has_split_poles: set[str] = set()
        self._has_failed_to_open: set[str] = set()  # any relay shows that, and afterwards that it is over
        self._sides: dict[str, list[Voltage]] = {}

    def say(self, *messages: Inbound) -> None:
        self._outbox += messages

    def take(self) -> list[Inbound]:
        """All that has been said since the last call."""
        said, self._outbox = self._outbox, []
        return said

    def stamp(self, device: str = "", offset_s: float = 0.0) -> datetime:
        self._stamp_s = max(self._plant.agenda.now_s, self._stamp_s + TICK_S)
        return timestamp(self._stamp_s + self._equipment.clock_offset_s.get(device, 0.0) + offset_s)

    def report(self, device: str) -> None:
        self.say(self.status(device))

    def report_trip(self, device: str) -> None:
        cause, lockout, _ = self._plant.targets[device]
        ts = self.stamp(device, self._equipment.relay_offset_s.get(device, 0.0))
        poles = True if device in self._plant.single_pole else None
        self.say(SwitchTrip(ts=ts, device=device, cause=cause or "fault", lockout=lockout, single_pole=poles))

    def report_voltages(self, *, changed_only: bool = True) -> None:
        if not self._equipment.voltage_sensors:
            return
        live = self._plant.zones_with_voltage()
        for device in sorted(self._equipment.voltage_sensors):
            sides: list[Voltage] = ["live" if zone in live else "dead" for zone in self._network.switches[device].zones]
            if sides != self._sides.get(device) or not changed_only:
                self._sides[device] = sides
                self.say(VoltageStatus(ts=self.stamp(device), device=device, side1=sides[0], side2=sides[1]))

    def status(self, device: str) -> Inbound:
        plant, network = self._plant, self._network
        if device in network.ders:
            return self._unit_status(device)
        if device not in network.regulators:
            return self._switch_status(device)
        taps = plant.snapshot.taps if device in plant.snapshot.commanded else plant.flow.control_state().taps
        remote, tagged = device not in plant.local, device in plant.tagged
        return TapStatus(ts=self.stamp(device), device=device, tap=taps[device], remote=remote, tagged=tagged)

    def measurements(self) -> list[Inbound]:
        """The power through each protective device."""
        plant = self._plant
        if not plant.reading(plant.agenda.now_s).converged:
            return []
        powers = {name: plant.flow.through(name) for name, one in self._network.switches.items() if one.protective}
        return [
            Measurement(ts=self.stamp(name), device=name, p_kw=round(kva.real, 1), q_kvar=round(kva.imag, 1))
            for name, kva in powers.items()
        ]

    def _unit_status(self, unit: str) -> DerStatus:
        plant = self._plant
        follows_grid = unit not in self._network.formers and unit not in plant.snapshot.generation_off
        return DerStatus(
            ts=self.stamp(unit),
            device=unit,
            available=unit not in plant.local,
            running=follows_grid or unit in plant.snapshot.running or unit in plant.running_on,
            tagged=unit in plant.tagged,
            p_max_kw=plant.snapshot.p_max_kw.get(unit),
        )

    def _switch_status(self, device: str) -> SwitchStatus:
        plant, capacitor = self._plant, self._network.capacitors.get(device)
        state = "unknown" if device in plant.unknown else plant.snapshot.position(self._network, device)
        if capacitor and capacitor.has_control and device not in plant.snapshot.commanded:
            state = "closed" if plant.flow.control_state().capacitors[device] else "open"
        if device in plant.single_pole:
            self._has_split_poles.add(device)
        if device in plant.targets and state == "closed":
            self._has_failed_to_open.add(device)
        shows_target = self._equipment.reports_target(device) or device in self._has_failed_to_open
        target = plant.targets.get(device) if shows_target else None
        return SwitchStatus(
            ts=self.stamp(device),
            device=device,
            state=state,
            remote=device not in plant.local,
            tagged=device in plant.tagged,
            lockout=bool(target and target.lockout) if shows_target else None,
            cause=target.cause if target else None,
            group=plant.snapshot.group(self._network, device) if device in self._network.grouped else None,
            single_pole=device in plant.single_pole if device in self._has_split_poles else None,
        )
