"""Work out what the reports mean: which commands are done, what others have moved, which trips are explained."""

from dataclasses import replace

from gridmend.control.devices import Device
from gridmend.control.memory import Memory
from gridmend.control.outages import Opening
from gridmend.control.turn import Turn
from gridmend.grid.topology import conducting, feeds, spread

ONE_OUTAGE_S = 60.0
UNIT_GRACE_S = 1.0  # at least this long for a trip message to say why a unit has stopped


def reconcile(turn: Turn, memory: Memory) -> None:
    _notice_silence(turn, memory)
    if not memory.work.incident_id:
        memory.outages.forget_the_past(turn)
    _follow_commands(turn, memory)
    for name in sorted(memory.unreconciled, key=lambda name: (_moved_s(memory.device(name)), name)):
        _follow_report(turn, memory, name)
        if memory.device(name).heard_s is not None:
            memory.device(name).gap_s = None
    memory.unreconciled.clear()
    unsettled = [sent.step for sent in memory.sent.values() if sent.is_unsettled]
    memory.outages.tidy(turn.network, {step.device for step in unsettled if step.action == "close"})
    for name, opening in sorted(memory.outages.openings.items()):
        _explain(turn, memory, name, opening)
    _review_faults(turn, memory)


def _notice_silence(turn: Turn, memory: Memory) -> None:
    if max_age_s := turn.policy.max_status_age_s:
        for device in memory.devices.values():
            if device.heard_s is not None and not turn.before(device.heard_s + max_age_s):
                device.heard_s = None


def _follow_commands(turn: Turn, memory: Memory) -> None:
    for name, sent in sorted(memory.sent.items()):
        device = memory.device(name)
        sent.review(turn, device)
        if sent.state != "done" or sent.followed:
            continue
        sent.followed, sent.time_outs = True, 0
        if sent.target == "closed" and device.trip and device.trip.at_s < sent.sent_s and device.position == "open":
            device.trip = None  # it has opened again, and not for the old reason
        if device.heard_s is None:
            device.hear(turn.now_s, turn.now_s, None)
        if memory.outages.operate(turn, sent.step):
            memory.work.settled_s = turn.now_s + turn.policy.settle_s
        memory.unreconciled.add(name)
        run = memory.live_run
        if run and run.plan_id == sent.plan_id:
            run.lag_s = max(run.lag_s, turn.now_s - run.origin_s - sent.step.at_s)
        sent.notify(turn, "command-done", f"{name} has carried out `{sent.step.action}`.")


def _moved_s(device: Device) -> float:
    if device.trip and device.has_dead_supply:
        return device.trip.at_s
    if device.trip:
        return min(device.stamp("position"), device.trip.at_s)
    if device.position == "open" and device.gap_s is not None:
        # A gateway may stamp a report anew, so this can have been opened on purpose before any trip in the gap.
        return min(device.stamp("position"), device.gap_s)
    return device.stamp("position")


def _follow_report(turn: Turn, memory: Memory, name: str) -> None:
    network, outages, device, sent = turn.network, memory.outages, memory.device(name), memory.sent.get(name)
    if name in network.regulators or (device.position is None and not device.has_dead_supply):
        return
    if sent and sent.is_unsettled and device.position == sent.target:
        return  # the agent's own doing, once the report proves fresh
    is_closed = device.position == "closed" and not device.has_dead_supply
    if name in network.capacitors:
        positions = {**outages.likely.positions, name: device.position or "closed"}
        outages.likely = replace(outages.likely, positions=positions)
    elif name in network.ders and name not in network.formers:
        if is_closed and not memory.work.incident_id:
            outages.likely = replace(outages.likely, generation_off=outages.likely.generation_off - {name})
    elif is_closed and not outages.is_closed(network, name):
        _follow_closing(turn, memory, name)
    elif not is_closed and outages.is_closed(network, name):
        _follow_opening(turn, memory, name)
    elif not is_closed and device.trip and name in network.switches and name not in outages.openings:
        _follow_unseen_closing(turn, memory, name)


def _follow_closing(turn: Turn, memory: Memory, name: str) -> None:
    network, outages = turn.network, memory.outages
    if name in network.formers and network.formers[name].zone in feeds(network, outages.likely):
        return  # it runs in parallel with the grid, and holds no island
    opening = outages.openings.get(name)
    if opening and opening.trip and not opening.trip.lockout:
        memory.faults.reclosed_s |= dict.fromkeys(opening.area, turn.now_s)
    outages.close(turn, name)
    _notify_move(turn, name, "started" if name in network.formers else "closed")


def _follow_opening(turn: Turn, memory: Memory, name: str) -> None:
    outages, device = memory.outages, memory.device(name)
    at_s = min(_moved_s(device), turn.now_s)
    # Measurements fit the wiring only up to the first of several openings.
    if not memory.work.incident_id and all(other.at_s < at_s - ONE_OUTAGE_S for other in outages.openings.values()):
        memory.meters.before_outage = replace(outages.likely, now_s=at_s)
        outages.likely = memory.meters.scaled(turn.network, outages.likely, memory.meters.before_outage)
    generation_off = outages.likely.generation_off
    outages.open(turn, name, at_s)
    if not device.trip:
        if "closed" not in device.stamps:  # found open, perhaps for years: nothing has just gone dark
            outages.likely = replace(outages.likely, generation_off=generation_off)
            outages.openings[name].was_closed = False
        _notify_move(turn, name, "stopped" if name in turn.network.formers else "opened")


def _follow_unseen_closing(turn: Turn, memory: Memory, name: str) -> None:
    """An open switch has tripped, so someone closed it onto a fault in the dark area beside it."""
    network, outages = turn.network, memory.outages
    outages.open(turn, name, min(_moved_s(memory.device(name)), turn.now_s))
    dark_ends = [zone for zone in network.switches[name].zones if zone in outages.likely.restorable]
    area = spread(network, dark_ends, conducting(network, outages.likely, unknown=False))
    outages.openings[name].area |= area
    outages.hold(network, outages.openings[name], area.keys() & outages.likely.restorable)


def _notify_move(turn: Turn, name: str, verb: str) -> None:
    turn.notify("moved-by-others", f"{name} has {verb} without a command from the agent.", name)


def _explain(turn: Turn, memory: Memory, name: str, opening: Opening) -> None:
    """Claim what an opening left dark, if the reason is one that the agent may act on."""
    network, trip = turn.network, memory.device(name).trip
    if trip and trip != opening.trip and not (opening.claimed and opening.trip):
        if opening.claimed and name in network.formers:  # it was taken for lost, and the real reason has come late
            memory.outages.hold(network, opening, opening.zones & memory.outages.likely.restorable)
        opening.trip = trip
        turn.notify("trip", f"{name} has {'locked out' if trip.lockout else 'tripped'} ({trip.cause}).", name)
    trip = opening.trip
    is_actionable = trip is not None and trip.lockout and not trip.too_old
    if trip and is_actionable and trip.cause == "fault":
        memory.faults.infer(turn, name, opening)
    if opening.claimed:
        return
    if trip is None and name in network.formers:
        _claim_lost_unit(turn, memory, name, opening)
    elif trip and is_actionable:
        is_located = trip.cause == "fault" and memory.faults.within(network, opening)
        if is_located or trip.cause == "loss-of-source":
            claim(turn, memory, name)


def _claim_lost_unit(turn: Turn, memory: Memory, name: str, opening: Opening) -> None:
    if not turn.before(opening.seen_s + max(UNIT_GRACE_S, turn.policy.settle_s)):
        device = memory.device(name)
        if device.available:  # one that says it is not available will say when it is again
            device.lock = "has stopped by itself"
        claim(turn, memory, name)


def claim(turn: Turn, memory: Memory, name: str) -> None:
    memory.outages.claim(turn.network, name)
    work = memory.work
    work.claims, work.plan_owed, work.returning = work.claims + 1, True, False
    work.attempts, work.planner_failures, work.gave_up = 0, 0, None
    if not work.incident_id:
        work.incident_id, work.allowance_s = memory.new_id("i"), 0.0
        turn.notify("incident-opened", f"The outage below {name} is the agent's to restore.", name)


def _review_faults(turn: Turn, memory: Memory) -> None:
    network, outages = turn.network, memory.outages
    if not memory.faults.named("located", "repaired"):
        return
    ours = outages.likely.restorable.union(*(opening.zones for opening in outages.openings.values() if opening.claimed))
    for element in memory.faults.named("located"):
        memory.faults.known[element].in_incident |= bool(network.zones_of(element) & ours)
    memory.faults.drop_passed(turn, set(feeds(network, outages.likely)))
