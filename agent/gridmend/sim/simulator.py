"""Plays the simulated field on a broker, in real time."""

import queue
import sched
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Annotated, Literal

import structlog
from pydantic import BaseModel, ValidationError

from gridmend.files.errors import InputError
from gridmend.messages.base import AnyCase
from gridmend.messages.inbound import Inbound
from gridmend.messages.outbound import AgentStatus, Command
from gridmend.messages.wire import MessageError, parse_outbound, payload_of, root, topic_filter, topic_of
from gridmend.service.broker import Broker
from gridmend.service.link import Link, Message
from gridmend.sim.field import Field, Locating

FAULT_TOPIC = "sim/fault/"
MAX_BACKLOG = 1000
IDLE_S = 0.1

log = structlog.get_logger()


class FaultOrder(BaseModel):
    """Tells the simulator, on `sim/fault/<element>`, to strike or repair a fault. A retained one is ignored."""

    state: Annotated[Literal["struck", "repaired"], AnyCase]


class Simulator:
    """All work on the field happens in `run`. Other threads hand it jobs."""

    def __init__(
        self,
        field: Field,
        broker: Broker,
        *,
        operate_s: float = 0.2,
        report_every_s: float = 5.0,
        locating: Locating = "message",
    ) -> None:
        self._field, self._name = field, field.network.name
        self._operate_s, self._report_every_s, self._locating = operate_s, report_every_s, locating
        self._jobs: queue.Queue[Callable[[], object]] = queue.Queue(MAX_BACKLOG)
        self._timers = sched.scheduler()
        self._once_online: list[Callable[[], object]] = []
        self._fault_topic = root(self._name) + FAULT_TOPIC
        self.link = Link(
            broker,
            "simulator",
            subscriptions=[
                *(topic_filter(self._name, kind) for kind in (Command, AgentStatus)),
                self._fault_topic + "#",
            ],
            on_message=lambda message: self._hand_over(partial(self._receive, message)),
            on_up=lambda: self._hand_over(self._report),
        )

    def strike(self, element: str) -> None:
        """Raises InputError for a fault that cannot be simulated."""
        self._hand_over(partial(self._strike, self._field.strikable(element)))

    def strike_once_agent_is_online(self, elements: Iterable[str], after_s: float) -> None:
        """To be called before `run`."""
        for element in map(self._field.strikable, elements):
            self._once_online.append(
                partial(self._timers.enter, after_s, 0, self._do, (partial(self._strike, element),))
            )

    def repair_all(self) -> None:
        self._hand_over(self._repair_all)

    def run(self, stop: threading.Event) -> None:
        """Play until `stop` is set. The caller opens and closes `link`."""
        self._timers.enter(self._report_every_s, 0, self._report_periodically)
        while not stop.is_set():
            next_timer_s = self._timers.run(blocking=False)
            if (due_s := self._field.due_s) is not None and due_s <= time.time():
                self._publish(self._field.advance(time.time()))
            with suppress(queue.Empty):
                self._do(self._jobs.get(timeout=min(IDLE_S, next_timer_s or IDLE_S)))

    def _hand_over(self, job: Callable[[], object]) -> None:
        try:
            self._jobs.put_nowait(job)
        except queue.Full:
            log.warning("message_dropped", reason="the backlog is full")

    @staticmethod
    def _do(job: Callable[[], object]) -> None:
        try:
            job()
        except (InputError, MessageError) as error:
            log.warning("message_dropped", reason=str(error))

    def _receive(self, message: Message) -> None:
        if not message.payload:  # a retained message has been cleared
            return
        if message.topic.startswith(self._fault_topic):
            if not message.retained:
                self._obey(message.topic.removeprefix(self._fault_topic), message.payload)
            return
        heard = parse_outbound(self._name, message.topic, message.payload)
        if isinstance(heard, AgentStatus) and heard.online:
            while self._once_online:
                self._once_online.pop(0)()
        elif isinstance(heard, Command) and not message.retained:
            self._begin(heard)

    def _obey(self, element: str, payload: bytes) -> None:
        try:
            order = FaultOrder.model_validate_json(payload)
        except ValidationError:
            raise MessageError('a fault order is {"state": "struck"} or {"state": "repaired"}') from None
        (self._strike if order.state == "struck" else self._repair)(element)

    def _strike(self, element: str) -> None:
        self._publish(self._field.strike(element, time.time(), self._locating))
        log.info("fault_struck", element=element)

    def _repair(self, element: str) -> None:
        self._publish(self._field.repair(element, time.time()))
        log.info("fault_repaired", element=element)

    def _repair_all(self) -> None:
        for element in sorted(self._field.snapshot.faults):
            self._repair(element)

    def _begin(self, command: Command) -> None:
        if ack := self._field.accept(command, time.time()):
            self._publish([ack])
            log.info("command_answered", device=command.device, action=command.action, result=ack.result)
            if ack.result == "accepted":
                self._timers.enter(self._operate_s, 0, self._do, (partial(self._finish, command),))

    def _finish(self, command: Command) -> None:
        self._publish(self._field.finish(command, time.time()))

    def _report(self) -> None:
        self._publish(self._field.measurements(time.time()))  # first, since the power flow moves taps
        self._publish(self._field.statuses(time.time()))

    def _report_periodically(self) -> None:
        self._report()
        self._timers.enter(self._report_every_s, 0, self._report_periodically)

    def _publish(self, messages: Iterable[Inbound]) -> None:
        for message in messages:
            self.link.publish(topic_of(self._name, message), payload_of(message), qos=1, retain=message.retain)
