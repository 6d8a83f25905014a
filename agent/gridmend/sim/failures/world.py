"""One seed's field, agent, people and judge, wired together on one virtual clock."""

from collections.abc import Callable, Iterable
from random import Random

from gridmend.control.effects import Planning
from gridmend.dss.power_flow import PowerFlow
from gridmend.messages.inbound import Ack, DerStatus, Inbound, SwitchStatus, SwitchTrip, TapStatus
from gridmend.messages.outbound import Command, PlanMessage, State
from gridmend.sim.agenda import Agenda
from gridmend.sim.failures.crews import Crews
from gridmend.sim.failures.gateway import Gateway
from gridmend.sim.failures.judge import CLOSING, Judge
from gridmend.sim.failures.link import Link
from gridmend.sim.failures.operator import Desk
from gridmend.sim.failures.setting import POLL_S, Setting
from gridmend.sim.failures.shell import Shell
from gridmend.sim.failures.transcript import RuleBrokenError, Transcript
from gridmend.sim.field import Field
from gridmend.sim.plant import Change

ROUND_S = 30.0
MAX_ROUNDS = 200
MAX_COMMANDS = 600
AT_REST = ("normal", "restored", "held", "locating", "awaiting-isolation")


class World:
    def __init__(
        self, setting: Setting, flow: PowerFlow, planner: Planning, agenda: Agenda, log: Transcript, random: Random
    ) -> None:
        network = self.network = setting.network
        self.agenda, self.log, self.random, self.policy = agenda, log, random, network.site.policy
        self.field = Field(network, flow, setting.equipment, agenda)
        self.judge = Judge(self.field, log)
        self.books = self.judge.books
        self.shell = Shell(network, planner, agenda, log, random)
        if setting.has_standby:
            self.shell.add_standby()
        self.link = Link(network, self.shell, agenda, log, random)
        self.gateway = Gateway(self.field, self.link, self.judge, log, random)
        self.crews = Crews(self.judge, self.gateway, self.link, log, random)
        self.desk = Desk(self.field, self.link, log, random)
        self.command_ids: set[str] = set()
        self._outstanding: Command | None = None
        self._commanded_s = self._polled_s = 0.0
        self.shell.on_command, self.shell.on_plan = self._send, self._see
        self.shell.on_planner_failure, self.link.on_delivery = self.disturb, self._deliver
        self.field.watchers.insert(0, self._describe)

    def disturb(self) -> None:
        self.books.disturbed_s = self.agenda.now_s

    def pick(self, names: Iterable[str]) -> str | None:
        free = sorted(set(names) - self.gateway.moving)
        return self.random.choice(free) if free else None

    def later(self, job: Callable[[], object], longest_s: float = 90.0) -> None:
        self.agenda.after(self.random.uniform(1, longest_s), job)

    def poll(self, *, measures: bool = True) -> None:
        self._polled_s = self.agenda.now_s
        self.gateway.poll(measures=measures)

    def run_for(self, span_s: float) -> None:
        """With the gateway polling, if the policy needs that."""
        end_s = self.agenda.now_s + span_s
        while self.policy.max_status_age_s and self._polled_s + POLL_S < end_s:
            self.agenda.run_until(max(self.agenda.now_s, self._polled_s + POLL_S), self.gateway.publish)
            self.poll(measures=False)
        self.agenda.run_until(end_s, self.gateway.publish)

    def sleep_for(self, span_s: float) -> None:
        """A quiet stretch, in which nothing is polled. It ends with a poll."""
        self.agenda.run_until(self.agenda.now_s + span_s, self.gateway.publish)
        self.poll()
        self.run_for(ROUND_S)

    def come_to_rest(self) -> State:
        for _ in range(MAX_ROUNDS):
            self.run_for(ROUND_S)
            state = self.shell.state
            if state.phase == "awaiting-approval" and state.plan_id:
                self.desk.answer(state.plan_id, is_relief=state.plan_id in self.judge.reliefs)
            is_quiet = not (state.command_id or self.gateway.moving) and self._commanded_s < self.agenda.now_s - 10
            if state.phase in AT_REST and is_quiet and not state.waiting_until:
                return state
        raise RuleBrokenError("no-rest", f"the agent does not come to rest: {state.phase}, {state.waiting}")

    def _send(self, command: Command) -> None:
        now_s, earlier = self.agenda.now_s, self._outstanding
        if command.command_id in self.command_ids or (earlier and now_s < earlier.expires_at.timestamp() - 1e-5):
            self.log.fail("command-overlaps", f"{command.command_id} is a repeat, or does not wait for an answer")
        if self.shell.is_inhibited or not self.link.is_connected:
            self.log.fail(
                "command-inhibited", f"{command.command_id} is sent with no link or journal, or beside a rival"
            )
        if command.epoch != self.shell.epoch:
            self.log.fail("command-epoch", f"{command.command_id} has epoch {command.epoch}, not {self.shell.epoch}")
        if command.device not in self.network.remote:
            self.log.fail("command-manual", f"{command.device} is not remote")
        if (self.policy.mode == "advisory" or command.plan_id in self.judge.reliefs) and not self.desk.has_approved(
            command
        ):
            self.log.fail("command-unapproved", f"step {command.step} of plan {command.plan_id} is not approved")
        if len(self.command_ids) > MAX_COMMANDS:
            raise RuleBrokenError("no-rest", "the agent does not stop switching")
        self.command_ids.add(command.command_id)
        self._outstanding, self._commanded_s = command, now_s
        self.judge.on_sending(command)
        self.link.send(command)

    def _see(self, plan: PlanMessage) -> None:
        self.desk.consider(plan)
        self.judge.on_plan(plan)

    def _deliver(self, message: Inbound, sent_s: float) -> None:
        if (command := self._outstanding) and message.device == command.device and _answers(message, command):
            self._outstanding = None
        self.judge.hear(message, sent_s)

    def _describe(self, change: Change) -> None:
        self.log.note(
            lambda: (
                f"FIELD {change.device} {'closes' if change.closed else 'opens'} by {change.by}"
                + (f" {tuple(change.target)}" if change.target else "")
            )
        )


def _answers(message: Inbound, command: Command) -> bool:
    match message:
        case SwitchStatus() if command.action == "group":
            return message.group == command.value
        case Ack():
            return message.command_id == command.command_id and message.result != "accepted"
        case SwitchTrip():
            return command.action in CLOSING  # it must have closed, to trip
        case SwitchStatus():
            return message.state == ("closed" if command.action in CLOSING else "open")
        case DerStatus():
            return message.running == (command.action in CLOSING)
    return isinstance(message, TapStatus) and message.tap == command.value
