"""The one way out for a command. Each needs a permit, the interlocks and a verified power flow.

The shell then stores it in the journal before it is published.
"""

from typing import Literal, NamedTuple

from gridmend.control.reasons.picture import Picture
from gridmend.control.reasons.reason import Reason
from gridmend.control.switching import sequence
from gridmend.control.switching.run import Run
from gridmend.control.switching.work import Aim
from gridmend.control.trips.areas import area_below
from gridmend.control.turn import InvariantError, Turn
from gridmend.grid import interlocks
from gridmend.grid.banks import is_split
from gridmend.grid.loops import is_in_a_loop
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds
from gridmend.grid.transitions import operate
from gridmend.grid.wiring import wiring
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import Command

CALM_S = 1.0  # after others have moved something, for the rest of their news; never more than `settle_s`
CHECK_LASTS_S = 2.0
LOAD_GROWTH = 1.05  # a zone whose load has grown by more since the plan was verified calls for another check

Activity = Literal["stopped", "awaiting-isolation", "planning", "awaiting-approval", "switching", "cooling"]


class Wait(NamedTuple):
    activity: Activity
    reason: str
    until_s: float | None = None


def aim_of(run: Run) -> Aim:
    return "return-to-normal" if run.plan.kind == "return-to-normal" else "restoration"


def send_next(picture: Picture, run: Run, before: Snapshot) -> Wait | None:
    """Send the plan's next step from this state, or say what it waits for."""
    turn, memory, step = picture.turn, picture.memory, run.remaining[0]
    after = operate(turn.network, before, step.device, step.action, step.value)
    if why := _why_forbidden(picture, run, before, after):
        raise InvariantError(f"`{step.action} {step.device}` came to the gate, though {why}")
    lasts_s, loop_s = turn.policy.ack_timeout_s, turn.network.site.closed_transition.max_loop_s
    if breaks_loop := _breaks_loop(
        picture, run
    ):  # the states on both sides of a loop are verified, so it waits for nothing
        lasts_s = min(lasts_s, loop_s)
    elif wait := _what_it_waits_for(picture, run, before, after):
        return wait
    memory.work.note_sent(turn, run, before, after)
    command_id = turn.new_id("c")
    command = Command(
        ts=timestamp(turn.now_s),
        id=command_id,
        command_id=command_id,
        plan_id=run.plan_id,
        step=run.sent,
        device=step.device,
        action=step.action,
        value=step.value,
        expires_at=timestamp(turn.now_s + lasts_s),
        epoch=turn.ids.epoch,
    )
    zones = area_below(turn.network, memory.history, step.device) if step.action in ("close", "start") else {}
    memory.commands.record(turn, command, step, memory.devices[step.device], zones, run.incident_id)
    if breaks_loop:
        memory.commands.cut_short(step.device, turn.now_s + loop_s)
    turn.effects.append(command)
    return None


def _breaks_loop(picture: Picture, run: Run) -> bool:
    loop, step = picture.memory.work.loop, run.remaining[0]
    if not (loop and loop.run.plan_id == run.plan_id and step.action == "open"):
        return False
    return step.device in (loop.closing, loop.opening) and is_in_a_loop(picture.network, picture.observed, step.device)


def _what_it_waits_for(picture: Picture, run: Run, before: Snapshot, after: Snapshot) -> Wait | None:
    for wait in (*_timed_waits(picture, run, before, after), *_dead_before_close(picture, run, before, after)):
        if wait.until_s is not None and picture.turn.before(wait.until_s):
            return wait
    return _ask_for_check(picture, run, before) if _needs_check(picture.turn, run, before, after) else None


def _energised(picture: Picture, before: Snapshot, after: Snapshot, *, unknown: bool) -> set[int]:
    was, now = (feeds(picture.network, state, unknown=unknown) for state in (before, after))
    return now.keys() - was.keys()


def _why_forbidden(picture: Picture, run: Run, before: Snapshot, after: Snapshot) -> str | None:
    """The dispatcher has ruled all of these out. They are checked again here, where nothing can go round them."""
    memory, step, aim = picture.memory, run.remaining[0], aim_of(run)
    network, breaks_loop = picture.network, _breaks_loop(picture, run)
    is_half_made = breaks_loop or run.undoing or memory.history.stranded or is_split(network, before, step.device)
    orders, is_recovering = memory.orders, run.status == "executing" and bool(is_half_made)
    is_allowed = orders.mode != "off" and (run.is_next_step_approved or not picture.needs_approval(run.plan))
    zones = _energised(picture, before, after, unknown=False) & picture.dark
    checks = {
        "the agent is not free to act": memory.link.state != "up" or memory.why_inhibited(),
        "another command has no answer": memory.commands.outstanding,
        "operators have not allowed it": not is_recovering and (orders.paused_by or run.aborted_by or not is_allowed),
        "it is a crew's to move": step.device not in network.remote,
        "a zone has no permit": zones.difference(*(permit.zones for permit in picture.permits(aim))),
        "a zone is held": any(hold.until_s is None and hold.zones & zones for hold in picture.holds(aim)),
    }
    failed = next((why for why, fails in checks.items() if fails), None)
    if breaks_loop:  # rule 2 outranks rule 5, should the other switch have opened unseen
        return failed or picture.observed.why_inoperable(network, step.device)
    return failed or interlocks.refusal(network, before, step.device, step.action, step.value, step.then_open)


def _timed_waits(picture: Picture, run: Run, before: Snapshot, after: Snapshot) -> list[Wait]:
    network, memory, step = picture.network, picture.memory, run.remaining[0]
    policy, history = network.site.policy, memory.history
    calm = Wait("switching", "for the field to come to rest", history.disturbed_s + min(CALM_S, policy.settle_s))
    if run.only_isolates:
        # A breaker that has lost its source may have opened by itself, or be in the dead time of one above it.
        news = [_until_it_ends(hold) for hold in picture.coded("awaiting-news") if hold.device == step.device]
        return [calm, *news] if memory.openings.open_at(step.device) else []
    if is_split(network, before, step.device):  # its load is on too few phases until this pole has moved
        return []
    held_s = history.energised_s + policy.settle_s + picture.turn.delay_s
    waits = [Wait("switching", "to see that the last close holds", held_s), calm]
    for element in memory.faults.standing:
        if not picture.live.keys().isdisjoint(network.zones_of(element)):
            until_s = memory.faults.known[element].since_s + picture.turn.news_timeout_s
            waits.append(Wait("switching", f"for protection to clear the fault on {element}", until_s))
    if (step.wait_s or sequence.picks_up(before, after)) and run.checked_step != run.sent:
        waits.append(Wait("cooling", "for cold load to decay", sequence.earliest_s(network, run, before)))
    return waits


def _until_it_ends(hold: Reason) -> Wait:
    return Wait("switching", f"as {hold.text}", hold.until_s)


def _dead_before_close(picture: Picture, run: Run, before: Snapshot, after: Snapshot) -> list[Wait]:
    """Close only from live onto dead. What does not end in time becomes a hold, and voids the plan."""
    step = run.remaining[0]
    zones = _energised(picture, before, after, unknown=False) | _energised(picture, before, after, unknown=True)
    waits = [_until_it_ends(hold) for hold in picture.holds(aim_of(run)) if hold.zones & zones]
    for switch, zone, is_live, until_s in picture.mismatches if step.action == "close" else ():
        if not picture.network.zones_of(step.device).isdisjoint({zone} if is_live else picture.fed_through({zone})):
            waits.append(Wait("switching", f"for the voltage at {switch} to be as it should", until_s))
    return waits


def _needs_check(turn: Turn, run: Run, before: Snapshot, after: Snapshot) -> bool:
    if run.only_isolates:
        return False
    if run.verified_for != wiring(turn.network, before):
        return True
    if run.undoing or (run.checked_step == run.sent and turn.now_s - run.checked_s <= CHECK_LASTS_S):
        return False
    late_s = turn.now_s - run.origin_s - run.remaining[0].at_s - run.allowance_s
    commits_to_more = sequence.picks_up(before, after) or sequence.stranded(after) > sequence.stranded(before)
    commits_to_more |= run.remaining[0].then_open is not None
    is_colder = late_s > 0 and sequence.has_gone_colder(turn.network, before, late_s)
    zones = before.load_scale.keys() | run.load_scale.keys()
    has_grown = any(before.load_scale.get(zone, 1.0) > LOAD_GROWTH * run.load_scale.get(zone, 1.0) for zone in zones)
    return commits_to_more and (is_colder or has_grown)


def _ask_for_check(picture: Picture, run: Run, before: Snapshot) -> Wait:
    turn, work = picture.turn, picture.memory.work
    if not work.question and not work.is_spent():
        if turn.before(work.ask_after_s):
            return Wait("switching", "to try the planner again", work.ask_after_s)
        work.ask(turn, before, picture.scope, aim_of(run), sequence.retimed(turn.network, run.remaining))
    if work.gave_up:
        return Wait("stopped", work.gave_up)
    return Wait("switching", "for the plan to be checked against the present state")
