"""What follows a loss of voltage: timers open their switches, and generation stops and later reconnects."""

from dataclasses import replace
from functools import partial

from gridmend.sim.plant import Change, Plant, Target
from gridmend.sim.telemetry import Telemetry


class Undervoltage:
    def __init__(self, plant: Plant, telemetry: Telemetry) -> None:
        self._plant, self._telemetry, self._equipment = plant, telemetry, plant.equipment
        self._live = set(plant.supply)
        self._changed_s: dict[int, float] = {}  # by zone; a timer that was started before this is void
        self._stopped: frozenset[str] = frozenset()
        plant.watchers.append(self._watch_supply)

    def _watch_supply(self, _: Change) -> None:
        plant, agenda = self._plant, self._plant.agenda
        was_live, self._live = self._live, set(plant.supply)
        changed = was_live ^ self._live
        self._changed_s |= dict.fromkeys(changed, agenda.now_s)
        for device, delay_s in self._equipment.loss_of_voltage_s.items():
            if (zone := plant.network.switches[device].zones[0]) in changed - self._live:
                agenda.after(delay_s, partial(self._time_out, device, zone, agenda.now_s))
        for name, unit in plant.network.ders.items():
            if unit.zone not in changed or unit.grid_forming:
                continue
            if unit.zone in self._live:
                agenda.after(self._equipment.reconnect_s, partial(self._reconnect, name, unit.zone, agenda.now_s))
            elif name in self._equipment.run_on_s and name not in self._stopped:
                plant.running_on.add(name)
                agenda.after(self._equipment.run_on_s[name], partial(self._stop, name))
        self._stopped = plant.snapshot.generation_off

    def _time_out(self, device: str, zone: int, since_s: float) -> None:
        if self._changed_s[zone] == since_s and zone not in self._live and self._plant.is_closed(device):
            self._plant.open_with(device, Target("loss-of-source"))
            self._telemetry.report(device)
            self._telemetry.report_trip(device)

    def _stop(self, unit: str) -> None:
        self._plant.running_on.discard(unit)
        self._telemetry.report(unit)
        self._telemetry.report_voltages()

    def _reconnect(self, unit: str, zone: int, since_s: float) -> None:
        plant = self._plant
        if self._changed_s[zone] == since_s and zone in self._live:
            self._stopped = plant.snapshot.generation_off - {unit}
            plant.snapshot = replace(plant.snapshot, generation_off=self._stopped)
            if unit in self._equipment.run_on_s:
                self._telemetry.report(unit)
