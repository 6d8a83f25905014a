"""What the console has heard from the agent, and how far that can be trusted."""

import threading
from dataclasses import dataclass, replace
from typing import NamedTuple

import structlog

from gridmend.messages.outbound import AgentStatus, Notice, PlanMessage, Readiness, State
from gridmend.messages.wire import MessageError, parse_outbound, topic_filter
from gridmend.reports.chart import duration
from gridmend.service.link import Message

STALE_AFTER_BEATS = 2
KEPT_NOTICES = 100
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

    def __init__(self, site_name: str) -> None:
        self._site_name = site_name
        self.subscriptions = [topic_filter(site_name, model) for model in (AgentStatus, State, PlanMessage, Notice)]
        self.view = View()
        self._changed = threading.Condition()

    def receive(self, message: Message, now_s: float) -> None:
        try:
            parsed = parse_outbound(self._site_name, message.topic, message.payload)
        except MessageError as error:
            log.warning("message_dropped", topic=message.topic, cause=str(error))
            return
        with self._changed:
            self.view = self.view.after(parsed, now_s)
            self._changed.notify_all()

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
