"""The ways in which links can feed blocks, and the final state that a choice of them gives."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import networkx as nx

from gridmend.grid.network import Network
from gridmend.grid.snapshot import Pickup, Snapshot
from gridmend.grid.topology import feeds
from gridmend.planner.scope import SUPPLY, Link, Scope
from gridmend.planner.verify.verifier import SETTLED_S


@dataclass(frozen=True)
class Arc:
    """A link that feeds `child` from `parent`."""

    link: Link
    parent: int
    child: int
    end: int  # which of the link's ends lies in `child`

    @property
    def device(self) -> str:
        return self.link.devices[0]

    @property
    def is_unit(self) -> bool:
        return self.link.zones[0] == SUPPLY


Feeding = Mapping[int, Arc]  # the arc into each live block


def path_to(feeding: Feeding, block: int) -> Iterator[Arc]:
    """From a live block up to its source."""
    while block != SUPPLY:
        yield feeding[block]
        block = feeding[block].parent


class Arcs:
    """Those that bring every phase that their block needs, and that a source can reach without passing that block."""

    def __init__(self, network: Network, scope: Scope, settled: Snapshot) -> None:
        """`settled` is the state from which the plan starts, once its cold load has decayed."""
        self._network, self.scope, self.settled = network, scope, settled
        arcs = [
            Arc(link, scope.ends(link)[1 - end], child, end)
            for link in scope.links
            for end, child in enumerate(scope.ends(link))
            if child != SUPPLY and _has_phases(network, scope, link, end)
            if link.closed or child not in scope.unbroken or link.devices[0] in network.paralleling
        ]
        self.present = self.feeding_in(settled)
        arcs += [arc for arc in self.present.values() if arc not in arcs]
        graph = nx.DiGraph((arc.parent, arc.child) for arc in arcs)
        graph.add_node(SUPPLY)
        dominators = {**nx.immediate_dominators(graph, SUPPLY), SUPPLY: SUPPLY}

        def is_usable(arc: Arc) -> bool:
            block = arc.parent
            while block in dominators and block not in (SUPPLY, arc.child):
                block = dominators[block]
            return block == SUPPLY

        self.all = [arc for arc in arcs if is_usable(arc)]
        self.leaving: dict[int, list[Arc]] = {block: [] for block in scope.blocks}
        self.entering: dict[int, list[Arc]] = {block: [] for block in scope.blocks}
        for arc in self.all:
            self.leaving[arc.parent].append(arc)
            self.entering[arc.child].append(arc)
        self.dark_loads: dict[int, list[str]] = {block: [] for block in dominators}  # of the blocks in reach
        for load in sorted(settled.dark_since):
            if (block := scope.block_of.get(network.loads[load].zone)) in self.dark_loads:
                self.dark_loads[block].append(load)

    def feeding_in(self, state: Snapshot) -> dict[int, Arc]:
        """Parents first."""
        scope, feeding = self.scope, {}
        links = {device: link for link in scope.links for device in link.devices}
        for zone, feed in feeds(self._network, state).items():
            if link := links.get(feed.switch or feed.source):
                end = link.zones.index(zone)
                feeding[scope.block_of[zone]] = Arc(link, scope.ends(link)[1 - end], scope.block_of[zone], end)
        return feeding

    def beyond(self, arc: Arc) -> set[int]:
        """Every block that could be fed through an arc."""
        reached, frontier = {arc.parent, arc.child}, [arc.child]
        while frontier:
            for onward in self.leaving[frontier.pop()]:
                if onward.child not in reached:
                    reached.add(onward.child)
                    frontier.append(onward.child)
        return reached - {arc.parent}

    def moved(self, feeding: Feeding) -> list[int]:
        """The live blocks that go dark on the way to this feeding, as their path from a source changes."""
        moved: list[int] = []
        for block, arc in self.present.items():
            if feeding.get(block) != arc or arc.parent in moved:
                moved.append(block)
        return moved

    def is_usual(self, arc: Arc) -> bool:
        """Whether its switch is one that is usually closed, and so no tie or unit."""
        return not arc.is_unit and self.settled.is_usually_closed(self._network, arc.device)

    def is_whole(self, state: Snapshot) -> bool:
        """Whether it supplies all the dark load in reach."""
        return all(state.dark_since.keys().isdisjoint(loads) for loads in self.dark_loads.values())

    def final_state(self, feeding: Feeding, switched: Mapping[str, bool]) -> Snapshot:
        """With its cold load settled. `switched` says which load switches in live zones end closed."""
        network, scope, start = self._network, self.scope, self.settled
        live, used = {SUPPLY, *feeding}, {arc.link for arc in feeding.values()}
        positions, running = dict(start.positions), set(start.running)
        for link in scope.links:
            if link.zones[0] == SUPPLY:
                (running.add if link in used else running.discard)(link.devices[0])
            elif (link in used) != link.closed and not live.isdisjoint(scope.ends(link)):
                positions.update(dict.fromkeys(link.devices, "closed" if link in used else "open"))
        fences = (fence for block in sorted(live) for fence in scope.blocks[block].fence)
        positions.update({name: "open" for fence in fences for name in fence.devices})
        reached = [load for block in sorted(live) for load in self.dark_loads[block]]
        positions.update({load: "closed" if switched[load] else "open" for load in reached if load in switched})
        state = replace(start, positions=positions, running=frozenset(running))
        moved_zones = (zone for block in self.moved(feeding) for zone in scope.blocks[block].zones)
        return _with_supply(
            replace(state, generation_off=start.generation_off.union(*(network.zones[z].ders for z in moved_zones))),
            {load for load in reached if state.position(network, load) == "closed"},
        )


def _with_supply(state: Snapshot, loads: Collection[str]) -> Snapshot:
    long_ago = Pickup(state.now_s - SETTLED_S, 0.0)
    return replace(
        state,
        dark_since={load: since_s for load, since_s in state.dark_since.items() if load not in loads},
        pickups={**state.pickups, **dict.fromkeys(sorted(state.outage.intersection(loads)), long_ago)},
    )


def _has_phases(network: Network, scope: Scope, link: Link, end: int) -> bool:
    """Whether the link brings every phase that the block at this end needs."""
    zone = link.zones[end]
    if link.zones[0] == SUPPLY:
        brought = set(network.ders[link.devices[0]].nodes)
    else:
        brought = set()
        for switch in (network.switches[name] for name in link.devices):
            side = switch.zones.index(zone)
            if switch.normally_closed and network.zones[zone].name == switch.buses[side]:
                return True  # its normal feed, whatever a transformer beyond makes of the phases
            offered = network.zones[switch.across(zone)].phases
            brought.update(
                here
                for here, there in zip(switch.phases[side], switch.phases[1 - side], strict=True)
                if there in offered
            )
    return all(network.zones[member].phases <= brought for member in scope.blocks[scope.block_of[zone]].zones)
