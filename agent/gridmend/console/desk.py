"""Carries an operator's request to the agent, and brings back its answer."""

import secrets
import time
from typing import Literal, Self

import structlog
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from gridmend.console.alarms import listed_alarms
from gridmend.console.approval import approvable_plan
from gridmend.console.watch import Watch
from gridmend.files.errors import InputError
from gridmend.grid.site import Mode
from gridmend.messages.base import Identifier, timestamp
from gridmend.messages.inbound import Operator, OperatorAction
from gridmend.messages.wire import payload_of, topic_of
from gridmend.service.link import Link

ANSWER_TIMEOUT_S = 5.0
STOPPING = ("abort", "pause", "tag")  # these are sent however doubtful the view

log = structlog.get_logger()


class Refused(Exception):
    """The request was not sent, or the agent did not accept it."""


class Signed(BaseModel):
    """What the page posts."""

    model_config = ConfigDict(frozen=True, extra="forbid", str_strip_whitespace=True)

    by: Identifier | None = None  # a personal token says who it is


class Acknowledgement(Signed):
    alarm: str


class Wish(Signed):
    action: OperatorAction
    plan_id: Identifier | None = None
    through_step: int | None = None
    device: Identifier | None = None
    state: Literal["open", "closed"] | None = None
    mode: Mode | None = None
    note: str | None = None

    @model_validator(mode="after")
    def _leaves_the_sites_mode_alone(self) -> Self:
        if self.action == "set-mode" and not self.device:
            raise ValueError("this action needs a feeder: the site's own mode is set from the command line")
        return self


class Desk:
    def __init__(self, site_name: str, watch: Watch, link: Link) -> None:
        self._site_name, self._watch, self._link = site_name, watch, link

    def ask(self, wish: Wish, by: str) -> str:
        """The agent's words once it has accepted. This blocks until it answers."""
        now_s, request_id = time.time(), secrets.token_hex(8)
        try:
            request = Operator(
                ts=timestamp(now_s), id=request_id, **wish.model_dump() | {"by": by, "note": wish.note or None}
            )
        except ValidationError as error:
            raise InputError(error.errors()[0]["msg"]) from error
        view = self._watch.view
        if wish.action not in STOPPING and (doubt := view.doubt(now_s)):
            raise Refused(f"Not sent. {doubt.headline}.")
        crew_order = view.state.crew.order_id if view.state and view.state.crew else None
        if wish.action == "approve" and wish.plan_id not in (approvable_plan(view), crew_order):
            raise Refused(f"Not sent. Plan {wish.plan_id} is not the one that waits for approval.")
        topic = topic_of(self._site_name, request)
        if not self._link.publish(topic, payload_of(request), qos=1, expiry_s=ANSWER_TIMEOUT_S):
            raise Refused("Not sent. No link to the broker.")
        log.info("operator_request", **wish.model_dump(exclude_none=True) | {"by": by})
        answer = self._watch.answer_to(request_id, ANSWER_TIMEOUT_S)
        if answer is None:
            raise Refused("Sent, but the agent has not answered. It may or may not have acted.")
        if answer.code != "operator-accepted":
            raise Refused(answer.text)
        return answer.text

    def acknowledge(self, key: str, by: str) -> str:
        alarm = next((alarm for alarm in listed_alarms(self._watch.view) if alarm.key == key), None)
        if alarm is None:
            raise Refused("That alarm has ended.")
        if not alarm.acknowledged_by:
            self._watch.acknowledge(key, alarm.text, by, time.time())
        return f"Acknowledged by {alarm.acknowledged_by or by}."
