"""What to look for first, and for how long."""

from collections.abc import Sequence
from dataclasses import replace

from gridmend.grid.isolation import switches_to_isolate
from gridmend.grid.snapshot import Snapshot
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.milp import Deadline
from gridmend.planner.objective import PlanObjective
from gridmend.planner.scope import Scope, reduce
from gridmend.planner.stage1.proposal import Stage1
from gridmend.planner.stage2.sequence import Outcome, Stage2
from gridmend.planner.stage_loop import TOPOLOGIES, Findings, SecondOpinion, StageLoop, Stopwatch
from gridmend.planner.verify.verifier import Move, Verifier

_TRANSFER_TOPOLOGIES = 5
_TRANSFER_SHARE = 0.55  # of solve_limit_s
_SEARCH_SHARE = 0.8
_LAST_RESORT_S = 1.0


class Search:
    def __init__(
        self,
        linear: LinearNetwork,
        verifier: Verifier,
        presumed: Sequence[str],
        second_opinion: SecondOpinion,
        *,
        to_normal: bool,
    ) -> None:
        """`second_opinion` judges verified steps under the other readings of the unknown positions."""
        network, start = linear.network, verifier.start
        self._linear, self._network, self._verifier, self._to_normal = linear, network, verifier, to_normal
        self._presumed, self._second_opinion = presumed, second_opinion
        self.objective = PlanObjective(network, start, to_normal=to_normal)
        isolates = network.site.policy.isolation == "command"
        self._isolation = [
            Move(name, "open", "isolate", "isolate the fault")
            for name in switches_to_isolate(network, start)
            if isolates
        ]

    def run(self, limit_s: float) -> Findings:
        deadline = Deadline(limit_s)
        stage2 = self._stage2(deadline)
        isolated = Outcome(tuple(stage2.isolated.steps), stage2.start, stage2.isolated.reading, self._verifier.controls)
        findings = Findings(isolated, self._scope(stage2.start))
        loop = self._stage_loop(findings, findings.scope, stage2, deadline)
        if self._to_normal:
            deadline.share = _SEARCH_SHARE
            loop.run(may_transfer=True, topologies=TOPOLOGIES)
        else:
            self._restore(loop, deadline)
        findings.bound, findings.cut_short = loop.stage1.bound, deadline.was_hit
        if loop.gave_up and not self._to_normal:
            self._reclose(findings, stage2.start, Deadline(max(_LAST_RESORT_S, deadline.left_s(1.0))))
        return findings

    def _reclose(self, findings: Findings, start: Snapshot, deadline: Deadline) -> None:
        """The last resort, unless what has been found is worth more than all that reclosing could reach."""
        scope = self._scope(self._reclosing_only(start))
        reachable = [load for load in sorted(start.dark_since) if self._network.loads[load].zone in scope.block_of]
        if sum(map(self.objective.of, reachable)) - self.objective.operation > findings.value + self.objective.tap_step:
            loop = self._stage_loop(findings, scope, self._stage2(deadline), deadline)
            loop.run(may_transfer=False, topologies=TOPOLOGIES)

    def _restore(self, loop: StageLoop, deadline: Deadline) -> None:
        """A state that moves no healthy load is quick to find and mostly the best, so it sets the mark to beat."""
        stage1, findings = loop.stage1, loop.findings
        deadline.share = _SEARCH_SHARE
        mark, is_whole = stage1.estimate() if stage1.can_transfer else (0.0, True)
        if not is_whole:
            deadline.share = _TRANSFER_SHARE
            loop.run(may_transfer=True, topologies=_TRANSFER_TOPOLOGIES, to_beat=mark)
            deadline.share = _SEARCH_SHARE
            if findings.value > mark:
                return
        loop.run(may_transfer=False, topologies=TOPOLOGIES)
        if not stage1.can_transfer:
            return
        # A transfer restores nothing by itself, and adds two operations to at least one.
        most = sum(map(self.objective.of, stage1.reachable)) - 3 * self.objective.operation
        is_done = stage1.is_large and findings.best.end.dark_since.keys().isdisjoint(stage1.reachable)
        if is_done or findings.value >= most:
            stage1.bound = max(most, findings.value)
        elif is_whole or findings.value < mark - self.objective.operation / 2:
            loop.run(may_transfer=True, topologies=_TRANSFER_TOPOLOGIES)

    def _stage_loop(self, findings: Findings, scope: Scope, stage2: Stage2, deadline: Deadline) -> StageLoop:
        clock = Stopwatch(self._verifier)
        stage1 = Stage1(self._linear, self._verifier, stage2.start, scope, self.objective, deadline)
        return StageLoop(findings, stage1, stage2, self.objective, self._second_opinion, clock)

    def _stage2(self, deadline: Deadline) -> Stage2:
        return Stage2(
            self._linear, self._verifier, self._isolation, self.objective, deadline, to_normal=self._to_normal
        )

    def _scope(self, start: Snapshot) -> Scope:
        return reduce(self._network, start, self._presumed, to_normal=self._to_normal)

    def _reclosing_only(self, start: Snapshot) -> Snapshot:
        """No tie or island may be used, unless healthy load is waiting for one."""
        if start.dark_since.keys() - start.outage:
            return start
        ties = [name for name, switch in self._network.switches.items() if not switch.normally_closed]
        return replace(
            start, blocked={**start.blocked, **dict.fromkeys([*ties, *self._network.formers], "is not needed")}
        )
