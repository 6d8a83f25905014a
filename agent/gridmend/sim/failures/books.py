"""The judge's books: where everything really is, why each zone is dark, and what operators have allowed."""

import math
from dataclasses import dataclass, field
from typing import Literal

from gridmend.grid.snapshot import Pickup, Snapshot
from gridmend.messages.inbound import Cause, Operator
from gridmend.sim.failures.graph import Closed, Graph
from gridmend.sim.failures.heard import Fact
from gridmend.sim.field import Field
from gridmend.sim.plant import Change

LATE_S = 15.0  # the longest that a message is on its way, batching included
LAPSE_S = 900.0  # rule 11

Reason = Cause | Literal["cycling", "opening", "repaired"]


@dataclass
class Outage:
    """One reason why some zones are dark."""

    device: str  # for "repaired", the element
    reason: Reason
    at_s: float
    extent: frozenset[int]
    began_s: float = 0.0  # its reclose sequence
    fault: str | None = None
    path: frozenset[str] = frozenset()  # of that fault's current
    was_dark: bool = False  # the device opened with no voltage on it
    by_hand: bool = False
    released_s: float | None = None
    zones: set[int] = field(init=False)  # those that have not been live since

    def __post_init__(self) -> None:
        self.zones = set(self.extent)


class Books:
    def __init__(self, field: Field) -> None:
        network = field.network
        self.field, self.network, self.graph, self._agenda = field, network, Graph(network), field.agenda
        switched = (*network.switches, *network.loads, *network.capacitors, *network.sources)
        self.closed = {name: network.elements[name].normally_closed for name in switched}
        self.closed |= dict.fromkeys(network.formers, False)
        self.normal = dict(self.closed)
        self.resting = dict(self.closed)  # as planned switching has left it
        self.as_others_left_it = dict(self.closed)
        self.groups_left: dict[str, int] = {}  # the setting groups at that time
        self.fed = self.graph.fed(self.closed)
        self._last_feed = dict(self.fed)
        self.lit = self.loads_lit(self.closed)
        self.outages: list[Outage] = []
        self.struck_s: dict[str, float] = {}
        self.moved_s: dict[str, float] = {}  # by others than the agent
        self.marks: dict[Fact, set[str]] = {"tagged": field.tagged, "local": field.local, "unknown": field.unknown}
        self.marked_s: dict[tuple[str, str], float] = {}  # since when a device is tagged, local, unknown or derated
        self.awkward: set[str] = set()  # the agent may have had cause not to open these
        self.cold: set[str] = set()  # loads that others left dark
        self.brought_back: set[str] = set()
        self.restored: set[str] = set()  # rule 5
        self.moved: set[str] = set()  # healthy loads that a command has made dark
        self.dark_since: dict[str, float] = {}
        self.zone_dark_s: dict[int, float] = {}
        self.pickups: dict[str, Pickup] = {}
        self.released_s: dict[str, float] = {}
        self.return_s: float | None = None
        self._is_aborted = False
        self.afresh_s = self.progress_s = self.disturbed_s = self._sequence_s = self._cycled_s = -math.inf
        field.watchers.insert(0, self._follow)

    def loads_lit(self, closed: dict[str, bool]) -> set[str]:
        live = self.graph.fed(closed)
        return {name for name, load in self.network.loads.items() if load.zone in live and closed[name]}

    @property
    def holding(self) -> list[Outage]:
        return [outage for outage in self.outages if outage.zones]

    def failed_to_open(self) -> dict[str, float]:
        """The breakers that have locked out with some pole closed, each with the time of its fault."""
        targets = self.field.targets.items()
        return {name: self.struck_s[target.fault] for name, target in targets if target.fault and self.closed[name]}

    def path_to(self, element: str) -> frozenset[str]:
        """The switches by which it was last fed."""
        path: set[str] = set()
        for zone in self.network.zones_of(element):
            while (switch := self._last_feed.get(zone)) and switch not in path:
                path.add(switch)
                zone = self.network.switches[switch].across(zone)
        return frozenset(path)

    def stands(self, granted_s: float | None, at_s: float) -> bool:
        """Whether a permission has not lapsed. A wait for cold load to decay counts as progress."""
        if granted_s is None:
            return False
        curve = self.network.site.cold_load
        settled_s = max((pickup.at_s for pickup in self.pickups.values()), default=-math.inf)
        settled_s += curve.hold_s + 8 * curve.decay_s
        return at_s <= max(granted_s, self.progress_s, settled_s) + LAPSE_S + LATE_S

    def hear_operator(self, request: Operator, *, is_about_a_relief: bool) -> None:
        now_s = self._agenda.now_s
        if request.action == "release" and request.device:
            self.released_s[request.device] = now_s
            for outage in self.outages:
                if outage.device == request.device:
                    outage.released_s = now_s
        elif request.action == "return-to-normal":
            self.return_s, self._is_aborted = now_s, False
            self.restored.clear()
        elif request.action == "abort" and not is_about_a_relief:
            self._is_aborted = True  # a command that is already out may finish

    def note_repair(self, element: str, is_located: bool) -> None:
        self.restored.clear()
        if is_located:
            dark = self.network.zones_of(element).difference(self.fed)
            self.outages.append(Outage(element, "repaired", self._agenda.now_s, dark, fault=element))

    def excuse_opening(self, device: str) -> None:
        """The agent asked for it, so it is no reason of its own for anything to stay dark."""
        self.outages = [it for it in self.outages if (it.device, it.at_s) != (device, self._agenda.now_s)]

    def wiring(self, closed: Closed) -> Snapshot:
        """With the field's own taps, setting groups and idle generation."""
        network, true = self.network, self.field.snapshot
        switched = closed.keys() - network.formers.keys() - network.sources.keys()
        moved = {name for name in switched if closed[name] != self.normal[name] or name in true.commanded}
        return Snapshot(
            now_s=self._agenda.now_s,
            positions={name: "closed" if closed[name] else "open" for name in sorted(moved)},
            taps=true.taps,
            groups=true.groups,
            commanded=true.commanded,
            running=frozenset(name for name in network.formers if closed[name]),
            lost_sources=frozenset(name for name in network.sources if self.normal[name] and not closed[name]),
            generation_off=true.generation_off,
        )

    def begin_afresh(self) -> None:
        """All is back to normal, which ends the return and the incident's history."""
        self.outages, self.afresh_s = self.holding, self._agenda.now_s
        self.return_s = None
        self.awkward.clear()
        self.brought_back.clear()
        self.restored.clear()

    def forget_lapsed(self) -> None:
        """Later progress must not bring a permission back."""
        now_s = self._agenda.now_s
        if self._is_aborted or not self.stands(self.return_s, now_s):
            self.return_s = None
        for outage in self.outages:
            if outage.reason == "fault" and not self.stands(outage.released_s, now_s):
                outage.released_s = None

    def _follow(self, change: Change) -> None:
        now_s, was_fed, was_lit = self._agenda.now_s, self.fed, self.lit
        self.closed[change.device] = change.closed
        self.fed, self.lit = self.graph.fed(self.closed), self.loads_lit(self.closed)
        self._last_feed |= self.fed
        darkened = was_fed.keys() - self.fed.keys()
        self.zone_dark_s |= dict.fromkeys(darkened, now_s)
        self._follow_loads(was_lit, change.by == "command")
        for outage in self.outages:
            is_allowed = change.by != "command" or outage.released_s is not None
            is_undone = change.closed and outage.device == change.device and is_allowed
            outage.zones = set() if is_undone else outage.zones - self.fed.keys()
        if change.by == "command":
            self.progress_s = now_s
            self._end_released_outages(self.fed.keys() - was_fed.keys())
            return
        self.moved_s[change.device] = self.disturbed_s = now_s
        self.as_others_left_it, self.groups_left = dict(self.closed), dict(self.field.snapshot.groups)
        if change.target:
            self.restored.clear()
        if not change.closed:
            self._note_opening(change, darkened)

    def _end_released_outages(self, energised: set[int]) -> None:
        """Rule 5 lasts until the fault is cleared. Where there is none to clear, it lasts until all is back."""
        if self.closed == self.normal and not self.field.snapshot.faults:
            self.restored.clear()
        for outage in self.outages:
            is_back = outage.extent <= self.fed.keys() and not outage.extent.isdisjoint(energised)
            if is_back and outage.released_s is not None and outage.fault is None:
                self.restored -= {load for zone in outage.extent for load in self.network.zones[zone].loads}

    def _follow_loads(self, was_lit: set[str], is_commanded: bool) -> None:
        now_s, lost = self._agenda.now_s, was_lit - self.lit
        self.dark_since |= dict.fromkeys(lost, now_s)
        # What hangs on a fault behind a stuck breaker is part of its outage, whoever cuts it off.
        faulted = {zone for name in self.failed_to_open() for zone in self.graph.below(name, self.as_others_left_it)}
        for load in lost:
            (self.moved if is_commanded and self.network.loads[load].zone not in faulted else self.cold).add(load)
        self.restored -= lost
        self.brought_back -= lost - self.moved
        for load in self.lit - was_lit:
            dark_s = now_s - self.dark_since.pop(load, now_s)
            self.moved.discard(load)
            if load not in self.cold:
                continue
            self.cold.remove(load)
            self.brought_back.add(load)
            if is_commanded:  # the agent may never hear of an outage that others end, and so of its cold load
                self.pickups[load] = Pickup(now_s, max(0.0, dark_s - LATE_S))
                if self.return_s is None:
                    self.restored.add(load)

    def _note_opening(self, change: Change, darkened: set[int]) -> None:
        device, target, now_s = change.device, change.target, self._agenda.now_s
        reason: Reason = "opening"
        if target and target.cause:
            reason = target.cause if target.lockout else "cycling"
        if target and target.cause == "fault":
            if now_s > self._cycled_s + self.network.site.policy.reclaim_s + 2 * LATE_S:
                self._sequence_s = now_s
            self._cycled_s = now_s
        beyond = [zone for zone, feed in self._last_feed.items() if feed == device and zone not in self.fed]
        extent = frozenset(darkened or self.graph.reach(beyond, self.closed.__getitem__))
        fault = target.fault if target else None
        if not darkened and not fault:  # with no voltage on it, only its usual direction says what is below
            extent &= self.graph.below(device, self.resting) & self.graph.below(device, self.normal)
        began_s, path = (self._sequence_s, self.path_to(fault)) if fault else (now_s, frozenset[str]())
        if fault and change.by == "hand":  # a crew finishes what the relay began
            began_s = self.struck_s[fault]
        self.outages.append(
            Outage(device, reason, now_s, extent, began_s, fault, path, not darkened, change.by == "hand")
        )
