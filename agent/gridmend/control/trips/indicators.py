"""Where a fault can be, going by the fault indicators."""

from collections.abc import Mapping
from functools import lru_cache

from gridmend.grid.network import Network


def suspect_zones(network: Network, area: Mapping[int, str | None], flags: Mapping[str, bool]) -> set[int]:
    """The zones of a trip's area that may hold the fault; none if no flag bears on that area.

    `area` gives the switch that fed each zone. A device that is not in `flags` did not report, and rules nothing out.
    """
    fed_by = {switch: zone for zone, switch in area.items() if switch}
    passed = {fed_by[device] for device, seen in flags.items() if seen and device in fed_by}
    missed = {fed_by[device] for device, seen in flags.items() if not seen and device in fed_by}
    for device in flags.keys() - network.switches.keys():
        if flags[device]:  # part of the way along a zone, only a raised flag says something of the whole zone
            passed |= network.zones_of(device) & area.keys()
    if not passed and not missed:
        return set()
    paths = {zone: _path(network, area, zone) for zone in area}
    on_the_way = {above for zone in passed for above in paths[zone]}
    # The fault is below the lowest raised flag that every other flag agrees with.
    agreed = [
        zone
        for zone in passed
        if missed.isdisjoint(paths[zone]) and all(zone in paths[other] or other in paths[zone] for other in passed)
    ]
    top = max(agreed, key=lambda zone: len(paths[zone]), default=None)
    ruled_out = {zone for zone in missed - on_the_way if len(paths[zone]) > 1}  # what tripped saw the fault
    return {zone for zone, path in paths.items() if (top is None or top in path) and ruled_out.isdisjoint(path)}


def _path(network: Network, area: Mapping[int, str | None], zone: int) -> list[int]:
    """The zone and those above it in the area."""
    path = [zone]
    while (switch := area[zone]) and (zone := network.switches[switch].across(zone)) in area and zone not in path:
        path.append(zone)
    return path


@lru_cache(maxsize=1024)
def element_for(network: Network, zone: int) -> str:
    """An element that stands for a fault somewhere in the zone."""
    inside = [name for name in network.elements if name not in network.sources and network.zones_of(name) == {zone}]
    if inside:
        return min(inside, key=lambda name: (not name.startswith("line."), name))
    # A bare bus has only its switches, each of which takes out a second zone: choose the smallest.
    switches = [network.switches[name] for name in network.zones[zone].switches]
    return min(switches, key=lambda it: (it.protective, network.zones[it.across(zone)].kw, it.name)).name
