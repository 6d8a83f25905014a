"""Every limit and pickup (rules 3 and 12) in one numbered list, which AC power flow and the linear model fill in."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmend.grid.laterals import laterals
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Kind = Literal[
    "low voltage",
    "high voltage",
    "overload",
    "active overload",
    "reactive overload",
    "load above the phase pickup",
    "load above the earth pickup",
]

_PICKUP_KINDS: tuple[Kind, Kind] = ("load above the phase pickup", "load above the earth pickup")
WRONG_BASE_PU = 0.2  # so far outside the band, the base is more likely to be wrong than the voltage


class Limit(NamedTuple):
    kind: Kind
    subject: str  # a bus, a branch or a grid-forming unit
    phase: int = 0

    @property
    def place(self) -> str:
        return f"{self.subject}.{self.phase}" if self.phase else self.subject

    def __str__(self) -> str:
        return f"{self.kind} {'at' if self.phase else 'of'} {self.place}"


class PickupRow(NamedTuple):
    """One element of a relay, in one setting group."""

    device: str
    group: int
    is_earth: bool  # it measures the residual current
    amps: float
    sign: int  # it trips only while power enters its first terminal (1), or only while it leaves there (-1); 0: both


class Gap(NamedTuple):
    """A breach of rule 12 that no cut in load would mend: a fault that goes unseen, or one that is too large."""

    zone: int
    device: str
    why: str


@dataclass(frozen=True)
class Reading:
    """The result of one power flow."""

    converged: bool  # if only the local controls did not come to rest, the rest is one of the states they pass through
    stress: Floats  # for each limit, how far beyond it the state lies, in pu or as a fraction; -inf where dark
    voltage_min_pu: float = 0.0
    voltage_max_pu: float = 0.0
    loading: float = 0.0  # the highest, as a fraction of its limit
    pickups: Floats = field(default_factory=lambda: np.zeros(0))  # the stress of each pickup, were its group in force
    groups: Mapping[str, int] = field(default_factory=dict)  # those that `stress` is for
    gaps: tuple[Gap, ...] = ()


class LimitTable:
    def __init__(self, network: Network) -> None:
        self._network, self._band = network, network.site.limits
        watched = [bus for bus in network.buses.values() if bus.kv and bus.kv >= self._band.min_kv]
        self.nodes: list[tuple[str, int]] = []
        partners: list[int] = []
        for bus in watched:
            phases = [phase for phase in bus.phases if (bus.name, phase) not in network.floating]
            if bus.name not in network.three_wire:
                partners += [-1] * len(phases)
            elif len(phases) > 1:
                partners += [len(self.nodes) + (number + 1) % len(phases) for number in range(len(phases))]
            else:
                continue
            self.nodes += [(bus.name, phase) for phase in phases]
        self._partners = np.array(partners, dtype=np.intp)  # the node that each is measured against; -1 for earth
        self.needs_phasors = bool((self._partners >= 0).any())
        self._is_credible: Flags = np.ones(len(self.nodes), dtype=bool)
        self.branches = [branch for branch in network.branches.values() if branch.limit_amps]
        self.formers = list(network.formers)
        self.pickup_rows = list(_pickup_rows(network))
        self._grouped_rows = [(row, it) for row, it in enumerate(self.pickup_rows) if it.device in network.grouped]
        self.limits = [
            *(Limit("low voltage", *node) for node in self.nodes),
            *(Limit("high voltage", *node) for node in self.nodes),
            *(Limit("overload", branch.name) for branch in self.branches),
            *(Limit("active overload", former) for former in self.formers),
            *(Limit("reactive overload", former) for former in self.formers),
            *(Limit(_PICKUP_KINDS[row.is_earth], row.device) for row in self.pickup_rows),
        ]
        node_zones = [network.buses[bus].zone for bus, _ in self.nodes]
        branch_zones = [network.buses[branch.buses[0]].zone for branch in self.branches]
        former_zones = [network.formers[former].zone for former in self.formers]
        relay_zones = [min(network.sides_of(row.device)) for row in self.pickup_rows]
        self.zones = np.array(2 * node_zones + branch_zones + 2 * former_zones + relay_zones, dtype=np.intp)
        self.hosts = np.array([laterals(network).host(zone) for zone in range(len(network.zones))], np.intp)[self.zones]
        self.is_voltage = np.arange(len(self.limits)) < 2 * len(self.nodes)
        self.overloads = slice(2 * len(self.nodes), 2 * len(self.nodes) + len(self.branches))
        self.pickups = slice(len(self.limits) - len(self.pickup_rows), len(self.limits))
        self._zone_count = len(network.zones)

    def magnitudes(self, phasors_pu: NDArray[np.complex128]) -> Floats:
        """The voltage that counts at each node: to earth or, on a three-wire system, to its bus's next phase."""
        between = np.abs(phasors_pu - phasors_pu[self._partners]) / np.sqrt(3)
        return np.where(self._partners < 0, np.abs(phasors_pu), between)

    def doubt_bases(self, normal: Reading) -> None:
        """Nodes that are absurdly far off in the normal state stay limits, but are not shown as lowest or highest."""
        self._is_credible = normal.stress[self.is_voltage].reshape(2, len(self.nodes)).max(axis=0) <= WRONG_BASE_PU

    def reading(self, state: Snapshot, live_zones: Collection[int], volts_pu: Floats, loadings: Floats) -> Reading:
        """`loadings` holds the branches', the units' active and reactive ones, and then the pickups'."""
        is_live = np.zeros(self._zone_count, dtype=bool)
        is_live[list(live_zones)] = True
        live = is_live[self.zones]
        stress = np.concatenate(
            [self._band.voltage_min_pu - volts_pu, volts_pu - self._band.voltage_max_pu, loadings - 1]
        )
        shown = (volts_pu[live[: len(self.nodes)] & is_shown] for is_shown in (self._is_credible, True))
        live_volts = next((volts for volts in shown if volts.size), np.zeros(1))
        is_finite, stress = bool(np.isfinite(stress[live]).all()), np.where(live, stress, -np.inf)
        reading = Reading(
            converged=is_finite,
            stress=stress,
            voltage_min_pu=float(live_volts.min()),
            voltage_max_pu=float(live_volts.max()),
            pickups=stress[self.pickups].copy(),
        )
        return self.in_groups(reading, state)

    def in_force(self, state: Snapshot) -> Flags:
        """Which pickups count. If a relay's group is not known, all of its own do."""
        counts = np.ones(len(self.pickup_rows), dtype=bool)
        for row, it in self._grouped_rows:
            group = state.group(self._network, it.device)
            counts[row] = group == it.group or group not in self._network.relays[it.device].groups
        return counts

    def in_groups(self, reading: Reading, state: Snapshot) -> Reading:
        """The same power flow, judged by this state's setting groups."""
        stress = reading.stress.copy()
        stress[self.pickups] = np.where(self.in_force(state), reading.pickups, -np.inf)
        loading = float(stress[self.overloads.start :].max(initial=-1.0)) + 1
        return replace(reading, stress=stress, loading=loading, groups=state.groups)

    def failed(self) -> Reading:
        stress = np.full(len(self.limits), -np.inf)
        return Reading(converged=False, stress=stress, pickups=stress[self.pickups])

    def lowest_voltage_at(self, reading: Reading) -> str | None:
        stress = reading.stress[: len(self.nodes)]
        return self._worst(np.where(self._is_credible, stress, -np.inf), 0) or self._worst(stress, 0)

    def highest_loading_at(self, reading: Reading) -> str | None:
        return self._worst(reading.stress[self.overloads.start :], self.overloads.start)

    def _worst(self, stress: Floats, first: int) -> str | None:
        return self.limits[first + int(stress.argmax())].subject if stress.max(initial=-np.inf) > -np.inf else None

    def describe(self, index: int, excess: float) -> str:
        limit = self.limits[index]
        return f"{limit} by {excess:.4f} pu" if limit.phase else f"{limit} by {excess:.1%}"


def _pickup_rows(network: Network) -> Iterator[PickupRow]:
    for name, relay in network.relays.items():
        for group, setting in relay.groups.items():
            sign = {"both": 0, "forward": 1, "reverse": -1}[setting.direction] * (-1 if relay.is_drawn_backwards else 1)
            for is_earth, amps in ((False, setting.phase_amps), (True, setting.earth_amps)):
                if amps:
                    yield PickupRow(name, group, is_earth, amps, sign)
