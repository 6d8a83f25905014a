"""What to do next: keep or drop the live plan, start another, or ask for one."""

from dataclasses import replace

from gridmend.control.incidents import RESTORING, RETURNING
from gridmend.control.reasons.observed import dead_feeds, is_uncertain
from gridmend.control.reasons.picture import Picture
from gridmend.control.switching import sequence
from gridmend.control.switching.advising import advise, why_relief_is_stale
from gridmend.control.switching.gate import Wait, aim_of, send_next
from gridmend.control.switching.looping import open_the_loop
from gridmend.control.switching.run import Run
from gridmend.control.switching.work import Aim, Outcome, Question
from gridmend.grid.isolation import switches_to_isolate
from gridmend.grid.plan import Plan, Step
from gridmend.grid.snapshot import Position, Snapshot
from gridmend.grid.wiring import wiring
from gridmend.messages.outbound import PlanStatus

MAX_UNDO_ATTEMPTS = 3


class Dispatcher:
    """One round of decisions, on one picture of the field."""

    def __init__(self, picture: Picture) -> None:
        self.picture, self.turn, self.memory, self.network = picture, picture.turn, picture.memory, picture.network
        self.work = self.memory.work

    def decide(self) -> Wait | None:
        """Says what the agent waits for, unless it has nothing to do."""
        memory, work = self.memory, self.work
        work.bound_the_wait(self.turn)
        work.follow(self.picture.scope, memory.incidents.changes, has_incident=bool(memory.incidents.all))
        if why := memory.why_inhibited():
            return Wait("stopped", why)
        if memory.commands.outstanding:
            return self._awaiting_answer()
        if open_the_loop(self.picture):
            return self._awaiting_answer()
        self._review_transfer()
        if run := work.live_run:
            self._review_run(run)
        waiting = None if work.live_run else self._start_something()
        if not work.live_run and not self._why_stopped() and waiting is None:
            advise(self.picture)
        if run := work.live_run:
            return self._pursue(run)
        if waiting is None:
            work.come_to_rest()
        return waiting

    def _awaiting_answer(self) -> Wait | None:
        if sent := self.memory.commands.outstanding:
            self.turn.before(sent.due_s)
            return Wait("switching", f"for {sent.step.device} to {sent.step.action}", sent.due_s)
        return None

    def _why_stopped(self) -> str | None:
        """Why nothing may be sent but to finish or undo a transfer."""
        orders, run = self.memory.orders, self.work.live_run
        if run and run.aborted_by:
            return f"{run.aborted_by} aborted the plan"
        if orders.paused_by:
            return f"{orders.paused_by} paused the agent"
        return "the mode is off" if orders.mode == "off" else self.work.gave_up

    # The live plan

    def _view_for(self, run: Run) -> Snapshot:
        return self._with_dead_feeds_closed() if run.plan.kind == "isolation" else self.picture.view(aim_of(run))

    def _review_transfer(self) -> None:
        transfer = self.work.transfer
        if transfer and not transfer.loads & self.memory.history.stranded:
            sent = self.memory.commands.sent.values()
            if not any(it.plan_id == transfer.run.plan_id and it.is_unsettled for it in sent):
                self.work.end_transfer()

    def _review_run(self, run: Run) -> None:
        last = self.memory.commands.sent.get(run.plan.steps[run.sent - 1].device) if run.sent else None
        if last and last.state != "done" and run.sent > run.undo_from:
            self._drop(run, f"{last.step.device} did not {last.step.action}")
        elif run.remaining:
            self._review_remaining(run)
        elif run.undoing or run.cut_at is not None:
            self._drop(run, run.why_cut or "its transfer was undone")
        else:
            self.work.complete(self.turn, run)

    def _review_remaining(self, run: Run) -> None:
        rehearsal = sequence.rehearse(self.network, self._view_for(run), run.remaining)
        needed = rehearsal.steps_to_recover() if run.status == "executing" else 0
        if run.undoing or (run.cut_at is not None and needed):
            why = rehearsal.refusal
        else:
            why = rehearsal.refusal or self._why_void(run, needed)
        if not why:
            return
        if needed and not run.undoing and run.cut_at is None and not self._undo():
            self.work.cut(run, needed, why)  # the transfer can only be finished
        else:
            self._drop(run, why)

    def _why_void(self, run: Run, needed: int) -> str | None:
        orders = self.memory.orders
        if run.scope != self.picture.scope and not run.aborted_by:
            return "the faults or outages have changed"
        if run.plan.kind == "relief" and run.status == "proposed" and (why := why_relief_is_stale(self.picture, run)):
            return why
        if aim_of(run) == "restoration":
            closes = {zone for it in run.remaining if it.action == "close" for zone in self.network.zones_of(it.device)}
            for hold in self.picture.holds("restoration"):
                if hold.until_s is None and hold.zones & closes:  # in the dark that breaks no interlock, and is no use
                    return hold.text
        if run.status == "executing" and not run.approved_by and self.picture.needs_approval(run.plan):
            return "it has not been approved"
        is_only_paused = orders.paused_by and not run.aborted_by and orders.mode != "off" and not needed
        if (stopped := self._why_stopped()) and not is_only_paused:
            return stopped
        is_too_slow = needed > 1 and self._would_overrun(run, needed) and self._undo()
        return "its transfer would take too long" if is_too_slow else None

    def _would_overrun(self, run: Run, needed: int) -> bool:
        history = self.memory.history
        loads = history.stranded & (self.work.transfer.loads if self.work.transfer else set())
        since_s = min((history.likely.dark_since[load] for load in loads), default=self.turn.now_s)
        left_s = run.remaining[needed - 1].at_s - run.remaining[0].at_s + self.turn.policy.step_s
        return self.turn.now_s + left_s > since_s + self.turn.policy.max_transfer_s

    def _drop(self, run: Run, why: str) -> None:
        """Give up the live plan. If it has cut off healthy load, it lives on to undo that."""
        self.work.set_back(self.work.last_setback if run.undoing else why)
        if not self._start_undo():
            self.work.give_up(self.turn, why)

    def _pursue(self, run: Run) -> Wait | None:
        memory, view = self.memory, self._view_for(run)
        may_wait = run.status == "proposed" or run.approved_by  # else it is only finishing a transfer
        if may_wait and not run.is_next_step_approved and self.picture.needs_approval(run.plan):
            step = f"step {run.sent + 1} of " * bool(run.sent)
            return Wait("awaiting-approval", f"for approval of {step}plan {run.plan_id}")
        rehearsal = sequence.rehearse(self.network, view, run.remaining)
        if (stopped := self._why_stopped()) and not (run.undoing or rehearsal.steps_to_recover()):
            return Wait("stopped", stopped)
        if waiting := send_next(self.picture, run, view):
            if waiting.activity == "cooling" and waiting.until_s:
                self._excuse_delay(aim_of(run), waiting.until_s)
            return waiting
        if run.plan.kind == "isolation" and not self.work.question and not dead_feeds(self.network, memory):
            self.work.ask(self.turn, rehearsal.states[-1], self.picture.scope, "restoration")  # it solves meanwhile
        return self._awaiting_answer()

    def _excuse_delay(self, aim: Aim, until_s: float) -> None:
        """A permission does not lapse while the agent waits for cold load."""
        incidents = self.memory.incidents
        for incident in incidents.among(RETURNING if aim == "return-to-normal" else ["open"]):
            incidents.note_progress(incident, until_s)

    # Undoing a transfer

    def _undo(self) -> tuple[list[Step], Snapshot] | None:
        transfer, run = self.work.transfer, self.work.live_run
        if not transfer or transfer.undo_attempts >= MAX_UNDO_ATTEMPTS or (run and run.plan_id != transfer.run.plan_id):
            return None
        return sequence.undoing(self.network, self._view_for(transfer.run), transfer)

    def _start_undo(self) -> bool:
        undo, transfer = self._undo(), self.work.transfer
        if undo is None or transfer is None:
            return False
        # A state that held a moment ago needs no power flow, so this works even if the planner is down.
        is_as_before = wiring(self.network, undo[1]) == transfer.wiring_before
        verified_for = wiring(self.network, self._view_for(transfer.run)) if is_as_before else ""
        self.work.begin_undo(self.turn, transfer, undo[0], self.picture.scope, verified_for)
        return True

    # The next plan

    def _start_something(self) -> Wait | None:
        memory = self.memory
        if self._start_undo():
            return None
        is_stranded, is_returning = bool(memory.history.stranded), bool(memory.incidents.among(RETURNING))
        has_lost_unit = any(it.zones and it.device in self.network.formers for it in self.picture.coded("lost-source"))
        is_restoring = is_stranded or has_lost_unit or bool(memory.incidents.among(RESTORING))
        if not (is_restoring or is_returning):
            return None
        if stopped := self._why_stopped():
            may_recover = is_stranded and memory.orders.mode != "off" and not self.work.gave_up
            return (may_recover and self._obtain_plan("restoration")) or Wait("stopped", stopped)
        waiting = self._restore(is_stranded) if is_restoring else None
        if is_returning and not self.work.live_run and (waiting is None or waiting.activity == "cooling"):
            return self._obtain_plan("return-to-normal") or waiting
        return waiting

    def _restore(self, is_stranded: bool) -> Wait | None:
        if not is_stranded and (waiting := self._await_isolation()):
            return waiting
        return None if self._start_isolation() else self._obtain_plan("restoration")

    def _dead_feeds(self) -> list[str]:
        """The switches to a lost source that the agent can open."""
        names = dead_feeds(self.network, self.memory)
        usable = (name for name in names if name in self.network.remote and name not in self.picture.observed.blocked)
        return [name for name in usable if not is_uncertain(self.network, self.memory, name)]

    def _with_dead_feeds_closed(self) -> Snapshot:
        view = self.picture.view("restoration")
        closed: dict[str, Position] = dict.fromkeys(self._dead_feeds(), "closed")
        return replace(view, positions={**view.positions, **closed}) if closed else view

    def _await_isolation(self) -> Wait | None:
        policy = self.turn.policy
        if policy.isolation != "observe":
            return None
        pending = switches_to_isolate(self.network, self.picture.to_isolate) + dead_feeds(self.network, self.memory)
        until_s = self.memory.history.disturbed_s + self.turn.news_timeout_s + policy.operate_timeout_s
        if pending and self.turn.before(until_s):
            return Wait("awaiting-isolation", f"for others to open {', '.join(pending)}", until_s)
        return None

    def _start_isolation(self) -> bool:
        """It opens only dark switches, so it waits for no solver. In advisory mode, faults wait for the whole plan."""
        if self.turn.policy.isolation == "observe":
            return False
        view = self.picture.view("restoration")
        wanted = sequence.isolating(self._dead_feeds(), "cut off the lost source")
        if not wanted and self.memory.orders.mode == "automatic":
            wanted = sequence.isolating(switches_to_isolate(self.network, view), "isolate the fault")
            wanted = [step for step in wanted if not self.picture.needs_approval(Plan(steps=(step,)))]
        steps, _ = sequence.permitted(self.network, self._with_dead_feeds_closed(), wanted)
        if not steps or self.work.is_spent():
            return False
        plan = Plan(
            kind="isolation",
            faults=tuple(sorted(view.faults)),
            tripped=tuple(sorted(view.tripped)),
            outage_kw=view.outage_kw(self.network),
            restored_kw=view.restored_kw(self.network),
            loading_basis=view.loading_basis,
            steps=tuple(steps),
            interruptions=(),
        )
        self._begin(plan, self.turn.now_s, None)
        return True

    def _obtain_plan(self, aim: Aim) -> Wait | None:
        work, view = self.work, self.picture.view(aim)
        if (question := work.question) and question.aim == aim and question.plan:
            self._adopt(question, question.plan)
            if work.live_run:
                return None
        outcome = work.outcomes.get(aim)
        if outcome and outcome.situation == self.picture.situation(view):
            if outcome.cooler_at_s is None:
                return None
            if self.turn.before(outcome.cooler_at_s):
                return Wait("cooling", "for cold load to decay", outcome.cooler_at_s)
        if not (work.question and work.question.aim == aim):
            if work.is_spent():
                return Wait("stopped", work.gave_up or "")
            if self.turn.before(work.ask_after_s):
                return Wait("planning", "to try the planner again", work.ask_after_s)
            work.ask(self.turn, view, self.picture.scope, aim)
        return Wait("planning", "for the planner")

    def _adopt(self, question: Question, plan: Plan) -> None:
        """Make the planner's answer the live plan, if the field still allows it and it has steps."""
        network, work, aim = self.network, self.work, question.aim
        if aim == "restoration":
            plan = sequence.up_to_the_trial(network, question.snapshot, plan, self.picture.zones_with("trial-close"))
        states = (question.snapshot, self.picture.view(aim))
        as_planned, now = (sequence.rehearse(network, state, plan.steps) for state in states)
        if why := as_planned.refusal or now.refusal:
            work.set_back(why, is_attempt=bool(as_planned.refusal))
            return
        if self._why_stopped() and not now.steps_to_recover():
            work.settle(aim, Outcome(self.picture.situation(question.snapshot)))
            return
        is_limited = any(area.cause == "limit" for area in plan.dark) or (aim != "restoration" and self._is_way_clear())
        takes_s = plan.steps[-1].at_s if plan.steps else 0.0
        cooler_at_s = sequence.cooler_at_s(network, now.states[-1], takes_s) if is_limited else None
        work.settle(aim, Outcome(self.picture.situation(as_planned.states[-1]), cooler_at_s))
        if cooler_at_s and not plan.steps:
            self._excuse_delay(aim, cooler_at_s)
        # With no steps it is published once, to say why nothing can be done.
        if plan.steps or work.answered_scope != self.picture.scope:
            outage_s = max(0.0, plan.outage_s - work.allowance_s)
            self._begin(plan.model_copy(update={"outage_s": outage_s}), question.asked_s, question.snapshot)

    def _is_way_clear(self) -> bool:
        """Whether only limits can be what stops a return: no hold on its zones, and no device out of use."""
        view, returning = self.picture.view("return-to-normal"), self.memory.incidents.among(RETURNING)
        devices = [device for incident in returning for device in incident.scope(self.memory.openings)]
        is_held = any(not incident.zones.isdisjoint(view.held) for incident in returning)
        return not is_held and not any(view.why_inoperable(self.network, device) for device in devices)

    def _begin(self, plan: Plan, origin_s: float, verified: Snapshot | None) -> None:
        incidents = self.memory.incidents
        is_automatic = self.memory.orders.mode == "automatic" and not self.picture.needs_approval(plan)
        status: PlanStatus = "completed" if not plan.steps else "executing" if is_automatic else "proposed"
        run = Run(
            self.turn.new_id("p"),
            plan,
            status,
            self.picture.scope,
            origin_s,
            verified_for=wiring(self.network, verified) if verified else "",
            allowance_s=self.work.allowance_s,
            incident_id=incidents.latest_id(RETURNING if plan.kind == "return-to-normal" else RESTORING),
            load_scale=verified.load_scale if verified else {},
        )
        self.work.begin(self.turn, run)
