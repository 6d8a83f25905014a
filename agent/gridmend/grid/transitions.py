"""How a snapshot changes when protection trips or the agent acts."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime

from gridmend.files.errors import InputError
from gridmend.grid.banks import poles_of
from gridmend.grid.network import Network
from gridmend.grid.plan import Action, Step
from gridmend.grid.relays import UNKNOWN_GROUP
from gridmend.grid.snapshot import Pickup, Snapshot
from gridmend.grid.topology import feeds, protection_for, unprotected_sources


def follow(network: Network, before: Snapshot, after: Snapshot, *, restorable: bool) -> Snapshot:
    """`after`, with the history of loads and generation brought up to date for what changed since `before`.

    What went dark is the agent's to bring back only if `restorable` is true.
    """
    was, now = frozenset(feeds(network, before)), frozenset(feeds(network, after))
    touched = {load for zone in (was ^ now) - network.standby_zones for load in network.zones[zone].loads}
    touched.update(name for name, _ in before.positions.items() ^ after.positions.items() if name in network.loads)
    dark_since, pickups, restored = dict(after.dark_since), dict(after.pickups), set(after.restored)
    for load in sorted(touched):
        zone = network.loads[load].zone
        had_supply = zone in was and before.position(network, load) == "closed"
        has_supply = zone in now and after.position(network, load) == "closed"
        if had_supply and not has_supply and restorable:
            dark_since[load] = after.now_s
        elif has_supply and load in dark_since:
            dark_s = after.now_s - dark_since.pop(load)
            if load in after.outage:
                pickups[load] = Pickup(after.now_s, dark_s)
                restored.add(load)
    darkened = was - now
    return replace(
        after,
        dark_since=dark_since,
        pickups=pickups,
        restored=frozenset(restored),
        restorable=(after.restorable | darkened if restorable else after.restorable - darkened).difference(now),
        generation_off=after.generation_off.union(*(network.zones[zone].ders for zone in darkened)),
    )


def operate(network: Network, snapshot: Snapshot, device: str, action: Action, value: int | None = None) -> Snapshot:
    """The state once one of the agent's commands has taken effect."""
    if action == "auto":
        return replace(snapshot, commanded=snapshot.commanded - {device})
    if action == "group":
        return replace(snapshot, groups={**snapshot.groups, device: value or UNKNOWN_GROUP})
    if action == "tap":
        return replace(snapshot, taps={**snapshot.taps, device: value or 0}, commanded=snapshot.commanded | {device})
    if action in ("start", "stop"):
        running = snapshot.running | {device} if action == "start" else snapshot.running - {device}
        return follow(network, snapshot, replace(snapshot, running=running), restorable=True)
    after = replace(snapshot, positions={**snapshot.positions, device: "closed" if action == "close" else "open"})
    if device in network.capacitors:
        return replace(after, commanded=after.commanded | {device})
    return follow(network, snapshot, after, restorable=True)


def is_moot(network: Network, snapshot: Snapshot, step: Step) -> bool:
    """Whether the device is where this step would put it."""
    if step.action in ("start", "stop"):
        return (step.device in snapshot.running) == (step.action == "start")
    if step.action not in ("open", "close") or step.device in network.capacitors:
        return False
    return (snapshot.position(network, step.device) == "closed") == (step.action == "close")


def after_steps(network: Network, snapshot: Snapshot, steps: Iterable[Step]) -> Snapshot:
    """The state once a plan that begins now has been carried out."""
    began_s = snapshot.now_s
    for step in steps:
        snapshot = operate(network, replace(snapshot, now_s=began_s + step.at_s), step.device, step.action, step.value)
    return snapshot


def trip(network: Network, snapshot: Snapshot, faults: Iterable[str], tripped: Iterable[str]) -> Snapshot:
    """The state once faults have struck and protection has locked out."""
    faults, tripped = frozenset(faults), frozenset(tripped)
    after = replace(
        snapshot,
        positions={**snapshot.positions, **dict.fromkeys(sorted(tripped - network.formers.keys()), "open")},
        running=snapshot.running - tripped,
        lost_sources=snapshot.lost_sources | faults.intersection(network.sources),
        faults=snapshot.faults | faults,
        tripped=snapshot.tripped | tripped,
        outage=snapshot.outage.intersection(snapshot.dark_since),  # restored load counts as healthy from here on
        restored=frozenset(),
    )
    after = follow(network, snapshot, after, restorable=True)
    return replace(after, outage=after.outage.union(after.dark_since.keys() - snapshot.dark_since.keys()))


def just_tripped(
    network: Network,
    faults: Sequence[str],
    tripped: Sequence[str] = (),
    outage_s: float = 0.0,
    start: Snapshot | None = None,
) -> Snapshot:
    """The state `outage_s` after these faults, from `start` or else from the normal state.

    Names are checked, and `tripped` is found if not given.
    """
    if not 0 <= outage_s < math.inf:
        raise InputError(f"the time since the trip must be a number of seconds from 0 up, not {outage_s}.")
    start = start or Snapshot()
    before = replace(start, now_s=start.now_s - outage_s)
    faults = [network.element_named(name) for name in faults]
    tripped = [network.element_named(name) for name in tripped]
    for device in tripped:
        if device not in network.switches and device not in network.formers:
            raise InputError(f"{device} cannot have tripped: it is not a switch.")
    if not tripped:
        faults += unprotected_sources(network, before, {zone for fault in faults for zone in network.zones_of(fault)})
    opened = {pole for device in tripped for pole in poles_of(network, device)}
    state = trip(network, before, faults, opened)
    for fault in faults:
        # A faulted tie is fed from both ends, so one trip may not be enough.
        while network.zones_of(fault) & feeds(network, state).keys():
            guard = protection_for(network, before, fault)
            if guard in opened:
                guard = protection_for(network, state, fault)
            if tripped or not guard:
                cure = f"{guard} would clear it" if guard else "no protective device lies above it"
                raise InputError(f"the fault on {fault} is still fed: {cure}. Name what opened with --tripped.")
            opened.update(poles_of(network, guard))
            state = trip(network, before, faults, opened)
    return replace(state, now_s=start.now_s)


def at_time_of_day(network: Network, snapshot: Snapshot, when: datetime) -> Snapshot:
    """The state, with the load that the profile gives for that time."""
    if network.profile is None:
        raise InputError("a time needs [policy] hold_hours, and load shapes in the model or a [load_profile].")
    return replace(
        snapshot,
        epoch_s=when.timestamp() - snapshot.now_s,
        load_scale=dict(enumerate(network.profile.at(when.timestamp()).tolist())),
        loading_basis=f"profile at {when.astimezone(network.site.local_time):%H:%M}",
    )
