"""Reduces the network to the switches that a plan can usefully move, and the blocks of zones between them."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import networkx as nx

from gridmend.grid.banks import poles_of, split_banks
from gridmend.grid.isolation import NORMALLY_DEAD, barred_zones, faulted_area, faulted_zones, guarded_zones
from gridmend.grid.laterals import laterals
from gridmend.grid.network import Network, Switch
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import conducting, feeds, roots, spread, supply_path

SUPPLY = -1  # the block of every source, and of all that stays on its present path from one
_ALWAYS_TIE_LEVELS = 2
_TIE_BUDGET = 10


@dataclass(frozen=True)
class Link:
    """A switch, the poles of a bank, all closed switches between the same two zones, or a grid-forming unit."""

    devices: tuple[str, ...]
    zones: tuple[int, int]  # SUPPLY is the first "zone" of a grid-forming unit
    closed: bool


@dataclass
class Block:
    """Zones that are energised together."""

    zones: list[int] = field(default_factory=list)
    is_live: bool = False
    fence: list[Link] = field(default_factory=list)  # closed links to zones that must stay dark


@dataclass(frozen=True)
class Scope:
    blocks: Mapping[int, Block]
    block_of: Mapping[int, int]  # by zone; zones that stay dark are missing
    links: tuple[Link, ...]
    fixed: tuple[str, ...]  # switches, sources and units that conduct whatever the plan
    barred: Mapping[int, str]
    unbroken: frozenset[int] = frozenset()  # the blocks that may change their supply only by a closed transition

    def ends(self, link: Link) -> tuple[int, int]:
        return self.block_of[link.zones[0]], self.block_of[link.zones[1]]


def reduce(
    network: Network,
    snapshot: Snapshot,
    presumed: Collection[str],
    *,
    to_normal: bool = False,
    overloaded: Collection[int] = (),
) -> Scope:
    """`snapshot` has no unknown positions: `presumed` names the switches whose positions in it are only presumed.

    `overloaded` are the zones that a relief may give another supply.
    """
    return _Reduction(network, snapshot, presumed, to_normal, overloaded).scope()


class _Reduction:
    def __init__(
        self,
        network: Network,
        snapshot: Snapshot,
        presumed: Collection[str],
        to_normal: bool,
        overloaded: Collection[int],
    ) -> None:
        self._overloaded = overloaded
        self._network, self._snapshot, self._to_normal = network, snapshot, to_normal
        self._supply = feeds(network, snapshot)
        self._presumed = [network.switches[name] for name in sorted(presumed)]
        self._host_of, self._lateral_fuses = self._whole_laterals()
        self._closed = self._closed_links()
        self._barred = self._barred_zones()
        self._merged = nx.utils.UnionFind()
        self._fixed = [name for name in roots(network, snapshot) if name in network.sources]
        for name in self._fixed:
            self._merged.union(SUPPLY, network.sources[name].zone)
        self._fixed += sorted(self._lateral_fuses)

    def scope(self) -> Scope:
        frozen = self._frozen_devices()
        links = [link for link in self._closed if self._keep_or_fix(link, frozen.isdisjoint(link.devices))]
        fences = [link for link in links if sum(zone in self._barred for zone in link.zones) == 1]
        links = [link for link in links if self._barred.keys().isdisjoint(link.zones)] + self._useful_ties()
        links = self._without_live_bridges(links)
        if not self._to_normal:
            links = self._without_empty_blocks(links, fences)
        return self._assemble(links, fences)

    def _is_operable(self, link: Link) -> bool:
        return not any(self._snapshot.why_inoperable(self._network, device) for device in link.devices)

    def _whole_laterals(self) -> tuple[Mapping[int, int], frozenset[str]]:
        """The fused laterals that simply go with their hosts, and their fuses. They take no part in the reduction."""
        network, fused = self._network, laterals(self._network)
        moved = (name for name in fused.fuses & self._snapshot.positions.keys())
        hosts = {fused.host(network.switches[name].zones[0]) for name in moved}
        apart = [zone for host in hosts for zone in fused.of_host[host]]
        host_of = {zone: host for zone, host in fused.host_of.items() if host not in hosts}
        return host_of, fused.fuses.difference(*(network.zones[zone].switches for zone in apart))

    def _closed_links(self) -> list[Link]:
        network, is_closed = self._network, conducting(self._network, self._snapshot, unknown=False)
        banks: dict[frozenset[int], list[str]] = defaultdict(list)
        for name, switch in network.switches.items():
            if name not in self._lateral_fuses and is_closed(switch):
                banks[frozenset(switch.zones)].append(name)
        links = [Link(tuple(bank), network.switches[bank[0]].zones, True) for bank in banks.values()]
        return links + [
            Link((name,), (SUPPLY, network.ders[name].zone), True) for name in sorted(self._snapshot.running)
        ]

    def _barred_zones(self) -> dict[int, str]:
        network, snapshot = self._network, self._snapshot
        barred = barred_zones(network, snapshot)
        if network.site.policy.isolation == "observe":
            joined = spread(network, faulted_area(network, snapshot), conducting(network, snapshot, unknown=False))
            barred = dict.fromkeys(joined.keys() - self._supply.keys(), "has not been cut free of the fault") | barred
        for switch in self._presumed:
            if snapshot.position(network, switch.name) == "open":
                for zone in set(switch.zones) - self._supply.keys():
                    barred.setdefault(zone, f"lies next to {switch.name}, whose position is unknown")
        normal = feeds(network, Snapshot())
        for bank in split_banks(network, snapshot):
            below = next(
                (zone for zone in bank.zones if zone in normal and normal[zone].switch in bank.bank), bank.zones[1]
            )
            if below not in self._supply:
                barred.setdefault(below, f"lies beyond {bank.name}, whose bank is open on some phases")
        stuck = {name for link in self._closed if not self._is_operable(link) for name in link.devices}
        stuck |= self._lateral_fuses
        for zone, switch_name in spread(network, sorted(barred), lambda switch: switch.name in stuck).items():
            if switch_name:
                barred[zone] = f"cannot be parted at {switch_name} from a zone that must stay dark"
        return barred

    def _path(self, zone: int) -> list[str]:
        """The devices that supply a live zone."""
        return [*supply_path(self._network, self._supply, zone), self._supply[zone].source]

    def _frozen_devices(self) -> set[str]:
        """What supplies a zone that must keep its supply, or that lies on a loop."""
        network, snapshot = self._network, self._snapshot
        zones = set(guarded_zones(network, snapshot))
        zones.update(faulted_zones(network, snapshot), *(switch.zones for switch in self._presumed))
        tree = {feed.switch for feed in self._supply.values()} | snapshot.running
        live = [link for link in self._closed if link.zones[1] in self._supply]
        loops = [link for link in live if tree.isdisjoint(link.devices)]
        zones.update(zone for link in loops for zone in link.zones)
        frozen = {device for link in live if link in loops or not self._moves_as_one(link) for device in link.devices}
        return frozen | self._supplying(zones) | (self._never_interrupted - network.paralleling)

    def _supplying(self, zones: Iterable[int]) -> set[str]:
        hosts = {self._host_of.get(zone, zone) for zone in zones}
        return {device for zone in hosts & self._supply.keys() for device in self._path(zone)}

    @cached_property
    def _never_interrupted(self) -> set[str]:
        """What supplies load that may be moved only without a break (rules 5 and 6)."""
        network = self._network
        zones = {network.loads[load].zone for load in self._snapshot.restored}
        if not network.site.policy.max_transfer_s:
            zones.update(zone for zone in self._supply if network.zones[zone].kw)
        return self._supplying(zones)

    def _moves_as_one(self, link: Link) -> bool:
        """Not so with switches that merely lie in parallel, or with a bank that has a pole open."""
        return link.devices == poles_of(self._network, link.devices[0])

    def _keep_or_fix(self, link: Link, may_move: bool) -> bool:
        if may_move and self._is_operable(link):
            return True
        self._fix(link)
        return False

    def _fix(self, link: Link) -> None:
        self._merged.union(*link.zones)
        self._fixed.extend(link.devices)

    def _useful_ties(self) -> list[Link]:
        """Open links at the dark zones, then those that could relieve the paths to them, and so on outwards."""
        network, snapshot = self._network, self._snapshot
        firsts = (it for name, it in network.switches.items() if not it.fuse and name == it.poles[0])
        ties = [Link(switch.poles, switch.zones, False) for switch in firsts]
        ties = [tie for tie in ties if all(snapshot.position(network, pole) == "open" for pole in tie.devices)]
        ties += [
            Link((name,), (SUPPLY, der.zone), False)
            for name, der in network.formers.items()
            if name not in snapshot.running
        ]
        unfit = {pole for switch in (*self._presumed, *split_banks(network, snapshot)) for pole in switch.poles}
        paths = {
            tie: {
                name for zone in tie.zones if zone in self._supply for name in supply_path(network, self._supply, zone)
            }
            for tie in ties
            if self._is_operable(tie) and self._barred.keys().isdisjoint(tie.zones)
        }
        waiting = [tie for tie, path in paths.items() if unfit.isdisjoint(path)]
        level = [tie for tie in waiting if self._is_needed(tie)]
        chosen: list[Link] = []
        for depth in range(len(ties)):
            if not level or (depth >= _ALWAYS_TIE_LEVELS and len(chosen) + len(level) > _TIE_BUDGET):
                break
            chosen += level
            waiting = [tie for tie in waiting if tie not in level]
            loaded = set().union(*(paths[tie] for tie in level))
            level = [tie for tie in waiting if not loaded.isdisjoint(paths[tie])]
        return chosen

    def _is_needed(self, tie: Link) -> bool:
        switch = self._network.switches.get(tie.devices[0])
        if self._to_normal and switch and self._snapshot.is_usually_closed(self._network, switch.name):
            return True
        if switch and any(zone in self._overloaded for zone in tie.zones):
            return True
        return any(zone != SUPPLY and zone not in self._supply for zone in tie.zones)

    def _graph(self, links: list[Link]) -> nx.MultiGraph:
        graph = nx.MultiGraph()
        graph.add_node(self._merged[SUPPLY])
        graph.add_edges_from((self._merged[link.zones[0]], self._merged[link.zones[1]], link) for link in links)
        graph.remove_edges_from(list(nx.selfloop_edges(graph, keys=True)))
        return graph

    def _without_live_bridges(self, links: list[Link]) -> list[Link]:
        """Opening the only way to a live zone would shed it. Links that no source can reach go too."""
        graph = self._graph(links)
        graph.remove_nodes_from(set(graph) - nx.node_connected_component(graph, self._merged[SUPPLY]))
        reachable = {link for _, _, link in graph.edges(keys=True)}
        # Only the core can hold a loop, and finding bridges in that alone is much quicker.
        core = nx.k_core(nx.Graph(graph.edges()), 2)
        looped = {frozenset(ends) for ends in core.edges} - {frozenset(ends) for ends in nx.bridges(core)}
        bridges = {
            link
            for *ends, link in graph.edges(keys=True)
            if frozenset(ends) not in looped and graph.number_of_edges(*ends) == 1
        }
        inside = [link for link in links if link.closed and self._merged[link.zones[0]] == self._merged[link.zones[1]]]
        self._fixed.extend(device for link in inside for device in link.devices)
        return [
            link
            for link in links
            if link in reachable
            and self._keep_or_fix(link, not (link in bridges and link.closed and link.zones[1] in self._supply))
        ]

    def _without_empty_blocks(self, links: list[Link], fences: list[Link]) -> list[Link]:
        """Of two links with nothing between them one is enough, and an empty dead end needs none."""
        network, merged = self._network, self._merged
        busy = {self._host_of.get(shunt.zone, shunt.zone) for shunt in network.shunts.values()} | {SUPPLY}
        busy.update(self._host_of.get(it.zone, it.zone) for it in network.regulators.values())
        busy.update(zone for fence in fences for zone in fence.zones)
        graph = self._graph(links)
        occupied = {merged[zone] for zone in busy}
        pending = sorted(graph, reverse=True)
        while pending:
            block = pending.pop()
            if block not in graph or block in occupied or graph.degree(block) > 2:
                continue
            touching = sorted(graph.edges(block, keys=True), key=lambda edge: self._usefulness(edge[2]))
            for _, other, link in touching:
                near, far = (network.zones[zone].phases for zone in link.zones)
                if link.closed and (near == far or (len(touching) == 1 and merged[link.zones[near > far]] == block)):
                    graph.remove_node(block)
                    graph.add_edges_from((other, end, kept) for _, end, kept in touching if end != other)
                    self._fix(link)
                    pending.append(other)
                    break
        kept = {link for _, _, link in graph.edges(keys=True)}
        return [link for link in links if link in kept]

    def _usefulness(self, link: Link) -> tuple[bool, bool, tuple[str, ...]]:
        return link.devices[0] not in self._snapshot.crewed, link.devices[0] in self._network.paralleling, link.devices

    def _assemble(self, links: list[Link], fences: list[Link]) -> Scope:
        merged = self._merged
        used = {merged[zone] for link in links for zone in link.zones} | {merged[SUPPLY]}
        numbers = {merged[SUPPLY]: SUPPLY}
        block_of = {SUPPLY: SUPPLY}
        blocks: dict[int, Block] = {SUPPLY: Block(is_live=True)}
        for zone in range(len(self._network.zones)):
            if (part := merged[self._host_of.get(zone, zone)]) in used:
                block_of[zone] = numbers.setdefault(part, self._host_of.get(zone, zone))
                blocks.setdefault(block_of[zone], Block(is_live=zone in self._supply)).zones.append(zone)
        for fence in fences:
            for zone in block_of.keys() & fence.zones:
                blocks[block_of[zone]].fence.append(fence)
        links = sorted(
            (link for link in links if merged[link.zones[0]] != merged[link.zones[1]]), key=lambda link: link.devices
        )
        barred = self._behind_dead_links(block_of.keys()) | self._barred
        steady = (zone for zone, feed in self._supply.items() if feed.switch in self._never_interrupted)
        unbroken = frozenset(block_of[zone] for zone in steady if zone in block_of) - {SUPPLY}
        return Scope(blocks, block_of, tuple(links), tuple(self._fixed), barred, unbroken)

    def _behind_dead_links(self, reachable: Collection[int]) -> dict[int, str]:
        """The zones that no source can reach, but for a link that is normally dead."""
        network, found = self._network, {}
        dead = {zone for zone, why in self._barred.items() if why == NORMALLY_DEAD}

        def is_passable(switch: Switch) -> bool:
            is_usable = self._snapshot.position(network, switch.name) == "closed" or switch.remote
            return is_usable and all(zone in dead or zone not in self._barred for zone in switch.zones)

        through: dict[int, int] = {}
        for zone, switch in spread(network, sorted(set(reachable) - {SUPPLY}) if dead else (), is_passable).items():
            above = network.switches[switch].across(zone) if switch else zone
            if above in through or zone in dead:
                through[zone] = through.get(above, zone)
                found[zone] = (
                    f"can be reached only through zone {network.zones[through[zone]].name}, which {NORMALLY_DEAD}"
                )
        return found
