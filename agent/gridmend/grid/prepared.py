"""A plan that is made before its fault, and what that fault would leave dark."""

from dataclasses import dataclass

from gridmend.grid.isolation import faulted_zones
from gridmend.grid.laterals import laterals
from gridmend.grid.network import Network
from gridmend.grid.plan import Plan, Record
from gridmend.grid.snapshot import Snapshot

LOAD_BAND = (0.9, 1.05)  # while each zone's load stays within these multiples, a prepared plan is current
OUTLOOK_LASTS_S = 3600.0  # for so long its forecast of the hours ahead is


@dataclass(frozen=True)
class Prepared:
    start: Snapshot  # the just-tripped state that it was made for
    plan: Plan
    spare_load: float = 1.0  # its steps have also passed AC power flow at this multiple of that load,
    spare_s: float = 0.0  # and with an outage that is this much longer


class Exposure(Record):
    """What a fault in one zone would cost. Load that is dark already is left out."""

    zone: str
    fault: str
    """The element that stands for the zone."""
    outage_kw: float
    """The load that the trip would leave dark."""
    outage_customers: int
    dark_kw: float
    """The part that would stay dark after the plan."""
    dark_customers: int
    faulted_kw: float
    """The part of `dark_kw` that lies in the faulted area."""
    priority_dark: tuple[str, ...] = ()
    """The priority loads that would stay dark."""
    why: tuple[str, ...] = ()
    """What would keep load outside the faulted area dark."""
    steps: int
    current: bool = True
    """False if the network or its load has changed since, and the plan is yet to be renewed."""


def faulted_trunk(network: Network, state: Snapshot) -> frozenset[int]:
    """Faults in the same trunk zones need the same plan."""
    return frozenset(map(laterals(network).host, faulted_zones(network, state)))


def load_change(then: Snapshot, now: Snapshot) -> tuple[float, float]:
    """The least and the greatest multiple of its earlier load that any zone has now."""
    zones = then.load_scale.keys() | now.load_scale.keys()
    ratios = [now.load_scale.get(zone, 1.0) / max(then.load_scale.get(zone, 1.0), 1e-9) for zone in zones]
    return min(ratios, default=1.0), max(ratios, default=1.0)


def is_load_alike(then: Snapshot, now: Snapshot) -> bool:
    least, greatest = load_change(then, now)
    return LOAD_BAND[0] <= least and greatest <= LOAD_BAND[1]
