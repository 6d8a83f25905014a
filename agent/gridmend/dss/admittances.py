"""What fault currents need beyond the lines' impedances: the matrices of sources, transformers and earthing."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmend.dss.loading.script import Engine
from gridmend.dss.loading.survey import WOUND_KINDS, kind_of
from gridmend.grid.network import Branch, Der, Network, Source
from gridmend.grid.protection_settings import UnitProtection

Complexes = NDArray[np.complex128]
Node = tuple[str, int]
_ROTATION = np.exp(-2j * np.pi / 3 * np.arange(3))
_UNEARTHED_OHMS = 1e7


class Thevenin(NamedTuple):
    """Of a bus with no load, by phase."""

    volts: Complexes
    ohms: Complexes


class Stamp(NamedTuple):
    nodes: list[Node]
    siemens: Complexes


@dataclass(frozen=True)
class Admittances:
    stamps: Mapping[str, Stamp]  # of transformers, regulators at their neutral tap, and of earthing reactors
    supplies: Mapping[str, Thevenin]  # the sources, and the grid-forming units whose fault current is known

    def of(self, branch: Branch) -> Stamp | None:
        """None if it conducts nothing."""
        if branch.name in self.stamps:
            return self.stamps[branch.name]
        nodes = [(bus, phase) for end, bus in enumerate(branch.buses) for phase in branch.phases(end)]
        if not branch.ohms or len(nodes) != 2 * len(branch.ohms):
            return None
        return Stamp(nodes, np.kron([[1, -1], [-1, 1]], np.linalg.inv(np.array(branch.ohms))).astype(complex))


def read_admittances(engine: Engine, network: Network) -> Admittances:
    """The engine must hold the normal state."""
    stamps = {
        name: _stamp(engine, network, branch)
        for name, branch in network.branches.items()
        if branch.normally_closed and (kind_of(name) in WOUND_KINDS or is_earthing(branch))
    }
    supplies = {name: _of_source(engine, source) for name, source in network.sources.items() if source.normally_closed}
    units = network.site.protection.units
    supplies |= {name: _of_unit(network, unit, units[name]) for name, unit in network.formers.items() if name in units}
    return Admittances(stamps, supplies)


def is_earthing(branch: Branch) -> bool:
    """Whether it only joins a neutral to earth."""
    return len(set(branch.buses)) == 1 and not (branch.phases(0) or branch.phases(1))


def _primitive(engine: Engine, name: str) -> Complexes:
    engine.Circuit.SetActiveElement(name)
    values = np.asarray(engine.CktElement.YPrim()).view(complex)
    return values.reshape(math.isqrt(len(values)), -1).T


def _stamp(engine: Engine, network: Network, branch: Branch) -> Stamp:
    nodes = [(bus, node) for bus, terminal in zip(branch.buses, branch.nodes, strict=True) for node in terminal]
    siemens = _primitive(engine, branch.name)
    if regulator := network.regulators.get(branch.name):
        turns, conductors = np.ones(len(nodes)), len(branch.nodes[0])
        turns[conductors : 2 * conductors] = 1 + regulator.normal_tap * regulator.step_pu
        siemens = siemens * np.outer(turns, turns)
    return Stamp(nodes, siemens)


def _of_source(engine: Engine, source: Source) -> Thevenin:
    count = source.phase_count
    own_ohms = np.linalg.inv(_primitive(engine, source.name)[:count, :count])
    kv, pu, angle_deg = (float(engine.Properties.Value(key)) for key in ("basekv", "pu", "angle"))
    size_v = 1000 * kv * pu / (2 * math.sin(math.pi / count) if count > 1 else 1.0)
    own_volts = size_v * np.exp(1j * np.radians(angle_deg - 360 / count * np.arange(count)))
    onto = np.array([[node == phase for node in source.nodes[:count]] for phase in (1, 2, 3)], dtype=complex)
    return Thevenin(onto @ own_volts, onto @ own_ohms @ onto.T)


def _of_unit(network: Network, unit: Der, protection: UnitProtection) -> Thevenin:
    """Behind a reactance. An inverter that limits its current gives no less than that does."""
    size_v = 1000 * network.buses[unit.bus].kv / math.sqrt(3) * unit.voltage_pu
    positive = 1j * size_v / protection.fault_amps
    earth_ohms = 3j * size_v / (protection.earth_fault_amps or protection.fault_amps) - 2 * positive
    zero = earth_ohms if protection.earthed else _UNEARTHED_OHMS
    has = np.isin([1, 2, 3], unit.nodes)
    ohms = (positive * np.eye(3) + (zero - positive) / 3) * np.outer(has, has)
    return Thevenin(size_v * _ROTATION * has, ohms)
