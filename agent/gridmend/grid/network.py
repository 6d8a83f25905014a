"""The immutable three-phase network. Names are lower-case OpenDSS names, and zones are numbered from 0."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from gridmend.files.errors import InputError, suggestion
from gridmend.grid.names import Names, short_name
from gridmend.grid.profile import LoadProfile
from gridmend.grid.relays import FaultRating, Relay
from gridmend.grid.site import Site

Nodes = tuple[int, ...]  # a terminal's OpenDSS node numbers: 1 to 3 are phases and 0 is ground
Contacts = tuple[tuple[int, int], ...]  # each a terminal and a conductor, counted from 0


@dataclass(frozen=True, slots=True)
class Bus:
    name: str
    zone: int
    kv: float  # line-to-line base; 0 if the model gives none
    phases: Nodes
    xy: tuple[float, float] | None


@dataclass(frozen=True, slots=True)
class Branch:
    """A line, switch, transformer or series reactor."""

    name: str
    buses: tuple[str, ...]  # one for each terminal
    nodes: tuple[Nodes, ...]
    phase_count: int
    limit_amps: float  # per phase at the first terminal; 0 if it is not a limit
    normal_amps: float
    normally_closed: bool
    ohms: tuple[tuple[complex, ...], ...]  # series impedance between its phases, seen from the first terminal
    ratio: float  # per-unit voltage at the second terminal over the first; a regulator's at its neutral tap
    delta: tuple[bool, ...]  # for each terminal, whether it is a three-phase delta winding
    loss_kva: complex  # what it takes itself in the normal state
    joins: bool = True  # false if it carries no phase from end to end, as a neutral does not
    km: float | None = None  # a line's length, if the model gives its unit

    def phases(self, terminal: int) -> Nodes:
        """The phases that a terminal touches, conductor by conductor."""
        return tuple(node for node in self.nodes[terminal] if 1 <= node <= 3)


@dataclass(frozen=True, slots=True)
class Switch:
    """What bounds a zone: a switch, breaker, recloser or fuse."""

    name: str
    buses: tuple[str, str]
    zones: tuple[int, int]
    phases: tuple[Nodes, Nodes]  # at each end, conductor by conductor
    normally_closed: bool
    remote: bool
    protective: bool  # a breaker or recloser
    fuse: bool = False
    lies_in: int | None = None  # for a fused line or transformer: the zone that it is part of, beyond its fuse
    bank: tuple[str, ...] = ()  # if it is one pole of a bank, all the poles
    open_contacts: Contacts = ()  # in the normal state; none if the model has it out of service
    bar: str | None = None  # why it never leaves its normal position by command: "is barred, as it ..."

    @property
    def poles(self) -> tuple[str, ...]:
        """The switches that move together: its bank, or itself."""
        return self.bank or (self.name,)

    @property
    def clears_faults(self) -> bool:
        return self.protective or self.fuse

    def phases_at(self, zone: int) -> Nodes:
        return self.phases[self.zones.index(zone)]

    def across(self, zone: int) -> int:
        return self.zones[1] if zone == self.zones[0] else self.zones[0]


@dataclass(frozen=True, slots=True)
class Shunt:
    """Equipment at one bus."""

    name: str
    bus: str
    zone: int
    nodes: Nodes
    phase_count: int
    normally_closed: bool


@dataclass(frozen=True, slots=True)
class Load(Shunt):
    kw: float  # normal demand, the model's load multiplier included
    kvar: float
    weight: float
    customers: int
    remote: bool


@dataclass(frozen=True, slots=True)
class Capacitor(Shunt):
    kvar: float  # at 1 pu of its bus's base
    remote: bool
    has_control: bool


@dataclass(frozen=True, slots=True)
class Der(Shunt):
    """A generator, storage unit or PV system."""

    kw: float  # output in the normal state
    kvar: float
    grid_forming: bool
    p_max_kw: float  # both ratings are 0 unless it is grid-forming
    q_max_kvar: float
    voltage_pu: float
    energy_kwh: float | None  # usable energy in the model, for storage


@dataclass(frozen=True, slots=True)
class Source(Shunt):
    voltage_pu: float
    ohms: complex  # positive sequence


@dataclass(frozen=True, slots=True)
class TapControl:
    """A regulator's local control."""

    reverse_threshold_kw: float | None  # the reverse flow at which it turns to its other side; None if it never does


@dataclass(frozen=True, slots=True)
class Regulator:
    """A transformer whose second winding is tapped by a local control or by command."""

    name: str
    zone: int
    max_tap: int  # taps run from -max_tap to max_tap
    step_pu: float
    normal_tap: int
    remote: bool
    control: TapControl | None


@dataclass(frozen=True, slots=True)
class Zone:
    """What stays connected when every switch is open."""

    name: str  # the bus at which it is normally fed
    buses: tuple[str, ...]
    switches: tuple[str, ...]
    loads: tuple[str, ...]
    ders: tuple[str, ...]
    phases: frozenset[int]  # what a switch must carry to feed it
    kw: float


@dataclass(frozen=True, slots=True)
class Mesh:
    """A secondary network that several transformers feed together."""

    buses: frozenset[str]
    transformers: tuple[str, ...]
    switches: tuple[str, ...]  # those on its loops

    @property
    def caution(self) -> str:
        return (
            f"{self.transformers[0]} and {len(self.transformers) - 1} more feed a meshed secondary network."
            " The method is for radial feeders and does not suit it, so no switch on its loops is operated."
        )


@dataclass(frozen=True, eq=False)
class Network:
    site: Site
    name: str  # the topic segment
    buses: Mapping[str, Bus]
    branches: Mapping[str, Branch]  # the switches too
    switches: Mapping[str, Switch]
    loads: Mapping[str, Load]
    capacitors: Mapping[str, Capacitor]
    regulators: Mapping[str, Regulator]
    ders: Mapping[str, Der]
    sources: Mapping[str, Source]
    zones: tuple[Zone, ...]
    floating: frozenset[tuple[str, int]] = frozenset()  # the phases of live buses that nothing feeds
    three_wire: frozenset[str] = frozenset()  # the buses whose voltage counts between phases
    standby_zones: frozenset[int] = frozenset()  # normally dead, and free to be energised
    meshes: tuple[Mesh, ...] = ()
    drawn_switches: frozenset[str] = frozenset()  # the lines with switch=yes or a SwtControl
    # Empty unless some pickup or unit is known. It then has every protective device and grid-forming unit.
    relays: Mapping[str, Relay] = field(default_factory=dict)
    fault_ratings: Mapping[str, FaultRating] = field(default_factory=dict)
    paralleling: frozenset[str] = frozenset()  # the switches that are fit for closed transitions
    profile: LoadProfile | None = None  # only with `hold_hours`
    names: Names = field(default_factory=dict)  # the utility's own
    model_version: str = ""  # a digest of all that the model says

    @cached_property
    def grouped(self) -> Mapping[str, Relay]:
        """The relays that have more than one setting group."""
        return {name: relay for name, relay in self.relays.items() if len(relay.groups) > 1}

    @cached_property
    def formers(self) -> Mapping[str, Der]:
        """The grid-forming units."""
        return {name: der for name, der in self.ders.items() if der.grid_forming}

    @cached_property
    def shunts(self) -> Mapping[str, Shunt]:
        return {**self.loads, **self.capacitors, **self.ders, **self.sources}

    @cached_property
    def elements(self) -> Mapping[str, Branch | Shunt]:
        return {**self.branches, **self.shunts}

    @cached_property
    def remote(self) -> frozenset[str]:
        """Every device that the agent may command."""
        groups = (self.switches, self.loads, self.capacitors, self.regulators)
        return frozenset(name for group in groups for name in group if group[name].remote).union(self.formers)

    @cached_property
    def _by_other_name(self) -> Mapping[str, list[str]]:
        found: dict[str, list[str]] = {}
        for element in self.elements:
            for name in {short_name(element), self.names.get(element, element).lower()}:
                found.setdefault(name, []).append(element)
        return found

    def elements_called(self, typed: str) -> list[str]:
        """By the model's full name, by that name without its class, or by the utility's own."""
        name = typed.strip().lower()
        return [name] if name in self.elements else self._by_other_name.get(name, [])

    def element_named(self, typed: str) -> str:
        """The element's name as the network spells it."""
        found, name = self.elements_called(typed), typed.strip().lower()
        if len(found) > 1:
            raise InputError(f"{typed!r} could be {' or '.join(sorted(found))}. Give the full name.")
        if not found:
            others = (*map(short_name, self.elements), *(own.lower() for own in self.names.values()))
            hint = suggestion(name, self.elements if "." in name else others)
            raise InputError(f"the model has no element {typed!r}.{hint}")
        return found[0]

    def customers(self, loads: Iterable[str]) -> int:
        return sum(self.loads[load].customers for load in loads)

    def zones_of(self, element: str) -> frozenset[int]:
        """The zones that a fault on this element takes out: for a switch, those at both ends."""
        switch = self.switches.get(element)
        return frozenset([switch.lies_in]) if switch and switch.lies_in is not None else self.sides_of(element)

    def sides_of(self, element: str) -> frozenset[int]:
        """The zones that it touches."""
        found = self.elements[element]
        buses = found.buses if isinstance(found, Branch) else (found.bus,)
        return frozenset(self.buses[bus].zone for bus in buses)
