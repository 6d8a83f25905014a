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

_MAX_ROUNDS = 24
_PROBES = 40  # final states tried in AC power flow; counting them rather than seconds keeps plans repeatable
_TRANSFER_PROBES = 10
_SEARCH_SHARE = 0.8  # of solve_limit_s; the rest is kept for the plan of last resort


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
        second_opinion: Callable[[Sequence[Step]], Failure | None],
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
        deadline = Deadline(_SEARCH_SHARE * limit_s)
        stage2 = self._stage2(deadline)
        isolated = Outcome(tuple(stage2.isolated.steps), stage2.start, stage2.isolated.reading)
        findings = Findings(isolated, self._scope(stage2.start))
        self._improve(findings, findings.scope, stage2, deadline)
        findings.cut_short = deadline.was_hit
        if findings.best is isolated and findings.bound > self.worth.operation and not self._to_normal:
            bound, last_resort = findings.bound, Deadline(max(1.0, limit_s - _SEARCH_SHARE * limit_s))
            self._improve(
                findings, self._scope(self._reclosing_only(stage2.start)), self._stage2(last_resort), last_resort
            )
            findings.bound = bound
        return findings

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

    def _improve(self, findings: Findings, scope: Scope, stage2: Stage2, deadline: Deadline) -> None:
        """Looks first for a state that moves no healthy load, which is quick and mostly the best."""
        clock = _Stopwatch(self._verifier)
        stage1 = Stage1(self._linear, self._verifier, stage2.start, scope, self.worth, deadline)
        direct, wants_direct, transfer_probes = (
            None,
            not self._to_normal,
            _PROBES if self._to_normal else _TRANSFER_PROBES,
        )
        for _ in range(_MAX_ROUNDS):
            to_beat = findings.worth + self.worth.tap_step
            if wants_direct:
                direct = stage1.propose(may_transfer=False, to_beat=to_beat, max_probes=_PROBES)
                wants_direct = False
            target = direct if direct and direct.choice.worth > to_beat else None
            if self._to_normal or (stage1.can_transfer and not (target and self._is_unbeatable(target, scope))):
                before = stage1.probes
                to_beat = target.choice.worth + self.worth.tap_step if target else to_beat
                target = (
                    stage1.propose(may_transfer=True, to_beat=to_beat, max_probes=before + transfer_probes) or target
                )
                transfer_probes -= stage1.probes - before
            elif target:
                stage1.bound = min(stage1.bound, target.choice.worth)
            findings.stage1_s += clock.lap_s()
            is_direct = target is direct
            goes_on = target is not None and self._try(findings, stage1, stage2, target)
            findings.stage2_s += clock.lap_s()
            if not goes_on:
                break
            wants_direct = is_direct
        findings.bound = stage1.bound
        findings.limits |= stage1.lessons.limits

    def _is_unbeatable(self, target: Target, scope: Scope) -> bool:
        """Whether it restores all that can be reached, in no more operations than any plan with a transfer takes."""
        reachable = [
            load for load in self._verifier.start.dark_since if self._network.loads[load].zone in scope.block_of
        ]
        is_whole = target.choice.state.dark_since.keys().isdisjoint(reachable)
        return is_whole and target.choice.worth >= sum(map(self.worth.of, reachable)) - 3.001 * self.worth.operation

    def _try(self, findings: Findings, stage1: Stage1, stage2: Stage2, target: Target) -> bool:
        """Sequences a target, and keeps it if it is the best yet. True if Stage 1 has learnt something from it."""
        outcome = stage2.realise(target)
        if isinstance(outcome, Outcome):
            outcome = self._second_opinion(outcome.steps) or outcome
        if isinstance(outcome, Failure):
            findings.failures.append(outcome)
            return stage1.lessons.discourage(target.choice, outcome.move.device if outcome.move else None)
        worth = self.worth.of_steps(outcome.steps, outcome.end)
        if worth > findings.worth:
            findings.best, findings.worth = outcome, worth
        if not outcome.shortfall:
            return False
        findings.limits[outcome.shortfall[0]] = None
        lost = outcome.end.dark_since.keys() - target.choice.state.dark_since.keys()
        is_near = sum(map(self.worth.of, sorted(lost))) <= 0.01 * self.worth.outage
        return not is_near and stage1.lessons.reserve(target.choice, *outcome.shortfall)


class _Stopwatch:
    """Times the stages, less what they spend in AC power flow."""

    def __init__(self, verifier: Verifier) -> None:
        self._verifier = verifier
        self._last_s = time.perf_counter() - verifier.spent_s

    def lap_s(self) -> float:
        before_s, self._last_s = self._last_s, time.perf_counter() - self._verifier.spent_s
        return self._last_s - before_s
