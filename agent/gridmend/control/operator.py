"""Operators' requests. Each is answered by a notice that says who asked."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from gridmend.control import runs
from gridmend.control.faults import RECLOSING_S
from gridmend.control.intake import source_is_back
from gridmend.control.memory import Memory, digest
from gridmend.control.reconcile import claim
from gridmend.control.turn import NEVER_S, RefusedError, Turn
from gridmend.files.errors import InputError
from gridmend.messages.inbound import Operator, OperatorAction

MAX_REQUEST_AGE_S = 60.0
MAX_REMEMBERED = 1024


def take_request(turn: Turn, memory: Memory, request: Operator, retained: bool) -> bool:
    """Returns whether the request was new."""
    if retained:
        raise RefusedError("a retained request starts nothing")
    orders, mark = memory.orders, digest(request.model_dump_json())
    if mark in orders.handled:
        return False
    orders.handled = dict([*orders.handled.items(), (mark, request.ts_s)][-MAX_REMEMBERED:])
    about = {"by": request.by, "request_id": request.id, "plan_id": request.plan_id}
    try:
        if turn.now_s - request.ts_s > MAX_REQUEST_AGE_S:
            raise RefusedError(f"it is more than {MAX_REQUEST_AGE_S:.0f} s old")
        for action in _OVERRULED_BY.get(request.action, ()):
            if request.ts_s < orders.newest_s.get(action, NEVER_S):
                raise RefusedError(f"a later `{action}` has overtaken it")
        outcome = _ACTIONS[request.action](turn, memory, request)
    except (RefusedError, InputError) as error:
        text = f"`{request.action}` by {request.by} is refused: {str(error).removesuffix('.')}."
        turn.notify("operator-refused", text.replace("?.", "?"), request.device, **about)
    else:
        orders.newest_s[request.action] = max(request.ts_s, orders.newest_s.get(request.action, NEVER_S))
        turn.notify("operator-accepted", f"{request.by} {outcome}.", request.device, **about)
    return True


def _approve(turn: Turn, memory: Memory, request: Operator) -> str:
    run = memory.live_run
    if run is None or run.plan_id != request.plan_id:
        instead = f"; the present one is {run.plan_id}" if run else ""
        raise RefusedError(f"plan {request.plan_id} is not awaiting approval{instead}")
    if run.approved_by or run.status != "proposed":
        raise RefusedError(f"plan {run.plan_id} is under way already")
    run.approved_by, run.verified_for = request.by, ""
    runs.try_afresh(memory, replan=False)
    return f"approved plan {run.plan_id}"


def _abort(turn: Turn, memory: Memory, request: Operator) -> str:
    run, work = memory.live_run, memory.work
    if request.plan_id and (run is None or run.plan_id != request.plan_id):
        raise RefusedError(f"plan {request.plan_id} is neither proposed nor executing")
    if not (run or work.question or work.returning or work.plan_owed):
        raise RefusedError("there is no plan to abort; `pause` keeps the agent from starting one")
    memory.orders.aborted_by, work.returning = request.by, False
    return f"aborted plan {run.plan_id}" if run else "aborted the planning"


def _pause(turn: Turn, memory: Memory, request: Operator) -> str:
    memory.orders.paused_by = request.by
    return "paused the agent"


def _resume(turn: Turn, memory: Memory, request: Operator) -> str:
    memory.orders.paused_by = memory.orders.aborted_by = None
    runs.try_afresh(memory)
    return "let the agent resume"


def _release(turn: Turn, memory: Memory, request: Operator) -> str:
    name = turn.network.element_named(request.device or "")
    device = memory.device(name)
    trip = device.trip
    if trip and not trip.lockout and trip.cause == "fault" and turn.now_s - trip.at_s < RECLOSING_S:
        raise RefusedError(f"{name} has not locked out, and may still reclose")
    if name in turn.network.switches and not device.lock:
        memory.outages.adopt_leftovers(turn, name)
    opening = memory.outages.openings.get(name)
    is_held = opening is not None and not opening.claimed
    if not (source_is_back(turn, memory, name) or device.lock or is_held):
        tag = "; only the field can lift its tag" if device.tagged else ""
        raise RefusedError(f"{name} is neither locked nor holding anything dark{tag}")
    device.lock = None
    if sent := memory.sent.get(name):
        sent.time_outs = 0
    if is_held:
        claim(turn, memory, name)
    runs.try_afresh(memory)
    return f"released {name}"


def _set_mode(turn: Turn, memory: Memory, request: Operator) -> str:
    memory.orders.mode = request.mode or memory.orders.mode
    run = memory.live_run
    if run and run.status == "proposed":
        run.verified_for = ""
    return f"set the mode to {memory.orders.mode}"


def _return_to_normal(turn: Turn, memory: Memory, request: Operator) -> str:
    orders, work, faults, outages = memory.orders, memory.work, memory.faults, memory.outages
    repaired, run = faults.named("repaired"), memory.live_run
    left = faults.outstanding + sorted(name for name, device in memory.devices.items() if device.has_dead_supply)
    if orders.mode == "off" or orders.paused_by:
        raise RefusedError("the mode is off" if orders.mode == "off" else "the agent is paused")
    if left and not repaired:
        raise RefusedError(f"{', '.join(left)} has not been reported cleared")
    if memory.outstanding or (run and run.status == "executing"):
        raise RefusedError("a plan is under way; wait for it, or abort it")
    runs.end(turn, memory, "superseded", "a return to normal was asked for")
    runs.try_afresh(memory)
    orders.aborted_by = None
    for element in repaired:
        faults.known[element].state = "gone"
    for name, opening in list(outages.openings.items()):
        if not (opening.trip or opening.zones or opening.loads):  # opened in the dark, to isolate the fault
            del outages.openings[name]
    if left:
        work.plan_owed = True
        return f"asked for what is repaired to be restored; {', '.join(left)} is not cleared yet"
    work.returning, work.plan_owed = True, False
    outages.count_restored_as_healthy(turn.now_s)
    outages.likely = memory.meters.scaled(turn.network, outages.likely, replace(outages.likely, now_s=turn.now_s))
    return "asked for the return to normal"


_ACTIONS: Mapping[OperatorAction, Callable[[Turn, Memory, Operator], str]] = {
    "approve": _approve,
    "abort": _abort,
    "pause": _pause,
    "resume": _resume,
    "release": _release,
    "set-mode": _set_mode,
    "return-to-normal": _return_to_normal,
}
# A request that lets the agent do more is void if one that stops it was made later and arrived first.
_OVERRULED_BY: Mapping[OperatorAction, tuple[OperatorAction, ...]] = {
    "resume": ("pause", "abort"),
    "set-mode": ("set-mode",),
    "return-to-normal": ("abort",),
}
