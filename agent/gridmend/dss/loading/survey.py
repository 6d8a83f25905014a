"""The raw facts about each element of a compiled model, disabled ones included."""

from collections.abc import Iterator
from dataclasses import dataclass

from gridmend.dss.loading.script import Engine
from gridmend.grid.network import Nodes

SERIES_KINDS = ("line", "transformer", "autotrans", "reactor")
DER_KINDS = ("generator", "pvsystem", "storage")
_SURVEYED_KINDS = (*SERIES_KINDS, *DER_KINDS, "load", "capacitor", "vsource")


def kind_of(name: str) -> str:
    return name.partition(".")[0]


def short_name(name: str) -> str:
    return name.partition(".")[2]


@dataclass(frozen=True, slots=True)
class Element:
    name: str
    buses: tuple[str, ...]
    nodes: tuple[Nodes, ...]
    phase_count: int
    enabled: bool
    closed: bool

    @property
    def kind(self) -> str:
        return kind_of(self.name)

    @property
    def is_series(self) -> bool:
        return self.kind in SERIES_KINDS or (self.kind == "capacitor" and len(set(self.buses)) > 1)


@dataclass(frozen=True)
class Survey:
    elements: dict[str, Element]
    flagged_switches: frozenset[str]  # lines with switch=yes or a SwtControl
    protected: frozenset[str]  # what a Relay or Recloser operates
    controls: dict[str, str]  # each enabled RegControl and CapControl -> what it controls


def survey_normal_state(engine: Engine) -> Survey:
    """Solves the model as a snapshot, with its protection off, and notes what it holds."""
    command = engine.Text.Command
    names = [name.lower() for name in engine.Circuit.AllElementNames()]
    protected = frozenset(target for _, target in _targets(engine, names, ("relay", "recloser"), "switchedobj"))
    command("set mode=snapshot maxiterations=100 maxcontroliter=200")
    for kind in ("fuse", "relay", "recloser"):
        command(f"batchedit {kind}..* enabled=no")
    engine.Solution.Solve()
    switches = {target for _, target in _targets(engine, names, ("swtcontrol",), "switchedobj")}
    switches.update(
        line for line, flag in _targets(engine, names, ("line",), "switch", any_state=True) if flag[0] in "ty"
    )
    controls = {
        control: f"{target_kind}.{target.removeprefix(target_kind + '.')}"
        for control_kind, target_kind in (("regcontrol", "transformer"), ("capcontrol", "capacitor"))
        for control, target in _targets(engine, names, (control_kind,), target_kind)
    }
    elements = {name: _element(engine, name) for name in names if kind_of(name) in _SURVEYED_KINDS}
    command("batchedit swtcontrol..* enabled=no")
    return Survey(elements, frozenset(name for name in switches if kind_of(name) == "line"), protected, controls)


def _targets(
    engine: Engine, names: list[str], kinds: tuple[str, ...], key: str, *, any_state: bool = False
) -> Iterator[tuple[str, str]]:
    """Each element of these kinds with the value of its property `key`."""
    for name in names:
        if kind_of(name) in kinds:
            engine.Circuit.SetActiveElement(name)
            if any_state or engine.CktElement.Enabled():
                yield name, engine.Properties.Value(key).lower()


def _element(engine: Engine, name: str) -> Element:
    engine.Circuit.SetActiveElement(name)
    active = engine.CktElement
    phase_count, conductors, enabled = active.NumPhases(), active.NumConductors(), bool(active.Enabled())
    terminals = [spec.lower().split(".") for spec in active.BusNames()]
    default = (*range(1, phase_count + 1), *(0,) * (conductors - phase_count))
    closed = enabled and not any(active.IsOpen(terminal + 1, 0) for terminal in range(len(terminals)))
    if kind_of(name) == "capacitor" and closed:
        engine.Capacitors.Name(short_name(name))
        closed = any(engine.Capacitors.States())
    return Element(
        name=name,
        buses=tuple(bus for bus, *_ in terminals),
        nodes=tuple((*map(int, given), *default[len(given) :])[:conductors] for _, *given in terminals),
        phase_count=phase_count,
        enabled=enabled,
        closed=closed,
    )
