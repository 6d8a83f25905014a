"""Brings the history and the records of openings up to date with the commands that are done and with the facts."""

from dataclasses import replace

from gridmend.control.facts.clocks import Stamp
from gridmend.control.facts.contacts import TripReport
from gridmend.control.incidents import UNREPAIRED
from gridmend.control.memory import Memory
from gridmend.control.switching.commands import Sent
from gridmend.control.turn import Turn
from gridmend.grid.network import Network
from gridmend.grid.topology import feeds

UNIT_GRACE_S = 1.0  # at least this long for a trip message to say why a unit has stopped


def reconcile(turn: Turn, memory: Memory) -> None:
    network, history, openings = turn.network, memory.history, memory.openings
    _notice_silence(turn, memory)
    history.forget_the_past(turn, memory.incidents.zones(UNREPAIRED))
    busy_devices = {opening.device for opening in openings}.union(*(it.moved for it in memory.incidents))
    history.note_planned_switching(turn, memory.incidents.zones(), busy_devices)
    _end_sequences(turn, memory)
    for sent in memory.commands.review(turn, memory.devices):
        _follow_command(turn, memory, sent)
    _follow_reports(turn, memory)
    for device in openings.explain_lost_sources(turn, history):
        _follow_closing(turn, memory, device)
    openings.strike_off_the_live(network, history)
    _end_sequences(turn, memory)
    _notice_lost_units(turn, memory)
    _follow_fuses(turn, memory)
    for opening in openings:
        opening.evidence.gather(turn, opening, memory.faults, is_fault=opening.kind == "fault")


def _notice_silence(turn: Turn, memory: Memory) -> None:
    if max_age_s := turn.policy.max_status_age_s:
        for device in memory.devices.known.values():
            if device.heard_s is not None and not turn.before(device.heard_s + max_age_s):
                device.lose_sight(device.heard_s)


def _end_sequences(turn: Turn, memory: Memory) -> None:
    live = feeds(turn.network, memory.history.likely)
    for opening in memory.openings.end_sequences(turn):
        device = memory.devices[opening.device]
        is_seen_closed = device.gap_s is None and device.contacts.position == "closed" and not device.contacts.unsure
        for element in sorted(opening.evidence.standing(memory.faults, explaining=True) - opening.evidence.suspects):
            if is_seen_closed and not opening.lockout and turn.network.zones_of(element) <= live.keys():
                memory.faults.pass_off(turn, element)


def _follow_command(turn: Turn, memory: Memory, sent: Sent) -> None:
    network, history, name = turn.network, memory.history, sent.step.device
    memory.devices.flag(name)
    if sent.state != "done":
        history.count_as_outage(load for zone in sent.zones for load in network.zones[zone].loads)
        memory.openings.note_lost_close(turn, history, name, sent.zones)
        return
    before = history.likely
    energised = history.operate(turn, sent.step)
    if sent.step.purpose == "parallel":
        memory.loading.forget_meters(network, history.likely, name, turn.now_s)
    memory.loading.freeze(network, before, history.likely, sent.sent_s)
    memory.openings.spend(energised, sent.sent_s)
    memory.openings.strike_off_the_live(network, history)
    if sent.target == "closed":
        memory.openings.note_closing(turn, history, name, sent.sent_s)
    is_relief = memory.work.run is not None and memory.work.run.plan.kind == "relief"
    memory.incidents.note_move(turn, sent.step, sent.incident_id, energised=energised, is_relief=is_relief)
    memory.work.note_done(turn, sent)


def _follow_reports(turn: Turn, memory: Memory) -> None:
    """Closings come first, so that a tie and an opening that are heard of together darken nothing."""
    names = memory.devices.drain()
    trips = {name: memory.devices[name].contacts.read_trips() for name in names}
    for name in names:
        _follow_group(turn, memory, name)
        if not trips[name]:
            _follow_closing(turn, memory, name)
    for name in sorted(names, key=lambda name: (not trips[name], _opened(turn, memory, name).latest_s)):
        _follow_opening(turn, memory, name, trips[name])
    for name in names:
        if trips[name]:
            _follow_closing(turn, memory, name)
        memory.devices[name].end_gap()


def _follow_group(turn: Turn, memory: Memory, name: str) -> None:
    relay, group, sent = turn.network.grouped.get(name), memory.devices[name].group, memory.commands.sent.get(name)
    is_commanded = sent and sent.is_unsettled and (sent.step.action, sent.step.value) == ("group", group)
    if relay and group and group in relay.groups and not is_commanded:
        memory.history.set_group(name, group)


def _is_the_agents_doing(memory: Memory, name: str) -> bool:
    """If so, it is followed once the command is done."""
    sent = memory.commands.sent.get(name)
    return sent is not None and sent.is_unsettled and memory.devices[name].contacts.position == sent.target


def _has_contacts(network: Network, name: str) -> bool:
    return name in network.switches or name in network.loads or name in network.sources


def _never_stopped(turn: Turn, memory: Memory, name: str) -> bool:
    """Whether a unit that the agent started runs, and the report of its stop dates from while it was starting."""
    sent, contacts = memory.commands.sent.get(name), memory.devices[name].contacts
    if not (sent and sent.step.action == "start" and sent.state == "done" and contacts.position == "closed"):
        return False
    is_dark = turn.network.formers[name].zone not in feeds(turn.network, memory.history.likely)
    starting_until_s = sent.sent_s + turn.policy.operate_timeout_s
    return is_dark and any(it.began_s <= starting_until_s for it in memory.openings.open_at(name))


def _follow_closing(turn: Turn, memory: Memory, name: str) -> None:
    network, history, position = turn.network, memory.history, memory.devices[name].contacts.position
    can_close = _has_contacts(network, name) or name in network.capacitors or _never_stopped(turn, memory, name)
    if not can_close or _is_the_agents_doing(memory, name):
        return  # a unit that others start holds no island that the agent knows: it is a hold on its zone
    if name in network.capacitors:
        if position:
            history.set_capacitor(name, position)
        return
    is_closed = position == "closed" or (position is None and network.elements[name].normally_closed)
    if not is_closed or history.is_closed(network, name) or memory.fuses.covers(network, name):
        return
    reclosed_s = memory.devices[name].contacts.reclosed_s
    if any(loss.device == name and reclosed_s < loss.heard_s for loss in memory.openings.lost_sources()):
        return  # closed, but with no supply behind it
    memory.openings.source_is_back(name)
    before = history.likely
    history.close(turn, name)
    memory.loading.freeze(network, before, history.likely, turn.now_s)
    memory.openings.strike_off_the_live(network, history)
    memory.openings.note_closing(turn, history, name)
    if not any(opening.is_explained for opening in memory.openings.open_at(name)):
        _notify_move(turn, name, "closed")


def _opened(turn: Turn, memory: Memory, name: str) -> Stamp:
    return memory.devices[name].contacts.opened or Stamp(turn.now_s, turn.now_s)


def _follow_opening(turn: Turn, memory: Memory, name: str, trips: list[TripReport]) -> None:
    network, history, openings, device = turn.network, memory.history, memory.openings, memory.devices[name]
    if not (_has_contacts(network, name) or name in history.likely.running or (trips and openings.open_at(name))):
        return
    is_open = device.contacts.position == "open" and not _is_the_agents_doing(memory, name)
    trips = [trip for trip in trips if is_open or trip.lockout or trip.cause != "loss-of-source"]
    has_opened = history.is_closed(network, name) and (is_open or bool(trips))
    if not (has_opened or trips):
        return
    stamp = trips[0].stamp if trips else _opened(turn, memory, name)
    stuck = [it.device for it in openings if memory.devices[it.device].contacts.is_extent_unknown]
    area = openings.area_of(turn, history, name, stamp.latest_s, stuck)
    if has_opened:
        before = history.likely
        was_found_open = device.contacts.was_found_open and not trips
        # A gateway may stamp a report anew, so the load may have been dark since the gap began.
        dark_s = stamp.latest_s if device.gap_s is None else min(stamp.latest_s, device.gap_s)
        history.open(turn, name, dark_s, was_found_open=was_found_open)
        memory.loading.freeze(network, before, history.likely, dark_s)
        if not openings.open_at(name):
            stamp = stamp if trips else replace(stamp, ts_s=min(stamp.ts_s, dark_s))
            openings.note_opening(turn, history, name, area, stamp)
            openings.doubt_the_dark(name, stuck)
        if not trips:
            _notify_move(turn, name, "stopped" if name in network.formers else "opened")
    for trip in trips:
        openings.note_trip(turn, history, name, area, trip)


def _notice_lost_units(turn: Turn, memory: Memory) -> None:
    for opening in memory.openings:
        is_lost = opening.is_unit and opening.kind == "deliberate"
        grace_s = max(UNIT_GRACE_S, turn.policy.settle_s)
        if is_lost and not opening.follows_lost_close and not turn.before(opening.heard_s + grace_s):
            memory.openings.lose_unit(opening)
            if not memory.devices[opening.device].unavailable.is_set:  # else it will say when it is available again
                memory.commands.lock(opening.device, "has stopped by itself")


def _follow_fuses(turn: Turn, memory: Memory) -> None:
    network, history, openings = turn.network, memory.history, memory.openings
    for fuse in memory.fuses.no_longer_blown(turn, history, memory.faults, openings, memory.devices):
        before = history.likely
        for pole in network.switches[fuse].poles:
            history.close(turn, pole)
        memory.loading.freeze(network, before, history.likely, turn.now_s)
        openings.take_on_fused(network, history, fuse)
    for fuse, at_s in memory.fuses.newly_blown(turn, history, memory.faults, openings, memory.devices):
        before = history.likely
        for pole in network.switches[fuse].poles:
            history.open(turn, pole, at_s, was_found_open=False)
        memory.loading.freeze(network, before, history.likely, at_s)


def _notify_move(turn: Turn, name: str, verb: str) -> None:
    turn.notify("moved-by-others", f"{name} has {verb} without a command from the agent.", name)
