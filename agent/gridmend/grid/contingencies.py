"""The fault that stands for a zone, for studies and prepared plans."""

from collections.abc import Mapping
from functools import lru_cache

from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import Feed, feeds, unprotected_sources


def faults_in(network: Network, state: Snapshot, zone: int) -> tuple[str, ...]:
    """An element of this live zone, and its source too if no protective device lies between them."""
    supply, element = feeds(network, state), _elements_inside(network).get(zone)
    if not element and (feeder := supply[zone].switch):
        element = _switch_standing_for(network, supply, zone, feeder)
    zones = network.zones_of(element) if element else {zone}
    return (*filter(None, [element]), *unprotected_sources(network, state, zones))


@lru_cache(maxsize=8)
def _elements_inside(network: Network) -> dict[int, str]:
    """For each zone, an element whose fault takes out that zone alone: a primary line if it has one."""

    def preference(name: str) -> tuple[bool, bool, str]:
        branch = network.branches.get(name)
        is_primary = bool(branch and branch.limit_amps)
        return not (is_primary and name.startswith("line.")), branch is None, name

    inside: dict[int, str] = {}
    for name in sorted(network.elements.keys() - network.sources.keys(), key=preference):
        zone, *others = network.zones_of(name)
        is_switch = name in network.switches and network.switches[name].lies_in is None
        if network.elements[name].normally_closed and not (others or is_switch):
            inside.setdefault(zone, name)
    return inside


def _switch_standing_for(network: Network, supply: Mapping[int, Feed], zone: int, feeder: str) -> str:
    """A bare bus between switches has nothing else to fault. A switch that leads on spares the zone above."""
    switches = (network.switches[name] for name in network.zones[zone].switches if name != feeder)
    below = (it for it in switches if it.across(zone) in supply and supply[it.across(zone)].switch == it.name)
    return min((it.name for it in below if zone in network.zones_of(it.name)), default=feeder)
