"""The field's side of the link: it reports, protects, and carries out or bungles commands. Each one is judged."""

from datetime import datetime
from functools import partial
from random import Random

from gridmend.messages.base import timestamp
from gridmend.messages.inbound import (
    Ack,
    Cause,
    DerStatus,
    FaultLocation,
    Inbound,
    Result,
    SwitchStatus,
    SwitchTrip,
    TapStatus,
)
from gridmend.messages.outbound import Command
from gridmend.sim.failures.clock import Clock
from gridmend.sim.failures.shell import RuleBrokenError, Shell
from gridmend.sim.failures.truth import Truth

CLOSING = ("close", "start")
MISHAPS = ("reject", "fail", "fail-moved", "lose-command", "lose-answer", "lose-all", "overrun", "late-unseen")


class Gateway:
    def __init__(self, truth: Truth, shell: Shell, clock: Clock, random: Random) -> None:
        self.truth, self._shell, self._clock, self._random = truth, shell, clock, random
        self._network, self._policy = shell.network, shell.network.site.policy
        self.mishaps = 0.0  # the chance for each command
        self.local: set[str] = set()  # or, for a unit, unavailable
        self.unknown: set[str] = set()
        self.unpolled: set[str] = set()
        self.trips: dict[str, tuple[Cause, bool]] = {}  # with whether it has locked out
        self.areas: dict[str, set[int]] = {}
        self.located: dict[str, FaultLocation] = {}
        self.moving: set[str] = set()
        self.commands: dict[str, Command] = {}
        self.last_change_s = self.last_excuse_s = self._stamp_s = 0.0
        self._busy_until_s = 0.0
        self._refusals = 0
        shell.on_command = self._receive

    def stamp(self) -> datetime:
        self._stamp_s = max(self._clock.now_s, self._stamp_s + 1e-5)
        return timestamp(self._stamp_s)

    def announce(self, message: Inbound, retain: bool = True) -> None:
        """Publish something that others have done."""
        self.last_change_s = self.last_excuse_s = self._clock.now_s
        self._shell.publish(message, retain=retain, is_news=True)

    def status(self, device: str) -> Inbound:
        truth, ts, remote = self.truth, self.stamp(), device not in self.local
        for command in list(self.commands.values())[-1:]:  # a status that shows the position is an answer
            if command.device == device and truth.closed.get(device) == (command.action in CLOSING):
                self._free(command)
        if device in self._network.formers:
            p_max_kw = truth.p_max_kw.get(device, self._network.formers[device].p_max_kw)
            return DerStatus(ts=ts, device=device, available=remote, running=truth.closed[device], p_max_kw=p_max_kw)
        if device in self._network.ders:
            return DerStatus(ts=ts, device=device, running=device not in truth.generation_off)
        flags = {"remote": remote, "tagged": device in truth.tagged}
        if device in self._network.regulators:
            tap = truth.taps[device] if device in truth.commanded else truth.flow.control_state().taps[device]
            return TapStatus.model_validate({"ts": ts, "device": device, "tap": tap, **flags})
        state = "unknown" if device in self.unknown else "closed" if truth.closed[device] else "open"
        relay = dict(zip(("cause", "lockout"), self.trips.get(device, ()), strict=False))
        return SwitchStatus.model_validate({"ts": ts, "device": device, "state": state, **flags, **relay})

    def report_all(self) -> None:
        for device in sorted(self._network.remote.union(self._network.switches, self._network.ders) - self.moving):
            if device not in self.unpolled:
                self._shell.publish(self.status(device), retain=True)

    def trip(self, device: str, cause: Cause = "fault", lockout: bool = True) -> None:
        self._clock.note(f"TRIP {device} ({cause})")
        self.areas[device] = self.truth.move(device, False, self._clock.now_s, is_trip=lockout)
        self.trips[device] = cause, lockout
        self.unknown.discard(device)
        self.announce(SwitchTrip(ts=self.stamp(), device=device, cause=cause, lockout=lockout), retain=False)
        self.announce(self.status(device))
        if cause == "loss-of-source":
            self.truth.lift(device)

    def move_by_hand(self, device: str, closed: bool) -> None:
        self._clock.note(f"BY HAND {'close' if closed else 'open'} {device}")
        self.truth.move(device, closed, self._clock.now_s)
        self.trips.pop(device, None)
        self.announce(self.status(device))
        # A blink that falls wholly within a gap shows only in the generation that it has tripped.
        for unit in sorted(self.truth.generation_off - self._network.formers.keys()):
            self.announce(self.status(unit))

    def protect(self) -> None:
        for fault in sorted(self.truth.faults):
            while device := self.truth.protection_for(fault):
                self.trip(device)
            if fault not in self.truth.hidden:
                self._lift_holds(fault)

    def locate(self, fault: str) -> None:
        if fault in self.truth.hidden:
            self.truth.hidden.discard(fault)
            self.located[fault] = FaultLocation(ts=self.stamp(), device=fault)
            self.announce(self.located[fault])
            self._lift_holds(fault)

    def _lift_holds(self, fault: str) -> None:
        for device, area in self.areas.items():
            if self.trips.get(device) == ("fault", True) and area & self._network.zones_of(fault):
                self.truth.lift(device)

    def _receive(self, command: Command) -> None:
        now_s, device = self._clock.now_s, command.device
        self._clock.note(f"COMMAND {command.action} {device} ({command.command_id})")
        if command.command_id in self.commands or now_s < self._busy_until_s or not self._shell.is_connected:
            raise RuleBrokenError(f"{command.command_id} is a repeat, or does not wait for an answer or for the link")
        self.commands[command.command_id] = command
        self._busy_until_s = command.expires_at.timestamp() - 1e-5
        is_racing = self._shell.news_in_flight > 0
        if device in self.truth.tagged | self.local | self.unknown:
            if not is_racing and command.action != "stop":
                raise RuleBrokenError(f"rule 7: {device} is tagged, local, unknown or unavailable")
            return self._answer(command, "rejected")
        mishap = self._random.choice(MISHAPS) if self._random.random() < self.mishaps else None
        self._clock.note(f"   mishap: {mishap}")
        self._refusals = self._refusals + 1 if mishap else self._refusals * bool(self.truth.moved)
        if mishap and (mishap not in ("reject", "lose-answer") or self._refusals > 1):
            self.last_excuse_s = now_s
        return self._begin(command, mishap, is_racing)

    def _begin(self, command: Command, mishap: str | None, is_racing: bool) -> None:
        policy, random = self._policy, self._random
        if mishap == "reject":
            self._answer(command, "rejected")
        elif mishap != "lose-command":
            takes_s = random.uniform(0.1, policy.step_s)
            if mishap == "overrun":
                takes_s += policy.operate_timeout_s + policy.ack_timeout_s
            elif mishap == "late-unseen":
                takes_s += policy.ack_timeout_s
            if mishap not in ("lose-answer", "lose-all", "late-unseen"):
                self._answer(command, "accepted")
            self.moving.add(command.device)
            self._clock.after(takes_s, partial(self._finish, command, mishap, is_racing))

    def _finish(self, command: Command, mishap: str | None, is_racing: bool) -> None:
        device = command.device
        self.moving.discard(device)
        is_racing |= self.last_change_s >= command.ts_s
        if objections := self.truth.objections(command):
            is_racing |= mishap == "overrun" and objections[0].startswith("rule 5")  # slower than any bound
            if not is_racing:
                raise RuleBrokenError(f"{command.action} {device}: {objections[0]}")
            mishap = "fail"  # the agent could not have known; a local interlock saves the day
        if mishap != "fail":
            if (broken := self.truth.obey(command, self._clock.now_s)) and not is_racing:
                raise RuleBrokenError(f"{command.action} {device}: {broken[0]}")
            if broken:
                self.truth.tolerate(self._clock.now_s)
            if command.action in CLOSING:
                self.trips.pop(device, None)
        if mishap not in ("lose-answer", "lose-all"):
            self._answer(command, "failed" if mishap in ("fail", "fail-moved") else "done")
        if mishap != "lose-all":
            self._free(command)
            self._shell.publish(self.status(device), retain=True)
        self._meet_hidden_faults(command)

    def _meet_hidden_faults(self, command: Command) -> None:
        for fault in sorted(self.truth.faults):
            if self.truth.protection_for(fault):
                self._free(command)
                if self._random.random() < 0.5:
                    self.trip(command.device)
                self.protect()
                self._clock.after(self._random.uniform(0, 20), partial(self.locate, fault))

    def _answer(self, command: Command, result: Result) -> None:
        if result != "accepted":
            self._free(command)
        self._shell.publish(Ack(ts=self.stamp(), device=command.device, command_id=command.command_id, result=result))

    def _free(self, command: Command) -> None:
        if command.command_id == next(reversed(self.commands)):
            self._busy_until_s = 0.0
