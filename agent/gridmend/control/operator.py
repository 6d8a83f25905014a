"""Operators' requests. Each is answered by a notice that says who asked."""

from collections.abc import Callable, Mapping

from gridmend.control import operator_reports
from gridmend.control.incidents import RESTORING, RETURNING
from gridmend.control.memory import Memory
from gridmend.control.reasons.causes import RELEASABLE, verdict
from gridmend.control.reasons.picture import Picture
from gridmend.control.switching import sequence
from gridmend.control.switching.advising import prepare_for_the_crew
from gridmend.control.switching.gate import aim_of
from gridmend.control.switching.run import Run
from gridmend.control.trips.locating import RECLOSING_S
from gridmend.control.trips.openings import Opening
from gridmend.control.turn import NEVER_S, RefusedError, Turn
from gridmend.files.errors import InputError
from gridmend.grid.consequences import stopping_points
from gridmend.messages.inbound import Operator, OperatorAction
from gridmend.messages.wire import MAX_AHEAD_S

MAX_REQUEST_AGE_S = 60.0
_FORBIDDING = ("pause", "abort", "tag")  # these count whatever their `ts`


def take_request(turn: Turn, memory: Memory, request: Operator, retained: bool) -> bool:
    """Returns whether the request was new."""
    orders, age_s = memory.orders, turn.now_s - request.ts_s
    if retained:
        raise RefusedError("a retained request starts nothing")
    if age_s < -MAX_AHEAD_S and request.action not in _FORBIDDING:
        raise RefusedError(f"its ts is {-age_s:.0f} s in the future")
    if not orders.is_new(request):
        return False
    if len(called := turn.network.elements_called(request.device or "")) == 1:
        request = request.model_copy(update={"device": called[0]})
    about = {"by": request.by, "request_id": request.id, "plan_id": request.plan_id, "action": request.action}
    try:
        if age_s > MAX_REQUEST_AGE_S and request.action not in _FORBIDDING:
            raise RefusedError(f"it is more than {MAX_REQUEST_AGE_S:.0f} s old")
        for action in _OVERRULED_BY.get(request.action, ()):
            if request.ts_s < orders.newest_s.get(_subject(action, request), NEVER_S):
                raise RefusedError(f"a later `{action}` has overtaken it")
        outcome = _ACTIONS[request.action](turn, memory, request)
    except (RefusedError, InputError) as error:
        text = f"`{request.action}` by {request.by} is refused: {str(error).removesuffix('.')}."
        turn.notify("operator-refused", text.replace("?.", "?"), request.device, **about)
    else:
        orders.note_accepted(_subject(request.action, request), min(request.ts_s, turn.now_s))
        turn.notify("operator-accepted", f"{request.by} {outcome}.", request.device, **about)
    return True


def _subject(action: OperatorAction, request: Operator) -> str:
    """What a later request must be about, to overtake an earlier one."""
    is_about_a_device = request.device and action not in ("pause", "abort")
    return f"{action} {request.device}" if is_about_a_device else action


def _approve(turn: Turn, memory: Memory, request: Operator) -> str:
    run = memory.work.live_run
    if memory.advice.crew and memory.advice.crew.order_id == request.plan_id:
        if request.through_step:
            raise RefusedError("the agent's steps before a crew's are approved together")
        return prepare_for_the_crew(Picture(turn, memory), request.by)
    if run is None or run.plan_id != request.plan_id:
        instead = f"; the present one is {run.plan_id}" if run else ""
        raise RefusedError(f"plan {request.plan_id} is not awaiting approval{instead}")
    if run.approved_through is None and (run.approved_by or run.status != "proposed"):
        raise RefusedError(f"plan {run.plan_id} is under way already")
    through_step = None if request.through_step == len(run.plan.steps) else request.through_step
    if through_step:
        _require_a_stopping_point(Picture(turn, memory), run, through_step)
    memory.work.approve(turn, run, request.by, through_step)
    memory.work.try_afresh(replan=False)
    return f"approved plan {run.plan_id}" + f" up to step {through_step}" * bool(through_step)


def _require_a_stopping_point(picture: Picture, run: Run, step: int) -> None:
    if step > len(run.plan.steps):
        raise RefusedError(f"plan {run.plan_id} has only {len(run.plan.steps)} steps")
    if step <= (run.approved_through or 0):
        raise RefusedError(f"step {step} is approved already")
    if not picture.needs_approval(run.plan):
        raise RefusedError(f"plan {run.plan_id} needs no approval in this mode, so it would not stop; `pause` it")
    rehearsal = sequence.rehearse(picture.network, picture.view(aim_of(run)), run.remaining)
    cuts = run.plan.interruptions
    if cuts is None:
        raise RefusedError(f"plan {run.plan_id} was made by an earlier release, and can only be approved whole")
    least = max(step, run.sent + rehearsal.steps_to_recover())
    if (stop := min(it for it in stopping_points(picture.network, run.plan.steps, cuts) if it >= least)) != step:
        raise RefusedError(f"to stop after step {step} would leave switching half made; approve up to step {stop}")


def _abort(turn: Turn, memory: Memory, request: Operator) -> str:
    work, incidents = memory.work, memory.incidents
    run, question = work.live_run, work.question
    if request.plan_id and (run is None or run.plan_id != request.plan_id):
        raise RefusedError(f"plan {request.plan_id} is neither proposed nor executing")
    if run and run.plan.kind == "relief":  # the incidents go on as they were
        work.abort(request.by)
        memory.advice.put_off_relief(turn)
        return f"aborted plan {run.plan_id}"
    aim = run.plan.kind if run else question.aim if question else None
    aborted = incidents.among(RETURNING)
    if aim != "return-to-normal" and (aim or not aborted):  # a return leaves other incidents as they are
        aborted += incidents.among(RESTORING)
    if not (run or aborted):
        raise RefusedError("there is no plan to abort; `pause` keeps the agent from starting one")
    for incident in aborted:
        incidents.abort(incident, request.by)
    work.abort(request.by)
    return f"aborted plan {run.plan_id}" if run else "aborted the planning"


def _pause(turn: Turn, memory: Memory, request: Operator) -> str:
    memory.orders.pause(request.by)
    return "paused the agent"


def _resume(turn: Turn, memory: Memory, request: Operator) -> str:
    memory.orders.pause(None)
    memory.stops.note_broken(None)
    memory.stops.note_missing_state(None)
    for incident in memory.incidents:
        memory.incidents.apply(incident, "resume")
    memory.work.try_afresh()
    return "let the agent resume"


def _release(turn: Turn, memory: Memory, request: Operator) -> str:
    """It does one thing at a time, so that to quiet an alarm is never also to allow a close."""
    if memory.stops.settle_unmapped(request.device or ""):
        return f"settled what stood on {request.device}, which the model no longer has"
    name = turn.network.element_named(request.device or "")
    device, picture = memory.devices.touch(name), Picture(turn, memory)
    openings = [opening for opening in memory.openings if _answers_for(turn, memory, opening, name)]
    if any(opening.is_cycling and turn.now_s - opening.at_s < RECLOSING_S for opening in openings):
        raise RefusedError(f"{name} has not locked out, and may still reclose")
    memory.work.try_afresh()
    memory.devices.flag(name)
    if name in picture.unknown_extents:
        device.contacts.settle_extent()
        return f"settled the outage of unknown extent below {name}"
    if any(reason.device == name for reason in picture.coded("unit-running")):
        device.runs.lift(turn.now_s)
        return f"confirmed that {name} has stopped"
    if any(it.switch == name for it in picture.mismatches) or "voltage" in picture.observed.blocked.get(name, ""):
        device.forget_voltage()
        return f"set aside the voltage readings of {name}, until it reports again"
    was_locked = memory.commands.unlock(name)
    for opening in openings:
        memory.openings.release(opening, turn.now_s)
    if openings or memory.source_is_back(turn, name) or was_locked:
        is_trial = any(verdict(memory, opening)[0] == "trial-close" for opening in openings)
        return f"released {name}" + " for one trial close" * is_trial
    if memory.clocks.forget(name):
        return f"acknowledged the clock of {name}"
    tag = (
        "; only the field can lift its tag"
        if device.tag.is_set
        else "; it lifts no tag" * (name in picture.observed.tagged)
    )
    raise RefusedError(f"{name} is neither locked nor holding anything dark{tag}")


def _answers_for(turn: Turn, memory: Memory, opening: Opening, name: str) -> bool:
    """Whether a release of this device lifts that hold. Once its own is closed, the next one in stands for it."""
    if opening.is_explained or verdict(memory, opening)[0] not in RELEASABLE or not (opening.is_open or opening.zones):
        return False
    return name in opening.entries(turn.network, memory.history)


def _set_mode(turn: Turn, memory: Memory, request: Operator) -> str:
    orders, mode = memory.orders, request.mode or memory.orders.mode
    if request.device:
        head = _feeder_head(turn, request.device)
        orders.set_feeder_mode(head, mode)
        memory.work.try_afresh()
        outcome = f"set the mode of the feeder of {head} to {mode}"
        outcome += f"; the site's mode is {orders.mode}, and the stricter counts" * (orders.mode != "automatic")
    else:
        orders.set_mode(mode)
        outcome = f"set the mode to {mode}"
    if (run := memory.work.live_run) and run.status == "proposed":
        memory.work.doubt_verification()
    return outcome


def _feeder_head(turn: Turn, typed: str) -> str:
    network = turn.network
    switch = network.switches.get(name := network.element_named(typed))
    if not (switch and switch.protective and switch.normally_closed):
        raise RefusedError(f"{name} heads no feeder: name a breaker or recloser that is normally closed")
    return switch.poles[0]


def _return_to_normal(turn: Turn, memory: Memory, request: Operator) -> str:
    orders, work, incidents = memory.orders, memory.work, memory.incidents
    if orders.mode == "off" or orders.paused_by:
        raise RefusedError("the mode is off" if orders.mode == "off" else "the agent is paused")
    mended = [it for it in incidents if not it.causes or it.mended(turn.network, memory.openings, memory.faults)]
    left = ", ".join(sorted(cause for incident in incidents for cause in incident.causes))
    if left and not mended:
        raise RefusedError(f"{left} has not been reported cleared")
    if memory.commands.outstanding or (work.live_run and work.live_run.status == "executing"):
        raise RefusedError("a plan is under way; wait for it, or abort it")
    if not mended:
        return "asked for the return to normal; the agent has moved nothing that is to be put back"
    work.give_up(turn, "a return to normal was asked for")
    work.try_afresh()
    for incident in mended:
        incidents.begin_return(turn, incident, memory.openings, memory.faults)
    if left:
        return f"asked for what is repaired to be restored; {left} is not cleared yet"
    return "asked for the return to normal"


_ACTIONS: Mapping[OperatorAction, Callable[[Turn, Memory, Operator], str]] = {
    "approve": _approve,
    "abort": _abort,
    "pause": _pause,
    "resume": _resume,
    "release": _release,
    "record": operator_reports.record,
    "locate": operator_reports.locate,
    "withdraw": operator_reports.withdraw,
    "clear": operator_reports.clear,
    "tag": operator_reports.tag,
    "untag": operator_reports.untag,
    "set-mode": _set_mode,
    "return-to-normal": _return_to_normal,
}
# A request that lets the agent do more is void if one that stops it was made later and arrived first.
_OVERRULED_BY: Mapping[OperatorAction, tuple[OperatorAction, ...]] = {
    "resume": ("pause", "abort"),
    "set-mode": ("set-mode",),
    "return-to-normal": ("abort",),
    "record": ("record",),
    "locate": ("withdraw", "clear"),
    "withdraw": ("locate",),
    "clear": ("locate",),
    "untag": ("tag",),
}
