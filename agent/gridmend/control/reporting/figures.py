"""How much load is dark, and how much of an outage is back."""

from collections.abc import Iterable

from gridmend.control.reasons.picture import Picture
from gridmend.grid.topology import supplied_loads


def normal_kw(picture: Picture, loads: Iterable[str]) -> float:
    return round(picture.observed.total_kw(picture.network, loads), 1)


def dark_loads(picture: Picture) -> set[str]:
    network = picture.network
    return network.loads.keys() - supplied_loads(network, picture.memory.history.likely)


def outage_and_restored_loads(picture: Picture) -> tuple[set[str], set[str]]:
    """Over every lockout and blown fuse that stands and every incident, until it has been put back."""
    memory, network = picture.memory, picture.network
    loads = {load for opening in memory.openings if opening.lockout for load in opening.loads}
    loads = loads.union(*(incident.loads for incident in memory.incidents))
    loads.update(
        load for hold in picture.coded("fuse-blown") for zone in hold.zones for load in network.zones[zone].loads
    )
    return loads, loads - memory.history.likely.dark_since.keys()
