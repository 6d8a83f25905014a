"""Takes Stage 1's targets to Stage 2, and Stage 2's failures back."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from gridmend.grid.plan import Step
from gridmend.planner.objective import PlanObjective
from gridmend.planner.scope import Scope
from gridmend.planner.stage1.proposal import Stage1, Target
from gridmend.planner.stage2.sequence import Draft, Outcome, Stage2
from gridmend.planner.verify.verifier import Failure, Verifier

SecondOpinion = Callable[[Sequence[Step]], Failure | None]

TOPOLOGIES = 24  # the search is bounded by counts rather than seconds, which keeps plans repeatable
_NEAR_ENOUGH = 0.01  # of the outage


@dataclass
class Findings:
    """The best verified outcome so far, and what stood in the way of a better one."""

    best: Outcome
    scope: Scope
    value: float = 0.0
    bound: float = 0.0
    limits: dict[int, None] = field(default_factory=dict)
    failures: list[Failure] = field(default_factory=list)
    cut_short: bool = False
    stage1_s: float = 0.0
    stage2_s: float = 0.0


class StageLoop:
    def __init__(
        self,
        findings: Findings,
        stage1: Stage1,
        stage2: Stage2,
        objective: PlanObjective,
        second_opinion: SecondOpinion,
        clock: "Stopwatch",
    ) -> None:
        self.findings, self.stage1, self._stage2, self._objective = findings, stage1, stage2, objective
        self._second_opinion, self._clock = second_opinion, clock

    @property
    def gave_up(self) -> bool:
        return self.stage1.bound > self.findings.value + self._objective.operation

    def run(self, *, may_transfer: bool, topologies: int, to_beat: float = 0.0) -> None:
        """Goes on until a target is met, or none is left that beats both `to_beat` and the best outcome.

        A target whose cold load does not all fit is put by, and sequenced only if nothing better turns up.
        """
        most = self.stage1.topologies + (topologies if self.stage1.is_large else TOPOLOGIES)
        put_by: Draft | None = None
        while target := self._propose(may_transfer, to_beat, most):
            draft = self._stage2.draft(target)
            self.findings.stage2_s += self._clock.lap_s()
            if (shortfall := draft.shortfall) and shortfall.lost > self._bearable_loss(target):
                if (attainable := target.choice.value - shortfall.lost) > max(to_beat, self.findings.value):
                    put_by, to_beat = draft, attainable
                if not self.stage1.cuts.make_room(target.choice, shortfall):
                    break
            elif self._try(draft):
                put_by = None if self.findings.value >= to_beat else put_by
                break
            elif not self._learn(target):
                break
        if put_by:
            self._try(put_by)

    def _bearable_loss(self, target: Target) -> float:
        """A target that leaves load dark fills some limit to the brim, and another would lose as much to cold load."""
        is_whole = target.choice.state.dark_since.keys().isdisjoint(self.stage1.reachable)
        return self._objective.operation if is_whole else _NEAR_ENOUGH * self._objective.outage

    def _propose(self, may_transfer: bool, to_beat: float, most: int) -> Target | None:
        to_beat = max(to_beat, self.findings.value) + self._objective.tap_step
        target = self.stage1.propose(may_transfer=may_transfer, to_beat=to_beat, max_topologies=most)
        self.findings.stage1_s += self._clock.lap_s()
        self.findings.limits |= self.stage1.cuts.limits
        return target

    def _try(self, draft: Draft) -> bool:
        """Sequences a draft, and keeps it if it is the best yet. False if it failed."""
        findings = self.findings
        outcome = self._stage2.realise(draft)
        findings.stage2_s += self._clock.lap_s()
        if isinstance(outcome, Outcome):
            outcome = self._second_opinion(outcome.steps) or outcome
        if isinstance(outcome, Failure):
            findings.failures.append(outcome)
            return False
        findings.limits |= dict.fromkeys(draft.headroom.limits)
        if (value := self._objective.of_steps(outcome.steps, outcome.end)) > findings.value:
            findings.best, findings.value = outcome, value
        return True

    def _learn(self, target: Target) -> bool:
        cuts, failure = self.stage1.cuts, self.findings.failures[-1]
        adds_load = failure.move is None or (
            failure.move.action in ("close", "start") and failure.move.purpose != "voltage"
        )
        if adds_load and failure.reading and cuts.tighten_voltages(target.choice, failure.reading):
            return True
        return cuts.discourage(target.choice, failure.move.device if failure.move else None)


class Stopwatch:
    """Times the stages, less what they spend in AC power flow."""

    def __init__(self, verifier: Verifier) -> None:
        self._verifier = verifier
        self._last_s = time.perf_counter() - verifier.spent_s

    def lap_s(self) -> float:
        before_s, self._last_s = self._last_s, time.perf_counter() - self._verifier.spent_s
        return self._last_s - before_s
