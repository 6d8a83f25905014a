"""What must stay dark, and what must be opened to keep it so."""

from collections.abc import Collection

from gridmend.grid.laterals import laterals
from gridmend.grid.network import Network, Switch
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import conducting, fed_through, feeds, spread

NORMALLY_DEAD = "is normally dead, and is barred until [devices] may_energise names it"


def faulted_zones(network: Network, snapshot: Snapshot) -> frozenset[int]:
    """The zones that hold a fault or a dead source."""
    elements = snapshot.faults | snapshot.lost_sources
    return frozenset().union(*(network.zones_of(element) for element in elements))


def faulted_area(network: Network, snapshot: Snapshot) -> frozenset[int]:
    """The faulted zones, grown through every closed or unknown switch that the agent cannot open.

    It does not grow into a zone that is known to be live: isolation never sheds healthy load.
    """
    live = feeds(network, snapshot)
    may_conduct = conducting(network, snapshot, unknown=True)

    def grows_through(switch: Switch) -> bool:
        is_dark = not any(zone in live for zone in switch.zones)
        return is_dark and may_conduct(switch) and snapshot.why_inoperable(network, switch.name) is not None

    return frozenset(spread(network, faulted_zones(network, snapshot), grows_through))


def switches_to_isolate(network: Network, snapshot: Snapshot) -> list[str]:
    """The dark switches still to be opened, sorted by name. Isolation is complete when there are none."""
    area, live = faulted_area(network, snapshot), feeds(network, snapshot)
    edge = {switch.name for zone in area for switch in laterals(network).trunk_switches[zone]}
    pending = []
    for name in sorted(edge):
        switch = network.switches[name]
        outside = [zone for zone in switch.zones if zone not in area]
        is_dark = not any(zone in live for zone in switch.zones)
        is_closed = snapshot.position(network, name) == "closed"
        if outside and is_dark and is_closed and not _is_dead_end(network, outside[0], area):
            pending.append(name)
    return pending


def _is_dead_end(network: Network, zone: int, area: Collection[int]) -> bool:
    """Whether no source, tie or grid-forming unit lies beyond, without passing through the area."""

    def is_outside(switch: Switch) -> bool:
        return not any(end in area for end in switch.zones)

    beyond = spread(network, [zone], is_outside, trunk_only=True)
    if any(supply.zone in beyond for supply in (*network.sources.values(), *network.formers.values())):
        return False
    switches = (switch for reached in beyond for switch in laterals(network).trunk_switches[reached])
    return not any(is_outside(switch) and not switch.normally_closed for switch in switches)


def guarded_zones(network: Network, snapshot: Snapshot) -> dict[int, str]:
    """The zones that a tag covers, each with the tagged device. Once dark, they are not energised (rule 7)."""
    guarded: dict[int, str] = {}
    for device in sorted(snapshot.tagged):
        guarded.update(dict.fromkeys(sorted(network.sides_of(device)), device))
        if (switch := network.switches.get(device)) and switch.clears_faults:
            guarded.update(dict.fromkeys(_protected_by(network, snapshot, switch), device))
    return guarded


def _protected_by(network: Network, snapshot: Snapshot, switch: Switch) -> set[int]:
    """What lies below a protective device, in the normal state or in the present one."""
    supplies = (feeds(network, Snapshot()), feeds(network, snapshot, unknown=True))
    return {zone for supply in supplies for zone in fed_through(network, supply, switch.poles)}


def barred_zones(network: Network, snapshot: Snapshot) -> dict[int, str]:
    """The zones not known to be live that may not be energised, each with the reason (rules 1, 7 and 8)."""
    live = feeds(network, snapshot)
    # A zone that is dark only if an unknown switch is open has not been switched off on purpose.
    allowed = snapshot.restorable | feeds(network, snapshot, unknown=True).keys()
    normal = feeds(network, Snapshot())
    barred = {
        zone: "is not dark because of a located fault" if zone in normal else NORMALLY_DEAD
        for zone in sorted(set(range(len(network.zones))).difference(allowed, network.standby_zones))
    }
    barred |= snapshot.held
    barred |= {zone: f"is covered by the tag on {device}" for zone, device in guarded_zones(network, snapshot).items()}
    barred |= dict.fromkeys(faulted_area(network, snapshot), "is in the faulted area")
    return {zone: reason for zone, reason in barred.items() if zone not in live}
