"""The state machine: an event and the time go in, and effects come out."""

from gridmend.control import intake, link, memory, operator, picture, report, runs
from gridmend.control.dispatch import Dispatcher
from gridmend.control.effects import Dropped, Effect
from gridmend.control.events import (
    Connected,
    Disconnected,
    Event,
    Inhibited,
    Permitted,
    Received,
    Started,
    Tick,
)
from gridmend.control.intake import News
from gridmend.control.reconcile import reconcile
from gridmend.control.turn import RefusedError, Turn
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.messages.inbound import Operator
from gridmend.messages.outbound import Notice, State
from gridmend.messages.wire import MAX_AHEAD_S


class Controller:
    """The same events at the same times always give the same effects."""

    def __init__(self, network: Network, checkpoint: str | None = None) -> None:
        self.network = network
        self.mattered = False  # whether the last event must be journalled for a playback to come out the same
        self._memory = memory.blank(network) if checkpoint is None else memory.load(network, checkpoint)
        self._published: State | None = None

    @property
    def wake_at_s(self) -> float | None:
        """When the next Tick is due."""
        return self._memory.wake_at_s

    @property
    def is_mid_transfer(self) -> bool:
        """Whether healthy load is, or may be, cut off, and the agent is still at work to bring it back."""
        known = self._memory
        return known.work.transfer is not None and known.status.phase in report.WORKING

    def handle(self, event: Event, now_s: float) -> list[Effect]:
        turn = Turn(self.network, now_s)
        try:
            news = self._take(turn, event)
        except RefusedError as error:
            self.mattered = False
            return [Dropped(str(error))]
        self.mattered = news is not News.NONE
        if news is News.DECISIVE:
            self._decide(turn, is_report=isinstance(event, Received))
        return turn.effects

    def snapshot(self, now_s: float) -> Snapshot:
        """The network as the agent knows it."""
        return picture.observed(self.network, self._memory, now_s)

    def state(self, now_s: float) -> State:
        return report.state_of(self.network, self._memory, self.snapshot(now_s))

    def checkpoint(self) -> str:
        """All that the controller knows, as versioned JSON for its constructor."""
        return memory.dump(self._memory)

    def _take(self, turn: Turn, event: Event) -> News:
        known = self._memory
        match event:
            case Received():
                return self._receive(turn, event)
            case Tick():
                is_due = known.wake_at_s is not None and turn.now_s >= known.wake_at_s
                return News.DECISIVE if is_due else News.NONE
            case Started():
                known.run_id, known.inhibits = event.run_id, {}
                link.lose(turn, known, known.last_event_s)
            case Connected():
                self._published = None
                link.regain(turn, known)
            case Disconnected():
                link.lose(turn, known, turn.now_s)
            case Inhibited():
                known.inhibits[event.code] = event.reason
            case Permitted():
                known.inhibits.pop(event.code, None)
            case _:
                return News.DECISIVE if runs.take_answer(turn, known, event) else News.NONE
        return News.DECISIVE

    def _receive(self, turn: Turn, event: Received) -> News:
        message, known = event.message, self._memory
        if message.ts_s - turn.now_s > MAX_AHEAD_S:
            raise RefusedError(f"its ts is {message.ts_s - turn.now_s:.0f} s in the future")
        if isinstance(message, Operator):
            return News.DECISIVE if operator.take_request(turn, known, message, event.retained) else News.NONE
        news = intake.take(turn, known, message, event.retained)
        if news is News.DECISIVE and event.retained and known.link.state == "reading":
            known.link.last_report_s = turn.now_s
        return news

    def _decide(self, turn: Turn, is_report: bool) -> None:
        known = self._memory
        known.last_event_s = turn.now_s
        if link.is_up(turn, known):
            reconcile(turn, known)
            known.status = Dispatcher(turn, known, self.snapshot(turn.now_s)).decide()
        elif is_report and not turn.effects:
            known.wake_at_s = turn.wake_at_s  # thousands of reports may come now, and one `state` covers them all
            return
        snapshot = self.snapshot(turn.now_s)
        report.update_alarms(turn, known, snapshot)
        known.wake_at_s = turn.wake_at_s
        if incident_id := known.work.incident_id:
            turn.effects[:] = [
                effect.model_copy(update={"incident_id": incident_id}) if isinstance(effect, Notice) else effect
                for effect in turn.effects
            ]
        state = report.state_of(self.network, known, snapshot)
        if self._published is None or state != self._published.model_copy(update={"ts": state.ts}):
            self._published = state
            turn.effects.append(state)
