"""Turns a command into writes of points, and the points' answers into acknowledgements."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta

from gridmend.gateways.bindings import Binding, Meaning
from gridmend.gateways.dialect import Packet
from gridmend.gateways.image import Report
from gridmend.gateways.protocol import NotYetWritableError, PointProtocol, UnwritableError
from gridmend.gateways.signals import CONFIRMATIONS, NUMBERED
from gridmend.grid.plan import Action
from gridmend.messages.base import timestamp
from gridmend.messages.inbound import Ack, Result
from gridmend.messages.outbound import Command

CLOCK_TOLERANCE_S = 2.0  # a report that is dated earlier than its command by more than this does not answer it
_ANSWERS: Mapping[Meaning, Result] = {"accepted": "accepted", "rejected": "rejected", "failed": "failed"}
# Changes to these reach the interlocks; for some, a change to this value is harmless.
_HARMLESS: Mapping[str, str] = {
    "position": "",
    "running": "",
    "group": "",
    "remote": "yes",
    "tagged": "no",
    "lockout": "no",
    "fault-located": "no",
    "fault-seen": "no",
}


def writer_for(bindings: Sequence[Binding], action: Action) -> Binding | None:
    """The point, among one device's, that takes this command."""
    if action in NUMBERED:
        return next((binding for binding in bindings if binding.signal == NUMBERED[action]), None)
    return next((binding for binding in bindings if binding.signal == "command" and action in binding.raws), None)


@dataclass
class Outcome:
    writes: list[Packet] = field(default_factory=list)
    acks: list[Ack] = field(default_factory=list)


class Operation:
    """One command, from its selection to the report of the new position."""

    def __init__(
        self,
        command: Command,
        bindings: Sequence[Binding],
        protocol: PointProtocol,
        select_timeout_s: float,
        delay_s: float,
    ) -> None:
        self.command, self._bindings, self._protocol = command, bindings, protocol
        self._writer = writer_for(bindings, command.action)
        self.is_over = False
        self._select_timeout_s, self._delay_s = select_timeout_s + delay_s, delay_s
        self._is_selecting = self._has_moved = False
        self._put_off: Callable[[float], Outcome] | None = None  # what to do once the gateway can be written to
        self._sent_s = self._deadline_s = 0.0

    def begin(self, now_s: float) -> Outcome:
        action = self.command.action
        selects = [binding for binding in self._bindings if binding.signal == "select"]
        # A number has no meaning of its own in a map, and is selected as the device's other commands are.
        select = next((binding for binding in selects if action in binding.raws or action in NUMBERED), None)
        if selects and select is None:
            return self._answer("rejected", now_s, f"the map of the select point has no {action}")
        if select is None or self._writer is None:
            return self._operate(now_s)
        outcome = self._write(select, next(iter(select.raws)) if action in NUMBERED else action, now_s, self.begin)
        if self._put_off:
            return outcome
        self._is_selecting = any(binding.signal == "selected" for binding in self._bindings)
        self._deadline_s = now_s + self._select_timeout_s
        if self._is_selecting or self.is_over:
            return outcome
        operated = self._operate(now_s)
        return Outcome(outcome.writes + operated.writes, operated.acks)

    def retry(self, now_s: float) -> Outcome:
        step, self._put_off = self._put_off, None
        return step(now_s) if step and not self.is_over else Outcome()

    def is_travelling(self, report: Report) -> bool:
        """Whether the report only says that the commanded device is on its way."""
        return self._is_about_it(report) and not self._is_selecting and report.meaning == "moving"

    def guard(self, report: Report, before: Meaning, now_s: float) -> Outcome:
        """The agent checked its interlocks before the select. If the field has changed since, that check is void."""
        is_news = report.meaning != before and report.meaning != _HARMLESS.get(report.binding.signal, report.meaning)
        if (self._is_selecting or self._put_off) and is_news and not self.is_over:
            reason = f"{report.binding.signal} of {report.binding.device} changed before the operate was written"
            return self._answer("rejected", now_s, reason)
        return Outcome()

    def hear(self, report: Report, before: Meaning, now_s: float) -> Outcome:
        if not self._is_about_it(report):
            return Outcome()
        signal = report.binding.signal
        # A gateway may repeat its last answer for ever, so an answer must be new or carry the command's id.
        is_answer = report.command_id == self.command.command_id if report.command_id else report.meaning != before
        if signal == "result" and is_answer and report.meaning in _ANSWERS:
            # `rejected` would tell the agent that the device is still where it was.
            result = "failed" if self._has_moved and report.meaning == "rejected" else _ANSWERS[report.meaning]
            return self._answer(result, now_s, f"reported by {report.binding.point}")
        if self._is_selecting:
            is_selected = signal == "selected" and is_answer and report.meaning == "yes"
            return self._operate_once_selected(now_s) if is_selected and now_s <= self._deadline_s else Outcome()
        if self.is_travelling(report):
            self._has_moved = True
            return self._answer("accepted", now_s)
        confirming, meaning = CONFIRMATIONS[self.command.action]
        if signal == confirming and report.meaning is not None and report.meaning == (meaning or self.command.value):
            return self._answer("done", now_s)
        return Outcome()

    def tick(self, now_s: float, operate_timeout_s: float) -> Outcome:
        if self._is_selecting and now_s > self._deadline_s and not self.is_over:
            return self._answer("rejected", now_s, "the selection was not confirmed")
        self.is_over |= now_s > self.command.expires_at.timestamp() + operate_timeout_s
        return Outcome()

    def _is_about_it(self, report: Report) -> bool:
        is_fresh = not report.is_retained and report.ts_s >= self._sent_s - CLOCK_TOLERANCE_S
        return not (self.is_over or self._put_off) and is_fresh and report.binding.device == self.command.device

    def _operate_once_selected(self, now_s: float) -> Outcome:
        """The wait for a batch must not use up the command's time, nor the time for its answer."""
        if not self._delay_s:
            return self._operate(now_s)
        expires_at = self.command.expires_at + timedelta(seconds=self._delay_s)
        self.command = self.command.model_copy(update={"expires_at": expires_at})
        outcome = self._operate(now_s)
        return outcome if self.is_over else Outcome(outcome.writes, self._answer("accepted", now_s).acks)

    def _operate(self, now_s: float) -> Outcome:
        self._is_selecting = False
        action = self.command.action
        if self._writer is None:
            return self._answer("rejected", now_s, f"no point takes the command {action}")
        return self._write(
            self._writer, (self.command.value or 0) if action in NUMBERED else action, now_s, self._operate
        )

    def _write(self, binding: Binding, meaning: str | float, now_s: float, step: Callable[[float], Outcome]) -> Outcome:
        if now_s >= self.command.expires_at.timestamp():
            return self._answer("rejected", now_s, "the command expired before it could be written")
        self._sent_s = now_s
        try:
            packet = self._protocol.write(binding, binding.raw(meaning), self.command, now_s)
            return Outcome(writes=[packet._replace(expires_s=self.command.expires_at.timestamp())])
        except NotYetWritableError:
            self._put_off = step
            return Outcome()
        except UnwritableError as error:
            return self._answer("rejected", now_s, str(error))

    def _answer(self, result: Result, now_s: float, reason: str | None = None) -> Outcome:
        self.is_over = result != "accepted"
        command = self.command
        ack = Ack(
            device=command.device, ts=timestamp(now_s), command_id=command.command_id, result=result, reason=reason
        )
        return Outcome(acks=[ack])
