"""The state machine: an event and the time go in, and effects come out.

Each turn runs the same stages: facts, trips, incidents, holds and permits, the next step, and the report.
"""

from gridmend.control import invariants, operator
from gridmend.control.effects import Dropped, Effect
from gridmend.control.events import (
    Claimed,
    Connected,
    Disconnected,
    Event,
    GatewaysOffline,
    Inhibited,
    Permitted,
    Received,
    Sampled,
    Started,
    Tick,
    TookOver,
)
from gridmend.control.facts import intake
from gridmend.control.facts.clocks import MAX_TRIP_AGE_S
from gridmend.control.facts.intake import News
from gridmend.control.reasons.picture import Picture
from gridmend.control.reporting import alarms
from gridmend.control.reporting.phase import WORKING, status_of
from gridmend.control.reporting.state import state_of
from gridmend.control.stored import checkpoint as checkpoints
from gridmend.control.stored import recall
from gridmend.control.switching.dispatch import Dispatcher
from gridmend.control.switching.gate import Wait
from gridmend.control.trips.reconcile import reconcile
from gridmend.control.turn import InvariantError, RefusedError, Turn
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.messages.inbound import Operator
from gridmend.messages.outbound import Command, Notice, PlanMessage, State


class Controller:
    """The same events at the same times always give the same effects."""

    def __init__(self, network: Network, checkpoint: str | None = None) -> None:
        self.network = network
        self.mattered = False  # whether the last event must be journalled for a playback to come out the same
        self._memory = checkpoints.blank(network) if checkpoint is None else checkpoints.load(network, checkpoint)
        self._published: State | None = None

    @property
    def wake_at_s(self) -> float | None:
        """When the next Tick is due."""
        return self._memory.wake_at_s

    @property
    def is_mid_transfer(self) -> bool:
        """Whether healthy load may be cut off or a loop be closed, and the agent is still at work to end that."""
        return bool(self._memory.work.transfer or self._memory.work.loop) and self._memory.status.phase in WORKING

    @property
    def offline_gateways(self) -> tuple[str, ...]:
        return self._memory.link.offline_gateways

    @property
    def run_id(self) -> str:
        return self._memory.ids.run_id

    @property
    def epoch(self) -> int:
        return self._memory.ids.epoch or 0

    @property
    def last_event_s(self) -> float:
        return self._memory.last_event_s

    @property
    def is_standby(self) -> bool:
        return "second-agent" in self._memory.stops.inhibits

    def fits(self, checkpoint: str) -> bool:
        """Whether a checkpoint was made for this very model."""
        return checkpoints.layout_of(checkpoint) == self._memory.layout

    def handle(self, event: Event, now_s: float) -> list[Effect]:
        turn = self._turn(now_s)
        try:
            news = self._take(turn, event)
        except RefusedError as error:
            self.mattered = False
            return [Dropped(str(error))]
        self.mattered = news is not News.NONE
        if news is News.DECISIVE:
            self._decide(turn, is_report=isinstance(event, Received))
        return turn.effects

    def recall(self, item: Event | Command | PlanMessage | Notice, at_s: float) -> None:
        """Learn from an entry of a journal that does not play back as it was written, and decide nothing."""
        turn, memory = self._turn(at_s), self._memory
        if isinstance(item, Command | PlanMessage | Notice):
            recall.take_output(turn, memory, item)
            return
        try:
            self._take(turn, item)
        except RefusedError:
            recall.take_refused(turn, memory, item)
        if memory.link.is_up(turn, memory.devices):
            self._follow_the_facts(turn)
        memory.end_turn(turn, memory.status, memory.alarms)

    def snapshot(self, now_s: float) -> Snapshot:
        """The network as the agent knows it."""
        return Picture(self._turn(now_s), self._memory).view("restoration")

    def state(self, now_s: float) -> State:
        return state_of(Picture(self._turn(now_s), self._memory))

    def checkpoint(self) -> str:
        """All that the controller knows, as versioned JSON for its constructor."""
        return checkpoints.dump(self._memory)

    def _turn(self, now_s: float) -> Turn:
        return Turn(self.network, self._memory.ids, now_s)

    def _take(self, turn: Turn, event: Event) -> News:
        memory = self._memory
        match event:
            case Received():
                return self._receive(turn, event)
            case Tick():
                return News.DECISIVE if memory.wake_at_s is not None and turn.now_s >= memory.wake_at_s else News.NONE
            case Started():
                memory.ids.begin_run(event.run_id)
                memory.stops.restart()
                self._lose_link(turn, memory.last_event_s)
            case Connected():
                self._regain_link(turn)
            case Disconnected():
                self._lose_link(turn, turn.now_s)
            case Inhibited() | Permitted():
                memory.stops.inhibit(event.code, event.reason if isinstance(event, Inhibited) else None)
            case TookOver():
                turn.notify("took-over", f"This agent has taken over from {event.predecessor}.")
                if event.lacks:
                    memory.stops.note_missing_state(
                        f"this agent took over without the state of the last, as {event.lacks}"
                    )
            case GatewaysOffline() | Sampled() | Claimed():
                self._note(event)
                return News.NOTED
            case _:
                is_wanted = memory.work.take_answer(turn, event) or memory.advice.take_answer(turn, event)
                return News.DECISIVE if is_wanted else News.NONE
        return News.DECISIVE

    def _note(self, event: GatewaysOffline | Sampled | Claimed) -> None:
        match event:
            case GatewaysOffline():
                self._memory.link.note_offline(event.names)
            case Sampled():
                self._memory.commands.note_sampled(event.command_id)
            case Claimed():
                self._memory.ids.begin_epoch(event.epoch)

    def _receive(self, turn: Turn, event: Received) -> News:
        message, memory = event.message, self._memory
        if isinstance(message, Operator):
            return News.DECISIVE if operator.take_request(turn, memory, message, event.retained) else News.NONE
        news = intake.take(turn, memory, message, event.retained)
        if news is News.DECISIVE and event.retained:
            memory.link.note_retained(turn)
        return news

    def _lose_link(self, turn: Turn, since_s: float) -> None:
        memory = self._memory
        memory.link.lose(turn, memory.devices, since_s)
        memory.commands.lose_sight()
        memory.work.lose_link()
        memory.advice.drop_question()

    def _regain_link(self, turn: Turn) -> None:
        memory, self._published = self._memory, None
        self._lose_link(turn, turn.now_s)
        if turn.now_s - memory.link.since_s > MAX_TRIP_AGE_S:
            memory.work.give_up(turn, "the agent was out of touch for too long")
        else:
            memory.work.publish(turn)  # the broker may have lost the retained copy
        memory.link.regain(turn)

    def _follow_the_facts(self, turn: Turn) -> None:
        memory = self._memory
        reconcile(turn, memory)
        ended = memory.incidents.review(turn, memory.openings, memory.faults, memory.history)
        memory.openings.forget(
            {number for incident in memory.incidents for number in incident.openings}, memory.incidents.zones(), ended
        )

    def _decide(self, turn: Turn, is_report: bool) -> None:
        memory = self._memory
        is_up = memory.link.is_up(turn, memory.devices)
        if is_up:
            self._follow_the_facts(turn)
        elif is_report and not turn.effects:  # thousands of reports may come now, and one `state` covers them all
            memory.end_turn(turn, memory.status, memory.alarms)
            return
        picture = Picture(turn, memory)
        status = status_of(picture, self._next_step(picture) if is_up else None)
        memory.end_turn(turn, status, alarms.review(picture, status))
        if is_up and not memory.stops.broken and (why := invariants.why_broken(picture, memory.alarms)):
            memory.stops.note_broken(why)
            status = status_of(picture, Wait("stopped", why))
            memory.end_turn(turn, status, alarms.review(picture, status))
        self._report(turn, state_of(picture))

    def _next_step(self, picture: Picture) -> Wait | None:
        memory = self._memory
        try:
            if why := not memory.stops.broken and invariants.why_unexplained(picture):
                raise InvariantError(why)
            waiting = Dispatcher(picture).decide()
            if memory.work.question or memory.work.live_run:
                memory.advice.drop_question()
            return waiting
        except InvariantError as error:
            memory.stops.note_broken(str(error))
            return Wait("stopped", str(error))

    def _report(self, turn: Turn, state: State) -> None:
        about = {"incident_id": state.incident_id}
        turn.effects[:] = [
            effect.model_copy(update=about) if isinstance(effect, Notice) and not effect.incident_id else effect
            for effect in turn.effects
        ]
        routine = {"ts": state.ts, "loading": state.loading}  # the heartbeat carries these
        if self._published is None or state != self._published.model_copy(update=routine):
            self._published = state
            turn.effects.append(state)
