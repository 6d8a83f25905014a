"""Finds a first plan, and then better ones for as long as there is time."""

import time
from bisect import insort
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Protocol

import networkx as nx

from gridmend.grid.isolation import switches_to_isolate
from gridmend.grid.plan import Step
from gridmend.planner.arcs import Arcs
from gridmend.planner.first.plan import FirstPlan
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.milp import Deadline
from gridmend.planner.objective import PlanObjective
from gridmend.planner.scope import SUPPLY, reduce
from gridmend.planner.screen.screen import Screens
from gridmend.planner.stage1.proposal import Stage1
from gridmend.planner.stage2.sequence import Draft, Outcome, Stage2
from gridmend.planner.target import Shortfall, Target
from gridmend.planner.verify.verifier import SETTLED_S, Failure, Move, Trial, Verifier

SecondOpinion = Callable[[Sequence[Step]], Failure | None]

_STAGE1_SHARE = 0.8  # of the time that is left, so that its last state can still be put in order


class Proposer(Protocol):
    """A source of final states. Each answer to the last one says whether it is worth asking again."""

    def propose(self, to_beat: float) -> Target | None: ...
    def may_do_better(self, value: float) -> bool: ...
    def make_room(self, shortfall: Shortfall) -> bool: ...
    def learn(self, failure: Failure) -> bool: ...


@dataclass
class Findings:
    """The best verified outcome so far, and what stood in the way of a better one."""

    best: Outcome
    value: float = 0.0
    bound: float = 0.0
    failures: list[Failure] = field(default_factory=list)
    cut_short: bool = False
    spent_s: dict[int, float] = field(default_factory=lambda: {1: 0.0, 2: 0.0})  # in each stage, less AC power flow


class Search:
    def __init__(
        self,
        linear: LinearNetwork,
        verifier: Verifier,
        screens: Screens,
        presumed: Sequence[str],
        second_opinion: SecondOpinion,
        *,
        to_normal: bool,
    ) -> None:
        """`second_opinion` judges verified steps under the other readings of the unknown positions."""
        network, start = linear.network, verifier.start
        self._linear, self._verifier, self._to_normal = linear, verifier, to_normal
        self._second_opinion = second_opinion
        self.objective = PlanObjective(network, start, to_normal=to_normal)
        trial = Trial(verifier)
        for name in switches_to_isolate(network, start) if network.site.policy.isolation == "command" else ():
            if failure := trial.attempt(Move(name, "open", "isolate", "isolate the fault")):
                raise RuntimeError(f"isolation was refused: {failure}")
        self._isolated = trial.mark()
        scope = reduce(network, trial.snapshot, presumed, to_normal=to_normal)
        self.arcs = Arcs(network, scope, replace(trial.snapshot, now_s=trial.snapshot.now_s + SETTLED_S))
        with verifier.clock:
            self.rough = verifier.screened(screens.around(start, (arc.device for arc in self.arcs.all)))
        self.findings = Findings(Outcome(tuple(trial.steps), trial.snapshot, trial.reading, verifier.controls))
        self._least_restored = 0.0

    def run(self, limit_s: float) -> Findings:
        findings, deadline, stage1_deadline = self.findings, Deadline(limit_s), Deadline(_STAGE1_SHARE * limit_s)
        first = FirstPlan(self._linear, self._verifier, self.rough, self.arcs, self.objective)
        if not self._to_normal:
            self._pursue(first, Deadline())
            self._least_restored = self.objective.restored(findings.best.end)
            findings.bound = self._plain_bound()
            if findings.bound < findings.value + self.objective.operation / 4:
                return findings
        if not stage1_deadline.passed():
            with self._timed(1):
                stage1 = Stage1(self._linear, self.rough, self.arcs, self.objective, stage1_deadline)
                stage1.start_from(first, self._least_restored)
            self._pursue(stage1, deadline)
            findings.bound = stage1.bound if self._to_normal else min(findings.bound, stage1.bound)
        findings.cut_short = deadline.was_hit or stage1_deadline.was_hit
        return findings

    def _plain_bound(self) -> float:
        """All dark load in reach, less the cheapest close for each dark section."""
        arcs, objective = self.arcs, self.objective
        dark = arcs.dark_loads.keys() - arcs.present.keys() - {SUPPLY}
        sections = nx.Graph((arc.parent, arc.child) for arc in arcs.all if arc.link.closed and arc.parent in dark)
        sections.add_nodes_from(dark)
        bound = sum(objective.of(load) for block in (SUPPLY, *arcs.present) for load in arcs.dark_loads[block])
        for blocks in map(sorted, nx.connected_components(sections)):
            closes = [arc.link for block in blocks for arc in arcs.entering[block] if not arc.link.closed]
            worth = sum(objective.of(load) for block in blocks for load in arcs.dark_loads[block])
            bound += max(worth - min(map(objective.closing, closes), default=worth), 0.0)
        return bound

    def _pursue(self, proposer: Proposer, deadline: Deadline) -> None:
        """Goes on until a target is met, or none is left that beats the best outcome.

        A target whose cold load does not all fit is put by, and sequenced only if nothing better turns up.
        """
        findings, verifiers = self.findings, (self._verifier, self.rough)
        stage2 = Stage2(self._linear, *verifiers, self._isolated, self.objective, deadline, to_normal=self._to_normal)
        put_by: list[tuple[float, Draft]] = []  # each with the value that it should keep, best last
        to_beat, goes_on = findings.value, True
        while goes_on and (target := self._propose(proposer, max(to_beat, findings.value))):
            is_stopgap = isinstance(proposer, FirstPlan) and self._has_room_to_fill(target)
            with self._timed(2):
                draft = stage2.draft(target, is_stopgap=is_stopgap)
            bearable = self.objective.bearable_loss(self.arcs.is_whole(target.state))
            if (shortfall := draft.shortfall) and shortfall.lost > bearable:
                insort(put_by, (target.value - shortfall.lost, draft), key=lambda entry: entry[0])
                to_beat, goes_on = max(to_beat, put_by[-1][0]), proposer.make_room(shortfall)
            elif failure := self._realise(stage2, draft):
                goes_on = proposer.learn(failure)
            elif findings.value < target.value - 2 * bearable:
                goes_on = proposer.learn(Failure("not all of its load could be picked up"))
            else:
                to_beat, goes_on = max(to_beat, target.value + bearable), proposer.may_do_better(target.value)
        for value, draft in reversed(put_by):
            if value > findings.value and not deadline.passed():
                self._realise(stage2, draft)

    def _propose(self, proposer: Proposer, to_beat: float) -> Target | None:
        with self._timed(1):
            return proposer.propose(to_beat + self.objective.tap_step)

    def _has_room_to_fill(self, target: Target) -> bool:
        """Whether it leaves loads dark that have switches of their own, of which Stage 1 will pick up some."""
        network, state = self._linear.network, target.state
        dark = (load for loads in self.arcs.dark_loads.values() for load in loads if load in state.dark_since)
        return any(not state.why_inoperable(network, load) for load in dark)

    def _realise(self, stage2: Stage2, draft: Draft) -> Failure | None:
        """Sequences a draft, and keeps it if it is the best yet."""
        findings = self.findings
        with self._timed(2):
            outcome = stage2.realise(draft)
        if isinstance(outcome, Outcome):
            outcome = self._second_opinion(outcome.steps) or outcome
        if isinstance(outcome, Failure):
            findings.failures.append(outcome)
            return outcome
        value = self.objective.of_state(self.arcs.settled, outcome.end)
        if value > findings.value and self.objective.restored(outcome.end) >= self._least_restored - 1e-3:
            findings.best, findings.value = outcome, value
        return None

    @contextmanager
    def _timed(self, stage: int) -> Iterator[None]:
        clock = self._verifier.clock
        began_s = time.perf_counter() - clock.spent_s
        yield
        self.findings.spent_s[stage] += time.perf_counter() - clock.spent_s - began_s
