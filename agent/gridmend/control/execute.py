"""Send the next step of the live plan, once nothing speaks for waiting."""

from dataclasses import replace
from typing import NamedTuple

from gridmend.control import picture, runs, sequence
from gridmend.control.commands import Sent
from gridmend.control.memory import Memory, Run, Transfer
from gridmend.control.sequence import Rehearsal
from gridmend.control.turn import Turn
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import Command

CALM_S = 1.0  # after others have moved something, for the rest of their news; never more than `settle_s`
CHECK_LASTS_S = 2.0


class Wait(NamedTuple):
    reason: str
    until_s: float | None = None


def advance(turn: Turn, memory: Memory, run: Run, rehearsal: Rehearsal) -> Wait | None:
    """Send the next step, or say what it waits for. `rehearsal` is of the remaining steps, in the live state."""
    if rehearsal.refusal or memory.outstanding or memory.inhibits or memory.link.state != "up":
        raise RuntimeError(f"plan {run.plan_id} may not go on: {rehearsal.refusal or 'the agent is not free to act'}")
    before, after = rehearsal.states[:2]
    for wait in _timed_waits(turn, memory, run, before, after):
        if wait.until_s is not None and turn.before(wait.until_s):
            return wait
    if _needs_check(turn, run, before, after):
        if not memory.work.question and not runs.give_up_if_spent(memory):
            if turn.before(memory.work.ask_after_s):
                return Wait("to try the planner again", memory.work.ask_after_s)
            runs.ask(turn, memory, before, sequence.retimed(turn.network, run.remaining))
        return Wait(memory.work.gave_up or "for the plan to be checked against the present state")
    _send(turn, memory, run, before, after)
    return None


def _timed_waits(turn: Turn, memory: Memory, run: Run, before: Snapshot, after: Snapshot) -> list[Wait]:
    policy, outages, step = turn.policy, memory.outages, run.remaining[0]
    calm = Wait("for the field to come to rest", outages.disturbed_s + min(CALM_S, policy.settle_s))
    if run.plan.kind == "isolation":
        # A breaker that has lost its source may have opened by itself, with its status still on the way.
        return [calm] if step.device in outages.openings else []
    waits = [Wait("to see that the last close holds", memory.work.settled_s), calm]
    live = feeds(turn.network, before).keys()
    for element in memory.faults.named("located"):
        fault = memory.faults.known[element]
        if not live.isdisjoint(turn.network.zones_of(element)):
            until_s = min(fault.ts_s, fault.seen_s) + policy.ack_timeout_s
            waits.append(Wait(f"for protection to clear the fault on {element}", until_s))
    if (step.wait_s or sequence.picks_up(before, after)) and run.checked_step != run.sent:
        waits.append(Wait("for cold load to decay", sequence.earliest_s(turn.network, run, before)))
    return waits


def _needs_check(turn: Turn, run: Run, before: Snapshot, after: Snapshot) -> bool:
    if run.plan.kind == "isolation":
        return False
    if run.verified_for != picture.wiring(turn.network, before):
        return True
    if run.checked_step == run.sent and turn.now_s - run.checked_s <= CHECK_LASTS_S:
        return False
    late_s = turn.now_s - run.origin_s - run.remaining[0].at_s - run.allowance_s
    commits_to_more = sequence.picks_up(before, after) or sequence.stranded(after) > sequence.stranded(before)
    return commits_to_more and late_s > 0 and sequence.has_gone_colder(turn.network, before, late_s)


def _send(turn: Turn, memory: Memory, run: Run, before: Snapshot, after: Snapshot) -> None:
    step, expires_s = run.remaining[0], turn.now_s + turn.policy.ack_timeout_s
    if run.status == "proposed":
        run.status = "executing"
        runs.publish(turn, memory, run)
    run.sent += 1
    run.verified_for = picture.wiring(turn.network, after)
    _note_transfer(turn, memory, run, before, after)
    last, command_id = memory.sent.get(step.device), memory.new_id("c")
    was, time_outs = memory.device(step.device).position, last.time_outs if last else 0
    memory.sent[step.device] = Sent(command_id, run.plan_id, step, turn.now_s, expires_s, was, time_outs)
    turn.effects.append(
        Command(
            ts=timestamp(turn.now_s),
            id=command_id,
            command_id=command_id,
            plan_id=run.plan_id,
            step=run.sent,
            device=step.device,
            action=step.action,
            value=step.value,
            expires_at=timestamp(expires_s),
        )
    )


def _note_transfer(turn: Turn, memory: Memory, run: Run, before: Snapshot, after: Snapshot) -> None:
    cut_off, transfer = sequence.stranded(after) - sequence.stranded(before), memory.work.transfer
    if transfer and transfer.run.plan_id == run.plan_id:
        transfer.run = replace(run)
        transfer.loads |= cut_off
    elif cut_off:
        memory.work.transfer = Transfer(replace(run), run.sent - 1, cut_off, picture.wiring(turn.network, before))
