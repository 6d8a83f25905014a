"""The life of a plan and of a request to the planner, and the bounds on trying again."""

from gridmend.control import picture
from gridmend.control.effects import CheckRequest, PlanRequest
from gridmend.control.events import Checked, Planned, PlannerFailed
from gridmend.control.memory import Memory, Question, Run
from gridmend.control.sequence import with_allowance
from gridmend.control.turn import Turn
from gridmend.grid.plan import Step
from gridmend.grid.snapshot import Snapshot
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import PlanMessage, PlanStatus

MAX_ATTEMPTS = 12  # plans begun or refused since the last trip or operator's request
MAX_PLANNER_FAILURES = 3  # in a row
PLANNER_RETRY_S = 1.0
PLANNER_SLACK_S = 60.0  # on top of twice `solve_limit_s`, should the shell never report a hung planner


def publish(turn: Turn, memory: Memory, run: Run) -> None:
    about = {"plan_id": run.plan_id, "incident_id": memory.work.incident_id, "approved_by": run.approved_by}
    fields = {**dict(run.plan), **about, "status": run.status, "ts": timestamp(turn.now_s)}
    turn.effects.append(PlanMessage.model_validate(fields))


def begin(turn: Turn, memory: Memory, run: Run) -> None:
    memory.work.run = run
    publish(turn, memory, run)


def end(turn: Turn, memory: Memory, status: PlanStatus, why: str = "") -> None:
    """End the live plan, if there is one. Unless it is completed, the next turn plans anew."""
    work, run = memory.work, memory.live_run
    if status != "completed":
        work.question, work.planned_for, work.last_setback = None, "", why
    if run is None:
        return
    run.status = status
    publish(turn, memory, run)
    if status == "superseded":
        turn.notify("plan-superseded", f"Plan {run.plan_id} is given up: {why}.", plan_id=run.plan_id)
    elif status == "completed":
        turn.notify("plan-completed", f"Plan {run.plan_id} is complete.", plan_id=run.plan_id)


def give_up_if_spent(memory: Memory) -> bool:
    work = memory.work
    if work.planner_failures >= MAX_PLANNER_FAILURES:
        work.gave_up = f"the planner has failed {work.planner_failures} times: {work.last_setback}"
    elif work.attempts >= MAX_ATTEMPTS:
        work.gave_up = (
            f"{work.attempts} plans have not brought an end; last of all, {work.last_setback or 'none failed'}"
        )
    return work.gave_up is not None


def try_afresh(memory: Memory, *, replan: bool = True) -> None:
    work = memory.work
    work.attempts, work.planner_failures, work.gave_up = 0, 0, None
    if replan:
        work.planned_for = ""


def ask(turn: Turn, memory: Memory, snapshot: Snapshot, steps: tuple[Step, ...] = ()) -> None:
    """Ask for a check of these steps or, with none, for a plan."""
    work, request_id = memory.work, memory.new_id("r")
    work.question = Question(request_id, turn.now_s, snapshot, picture.scope(memory, snapshot))
    if steps:
        turn.effects.append(CheckRequest(request_id, snapshot, steps))
    else:
        turn.effects.append(PlanRequest(request_id, with_allowance(snapshot, work.allowance_s), work.returning))
    bound_the_wait(turn, memory)


def bound_the_wait(turn: Turn, memory: Memory) -> None:
    question = memory.work.question
    limit_s = 2 * turn.policy.solve_limit_s + PLANNER_SLACK_S
    if question and not question.plan and not turn.before(question.asked_s + limit_s):
        take_answer(turn, memory, PlannerFailed(question.request_id, f"it gave no answer in {limit_s:.0f} s"))


def take_answer(turn: Turn, memory: Memory, answer: Planned | Checked | PlannerFailed) -> bool:
    """Returns whether the answer was to the question that is open."""
    work, question = memory.work, memory.work.question
    if question is None or question.request_id != answer.request_id or question.plan:
        return False
    if isinstance(answer, PlannerFailed):
        work.question, work.last_setback = None, answer.reason
        work.planner_failures += 1
        work.ask_after_s = turn.now_s + PLANNER_RETRY_S * work.planner_failures
        turn.notify("planner-failed", f"The planner failed: {answer.reason}")
        return True
    work.planner_failures = 0
    if isinstance(answer, Planned):
        question.plan = answer.plan
    else:
        work.question = None
        _take_check(turn, memory, question, answer)
    return True


def _take_check(turn: Turn, memory: Memory, question: Question, answer: Checked) -> None:
    work, run = memory.work, memory.live_run
    if run is None or not run.remaining:
        return
    late_s = question.asked_s - run.origin_s - run.remaining[0].at_s
    if answer.problems:
        # If delay is what spoiled this plan, it would spoil the next too.
        work.allowance_s = max(work.allowance_s, 2 * late_s)
        work.attempts += 1
        end(turn, memory, "superseded", f"it no longer passes the power flow ({answer.problems[0]})")
        return
    run.verified_for, run.checked_step = picture.wiring(turn.network, question.snapshot), run.sent
    run.checked_s, run.allowance_s = turn.now_s, 0.0
    run.origin_s, run.lag_s = question.asked_s + turn.policy.step_s - run.remaining[0].at_s, 0.0
