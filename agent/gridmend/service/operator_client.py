"""An operator's end of the bus: reads what the agent has published, and asks things of it."""

import queue
import secrets
import threading
import time
from contextlib import suppress
from typing import Self

from gridmend.messages import wire
from gridmend.messages.inbound import Operator
from gridmend.messages.outbound import HEARTBEAT_S, AgentStatus, Notice, PlanMessage, ReadinessReport, State
from gridmend.service.broker import Broker
from gridmend.service.link import Link, Message


class NoAnswer(Exception):
    """The agent is not there, or did not say what it made of a request."""


class OperatorClient:
    """Once entered, `agent`, `state`, `plan` and `readiness` hold the retained messages, if there are any."""

    def __init__(self, broker: Broker, site_name: str) -> None:
        self.site_name = site_name
        self.agent: AgentStatus | None = None
        self.state: State | None = None
        self.plan: PlanMessage | None = None
        self.readiness: ReadinessReport | None = None
        self._request_id: str | None = None
        self._answers: queue.Queue[Notice] = queue.Queue(maxsize=1)
        self._changed = threading.Condition()
        topics = [
            wire.topic_filter(site_name, model) for model in (AgentStatus, State, PlanMessage, ReadinessReport, Notice)
        ]
        self._link = Link(broker, "operator", subscriptions=topics, on_message=self._hear)

    def __enter__(self) -> Self:
        self._link.connect()
        return self

    def __exit__(self, *_: object) -> None:
        self._link.close()

    def why_absent(self) -> str | None:
        if self.agent is None:
            return f"no agent for the site {self.site_name!r} is known at {self._link.broker.url}"
        return None if self.agent.online else f"the agent for the site {self.site_name!r} is offline"

    def wait_for_agent(self, timeout_s: float) -> None:
        """Until it is online and has read the field."""
        began_s = time.time()

        def is_there() -> bool:
            is_read = self.state and self.state.phase != "reading-field" and self.state.ts_s > began_s - HEARTBEAT_S
            return bool(is_read and not self.why_absent())

        with self._changed:
            self._changed.wait_for(is_there, timeout_s)

    def ask(self, request: Operator, timeout_s: float) -> Notice:
        """The agent's answer. The request is sent once and never retained, so it cannot take effect much later."""
        if absence := self.why_absent():
            raise NoAnswer(f"{absence}, so nothing was sent")
        self._request_id = secrets.token_hex(8)
        topic, payload = wire.topic_of(self.site_name, request), request.model_copy(update={"id": self._request_id})
        if not self._link.publish(topic, wire.payload_of(payload), qos=1, expiry_s=timeout_s):
            raise NoAnswer("the connection to the broker was lost, so nothing was sent")
        try:
            return self._answers.get(timeout=timeout_s)
        except queue.Empty:
            raise NoAnswer(
                f"the agent did not answer within {timeout_s:g} s. See `gridmend status` for whether it acted, "
                f"and check this machine's clock and that this user may publish on {topic}"
            ) from None

    def _hear(self, message: Message) -> None:
        with suppress(wire.MessageError, queue.Full):
            match wire.parse_outbound(self.site_name, message.topic, message.payload):
                case AgentStatus() as agent:
                    self.agent = agent
                case State() as state:
                    self.state = state
                case PlanMessage() as plan:
                    self.plan = plan
                case ReadinessReport() as readiness:
                    self.readiness = readiness
                case Notice() as notice if self._request_id and notice.request_id == self._request_id:
                    self._answers.put_nowait(notice)
        with self._changed:
            self._changed.notify_all()
