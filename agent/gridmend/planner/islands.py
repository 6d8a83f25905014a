"""What a unit with stored energy can carry."""

import math

from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds


def lasting_kw(network: Network, snapshot: Snapshot, former: str) -> float:
    """The most with which an island lasts `island_hours`, the extra energy of its cold load included."""
    energy_kwh = snapshot.energy_kwh.get(former, network.formers[former].energy_kwh)
    if energy_kwh is None:
        return math.inf
    curve = network.site.cold_load
    cold_hours = (curve.peak / curve.settled - 1) * (curve.hold_s + curve.decay_s) / 3600
    return energy_kwh / (network.site.policy.island_hours + cold_hours)


def drained_kw(network: Network, before: Snapshot, after: Snapshot) -> dict[str, float]:
    """The units whose stored energy would not last in `after`, each with the kW too many. It leaves losses out."""
    most_kw = {unit: lasting_kw(network, after, unit) for unit in sorted(after.running)}
    over = {
        unit: _island_kw(network, after, unit) - max(kw, _island_kw(network, before, unit))
        for unit, kw in most_kw.items()
        if kw < math.inf
    }
    return {unit: kw for unit, kw in over.items() if kw > 1e-3}


def _island_kw(network: Network, state: Snapshot, former: str) -> float:
    zones = (zone for zone, feed in feeds(network, state).items() if feed.source == former)
    loads = (load for zone in zones for load in network.zones[zone].loads if state.position(network, load) == "closed")
    return sum(state.normal_kw(network, load) * state.cold_factor(network, load) for load in loads)
