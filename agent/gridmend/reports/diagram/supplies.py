"""What a diagram is coloured by: the feeder, island or source that supplies each zone."""

from gridmend.grid.laterals import laterals
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds


def feeder_heads(network: Network) -> list[str]:
    """The switches at which feeders leave their substations. One source often has several, which must look unlike."""
    normal = feeds(network, Snapshot())
    parents = {zone: network.switches[feed.switch].across(zone) for zone, feed in normal.items() if feed.switch}
    kw_below = {zone: network.zones[zone].kw for zone in normal}
    above_substation = {zone for zone in normal if _has_substation(network, zone)}
    for zone, parent in reversed(parents.items()):
        kw_below[parent] += kw_below[zone]
        if zone in above_substation:
            above_substation.add(parent)
    upstream, heads = normal.keys() - parents.keys(), []
    for zone, feed in normal.items():
        if feed.switch and parents[zone] in upstream:
            if zone in above_substation and not network.zones[zone].loads:
                upstream.add(zone)
            elif kw_below[zone] and zone not in laterals(network).host_of:
                heads.append(feed.switch)
    return sorted(heads)


def _has_substation(network: Network, zone: int) -> bool:
    levels = {round(network.buses[bus].kv, 1) for bus in network.zones[zone].buses}
    return sum(kv >= network.site.limits.min_kv for kv in levels) > 1


def supplies(network: Network, snapshot: Snapshot, heads: list[str]) -> dict[int, str]:
    """For each live zone, the feeder head that it is fed through, or else its source."""
    found: dict[int, str] = {}
    for zone, feed in feeds(network, snapshot).items():
        above = found[network.switches[feed.switch].across(zone)] if feed.switch else feed.source
        found[zone] = feed.switch if above in network.sources and feed.switch and feed.switch in heads else above
    return found
