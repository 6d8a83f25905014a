"""Which zones are live, and from where."""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import lru_cache
from types import MappingProxyType
from typing import NamedTuple

from gridmend.grid.laterals import laterals
from gridmend.grid.network import Network, Switch
from gridmend.grid.snapshot import Snapshot


class Feed(NamedTuple):
    """How a live zone is supplied."""

    source: str  # a vsource or a grid-forming unit
    switch: str | None  # None in the source's own zone


def roots(network: Network, snapshot: Snapshot) -> dict[str, int]:
    """The zone of each source that has voltage."""
    live = [name for name, source in network.sources.items() if source.normally_closed]
    names = [name for name in live if name not in snapshot.lost_sources] + sorted(snapshot.running)
    return {name: network.shunts[name].zone for name in names}


def conducting(network: Network, snapshot: Snapshot, *, unknown: bool) -> Callable[[Switch], bool]:
    """A test for closed switches, which takes an unknown position as closed if `unknown` is true."""
    states = ("closed", "unknown") if unknown else ("closed",)
    positions = snapshot.positions
    return lambda switch: positions[switch.name] in states if switch.name in positions else switch.normally_closed


def spread(
    network: Network, zones: Iterable[int], through: Callable[[Switch], bool], *, trunk_only: bool = False
) -> dict[int, str | None]:
    """The zones reached from `zones`, nearest first, each with the switch by which it was reached.

    With `trunk_only`, the fuses of laterals are never passed.
    """
    trunk = laterals(network).trunk_switches if trunk_only else None
    reached: dict[int, str | None] = dict.fromkeys(zones)
    frontier = deque(reached)
    while frontier:
        zone = frontier.popleft()
        for switch in trunk[zone] if trunk else map(network.switches.__getitem__, network.zones[zone].switches):
            if (beyond := switch.across(zone)) not in reached and through(switch):
                reached[beyond] = switch.name
                frontier.append(beyond)
    return reached


def feeds(network: Network, snapshot: Snapshot, *, unknown: bool = False) -> Mapping[int, Feed]:
    """The live zones, parents first. With `unknown`, also those that are live if every unknown switch is closed."""
    states = ("closed", "unknown") if unknown else ("closed",)
    switches = network.switches
    moved = frozenset(
        name
        for name, state in snapshot.positions.items()
        if name in switches and (state in states) != switches[name].normally_closed
    )
    return _feeds(network, moved, tuple(roots(network, snapshot).items()))


@lru_cache(maxsize=32)  # checking one step asks for the same two topologies a dozen times
def _feeds(network: Network, moved: frozenset[str], sources: tuple[tuple[str, int], ...]) -> Mapping[int, Feed]:
    source_in = {zone: name for name, zone in reversed(sources)}
    fused, found = laterals(network), dict[int, Feed]()
    trunk = spread(network, sorted(source_in), lambda it: it.normally_closed != (it.name in moved), trunk_only=True)
    for zone, switch in trunk.items():
        source = found[network.switches[switch].across(zone)].source if switch else source_in[zone]
        found[zone] = Feed(source, switch)
    for host in fused.of_host.keys() & found.keys():
        found.update(_lateral_feeds(network, host, found[host].source, _blown_at(network, host, moved)))
    return MappingProxyType(found)


def _blown_at(network: Network, host: int, moved: frozenset[str]) -> frozenset[str]:
    fused = laterals(network)
    return frozenset(name for name in moved & fused.fuses if fused.host(network.switches[name].zones[0]) == host)


@lru_cache(maxsize=4096)
def _lateral_feeds(network: Network, host: int, source: str, blown: frozenset[str]) -> dict[int, Feed]:
    fuses = laterals(network).fuses
    reached = spread(network, [host], lambda switch: switch.name in fuses and switch.name not in blown)
    return {zone: Feed(source, fuse) for zone, fuse in reached.items() if fuse}


def joined_to(network: Network, snapshot: Snapshot, zone: int) -> set[int]:
    """The zones that closed or unknown switches join to this one."""
    fused, may_conduct = laterals(network), conducting(network, snapshot, unknown=True)
    if zone in fused.host_of:
        return set(spread(network, [zone], may_conduct))
    found = set(spread(network, [zone], may_conduct, trunk_only=True))
    blown = frozenset(name for name, position in snapshot.positions.items() if position == "open") & fused.fuses
    for host in fused.of_host.keys() & found:
        found.update(_lateral_feeds(network, host, "", _blown_at(network, host, blown)))
    return found


def supply_path(network: Network, supply: Mapping[int, Feed], zone: int) -> list[str]:
    """The switches from a live zone up to its source, nearest first."""
    path = []
    while switch := supply[zone].switch:
        path.append(switch)
        zone = network.switches[switch].across(zone)
    return path


def fed_through(network: Network, supply: Mapping[int, Feed], switches: Collection[str]) -> set[int]:
    """The live zones below any of these switches."""
    below: set[int] = set()
    for zone, feed in supply.items():
        if feed.switch and (feed.switch in switches or network.switches[feed.switch].across(zone) in below):
            below.add(zone)
    return below


def rerouted_zones(network: Network, before: Snapshot, after: Snapshot) -> list[int]:
    """The zones that are live afterwards, and were dark or on another path from a source. Parents come first."""
    was, rerouted = feeds(network, before), dict[int, None]()
    for zone, feed in feeds(network, after).items():
        if was.get(zone) != feed or (feed.switch and network.switches[feed.switch].across(zone) in rerouted):
            rerouted[zone] = None
    return list(rerouted)


def supplied_loads(network: Network, snapshot: Snapshot, *, unknown: bool = False) -> set[str]:
    states = ("closed", "unknown") if unknown else ("closed",)
    live = feeds(network, snapshot, unknown=unknown)
    return {load for zone in live for load in network.zones[zone].loads if snapshot.position(network, load) in states}


def unprotected_sources(network: Network, snapshot: Snapshot, zones: Iterable[int]) -> list[str]:
    """The sources that a fault in these zones takes out: with no breaker between, their own protection clears it."""
    supply = feeds(network, snapshot)
    live = [zone for zone in sorted(zones) if zone in supply and supply[zone].source in network.sources]
    bare = [
        zone
        for zone in live
        if not any(network.switches[name].clears_faults for name in supply_path(network, supply, zone))
    ]
    return list(dict.fromkeys(supply[zone].source for zone in bare))


def protection_for(network: Network, snapshot: Snapshot, fault: str) -> str | None:
    """The device that trips for a fault: the nearest breaker or fuse above it, or else its island's unit."""
    supply = feeds(network, snapshot)
    live = [zone for zone in sorted(network.zones_of(fault)) if zone in supply]
    if not live:
        return None
    # A faulted switch cannot clear its own fault, so start from its end nearer the source.
    zone = min(live, key=lambda end: len(supply_path(network, supply, end)))
    guards = [name for name in supply_path(network, supply, zone) if network.switches[name].clears_faults]
    source = supply[zone].source
    return guards[0] if guards else source if source in network.formers else None
