"""Watches a controller at work, and writes down each incident."""

from collections.abc import Iterable
from dataclasses import replace

from gridmend.control.controller import Controller
from gridmend.control.effects import Effect
from gridmend.dss.power_flow import PowerFlow
from gridmend.grid.plan import Step
from gridmend.grid.snapshot import Position, Snapshot
from gridmend.grid.topology import supplied_loads
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import Command, Notice, PlanMessage, State
from gridmend.replay.incident import MILESTONES_S, Incident, Recorder
from gridmend.replay.story import Story

SAME_EVENT_S = 5.0  # a breaker's position may be reported this long before its trip
MOMENTARY_S = 60.0  # an outage that a recloser ends sooner is no incident


class Chronicle:
    def __init__(self, flow: PowerFlow) -> None:
        self.commands: list[Command] = []
        self.state: State | None = None
        self._flow, self._network = flow, flow.network
        self._story = Story()
        self._incidents: list[Incident] = []
        self._recorder: Recorder | None = None
        self._steps: dict[str, Step] = {}  # of the commands that are not yet done
        self._known = Snapshot()
        self._supplied = supplied_loads(self._network, self._known)
        self._darkened: tuple[Snapshot, Snapshot] | None = None  # round the first loss of load of the last moments
        self._began_s = self._busy_s = 0.0

    def follow(self, controller: Controller, effects: list[Effect], now_s: float) -> None:
        """Take note of what the controller has just done."""
        if not any(isinstance(effect, State | Notice | PlanMessage | Command) for effect in effects):
            return
        self.state = next((effect for effect in effects if isinstance(effect, State)), self.state)
        earlier = self._known
        self._learn(controller.snapshot(now_s))
        codes = {effect.code for effect in effects if isinstance(effect, Notice)}
        if "trip" in codes or ("incident-opened" in codes and not self._recorder):
            self._open(earlier, now_s)
        self._record(effects, now_s)
        if self._recorder and self.state and self.state.phase == "normal" and not self.state.dark_kw:
            self._close(now_s, is_over=True)

    def finish(self, now_s: float) -> tuple[Incident, ...]:
        self._close(now_s, is_over=False)
        return tuple(self._incidents)

    def _learn(self, snapshot: Snapshot) -> None:
        """The agent's view, with each unknown position as it last was: a silent switch darkens no customer."""
        tripped = self.state.tripped if self.state else ()
        positions: dict[str, Position] = {
            name: "open" if name in tripped else self._known.position(self._network, name)
            for name, position in snapshot.positions.items()
            if position == "unknown"
        }
        known = replace(snapshot, positions={**snapshot.positions, **positions})
        supplied = supplied_loads(self._network, known)
        if self._darkened and known.now_s - self._darkened[1].now_s > SAME_EVENT_S:
            self._darkened = None
        if self._supplied - supplied and not self._darkened:
            self._darkened = self._known, known
        self._known, self._supplied = known, supplied

    def _open(self, earlier: Snapshot, now_s: float) -> None:
        """A trip in the thick of an incident belongs to it. One after a long quiet begins a record of its own."""
        if self._recorder and now_s - self._busy_s < MILESTONES_S[-1]:
            return
        healthy, struck = self._darkened or (earlier, self._known)
        self._close(struck.now_s, is_over=False)
        self._began_s = self._busy_s = struck.now_s
        self._recorder = Recorder(self._network, healthy, struck.now_s, timestamp(struck.now_s))
        self._recorder.observe(struck)

    def _record(self, effects: Iterable[Effect], now_s: float) -> None:
        recorder = self._recorder
        for effect in effects:
            is_new_plan = not self._story.plan or getattr(effect, "plan_id", None) != self._story.plan.plan_id
            lines = list(self._story.tell(effect))
            if isinstance(effect, Command):
                self.commands.append(effect)
                self._steps[effect.command_id], self._busy_s = self._story.step_of(effect), now_s
            if not recorder:
                continue
            for kind, text in lines:
                recorder.note(now_s, kind, text)
            if isinstance(effect, PlanMessage) and is_new_plan:
                recorder.planned(effect)
            elif isinstance(effect, Notice) and effect.code == "command-done" and effect.command_id in self._steps:
                recorder.operated(self._known, self._as_it_turned_out(self._steps.pop(effect.command_id)))
        if recorder:
            recorder.observe(self._known)

    def _as_it_turned_out(self, step: Step) -> Step:
        reading = self._flow.solve(self._known)
        voltage_min_pu, loading = (reading.voltage_min_pu, reading.loading) if reading.converged else (None, None)
        return step.model_copy(update={"voltage_min_pu": voltage_min_pu, "loading": loading})

    def _close(self, now_s: float, *, is_over: bool) -> None:
        if self._recorder:
            incident, self._recorder = self._recorder.finish(now_s), None
            if incident.plans or not is_over or now_s - self._began_s >= MOMENTARY_S:
                self._incidents.append(incident)
