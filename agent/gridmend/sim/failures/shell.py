"""The agent's process: the controller, a journal that outlives a crash, timers and a slow planner."""

from collections.abc import Callable
from functools import partial
from random import Random

from gridmend.control.controller import Controller
from gridmend.control.effects import CheckRequest, Dropped, Effect, Planning, PlanRequest, Request
from gridmend.control.events import Claimed, Event, PlannerFailed, Started, Tick, TookOver, dump_event, load_event
from gridmend.grid.network import Network
from gridmend.messages.outbound import Command, Notice, PlanMessage, State
from gridmend.service.recorder import led_to_nothing
from gridmend.service.standby.replica import Overheard, pack, unpack
from gridmend.sim.agenda import Agenda
from gridmend.sim.failures.prepared import PreparedPlans
from gridmend.sim.failures.standby import Standby
from gridmend.sim.failures.transcript import RuleBrokenError, Transcript

CHECKPOINT_EVERY = 60  # journalled events


class Shell:
    def __init__(self, network: Network, planner: Planning, agenda: Agenda, log: Transcript, random: Random) -> None:
        self._network, self._planner, self._agenda, self._log, self._random = network, planner, agenda, log, random
        self.on_command: Callable[[Command], None] = lambda command: None
        self.on_plan: Callable[[PlanMessage], None] = lambda plan: None
        self.on_planner_failure: Callable[[], None] = lambda: None
        self.planner_failures = 0.0  # the chance for each request
        self.is_running = self.is_inhibited = False
        self.alarmed: set[str | None] = set()  # devices that an alarm has named
        self.controller = Controller(network)
        self.standby: Standby | None = None
        self.prepared: PreparedPlans | None = None
        self._published: State | None = None
        self._checkpoint: str | None = None
        self._journal: list[tuple[Event, float]] = []
        self._starts = 0
        self._timer_s: float | None = None
        self._request: Request | None = None
        self._shown: State | None = None

    @property
    def state(self) -> State:
        return self.controller.state(self._agenda.now_s)

    def start(self) -> None:
        """Come back with nothing but the journal."""
        recovered = Controller(self._network, self._checkpoint)
        for event, at_s in self._journal:
            recovered.handle(load_event(*dump_event(event)), at_s)
        if self._starts and recovered.state(self._agenda.now_s) != self.state:
            self._log.fail("journal-playback", "the journal does not play back to the state before the crash")
        self.controller, self.is_running, self._timer_s = recovered, True, None
        self._starts += 1
        self.feed(Started(f"run{self._starts}"))
        self.feed(Claimed(self._starts, "restarted"))

    def add_standby(self) -> None:
        self.standby = Standby(self._network.name, self._agenda, lambda: self.controller.checkpoint())

    def take_over(self, standby: Standby, lacks: str | None) -> None:
        """Go on with nothing but the standby's replica, and what it has overheard."""
        adopted, flaw = unpack(self._network, pack(standby.replica))
        if adopted is None or flaw:
            raise RuleBrokenError("replica", flaw or "")
        self.controller, self.is_running, self._timer_s = adopted, True, None
        self._checkpoint, self._journal, self._starts = standby.replica, [], self._starts + 1
        run_id, now_s = f"run{self._starts}", self._agenda.now_s
        standby.overheard.forget_up_to(standby.last_heard, standby.replicated_s)
        for event, at_s in standby.overheard.catch_up(run_id, adopted.last_event_s, now_s):
            self.feed(event, at_s)
        standby.is_alone, standby.overheard = False, Overheard()
        self.feed(TookOver("the other agent", lacks))
        self.feed(Claimed(self._starts, "standby"))

    @property
    def epoch(self) -> int:
        return self._starts

    def crash(self) -> None:
        self.is_running, self._request = False, None

    def feed(self, event: Event, at_s: float | None = None) -> None:
        if not self.is_running:
            return
        now_s = self._agenda.now_s if at_s is None else at_s
        effects = self.controller.handle(event, now_s)
        if self.controller.mattered:
            self._journal.append((event, now_s))
            if self.standby:
                self.standby.follow(is_routine=led_to_nothing(event, effects))
        if len(self._journal) >= CHECKPOINT_EVERY:
            self._checkpoint, self._journal = self.controller.checkpoint(), []
        if (wake_at_s := self.controller.wake_at_s) is not None and wake_at_s != self._timer_s:
            if wake_at_s <= now_s and isinstance(event, Tick):
                raise RuleBrokenError("timer-stuck", "a timer does not move on")
            self._timer_s = wake_at_s
            self._agenda.at(max(wake_at_s, self._agenda.now_s), partial(self._tick, wake_at_s))
        for effect in effects:
            if self._log.is_wanted:
                self._describe(effect)
            self._carry_out(effect)
        if self.prepared:
            self.prepared.follow(self.controller, self._published, now_s)

    def _carry_out(self, effect: Effect) -> None:
        match effect:
            case Command():
                self.on_command(effect)
            case PlanMessage():
                self.on_plan(effect)
            case State():
                self._published = effect
            case Notice(severity="alarm"):
                self.alarmed.add(effect.device)
            case PlanRequest() | CheckRequest():
                self._request = effect
                self._agenda.after(self._random.uniform(0.05, 2), partial(self._answer, effect))

    def _describe(self, effect: Effect) -> None:
        match effect:
            case Command():
                self._log.note(f"COMMAND {effect.action} {effect.device} ({effect.command_id})")
            case PlanMessage():
                steps = ", ".join(f"{step.at_s:.0f} {step.action} {step.device}" for step in effect.steps)
                self._log.note(f"  agent: {effect.kind} {effect.plan_id} {effect.status}: {steps}")
                if effect.prepared:
                    self._log.note(f"  agent: its prepared plan was {effect.prepared}")
                if effect.kind != "isolation" and (effect.status == "executing" or not steps):
                    whys = [*effect.warnings, *(area.why for area in effect.dark)]
                    self._log.note(f"  agent: loading from {effect.loading_basis}; {'; '.join(whys)}")
            case Notice():
                self._log.note(f"  agent: {effect.severity} {effect.code}: {effect.text}")
            case Dropped():
                self._log.note(f"  agent: dropped, since {effect.reason}")
            case State():
                self._describe_state(effect)

    def _describe_state(self, state: State) -> None:
        shown, self._shown = self._shown, state
        if not shown or (shown.phase, shown.waiting) != (state.phase, state.waiting):
            self._log.note(f"  agent: phase {state.phase} {state.waiting or ''}")
        if shown and shown.blocked != state.blocked:
            self._log.note(f"  agent: blocked {state.blocked}")
        if shown and shown.dark_reasons != state.dark_reasons:
            reasons = (
                f"{one.kind} {one.code}{'*' * one.releasable} {one.device or ''} [{' '.join(one.zones)}]"
                for one in state.dark_reasons
            )
            self._log.note(f"  agent: dark: {'; '.join(reasons) or 'nothing'}")

    def _tick(self, time_s: float) -> None:
        if time_s == self._timer_s:
            self._timer_s = None
            self.feed(Tick())

    def _answer(self, request: Request) -> None:
        if request is not self._request:
            return
        if self._random.random() < self.planner_failures:
            self.on_planner_failure()
            self.feed(PlannerFailed(request.request_id, "it crashed"))
        elif self.prepared and isinstance(request, PlanRequest):
            self.feed(self.prepared.added_to(request).answer(self._planner))
        else:
            self.feed(request.answer(self._planner))
