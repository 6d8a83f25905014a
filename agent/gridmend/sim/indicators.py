"""Fault indicators: they latch above their threshold, and reset by time or once the supply is back."""

from collections.abc import Iterable
from functools import partial

from gridmend.messages.inbound import FaultIndicator
from gridmend.sim.plant import Change, Plant
from gridmend.sim.telemetry import Telemetry

RESTORED_S = 30.0  # of steady supply, after which an indicator takes it as restored


class Indicators:
    def __init__(self, plant: Plant, telemetry: Telemetry) -> None:
        self._plant, self._telemetry, self._fitted = plant, telemetry, plant.equipment.indicators
        self.raised_s: dict[str, float] = {}  # when fault current last passed each latched one
        self._supplied_s: dict[str, float] = {}  # since when it has had a steady supply
        plant.watchers.append(self._watch_supply)

    def sense(self, path: Iterable[str], amps: float) -> None:
        agenda = self._plant.agenda
        for device in path:
            indicator = self._fitted.get(device)
            if indicator is None or amps < indicator.threshold_amps:
                continue
            was_raised = device in self.raised_s
            self.raised_s[device] = agenda.now_s
            agenda.after(indicator.reset_s, partial(self._reset, device, agenda.now_s))
            if not was_raised and not indicator.is_polled:
                self._report(device)
            self._await_restoration(device)

    def poll(self) -> None:
        for device in sorted(self._fitted):
            if self._fitted[device].is_polled:
                self._report(device)

    def _watch_supply(self, _: Change) -> None:
        for device in self.raised_s:
            if not self._plant.network.zones_of(device) <= self._plant.supply.keys():
                self._supplied_s.pop(device, None)
            elif device not in self._supplied_s:
                self._await_restoration(device)

    def _await_restoration(self, device: str) -> None:
        agenda = self._plant.agenda
        self._supplied_s[device] = agenda.now_s
        if self._fitted[device].resets_on_restoration:
            agenda.after(RESTORED_S, partial(self._reset_if_steady, device, agenda.now_s, self.raised_s[device]))

    def _reset_if_steady(self, device: str, since_s: float, raised_s: float) -> None:
        if self._supplied_s.get(device) == since_s:
            self._reset(device, raised_s)

    def _reset(self, device: str, raised_s: float) -> None:
        if self.raised_s.get(device) == raised_s:
            del self.raised_s[device]
            if not self._fitted[device].is_polled:
                self._report(device)

    def _report(self, device: str) -> None:
        ts = self._telemetry.stamp(device)
        self._telemetry.say(FaultIndicator(ts=ts, device=device, seen=device in self.raised_s))
