"""The second half of a closed transition. While a loop may be closed, opening it comes before all else."""

from gridmend.control.reasons.picture import Picture
from gridmend.control.switching.gate import aim_of, send_next
from gridmend.control.switching.run import Loop, Run
from gridmend.grid.loops import is_in_a_loop
from gridmend.grid.plan import Step
from gridmend.grid.wiring import wiring

MAX_UNDO_ATTEMPTS = 3


def open_the_loop(picture: Picture) -> bool:
    """Sends the planned opening if all is as it was verified, or else undoes the close. True if it has sent one."""
    memory, network, observed = picture.memory, picture.network, picture.observed
    work, loop = memory.work, memory.work.loop
    if loop is None:
        return False
    if "open" in (observed.position(network, name) for name in (loop.closing, loop.opening)):
        work.end_loop()
        return False
    is_looped = is_in_a_loop(network, observed, loop.closing)
    run = work.live_run
    if is_looped and run and _is_as_planned(picture, loop, run):
        return send_next(picture, run, picture.view(aim_of(run))) is None
    step = _undoing_step(picture, loop) if is_looped else None
    if run and (run.plan_id == loop.run.plan_id) != bool(step):
        work.give_up(picture.turn, f"the loop through {loop.closing} was not opened as planned")
    if step:
        work.begin_breaking(picture.turn, loop, step, picture.scope)
        run = work.live_run
        return run is not None and send_next(picture, run, picture.view(aim_of(run))) is None
    # Protection has opened it. A reclose would close it again.
    if not is_looped and not any(opening.is_cycling or opening.may_reopen for opening in memory.openings):
        work.end_loop()
    return False


def _is_as_planned(picture: Picture, loop: Loop, run: Run) -> bool:
    if (
        run.plan_id != loop.run.plan_id
        or run.undoing
        or not run.remaining
        or not run.plan.steps[run.sent - 1].then_open
    ):
        return False
    is_verified = run.verified_for == wiring(picture.network, picture.view(aim_of(run)))
    return is_verified and not picture.observed.why_inoperable(picture.network, loop.opening)


def _undoing_step(picture: Picture, loop: Loop) -> Step | None:
    """Back to the state that held a moment ago or, if that switch is out of use, on to the one that was verified."""
    network, observed = picture.network, picture.observed
    if loop.undo_attempts >= MAX_UNDO_ATTEMPTS:
        return None
    if not observed.why_inoperable(network, loop.closing):
        return Step(at_s=0, device=loop.closing, action="open", purpose="parallel", why="undo the closed transition")
    if observed.position(network, loop.closing) == "closed" and not observed.why_inoperable(network, loop.opening):
        return Step(at_s=0, device=loop.opening, action="open", purpose="parallel", why="open the loop")
    return None
