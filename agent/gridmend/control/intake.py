"""Take in one message from the field. Most change nothing, and those cost no work on the network."""

from collections.abc import Container
from dataclasses import replace
from enum import Enum

from gridmend.control.devices import MAX_TRIP_AGE_S
from gridmend.control.loading import measured_loading
from gridmend.control.memory import Memory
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
)


class News(Enum):
    NONE = "nothing has changed"
    NOTED = "it is remembered, but no decision follows"
    DECISIVE = "the agent must think again"


def take(turn: Turn, memory: Memory, message: FieldMessage, retained: bool) -> News:
    if message.topic == "voltage-status":
        return News.NONE
    if not any(message.device in group for group in _senders(turn.network, message)):
        raise RefusedError(f"the site has no device {message.device!r} that could send {message.topic}")
    match message:
        case SwitchStatus() | TapStatus() | DerStatus():
            return _take_status(turn, memory, message)
        case Measurement():
            return _take_measurement(turn, memory, message)
        case SwitchTrip():
            changed = _take_trip(turn, memory, message, retained)
        case FaultLocation():
            changed = _take_location(turn, memory, message)
        case FaultIndicator():
            changed = turn.now_s - message.ts_s <= MAX_TRIP_AGE_S and memory.faults.take_flag(turn, message)
            if changed and not any(opening.trip for opening in memory.outages.openings.values()):
                return News.NOTED
        case Ack():
            changed = _take_ack(turn, memory, message)
    return News.DECISIVE if changed else News.NONE


def _senders(network: Network, message: FieldMessage) -> tuple[Container[str], ...]:
    match message:
        case SwitchStatus():
            return network.switches, network.loads, network.capacitors, network.regulators, network.sources
        case SwitchTrip():
            return network.switches, network.loads, network.formers, network.sources
        case TapStatus():
            return (network.regulators,)
        case DerStatus():
            return (network.ders,)
        case Measurement() | FaultIndicator():
            return (network.branches,)
    return (network.elements,)


def _take_status(turn: Turn, memory: Memory, status: SwitchStatus | TapStatus | DerStatus) -> News:
    name, device = status.device, memory.device(status.device)
    if isinstance(status, SwitchStatus):
        changed = device.take_switch_status(status, turn.now_s)
        # After a gap, only a report that is the newest, or agrees with it, shows where the device is.
        is_current = status.state is not None and (device.unsure or status.state == device.position)
    elif isinstance(status, TapStatus):
        changed, is_current = device.take_tap_status(status), status.tap in (None, device.tap)
    else:
        changed = device.take_der_status(status) | _watch_unit(turn, memory, status)
        is_current = status.running is None or status.running == (device.position == "closed")
        changed |= is_current and _may_have_islanded(turn.network, memory, status)
    was_silent = device.heard_s is None
    is_heard = is_current and device.hear(status.ts_s, turn.now_s, turn.policy.max_status_age_s)
    sent = memory.sent.get(name)
    if changed or (is_heard and was_silent) or (sent and sent.is_unsettled):
        memory.unreconciled.add(name)
        return News.DECISIVE
    return News.NOTED if is_heard else News.NONE


def _may_have_islanded(network: Network, memory: Memory, status: DerStatus) -> bool:
    """Whether a unit that was following the grid says that it still runs, now that its zone is dark."""
    likely = memory.outages.likely
    if not status.running or status.device not in network.formers or status.device in likely.running:
        return False
    return bool(likely.restorable or memory.outages.openings) and (
        network.formers[status.device].zone not in feeds(network, likely)
    )


def _watch_unit(turn: Turn, memory: Memory, status: DerStatus) -> bool:
    if status.p_kw is None or status.device not in memory.outages.likely.running:
        return False
    reported_kw = memory.device(status.device).p_max_kw
    ratings = Snapshot(p_max_kw={} if reported_kw is None else {status.device: reported_kw})
    limit_kw = ratings.former_limit_kw(turn.network, status.device)
    return memory.meters.watch(status.device, status.p_kw / max(limit_kw, 1.0))


def _take_measurement(turn: Turn, memory: Memory, message: Measurement) -> News:
    network, meters, outages = turn.network, memory.meters, memory.outages
    is_watched = memory.work.run is not None and meters.is_newest(message)
    has_crossed = is_watched and meters.watch(message.device, measured_loading(network, message))
    is_kept = message.device in network.switches and meters.keep(message)
    if is_kept and meters.before_outage and message.ts_s < meters.before_outage.now_s:
        outages.likely = meters.scaled(network, outages.likely, meters.before_outage)
        return News.DECISIVE
    return News.DECISIVE if has_crossed else News.NOTED if is_kept else News.NONE


def _take_trip(turn: Turn, memory: Memory, trip: SwitchTrip, retained: bool) -> bool:
    if retained:
        raise RefusedError("a retained trip starts nothing")
    device = memory.device(trip.device)
    if not device.take_trip(trip, turn.now_s):
        return False
    if trip.cause != "loss-of-source":
        device.hear(trip.ts_s, turn.now_s, turn.policy.max_status_age_s)
    elif trip.device not in turn.network.switches:  # a source or unit has no contacts that could stay closed
        device.take_position("open", max(trip.ts_s, device.stamp("position")), device.last_trip)
    memory.unreconciled.add(trip.device)
    return True


def _take_location(turn: Turn, memory: Memory, message: FaultLocation) -> bool:
    if not memory.faults.take_location(turn, message):
        return False
    if message.state == "cleared":
        normal = feeds(turn.network, Snapshot())
        for name, device in memory.devices.items():
            sources = {normal[zone].source for zone in turn.network.zones_of(name) if zone in normal}
            if device.trip and device.trip.at_s <= message.ts_s and message.device in (name, *sources):
                source_is_back(turn, memory, name)
        if not memory.faults.outstanding and memory.faults.named("repaired"):
            memory.outages.count_restored_as_healthy(turn.now_s)
            memory.work.plan_owed = False
    return True


def source_is_back(turn: Turn, memory: Memory, name: str) -> bool:
    """End a loss of source, if this device has reported one."""
    device = memory.device(name)
    if not device.trip or not device.has_dead_supply:
        return False
    if name in turn.network.sources:
        device.take_position("closed", max(device.stamp("position"), turn.now_s), "back")
    device.trip, device.flags_are_spent = None, device.position == "open"
    if opening := memory.outages.openings.get(name):
        opening.trip = opening.trip and replace(opening.trip, cause="fault")  # an ordinary tripped device from now on
    memory.unreconciled.add(name)
    return True


def _take_ack(turn: Turn, memory: Memory, ack: Ack) -> bool:
    sent = memory.sent.get(ack.device)
    if sent is None or sent.command_id != ack.command_id or not sent.take_ack(turn, ack, memory.device(ack.device)):
        return False
    memory.unreconciled.add(ack.device)
    return True
