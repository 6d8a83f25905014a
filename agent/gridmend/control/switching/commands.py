"""What has become of each command. Silence means "outcome unknown", never "did not operate"."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Literal

from gridmend.control.facts.clocks import Stamp
from gridmend.control.facts.contacts import Known
from gridmend.control.facts.devices import Device, Devices
from gridmend.control.turn import NEVER_S, Turn
from gridmend.grid.plan import Step
from gridmend.messages.inbound import Ack
from gridmend.messages.outbound import Command

MAX_TIME_OUTS = 2  # then the device is locked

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
    done_by_s: float = NEVER_S  # if accepted
    followed: bool = False  # whether the picture of the network has been brought up to date with it
    doubted_s: float = NEVER_S  # a report from before this says nothing of the outcome
    may_move_until_s: float = NEVER_S
    incident_id: str | None = None
    zones: frozenset[int] = frozenset()  # that it is to energise, or to join in the dark
    went_unseen: bool = False  # the device was out of sight before its outcome was known
    is_sampled: bool = False  # its gateway shows only values
    latest_s: float | None = None  # it times out then, even if it has been accepted

    @property
    def target(self) -> Known | None:
        return _TARGETS.get(self.step.action)

    @property
    def is_unsettled(self) -> bool:
        return self.state in ("outstanding", "in-doubt")

    def shows_target(self, device: Device) -> bool:
        if self.step.action == "tap":
            return device.tap == self.step.value
        if self.step.action == "group":
            return device.group == self.step.value
        return self.target is not None and device.contacts.position == self.target and not device.contacts.unsure

    def has_tripped(self, device: Device) -> bool:
        """A trip that is heard of after a close was sent is taken for that close's, whatever its clock says."""
        trip = device.contacts.fault_trip
        return self.target == "closed" and trip is not None and trip.stamp.arrived_s > self.sent_s

    def is_answered_by(self, reported_s: float) -> bool:
        """Some gateways give only whole seconds."""
        return reported_s >= (math.floor(self.sent_s) if reported_s.is_integer() else self.sent_s - 1e-6)

    def notify(self, turn: Turn, code: str, text: str) -> None:
        turn.notify(code, text, self.step.device, plan_id=self.plan_id, command_id=self.command_id)


@dataclass
class Commands:
    sent: dict[str, Sent] = field(default_factory=dict)
    locks: dict[str, str] = field(default_factory=dict)  # why each is out of use until an operator releases it

    @property
    def outstanding(self) -> Sent | None:
        return next((sent for sent in self.sent.values() if sent.state == "outstanding"), None)

    @property
    def in_doubt(self) -> list[Sent]:
        return [sent for sent in self.sent.values() if sent.state == "in-doubt"]

    def is_unsettled(self, device: str) -> bool:
        return device in self.sent and self.sent[device].is_unsettled

    def record(
        self, turn: Turn, command: Command, step: Step, device: Device, zones: Collection[int], incident_id: str | None
    ) -> None:
        now_s, was = turn.now_s, device.contacts.position
        last, due_s = (
            self.sent.get(command.device),
            now_s + (command.expires_at - command.ts).total_seconds() + turn.delay_s,
        )
        sent = Sent(command.command_id, command.plan_id, step, now_s, due_s, was, last.time_outs if last else 0)
        sent.zones, sent.incident_id, self.sent[command.device] = frozenset(zones), incident_id, sent

    def cut_short(self, device: str, latest_s: float) -> None:
        self.sent[device].latest_s = latest_s

    def note_sampled(self, command_id: str) -> None:
        for sent in self.sent.values():
            sent.is_sampled |= sent.command_id == command_id

    def lock(self, device: str, why: str) -> None:
        self.locks[device] = why

    def unlock(self, device: str) -> bool:
        if device in self.sent:
            self.sent[device].time_outs = 0
        return self.locks.pop(device, None) is not None

    def take_ack(self, turn: Turn, ack: Ack, stamp: Stamp, devices: Devices) -> bool:
        """Returns whether the answer was news."""
        sent = self.sent.get(ack.device)
        if sent is None or sent.command_id != ack.command_id:
            return False
        device = devices.touch(ack.device)
        needs_status = turn.policy.require_status and sent.step.action != "auto" and not sent.shows_target(device)
        if ack.result in ("rejected", "failed"):
            if ack.device in self.locks and not sent.is_unsettled:
                return False
            self._take_refusal(turn, sent, ack, stamp, device)
        elif ack.result == "done" and sent.is_unsettled and not needs_status:
            _take_done(sent, stamp, device)
        elif sent.state == "outstanding" and not sent.accepted:
            sent.accepted, sent.done_by_s = True, turn.now_s + turn.policy.operate_timeout_s + turn.delay_s
            sent.due_s = max(sent.due_s, min(sent.done_by_s, sent.latest_s or math.inf))
        else:
            return False
        devices.flag(ack.device)
        return True

    def _take_refusal(self, turn: Turn, sent: Sent, ack: Ack, stamp: Stamp, device: Device) -> None:
        sent.doubted_s, sent.may_move_until_s = stamp.corrected_s, NEVER_S
        verb = "rejected" if ack.result == "rejected" else "failed to carry out"
        self.lock(ack.device, f"has {verb} a command" + (f" ({ack.reason[:200]})" if ack.reason else ""))
        if sent.state != "done":
            sent.state = "not-done" if ack.result == "rejected" else "in-doubt"
            sent.went_unseen &= ack.result != "rejected"
        elif ack.result == "failed" and sent.step.action != "group":
            device.contacts.take_position("unknown", stamp)
        if ack.result == "failed" and sent.step.action == "group":
            device.doubt_group()
        sent.notify(turn, f"command-{ack.result}", f"{ack.device} {self.locks[ack.device]}.")

    def doubt_outstanding(self) -> None:
        if sent := self.outstanding:
            sent.state, sent.doubted_s = "in-doubt", sent.due_s

    def lose_sight(self) -> None:
        for sent in self.sent.values():
            sent.went_unseen |= sent.is_unsettled

    def review(self, turn: Turn, devices: Devices) -> list[Sent]:
        """Move on with the reports and the time. Returns what is newly done, and closes that may have been undone."""
        settled = []
        for name, sent in sorted(self.sent.items()):
            if sent.is_unsettled:
                self._settle(turn, sent, devices.touch(name))
                if not sent.is_unsettled:
                    devices.flag(name)
            is_lost_close = sent.state == "not-done" and sent.target == "closed" and sent.went_unseen
            if sent.followed or not (sent.state == "done" or (is_lost_close and name not in turn.network.capacitors)):
                continue
            sent.followed = True
            settled.append(sent)
            if sent.state == "done":
                sent.time_outs = 0
                devices.touch(name).hear(turn.now_s, turn.now_s, None)
                sent.notify(turn, "command-done", f"{name} has carried out `{sent.step.action}`.")
        return settled

    def _settle(self, turn: Turn, sent: Sent, device: Device) -> None:
        is_setting = sent.step.device in turn.network.regulators or sent.step.action == "group"
        reported_s = device.values_s if is_setting else device.contacts.confirmed_s
        has_moved = sent.shows_target(device) and sent.was != sent.target
        is_overdue = sent.state == "in-doubt" or not turn.before(sent.due_s)
        sent.went_unseen |= device.gap_s is not None or device.contacts.unsure
        if (
            sent.has_tripped(device)
            or (sent.shows_target(device) and sent.is_answered_by(reported_s))
            or (has_moved and is_overdue)
        ):
            sent.state = "done"
        elif sent.state == "outstanding":
            if is_overdue:
                self._time_out(turn, sent, device)
        elif not turn.before(sent.may_move_until_s) and reported_s >= sent.doubted_s and not device.contacts.unsure:
            sent.state = "not-done"

    def _time_out(self, turn: Turn, sent: Sent, device: Device) -> None:
        sent.state, sent.doubted_s = "in-doubt", sent.due_s
        # If `accepted` was lost, the gateway may have started at the last moment and be moving the device still.
        sent.may_move_until_s = (
            max(sent.due_s, sent.done_by_s) if sent.accepted else sent.due_s + turn.policy.operate_timeout_s
        )
        turn.before(sent.may_move_until_s)
        sent.time_outs += 1
        if sent.time_outs >= MAX_TIME_OUTS:
            self.lock(sent.step.device, f"has not answered {sent.time_outs} commands")
        sent.went_unseen |= _may_have_tripped_unseen(turn, sent)
        if sent.step.action == "group":
            device.doubt_group()
        what = "setting group" if sent.step.action == "group" else "position"
        text = f"{sent.step.device} did not confirm `{sent.step.action}`. Its {what} is unknown until it reports."
        sent.notify(turn, "command-timed-out", text)


def _may_have_tripped_unseen(turn: Turn, sent: Sent) -> bool:
    """A gateway that has only points may show the same values after a close onto a fault as before it."""
    switch = turn.network.switches.get(sent.step.device)
    return bool(sent.is_sampled and switch and switch.protective and sent.target == "closed")


def _take_done(sent: Sent, stamp: Stamp, device: Device) -> None:
    sent.state = "done"
    if sent.target and not sent.has_tripped(device):
        device.contacts.take_done(sent.target, stamp, sent.sent_s)
    elif sent.step.action == "tap" and sent.step.value is not None:
        device.take_tap(sent.step.value, stamp)
    elif sent.step.action == "group" and sent.step.value is not None:
        device.take_group(sent.step.value, stamp)
    if sent.step.action == "stop":
        device.runs.lift(stamp.earliest_s)
