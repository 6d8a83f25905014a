"""The life of a plan and of a request to the planner, and the bounds on trying again."""

from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Literal

from gridmend.control.effects import CheckRequest, PlanRequest
from gridmend.control.events import Checked, Planned, PlannerFailed
from gridmend.control.switching import sequence
from gridmend.control.switching.commands import Sent
from gridmend.control.switching.run import Loop, Run, Transfer
from gridmend.control.turn import NEVER_S, Turn
from gridmend.grid.consequences import labelled
from gridmend.grid.plan import Plan, Step
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.wiring import wiring
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import PlanMessage

MAX_ATTEMPTS = 12  # plans begun or refused since the last outage or operator's request
MAX_PLANNER_FAILURES = 3  # in a row
PLANNER_RETRY_S = 1.0
PLANNER_SLACK_S = 60.0  # on top of twice `solve_limit_s`, should the shell never report a hung planner

Aim = Literal["restoration", "return-to-normal"]


@dataclass
class Question:
    """What has been asked of the planner."""

    request_id: str
    asked_s: float
    snapshot: Snapshot
    scope: str
    aim: Aim
    plan: Plan | None = None  # the answer, until isolation is over


@dataclass(frozen=True)
class Outcome:
    """Where the last plan leads."""

    situation: str  # in this, a new plan would be no better
    cooler_at_s: float | None = None  # until this time, if cold load stood in its way


@dataclass
class Work:
    run: Run | None = None
    transfer: Transfer | None = None
    loop: Loop | None = None
    question: Question | None = None
    outcomes: dict[Aim, Outcome] = field(default_factory=dict)
    answered_scope: str = ""  # a plan for this has run to its end, or said why nothing can be done
    seen_changes: int = 0
    attempts: int = 0
    planner_failures: int = 0
    allowance_s: float = 0.0  # how much later than planned pickups may come
    ask_after_s: float = NEVER_S
    last_setback: str = ""
    gave_up: str | None = None
    failed_approval: str | None = None  # why the plan that was last approved could not go on

    @property
    def live_run(self) -> Run | None:
        return self.run if self.run and self.run.is_live else None

    # Plans

    def publish(self, turn: Turn) -> None:
        if run := self.run:
            about = {"plan_id": run.plan_id, "incident_id": run.incident_id, "approved_by": run.approved_by}
            progress = {"status": run.status, "approved_through": run.approved_through, "ts": timestamp(turn.now_s)}
            turn.effects.append(PlanMessage.model_validate(dict(labelled(turn.network, run.plan)) | about | progress))

    def begin(self, turn: Turn, run: Run) -> None:
        self.run, self.question = run, None
        self.attempts += run.status == "executing" and not run.undoing
        if not run.is_live:
            self.answered_scope = run.scope
        self.publish(turn)

    def complete(self, turn: Turn, run: Run) -> None:
        run.status = "completed"
        self.publish(turn)
        turn.notify("plan-completed", f"Plan {run.plan_id} is complete.", plan_id=run.plan_id)
        if run.plan.kind != "isolation":
            self.answered_scope = run.scope
        if run.plan.cut_short or run.plan.kind == "return-to-normal":  # a return may go in stages
            self.outcomes = {}

    def set_back(self, why: str, *, is_attempt: bool = False) -> None:
        """The next turn plans anew."""
        self.question, self.outcomes, self.last_setback = None, {}, why
        self.attempts += is_attempt

    def give_up(self, turn: Turn, why: str) -> None:
        """End the live plan, if there is one."""
        self.set_back(why)
        if run := self.live_run:
            run.status = "aborted" if run.aborted_by else "superseded"
            self.publish(turn)
            if not run.aborted_by:
                turn.notify("plan-superseded", f"Plan {run.plan_id} is given up: {why}.", plan_id=run.plan_id)

    def cut(self, run: Run, steps: int, why: str) -> None:
        run.cut_at, run.why_cut = run.sent + steps, why

    def approve(self, turn: Turn, run: Run, by: str, through_step: int | None) -> None:
        run.approved_by, run.approved_through, self.failed_approval = by, through_step, None
        self.doubt_verification()
        if run.status == "executing":
            self.publish(turn)

    def abort(self, by: str) -> None:
        self.question = self.failed_approval = None
        if run := self.live_run:
            run.aborted_by = by

    def doubt_verification(self) -> None:
        if run := self.live_run:
            run.verified_for = ""

    def lose_link(self) -> None:
        self.question = None
        self.doubt_verification()

    def come_to_rest(self) -> None:
        self.failed_approval = None

    # Steps

    def note_sent(self, turn: Turn, run: Run, before: Snapshot, after: Snapshot) -> None:
        if run.status == "proposed":
            run.status = "executing"
            self.publish(turn)
        run.sent, run.verified_for = run.sent + 1, wiring(turn.network, after)
        cut_off = sequence.stranded(after) - sequence.stranded(before)
        if self.transfer and self.transfer.run.plan_id == run.plan_id:
            self.transfer.run = replace(run)
            self.transfer.loads |= cut_off
        elif cut_off:
            self.transfer = Transfer(
                replace(run), run.sent - 1, cut_off, wiring(turn.network, before), 0, before.groups
            )
        step = run.plan.steps[run.sent - 1]
        if step.then_open:
            self.loop = Loop(replace(run), step.device, step.then_open)
        elif self.loop and self.loop.run.plan_id == run.plan_id:
            self.loop.run = replace(run)

    def note_done(self, turn: Turn, sent: Sent) -> None:
        if (run := self.live_run) and run.plan_id == sent.plan_id:
            run.lag_s = max(run.lag_s, turn.now_s - run.origin_s - sent.step.at_s)

    def begin_undo(self, turn: Turn, transfer: Transfer, steps: list[Step], scope: str, verified_for: str) -> None:
        transfer.undo_attempts += 1
        turn.notify("transfer-undoing", "Healthy load is being put back where it was.", plan_id=transfer.run.plan_id)
        self._go_on_with(turn, transfer.run, steps, scope, verified_for)

    def begin_breaking(self, turn: Turn, loop: Loop, step: Step, scope: str) -> None:
        loop.undo_attempts += 1
        text = f"The loop through {loop.closing} and {loop.opening} is being opened at {step.device}."
        turn.notify("loop-undoing", text, step.device, plan_id=loop.run.plan_id)
        self._go_on_with(turn, loop.run, [step], scope, "")

    def end_loop(self) -> None:
        self.loop = None

    def _go_on_with(self, turn: Turn, old: Run, steps: list[Step], scope: str, verified_for: str) -> None:
        """These steps take the place of what is left of that plan, under its id and its approval."""
        aborted_by = self.run.aborted_by if self.run else None
        made = old.plan.steps[: old.sent]
        now_planned = made + sequence.retimed(turn.network, steps, made[-1].at_s)
        plan = old.plan.model_copy(update={"steps": now_planned, "interruptions": None})
        run = Run(old.plan_id, plan, "executing", scope, turn.now_s - made[-1].at_s, verified_for, old.sent)
        run.undo_from, run.approved_by, run.incident_id = old.sent, old.approved_by, old.incident_id
        run.aborted_by, run.load_scale = aborted_by, old.load_scale
        self.begin(turn, run)

    def end_transfer(self) -> None:
        self.transfer = None

    def recall(self, plan: PlanMessage) -> None:
        """A plan that another version, or another model, had in hand. No scope is its own, so it is never resumed."""
        sent = self.run.sent if self.run and self.run.plan_id == plan.plan_id else 0
        fields = Plan(**{name: getattr(plan, name) for name in Plan.model_fields})
        self.run = Run(plan.plan_id, fields, plan.status, "", plan.ts_s, "", sent)
        self.run.approved_by, self.run.incident_id = plan.approved_by, plan.incident_id

    # Trying again

    def is_spent(self) -> bool:
        if self.planner_failures >= MAX_PLANNER_FAILURES:
            self.gave_up = f"the planner has failed {self.planner_failures} times: {self.last_setback}"
        elif self.attempts >= MAX_ATTEMPTS:
            last = self.last_setback or "none failed"
            self.gave_up = f"{self.attempts} plans have not brought an end; last of all, {last}"
        return self.gave_up is not None

    def try_afresh(self, *, replan: bool = True) -> None:
        self.attempts, self.planner_failures, self.gave_up = 0, 0, None
        if replan:
            self.outcomes = {}

    def follow(self, scope: str, changes: int, *, has_incident: bool) -> None:
        if self.question and self.question.scope != scope:
            self.question = None
        if changes != self.seen_changes:
            self.seen_changes = changes
            self.try_afresh()
        if not has_incident:
            self.allowance_s = 0.0

    # The planner

    def ask(self, turn: Turn, snapshot: Snapshot, scope: str, aim: Aim, steps: tuple[Step, ...] = ()) -> None:
        """Ask for a check of these steps or, with none, for a plan."""
        request_id = turn.new_id("r")
        self.question = Question(request_id, turn.now_s, snapshot, scope, aim)
        if steps:
            turn.effects.append(CheckRequest(request_id, snapshot, steps))
        else:
            planned = sequence.with_allowance(snapshot, self.allowance_s)
            turn.effects.append(PlanRequest(request_id, planned, aim == "return-to-normal"))
        self.bound_the_wait(turn)

    def bound_the_wait(self, turn: Turn) -> None:
        question, limit_s = self.question, 2 * turn.policy.solve_limit_s + PLANNER_SLACK_S
        if question and not question.plan and not turn.before(question.asked_s + limit_s):
            self.take_answer(turn, PlannerFailed(question.request_id, f"it gave no answer in {limit_s:.0f} s"))

    def take_answer(self, turn: Turn, answer: Planned | Checked | PlannerFailed) -> bool:
        """Returns whether the answer was to the question that is open."""
        question = self.question
        if question is None or question.request_id != answer.request_id or question.plan:
            return False
        if isinstance(answer, PlannerFailed):
            self.question, self.last_setback = None, answer.reason
            self.planner_failures += 1
            self.ask_after_s = turn.now_s + PLANNER_RETRY_S * self.planner_failures
            turn.notify("planner-failed", f"The planner failed: {answer.reason}")
            return True
        self.planner_failures = 0
        if isinstance(answer, Planned):
            question.plan = answer.plan
        else:
            self.question = None
            if (run := self.live_run) and run.remaining:
                self._take_check(turn, run, question, answer)
        return True

    def settle(self, aim: Aim, outcome: Outcome) -> None:
        self.question, self.outcomes[aim] = None, outcome

    def _take_check(self, turn: Turn, run: Run, question: Question, answer: Checked) -> None:
        if not answer.problems:
            run.verified_for, run.load_scale = wiring(turn.network, question.snapshot), question.snapshot.load_scale
            run.checked_step, run.checked_s, run.allowance_s, run.lag_s = run.sent, turn.now_s, 0.0, 0.0
            run.origin_s = question.asked_s + turn.policy.step_s - run.remaining[0].at_s
            return
        why = f"it no longer passes the power flow ({answer.problems[0]})"
        # If delay is what spoiled this plan, it would spoil the next too.
        self.allowance_s = max(self.allowance_s, 2 * (question.asked_s - run.origin_s - run.remaining[0].at_s))
        self.attempts += 1
        isolating = list(
            takewhile(lambda step: step.purpose == "isolate", run.plan.steps[run.sent : run.approved_through])
        )
        if run.approved_by:
            self.failed_approval = f"Plan {run.plan_id} was approved, but {why}"
        if run.approved_by and isolating:
            self.cut(run, len(isolating), why)
        else:
            self.give_up(turn, why)
