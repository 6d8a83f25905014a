"""The network as it really is, and the judge of the eight rules.

It keeps its own books and its own graph, so that a mistake in the agent's interlocks cannot hide itself.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise

import networkx as nx
import numpy as np

from gridmend.dss.power_flow import PowerFlow
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Pickup, Snapshot
from gridmend.messages.outbound import Command

SUPPLY = "supply"
SLACK = 0.005  # in pu or of a rating: the planner's tap history is not the field's


@dataclass
class Truth:
    network: Network
    flow: PowerFlow
    closed: dict[str, bool] = field(default_factory=dict)  # for a grid-forming unit: running
    taps: dict[str, int] = field(default_factory=dict)
    commanded: set[str] = field(default_factory=set)
    faults: set[str] = field(default_factory=set)
    hidden: set[str] = field(default_factory=set)  # faults that nobody has reported
    tagged: set[str] = field(default_factory=set)
    p_max_kw: dict[str, float] = field(default_factory=dict)
    held: dict[str, set[int]] = field(default_factory=dict)  # by device, the zones that rule 8 keeps dark
    generation_off: set[str] = field(default_factory=set)
    outage: set[str] = field(default_factory=set)
    restored: set[str] = field(default_factory=set)
    moved: set[str] = field(default_factory=set)  # healthy loads that a command has made dark
    dark_since: dict[str, float] = field(default_factory=dict)
    pickups: dict[str, Pickup] = field(default_factory=dict)
    was_closed_in_the_dark: bool = False  # a deliberate opening; the agent still waits for a release
    is_repaired: bool = False  # rule 5 ends once the faults are cleared

    def __post_init__(self) -> None:
        network = self.network
        switched = (*network.switches, *network.loads, *network.capacitors)
        self.closed = {name: network.elements[name].normally_closed for name in switched}
        self.closed |= dict.fromkeys(network.formers, False)
        self.normal = dict(self.closed)
        self.flow.reset()
        self._tolerated = np.maximum(self.flow.normal_reading.stress, 0.0)
        self._normal_loops = _loops(self.graph())
        self.live = self.live_zones()
        self.lit = self._lit_loads()

    def graph(self, **changed: bool) -> "nx.MultiGraph[int | str]":
        network, closed, graph = self.network, self.closed | changed, nx.MultiGraph()
        graph.add_nodes_from([SUPPLY, *range(len(network.zones))])
        graph.add_edges_from((SUPPLY, source.zone, name, {}) for name, source in network.sources.items())
        graph.add_edges_from((SUPPLY, unit.zone, name, {}) for name, unit in network.formers.items() if closed[name])
        graph.add_edges_from((*switch.zones, name, {}) for name, switch in network.switches.items() if closed[name])
        return graph

    def live_zones(self, **changed: bool) -> set[int]:
        return _fed(self.graph(**changed))

    def _lit_loads(self) -> set[str]:
        return {name for name, load in self.network.loads.items() if load.zone in self.live and self.closed[name]}

    def protection_for(self, fault: str) -> str | None:
        """What opens if this fault is fed: the nearest protective device, or else whatever is next to the source."""
        zones = sorted(self.network.zones_of(fault) & self.live)
        if not zones:
            return None
        graph = self.graph()
        path = min((nx.shortest_path(graph, zone, SUPPLY) for zone in zones), key=len)
        devices: list[str] = [min(graph[near][far]) for near, far in pairwise(path)]
        guards = [name for name in devices if name in self.network.switches and self.network.switches[name].protective]
        return guards[0] if guards else devices[-1]

    # What others do is nobody's violation.

    def move(self, device: str, closed: bool, now_s: float, *, is_trip: bool = False) -> set[int]:
        """Returns the zones that this makes dark, which are held until `lift`."""
        was_live, was_lit = self.live, self.lit
        self.closed[device] = closed
        if is_trip:
            self.count_restored_as_healthy()
        self._follow(now_s)
        self.outage = (self.outage | (was_lit - self.lit)) - (self.lit - was_lit)
        self.restored &= self.lit & was_lit
        if not closed:
            self.held[device] = was_live - self.live
        elif self.held.pop(device, None) is not None and len(self.live) < len(self.network.zones):
            self.was_closed_in_the_dark = True
        self.tolerate(now_s)
        for load in self.lit - was_lit:  # the agent may never hear of so short an outage, and so of its cold load
            self.pickups.pop(load, None)
        return was_live - self.live

    def lift(self, device: str) -> None:
        self.held.pop(device, None)

    def count_restored_as_healthy(self) -> None:
        self.outage -= self.lit
        self.restored.clear()

    def tolerate(self, now_s: float) -> None:
        self._tolerated = np.maximum(self._tolerated, self.flow.solve(self.snapshot(now_s)).stress)

    def is_safe_to_close(self, device: str) -> bool:
        return not self._why_not_close(device, self.faults)

    # What the agent does is judged.

    def objections(self, command: Command) -> list[str]:
        """The rules that the command would break, as far as that shows without a power flow."""
        device = command.device
        if command.action in ("close", "start") and device not in self.network.capacitors:
            return self._why_not_close(device, self.faults - self.hidden) + self._why_stay_dark(device)
        if command.action not in ("open", "stop"):
            return []
        after = self.live_zones(**{device: False})
        lost = {load for load in self.lit if load == device or self.network.loads[load].zone not in after}
        broken = [f"rule 5: {load} is interrupted again" for load in sorted(lost & self.restored)]
        return broken + [f"rule 6: {device} is shed"] * (device in lost - self.restored)

    def _why_not_close(self, device: str, faults: Iterable[str]) -> list[str]:
        graph = self.graph(**{device: True})
        energised = _fed(graph) - self.live
        broken = [
            f"rule 1: {fault} is energised" for fault in sorted(faults) if self.network.zones_of(fault) & energised
        ]
        is_worse = _loops(graph) > max(self._normal_loops, _loops(self.graph()))
        return broken + ["rule 2: a loop is closed, or two sources are joined"] * is_worse

    def _why_stay_dark(self, device: str) -> list[str]:
        energised = self.live_zones(**{device: True}) - self.live
        tags = [tag for tag in sorted(self.tagged & self.network.switches.keys()) if self._covered_by(tag) & energised]
        holds = [name for name, zones in sorted(self.held.items()) if zones & energised]
        return [f"rule 7: a zone under the tag on {tag} is energised" for tag in tags] + [
            f"rule 8: a zone that {name} left dark is energised" for name in holds
        ]

    def _covered_by(self, tag: str) -> set[int]:
        switch = self.network.switches[tag]
        below = self.live_zones(**self.normal) - self.live_zones(**self.normal | {tag: False})
        return {*switch.zones, *(below if switch.protective else ())}

    def obey(self, command: Command, now_s: float) -> list[str]:
        """Carry the command out, and return the limits that this breaks (rules 3 and 4)."""
        device, was = command.device, (self.live, self.lit)
        if command.action == "auto":
            self.commanded.discard(device)
        elif command.action == "tap":
            self.taps[device] = command.value or 0
        else:
            self.closed[device] = command.action in ("close", "start")
        is_setting = device in self.network.regulators or device in self.network.capacitors
        if is_setting and command.action != "auto":
            self.commanded.add(device)
        self._follow(now_s)
        self.moved |= was[1] - self.lit
        is_fault_fed = any(self.network.zones_of(fault) & self.live for fault in self.faults)
        if is_fault_fed or (was == (self.live, self.lit) and not is_setting):
            return []
        reading = self.flow.solve(self.snapshot(now_s))
        if not reading.converged:
            return ["rule 3: the power flow does not converge"]
        excess = reading.stress - self._tolerated
        worst = int(excess.argmax())
        return [f"rule 3: {self.flow.table.describe(worst, excess[worst])}"] * bool(excess[worst] > SLACK)

    def _follow(self, now_s: float) -> None:
        was_lit, self.live = self.lit, self.live_zones()
        self.lit = self._lit_loads()
        self.generation_off |= {name for name, der in self.network.ders.items() if der.zone not in self.live}
        self.dark_since |= dict.fromkeys(was_lit - self.lit, now_s)
        for load in self.lit - was_lit:
            dark_s = now_s - self.dark_since.pop(load, now_s)
            self.moved.discard(load)
            if load in self.outage:
                self.pickups[load] = Pickup(now_s, dark_s)
                self.restored.add(load)
        if self.is_repaired:
            self.count_restored_as_healthy()
        for zones in self.held.values():
            zones -= self.live

    def snapshot(self, now_s: float) -> Snapshot:
        network = self.network
        moved = {name for name, closed in self.closed.items() if closed != self.normal[name]} - network.formers.keys()
        moved |= self.commanded & network.capacitors.keys()
        return Snapshot(
            now_s=now_s,
            positions={name: "closed" if self.closed[name] else "open" for name in sorted(moved)},
            taps={name: tap for name, tap in self.taps.items() if name in self.commanded},
            commanded=frozenset(self.commanded),
            running=frozenset(name for name in network.formers if self.closed[name]),
            generation_off=frozenset(self.generation_off),
            p_max_kw=dict(self.p_max_kw),
            faults=frozenset(self.faults),
            restorable=frozenset(range(len(network.zones))) - self.live,
            outage=frozenset(self.outage),
            dark_since=dict(self.dark_since),
            pickups=dict(self.pickups),
            restored=frozenset(self.restored),
        )


def _fed(graph: "nx.MultiGraph[int | str]") -> set[int]:
    return {zone for zone in nx.node_connected_component(graph, SUPPLY) if isinstance(zone, int)}


def _loops(graph: "nx.MultiGraph[int | str]") -> int:
    live = nx.node_connected_component(graph, SUPPLY)
    return sum(near in live for near, _ in graph.edges()) - len(live) + 1
