"""The ways in which a source can reach each block."""

import heapq
from collections import defaultdict
from dataclasses import dataclass
from itertools import count

from gridmend.grid.network import Network
from gridmend.planner.scope import SUPPLY, Link, Scope

_BUDGETS = (10_000, 10_000, 600, 200)  # routes over 0, 1, 2 and more ties are added while there are fewer than this


@dataclass(frozen=True)
class Arc:
    """A link that feeds `child` from `parent`."""

    link: Link
    parent: int
    child: int


@dataclass(frozen=True, eq=False)
class Route:
    """A path of arcs from a source. It ends at the block that it feeds."""

    arc: Arc
    above: "Route | None"
    blocks: frozenset[int]
    ties: int  # how many of its links are open both now and normally

    @property
    def arcs(self) -> list[Arc]:
        return [self.arc, *(self.above.arcs if self.above else ())]


def find_routes(network: Network, scope: Scope) -> list[Route]:
    """Those over the fewest ties first, and each after the route that it extends."""
    leaving: dict[int, list[Arc]] = defaultdict(list)
    for link in scope.links:
        for end, child in enumerate(scope.ends(link)):
            if child != SUPPLY and _has_phases(network, scope, link, end):
                parent = scope.ends(link)[1 - end]
                leaving[parent].append(Arc(link, parent, child))
    routes: list[Route] = []
    waiting: list[tuple[int, int, Route]] = []
    turn = count()

    def extend(above: Route | None) -> None:
        blocks = above.blocks if above else frozenset()
        for arc in leaving[above.arc.child if above else SUPPLY]:
            if arc.child not in blocks:
                ties = (above.ties if above else 0) + _is_tie(network, arc.link)
                heapq.heappush(waiting, (ties, next(turn), Route(arc, above, blocks | {arc.child}, ties)))

    extend(None)
    while waiting and len(routes) < _BUDGETS[min(waiting[0][0], len(_BUDGETS) - 1)]:
        routes.append(heapq.heappop(waiting)[2])
        extend(routes[-1])
    return routes


def _is_tie(network: Network, link: Link) -> bool:
    switch = network.switches.get(link.devices[0])
    return not link.closed and not (switch and switch.normally_closed)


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
