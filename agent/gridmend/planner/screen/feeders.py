"""Which feeder each zone belongs to."""

from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds


def feeder_heads(network: Network) -> dict[int, str]:
    """For each zone, the highest breaker at its own voltage on its normal supply. A substation's zones have none."""

    def kv(bus: str) -> float:
        return round(network.buses[bus].kv, 1)

    heads: dict[int, str] = {}
    for zone, feed in feeds(network, Snapshot()).items():
        if feed.switch is None:
            continue
        switch = network.switches[feed.switch]
        above = heads.get(switch.across(zone))
        if above and kv(network.switches[above].buses[0]) == kv(switch.buses[0]):
            heads[zone] = above
        elif switch.protective:
            heads[zone] = switch.name
    # A breaker above a substation transformer heads no feeder: others hang from it.
    for zone, feed in reversed(list(feeds(network, Snapshot()).items())):
        above_zone = network.switches[feed.switch].across(zone) if feed.switch else zone
        if heads.get(above_zone) not in (None, heads.get(zone)):
            heads = {member: head for member, head in heads.items() if head != heads[above_zone]}
    return heads
