"""Carries an operator's request to the agent, and brings back its answer."""

import secrets
import time
from typing import Literal

import structlog
from pydantic import BaseModel, ConfigDict, ValidationError

from gridmend.console.panels import approvable_plan
from gridmend.console.watch import Watch
from gridmend.files.errors import InputError
from gridmend.messages.base import Identifier, timestamp
from gridmend.messages.inbound import Operator
from gridmend.messages.wire import payload_of, topic_of
from gridmend.service.link import Link

ANSWER_TIMEOUT_S = 5.0
STOPPING = ("abort", "pause")  # these are sent however doubtful the view

log = structlog.get_logger()


class Refused(Exception):
    """The request was not sent, or the agent did not accept it."""


class Wish(BaseModel):
    """What the page posts."""

    model_config = ConfigDict(frozen=True, extra="forbid", str_strip_whitespace=True)

    action: Literal["approve", "abort", "pause", "resume", "release", "return-to-normal"]
    by: Identifier
    plan_id: Identifier | None = None
    device: Identifier | None = None


class Desk:
    def __init__(self, site_name: str, watch: Watch, link: Link) -> None:
        self._site_name, self._watch, self._link = site_name, watch, link

    def ask(self, wish: Wish) -> str:
        """The agent's words once it has accepted. This blocks until it answers."""
        now_s, request_id = time.time(), secrets.token_hex(8)
        try:
            request = Operator(ts=timestamp(now_s), id=request_id, **wish.model_dump())
        except ValidationError as error:
            raise InputError(error.errors()[0]["msg"]) from error
        view = self._watch.view
        if wish.action not in STOPPING and (doubt := view.doubt(now_s)):
            raise Refused(f"Not sent. {doubt.headline}.")
        if wish.action == "approve" and wish.plan_id != approvable_plan(view):
            raise Refused(f"Not sent. Plan {wish.plan_id} is not the one that waits for approval.")
        topic = topic_of(self._site_name, request)
        if not self._link.publish(topic, payload_of(request), qos=1, expiry_s=ANSWER_TIMEOUT_S):
            raise Refused("Not sent. No link to the broker.")
        log.info("operator_request", **wish.model_dump(exclude_none=True))
        answer = self._watch.answer_to(request_id, ANSWER_TIMEOUT_S)
        if answer is None:
            raise Refused("Sent, but the agent has not answered. It may or may not have acted.")
        if answer.code != "operator-accepted":
            raise Refused(answer.text)
        return answer.text
