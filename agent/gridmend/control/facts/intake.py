"""Take in one message from the field. Most change nothing, and those cost no work on the network."""

from collections.abc import Container
from enum import Enum

from gridmend.control.effects import Dropped
from gridmend.control.facts.clocks import Stamp
from gridmend.control.facts.devices import Status
from gridmend.control.memory import Memory
from gridmend.control.trips.loading import measured_loading
from gridmend.control.turn import RefusedError, Turn
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds
from gridmend.messages.inbound import (
    Ack,
    DerStatus,
    FaultIndicator,
    FaultLocation,
    FieldMessage,
    Measurement,
    SwitchStatus,
    SwitchTrip,
    TapStatus,
    VoltageStatus,
)


class News(Enum):
    NONE = "nothing has changed"
    NOTED = "it is remembered, but no decision follows"
    DECISIVE = "the agent must think again"


def take(turn: Turn, memory: Memory, message: FieldMessage, retained: bool) -> News:
    if not any(message.device in group for group in _senders(turn.network, message)):
        raise RefusedError(f"the site has no device {message.device!r} that could send {message.topic}")
    if retained and isinstance(message, SwitchTrip):
        raise RefusedError("a retained trip starts nothing")
    # A gateway that has just connected sends its statuses with the times at which they last changed.
    is_stored = retained or (message.retain and memory.link.state != "up")
    clocks, stamp = memory.clocks, memory.clocks.stamp(message, turn.now_s, is_stored=is_stored, batch_s=turn.delay_s)
    if stamp.is_refused:
        turn.effects.append(Dropped(f"its ts is {-stamp.lag_s:.0f} s in the future, so only what it forbids counts"))
    if isinstance(message, Measurement):  # they are many, and a repeat does no harm
        news = _take_measurement(turn, memory, message, stamp)
        return News.DECISIVE if clocks.compare(message, stamp, is_news=False) else news
    if clocks.is_repeat(message):
        return _take_repeat(turn, memory, message, stamp)
    news, shows_clock = _take_new(turn, memory, message, stamp)
    if (shows_clock or stamp.is_ahead) and clocks.compare(message, stamp, is_news=news is News.DECISIVE):
        news = News.DECISIVE
    clocks.remember(message, is_journalled=news is not News.NONE)
    return news


def _senders(network: Network, message: FieldMessage) -> tuple[Container[str], ...]:
    match message:
        case SwitchStatus() if message.tagged is None or message.state:
            return network.switches, network.loads, network.capacitors, network.regulators, network.sources
        case SwitchTrip():
            return network.switches, network.loads, network.formers, network.sources
        case VoltageStatus():
            return (network.switches,)
        case TapStatus():
            return (network.regulators,)
        case DerStatus():
            return (network.ders,)
        case Measurement() | FaultIndicator():
            return (network.branches,)
    return (network.elements,)  # a tag can hang on anything


def _take_repeat(turn: Turn, memory: Memory, message: FieldMessage, stamp: Stamp) -> News:
    """A repeat is no news. After a gap, that of the newest status shows that nothing has moved."""
    device = memory.devices[message.device]
    if isinstance(message, VoltageStatus) and all(side.reported_s <= message.ts_s for side in device.sides.values()):
        return News.DECISIVE if memory.devices.touch(message.device).take_voltage(message, stamp) else News.NONE
    if isinstance(message, Status) and device.heard_s is None and message.ts_s >= device.contacts.reported_s:
        return _hear(turn, memory, message, stamp)
    return News.NONE


def _take_new(turn: Turn, memory: Memory, message: FieldMessage, stamp: Stamp) -> tuple[News, bool]:
    """Also returns whether its time should be that of its arrival: a gateway may repeat a value with its old time."""
    match message:
        case SwitchStatus() | TapStatus() | DerStatus():
            return _take_status(turn, memory, message, stamp)
        case VoltageStatus():
            changed = memory.devices.touch(message.device).take_voltage(message, stamp)
        case SwitchTrip():
            changed = _take_trip(turn, memory, message, stamp)
        case FaultLocation():
            changed = take_location(turn, memory, message, stamp)
        case FaultIndicator():
            awaited_s = memory.openings.awaits_evidence_since(turn.network, message.device)
            changed = memory.faults.take_flag(message, stamp, awaited_s)
            if changed and awaited_s is None:
                return News.NOTED, message.seen
        case Ack():
            changed = memory.commands.take_ack(turn, message, stamp, memory.devices)
    return News.DECISIVE if changed else News.NONE, changed or abs(stamp.lag_s) < abs(stamp.known_lag_s)


def _take_status(turn: Turn, memory: Memory, status: Status, stamp: Stamp) -> tuple[News, bool]:
    name, device = status.device, memory.devices.touch(status.device)
    before, was_heard, last_s = device.summary(), device.heard_s is not None, device.contacts.reported_s
    showed_lockout = device.contacts.shows_lockout
    device.take_status(status, stamp)
    changed = device.summary() != before
    if isinstance(status, DerStatus):
        changed |= _watch_unit(turn, memory, status, stamp)
    elif showed_lockout and not device.contacts.shows_lockout and device.contacts.position == "closed":
        memory.source_is_back(turn, name)
    news = _hear(turn, memory, status, stamp)
    if changed or memory.commands.is_unsettled(name):
        memory.devices.flag(name)
        news = News.DECISIVE
    # The first report after a silence may be from long ago. If it is too old to count, that needs saying all the same.
    is_in_touch = was_heard or (device.heard_s is None and device.agrees_with(status))
    return news, status.ts_s < last_s or (is_in_touch and (changed or status.ts_s > last_s + 1))


def _hear(turn: Turn, memory: Memory, status: Status, stamp: Stamp) -> News:
    device = memory.devices.touch(status.device)
    was_silent = device.heard_s is None
    if not (device.agrees_with(status) and device.hear(stamp.corrected_s, turn.now_s, turn.policy.max_status_age_s)):
        return News.NONE
    if not was_silent:
        return News.NOTED
    memory.devices.flag(status.device)
    return News.DECISIVE


def _watch_unit(turn: Turn, memory: Memory, status: DerStatus, stamp: Stamp) -> bool:
    """Returns whether it runs on in the dark, or its island's overload began or ended."""
    network, name, history = turn.network, status.device, memory.history
    device, zone = memory.devices.touch(name), network.ders[name].zone
    if name in history.likely.running:
        ratings = Snapshot(p_max_kw={} if device.p_max_kw is None else {name: device.p_max_kw})
        limit_kw = max(ratings.former_limit_kw(network, name), 1.0)
        return status.p_kw is not None and memory.loading.watch(name, status.p_kw / limit_kw)
    may_be_dark = memory.link.state != "up" or zone not in feeds(network, history.likely)
    if not (status.running and may_be_dark) or (memory.link.state == "up" and history.ran_in_the_dark(zone, device)):
        return False
    device.note_running(stamp)
    return True


def _take_measurement(turn: Turn, memory: Memory, message: Measurement, stamp: Stamp) -> News:
    network, loading = turn.network, memory.loading
    if stamp.is_refused or memory.work.loop:  # round a loop, no meter sees the load of its own zones
        return News.NONE
    is_watched = (memory.work.run is not None or turn.policy.hold_hours > 0) and loading.is_newest(
        message.device, stamp
    )
    has_crossed = is_watched and loading.watch(message.device, measured_loading(network, message))
    is_kept = message.device in network.switches and loading.keep(message, stamp)
    if has_crossed or (is_kept and loading.take_late(network, stamp)):
        return News.DECISIVE
    return News.NOTED if is_kept else News.NONE


def _take_trip(turn: Turn, memory: Memory, trip: SwitchTrip, stamp: Stamp) -> bool:
    device = memory.devices.touch(trip.device)
    device.contacts.take_trip(trip, stamp, is_switch=trip.device in turn.network.switches)
    if trip.cause != "loss-of-source" and not trip.single_pole:
        device.hear(stamp.latest_s, turn.now_s, turn.policy.max_status_age_s)
    if trip.device in turn.network.formers:
        device.runs.take(False, stamp)
    memory.devices.flag(trip.device)
    return True


def take_location(turn: Turn, memory: Memory, message: FaultLocation, stamp: Stamp) -> bool:
    network = turn.network
    awaited_s = memory.openings.awaits_evidence_since(network, message.device)
    changed = memory.faults.take_location(turn, message, stamp, awaited_s)
    if message.state == "cleared" and not stamp.is_ahead:
        normal = feeds(network, Snapshot())
        for loss in memory.openings.lost_sources():
            sources = {normal[zone].source for zone in network.zones_of(loss.device) if zone in normal}
            if message.device in (loss.device, *sources) and stamp.earliest_s >= loss.at_s:
                changed |= memory.source_is_back(turn, loss.device)
    return changed
