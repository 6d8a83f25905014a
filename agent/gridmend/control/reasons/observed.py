"""The network as it is reported: the likeliest wiring, less all that the agent cannot be sure of."""

from collections.abc import Iterable
from dataclasses import replace

from gridmend.control.memory import Memory
from gridmend.grid.isolation import faulted_zones
from gridmend.grid.network import Network
from gridmend.grid.relays import UNKNOWN_GROUP
from gridmend.grid.snapshot import Position, Snapshot
from gridmend.grid.topology import conducting, feeds, spread

_NORMAL = Snapshot()


def observed(network: Network, memory: Memory, now_s: float) -> Snapshot:
    """With unknown positions, tags, locks, faults and the present loading, and no permit yet."""
    likely, devices = memory.history.likely, memory.devices.known
    positions: dict[str, Position] = {
        name: position for name, position in likely.positions.items() if position != _NORMAL.position(network, name)
    }
    blocked = {}
    for name in sorted(network.remote | devices.keys()):
        is_unknown = is_uncertain(network, memory, name)
        if is_unknown and (name in network.switches or name in network.loads or name in network.capacitors):
            positions[name] = "unknown"
        elif is_unknown and name in network.remote:
            blocked[name] = "has not reported its state"
        if name in network.remote and (reason := _why_out_of_use(memory, name)):
            blocked[name] = reason
    positions |= dict.fromkeys(dead_feeds(network, memory), "unknown")
    units = {name: devices[name] for name in sorted(devices.keys() & network.ders.keys())}
    stopped = {name for name, unit in units.items() if unit.contacts.position == "open" or unit.unavailable.is_set}
    repaired = (incident.repaired(network, memory.openings, memory.faults) for incident in memory.incidents)
    return replace(
        memory.loading.applied(network, replace(likely, now_s=now_s)),
        positions=positions,
        blocked=blocked,
        tagged=frozenset(name for name, device in devices.items() if device.tag.is_set).union(
            tag.device for tag in memory.orders.tags
        ),
        faults=likely.lost_sources.union(memory.standing_faults(), *repaired),
        epoch_s=0.0,
        groups=_groups(network, memory),
        looped_at=memory.work.loop.closing if memory.work.loop else None,
        taps={name: device.tap for name, device in devices.items() if device.tap is not None},
        generation_off=likely.generation_off | (stopped - network.formers.keys()),
        p_max_kw={name: unit.p_max_kw for name, unit in units.items() if unit.p_max_kw is not None},
        energy_kwh={name: unit.energy_kwh for name, unit in units.items() if unit.energy_kwh is not None},
    )


def _groups(network: Network, memory: Memory) -> dict[str, int]:
    """Those that are not the normal one. As with a position, a remote relay's is unknown until it is reported."""
    found = {}
    for name, relay in network.grouped.items():
        group, sent = memory.devices[name].group, memory.commands.sent.get(name)
        if group is None and (network.site.policy.assume_normal or name not in network.remote):
            group = relay.normal_group
        if (
            not group
            or group not in relay.groups
            or (sent and sent.step.action == "group" and sent.state == "in-doubt")
        ):
            group = UNKNOWN_GROUP
        if group != relay.normal_group:
            found[name] = group
    return found


def is_out_of_sight(network: Network, memory: Memory, name: str) -> bool:
    device = memory.devices[name]
    if device.contacts.unsure:
        return True
    if device.heard_s is not None or name not in network.remote:
        return False
    has_reported = device.contacts.position is not None or device.tap is not None
    return has_reported or not network.site.policy.assume_normal


def is_uncertain(network: Network, memory: Memory, name: str) -> bool:
    sent = memory.commands.sent.get(name)
    is_in_doubt = sent is not None and sent.state == "in-doubt" and sent.step.action != "group"
    return is_in_doubt or memory.devices[name].contacts.single_pole or is_out_of_sight(network, memory, name)


def dead_feeds(network: Network, memory: Memory) -> list[str]:
    """The switches that have lost their supply and have yet to open."""
    names = sorted({loss.device for loss in memory.openings.lost_sources()} & network.switches.keys())
    return [name for name in names if memory.devices[name].contacts.position != "open"]


def _why_out_of_use(memory: Memory, name: str) -> str | None:
    device, holds_island = memory.devices[name], name in memory.history.likely.running
    if lock := memory.commands.locks.get(name):
        return lock
    if device.local.is_set:
        return "is in local control"
    if device.unavailable.is_set and not holds_island:
        return "is not available"
    if device.runs.is_set and not holds_island and not memory.commands.is_unsettled(name):
        return "is running, and not at the agent's command"
    if device.sides and device.contacts.position == "open":
        return "has no voltage reading" if any(side.voltage == "unknown" for side in device.sides.values()) else None
    return None


def doubtful_equipment(network: Network, memory: Memory, snapshot: Snapshot) -> dict[str, str]:
    """What borders on a zone that may be carrying load, or may not; under `observe`, also what others must open."""
    likely, live = memory.history.likely, feeds(network, snapshot)
    doubted = [sent.step for sent in memory.commands.in_doubt]
    if_obeyed = replace(
        likely,
        positions={**likely.positions, **{step.device: "closed" for step in doubted if step.action == "close"}},
        running=likely.running.union(step.device for step in doubted if step.action == "start"),
    )
    unsure_units = {unit for unit in if_obeyed.running if is_uncertain(network, memory, unit)}
    zones = {
        zone for zone, feed in feeds(network, if_obeyed).items() if zone not in live or feed.source in unsure_units
    }
    blocked = dict.fromkeys(equipment(network, zones), "borders on a zone whose supply is uncertain")
    if network.site.policy.isolation == "observe":
        conducts = conducting(network, snapshot, unknown=True)
        attached = spread(network, sorted(faulted_zones(network, snapshot) - live.keys()), conducts)
        closed = (
            name for zone in attached for name in network.zones[zone].switches if conducts(network.switches[name])
        )
        blocked |= dict.fromkeys(closed, "is joined to a fault, and isolation is left to others")
    return blocked


def equipment(network: Network, zones: Iterable[int]) -> list[str]:
    found = (network.zones[zone] for zone in sorted(zones))
    return [name for zone in found for name in (*zone.switches, *zone.loads, *zone.ders) if name in network.remote]
