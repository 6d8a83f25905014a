"""The agent's shell and its broker: a journal, a slow planner, and a link that delays, repeats and drops."""

from collections.abc import Callable
from functools import partial
from random import Random

from gridmend.control.controller import Controller
from gridmend.control.effects import CheckRequest, Planning, PlanRequest, Request
from gridmend.control.events import (
    Connected,
    Disconnected,
    Event,
    PlannerFailed,
    Received,
    Started,
    Tick,
    dump_event,
    load_event,
)
from gridmend.grid.network import Network
from gridmend.messages.inbound import Inbound
from gridmend.messages.outbound import Command, Notice, PlanMessage, State
from gridmend.sim.failures.clock import Clock

CHECKPOINT_EVERY = 60  # journalled events


class RuleBrokenError(Exception):
    """The agent did what it must not, or did not do what it must."""


class Shell:
    def __init__(self, network: Network, planner: Planning, clock: Clock, random: Random) -> None:
        self.network, self._planner, self._clock, self._random = network, planner, clock, random
        self.on_command: Callable[[Command], None] = lambda command: None
        self.on_plan: Callable[[PlanMessage], None] = lambda plan: None
        self.on_notice: Callable[[Notice], None] = lambda notice: None
        self.delay_s, self.repeats, self.planner_failures = 0.0, 0.0, 0.0  # the most; and two chances
        self.news_in_flight = 0  # of things that others did, which the agent cannot know yet
        self.is_connected = self.is_running = False
        self.controller = Controller(network)
        self._retained: dict[tuple[str, str], Inbound] = {}
        self._checkpoint: str | None = None
        self._journal: list[tuple[Event, float]] = []
        self._connections = self._starts = 0
        self._timer_s: float | None = None
        self._request: Request | None = None

    def start(self) -> None:
        """Come back with nothing but the journal."""
        recovered = Controller(self.network, self._checkpoint)
        for event, at_s in self._journal:
            recovered.handle(load_event(*dump_event(event)), at_s)
        if self._starts and recovered.state(self._clock.now_s) != self.controller.state(self._clock.now_s):
            raise RuleBrokenError("the journal does not play back to the state before the crash")
        self.controller, self.is_running = recovered, True
        self._starts += 1
        self.feed(Started(f"run{self._starts}"))

    def crash(self) -> None:
        self.is_running = self.is_connected = False
        self._request = None

    def connect(self) -> None:
        self.is_connected = True
        self._connections += 1
        self.feed(Connected())
        for message in self._random.sample(list(self._retained.values()), len(self._retained)):
            self.feed(Received(message, retained=True))

    def disconnect(self, lose_retained: bool) -> None:
        self.is_connected = False
        if lose_retained:
            self._retained.clear()
        self.feed(Disconnected())

    def publish(self, message: Inbound, *, retain: bool = False, is_news: bool = False) -> None:
        if retain:
            self._retained[message.topic, message.device or ""] = message
        if not self.is_connected:
            return
        delay_s = 0.01 + self._random.random() ** 3 * self.delay_s
        self.news_in_flight += is_news
        self._clock.after(delay_s, partial(self._deliver, message, self._connections, is_news))
        if self._random.random() < self.repeats:
            self._clock.after(self._random.uniform(0, 30), partial(self._deliver, message, self._connections, False))

    def _deliver(self, message: Inbound, connection: int, is_news: bool) -> None:
        self.news_in_flight -= is_news
        if self.is_connected and connection == self._connections:
            self._clock.note(f"   -> {message.topic} {message.model_dump_json(exclude_none=True)}")
            self.feed(Received(message))

    def feed(self, event: Event) -> None:
        if not self.is_running:
            return
        effects = self.controller.handle(event, self._clock.now_s)
        if self.controller.mattered:
            self._journal.append((event, self._clock.now_s))
        if len(self._journal) >= CHECKPOINT_EVERY:
            self._checkpoint, self._journal = self.controller.checkpoint(), []
        if (wake_at_s := self.controller.wake_at_s) is not None and wake_at_s != self._timer_s:
            if wake_at_s <= self._clock.now_s and isinstance(event, Tick):
                raise RuleBrokenError("a timer does not move on")
            self._timer_s = wake_at_s
            self._clock.at(wake_at_s, partial(self._tick, wake_at_s))
        for effect in effects:
            match effect:
                case Command():
                    self.on_command(effect)
                case PlanMessage():
                    steps = ", ".join(f"{step.at_s:.0f} {step.action} {step.device}" for step in effect.steps)
                    self._clock.note(f"plan {effect.plan_id} {effect.status}: {steps}")
                    self.on_plan(effect)
                case Notice():
                    self._clock.note(f"{effect.code}: {effect.text}")
                    self.on_notice(effect)
                case State():
                    self._clock.note(f"   {effect.phase} {effect.waiting or ''}")
                case PlanRequest() | CheckRequest():
                    self._request = effect
                    self._clock.after(self._random.uniform(0.05, 2), partial(self._answer, effect))

    def _tick(self, time_s: float) -> None:
        if time_s == self._timer_s:
            self._timer_s = None
            self.feed(Tick())

    def _answer(self, request: Request) -> None:
        if request is self._request:
            fails = self._random.random() < self.planner_failures
            self.feed(PlannerFailed(request.request_id, "it crashed") if fails else request.answer(self._planner))
