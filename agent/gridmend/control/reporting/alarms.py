"""The conditions that need an operator. Each is announced once when it begins and once when it ends."""

from collections.abc import Iterator

from gridmend.control.facts.clocks import TOLERANCE_S
from gridmend.control.memory import Status
from gridmend.control.reasons.causes import verdict
from gridmend.control.reasons.observed import is_out_of_sight
from gridmend.control.reasons.picture import Picture
from gridmend.control.reporting.figures import normal_kw
from gridmend.control.reporting.phase import WORKING
from gridmend.control.trips.locating import RECLOSING_S
from gridmend.grid.banks import split_banks
from gridmend.grid.laterals import laterals
from gridmend.grid.relays import UNKNOWN_GROUP
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import Alarm

MAX_NAMES = 3
_WITHOUT_THE_FIELD = (
    "journal-failed",
    "second-agent",
    "claim-lost",
    "state-missing",
    "model-changed",
    "invariant-broken",
    "gave-up",
    "loop-closed",
)

Condition = tuple[str, str | None, str]  # code, device, text


def review(picture: Picture, status: Status) -> dict[str, Alarm]:
    """The alarms that stand. In a gap, those that rest on the field stay as they were."""
    turn, was = picture.turn, picture.memory.alarms
    conditions, alarms = list(_of_the_agent(picture)), {}
    if picture.memory.link.state == "up":
        conditions += [*_of_devices(picture), *_of_trips(picture), *_of_hazards(picture), *_of_load(picture, status)]
    else:
        alarms = {key: alarm for key, alarm in was.items() if alarm.code not in _WITHOUT_THE_FIELD}
    for code, device, text in sorted(conditions, key=lambda condition: f"{condition[0]}/{condition[1]}"):
        key = f"{code}/{device}"
        if key not in was and key not in alarms:
            turn.notify(code, text, device)
        alarms[key] = Alarm(
            code=code, device=device, text=text, since=was[key].since if key in was else timestamp(turn.now_s)
        )
    for key in sorted(was.keys() - alarms.keys()):
        turn.notify("alarm-cleared", f"No longer so ({was[key].code}): {was[key].text}", was[key].device)
    return alarms


def _of_the_agent(picture: Picture) -> Iterator[Condition]:
    stops, work = picture.memory.stops, picture.memory.work
    for code, reason in stops.inhibits.items():
        yield code, None, f"No command will be sent: {reason}"
    for name, what in stops.unmapped.items():
        text = f"The model no longer has {name}, which has a {what}. No command will be sent until it is released."
        yield "model-changed", name, f"{text} First report the {what} again under its new name."
    if stops.broken:
        yield "invariant-broken", None, f"No command will be sent, as {stops.broken}. `resume` tries again."
    if stops.missing_state:
        cure = "Check the faults, tags, locks and mode against the field, then `resume`."
        yield "state-missing", None, f"No command will be sent: {stops.missing_state}. {cure}"
    if (loop := work.loop) and (loop.undo_attempts or not work.live_run or stops.inhibits):
        text = f"A loop through {loop.closing} and {loop.opening} may be closed. If the agent cannot, OPEN ONE OF THEM."
        yield "loop-closed", loop.closing, text
    if work.gave_up:
        yield "gave-up", None, f"The agent has stopped, as {work.gave_up}. `resume` tries again."


def _of_devices(picture: Picture) -> Iterator[Condition]:
    turn, memory, network = picture.turn, picture.memory, picture.network
    for name, lock in memory.commands.locks.items():
        yield "device-locked", name, f"{name} {lock}, and is out of use until it is released."
    for name, group in picture.observed.groups.items():
        if group == UNKNOWN_GROUP and memory.devices[name].heard_s is not None:
            yield "group-unknown", name, f"The setting group of {name} is not known, so plans must be safe in each."
    for sent in memory.commands.in_doubt:
        if not turn.before(sent.doubted_s + 1):
            name = sent.step.device
            yield "position-unknown", name, f"It is not known whether {name} carried out `{sent.step.action}`."
    for name, lags_s in memory.clocks.lags_s.items():
        topic, lag_s = min(lags_s.items())
        way = (
            "before it arrives: its clock is slow, or its gateway batches for longer than stated"
            if lag_s > 0
            else "after it arrives"
        )
        yield "clock-skew", name, f"A `{topic}` of {name} is dated {abs(lag_s):,.0f} s {way}."
    doubted = picture.observed.positions.keys() | picture.observed.blocked.keys()
    if lost := [name for name in sorted(doubted) if is_out_of_sight(network, memory, name)]:
        more = f" and {len(lost) - MAX_NAMES} more" * (len(lost) > MAX_NAMES)
        yield "telemetry-lost", None, f"The state of {', '.join(lost[:MAX_NAMES])}{more} is not known."
    run = memory.work.live_run
    for bank in split_banks(network, picture.observed):
        is_moving = run and run.status == "executing" and any(it.device in bank.poles for it in run.plan.steps)
        if not is_moving and not turn.before(memory.history.disturbed_s + turn.news_timeout_s):
            text = f"The bank of {bank.name} is open on some phases only. What it feeds may be on too few phases."
            yield "bank-split", bank.name, text
    if why := memory.work.failed_approval:
        yield "approval-needed", None, f"{why}. It only isolates: THE REST NEEDS A NEW APPROVAL."


def _of_trips(picture: Picture) -> Iterator[Condition]:
    turn, memory = picture.turn, picture.memory
    for opening in memory.openings:
        name, code = opening.device, verdict(memory, opening)[0]
        entry = opening.entries(picture.network, memory.history)[0]  # what `release` must name
        if opening.is_explained or not (opening.is_open or opening.zones):
            continue
        if opening.lockout and opening.is_open and (opening.kind == "fault" or opening.has_dead_supply):
            yield "lockout", name, f"{name} has {'lost its source' if opening.has_dead_supply else 'locked out'}."
        if code == "too-old":
            yield "trip-too-old", entry, f"The trip of {name} was old when it was reported. Release it to restore."
        elif code == "reclosing" and not turn.before(opening.heard_s + RECLOSING_S):
            yield "reclose-incomplete", name, f"{name} has tripped, and has neither reclosed nor locked out."
        elif code == "not-located" and not turn.before(opening.heard_s + turn.news_timeout_s):
            yield "trip-not-located", entry, f"{name} has tripped, and no fault is located in what is still dark."
    for name in picture.unknown_extents:
        contacts = memory.devices[name].contacts
        # A lockout flag may come a moment before the position.
        if contacts.single_pole or not turn.before(contacts.lockout_heard_s + TOLERANCE_S + turn.delay_s):
            what = "has only some poles open" if contacts.single_pole else "has locked out, and does not show open"
            yield "outage-extent-unknown", name, f"{name} {what}. Nothing below it will be switched."


def _of_hazards(picture: Picture) -> Iterator[Condition]:
    turn, memory, network = picture.turn, picture.memory, picture.network
    in_incidents = {cause for incident in memory.incidents for cause in incident.causes}
    for element in memory.faults.standing:
        is_live = not network.zones_of(element).isdisjoint(picture.live)
        is_due = not turn.before(memory.faults.known[element].since_s + turn.news_timeout_s)
        if fuse := memory.fuses.behind(network, element):
            yield "fuse-blown", element, f"The fault on {element} has tripped nothing, so the fuse on {fuse} has blown."
        elif is_live and is_due:
            yield "fault-on-live-zone", element, f"A fault is reported on {element}, which is live."
        elif is_due and element not in in_incidents:
            yield "fault-without-trip", element, f"A fault is reported on {element}, and explains no lockout."
    for switch, zone, is_live, until_s in picture.mismatches:
        if not turn.before(until_s):
            found, due = ("live", "dark") if is_live else ("dead", "live")
            yield (
                "voltage-unexpected",
                switch,
                f"{switch} finds zone {network.zones[zone].name} {found}, and it should be {due}.",
            )
    for hold in picture.coded("unit-running"):
        if hold.until_s is None:
            yield "unit-running", hold.device, f"{hold.text}, and its zone has no supply from the grid."


def _left_dark(picture: Picture, status: Status) -> Iterator[Condition]:
    """Raised when the agent is at rest. It stands through further tries, so that it is announced only once."""
    memory, network = picture.memory, picture.network
    is_at_rest = status.phase in ("restored", "held", "locating")
    standing = [alarm.text for alarm in memory.alarms.values() if alarm.code == "load-left-dark"]
    if not (is_at_rest or standing):
        return
    tripped = {load for it in memory.openings if it.kind != "deliberate" and not it.is_cycling for load in it.loads}
    alarmed = picture.zones_with("faulted", "repaired", "not-located", "too-old")  # those have alarms of their own
    alarmed.update(*[laterals(network).of_host.get(zone, ()) for zone in picture.zones_with("faulted", "repaired")])
    loads = {load for load in tripped if network.loads[load].zone not in alarmed}
    text = f"{normal_kw(picture, loads):,.0f} kW is dark outside any faulted zone."
    if loads and (is_at_rest or text in standing):
        yield "load-left-dark", None, text


def _of_load(picture: Picture, status: Status) -> Iterator[Condition]:
    turn, memory, network, snapshot = picture.turn, picture.memory, picture.network, picture.observed
    if loads := memory.history.stranded:
        since_s = min(snapshot.dark_since[load] for load in loads)
        if not (status.phase in WORKING and turn.before(since_s + turn.policy.max_transfer_s)):
            kw = normal_kw(picture, loads)
            yield "healthy-load-dark", None, f"{kw:.0f} kW of healthy load was cut off to be moved, and is still dark."
    yield from _left_dark(picture, status)
    for name, loading in memory.loading.overloads.items():
        if name not in network.formers:
            yield "overload", name, f"{name} is measured at {loading:.0%} of its limit."
    if overload := memory.advice.overload:
        yield "overload-foreseen", None, f"The power flow shows {overload}."
    for unit in sorted(snapshot.running):
        island = [zone for zone, feed in picture.live.items() if feed.source == unit]
        fed = [
            load
            for zone in island
            for load in network.zones[zone].loads
            if snapshot.position(network, load) == "closed"
        ]
        limit_kw = snapshot.former_limit_kw(network, unit)
        if unit in memory.loading.overloads or normal_kw(picture, fed) > limit_kw:
            yield "unit-overloaded", unit, f"The island of {unit} needs more than the {limit_kw:.0f} kW it can give."
