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
        is_complete = self._improve(findings, findings.scope, stage2, deadline)
        findings.cut_short = deadline.was_hit
        if not is_complete and not self._to_normal:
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

    def _improve(self, findings: Findings, scope: Scope, stage2: Stage2, deadline: Deadline) -> bool:
        """True if the search came to its natural end."""
        if not scope.links and not stage2.start.dark_since and not self._to_normal:
            return True
        clock = _Stopwatch(self._verifier)
        stage1 = Stage1(self._linear, self._verifier, stage2.start, scope, self.worth, deadline)
        try:
            for _ in range(_MAX_ROUNDS):
                target = stage1.propose()
                findings.stage1_s += clock.lap_s()
                if target is None:
                    return False
                if target.worth <= findings.worth + self.worth.load_switch and (findings.worth or not self._to_normal):
                    return True
                outcome = stage2.realise(target)
                findings.stage2_s += clock.lap_s()
                if isinstance(outcome, Outcome):
                    outcome = self._second_opinion(outcome.steps) or outcome
                if isinstance(outcome, Failure):
                    findings.failures.append(outcome)
                    if not stage1.discourage(outcome.move.device if outcome.move else None):
                        return False
                elif not self._may_do_better(findings, stage1, target, outcome):
                    return not deadline.was_hit
            return False
        finally:
            findings.bound = stage1.bound
            findings.limits |= stage1.binding

    def _may_do_better(self, findings: Findings, stage1: Stage1, target: Target, outcome: Outcome) -> bool:
        """Keeps the outcome if it is the best yet, and feeds back the headroom that its cold load lacked."""
        worth = self.worth.of_steps(outcome.steps, outcome.end)
        if worth > findings.worth or (self._to_normal and not findings.best.steps):
            findings.best, findings.worth = outcome, worth
        if not outcome.shortfall:
            return False
        findings.limits[outcome.shortfall[0]] = None
        lost = outcome.end.dark_since.keys() - target.snapshot.dark_since.keys()
        is_near = sum(map(self.worth.of, sorted(lost))) <= 0.01 * self.worth.outage
        return not is_near and stage1.reserve(target, *outcome.shortfall)


class _Stopwatch:
    """Times the stages, less what they spend in AC power flow."""

    def __init__(self, verifier: Verifier) -> None:
        self._verifier = verifier
        self._last_s = time.perf_counter() - verifier.spent_s

    def lap_s(self) -> float:
        before_s, self._last_s = self._last_s, time.perf_counter() - self._verifier.spent_s
        return self._last_s - before_s
