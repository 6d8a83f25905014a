"""Closed transitions: the one case in which a loop may be closed, for as long as it takes to open it elsewhere."""

from dataclasses import replace

from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import conducting, feeds, roots, spread, supply_path


def loop_through(network: Network, snapshot: Snapshot, switch: str) -> list[str]:
    """The other switches on the loop that this open one would close. None at all unless both its sides are live."""
    supply, ends = feeds(network, snapshot), network.switches[switch].zones
    if not all(zone in supply for zone in ends):
        return []
    near, far = (supply_path(network, supply, zone) for zone in ends)
    return [name for name in (*near, *far) if (name in near) != (name in far)]


def is_in_a_loop(network: Network, snapshot: Snapshot, switch: str) -> bool:
    """Whether it may be closed, with a supply on each side that does not pass through it."""
    if snapshot.position(network, switch) == "open":
        return False
    parted = replace(snapshot, positions={**snapshot.positions, switch: "open"})
    return feeds(network, parted, unknown=True).keys() >= set(network.switches[switch].zones)


def why_not_parallel(network: Network, snapshot: Snapshot, closing: str, opening: str) -> str | None:
    """Why one switch may not close a loop for the other to open. The power flow has its say afterwards."""
    for name in (closing, opening):
        if name not in network.paralleling:
            return f"{name} is not listed under [closed_transition] switches"
    if snapshot.looped_at:
        return f"the loop through {snapshot.looped_at} may still be closed"
    if reason := snapshot.why_inoperable(network, opening):
        return f"{opening} could not open the loop: it {reason}"
    supply, ends = feeds(network, snapshot), network.switches[closing].zones
    if not all(zone in supply and supply[zone].source in network.sources for zone in ends):
        return "both its sides must be on the grid"
    loop = loop_through(network, snapshot, closing)
    if opening not in loop:
        return f"{opening} would not open the loop"
    if weak := next((name for name in loop if network.switches[name].fuse or network.switches[name].bank), None):
        return f"the loop would pass through {weak}, which opens one phase at a time"
    return _why_not_radial(network, snapshot, closing) or _why_not_undisturbed(network, snapshot, [closing, *loop])


def _why_not_radial(network: Network, snapshot: Snapshot, closing: str) -> str | None:
    """One loop at a time: the feeders on both sides must be known to be radial."""
    supply, may_conduct = feeds(network, snapshot), conducting(network, snapshot, unknown=True)
    substations, in_trees = set(roots(network, snapshot).values()), {feed.switch for feed in supply.values()}
    ends = [zone for zone in network.switches[closing].zones if zone not in substations]
    feeders = spread(network, ends, lambda it: may_conduct(it) and substations.isdisjoint(it.zones), trunk_only=True)
    for name in sorted({name for zone in feeders for name in network.zones[zone].switches}):
        switch = network.switches[name]
        if snapshot.position(network, name) == "unknown":
            return f"the position of {name} is unknown"
        if may_conduct(switch) and in_trees.isdisjoint(switch.poles):
            return f"there is a loop through {name} already"
    return None


def _why_not_undisturbed(network: Network, snapshot: Snapshot, loop: list[str]) -> str | None:
    """A tag may stand for a crew that counts on one source and one relay. A live fault would be fed from two."""
    may_conduct, substations = conducting(network, snapshot, unknown=True), set(roots(network, snapshot).values())
    on_it = {zone for name in loop for zone in network.switches[name].zones} - substations
    fed = spread(network, sorted(on_it), lambda it: may_conduct(it) and substations.isdisjoint(it.zones))
    for what, names, zones_of in (
        ("tagged", snapshot.tagged, network.sides_of),
        ("faulted", snapshot.faults, network.zones_of),
    ):
        if near := next((name for name in sorted(names) if not zones_of(name).isdisjoint(fed)), None):
            return f"{near} is {what}, and lies on a feeder of the loop"
    return None
