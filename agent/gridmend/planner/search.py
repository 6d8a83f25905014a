"""The loop round both stages: propose, sequence, verify, and learn from what fails."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from gridmend.grid.isolation import switches_to_isolate
from gridmend.grid.plan import Step
from gridmend.grid.snapshot import Snapshot
from gridmend.planner.linear_network import LinearNetwork
from gridmend.planner.milp import Deadline
from gridmend.planner.scope import Scope, reduce
from gridmend.planner.stage1 import Stage1, Target
from gridmend.planner.stage2 import Outcome, Stage2
from gridmend.planner.verify import Failure, Move, Verifier
from gridmend.planner.worth import Worth

SecondOpinion = Callable[[Sequence[Step]], Failure | None]

# The search is bounded by counts, which keeps plans repeatable. The shares of solve_limit_s are a last resort.
_TOPOLOGIES = 24
_TRANSFER_TOPOLOGIES = 5
_TRANSFER_SHARE = 0.55
_SEARCH_SHARE = 0.8
_LAST_RESORT_S = 1.0
_NEAR_ENOUGH = 0.01  # of the outage: less than this lost to cold load is not worth another round


@dataclass
class Findings:
    """The best verified outcome so far, and what stood in the way of a better one."""

    best: Outcome
    scope: Scope
    worth: float = 0.0
    bound: float = 0.0
    limits: dict[int, None] = field(default_factory=dict)
    failures: list[Failure] = field(default_factory=list)
    cut_short: bool = False
    stage1_s: float = 0.0
    stage2_s: float = 0.0


class Search:
    def __init__(
        self,
        linear: LinearNetwork,
        verifier: Verifier,
        doubtful: Sequence[str],
        second_opinion: SecondOpinion,
        *,
        to_normal: bool,
    ) -> None:
        """`second_opinion` judges verified steps under the other readings of the unknown positions."""
        network, start = linear.network, verifier.start
        self._linear, self._network, self._verifier, self._to_normal = linear, network, verifier, to_normal
        self._doubtful, self._second_opinion = doubtful, second_opinion
        self.worth = Worth(network, start, to_normal=to_normal)
        isolates = network.site.policy.isolation == "command"
        self._isolation = [
            Move(name, "open", "isolate", "isolate the fault")
            for name in switches_to_isolate(network, start)
            if isolates
        ]

    def run(self, limit_s: float) -> Findings:
        deadline = Deadline(limit_s)
        stage2 = self._stage2(deadline)
        isolated = Outcome(tuple(stage2.isolated.steps), stage2.start, stage2.isolated.reading)
        findings = Findings(isolated, self._scope(stage2.start))
        pursuit = self._pursuit(findings, findings.scope, stage2, deadline)
        if self._to_normal:
            deadline.share = _SEARCH_SHARE
            pursuit.pursue(may_transfer=True, topologies=_TOPOLOGIES)
        else:
            self._restore(pursuit, deadline)
        findings.bound, findings.cut_short = pursuit.stage1.bound, deadline.was_hit
        if findings.best is isolated and pursuit.gave_up and not self._to_normal:
            last_resort = Deadline(max(_LAST_RESORT_S, deadline.left_s(1.0)))
            scope = self._scope(self._reclosing_only(stage2.start))
            self._pursuit(findings, scope, self._stage2(last_resort), last_resort).pursue(
                may_transfer=False, topologies=_TOPOLOGIES
            )
        return findings

    def _restore(self, pursuit: "Pursuit", deadline: Deadline) -> None:
        """A state that moves no healthy load is quick to find and mostly the best, so it sets the mark to beat."""
        stage1, findings = pursuit.stage1, pursuit.findings
        deadline.share = _SEARCH_SHARE
        mark, is_whole = stage1.estimate() if stage1.can_transfer else (0.0, True)
        if not is_whole:
            deadline.share = _TRANSFER_SHARE
            pursuit.pursue(may_transfer=True, topologies=_TRANSFER_TOPOLOGIES, to_beat=mark)
            deadline.share = _SEARCH_SHARE
            if findings.worth > mark:
                return
        pursuit.pursue(may_transfer=False, topologies=_TOPOLOGIES)
        if not stage1.can_transfer:
            return
        # A transfer restores nothing by itself, and adds two operations to at least one.
        most = sum(map(self.worth.of, stage1.reachable)) - 3 * self.worth.operation
        is_done = stage1.is_large and findings.best.end.dark_since.keys().isdisjoint(stage1.reachable)
        if is_done or findings.worth >= most:
            stage1.bound = max(most, findings.worth)
        elif is_whole or findings.worth < mark - self.worth.operation / 2:
            pursuit.pursue(may_transfer=True, topologies=_TRANSFER_TOPOLOGIES)

    def _pursuit(self, findings: Findings, scope: Scope, stage2: Stage2, deadline: Deadline) -> "Pursuit":
        clock = Stopwatch(self._verifier)
        stage1 = Stage1(self._linear, self._verifier, stage2.start, scope, self.worth, deadline)
        return Pursuit(findings, stage1, stage2, self.worth, self._second_opinion, clock)

    def _stage2(self, deadline: Deadline) -> Stage2:
        return Stage2(self._linear, self._verifier, self._isolation, self.worth, deadline, to_normal=self._to_normal)

    def _scope(self, start: Snapshot) -> Scope:
        return reduce(self._network, start, self._doubtful, to_normal=self._to_normal)

    def _reclosing_only(self, start: Snapshot) -> Snapshot:
        """No tie or island may be used, unless healthy load is waiting for one."""
        if start.dark_since.keys() - start.outage:
            return start
        ties = [name for name, switch in self._network.switches.items() if not switch.normally_closed]
        return replace(
            start, blocked={**start.blocked, **dict.fromkeys([*ties, *self._network.formers], "is not needed")}
        )


class Pursuit:
    """Takes Stage 1's targets to Stage 2, and Stage 2's failures back."""

    def __init__(
        self,
        findings: Findings,
        stage1: Stage1,
        stage2: Stage2,
        worth: Worth,
        second_opinion: SecondOpinion,
        clock: "Stopwatch",
    ) -> None:
        self.findings, self.stage1, self._stage2, self._worth = findings, stage1, stage2, worth
        self._second_opinion, self._clock = second_opinion, clock

    @property
    def gave_up(self) -> bool:
        return self.stage1.bound > self.findings.worth + self._worth.operation

    def pursue(self, *, may_transfer: bool, topologies: int, to_beat: float = 0.0) -> None:
        """Goes on until a target is met, or none is left that beats both `to_beat` and the best outcome."""
        most = self.stage1.topologies + (topologies if self.stage1.is_large else _TOPOLOGIES)
        target = self._propose(may_transfer, to_beat, most)
        while target and self._try(target):
            target = self._propose(may_transfer, to_beat, most)

    def _propose(self, may_transfer: bool, to_beat: float, most: int) -> Target | None:
        to_beat = max(to_beat, self.findings.worth) + self._worth.tap_step
        target = self.stage1.propose(may_transfer=may_transfer, to_beat=to_beat, max_topologies=most)
        self.findings.stage1_s += self._clock.lap_s()
        self.findings.limits |= self.stage1.lessons.limits
        return target

    def _try(self, target: Target) -> bool:
        """Sequences a target, and keeps it if it is the best yet. True if Stage 1 has learnt something from it."""
        findings, lessons = self.findings, self.stage1.lessons
        outcome = self._stage2.realise(target)
        findings.stage2_s += self._clock.lap_s()
        if isinstance(outcome, Outcome):
            outcome = self._second_opinion(outcome.steps) or outcome
        if isinstance(outcome, Failure):
            findings.failures.append(outcome)
            return lessons.discourage(target.choice, outcome.move.device if outcome.move else None)
        worth = self._worth.of_steps(outcome.steps, outcome.end)
        if worth > findings.worth:
            findings.best, findings.worth = outcome, worth
        if not outcome.shortfall:
            return False
        findings.limits[outcome.shortfall[0]] = None
        lost = outcome.end.dark_since.keys() - target.choice.state.dark_since.keys()
        if sum(map(self._worth.of, sorted(lost))) <= _NEAR_ENOUGH * self._worth.outage:
            return False
        return lessons.reserve(target.choice, *outcome.shortfall)


class Stopwatch:
    """Times the stages, less what they spend in AC power flow."""

    def __init__(self, verifier: Verifier) -> None:
        self._verifier = verifier
        self._last_s = time.perf_counter() - verifier.spent_s

    def lap_s(self) -> float:
        before_s, self._last_s = self._last_s, time.perf_counter() - self._verifier.spent_s
        return self._last_s - before_s
