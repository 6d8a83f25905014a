"""A second, smaller circuit: the model's own transformers and controls, between equivalent lines and loads."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import opendssdirect
from numpy.typing import NDArray

from gridmend.dss.loading.normal_state import node_volts
from gridmend.dss.loading.script import Engine
from gridmend.dss.loading.survey import kind_of, short_name
from gridmend.dss.power_flow import HOLDS_VOLTAGE, WHOLE_MATRIX, PowerFlow
from gridmend.grid.network import Branch, Network

Definition = dict[str, Any]

# In the order in which OpenDSS must meet them.
_CLASSES = ("Vsource", "Transformer", "AutoTrans", "Reactor", "Capacitor", "Generator")
_TIME_SERIES = ("Daily", "Yearly", "Duty", "Spectrum")
_LEAST_KW = 1e-6


class ReductionError(Exception):
    """The model holds something that the smaller circuit cannot stand for."""


class ReducedCircuit:
    """Holds one reduction at a time, since a dropped engine does not give its memory back."""

    def __init__(self, whole: PowerFlow) -> None:
        """`whole` must have just solved the normal state."""
        self._whole = whole
        engine, network = whole.engine, whole.network
        self._normal_volts = node_volts(engine)
        self.voltage_holders = frozenset(
            f"generator.{unit.Name().lower()}" for unit in engine.Generators if unit.Model() == HOLDS_VOLTAGE
        )
        # Later states leave their marks on these.
        moving = (*network.regulators, *network.capacitors, *self.voltage_holders)
        self._as_in_normal_state = {name: self._definition(name) for name in moving}
        models = Counter((load.Model(), load.Vminpu()) for load in engine.Loads)
        model, lowest_pu = models.most_common(1)[0][0] if models else (1, 0.95)
        self._load_model = f"model={model} vminpu={lowest_pu} vmaxpu=1.1"
        self._engine: Engine = opendssdirect.NewContext()
        self._load_kva = np.zeros(0, dtype=complex)

    def watched_by(self, device: str) -> set[str]:
        """The elements and buses at which the local control of a regulator or capacitor measures."""
        controls = (name for name, target in self._whole.controls.targets.items() if target == device)
        found = (self._definition(name).get(key) for name in controls for key in ("Element", "Bus", "VBus"))
        return {place.lower() for place in found if place}

    def build(
        self, reduced: Network, load_nodes: Sequence[tuple[str, int]], load_kva: NDArray[np.complex128]
    ) -> PowerFlow:
        """`reduced` has no loads: one equivalent load stands at each of `load_nodes`. It starts in the normal state."""
        try:
            return self._build(reduced, load_nodes, load_kva)
        except opendssdirect.DSSException as error:
            raise ReductionError(str(error)) from error

    def _build(
        self, reduced: Network, load_nodes: Sequence[tuple[str, int]], load_kva: NDArray[np.complex128]
    ) -> PowerFlow:
        whole, engine = self._whole, self._engine
        controls = {name: target for name, target in whole.controls.targets.items() if target in reduced.elements}
        lines = {name: branch for name, branch in reduced.branches.items() if kind_of(name) == "line"}
        copied = [
            name
            for name, element in reduced.elements.items()
            if name not in lines and (name not in reduced.ders or element.normally_closed)
        ]
        engine.Circuit.FromJSON(json.dumps(self._circuit(copied)), 0)
        statements = [_line(line) for line in lines.values()]
        statements += [
            f'new load.n{number} bus1="{bus}.{phase}" phases=1 kv={reduced.buses[bus].kv / math.sqrt(3) or 1.0}'
            f" {self._load_model} kw={_kw(kva)} kvar={kva.imag}"
            for number, ((bus, phase), kva) in enumerate(zip(load_nodes, load_kva.tolist(), strict=True))
        ]
        statements += [self._control(name) for name in controls]
        statements += [f'open "{name}" 1' for name in reduced.switches if not reduced.switches[name].normally_closed]
        statements += [
            f'edit "{name}" wdg=2 tap={1 + regulator.normal_tap * regulator.step_pu}'
            for name, regulator in reduced.regulators.items()
        ]
        statements.append(f"set tolerance={whole.engine.Solution.Convergence()} maxiterations=100 maxcontroliter=200")
        engine.Text.Commands(statements)
        self._load_kva = load_kva.copy()
        engine.Solution.Solve()  # turns the reversible regulators as the normal state has them
        return PowerFlow(engine, reduced, controls)

    def draw(self, load_kva: NDArray[np.complex128]) -> None:
        """Sets the equivalent loads."""
        loads = self._engine.Loads
        for number in np.flatnonzero(load_kva != self._load_kva).tolist():
            loads.Idx(number + 1)
            loads.kW(_kw(load_kva[number]))
            loads.kvar(load_kva[number].imag)
        self._load_kva = load_kva.copy()

    def normal_loads(self, reduced: Network, load_nodes: Sequence[tuple[str, int]]) -> NDArray[np.complex128]:
        """The equivalent loads that give the whole model's normal voltages exactly; NaN at a source or generator.

        The switches, taps and capacitors must be in the normal state.
        """
        engine = self._engine
        engine.Solution.BuildYMatrix(WHOLE_MATRIX, False)
        nodes = [name.lower() for name in engine.Circuit.YNodeOrder()]
        volts = np.array([0j, *(self._normal_volts.get(name, 0j) for name in nodes)])
        amps = np.zeros_like(volts)
        for name in (*reduced.branches, *reduced.capacitors):
            engine.Circuit.SetActiveElement(name)
            ends = np.asarray(engine.CktElement.NodeRef())
            admittance = np.asarray(engine.CktElement.YPrim()).view(complex).reshape(len(ends), -1)
            np.add.at(amps, ends, admittance.T @ volts[ends])
        kva = dict(zip(nodes, (-volts * amps.conj() / 1000)[1:].tolist(), strict=True))
        fed = {unit.bus for unit in (*reduced.sources.values(), *reduced.ders.values()) if unit.normally_closed}
        return np.array([np.nan if bus in fed else kva[f"{bus}.{phase}"] for bus, phase in load_nodes], dtype=complex)

    def _definition(self, name: str) -> Definition:
        self._whole.engine.Circuit.SetActiveElement(name)
        definition: Definition = json.loads(self._whole.engine.Element.ToJSON())
        return {key: value for key, value in definition.items() if key not in (*_TIME_SERIES, "Enabled")}

    def _circuit(self, elements: Iterable[str]) -> Definition:
        engine = self._whole.engine
        by_kind: dict[str, list[Definition]] = defaultdict(list)
        for name in elements:
            by_kind[kind_of(name)].append(self._as_in_normal_state.get(name) or self._definition(name))
        engine.Circuit.SetActiveClass("XfmrCode")
        return {
            "Name": "reduced",
            "DefaultBaseFreq": engine.Solution.Frequency(),
            "XfmrCode": json.loads(engine.ActiveClass.ToJSON()),
            **{kind: by_kind[kind.lower()] for kind in _CLASSES},
        }

    def _control(self, name: str) -> str:
        """As a statement, since it must follow the lines that it watches."""
        definition = self._definition(name)
        settings: Mapping[str, str] = {
            key: self._whole.engine.Properties.Value(key) for key in definition if key != "Name"
        }
        return f'new "{name}" ' + " ".join(f'{key}="{value}"' for key, value in settings.items())


def _kw(kva: complex) -> float:
    """OpenDSS works out a power factor, which a load of exactly nothing does not have."""
    return kva.real or _LEAST_KW


def _line(line: Branch) -> str:
    ohms = np.array(line.ohms)

    def triangle(matrix: NDArray[np.float64]) -> str:
        return "|".join(" ".join(map(repr, row[: number + 1])) for number, row in enumerate(matrix.tolist()))

    first, second = (".".join([bus, *map(str, line.phases(end))]) for end, bus in enumerate(line.buses))
    return (
        f'new "line.{short_name(line.name)}" phases={len(ohms)} bus1="{first}" bus2="{second}" length=1'
        f" rmatrix=[{triangle(ohms.real)}] xmatrix=[{triangle(ohms.imag)}] cmatrix=[{triangle(0 * ohms.real)}]"
    )
