"""Replays field events on a virtual clock, with the simulator answering the commands."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from gridmend.control.controller import Controller
from gridmend.control.effects import CheckRequest, Dropped, Effect, Planning, PlanRequest
from gridmend.control.events import Connected, Event, Received, Started, Tick
from gridmend.grid.network import Network
from gridmend.messages.base import timestamp
from gridmend.messages.inbound import Inbound, Operator, SwitchTrip
from gridmend.messages.outbound import Command, Notice, PlanMessage
from gridmend.replay.chronicle import Chronicle
from gridmend.replay.logs.reader import Logged, MessageLog
from gridmend.replay.logs.records import Progress
from gridmend.replay.recorded_field import RecordedField
from gridmend.sim.field import Field

RUN_ID = "replay"
LEAD_S = 30.0  # the agent is up this long before the first message
RUN_ON_S = 86_400.0  # the longest that the clock runs after the last
WORK_S = 1.0  # to make a plan, and to move a device
NEXT_INCIDENT_S = 300.0  # an operator's answer after a trip this much later is about that trip


class FieldRun:
    """Planning takes a fixed virtual time, so a replay comes out the same on every machine."""

    def __init__(self, field: Field, planner: Planning, chronicle: Chronicle, log: MessageLog, approve: bool) -> None:
        self.events = self.used = 0
        self.now_s = -math.inf
        self.recorded = RecordedField(field)
        self._field, self._planner, self._chronicle, self._log = field, planner, chronicle, log
        self._approves = approve
        self._work_s = min(WORK_S, field.network.site.policy.step_s / 2)
        self._controller = Controller(_with_silence_as_normal(field.network))
        self._proposed: str | None = None
        self._agenda: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    def play(self, progress: Progress) -> None:
        for at_s, logged in self._log:
            if not self.events:
                self.now_s = at_s - LEAD_S
                self._handle(Started(RUN_ID))
                self._handle(Connected())
            self._run_until(at_s)
            self.now_s = at_s
            self.events += 1
            self._hear(logged)
            progress(f"replayed {self.events:,} events, up to {timestamp(at_s):%Y-%m-%d %H:%M %Z}")
        self._run_until(self.now_s + RUN_ON_S)

    def _run_until(self, end_s: float) -> None:
        """What is due at `end_s` itself waits for the messages of that instant."""
        while True:
            wake_s, job_s = self._controller.wake_at_s, self._agenda[0][0] if self._agenda else math.inf
            next_s = job_s if wake_s is None else min(job_s, wake_s)
            if next_s >= end_s:
                return
            self.now_s = max(self.now_s, next_s)
            if next_s == job_s:
                heapq.heappop(self._agenda)[2]()
            else:
                self._handle(Tick())

    def _later(self, delay_s: float, job: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (self.now_s + delay_s, next(self._order), job))

    def _hear(self, logged: Logged) -> None:
        message = self.recorded.heard(logged.message)
        if isinstance(message, Operator) and message.plan_id and self._proposed:
            message = message.model_copy(update={"plan_id": self._proposed})  # the recorded agent had other ids
        if message:
            refusals = [it for it in self._handle(Received(message, logged.retained)) if isinstance(it, Dropped)]
            self.used += not refusals
            for refusal in refusals:
                self._log.skips.add(logged.line, refusal.reason)

    def _handle(self, event: Event) -> list[Effect]:
        effects = self._controller.handle(event, self.now_s)
        self._chronicle.follow(self._controller, effects, self.now_s)
        for effect in effects:
            if isinstance(effect, PlanRequest | CheckRequest):
                delay_s = self._work_s if isinstance(effect, PlanRequest) else 0
                self._later(delay_s, partial(self._consult_planner, effect))
            elif isinstance(effect, Command):
                self._later(0, partial(self._begin, effect))
            elif isinstance(effect, Notice) and effect.code == "crew-order":
                self._proposed = effect.plan_id
            elif isinstance(effect, PlanMessage) and effect.status in ("proposed", "executing"):
                self._proposed = effect.plan_id
                if effect.status == "proposed" and not effect.approved_by and self._stands_in_for_operator(effect):
                    approval = Operator(ts=timestamp(self.now_s), action="approve", by="replay", plan_id=effect.plan_id)
                    self._later(0, partial(self._say, [approval]))
        return effects

    def _stands_in_for_operator(self, plan: PlanMessage) -> bool:
        """Not if the log goes on to tell what the real one answered, nor for a relief, which is a choice."""
        for logged in self._log.ahead:
            message = logged.message
            if isinstance(message, Operator) and message.action in ("approve", "abort"):
                return False
            if isinstance(message, SwitchTrip) and logged.at_s > self.now_s + NEXT_INCIDENT_S:
                break
        return self._approves and plan.kind != "relief"

    def _consult_planner(self, request: PlanRequest | CheckRequest) -> None:
        self._handle(request.answer(self._planner))

    def _say(self, messages: Iterable[Inbound]) -> None:
        for message in messages:
            self._handle(Received(message))

    def _begin(self, command: Command) -> None:
        self.recorded.take_over(command)
        if refusal := self.recorded.refusal_of(command, self._log.ahead):
            answer = refusal.model_copy(update={"ts": timestamp(self.now_s), "command_id": command.command_id})
            self._say([answer, self._field.status(command.device, self.now_s)])
        elif ack := self._field.accept(command, self.now_s):
            self._say([ack])
            if ack.result == "accepted":
                self._later(self._work_s, lambda: self._say(self._field.finish(command, self.now_s)))


def _with_silence_as_normal(network: Network) -> Network:
    """A sequence of events lists only changes, so a device that it does not mention has not moved."""
    policy = network.site.policy.model_copy(update={"assume_normal": True, "max_status_age_s": None})
    return replace(network, site=network.site.model_copy(update={"policy": policy}))
