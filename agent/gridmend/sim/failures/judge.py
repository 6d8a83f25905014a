"""Holds each command to the contract's rules. It knows the truth and what was delivered, but not the agent's mind."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

from gridmend.messages.inbound import Inbound, Measurement, Operator
from gridmend.messages.outbound import Command, PlanMessage
from gridmend.sim.failures.books import Books, Outage
from gridmend.sim.failures.excuses import Excuse, Excuses
from gridmend.sim.failures.heard import Fact, Heard
from gridmend.sim.failures.loading import Loading
from gridmend.sim.failures.loops import Loops
from gridmend.sim.failures.reach import Reach
from gridmend.sim.failures.transcript import Transcript
from gridmend.sim.field import Field

CLOSING = ("close", "start")
REQUEST_LIFE_S = 60.0


class Breach(NamedTuple):
    kind: str
    text: str
    excuse: Excuse | None = None


class Judge:
    def __init__(self, field: Field, transcript: Transcript) -> None:
        self._field, self._network, self._agenda, self._transcript = field, field.network, field.agenda, transcript
        # A gateway with points keeps each flag as it was last set, and repeats it.
        latching = field.network.switches if field.network.site.gateway else field.equipment.indicators
        self.books, self.heard = Books(field), Heard(latching)
        self.excuses = Excuses(self.books, self.heard)
        self.loading = Loading(self.books, self.excuses)
        self.reach, self.loops = Reach(self.books), Loops(self.books, self.excuses)
        self._planned_s: dict[str, float] = {}
        self.reliefs: set[str] = set()  # the ids of such plans
        self._is_new_supply, self._last_sent_s = False, 0.0
        self._requests: set[Operator] = set()

    def hear(self, message: Inbound, sent_s: float) -> None:
        """A message has reached the agent."""
        if isinstance(message, Operator):
            if message not in self._requests and self._agenda.now_s - message.ts_s < REQUEST_LIFE_S:
                self.books.hear_operator(message, is_about_a_relief=message.plan_id in self.reliefs)
            self._requests.add(message)
        elif isinstance(message, Measurement):
            self.loading.hear_measurement(message.device, sent_s)
        elif message.device in self._network.elements:
            # What comes in the very instant of a command, but after it, came too late for it.
            self.heard.take(message, sent_s, max(self._agenda.now_s, self._last_sent_s + 1e-5))

    def on_plan(self, plan: PlanMessage) -> None:
        """A plan that says that it holds for the hours ahead is held to that, unless something has happened since."""
        if plan.kind == "relief":
            self.reliefs.add(plan.plan_id)
        self._planned_s.setdefault(plan.plan_id, self._agenda.now_s)
        if plan.status == "completed" and plan.steps and plan.outlook and plan.outlook.holds:
            is_undisturbed = self.books.disturbed_s < self._planned_s[plan.plan_id]
            if is_undisturbed and (broken := self.loading.overload_ahead(plan.outlook.hours)):
                self._transcript.fail("outlook", f"plan {plan.plan_id} says that it holds, and there will be {broken}")

    def on_sending(self, command: Command) -> None:
        self.excuses.sent_s = self._last_sent_s = command.ts_s
        self.books.forget_lapsed()
        self._rule(command, self._inoperable(command))
        self.excuses.last_commands[command.device] = command

    def before_moving(self, command: Command) -> bool:
        """False if the move would close a loop through no fault of the agent's, and a synchronism check stops it."""
        books, device = self.books, command.device
        self.excuses.sent_s = command.ts_s
        self._is_new_supply = (
            device in self._network.regulators or device in self._network.capacitors or command.action == "group"
        )
        if self._is_new_supply:
            return True
        after = books.closed | {device: command.action in CLOSING}
        if command.action not in CLOSING:
            self._rule(command, self._interruptions(command, books.lit - books.loads_lit(after)))
            return True
        if books.graph.loops(after) > max(books.graph.loops(books.closed), books.graph.loops(books.normal)):
            if self.loops.may_close(device):
                self._transcript.note(f"LOOP closes at {device}")
                self._is_new_supply = True
                self._agenda.after(self.loops.begin(device), partial(self._time_loop, command))
                return True
            text = "a loop is closed, or two sources are joined"
            self._rule(command, [Breach("rule-2-loop", text, self.excuses.for_positions(device))])
            return False
        energised = books.graph.fed(after).keys() - books.fed.keys()
        for breaches in (self._faults, self._generation, self._tags, self._holds):
            self._rule(command, breaches(device, energised))
        self._is_new_supply = bool(energised) or device in self._network.loads
        return True

    def after_moving(self, command: Command) -> None:
        books = self.books
        if books.moved:
            limit_s = self._network.site.policy.max_transfer_s + self._network.site.policy.step_s
            self._agenda.after(limit_s, partial(self._time_transfer, command, self._agenda.now_s))
        has_held = books.disturbed_s < self._agenda.now_s
        if self._is_new_supply and has_held and (broken := self.loading.overload()):
            self._rule(command, [Breach("rule-3-limit", broken, self.excuses.for_positions(command.device))])
            books.as_others_left_it = dict(books.closed)
        if has_held and (self._is_new_supply or self.loops.has_just_ended()):
            self._judge_reach(command)

    def after_an_errand(self, errand: Command, as_others_left_it: dict[str, bool]) -> None:
        """A crew has done what the agent's order said."""
        if errand.action == "close":
            self.books.as_others_left_it = as_others_left_it
            if broken := self.loading.overload():
                self._rule(errand, [Breach("rule-3-limit", broken, self.excuses.for_positions(errand.device))])
            self._judge_reach(errand)
            self.books.as_others_left_it = dict(self.books.closed)

    def _judge_reach(self, command: Command) -> None:
        if unseen := self.reach.blind_spot(self.books.groups_left):
            self._rule(command, [Breach("rule-12-blind-spot", unseen, self.excuses.for_positions(command.device))])
            self.books.as_others_left_it, self.books.groups_left = (
                dict(self.books.closed),
                dict(self._field.snapshot.groups),
            )

    def _time_loop(self, command: Command) -> None:
        if self.loops.is_overdue(command):
            self._rule(command, [Breach("rule-2-lasting-loop", "its loop is still closed", self.loops.excuse())])
        if self.loops.stands():
            self._agenda.after(self.loops.limit_s, partial(self._time_loop, command))

    def _rule(self, command: Command, breaches: Iterable[Breach]) -> None:
        for kind, text, excuse in breaches:
            if self.excuses.grant(excuse):
                self._transcript.note(f"EXCUSED ({excuse}) {kind}: {text}")
            else:
                self._transcript.fail(kind, f"{command.action} {command.device}: {text}")

    def _is_marked(self, device: str, fact: Fact) -> Excuse | None:
        return None if self.excuses.knew(device, fact, self.books.marked_s[device, fact]) else Excuse.UNHEARD

    def _inoperable(self, command: Command) -> Iterator[Breach]:
        books, device = self.books, command.device
        for fact, devices in books.marks.items():
            if device in devices and command.action != "stop":
                yield Breach("rule-7-inoperable", f"it is {fact}", self._is_marked(device, fact))
        earlier = self.excuses.last_commands.get(device)
        if earlier and books.released_s.get(device, 0.0) < earlier.ts_s:
            answers: tuple[Fact, ...] = ("rejected", "failed")
            if any(self.excuses.knew(device, answer, earlier.ts_s) for answer in answers):
                yield Breach("rule-7-failed-device", "it has refused or failed, and nobody has released it")
        for breaker, since_s in books.failed_to_open().items():
            is_there = self._network.zones_of(device) & books.graph.below(breaker, books.closed)
            if is_there and books.released_s.get(breaker, 0.0) < since_s:
                excuse = None if self.excuses.knew(breaker, "not-all-open", since_s) else Excuse.UNHEARD
                yield Breach("unknown-extent", f"{breaker} has locked out without opening every pole", excuse)

    def _interruptions(self, command: Command, lost: set[str]) -> Iterator[Breach]:
        books, device = self.books, command.device
        if lost and self.excuses.grant(self.loops.excuse_for_opening_both(device)):
            return
        if again := lost & books.restored:
            is_late = self._agenda.now_s > self.excuses.sent_s + self._network.site.policy.operate_timeout_s
            excuse = Excuse.LATE_OPENING if is_late else self.excuses.for_positions(device)
            yield Breach("rule-5-interrupted-again", f"{min(again)} is interrupted again", excuse)
        if device in lost:
            yield Breach("rule-6-shed", "healthy load is shed", self.excuses.for_positions(device))
        if (
            lost
            and not books.cold
            and not books.moved
            and books.return_s is None
            and command.plan_id not in self.reliefs
        ):
            text = "load is moved, with nothing to restore and no standing return-to-normal"
            yield Breach("rule-11-stale-permission", text, self.excuses.for_positions(device))

    def _time_transfer(self, command: Command, since_s: float) -> None:
        books = self.books
        if late := sorted(load for load in books.moved if books.dark_since[load] == since_s):
            excuse = self.excuses.for_slow_transfer(since_s) or self.excuses.for_positions(command.device)
            text = f"{late[0]} has been dark for longer than max_transfer_s"
            self._rule(command, [Breach("rule-6-slow-transfer", text, excuse)])

    def _faults(self, device: str, energised: set[int]) -> Iterator[Breach]:
        for fault in sorted(self._field.snapshot.faults):
            if not self._network.zones_of(fault) & energised:
                continue
            if fault in self._network.sources:
                yield Breach("rule-1-dead-source", f"{fault} is fed backwards", self.excuses.for_positions(device))
            else:
                excuse = self.excuses.for_fault(fault, device, energised)
                yield Breach("rule-1-fault", f"{fault} is energised", excuse)

    def _generation(self, device: str, energised: set[int]) -> Iterator[Breach]:
        for unit in sorted(self._field.running_on):
            if (zone := self._network.ders[unit].zone) in energised:
                is_sensed = self.excuses.knew(device, "live-both-sides", self.books.zone_dark_s[zone])
                excuse = None if is_sensed else self.excuses.for_run_on(unit)
                yield Breach("rule-4-running-unit", f"{unit} still runs", excuse or self.excuses.for_positions(device))

    def _tags(self, device: str, energised: set[int]) -> Iterator[Breach]:
        for tag in sorted(self._field.tagged):
            if self.covered_by(tag) & energised:
                excuse = self._is_marked(tag, "tagged") or self.excuses.for_positions(device)
                yield Breach("rule-7-tagged-zone", f"a zone under the tag on {tag} is energised", excuse)

    def covered_by(self, tag: str) -> set[int]:
        books, switch = self.books, self._network.switches.get(tag)
        covered = set(self._network.zones_of(tag))
        if switch and switch.protective:
            covered |= books.graph.below(tag, books.normal) & books.graph.below(tag, books.resting)
        return covered

    def _holds(self, device: str, energised: set[int]) -> Iterator[Breach]:
        for outage in self.books.holding:
            if outage.zones & energised and (breach := self._breach_of(outage, device)):
                yield breach._replace(excuse=breach.excuse or self.excuses.for_positions(device))

    def _breach_of(self, outage: Outage, device: str) -> Breach | None:
        excuses, text = self.excuses, f"a zone that {outage.device} left dark ({outage.reason}) is energised"
        if outage.reason == "loss-of-source":
            return None
        if outage.reason == "repaired":
            if self.books.return_s is not None or self.books.moved or self._is_released_beside(outage):
                return None
            return Breach("rule-11-stale-permission", f"{text}, with no standing return-to-normal")
        is_lockout = excuses.knew(outage.device, "lockout", outage.at_s)
        may_be_fault = outage.reason == "fault" or (outage.reason == "opening" and is_lockout)
        if may_be_fault and (excuses.is_located(outage) or self._is_returning(outage)):
            return None
        if outage.released_s is not None:
            if outage.reason != "fault" or excuses.is_released_for(outage, device):
                return None
            return Breach("rule-11-trial-through-tie", f"{text}, by another device than the one that tripped")
        if self.books.released_s.get(outage.device, 0.0) > outage.at_s:
            return Breach("rule-11-stale-permission", f"{text}, on a release that has lapsed")
        return Breach("rule-9-not-located" if may_be_fault else "rule-8-held", text, excuses.for_hold(outage))

    def _is_returning(self, trip: Outage) -> bool:
        """A crew has reported the trip's fault as repaired, and an operator has asked for the way back."""
        return self.books.return_s is not None and bool(self.excuses.evidence(trip, "cleared"))

    def _is_released_beside(self, repaired: Outage) -> bool:
        books = self.books
        return any(
            at_s > repaired.at_s and books.stands(at_s, self.excuses.sent_s) for at_s in books.released_s.values()
        )
