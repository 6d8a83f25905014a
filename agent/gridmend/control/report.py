"""What the agent tells operators: its state, and the alarms that stand."""

from collections.abc import Iterator

from gridmend.control.memory import Memory
from gridmend.control.turn import Turn
from gridmend.grid.isolation import faulted_zones
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds, supplied_loads
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import Alarm, State

WORKING = ("planning", "isolating", "restoring", "returning")  # phases that go on with no help from outside
Condition = tuple[str, str | None, str]  # code, device, text


def state_of(network: Network, memory: Memory, snapshot: Snapshot) -> State:
    live, supplied = feeds(network, snapshot), supplied_loads(network, memory.outages.likely)
    run, sent, status = memory.live_run, memory.outstanding, memory.status
    return State(
        ts=timestamp(snapshot.now_s),
        phase=status.phase,
        mode=memory.orders.mode,
        paused=memory.orders.paused_by is not None,
        waiting=status.waiting,
        waiting_until=None if status.until_s is None else timestamp(status.until_s),
        incident_id=memory.work.incident_id,
        plan_id=run.plan_id if run else None,
        step=min(run.sent + (sent is None), len(run.plan.steps)) if run else None,
        command_id=sent.command_id if sent else None,
        faults=tuple(sorted(snapshot.faults.difference(memory.faults.named("repaired")))),
        repaired=tuple(memory.faults.named("repaired")),
        tripped=tuple(sorted(name for name, opening in memory.outages.openings.items() if opening.trip)),
        lost_sources=tuple(sorted(snapshot.lost_sources)),
        positions=dict(sorted(snapshot.positions.items())),
        taps={name: snapshot.taps[name] for name in sorted(snapshot.commanded & snapshot.taps.keys())},
        running=tuple(sorted(snapshot.running)),
        tagged=tuple(sorted(snapshot.tagged)),
        blocked=dict(snapshot.blocked),
        faulted_zones=tuple(network.zones[zone].name for zone in sorted(faulted_zones(network, snapshot))),
        dark_zones=tuple(zone.name for number, zone in enumerate(network.zones) if number not in live),
        dark_kw=round(sum(snapshot.normal_kw(network, load) for load in sorted(network.loads.keys() - supplied)), 1),
        outage_kw=round(snapshot.outage_kw(network), 1),
        restored_kw=round(snapshot.restored_kw(network), 1),
        alarms=tuple(alarm for _, alarm in sorted(memory.alarms.items())),
    )


def update_alarms(turn: Turn, memory: Memory, snapshot: Snapshot) -> None:
    """Announce each condition once when it begins and once when it ends."""
    conditions = [*_of_the_agent(memory), *_of_devices(turn, memory), *_of_the_network(turn, memory, snapshot)]
    standing = {f"{code}/{device}": (code, device, text) for code, device, text in conditions}
    for key in sorted(memory.alarms.keys() - standing.keys()):
        alarm = memory.alarms.pop(key)
        turn.notify("alarm-cleared", f"No longer so ({alarm.code}): {alarm.text}", alarm.device)
    for key, (code, device, text) in sorted(standing.items()):
        if key not in memory.alarms:
            memory.alarms[key] = Alarm(code=code, device=device, text=text, since=timestamp(turn.now_s))
            turn.notify(code, text, device)


def _of_the_agent(memory: Memory) -> Iterator[Condition]:
    for code, reason in memory.inhibits.items():
        yield code, None, f"No command will be sent: {reason}"
    if memory.work.gave_up:
        yield "gave-up", None, f"The agent has stopped, as {memory.work.gave_up}. `resume` tries again."


def _of_devices(turn: Turn, memory: Memory) -> Iterator[Condition]:
    for name, device in memory.devices.items():
        if device.lock:
            yield "device-locked", name, f"{name} {device.lock}, and is out of use until it is released."
    for name, sent in memory.sent.items():
        if sent.state == "in-doubt" and not turn.before(sent.doubted_s + 1):
            yield "position-unknown", name, f"It is not known whether {name} carried out `{sent.step.action}`."
    for name, opening in memory.outages.openings.items():
        trip = opening.trip
        if opening.claimed or not trip or not trip.lockout or trip.cause not in ("fault", "loss-of-source"):
            continue
        if trip.too_old:
            yield "trip-too-old", name, f"The trip of {name} was old when it was reported. Release it to restore."
        elif not turn.before(opening.seen_s + turn.policy.ack_timeout_s):
            yield "trip-not-located", name, f"{name} has locked out, and no fault is located below it."


def _of_the_network(turn: Turn, memory: Memory, snapshot: Snapshot) -> Iterator[Condition]:
    network, live = turn.network, feeds(turn.network, snapshot)
    for element in memory.faults.named("located"):
        is_live = not network.zones_of(element).isdisjoint(live)
        if is_live and not turn.before(memory.faults.known[element].seen_s + turn.policy.ack_timeout_s):
            yield "fault-on-live-zone", element, f"A fault is reported on {element}, which is live."
    if loads := sorted(memory.outages.stranded):
        since_s = min(snapshot.dark_since[load] for load in loads)
        is_in_hand = memory.status.phase in WORKING
        if not (is_in_hand and turn.before(since_s + turn.policy.max_transfer_s)):
            kw = sum(snapshot.normal_kw(network, load) for load in loads)
            yield "healthy-load-dark", None, f"{kw:.0f} kW of healthy load was cut off to be moved, and is still dark."
    for name, loading in memory.meters.overloads.items():
        if name not in network.formers:
            yield "overload", name, f"{name} is measured at {loading:.0%} of its limit."
    for unit in sorted(snapshot.running):
        island = [zone for zone, feed in live.items() if feed.source == unit]
        loads = [load for zone in island for load in network.zones[zone].loads if load not in snapshot.dark_since]
        kw = sum(snapshot.normal_kw(network, load) for load in loads if snapshot.position(network, load) == "closed")
        if unit in memory.meters.overloads or kw > snapshot.former_limit_kw(network, unit):
            limit_kw = snapshot.former_limit_kw(network, unit)
            yield "unit-overloaded", unit, f"The island of {unit} needs more than the {limit_kw:.0f} kW it can give."
