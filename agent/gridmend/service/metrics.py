"""The agent's Prometheus metrics. Their names are public."""

import time
from collections.abc import Callable
from typing import get_args

import structlog
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from gridmend.messages.outbound import Command, Notice, Outbound, Phase, PlanMessage, ReadinessReport, State
from gridmend.messages.wire import INBOUND

DROPS_LOGGED = 100  # in each window; the rest are only counted, so that garbage cannot fill a disk
DROP_WINDOW_S = 10.0
MAX_LOGGED_CHARS = 300

log = structlog.get_logger()


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        received = self._counter("messages", "Well-formed messages handled", "kind")
        self.received = {kind: received.labels(kind) for kind in INBOUND}
        self._dropped = self._counter("messages_dropped", "Messages refused", "reason")
        self._commands = self._counter("commands", "Commands sent", "action")
        self._plans = self._counter("plans", "Plans published", "status")
        self._notices = self._counter("events", "Alarms and notices raised", "code", "severity")
        self.connections = self._counter("broker_connections", "Times that the broker was reached")
        self.planner_restarts = self._counter("planner_restarts", "Planner processes replaced")
        self._phase = self._gauge("phase", "1 for the present phase", "phase")
        self._alarms = self._gauge("alarms", "Alarms that stand")
        self._faults = self._gauge("faults", "Faults that are not cleared")
        self._dark_kw = self._gauge("dark_kw", "Normal load without supply")
        self._outage_kw = self._gauge("outage_kw", "Normal load that the trips left dark")
        self._restored_kw = self._gauge("restored_kw", "The part of the outage that is supplied again")
        self._zones = self._gauge("zones", "Live zones that need a prepared plan")
        self._zones_prepared = self._gauge("zones_prepared", "Those that have a current one")
        self._worst_dark_kw = self._gauge("worst_fault_dark_kw", "The most load that one fault would leave dark")
        self._ways_back_lost = self._gauge("ways_back_lost", "Priority loads that have lost their last way back")
        self.prepared_plans = self._counter("prepared_plans", "Prepared plans at a fault, by their use", "use")
        buckets = (0.1, 0.25, 0.5, 1, 2, 4, 8, 16, 32)
        self.plan_seconds = Histogram(
            "gridmend_plan_seconds", "Time to make a verified plan", buckets=buckets, registry=self.registry
        )
        self._window_end_s, self._drops_in_window = 0.0, 0

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"gridmend_{name}", meaning, labels, registry=self.registry)

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"gridmend_{name}", meaning, labels, registry=self.registry)

    def watch(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        """Add a gauge that is read at each scrape."""
        self._gauge(name, meaning).set_function(read)

    def drop(self, reason: str, topic: str, cause: str) -> None:
        """Count a refused message, and log it unless many have been just now."""
        self._dropped.labels(reason).inc()
        if (now_s := time.monotonic()) > self._window_end_s:
            self._window_end_s, self._drops_in_window = now_s + DROP_WINDOW_S, 0
        self._drops_in_window += 1
        if self._drops_in_window <= DROPS_LOGGED:
            log.warning("message_dropped", topic=topic[:MAX_LOGGED_CHARS], cause=cause[:MAX_LOGGED_CHARS])
        elif self._drops_in_window == DROPS_LOGGED + 1:
            log.warning("more_messages_dropped", unlogged_for_s=round(self._window_end_s - now_s, 1))

    def count(self, message: Outbound) -> None:
        match message:
            case Command():
                self._commands.labels(message.action).inc()
            case PlanMessage():
                self._plans.labels(message.status).inc()
            case Notice():
                self._notices.labels(message.code, message.severity).inc()
            case ReadinessReport():
                self._zones.set(message.zones)
                self._zones_prepared.set(message.prepared)
                self._worst_dark_kw.set(max((fault.dark_kw for fault in message.faults), default=0))
                self._ways_back_lost.set(len(message.lost_ways_back))
            case State():
                for phase in get_args(Phase):
                    self._phase.labels(phase).set(phase == message.phase)
                self._alarms.set(len(message.alarms))
                self._faults.set(len(message.faults))
                self._dark_kw.set(message.dark_kw)
                self._outage_kw.set(message.outage_kw)
                self._restored_kw.set(message.restored_kw)
