"""Which normally dead zones a plan may energise. Any other may be unfinished, or out of service for a reason."""

from gridmend.dss.loading.zoning import matching
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds, spread


def standby_zones(network: Network) -> frozenset[int]:
    """Those that the site file allows, and those between a grid-forming unit and its own breaker."""
    live = feeds(network, Snapshot())

    def joined_to(zone: int) -> list[int]:
        return [] if zone in live else list(spread(network, [zone], lambda switch: switch.normally_closed))

    patterns = network.site.devices.may_energise or ()
    named = {zone for name in matching(network.elements, patterns) for zone in network.sides_of(name)}
    found = {zone for start in named for zone in joined_to(start)}
    for unit in network.formers.values():
        found.update(zone for zone in joined_to(unit.zone) if zone == unit.zone or not network.zones[zone].loads)
    return frozenset(found.difference(source.zone for source in network.sources.values()))
