"""Manual switches, which only a crew can move."""

from gridmend.grid.isolation import faulted_zones
from gridmend.grid.laterals import laterals
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds


def is_manual(network: Network, device: str) -> bool:
    return device in network.switches and not (network.switches[device].remote or network.switches[device].fuse)


def manual_switches_in_the_dark(network: Network, state: Snapshot) -> frozenset[str]:
    """Those at a dark zone that may be restored. None if all the load that waits lies in faulted zones."""
    faulted, fused = faulted_zones(network, state), laterals(network)
    waiting = {fused.host(network.loads[load].zone) for load in state.outage.intersection(state.dark_since)}
    dark = (state.restorable | network.standby_zones).difference(feeds(network, state), faulted)
    if dark.isdisjoint(waiting):
        return frozenset()
    return frozenset(it.name for zone in dark for it in fused.trunk_switches[zone] if is_manual(network, it.name))
