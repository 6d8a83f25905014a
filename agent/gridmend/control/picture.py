"""The snapshot that decisions rest on: the likeliest state, less all that the agent cannot be sure of."""

from dataclasses import replace

from gridmend.control.devices import Device
from gridmend.control.memory import Memory, digest
from gridmend.control.outages import Opening
from gridmend.grid.isolation import faulted_zones
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Position, Snapshot
from gridmend.grid.topology import conducting, feeds, spread

_NO_REPORT = Device()


def observed(network: Network, memory: Memory, now_s: float) -> Snapshot:
    """The state as reported, with unknown positions, tags, locks and faults."""
    likely, devices = memory.outages.likely, memory.devices
    positions: dict[str, Position] = {
        name: position for name, position in likely.positions.items() if position != Snapshot().position(network, name)
    }
    blocked = {}
    for name in sorted(network.remote | devices.keys()):
        is_unknown = is_uncertain(network, memory, name) or name in dead_feeds(memory, [name])
        if is_unknown and (name in network.switches or name in network.loads or name in network.capacitors):
            positions[name] = "unknown"
        elif is_unknown and name in network.remote:
            blocked[name] = "has not reported its state"
        if name in network.remote and (reason := _why_blocked(network, memory, name)):
            blocked[name] = reason
    units = {name: devices[name] for name in sorted(devices.keys() & network.ders.keys())}
    stopped = {name for name, unit in units.items() if unit.position == "open" or not unit.available}
    return replace(
        likely,
        now_s=now_s,
        positions=positions,
        blocked=blocked,
        tagged=frozenset(name for name, device in devices.items() if device.tagged),
        faults=frozenset(memory.faults.named("located", "repaired")) | likely.lost_sources,
        taps={name: device.tap for name, device in devices.items() if device.tap is not None},
        generation_off=likely.generation_off | (stopped - network.formers.keys()),
        p_max_kw={name: unit.p_max_kw for name, unit in units.items() if unit.p_max_kw is not None},
        energy_kwh={name: unit.energy_kwh for name, unit in units.items() if unit.energy_kwh is not None},
    )


def is_uncertain(network: Network, memory: Memory, name: str) -> bool:
    device, sent = memory.devices.get(name, _NO_REPORT), memory.sent.get(name)
    if device.unsure or (sent and sent.state == "in-doubt"):
        return True
    if device.heard_s is not None or name not in network.remote:
        return False
    has_reported = device.position is not None or device.tap is not None
    return has_reported or not network.site.policy.assume_normal


def dead_feeds(memory: Memory, names: list[str]) -> list[str]:
    """Those of these switches that have lost their supply and have yet to open."""
    found = ((name, memory.devices.get(name, _NO_REPORT)) for name in names)
    return [name for name, device in found if device.has_dead_supply and device.position != "open"]


def _why_blocked(network: Network, memory: Memory, name: str) -> str | None:
    device, opening = memory.devices.get(name, _NO_REPORT), memory.outages.openings.get(name)
    if device.lock:
        return device.lock
    if not device.remote:
        return "is in local control"
    if not device.available and name not in memory.outages.likely.running:
        return "is not available"
    if device.has_dead_supply and device.position == "open":
        return "has lost its source"
    return why_held(network, name, opening) if opening and not opening.claimed else None


def why_held(network: Network, name: str, opening: Opening) -> str:
    trip = opening.trip
    if trip is None:
        return "has stopped by itself" if name in network.formers else "was opened by someone else"
    if trip.cause in ("underfrequency", "load-shed"):
        return f"was opened by {'underfrequency ' if trip.cause == 'underfrequency' else ''}load shedding"
    if not trip.lockout:
        return "has tripped and may reclose"
    return "tripped too long ago to act on" if trip.too_old else "has tripped, and no fault is located below it"


def cautious(network: Network, memory: Memory, snapshot: Snapshot) -> Snapshot:
    """The snapshot with every switch blocked that borders on a zone which may be carrying load, or may not."""
    likely, live = memory.outages.likely, feeds(network, snapshot)
    doubts = [sent for sent in memory.sent.values() if sent.state == "in-doubt"]
    doubted = [sent.step for sent in doubts]
    if_obeyed = replace(
        likely,
        positions={**likely.positions, **{step.device: "closed" for step in doubted if step.action == "close"}},
        running=likely.running.union(step.device for step in doubted if step.action == "start"),
    )
    unsure_units = {unit for unit in if_obeyed.running if is_uncertain(network, memory, unit)}
    zones = {
        zone for zone, feed in feeds(network, if_obeyed).items() if zone not in live or feed.source in unsure_units
    }
    blocked = dict.fromkeys(_equipment(network, zones), "borders on a zone whose supply is uncertain")
    if network.site.policy.isolation == "observe":
        conducts = conducting(network, snapshot, unknown=True)
        attached = spread(network, sorted(faulted_zones(network, snapshot) - live.keys()), conducts)
        closed = (
            name for zone in attached for name in network.zones[zone].switches if conducts(network.switches[name])
        )
        blocked |= dict.fromkeys(closed, "is joined to a fault, and isolation is left to others")
    # A switch that may yet open would interrupt what is restored through it, so it guards its zones as a tag does.
    opening = {
        sent.step.device for sent in doubts if sent.step.action == "open" and snapshot.now_s < sent.may_move_until_s
    }
    return replace(snapshot, blocked=blocked | dict(snapshot.blocked), tagged=snapshot.tagged | opening)


def _equipment(network: Network, zones: set[int]) -> list[str]:
    found = (network.zones[zone] for zone in sorted(zones))
    return [name for zone in found for name in (*zone.switches, *zone.loads, *zone.ders) if name in network.remote]


def left_abnormal(network: Network, memory: Memory) -> list[str]:
    """What the agent, or a trip that it dealt with, has left out of its normal state."""
    outages, likely = memory.outages, memory.outages.likely
    touched = memory.sent.keys() | {name for name, opening in outages.openings.items() if opening.claimed}
    switched = touched & (network.switches.keys() | network.loads.keys())
    moved = {name for name in switched if outages.is_closed(network, name) != network.elements[name].normally_closed}
    return sorted(moved | likely.commanded | (likely.running & touched))


def wiring(network: Network, snapshot: Snapshot) -> str:
    """A digest of what a power flow depends on, but for time and for what local controls do."""

    def is_decided(name: str) -> bool:
        capacitor = network.capacitors.get(name)
        return not (capacitor and capacitor.has_control) or name in snapshot.commanded

    normal = Snapshot()
    positions = [(name, position) for name, position in snapshot.positions.items() if is_decided(name)]
    return digest(
        sorted(item for item in positions if item[1] != normal.position(network, item[0])),
        sorted((name, snapshot.taps.get(name)) for name in snapshot.commanded),
        sorted(snapshot.running),
        sorted(snapshot.generation_off),
        sorted(snapshot.lost_sources),
        sorted(snapshot.p_max_kw.items()),
        sorted(snapshot.energy_kwh.items()),
    )


def scope(memory: Memory, snapshot: Snapshot) -> str:
    """A digest of what is to be restored, and round which faults. A plan made for another scope is void."""
    held = sorted(name for name, opening in memory.outages.openings.items() if opening.zones and not opening.claimed)
    return digest(sorted(snapshot.faults), memory.work.claims, held, sorted(snapshot.load_scale.items()))


def situation(network: Network, snapshot: Snapshot, its_scope: str) -> str:
    """A digest of all that could make a new plan better than the last."""
    return digest(wiring(network, snapshot), its_scope, sorted(snapshot.blocked), sorted(snapshot.tagged))
