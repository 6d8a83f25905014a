"""Reads the electrical data of single elements from a solved engine."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gridmend.dss.loading.script import Engine
from gridmend.dss.loading.survey import Element, element_names, short_name
from gridmend.files.errors import InputError
from gridmend.grid.network import Branch, Bus, Capacitor, Der, Load, Regulator, Source, TapControl
from gridmend.grid.site import DerSettings, Limits

Matrix = tuple[tuple[complex, ...], ...]
FIXED_LOAD_STATUSES = (1, 2)  # "fixed" and "exempt": the load multiplier does not apply

# By OpenDSS's code for each: miles, kft, km, m, feet, inches, cm and mm.
_KM_PER_UNIT = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 3.048e-4, 6: 2.54e-5, 7: 1e-5, 8: 1e-6}


class EquipmentReader:
    def __init__(self, engine: Engine, buses: Mapping[str, Bus], remote: frozenset[str]) -> None:
        self._engine, self._buses, self._remote = engine, buses, remote

    def _number(self, key: str) -> float:
        return float(self._engine.Properties.Value(key))

    def _place(self, element: Element) -> dict[str, Any]:
        """Makes the element the active one, and gives the fields that every shunt has."""
        self._engine.Circuit.SetActiveElement(element.name)
        bus = self._buses[element.buses[0]]
        return {
            "name": element.name,
            "bus": bus.name,
            "zone": bus.zone,
            "nodes": element.nodes[0],
            "phase_count": element.phase_count,
            "normally_closed": element.closed,
        }

    def _base_kv(self, element: Element, terminal: int = 0) -> float:
        """The base for a terminal's rated voltage, which OpenDSS gives across the winding for one phase."""
        across_phases = element.phase_count > 1 or sum(1 <= node <= 3 for node in element.nodes[terminal]) > 1
        return self._buses[element.buses[terminal]].kv / (1.0 if across_phases else math.sqrt(3))

    def load(self, element: Element, weight: float) -> Load:
        place, loads = self._place(element), self._engine.Loads
        loads.Name(short_name(element.name))
        multiplier = 1.0 if loads.Status() in FIXED_LOAD_STATUSES else self._engine.Solution.LoadMult()
        return Load(
            **place,
            kw=loads.kW() * multiplier,
            kvar=loads.kvar() * multiplier,
            weight=weight,
            customers=loads.NumCust(),
            remote=element.name in self._remote,
        )

    def capacitor(self, element: Element, *, has_control: bool) -> Capacitor:
        place, capacitors = self._place(element), self._engine.Capacitors
        capacitors.Name(short_name(element.name))
        kvar = capacitors.kvar() * (self._base_kv(element) / capacitors.kV() or 1.0) ** 2
        return Capacitor(**place, kvar=kvar, remote=element.name in self._remote, has_control=has_control)

    def der(self, element: Element, settings: DerSettings) -> Der:
        place = self._place(element)
        powers = self._engine.CktElement.Powers() if element.closed else [0.0, 0.0]
        energy_kwh = None
        if element.kind == "storage":
            energy_kwh = max(0.0, self._number("kwhstored") - self._number("kwhrated") * self._number("%reserve") / 100)
        return Der(
            **place,
            kw=-float(sum(powers[::2])),
            kvar=-float(sum(powers[1::2])),
            grid_forming=settings.grid_forming,
            p_max_kw=(settings.grid_forming and settings.p_max_kw) or 0.0,
            q_max_kvar=(settings.grid_forming and settings.q_max_kvar) or 0.0,
            voltage_pu=settings.voltage_pu,
            energy_kwh=energy_kwh,
        )

    def source(self, element: Element) -> Source:
        place = self._place(element)
        rated_kv = self._number("basekv")
        return Source(
            **place,
            voltage_pu=self._number("pu") * rated_kv / (self._base_kv(element) or rated_kv),
            ohms=complex(self._number("r1"), self._number("x1")),
        )

    def regulator(self, element: Element, control: str | None) -> Regulator:
        transformers = self._engine.Transformers
        transformers.Name(short_name(element.name))
        transformers.Wdg(2)
        if transformers.NumTaps() < 2 or transformers.MaxTap() <= transformers.MinTap():
            raise InputError(f"{element.name} is a regulator with no taps: set its NumTaps, MinTap and MaxTap.")
        step_pu = (transformers.MaxTap() - transformers.MinTap()) / transformers.NumTaps()
        return Regulator(
            name=element.name,
            zone=self._buses[element.buses[0]].zone,
            max_tap=transformers.NumTaps() // 2,
            step_pu=step_pu,
            normal_tap=round((transformers.Tap() - 1) / step_pu),
            remote=element.name in self._remote,
            control=self._tap_control(control) if control else None,
        )

    def _tap_control(self, name: str) -> TapControl:
        self._engine.RegControls.Name(short_name(name))
        return TapControl(self._number("revthreshold") if self._engine.RegControls.IsReversible() else None)

    def losses_kva(self) -> dict[str, complex]:
        """Of every element."""
        losses = np.nan_to_num(self._engine.Circuit.AllElementLosses(), posinf=0.0, neginf=0.0).view(complex)
        return dict(zip(element_names(self._engine), losses.tolist(), strict=True))

    def branch(self, element: Element, limits: Limits, loss_kva: complex, *, is_regulator: bool) -> Branch:
        """Open lines must have been closed first, since their admittance is zero until then."""
        self._engine.Circuit.SetActiveElement(element.name)
        active = self._engine.CktElement
        rating = active.EmergAmps() if limits.rating == "emergency" else active.NormalAmps()
        watched = all(0 < self._buses[bus].kv >= limits.min_kv for bus in element.buses)
        bounds = [rating if watched and element.kind != "reactor" else 0.0, limits.amps.get(element.name, 0.0)]
        normal_amps = active.NormalAmps()
        km = self._length_km(element) if element.kind == "line" else None
        if element.kind == "transformer":
            ohms, ratio, delta = self._windings(element, is_regulator=is_regulator)
        else:
            ohms, ratio, delta = self._series_ohms(element), 1.0, (False,) * len(element.buses)
        return Branch(
            name=element.name,
            buses=element.buses,
            nodes=element.nodes,
            phase_count=element.phase_count,
            limit_amps=min((amps for amps in bounds if amps > 0), default=0.0),
            normal_amps=normal_amps,
            normally_closed=element.closed,
            ohms=ohms,
            ratio=ratio,
            delta=delta,
            loss_kva=loss_kva,
            joins=bool(element.poles),
            km=km,
        )

    def _length_km(self, line: Element) -> float | None:
        self._engine.Lines.Name(line.name.partition(".")[2])  # `Lines` does not follow the active element
        km_per_unit = _KM_PER_UNIT.get(int(self._engine.Lines.Units()))
        return km_per_unit and km_per_unit * float(self._engine.Lines.Length())

    def _series_ohms(self, element: Element) -> Matrix:
        is_plain = element.kind != "autotrans" and element.poles and element.buses[0] != element.buses[1]
        if not (is_plain and self._engine.CktElement.Enabled()):
            return ()
        conductors = len(element.nodes[0])
        admittance = np.array(self._engine.CktElement.YPrim()).view(complex).reshape(2 * conductors, -1)
        if conductors == 1:  # most lines, and much quicker
            return ((-1 / mutual,),) if (mutual := complex(admittance[0, 1])) else ()
        # Leaving the neutrals' rows out holds them at zero volts, which is Kron's reduction.
        phases = [index for index, node in enumerate(element.nodes[0]) if 1 <= node <= 3]
        mutuals = admittance[:conductors, conductors:]
        mutuals = mutuals if len(phases) == conductors else mutuals[np.ix_(phases, phases)]
        try:
            return tuple(map(tuple, np.linalg.inv(-mutuals).tolist()))
        except np.linalg.LinAlgError:  # open for good, so it carries nothing
            return ()

    def _windings(self, element: Element, *, is_regulator: bool) -> tuple[Matrix, float, tuple[bool, ...]]:
        transformers = self._engine.Transformers
        transformers.Name(short_name(element.name))
        turns_pu, resistance, delta = [], [], []
        for terminal in range(len(element.buses)):
            transformers.Wdg(terminal + 1)
            tap = 1.0 if is_regulator and terminal == 1 else transformers.Tap()
            turns_pu.append(tap * (transformers.kV() / base if (base := self._base_kv(element, terminal)) else 1.0))
            resistance.append(transformers.R())
            delta.append(element.phase_count > 1 and bool(transformers.IsDelta()))
        transformers.Wdg(1)
        leakage = complex(sum(resistance[:2]), transformers.Xhl()) / 100 * transformers.kV() ** 2 * 1000
        leakage /= transformers.kVA()
        size = sum(1 <= node <= 3 for node in element.nodes[0])
        # A single winding across two phases has half its impedance in each.
        ohms = np.eye(size) * leakage * element.phase_count / max(size, 1)
        return tuple(map(tuple, ohms.tolist())), turns_pu[1] / turns_pu[0], tuple(delta)
