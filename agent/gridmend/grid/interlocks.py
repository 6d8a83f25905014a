"""The rules that need no power flow. The planner checks each step with them, and the agent checks again live."""

from dataclasses import replace

from gridmend.grid.banks import is_split, poles_of, split_banks
from gridmend.grid.isolation import barred_zones, faulted_zones
from gridmend.grid.loops import why_not_parallel
from gridmend.grid.network import Network, Switch
from gridmend.grid.plan import Action
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import conducting, feeds, joined_to, roots, spread, supplied_loads, supply_path
from gridmend.grid.transitions import operate


def refusal(
    network: Network,
    snapshot: Snapshot,
    device: str,
    action: Action,
    value: int | None = None,
    then_open: str | None = None,
) -> str | None:
    """Why this command may not be sent in this state, or None if it may. `then_open` makes it a closed transition."""
    if reason := snapshot.why_inoperable(network, device) or _why_meaningless(network, device, action, value):
        return f"{device} {reason}"
    if then_open and action == "close":
        return why_not_parallel(network, snapshot, device, then_open)
    if action in ("open", "stop"):
        return _why_not_interrupt(network, snapshot, device, action)
    if action == "start" and device not in snapshot.running:
        return _why_not_start(network, snapshot, device)
    if action == "close" and snapshot.position(network, device) == "open":
        if device in network.switches:
            if is_split(network, snapshot, device):  # each pole is judged as the first was
                snapshot = _with_all_poles(network, snapshot, device, "open")
            return _why_not_close(network, snapshot, network.switches[device])
        if device in network.loads and device not in snapshot.dark_since:
            return f"{device} is not dark because of a located fault"
    return None


def _with_all_poles(network: Network, snapshot: Snapshot, device: str, action: Action) -> Snapshot:
    for pole in poles_of(network, device):
        snapshot = operate(network, snapshot, pole, action)
    return snapshot


def _why_meaningless(network: Network, device: str, action: Action, value: int | None) -> str | None:
    if action == "group":
        return (
            None if device in network.grouped and value in network.grouped[device].groups else f"has no group {value}"
        )
    if device in network.regulators:
        if action == "tap":
            return (
                None
                if value is not None and abs(value) <= network.regulators[device].max_tap
                else f"has no tap {value}"
            )
        allowed: tuple[Action, ...] = ("auto",)
    elif device in network.formers:
        allowed = ("start", "stop")
    else:
        allowed = ("open", "close", "auto") if device in network.capacitors else ("open", "close")
    return None if action in allowed else f"cannot {action}"


def _why_not_interrupt(network: Network, snapshot: Snapshot, device: str, action: Action) -> str | None:
    if network.zones_of(device).isdisjoint(feeds(network, snapshot, unknown=True)):
        return None
    after = _with_all_poles(network, snapshot, device, action)
    for unknown in (False, True):
        lost = supplied_loads(network, snapshot, unknown=unknown) - supplied_loads(network, after, unknown=unknown)
        if again := lost & snapshot.restored:
            return f"it would interrupt {min(again)} a second time"
        healthy = lost - snapshot.dark_since.keys()
        if device in healthy:
            return f"it would shed {device}, which is healthy"
        if healthy and not network.site.policy.max_transfer_s:
            return f"it would interrupt {min(healthy)}, and max_transfer_s forbids moving healthy load"
    return None


def _why_not_start(network: Network, snapshot: Snapshot, former: str) -> str | None:
    island = joined_to(network, snapshot, network.formers[former].zone)
    if joined := [source for source, zone in roots(network, snapshot).items() if zone in island]:
        return f"it could join {former} to {joined[0]}"
    return _why_not_energise(network, snapshot, island)


def _why_not_close(network: Network, snapshot: Snapshot, switch: Switch) -> str | None:
    sides = [joined_to(network, snapshot, zone) for zone in switch.zones]
    sources = roots(network, snapshot).values()
    fed = [any(zone in side for zone in sources) for side in sides]
    if sides[0] == sides[1] or all(fed):
        if _is_normal_mesh(network, snapshot, switch):
            return None
        return "it could close a loop" if sides[0] == sides[1] else "it could join two sources"
    if not any(fed):
        faulted = faulted_zones(network, snapshot)
        return "it would undo the isolation of a fault" if faulted & (sides[0] | sides[1]) else None
    dark_end = fed.index(False)
    if not _has_phases(network, switch, switch.zones[dark_end], sides[dark_end]):
        return f"{switch.name} has too few phases for the zone beyond it"
    if bank := _split_bank_above(network, snapshot, switch.zones[1 - dark_end]):
        return f"it would be fed through {bank}, whose bank is open on some phases"
    if faulted_zones(network, snapshot) & sides[1 - dark_end] and switch.zones[1 - dark_end] not in feeds(
        network, snapshot
    ):
        return "it would undo the isolation of a fault"
    return _why_not_energise(network, snapshot, sides[dark_end])


def _has_phases(network: Network, switch: Switch, zone: int, joined: set[int]) -> bool:
    """A tie onto a fused lateral also feeds the trunk, backwards through the fuse."""
    brought = {phase for pole in switch.poles for phase in network.switches[pole].phases_at(zone)}
    normal = feeds(network, Snapshot())
    path = supply_path(network, normal, zone) if zone in normal and normal[zone].switch not in switch.poles else []
    for above in (network.switches[name] for name in path):
        if not (above.fuse and above.across(zone) in joined):
            break
        zone = above.across(zone)
    return network.zones[zone].phases <= brought


def _split_bank_above(network: Network, snapshot: Snapshot, zone: int) -> str | None:
    path = supply_path(network, feeds(network, snapshot, unknown=True), zone)
    return next((name for name in path if is_split(network, snapshot, name)), None)


def _is_normal_mesh(network: Network, snapshot: Snapshot, switch: Switch) -> bool:
    """Whether closing it only remakes a loop of the normal state, in a network that is otherwise normal."""
    closed = replace(snapshot, positions={**snapshot.positions, **dict.fromkeys(switch.poles, "closed")})
    is_normal = all(
        closed.position(network, name) == Snapshot().position(network, name)
        for name in closed.positions.keys() & network.switches.keys()
    )
    return is_normal and not (snapshot.faults or snapshot.lost_sources or snapshot.running)


def _why_not_energise(network: Network, snapshot: Snapshot, zones: set[int]) -> str | None:
    barred = barred_zones(network, snapshot)
    for zone in sorted(zones & barred.keys()):
        return f"it could energise zone {network.zones[zone].name}, which {barred[zone]}"
    for bank in split_banks(network, snapshot):
        if zones.issuperset(bank.zones):
            return f"it could energise {bank.name}, whose bank is open on some phases"
    if extra := _abnormal_loop(network, snapshot, zones):
        return f"it could energise a loop through {extra}"
    return None


def _abnormal_loop(network: Network, snapshot: Snapshot, zones: set[int]) -> str | None:
    """A normally open switch that may be closed, between two of these zones that are also joined without it."""
    may_conduct = conducting(network, snapshot, unknown=True)

    def closes_loop(tie: Switch) -> bool:
        def is_another_way(switch: Switch) -> bool:
            return switch.name not in tie.poles and may_conduct(switch)

        return tie.zones[1] in spread(network, tie.zones[:1], is_another_way, trunk_only=True)

    moved = (network.switches[name] for name in sorted(snapshot.positions.keys() & network.switches.keys()))
    ties = (tie for tie in moved if not tie.normally_closed and may_conduct(tie) and zones.issuperset(tie.zones))
    return next((tie.name for tie in ties if closes_loop(tie)), None)
