"""Which zones are live, and from where."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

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


def spread(network: Network, zones: Iterable[int], through: Callable[[Switch], bool]) -> dict[int, str | None]:
    """The zones reached from `zones`, nearest first, each with the switch by which it was reached."""
    reached: dict[int, str | None] = dict.fromkeys(zones)
    frontier = deque(reached)
    while frontier:
        zone = frontier.popleft()
        for name in network.zones[zone].switches:
            switch = network.switches[name]
            if (beyond := switch.across(zone)) not in reached and through(switch):
                reached[beyond] = name
                frontier.append(beyond)
    return reached


def feeds(network: Network, snapshot: Snapshot, *, unknown: bool = False) -> dict[int, Feed]:
    """The live zones, parents first. With `unknown`, also those that are live if every unknown switch is closed."""
    source_in = {zone: name for name, zone in reversed(roots(network, snapshot).items())}
    found: dict[int, Feed] = {}
    for zone, switch in spread(network, sorted(source_in), conducting(network, snapshot, unknown=unknown)).items():
        source = found[network.switches[switch].across(zone)].source if switch else source_in[zone]
        found[zone] = Feed(source, switch)
    return found


def supply_path(network: Network, supply: dict[int, Feed], zone: int) -> list[str]:
    """The switches from a live zone up to its source, nearest first."""
    path = []
    while switch := supply[zone].switch:
        path.append(switch)
        zone = network.switches[switch].across(zone)
    return path


def supplied_loads(network: Network, snapshot: Snapshot, *, unknown: bool = False) -> set[str]:
    states = ("closed", "unknown") if unknown else ("closed",)
    live = feeds(network, snapshot, unknown=unknown)
    return {load for zone in live for load in network.zones[zone].loads if snapshot.position(network, load) in states}


def protection_for(network: Network, snapshot: Snapshot, fault: str) -> str | None:
    """The device that trips for a fault: the nearest protective one above it, or else its island's unit."""
    supply = feeds(network, snapshot)
    live = [zone for zone in sorted(network.zones_of(fault)) if zone in supply]
    if not live:
        return None
    # A faulted switch cannot clear its own fault, so start from its end nearer the source.
    zone = min(live, key=lambda end: len(supply_path(network, supply, end)))
    guards = [name for name in supply_path(network, supply, zone) if network.switches[name].protective]
    source = supply[zone].source
    return guards[0] if guards else source if source in network.formers else None
