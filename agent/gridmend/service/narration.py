"""The log lines for what the controller hears and decides. Each carries the ids of what is under way."""

import structlog

from gridmend.control.effects import Effect
from gridmend.control.events import Event, Received
from gridmend.messages.inbound import Ack, FaultLocation, Operator, SwitchTrip
from gridmend.messages.outbound import Command, Notice, Outbound, PlanMessage, State

log = structlog.get_logger()


class Narrator:
    def __init__(self) -> None:
        self._ids: dict[str, str] = {}
        self._phase: tuple[str, str | None] | None = None

    def follow(self, effects: list[Effect]) -> None:
        for state in effects:
            if isinstance(state, State):
                self._ids = state.model_dump(include={"incident_id", "plan_id", "command_id"}, exclude_none=True)

    def heard(self, event: Event) -> None:
        if isinstance(event, Received) and isinstance(event.message, SwitchTrip | FaultLocation | Ack | Operator):
            fields = event.message.model_dump(mode="json", exclude={"ts"}, exclude_none=True)
            log.info("received", kind=event.message.topic, **self._ids | fields)

    def said(self, message: Outbound) -> None:
        match message:
            case Command():
                log.info("command_sent", **self._fields(message))
            case PlanMessage():
                wanted = {"incident_id", "plan_id", "kind", "status", "outage_kw", "restored_kw", "approved_by"}
                log.info("plan", steps=len(message.steps), **message.model_dump(include=wanted, exclude_none=True))
            case Notice():
                write = {"info": log.info, "warning": log.warning, "alarm": log.error}[message.severity]
                write("notice", **self._fields(message))
            case State() if (message.phase, message.waiting) != self._phase:
                self._phase = (message.phase, message.waiting)
                log.info("phase", phase=message.phase, waiting=message.waiting, **self._ids)

    def withheld(self, command: Command, cause: str) -> None:
        log.error("command_not_sent", cause=cause, **self._fields(command))

    def _fields(self, message: Command | Notice) -> dict[str, object]:
        return {**self._ids, **message.model_dump(mode="json", exclude={"ts", "id", "names"}, exclude_none=True)}
