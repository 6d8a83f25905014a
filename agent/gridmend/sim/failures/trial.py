"""One seed: a fault and a spell of troubles, then calm, repair and the return to normal."""

import traceback
from dataclasses import dataclass, replace
from random import Random

from gridmend.control.effects import Planning
from gridmend.dss.power_flow import PowerFlow
from gridmend.grid.network import Network
from gridmend.messages.inbound import FaultLocation
from gridmend.messages.outbound import Command, State
from gridmend.sim.failures.clock import Clock
from gridmend.sim.failures.gateway import Gateway
from gridmend.sim.failures.shell import RuleBrokenError, Shell
from gridmend.sim.failures.troubles import Troubles
from gridmend.sim.failures.truth import Truth

TROUBLES_S = 90.0
ROUND_S = 30.0
POLL_S = 25.0
MAX_ROUNDS = 200
AT_REST = ("normal", "restored", "held", "locating", "awaiting-isolation")


@dataclass(frozen=True)
class Verdict:
    seed: int
    commands: int
    failure: str | None
    transcript: list[str]


def run_trial(network: Network, flow: PowerFlow, planner: Planning, seed: int) -> Verdict:
    trial = Trial(network, flow, planner, seed)
    failure = None
    try:
        trial.play()
    except RuleBrokenError as error:
        failure = str(error)
    except Exception as error:  # a crash is a finding too, and the other seeds are still worth running
        trial.clock.note(traceback.format_exc())
        failure = repr(error)
    return Verdict(seed, len(trial.gateway.commands), failure, trial.clock.transcript)


class Trial:
    def __init__(self, network: Network, flow: PowerFlow, planner: Planning, seed: int) -> None:
        self.random, self.clock, self.planner = Random(seed), Clock(), planner
        choices = {
            "mode": self.random.choice(["automatic", "automatic", "advisory"]),
            "isolation": self.random.choice(["command"] * 5 + ["observe"]),
            "require_status": self.random.random() < 0.2,
        }
        if self.random.random() < 0.2:
            choices["max_status_age_s"] = 1.5 * POLL_S
        self.clock.note(str(choices))
        self.policy = network.site.policy.model_copy(update=choices)
        self.network = replace(network, site=network.site.model_copy(update={"policy": self.policy}))
        self.truth = Truth(network, flow)
        self.shell = Shell(self.network, planner, self.clock, self.random)
        self.gateway = Gateway(self.truth, self.shell, self.clock, self.random)
        self.troubles = Troubles(self.gateway, self.shell, self.clock, self.random)
        self._to_the_gateway, self.shell.on_command = self.shell.on_command, self._on_command

    def play(self) -> None:
        self._poll()
        self.shell.start()
        self.shell.connect()
        self.clock.run_for(5)
        self._make_trouble()
        self._end_the_troubles()
        self._expect_restoration()
        self._repair()
        self._expect_normal()

    def _poll(self) -> None:
        self.gateway.report_all()
        if self.policy.max_status_age_s:
            self.clock.after(POLL_S, self._poll)

    def _on_command(self, command: Command) -> None:
        if self.troubles.is_inhibited:
            raise RuleBrokenError("a command was sent without a journal, or beside a second agent")
        if self.policy.mode == "advisory" and command.plan_id not in self.troubles.approved:
            raise RuleBrokenError(f"plan {command.plan_id} is not approved")
        self._to_the_gateway(command)
        self.clock.after(self.policy.step_s + self.policy.max_transfer_s, self._judge_transfers)

    def _judge_transfers(self) -> None:
        for load in sorted(self.truth.moved):
            since_s = self.truth.dark_since[load]
            is_excused = (
                self.gateway.last_excuse_s > since_s - self.policy.max_transfer_s or self.shell.planner_failures
            )
            if self.clock.now_s - since_s > self.policy.max_transfer_s and not is_excused:
                raise RuleBrokenError(f"rule 6: {load} has been dark for longer than max_transfer_s")

    def _make_trouble(self) -> None:
        """Each seed has its own few kinds of trouble, which finds more than all kinds in every seed."""
        random, shell = self.random, self.shell
        shell.delay_s, shell.repeats = random.choice([0, 0.3, 3]), random.choice([0, 0.3])
        shell.planner_failures, self.gateway.mishaps = random.choice([0, 0, 0, 0.3]), random.choice([0, 0.1, 0.3])
        kinds = random.sample(self.troubles.kinds, 3)
        for _ in range(random.randint(0, 5)):
            self.clock.after(TROUBLES_S * random.random() ** 2, random.choice(kinds))
        self.clock.after(random.uniform(0, 10), self.troubles.strike)
        for _ in range(int(TROUBLES_S / ROUND_S) + 4):  # every trouble has passed by then
            self.clock.run_for(ROUND_S)
            self._isolate_by_hand()

    def _isolate_by_hand(self) -> None:
        if self.policy.isolation != "observe":
            return
        for fault in sorted(self.truth.faults - self.truth.hidden):
            edge = {name for zone in self.network.zones_of(fault) for name in self.network.zones[zone].switches}
            for name in sorted(edge - self.gateway.moving - self.gateway.unknown):
                if self.truth.closed[name]:
                    self.gateway.move_by_hand(name, False)

    def _end_the_troubles(self) -> None:
        self.clock.note("CALM")
        self.shell.planner_failures = self.gateway.mishaps = self.shell.delay_s = 0.0
        self.gateway.last_excuse_s = self.clock.now_s
        self.gateway.local.clear()
        self.clock.run_for(self.policy.ack_timeout_s + self.policy.operate_timeout_s + ROUND_S)
        for fault in sorted(self.truth.hidden):
            self.gateway.locate(fault)
        self.gateway.report_all()
        self._isolate_by_hand()
        self.clock.run_for(1)

    def _come_to_rest(self) -> State:
        """The operator approves what is proposed, resumes a held agent, and releases all that it has set aside."""
        resumed, leftovers = False, sorted(self.network.switches) if self.truth.was_closed_in_the_dark else []
        for _ in range(MAX_ROUNDS):
            self.clock.run_for(ROUND_S)
            state = self.shell.controller.state(self.clock.now_s)
            held = [name for name, why in state.blocked.items() if why != "has lost its source"]
            if state.phase == "awaiting-approval" and state.plan_id:
                self.troubles.approve(state.plan_id)
            elif (held or leftovers) and state.phase in AT_REST:
                for device in held or [name for name in leftovers if name not in state.blocked]:
                    self.troubles.request("release", device=device)
                leftovers = leftovers if held else []
            elif state.phase == "held" and not resumed:
                resumed = True
                self.troubles.request("resume")
            elif state.phase in AT_REST and not state.waiting_until:
                return state
        raise RuleBrokenError(f"the agent does not come to rest: {state.phase}, {state.waiting}, {state.blocked}")

    def _expect_restoration(self) -> None:
        state = self._come_to_rest()
        if state.phase not in ("restored", "normal"):
            raise RuleBrokenError(f"restoration does not finish: {state.phase}, {state.waiting}")
        # Limits may keep load dark, but not if a single close would do and is well within them.
        snapshot = replace(self.truth.snapshot(self.clock.now_s), blocked=state.blocked)
        steps = self.planner.plan(snapshot).steps if snapshot.dark_since else ()
        if [step.action for step in steps] in (["close"], ["start"]) and (steps[0].loading or 0) < 0.7:
            raise RuleBrokenError(f"restoration stops short of `{steps[0].action} {steps[0].device}`")

    def _repair(self) -> None:
        self.clock.note("REPAIR")
        truth, gateway = self.truth, self.gateway
        dead = [name for name, (cause, _) in gateway.trips.items() if cause == "loss-of-source"]
        for element in [*sorted(truth.faults), *dead]:
            gateway.announce(FaultLocation(ts=gateway.stamp(), device=element, state="cleared"))
        truth.faults.clear()
        truth.is_repaired = True
        truth.count_restored_as_healthy()
        self.clock.run_for(1)
        self.troubles.request("return-to-normal")

    def _expect_normal(self) -> None:
        state, truth = self._come_to_rest(), self.truth
        astray = sorted(
            name for name in self.network.remote & truth.closed.keys() if truth.closed[name] != truth.normal[name]
        )
        if astray or truth.commanded or state.phase != "normal" or state.alarms:
            alarms = [alarm.code for alarm in state.alarms]
            raise RuleBrokenError(f"no return to normal: {state.phase}, {astray}, {sorted(truth.commanded)}, {alarms}")
