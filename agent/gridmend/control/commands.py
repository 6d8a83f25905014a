"""What has become of each command. Silence means "outcome unknown", never "did not operate"."""

import math
from dataclasses import dataclass
from typing import Literal

from gridmend.control.devices import Device, Known
from gridmend.control.turn import NEVER_S, Turn
from gridmend.grid.plan import Step
from gridmend.messages.inbound import Ack

MAX_TIME_OUTS = 2  # then the device is locked
LATE_S = 600.0  # for this long, a device that reaches the commanded position is taken to have obeyed
_TARGETS: dict[str, Known] = {"open": "open", "stop": "open", "close": "closed", "start": "closed"}


@dataclass
class Sent:
    """The latest command to one device."""

    command_id: str
    plan_id: str
    step: Step
    sent_s: float
    due_s: float
    was: Known | None  # the position before
    time_outs: int = 0  # in a row, for this device
    state: Literal["outstanding", "in-doubt", "not-done", "done"] = "outstanding"
    accepted: bool = False
    followed: bool = False  # whether the picture of the network has been brought up to date with it
    doubted_s: float = NEVER_S  # a report from before this says nothing of the outcome
    may_move_until_s: float = NEVER_S

    @property
    def target(self) -> Known | None:
        return _TARGETS.get(self.step.action)

    @property
    def is_unsettled(self) -> bool:
        return self.state in ("outstanding", "in-doubt")

    def take_ack(self, turn: Turn, ack: Ack, device: Device) -> bool:
        """Returns whether the answer was news. `review` then says whether the command is done."""
        if ack.result in ("rejected", "failed"):
            return self._take_refusal(turn, ack, device)
        if not self.is_unsettled:
            return False
        needs_status = turn.policy.require_status and self.step.action != "auto" and not self._shows_target(device)
        if ack.result == "done" and not needs_status:
            self._take_done(ack, device)
            return True
        if self.accepted or self.state != "outstanding":
            return False
        self.accepted, self.due_s = True, max(self.due_s, turn.now_s + turn.policy.operate_timeout_s)
        return True

    def _take_done(self, ack: Ack, device: Device) -> None:
        self.state = "done"
        if self.target and not self._has_tripped(device):
            # Only a report made after the command can overrule this, however far behind the gateway's clock is.
            stamp_s = device.stamp("position")
            device.take_done(self.target, ack.ts_s if stamp_s > self.sent_s else max(ack.ts_s, stamp_s), self.sent_s)
        elif self.step.action == "tap" and ack.ts_s >= device.stamp("tap"):
            device.tap, device.stamps["tap"] = self.step.value, ack.ts_s

    def _take_refusal(self, turn: Turn, ack: Ack, device: Device) -> bool:
        if self.doubted_s == ack.ts_s or (device.lock and not self.is_unsettled):
            return False
        self.doubted_s, self.may_move_until_s = ack.ts_s, NEVER_S
        verb = "rejected" if ack.result == "rejected" else "failed to carry out"
        device.lock = f"has {verb} a command" + (f" ({ack.reason[:200]})" if ack.reason else "")
        if self.state != "done":
            self.state = "not-done" if ack.result == "rejected" else "in-doubt"
        elif ack.result == "failed":
            device.take_position("unknown", ack.ts_s, "failed")
        self.notify(turn, f"command-{ack.result}", f"{self.step.device} {device.lock}.")
        return True

    def review(self, turn: Turn, device: Device) -> None:
        """Move on with what the device has reported, and with the time."""
        if self.state == "done":
            return
        is_regulator = self.step.device in turn.network.regulators
        reported_s = device.stamp("tap" if is_regulator else "position")
        has_moved = self._shows_target(device) and self.was != self.target
        if self.state == "not-done":
            if has_moved and self.may_move_until_s != NEVER_S and turn.now_s < self.sent_s + LATE_S:
                self.state = "done"
        elif (self._shows_target(device) and self._is_fresh(reported_s)) or self._closed_and_tripped(device):
            self.state = "done"
        elif self.state == "outstanding" and not turn.before(self.due_s):
            if has_moved:  # by a clock that is behind the agent's
                self.state = "done"
            else:
                self._time_out(turn, device)
        elif self.state == "in-doubt":
            has_reported = reported_s >= self.doubted_s and not device.unsure
            if has_moved or (not turn.before(self.may_move_until_s) and has_reported):
                self.state = "done" if has_moved else "not-done"

    def _time_out(self, turn: Turn, device: Device) -> None:
        self.state, self.doubted_s = "in-doubt", self.due_s
        # If `accepted` was lost, the gateway may have started at the last moment and be moving the device still.
        self.may_move_until_s = self.due_s + (0.0 if self.accepted else turn.policy.operate_timeout_s)
        turn.before(self.may_move_until_s)
        self.time_outs += 1
        if self.time_outs >= MAX_TIME_OUTS:
            device.lock = f"has not answered {self.time_outs} commands"
        text = f"{self.step.device} did not confirm `{self.step.action}`. Its position is unknown until it reports."
        self.notify(turn, "command-timed-out", text)

    def _shows_target(self, device: Device) -> bool:
        if self.step.action == "tap":
            return device.tap == self.step.value
        return self.target is not None and device.position == self.target and not device.unsure

    def _is_fresh(self, ts_s: float) -> bool:
        """Some gateways give only whole seconds."""
        return ts_s >= (math.floor(self.sent_s) if ts_s.is_integer() else self.sent_s - 1e-6)

    def _has_tripped(self, device: Device) -> bool:
        return self.target == "closed" and device.trip is not None and device.trip.at_s >= self.sent_s - 1e-6

    def _closed_and_tripped(self, device: Device) -> bool:
        return self._has_tripped(device) and device.position == "open"

    def notify(self, turn: Turn, code: str, text: str) -> None:
        turn.notify(code, text, self.step.device, plan_id=self.plan_id, command_id=self.command_id)
