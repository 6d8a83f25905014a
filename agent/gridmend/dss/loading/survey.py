"""The raw facts about each element of a compiled model, disabled ones included."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from gridmend.dss.loading.pickups import Pickups, curve_starts, read_pickups
from gridmend.dss.loading.script import Engine
from gridmend.grid.network import Contacts, Nodes

SERIES_KINDS = ("line", "transformer", "autotrans", "reactor")
WOUND_KINDS = ("transformer", "autotrans")
DER_KINDS = ("generator", "pvsystem", "storage")
PROTECTION_KINDS = ("fuse", "relay", "recloser")
_SURVEYED_KINDS = frozenset((*SERIES_KINDS, *DER_KINDS, "load", "capacitor", "vsource"))


def kind_of(name: str) -> str:
    return name.partition(".")[0]


def short_name(name: str) -> str:
    return name.partition(".")[2]


class Element(NamedTuple):
    name: str
    kind: str
    buses: tuple[str, ...]
    nodes: tuple[Nodes, ...]
    phase_count: int
    enabled: bool
    closed: bool  # on one phase at least
    open_contacts: Contacts

    @property
    def is_series(self) -> bool:
        return self.kind in SERIES_KINDS or (self.kind == "capacitor" and len(set(self.buses)) > 1)

    @property
    def poles(self) -> tuple[int, ...]:
        """Its conductors that carry a phase. A neutral, an earth lead or a wire to a spare node is none."""
        return _poles(self.nodes, self.phase_count if self.kind in WOUND_KINDS else None, self.is_series)

    @property
    def open_poles(self) -> tuple[int, ...]:
        opened = {conductor for _, conductor in self.open_contacts}
        return tuple(pole for pole in self.poles if pole in opened) if opened else ()


@cache
def _poles(nodes: tuple[Nodes, ...], windings: int | None, is_series: bool) -> tuple[int, ...]:
    if windings:
        return tuple(range(windings))
    ends = zip(*(nodes if is_series else nodes[:1]), strict=True)
    return tuple(conductor for conductor, pair in enumerate(ends) if all(1 <= node <= 3 for node in pair))


@dataclass(frozen=True)
class Protection:
    """What the model's protective devices operate."""

    relayed: frozenset[str]  # by a Relay or Recloser
    fused: dict[str, int]  # each with the terminal, from 0, at which its fuse sits
    pickups: list[Pickups]


@dataclass(frozen=True)
class Survey:
    elements: dict[str, Element]
    drawn_switches: frozenset[str]  # lines with switch=yes or a SwtControl
    protection: Protection
    controls: dict[str, str]  # each enabled RegControl and CapControl -> what it controls


def element_names(engine: Engine) -> list[str]:
    return [name.lower() for name in engine.Circuit.AllElementNames()]


def survey_protection(engine: Engine, names: list[str]) -> Protection:
    relayed = frozenset(switched(engine) for _ in in_service(engine, names, ("relay", "recloser")))
    value = engine.Properties.Value
    fused = {switched(engine): int(value("switchedterm")) - 1 for _ in in_service(engine, names, ("fuse",))}
    starts = curve_starts(engine)
    pickups = [read_pickups(engine, name, starts) for name in in_service(engine, names, PROTECTION_KINDS)]
    return Protection(relayed, fused, pickups)


def survey_elements(engine: Engine, names: list[str], protection: Protection, operated: frozenset[str]) -> Survey:
    """`operated` is what SwtControls operate."""
    controls = {
        control: f"{target}.{engine.Properties.Value(target).lower().removeprefix(target + '.')}"
        for kind, target in (("regcontrol", "transformer"), ("capcontrol", "capacitor"))
        for control in in_service(engine, names, (kind,))
    }
    elements, drawn = {}, {name for name in operated if kind_of(name) == "line"}
    for name in names:
        if kind_of(name) in _SURVEYED_KINDS:
            elements[name] = element = read_element(engine, name)
            if element.kind == "line" and engine.Properties.Value("switch").lower().startswith(("y", "t")):
                drawn.add(name)
    return Survey(elements, frozenset(drawn), protection, controls)


def in_service(engine: Engine, names: list[str], kinds: tuple[str, ...]) -> Iterator[str]:
    """The enabled elements of these kinds. Each is the engine's active one in its turn."""
    prefixes = tuple(f"{kind}." for kind in kinds)
    for name in names:
        if name.startswith(prefixes):
            engine.Circuit.SetActiveElement(name)
            if engine.CktElement.Enabled():
                yield name


def switched(engine: Engine) -> str:
    """What the active control or protective device operates."""
    return str(engine.Properties.Value("switchedobj")).lower()


def read_element(engine: Engine, name: str) -> Element:
    engine.Circuit.SetActiveElement(name)
    active, kind = engine.CktElement, kind_of(name)
    phase_count, conductors, enabled = active.NumPhases(), active.NumConductors(), bool(active.Enabled())
    terminals = [spec.lower().partition(".") for spec in active.BusNames()]
    open_contacts = tuple(
        (terminal, conductor)
        for terminal in range(len(terminals))
        if active.IsOpen(terminal + 1, 0)
        for conductor in range(conductors)
        if active.IsOpen(terminal + 1, conductor + 1)
    )
    buses = tuple([bus for bus, _, _ in terminals])
    nodes = tuple([_nodes(given, phase_count, conductors) for _, _, given in terminals])
    element = Element(name, kind, buses, nodes, phase_count, enabled, enabled, open_contacts)
    if open_contacts and element.open_poles == element.poles:
        return element._replace(closed=False)
    if kind == "capacitor" and enabled:
        engine.Capacitors.Name(short_name(name))
        return element._replace(closed=any(engine.Capacitors.States()))
    return element


@cache
def _nodes(given: str, phase_count: int, conductors: int) -> Nodes:
    numbers = [int(node) for node in given.split(".") if node.strip()]
    default = (*range(1, phase_count + 1), *(0,) * (conductors - phase_count))
    return (*numbers, *default[len(numbers) :])[:conductors]
