"""What the console has heard from the agent, and how far that can be trusted."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import structlog

from gridmend.console.history import History
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import AgentStatus, Notice, PlanMessage, Readiness, ReadinessReport, State, Telemetry
from gridmend.messages.wire import MessageError, parse_outbound, topic_filter
from gridmend.reports.chart import duration
from gridmend.service.link import Message

STALE_AFTER_BEATS = 2
KEPT_NOTICES = 300
KEPT_POINTS = 1000

log = structlog.get_logger()


class Doubt(NamedTuple):
    """Why the view may not show the network as it is."""

    headline: str
    detail: str


class LoadPoint(NamedTuple):
    at_s: float  # epoch seconds
    lost_kw: float
    restored_kw: float


@dataclass(frozen=True)
class LoadHistory:
    """The load lost and restored in the latest incident, each as a running total."""

    incident_id: str | None = None
    from_start: bool = True  # false if the outage was under way when the console first heard of it
    banked_kw: float = 0.0  # restored load that the agent has since stopped counting, as it is healthy again
    points: tuple[LoadPoint, ...] = ()  # one for each change

    def after(self, last: State | None, state: State) -> "LoadHistory":
        if not state.outage_kw:
            return self
        is_known = self.incident_id is not None and self.incident_id == state.incident_id
        is_another = None not in (self.incident_id, state.incident_id) and not is_known
        if last is None or not self.points or is_another or not (is_known or last.outage_kw):
            point = LoadPoint(state.ts_s, state.outage_kw, state.restored_kw)
            return LoadHistory(state.incident_id, last is not None, 0.0, (point,))
        # At a further trip, or once the fault is cleared, the agent starts its count again.
        is_recount = not last.outage_kw or (state.restored_kw < last.restored_kw and state.outage_kw != last.outage_kw)
        banked_kw = self.points[-1].restored_kw if is_recount else self.banked_kw
        point = LoadPoint(state.ts_s, banked_kw + state.outage_kw, banked_kw + state.restored_kw)
        points = self.points if point[1:] == self.points[-1][1:] else (*self.points[: KEPT_POINTS - 1], point)
        return replace(self, incident_id=state.incident_id or self.incident_id, banked_kw=banked_kw, points=points)


@dataclass(frozen=True)
class View:
    connected: bool = False
    agent_online: bool | None = None  # None until it has said
    standby: Readiness | None = None
    state: State | None = None
    heard_s: float = 0.0  # when `state` was true: its own time, or when it arrived if that is earlier
    plan: PlanMessage | None = None
    notices: tuple[Notice, ...] = ()  # newest first
    history: LoadHistory = LoadHistory()
    readiness: ReadinessReport | None = None
    telemetry: Telemetry | None = None
    acknowledged: Mapping[str, str] = field(default_factory=dict)  # by the alarm's key: who
    history_trouble: str | None = None

    def doubt(self, now_s: float) -> Doubt | None:
        if not self.connected:
            return Doubt("No link to the broker", "This view is stale. The console keeps trying to reconnect.")
        if self.agent_online is False:
            return Doubt("Agent offline", "It is not watching or switching. This view is stale.")
        if self.state is None:
            return Doubt("Nothing heard from the agent", "The diagram shows the model's normal state, not the field.")
        if self.is_overdue(now_s):
            age = duration(round(now_s - self.heard_s))
            return Doubt("View is stale", f"The agent's last report is {age} old, or its clock is behind.")
        return None

    def is_overdue(self, now_s: float) -> bool:
        return self.state is None or now_s - self.heard_s > STALE_AFTER_BEATS * self.state.heartbeat_s

    def after(self, message: object, now_s: float) -> "View":
        match message:
            case AgentStatus():
                return replace(self, agent_online=message.online, standby=message.standby)
            case PlanMessage():
                return replace(self, plan=message)
            case ReadinessReport():
                return replace(self, readiness=message)
            case Telemetry():
                return replace(self, telemetry=message)
            case Notice() if message not in self.notices:
                return replace(self, notices=(message, *self.notices[: KEPT_NOTICES - 1]))
            case State() if message != self.state and not self._is_late(message, now_s):
                history = self.history.after(self.state, message)
                return replace(self, state=message, heard_s=min(now_s, message.ts_s), history=history)
        return self

    def _is_late(self, state: State, now_s: float) -> bool:
        """An overdue view takes any report, or a clock that was set back would freeze it."""
        return self.state is not None and state.ts < self.state.ts and not self.is_overdue(now_s)


class Watch:
    """Keeps the view. The link's threads write, and any thread may read `view`."""

    def __init__(self, site_name: str, history: History | None = None) -> None:
        self._site_name, self._history = site_name, history or History(None)
        heard = (AgentStatus, State, PlanMessage, Notice, ReadinessReport, Telemetry)
        self.subscriptions = [topic_filter(site_name, model) for model in heard]
        notices, acknowledged = tuple(self._history.events(KEPT_NOTICES)), self._history.acknowledgements()
        self.view = View(notices=notices, acknowledged=acknowledged, history_trouble=self._history.trouble)
        self._changed = threading.Condition()

    def receive(self, message: Message, now_s: float) -> None:
        try:
            parsed = parse_outbound(self._site_name, message.topic, message.payload)
        except MessageError as error:
            log.warning("message_dropped", topic=message.topic, cause=str(error))
            return
        self._take(parsed, now_s)

    def _take(self, message: object, now_s: float) -> None:
        with self._changed:
            if isinstance(message, Notice) and message not in self.view.notices:
                self._history.add_event(message)
            self.view = replace(self.view.after(message, now_s), history_trouble=self._history.trouble)
            self._changed.notify_all()

    def acknowledge(self, key: str, text: str, by: str, now_s: float) -> None:
        """It stays with this console, and the agent knows nothing of it."""
        with self._changed:
            self._history.acknowledge(key, by)
            self.view = replace(self.view, acknowledged={**self.view.acknowledged, key: by})
        said = f"{by} acknowledged: {text}"
        self._take(Notice(ts=timestamp(now_s), code="alarm-acknowledged", severity="info", text=said, by=by), now_s)

    def set_connected(self, connected: bool) -> None:
        with self._changed:
            self.view = replace(self.view, connected=connected)

    def answer_to(self, request_id: str, timeout_s: float) -> Notice | None:
        """Wait for the agent to accept or refuse an operator's request."""
        with self._changed:
            return self._changed.wait_for(
                lambda: next((notice for notice in self.view.notices if notice.request_id == request_id), None),
                timeout_s,
            )
