"""What a plan says of protection: what was checked, the least reach, devices fed backwards and grading that is lost."""

from collections.abc import Iterator, Mapping

from gridmend.grid.laterals import laterals
from gridmend.grid.network import Network
from gridmend.grid.plan import ProtectionCheck
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import Feed, feeds, rerouted_zones, supply_path
from gridmend.planner.protection.coverage import ProtectionSurvey


def protection_check(
    network: Network, survey: ProtectionSurvey | None, start: Snapshot, end: Snapshot
) -> ProtectionCheck:
    supply, changed = feeds(network, end), rerouted_zones(network, start, end)
    hosts = {laterals(network).host(zone) for zone in changed}
    switches = {name for zone in hosts for name in supply_path(network, supply, zone)}
    switches.update(switch for zone in changed if survey and (switch := supply[zone].switch))
    poles = (network.switches[pole] for name in switches for pole in network.switches[name].poles)
    guards = {pole.name for pole in poles if pole.clears_faults or pole.name in network.relays}
    units = {supply[zone].source for zone in hosts} & network.formers.keys()
    unknown = (name for name in guards | units if name not in network.relays or not network.relays[name].is_known)
    return ProtectionCheck(
        checked=survey is not None,
        unchecked=tuple(sorted(unknown)),
        reach=survey and survey.cover(end).least_reach(changed),
    )


def protection_warnings(network: Network, start: Snapshot, end: Snapshot) -> Iterator[str]:
    """Only of what the plan changes, and only on a site with protection settings."""
    supply, normal = feeds(network, end), feeds(network, Snapshot())
    usual_pairs = set(_ungraded(network, Snapshot(), normal))
    for zone in rerouted_zones(network, start, end) if network.relays else ():
        if (name := supply[zone].switch) and name in network.relays and network.switches[name].normally_closed:
            above = network.switches[name].across(zone)
            if above in normal and normal[above].switch in network.switches[name].poles:
                yield f"{name} is fed backwards"
    at_start = set(_ungraded(network, start, feeds(network, start)))
    for lower, upper, kind in _ungraded(network, end, supply):
        if (lower, upper, kind) not in usual_pairs | at_start:
            yield f"grading is lost: the {kind} pickup of {lower} is not below that of {upper}, which may trip first"


def _ungraded(network: Network, state: Snapshot, supply: Mapping[int, Feed]) -> Iterator[tuple[str, str, str]]:
    """Each device that is no more sensitive than the next above it. Time curves are not compared."""
    nearest: dict[int | None, dict[str, tuple[str, float]]] = {None: {}}  # by zone and kind: the device and its kVA
    for zone, feed in supply.items() if network.relays else ():
        name = feed.switch or feed.source
        above = nearest[network.switches[feed.switch].across(zone) if feed.switch else None]
        own = _pickups_kva(network, state, name, zone) if name in network.relays else {}
        for kind, kva in own.items():
            if kind in above and kva >= above[kind][1]:
                yield name, above[kind][0], kind
        nearest[zone] = above | {kind: (name, kva) for kind, kva in own.items()} if own else above


def _pickups_kva(network: Network, state: Snapshot, name: str, zone: int) -> dict[str, float]:
    """Amperes times kV, so that the two sides of a transformer can be compared."""
    relay, switch = network.relays[name], network.switches.get(name)
    setting = relay.settings_in(state.group(network, name))[0]
    if switch and not setting.looks(forwards=(zone == switch.zones[1]) != relay.is_drawn_backwards):
        return {}
    kv = network.buses[switch.buses[0] if switch else network.formers[name].bus].kv
    pickups = {"phase": setting.phase_amps, "earth": setting.earth_amps}
    return {kind: amps * relay.melts_at * kv for kind, amps in pickups.items() if amps}
