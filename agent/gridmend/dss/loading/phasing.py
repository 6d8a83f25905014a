"""Bars the ties whose two sides are out of phase."""

import cmath
import math
from collections.abc import Iterator, Mapping
from itertools import pairwise

from gridmend.grid.network import Network, Switch
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds

MOST_DEGREES = 15.0  # half the smallest step of a vector group. Load alone parts two feeders by a few degrees.
SWAPS = "joins unlike phases"


def out_of_phase(network: Network, volts: Mapping[str, complex]) -> Iterator[tuple[str, str]]:
    """Each such tie, with what it does."""
    live, phasors = feeds(network, Snapshot()), _with_standby_zones(network, volts)
    for name, tie in network.switches.items():
        if tie.normally_closed:
            continue
        nodes = [[(bus, phase) for phase in phases] for bus, phases in zip(tie.buses, tie.phases, strict=True)]
        near, far = ([phasors.get(f"{bus}.{phase}", 0j) for bus, phase in end] for end in nodes)
        is_known = all(near + far) and network.floating.isdisjoint(nodes[0] + nodes[1])
        is_live = is_known and all(zone in live for zone in tie.zones)
        if tie.phases[0] != tie.phases[1] and not is_live:
            yield name, SWAPS
        elif is_known and (why := _compare(near, far, is_crossed=tie.phases[0] != tie.phases[1])):
            yield name, why


def _compare(near: list[complex], far: list[complex], *, is_crossed: bool) -> str | None:
    if len(near) > 1:  # between phases, since an unearthed system floats
        near, far = ([first - second for first, second in pairwise(side)] for side in (near, far))
    degrees = [math.degrees(cmath.phase(one * other.conjugate())) for one, other in zip(near, far, strict=True)]
    worst = max(map(abs, degrees))
    if worst <= MOST_DEGREES:
        return None
    is_turned_as_one = all(abs(cmath.rect(1, math.radians(angle - degrees[0])) - 1) < 0.5 for angle in degrees)
    return f"joins supplies that are {worst:.0f} degrees apart" if is_turned_as_one and not is_crossed else SWAPS


def _with_standby_zones(network: Network, volts: Mapping[str, complex]) -> Mapping[str, complex]:
    """The live zones' phasors at their ties. A standby zone has those that the first switch to reach it would bring."""
    live = feeds(network, Snapshot())
    phasors = {
        f"{bus}.{phase}": volts.get(f"{bus}.{phase}", 0j)
        for tie in network.switches.values()
        if not tie.normally_closed
        for bus, zone, phases in zip(tie.buses, tie.zones, tie.phases, strict=True)
        if zone in live
        for phase in phases
    }

    def carry(switch: Switch, end: int) -> bool:
        zone, kv = switch.zones[end], network.buses[switch.buses[end]].kv
        brought = {
            f"{bus}.{phase}": phasor
            for phase in (switch.phases[end] if zone in network.standby_zones else ())
            if (phasor := phasors.get(f"{switch.buses[1 - end]}.{phase}"))
            for bus in network.zones[zone].buses
            if network.buses[bus].kv == kv and f"{bus}.{phase}" not in phasors
        }
        phasors.update(brought)
        return bool(brought)

    switches = [
        network.switches[name] for zone in sorted(network.standby_zones) for name in network.zones[zone].switches
    ]
    while any(carry(switch, end) for switch in switches for end in (0, 1)):
        pass
    return phasors
