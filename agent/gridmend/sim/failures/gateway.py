"""The field's side of the link: it polls, and carries out or bungles commands. The judge sees each one."""

from collections.abc import Sequence
from functools import partial
from random import Random

from gridmend.messages.inbound import Ack, Inbound, Result
from gridmend.messages.outbound import Command
from gridmend.sim.failures.judge import Judge
from gridmend.sim.failures.link import Link
from gridmend.sim.failures.transcript import Transcript
from gridmend.sim.field import Field

MISHAPS = ("reject", "fail", "fail-moved", "lose-command", "lose-answer", "lose-all", "overrun", "late-unseen")


class Gateway:
    def __init__(self, field: Field, link: Link, judge: Judge, log: Transcript, random: Random) -> None:
        self._field, self._link, self._judge, self._log, self._random = field, link, judge, log, random
        self._agenda, self._policy = field.agenda, field.network.site.policy
        self.mishaps = 0.0  # the chance for each command
        self.unpolled: set[str] = set()
        self.moving: set[str] = set()
        link.on_command = self._receive

    def publish(self, messages: Sequence[Inbound] = ()) -> None:
        """These, and whatever the equipment has said by itself."""
        self._link.publish([*messages, *self._field.telemetry.take()])

    def poll(self, *, measures: bool = True) -> None:
        now_s, silent = self._agenda.now_s, self.moving | self.unpolled
        self.publish()
        said = [*(self._field.measurements(now_s) if measures else ()), *self._field.statuses(now_s)]
        marked = {device for device, _ in self._judge.books.marked_s} - {message.device for message in said}
        said += [self._field.status(device, now_s) for device in sorted(marked)]
        self.publish([message for message in said if message.device not in silent])

    def _receive(self, command: Command) -> None:
        field, random, device = self._field, self._random, command.device
        mishap = random.choice(MISHAPS) if random.random() < self.mishaps else None
        if mishap or device in field.tagged | field.local | field.unknown:
            self._log.note(f"MISHAP {mishap or 'the device is out of use'}")
            self._judge.books.disturbed_s = self._agenda.now_s
            self._judge.books.awkward.add(device)
        if mishap == "lose-command":
            return
        if mishap == "reject" or device in field.unknown | self.moving:
            self.publish([self._ack(command, "rejected")])
        elif (ack := field.accept(command, self._agenda.now_s)) and ack.result == "rejected":
            self.publish([ack])
        elif ack:
            self.publish([] if mishap in ("lose-answer", "lose-all", "late-unseen") else [ack])
            self.moving.add(device)
            self._agenda.after(self._takes_s(mishap), partial(self._finish, command, mishap))

    def _takes_s(self, mishap: str | None) -> float:
        policy = self._policy
        extra_s = {"overrun": policy.operate_timeout_s + policy.ack_timeout_s, "late-unseen": policy.ack_timeout_s}
        return self._random.uniform(0.1, policy.step_s) + extra_s.get(mishap or "", 0.0)

    def _finish(self, command: Command, mishap: str | None) -> None:
        field, device, now_s = self._field, command.device, self._agenda.now_s
        self.moving.discard(device)
        if mishap:
            self._judge.books.disturbed_s = now_s - 1e-6
        if mishap == "fail" or not self._judge.before_moving(command):
            self.publish([self._ack(command, "failed"), field.status(device, now_s)])
            return
        done, status, *effects = field.finish(command, now_s)
        self._judge.after_moving(command)
        answers = {
            "lose-all": [],
            "lose-answer": [status],
            "fail-moved": [done.model_copy(update={"result": "failed"}), status],
        }
        self.publish([*answers.get(mishap or "", [done, status]), *effects])

    def _ack(self, command: Command, result: Result) -> Ack:
        ts = self._field.telemetry.stamp(command.device)
        return Ack(ts=ts, device=command.device, command_id=command.command_id, result=result)
