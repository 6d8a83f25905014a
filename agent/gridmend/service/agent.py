"""The agent's loop: the one thread that feeds the controller, and stores before it sends."""

import secrets
import time
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

import structlog

from gridmend.control.effects import CheckRequest, Dropped, Effect, PlanRequest, Request
from gridmend.control.events import (
    Connected,
    Event,
    Inhibited,
    Permitted,
    Planned,
    PlannerFailed,
    Received,
    Started,
    Tick,
    TookOver,
)
from gridmend.grid.network import Network
from gridmend.messages.inbound import FieldMessage
from gridmend.messages.outbound import HEARTBEAT_S, Command, Notice, PlanMessage, ReadinessReport, State, Telemetry
from gridmend.messages.wire import topic_of
from gridmend.service.broker import Broker
from gridmend.service.bulletins import Bulletin
from gridmend.service.bus import Bus, Tidings
from gridmend.service.channel import Arrival, Item
from gridmend.service.entries import Entry, Output
from gridmend.service.inbox import Inbox
from gridmend.service.metrics import Metrics
from gridmend.service.narration import Narrator
from gridmend.service.planner_process import PlannerProcess
from gridmend.service.readiness.preparer import Preparer
from gridmend.service.readiness.requests import Preparation, PrepareRequest
from gridmend.service.recorder import Recorder, led_to_nothing
from gridmend.service.standby.presence import Past, Presence, Succession
from gridmend.service.standby.replica import ROUTINE_EVERY_S, unpack
from gridmend.service.telemetry import Readings

LONGEST_WAIT_S = 0.2
STALL_S = 10.0  # a loop that stood still for so long, or a clock that jumped so far, has missed something
MAX_TICK_DELAY_S = 1.0  # how long a timer yields to waiting messages, one of which may be the answer it waits for
MAX_UNSENT_NOTICES = 100
READINESS_EVERY_S = 1.0

log = structlog.get_logger()


class Agent:
    def __init__(
        self,
        network: Network,
        broker: Broker,
        inbox: Inbox[Item],
        planner: PlannerProcess,
        recorder: Recorder,
        metrics: Metrics,
    ) -> None:
        self._inbox, self._planner, self._recorder, self._metrics = inbox, planner, recorder, metrics
        self.controller = recorder.recover(network)
        self._run_id = secrets.token_hex(4)
        self._now_s = self._heartbeat_s = time.time()
        self._turned_s = time.monotonic()
        self._presence = Presence(network.site.policy, self._run_id, self._past(), self._now_s)
        self._bus = Bus(network, broker, inbox, self._presence, metrics)
        self._bus.offline_gateways = self.controller.offline_gateways
        self._narrator = Narrator()
        self._outbox: list[Output] = []
        self._state: State | None = None  # only the latest is worth publishing
        self._request: Request | None = None
        self._unsent_notices: deque[Notice] = deque(maxlen=MAX_UNSENT_NOTICES)
        self._told_trouble: str | None = None
        self._unreplicated: Literal["nothing", "routine", "news"] = "news"
        self._replicated_s = self._now_s
        self._preparer, self._readings = Preparer(network), Readings()
        self._preparing: PrepareRequest | None = None
        self._bulletins = (
            Bulletin(self._preparer.report, READINESS_EVERY_S),
            Bulletin(self._readings.message, network.site.policy.telemetry_s),
        )
        metrics.watch("backlog", "Messages that wait to be handled", inbox.__len__)
        metrics.watch("broker_connected", "1 while subscribed at the broker", lambda: self._bus.is_connected)
        metrics.watch("ready", "1 while the agent could act", lambda: not self.why_unready())
        metrics.watch("standby", "1 while another agent has the site", lambda: bool(self._presence.rival))
        metrics.watch("standby_ready", "1 while a standby has this agent's state", self._has_ready_standby)

    def _past(self) -> Past:
        controller, claimed_by = self.controller, self._recorder.claimed_by or ""
        run_ids = frozenset(filter(None, (controller.run_id.partition(".")[0], claimed_by.rpartition("-")[2])))
        return Past(run_ids, controller.epoch, controller.is_standby)

    def _has_ready_standby(self) -> bool:
        return not self._presence.rival and self._presence.standby(time.time()) == "ready"

    def start(self) -> None:
        log.info("started", site=self.controller.network.name, instance=self._presence.instance)
        self._feed([Started(self._run_id)])
        if self._presence.rival:  # it must still know that it was a standby if it is stopped again at once
            self._feed([Inhibited("second-agent", "this agent was a standby, and listens for the active one")])
        self._flush()
        self._bus.start()

    def turn(self) -> None:
        """Wait briefly for a batch of input, and deal with it and with whatever has fallen due."""
        wake_at_s = self.controller.wake_at_s
        wait_s = LONGEST_WAIT_S if wake_at_s is None else min(LONGEST_WAIT_S, max(0.0, wake_at_s - time.time()))
        batch = self._inbox.take(wait_s)
        self._read_clock()
        self._feed(self._bus.review_claim(self._now_s))
        for item in batch:
            self._feed(self._news_of(item))
        self._feed(self._bus.tick(self._now_s))
        if (wake_at_s := self.controller.wake_at_s) is not None:
            patience_s = MAX_TICK_DELAY_S if self._inbox.has_ordered else 0.0
            if self._now_s >= wake_at_s + patience_s:
                self._feed([Tick()])
        if not 0 <= self._now_s - self._heartbeat_s < HEARTBEAT_S - 1:
            self._state = self.controller.state(self._now_s)
        self._flush()
        self._recorder.maintain(self.controller, self._now_s)
        for bulletin in self._bulletins:
            bulletin.publish_if_due(self._publish_bulletin, self._now_s)

    def _news_of(self, item: Item) -> Iterable[Tidings]:
        if isinstance(item, Arrival):
            return self._bus.news_of(item, self._now_s)
        if isinstance(item, Preparation):
            return self._preparer.take(item, self._now_s)
        return [*self._preparer.take(item, self._now_s), item] if isinstance(item, PlannerFailed) else [item]

    def _publish_bulletin(self, message: ReadinessReport | Telemetry) -> bool:
        self._metrics.count(message)
        return self._bus.publish_bulletin(message)

    def close(self, *, is_sound: bool) -> None:
        """After an exception the controller may be half way through an event, so its state is not kept."""
        if is_sound:
            self._recorder.checkpoint(self.controller, self._now_s)
            self._replicate()
        self._bus.close()

    def why_dead(self) -> list[str]:
        checks = {
            "the agent's loop is stuck": time.monotonic() - self._turned_s < STALL_S,
            "a network thread has died": self._bus.is_alive,
            "the planner cannot be restarted": self._planner.is_alive,
        }
        return [problem for problem, is_well in checks.items() if not is_well]

    def why_unready(self) -> list[str]:
        checks = {
            "the broker is not connected": self._bus.is_connected,
            "the planner is not running": self._planner.is_ready,
            "another agent is running for this site": not self._presence.rival,
            "its claim does not come back": self._bus.may_command or not self._bus.is_connected or self._presence.rival,
            self._recorder.trouble or "": not self._recorder.trouble,
        }
        return self.why_dead() + [problem for problem, is_well in checks.items() if not is_well]

    def _read_clock(self) -> None:
        before_s, self._now_s, self._turned_s = self._now_s, time.time(), time.monotonic()
        if abs(self._now_s - before_s) > STALL_S and self._bus.is_connected:
            log.warning("time_jumped", by_s=round(self._now_s - before_s, 1))
            self._feed(self._bus.read_field_again())

    def _feed(self, news: Iterable[Tidings]) -> None:
        for event in news:
            if isinstance(event, Notice):
                self._carry_out(event, None)
                continue
            if isinstance(event, Succession):
                self._take_over(event)
                continue
            effects = self.controller.handle(event, self._now_s)
            self._count(event)
            self._narrator.follow(effects)
            if self.controller.mattered:
                is_routine = led_to_nothing(event, effects)
                self._recorder.note(Entry.of_input(event, self._now_s), is_routine=is_routine)
                self._unreplicated = "routine" if is_routine and self._unreplicated != "news" else "news"
                self._narrator.heard(event)
            for effect in effects:
                self._carry_out(effect, event)
            if any(isinstance(effect, Command) for effect in effects):
                self._flush()

    def _take_over(self, succession: Succession) -> None:
        predecessor, replica, lacks, replica_heard_s = succession
        adopted, flaw = unpack(self.controller.network, replica.checkpoint) if replica else (None, None)
        if replica and adopted:
            self.controller, now_s, overheard = adopted, self._now_s, self._bus.overheard
            self._outbox, self._request, self._told_trouble = [], None, None
            self._recorder.adopt(adopted, min(adopted.last_event_s, now_s))
            self._bus.offline_gateways = adopted.offline_gateways
            run_id = f"{self._run_id}.{self._presence.epoch}"  # this process may have made ids before
            overheard.forget_up_to(replica.last_heard, replica_heard_s)
            for event, self._now_s in overheard.catch_up(run_id, adopted.last_event_s, now_s):
                self._feed([event])
            self._now_s = now_s
            flaw = flaw or ("too much has happened since the replica" if overheard.has_overflowed else None)
        self._unsent_notices = deque(
            (it for it in self._unsent_notices if it.code != "second-agent"), MAX_UNSENT_NOTICES
        )
        self._feed([TookOver(predecessor, lacks or flaw)])

    def _replicate(self) -> bool:
        """Whether the broker has been handed all that matters."""
        if self._unreplicated != "nothing" and self._bus.replicate(self.controller.checkpoint, self._now_s):
            self._unreplicated, self._replicated_s = "nothing", self._now_s
        return self._unreplicated == "nothing"

    def _count(self, event: Event) -> None:
        if isinstance(event, Received):
            self._metrics.received[event.message.topic].inc()
            if isinstance(event.message, FieldMessage) and event.message.device in self.controller.network.elements:
                self._readings.take(event.message, self._now_s, is_retained=event.retained)
        elif isinstance(event, Planned) and event.plan.kind != "relief" and event.plan.timing.total_s:
            self._metrics.plan_seconds.observe(event.plan.timing.total_s)
            if event.plan.prepared:
                self._metrics.prepared_plans.labels(event.plan.prepared).inc()
        elif isinstance(event, Connected):
            self._metrics.connections.inc()
            for bulletin in self._bulletins:
                bulletin.renew()

    def _carry_out(self, effect: Effect, cause: Event | None) -> None:
        match effect:
            case Command() | PlanMessage() | Notice():
                # A gateway's complaint comes again every minute. What it changed in the field is journalled anyway.
                is_routine = isinstance(effect, Notice) and effect.code.startswith("gateway-")
                self._recorder.note(Entry.of_output(effect, self._now_s), is_routine=is_routine)
                self._outbox.append(effect)
            case State():
                self._state = effect
            case PlanRequest() | CheckRequest():
                self._request = effect
            case Dropped():
                topic = topic_of(self.controller.network.name, cause.message) if isinstance(cause, Received) else ""
                self._metrics.drop("refused", topic, effect.reason)

    def _flush(self) -> None:
        is_stored = self._recorder.commit()
        outbox, self._outbox = self._outbox, []
        news: list[Tidings] = []
        is_routine_due = abs(self._now_s - self._replicated_s) >= ROUTINE_EVERY_S and self._presence.standby(
            self._now_s
        )
        if self._unreplicated == "news" or is_routine_due:
            self._replicate()
        while self._unsent_notices and self._bus.publish(self._unsent_notices[0]):
            self._unsent_notices.popleft()
        for message in outbox:
            if isinstance(message, Command):
                news += self._send(message, is_stored=is_stored)
            else:
                self._publish(message)
        if state := self._state:
            self._publish(state)
            self._state, self._heartbeat_s = None, self._now_s
        self._consult_planner()  # last, so that the solver does not compete with a command for the processor
        if state:
            is_active = not self._presence.rival
            news += self._preparer.follow(state, lambda: self.controller.snapshot(self._now_s), is_active=is_active)
        if (wanted := self._preparer.request(self._now_s)) is not self._preparing:
            self._preparing = wanted
            self._planner.prepare(wanted)
        if (trouble := self._recorder.trouble) != self._told_trouble:
            self._told_trouble = trouble
            news.append(Inhibited("journal-failed", trouble) if trouble else Permitted("journal-failed"))
        if news:
            self._feed(news)
            self._flush()

    def _consult_planner(self) -> None:
        request, self._request = self._request, None
        if isinstance(request, PlanRequest) and request.is_for_a_restoration:
            request = replace(request, prepared=self._preparer.store.for_fault(request.snapshot))
        if request:
            self._planner.submit(request)

    def _send(self, command: Command, *, is_stored: bool) -> list[Tidings]:
        if not is_stored:
            self._narrator.withheld(command, "the journal could not store it")
            return []
        if self._replicate() and not self._bus.is_acknowledged():
            self._narrator.withheld(command, "the broker did not acknowledge the replica")
            return list(self._bus.read_field_again())
        news = self._bus.send(command, time.time()) if self._unreplicated == "nothing" else None
        if news is None:
            self._narrator.withheld(command, "it has expired, the link has had a gap, or the claim has lapsed")
            return []
        self._narrator.said(command)
        self._metrics.count(command)
        return news

    def _publish(self, message: PlanMessage | Notice | State) -> None:
        is_sent = self._bus.publish(message)
        is_its_business = not self._presence.rival or (isinstance(message, Notice) and message.code == "second-agent")
        if is_its_business:  # to a standby, the active agent's switching looks like a stranger's
            self._narrator.said(message)
        self._metrics.count(message)
        # An alarm is still worth hearing after a gap; what a second agent has to say is not.
        if not is_sent and isinstance(message, Notice) and is_its_business:
            self._unsent_notices.append(message)
