"""What to do next: keep or drop the live plan, start another, or ask for one."""

from dataclasses import replace

from gridmend.control import picture, runs, sequence
from gridmend.control.execute import advance
from gridmend.control.memory import Memory, Question, Run, Status
from gridmend.control.turn import Turn
from gridmend.grid.isolation import switches_to_isolate
from gridmend.grid.plan import Plan, Step
from gridmend.grid.snapshot import Position, Snapshot
from gridmend.messages.outbound import Phase, PlanStatus

MAX_UNDO_ATTEMPTS = 3


class Dispatcher:
    """One round of decisions, on one picture of the field."""

    def __init__(self, turn: Turn, memory: Memory, observed: Snapshot) -> None:
        self.turn, self.memory, self.work, self.network = turn, memory, memory.work, turn.network
        self.observed = observed
        self.snapshot = picture.cautious(self.network, memory, observed)
        self.scope = picture.scope(memory, observed)

    def decide(self) -> Status:
        memory = self.memory
        runs.bound_the_wait(self.turn, memory)
        if self.work.question and self.work.question.scope != self.scope:
            self.work.question = None
        if memory.inhibits:
            return Status("held", "; ".join(memory.inhibits.values()))
        if memory.outstanding:
            return self._awaiting_answer()
        self._review_transfer()
        self._review_run()
        waiting = None if memory.live_run else self._start_something()
        if run := memory.live_run:
            return self._pursue(run)
        return waiting or self._at_rest()

    def _awaiting_answer(self) -> Status:
        sent, run = self.memory.outstanding, self.memory.live_run
        if sent is None:
            raise RuntimeError("no command is outstanding")
        self.turn.before(sent.due_s)
        return Status(self._phase(run), f"for {sent.step.device} to {sent.step.action}", sent.due_s)

    def _phase(self, run: Run | None) -> Phase:
        if run and run.plan.kind == "return-to-normal":
            return "returning"
        if run and self.memory.outstanding:
            return "isolating" if run.plan.steps[run.sent - 1].purpose == "isolate" else "restoring"
        return "isolating" if run and run.remaining[0].purpose == "isolate" else "restoring"

    def _why_stopped(self) -> str | None:
        """Why nothing may be sent but to finish or undo a transfer."""
        orders = self.memory.orders
        if orders.aborted_by:
            return f"{orders.aborted_by} aborted the plan; `resume` plans again"
        if orders.paused_by:
            return f"{orders.paused_by} paused the agent"
        if orders.mode == "off":
            return "the mode is off"
        return self.work.gave_up

    # The live plan

    def _review_transfer(self) -> None:
        transfer = self.work.transfer
        if transfer and not transfer.loads & self.memory.outages.stranded:
            plan_id = transfer.run.plan_id
            if not any(sent.plan_id == plan_id and sent.is_unsettled for sent in self.memory.sent.values()):
                self.work.transfer = None

    def _review_run(self) -> None:
        run = self.memory.live_run
        if run is None:
            return
        last = self.memory.sent.get(run.plan.steps[run.sent - 1].device) if run.sent else None
        if last and last.state != "done" and run.sent > run.undo_from:
            self._drop(f"{last.step.device} did not {last.step.action}")
        elif run.undoing and not run.remaining:
            self._drop("its transfer was undone")
        elif not run.remaining:
            self._complete(run)
        elif reason := self._why_void(run):
            self._drop(reason)

    def _why_void(self, run: Run) -> str | None:
        rehearsal = sequence.rehearse(self.network, self._snapshot_for(run), run.remaining)
        if rehearsal.refusal or run.undoing:
            return rehearsal.refusal
        if run.scope != self.scope:
            return "the faults or outages have changed"
        orders, needed = self.memory.orders, rehearsal.steps_to_recover()
        is_unapproved = run.status == "executing" and orders.mode == "advisory" and not run.approved_by
        stopped = self._why_stopped() or ("it has not been approved" if is_unapproved else None)
        if needed and run.status == "executing":
            is_too_slow = needed > 1 and self._would_overrun(run, needed)
            reason = stopped or ("its transfer would take too long" if is_too_slow else None)
            return reason if reason and self._undo() else None
        is_only_paused = orders.paused_by and not orders.aborted_by and orders.mode != "off" and not is_unapproved
        return None if is_only_paused else stopped

    def _would_overrun(self, run: Run, needed: int) -> bool:
        loads = sequence.stranded(self.snapshot) & (self.work.transfer.loads if self.work.transfer else set())
        since_s = min((self.snapshot.dark_since[load] for load in loads), default=self.turn.now_s)
        left_s = run.remaining[needed - 1].at_s - run.remaining[0].at_s + self.turn.policy.step_s
        return self.turn.now_s + left_s > since_s + self.turn.policy.max_transfer_s

    def _drop(self, why: str) -> None:
        """Give up the live plan. If it has cut off healthy load, it lives on to undo that."""
        run = self.memory.live_run
        self.work.question, self.work.planned_for = None, ""
        if run and not run.undoing:
            self.work.last_setback = why
        if not self._start_undo():
            runs.end(self.turn, self.memory, "aborted" if self.memory.orders.aborted_by else "superseded", why)

    def _complete(self, run: Run) -> None:
        runs.end(self.turn, self.memory, "completed")
        if run.plan.kind != "isolation":
            self.work.plan_owed = False
        if run.plan.kind == "return-to-normal":
            self.memory.outages.count_restored_as_healthy(self.turn.now_s)
            self.work.returning = bool(picture.left_abnormal(self.network, self.memory))
        if run.plan.cut_short or (self.work.returning and self.work.cooler_at_s is None):
            self.work.planned_for = ""

    def _snapshot_for(self, run: Run) -> Snapshot:
        return self._with_dead_feeds_closed() if run.plan.kind == "isolation" else self.snapshot

    def _pursue(self, run: Run) -> Status:
        memory, snapshot = self.memory, self._snapshot_for(run)
        if run.status == "proposed" and memory.orders.mode == "advisory" and not run.approved_by:
            return Status("awaiting-approval", f"for approval of plan {run.plan_id}")
        rehearsal = sequence.rehearse(self.network, snapshot, run.remaining)
        if (stopped := self._why_stopped()) and not (run.undoing or rehearsal.steps_to_recover()):
            return Status("held", stopped)
        if waiting := advance(self.turn, memory, run, rehearsal):
            return Status("held" if self.work.gave_up else self._phase(run), *waiting)
        if run.plan.kind == "isolation" and not self.work.question and not picture.dead_feeds(memory, self._feeds()):
            isolated = rehearsal.states[-1]  # the solver works meanwhile
            runs.ask(self.turn, memory, picture.cautious(self.network, memory, isolated))
        return self._awaiting_answer()

    # Undoing a transfer

    def _undo(self) -> tuple[list[Step], Snapshot] | None:
        transfer, run = self.work.transfer, self.memory.live_run
        if not transfer or transfer.undo_attempts >= MAX_UNDO_ATTEMPTS or (run and run.plan_id != transfer.run.plan_id):
            return None
        return sequence.undoing(self.network, self.snapshot, transfer)

    def _start_undo(self) -> bool:
        undo, transfer = self._undo(), self.work.transfer
        if undo is None or transfer is None:
            return False
        (steps, after), old = undo, transfer.run
        transfer.undo_attempts += 1
        made = old.plan.steps[: old.sent]
        plan = old.plan.model_copy(update={"steps": made + sequence.retimed(self.network, steps, made[-1].at_s)})
        # A state that held a moment ago needs no power flow, so this works even if the planner is down.
        is_as_before = picture.wiring(self.network, after) == transfer.wiring_before
        verified_for = picture.wiring(self.network, self.snapshot) if is_as_before else ""
        origin_s = self.turn.now_s - made[-1].at_s
        run = Run(old.plan_id, plan, "executing", self.scope, origin_s, verified_for, old.sent, undo_from=old.sent)
        run.approved_by, self.work.question = old.approved_by, None
        self.turn.notify("transfer-undoing", "Healthy load is being put back where it was.", plan_id=run.plan_id)
        runs.begin(self.turn, self.memory, run)
        return True

    # The next plan

    def _start_something(self) -> Status | None:
        memory, work = self.memory, self.work
        if self._start_undo():
            return None
        self._close_incident_if_over()
        is_stranded = bool(memory.outages.stranded)
        if not (work.incident_id or work.returning or is_stranded):
            memory.orders.aborted_by = None  # what was aborted is over, and must not hold up the next incident
            return None
        if stopped := self._why_stopped():
            may_recover = is_stranded and memory.orders.mode != "off" and not work.gave_up
            return (may_recover and self._obtain_plan()) or Status("held", stopped)
        if not is_stranded and (waiting := self._await_isolation()):
            return waiting
        return None if self._start_isolation() else self._obtain_plan()

    def _feeds(self) -> list[str]:
        return sorted(self.memory.outages.openings.keys() & self.network.switches.keys())

    def _dead_feeds(self) -> list[str]:
        """The switches to a lost source that the agent can open."""
        names = picture.dead_feeds(self.memory, self._feeds())
        usable = (name for name in names if name in self.network.remote and name not in self.observed.blocked)
        return [name for name in usable if not picture.is_uncertain(self.network, self.memory, name)]

    def _with_dead_feeds_closed(self) -> Snapshot:
        closed: dict[str, Position] = dict.fromkeys(self._dead_feeds(), "closed")
        return replace(self.snapshot, positions={**self.snapshot.positions, **closed})

    def _await_isolation(self) -> Status | None:
        policy, outages = self.turn.policy, self.memory.outages
        if policy.isolation != "observe":
            return None
        pending = switches_to_isolate(self.network, self.observed) + picture.dead_feeds(self.memory, self._feeds())
        until_s = outages.disturbed_s + policy.ack_timeout_s + policy.operate_timeout_s
        if pending and self.turn.before(until_s):
            return Status("awaiting-isolation", f"for others to open {', '.join(pending)}", until_s)
        return None

    def _start_isolation(self) -> bool:
        """It opens only dark switches, so it waits for no solver. In advisory mode, faults wait for the whole plan."""
        if self.turn.policy.isolation == "observe":
            return False
        wanted = sequence.isolating(self._dead_feeds(), "cut off the lost source")
        if not wanted and self.memory.orders.mode == "automatic":
            wanted = sequence.isolating(switches_to_isolate(self.network, self.snapshot), "isolate the fault")
        steps, _ = sequence.permitted(self.network, self._with_dead_feeds_closed(), wanted)
        if not steps or runs.give_up_if_spent(self.memory):
            return False
        plan = Plan(
            kind="isolation",
            faults=tuple(sorted(self.snapshot.faults)),
            tripped=tuple(sorted(self.snapshot.tripped)),
            outage_kw=self.snapshot.outage_kw(self.network),
            restored_kw=self.snapshot.restored_kw(self.network),
            loading_basis=self.snapshot.loading_basis,
            steps=tuple(steps),
        )
        self.work.question = None
        self._begin(plan, self.turn.now_s, "")
        return True

    def _obtain_plan(self) -> Status | None:
        work = self.work
        if (question := work.question) and question.plan:
            work.question = None
            if self._adopt(question, question.plan):
                return None
        if not work.question:
            is_planned_for = work.planned_for == picture.situation(self.network, self.snapshot, self.scope)
            if is_planned_for and (work.cooler_at_s is None or self.turn.before(work.cooler_at_s)):
                self._close_incident_if_over()
                if work.cooler_at_s is None or not (work.returning or work.incident_id):
                    return None
                return Status("returning" if work.returning else "restored", "for cold load to decay", work.cooler_at_s)
            if runs.give_up_if_spent(self.memory):
                return Status("held", work.gave_up)
            if self.turn.before(work.ask_after_s):
                return Status("planning", "to try the planner again", work.ask_after_s)
            runs.ask(self.turn, self.memory, self.snapshot)
        return Status("planning", "for the planner")

    def _adopt(self, question: Question, plan: Plan) -> bool:
        """Make the planner's answer the live plan, if the field still allows it and it has steps."""
        network, work = self.network, self.work
        as_planned, now = (
            sequence.rehearse(network, state, plan.steps) for state in (question.snapshot, self.snapshot)
        )
        if as_planned.refusal or now.refusal:
            work.last_setback = as_planned.refusal or now.refusal or ""
            work.attempts += bool(as_planned.refusal)
            return False
        work.planned_for = picture.situation(network, as_planned.states[-1], self.scope)
        is_limited = work.returning or any(area.cause == "limit" for area in plan.dark)
        takes_s = plan.steps[-1].at_s if plan.steps else 0.0
        work.cooler_at_s = sequence.cooler_at_s(network, now.states[-1], takes_s) if is_limited else None
        plan = plan.model_copy(update={"outage_s": max(0.0, plan.outage_s - work.allowance_s)})
        if self._why_stopped() and not now.steps_to_recover():
            work.planned_for = picture.situation(network, question.snapshot, self.scope)
            return False
        if plan.steps:
            self._begin(plan, question.asked_s, picture.wiring(network, question.snapshot))
            return True
        if work.plan_owed or work.returning:  # it says why nothing can be done
            runs.begin(self.turn, self.memory, Run(self.memory.new_id("p"), plan, "completed", self.scope, 0.0, ""))
        work.plan_owed = False
        work.returning &= work.cooler_at_s is not None and bool(picture.left_abnormal(network, self.memory))
        return False

    def _begin(self, plan: Plan, origin_s: float, verified_for: str) -> None:
        is_automatic = self.memory.orders.mode == "automatic"
        status: PlanStatus = "executing" if is_automatic else "proposed"
        run = Run(self.memory.new_id("p"), plan, status, self.scope, origin_s, verified_for)
        run.allowance_s = self.work.allowance_s
        self.work.attempts += is_automatic
        runs.begin(self.turn, self.memory, run)

    # Rest

    def _close_incident_if_over(self) -> None:
        memory, work = self.memory, self.work
        has_dead_supply = any(device.has_dead_supply for device in memory.devices.values())
        if not work.incident_id or work.plan_owed or memory.faults.outstanding or has_dead_supply:
            return
        self.turn.notify("incident-closed", "No fault is left.", incident_id=work.incident_id)
        work.incident_id = work.question = memory.orders.aborted_by = None
        runs.try_afresh(memory)
        memory.outages.count_restored_as_healthy(self.turn.now_s)
        memory.outages.likely = replace(memory.outages.likely, tripped=frozenset())

    def _at_rest(self) -> Status:
        memory = self.memory
        if stopped := self.work.gave_up:
            return Status("held", stopped)
        for name, opening in sorted(memory.outages.openings.items()):
            trip = opening.trip
            if not opening.claimed and (trip or name in self.network.formers):
                is_locating = not trip or (trip.cause == "fault" and not trip.too_old)
                reason = f"{name} {picture.why_held(self.network, name, opening)}"
                return Status("locating" if is_locating else "held", reason)
        if self.work.incident_id:
            pending = switches_to_isolate(self.network, self.observed)
            if pending and self.turn.policy.isolation == "observe":
                return Status("awaiting-isolation", f"for others to open {', '.join(pending)}")
            unknown = sum(position == "unknown" for position in self.observed.positions.values())
            is_hampered = unknown and self.observed.dark_since
            return Status("restored", f"for reports: {unknown} positions are unknown" if is_hampered else None)
        if memory.faults.named("repaired") or picture.left_abnormal(self.network, memory):
            return Status("restored", "for `return-to-normal`")
        return Status("normal")
