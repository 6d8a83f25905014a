"""The prepared plans, and which of them a change has made stale."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from gridmend.grid.laterals import laterals
from gridmend.grid.network import Network
from gridmend.grid.prepared import OUTLOOK_LASTS_S, Exposure, Prepared, faulted_trunk, is_load_alike
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds
from gridmend.grid.wiring import digest, wiring

COOLING_S = 300.0  # while load is cold, a plan is renewed this often
_STILL_COLD = 0.02


@dataclass(frozen=True)
class Basis:
    """The state of a network at rest, from which plans are prepared."""

    network: Network
    state: Snapshot

    @cached_property
    def circuit(self) -> str:
        """A digest of all but its load."""
        state = self.state
        held = state.held.keys() & feeds(self.network, Snapshot()).keys()  # a normally dead zone is always held
        barriers = sorted(state.faults), sorted(state.tagged), sorted(state.blocked), sorted(held)
        return digest(wiring(self.network, state), *barriers)

    @cached_property
    def zones(self) -> list[int]:
        """The live zones that need a plan, with those first whose plan could bring back the most weighted load."""
        network, supply = self.network, feeds(self.network, self.state)
        own = {
            zone: sum(network.loads[it].kw * network.loads[it].weight for it in network.zones[zone].loads)
            for zone in supply
        }
        above = {zone: network.switches[feed.switch].across(zone) for zone, feed in supply.items() if feed.switch}
        below = dict(own)
        for zone in reversed(above):
            below[above[zone]] += below[zone]
        darkened: dict[int, float] = {}
        for zone, feed in supply.items():
            is_cleared_here = not feed.switch or network.switches[feed.switch].clears_faults
            darkened[zone] = below[zone] if is_cleared_here else darkened[above[zone]]
        return sorted(supply.keys() - laterals(network).host_of.keys(), key=lambda it: (own[it] - darkened[it], it))

    @cached_property
    def lasts_until_s(self) -> float:
        """How long a plan holds if nothing is reported: cold load decays, and the hours ahead move on."""
        network, state = self.network, self.state
        warm = network.site.cold_load.settled + _STILL_COLD
        if any(state.cold_factor(network, load) > warm for load in state.pickups):
            return state.now_s + COOLING_S
        return state.now_s + (OUTLOOK_LASTS_S / 2 if network.profile else math.inf)


@dataclass(frozen=True)
class Entry:
    prepared: Prepared
    exposure: Exposure
    circuit: str
    until_s: float


class PlanStore:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._entries: dict[int, Entry] = {}  # by zone. That of a dark zone is kept: its location may be on its way.

    def get(self, zone: int) -> Entry | None:
        return self._entries.get(zone)

    def put(self, zone: int, basis: Basis, prepared: Prepared, exposure: Exposure) -> None:
        earlier = self._entries.get(zone)
        is_kept = earlier and earlier.prepared.start.now_s == prepared.start.now_s
        until_s = earlier.until_s if earlier and is_kept else basis.lasts_until_s
        self._entries[zone] = Entry(prepared, exposure, basis.circuit, until_s)

    def is_current(self, zone: int, basis: Basis) -> bool:
        entry = self._entries.get(zone)
        if entry is None or entry.circuit != basis.circuit or basis.state.now_s >= entry.until_s:
            return False
        return is_load_alike(entry.prepared.start, basis.state)

    def reusable(self, zone: int, basis: Basis) -> Prepared | None:
        """The last plan, if the planner may find that the change since does not bear on it."""
        entry = self._entries.get(zone)
        return entry.prepared if entry and basis.state.now_s < entry.until_s else None

    def for_fault(self, snapshot: Snapshot) -> Prepared | None:
        """The plan that was made for the same faulted zones, however stale. The planner judges it."""
        faulted = faulted_trunk(self._network, snapshot)
        return next(
            (it for it in self._newest_first(faulted) if faulted_trunk(self._network, it.start) == faulted), None
        )

    def _newest_first(self, zones: frozenset[int]) -> Iterator[Prepared]:
        found = (self._entries[zone].prepared for zone in zones & self._entries.keys())
        yield from sorted(found, key=lambda prepared: -prepared.start.now_s)
