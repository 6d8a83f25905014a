"""Finds a first plan, and then better ones for as long as there is time."""

import math
import time
from bisect import insort
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Protocol

import networkx as nx
import numpy as np

from gridmend.grid.isolation import switches_to_isolate
from gridmend.grid.plan import Step
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import fed_through, feeds
from gridmend.planner.arcs import Arcs
from gridmend.planner.first.plan import FirstPlan
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.milp import Deadline
from gridmend.planner.objective import PlanObjective
from gridmend.planner.scope import SUPPLY, reduce
from gridmend.planner.screen.screen import Screens
from gridmend.planner.stage1.proposal import Stage1
from gridmend.planner.stage2.closed_transitions import ClosedTransitions
from gridmend.planner.stage2.sequence import Draft, Outcome, Stage2
from gridmend.planner.stage2.setting_groups import put_groups_back
from gridmend.planner.target import Shortfall, Target
from gridmend.planner.unbroken_return import UnbrokenReturn
from gridmend.planner.verify.trial import Failure, Move, Trial
from gridmend.planner.verify.verifier import SETTLED_S, Verifier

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
        objective: PlanObjective,
        ahead: Verifier | None = None,
    ) -> None:
        """`second_opinion` judges verified steps under the other readings of the unknown positions.

        With `ahead`, the final state is chosen for its load and its limits. The steps are always for the present load.
        """
        network, start = linear.network, verifier.start
        self._linear, self._verifier, self._to_normal = linear, verifier, objective.to_normal
        self._second_opinion, self.objective, self._judge = second_opinion, objective, ahead or verifier
        trial = Trial(verifier)
        pending = switches_to_isolate(network, start) if network.site.policy.isolation == "command" else []
        for name in (name for name in pending if name not in start.crewed):  # a crew opens only what gains load
            if failure := trial.attempt(Move(name, "open", "isolate", "isolate the fault")):
                raise RuntimeError(f"isolation was refused: {failure}")
        self._isolated = trial.mark()
        overloaded = _zones_to_relieve(self._judge)
        scope = reduce(network, trial.snapshot, presumed, to_normal=self._to_normal, overloaded=overloaded)
        settled = replace(trial.snapshot, now_s=trial.snapshot.now_s + SETTLED_S)
        self.arcs = Arcs(network, scope, _with_load_of(self._judge.start, settled))
        with verifier.clock:
            screen = screens.around(start, (arc.device for arc in self.arcs.all))
            self.rough = verifier.screened(screen)
            self.rough_judge = ahead.screened(screen) if ahead else self.rough
        self._is_relief = bool(self._judge.to_relieve.any())
        self.findings = Findings(Outcome.at(self._isolated), -math.inf if self._is_relief else 0.0)
        self._least_restored = 0.0

    def run(self, limit_s: float, prepared: Sequence[Step] = ()) -> Findings:
        """`prepared` steps take the place of the first plan, if they are safe and better."""
        findings, deadline, stage1_deadline = self.findings, Deadline(limit_s), Deadline(_STAGE1_SHARE * limit_s)
        first = FirstPlan(self._linear, self._judge, self.rough_judge, self.arcs, self.objective)
        if not (self._to_normal or self._is_relief):
            self._pursue(first, Deadline())
            if prepared:
                self.take_prepared(prepared)
            self._least_restored = self.objective.restored(findings.best.end)
            findings.bound = self._plain_bound()
            if findings.bound < findings.value + self.objective.operation / 4:
                return findings
        if not stage1_deadline.passed():
            with self._timed(1):
                stage1 = Stage1(self._linear, self.rough_judge, self.arcs, self.objective, stage1_deadline)
                stage1.start_from(first, self._least_restored)
            self._pursue(stage1, deadline)
            findings.bound = stage1.bound if self._to_normal else min(findings.bound, stage1.bound)
        if self._to_normal and self._linear.network.paralleling and not deadline.passed():
            self._pursue(UnbrokenReturn(self.rough, self.arcs, self.objective), deadline)
        if self._to_normal and findings.best.steps == self._isolated.steps:
            self._put_groups_back()
        findings.cut_short = deadline.was_hit or stage1_deadline.was_hit
        return findings

    def take_prepared(self, steps: Sequence[Step]) -> bool:
        """Returns whether they are safe from this start. They are kept unless a better outcome is in hand."""
        findings, trial = self.findings, Trial(self._verifier)
        trial.rewind(self._isolated)
        for step in (step for step in steps if step.purpose != "isolate"):
            if trial.attempt(Move.of(step), trial.next_s + step.wait_s):
                return False
        end = trial.mark()
        if trial.finish() or self._second_opinion(end.steps):
            return False
        outcome = replace(Outcome.at(end), reading=trial.reading)
        value = self.objective.of_state(self.arcs.settled, outcome.end)
        restores_less = self.objective.restored(outcome.end) < self.objective.restored(findings.best.end) - 1e-3
        if value > findings.value and not restores_less:
            findings.best, findings.value = outcome, value
        return True

    def _put_groups_back(self) -> None:
        """For a return that has no switch left to move."""
        trial = Trial(self._verifier)
        trial.rewind(self._isolated)
        put_groups_back(self._linear.network, trial)
        if not self._second_opinion(trial.steps):
            self.findings.best = Outcome.at(trial.mark())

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

        A target whose cold load does not all fit is put by, and sequenced only if nothing better turns up. If it fails
        then, the lesser targets that it has hidden get their turn.
        """
        verifiers = self._verifier, self.rough
        stage2 = Stage2(self._linear, *verifiers, self._isolated, self.objective, deadline, to_normal=self._to_normal)
        goes_on = True
        while goes_on:
            put_by, has_more = self._meet_targets(proposer, stage2)
            best_failed = -math.inf
            for value, draft in reversed(put_by):
                if value > self.findings.value and not deadline.passed() and self._realise(stage2, draft):
                    best_failed = max(best_failed, value)
            goes_on = has_more and best_failed > self.findings.value

    def _meet_targets(self, proposer: Proposer, stage2: Stage2) -> tuple[list[tuple[float, Draft]], bool]:
        """Returns the drafts that were put by, and whether the proposer may have lesser targets left."""
        findings = self.findings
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
            elif findings.value < target.value - 2 * bearable - self.objective.regrouping(
                stage2.start, draft.target.state
            ):
                goes_on = proposer.learn(Failure("not all of its load could be picked up"))
            else:
                to_beat, goes_on = max(to_beat, target.value + bearable), proposer.may_do_better(target.value)
        return put_by, goes_on

    def _propose(self, proposer: Proposer, to_beat: float) -> Target | None:
        with self._timed(1):
            target = proposer.propose(to_beat + self.objective.tap_step)
            if target is None or self._judge is self._verifier:
                return target
            state = _with_load_of(self._verifier.start, target.state, self._judge.start)
            return Target(state, target.value, self.rough.probe(state, may_regroup=False))

    def _has_room_to_fill(self, target: Target) -> bool:
        """Whether it leaves loads dark that have switches of their own, of which Stage 1 will pick up some."""
        network, state = self._linear.network, target.state
        dark = (load for loads in self.arcs.dark_loads.values() for load in loads if load in state.dark_since)
        return any(not state.why_inoperable(network, load) for load in dark)

    def _realise(self, stage2: Stage2, draft: Draft) -> Failure | None:
        """Sequences a draft, and keeps it if it is the best yet."""
        findings = self.findings
        with self._timed(2):
            outcome = ClosedTransitions(self._verifier, self.rough, stage2, self._isolated, self.objective).realise(
                draft
            )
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


def _with_load_of(source: Snapshot, state: Snapshot, instead_of: Snapshot | None = None) -> Snapshot:
    """The state, with the load and the idle generation that `source` has."""
    idle = state.generation_off - instead_of.generation_off if instead_of else state.generation_off
    return replace(state, load_scale=source.load_scale, generation_off=idle | source.generation_off)


def _zones_to_relieve(judge: Verifier) -> set[int]:
    """Those that hold an overloaded branch, or are fed through such a zone."""
    network, supply = judge.network, feeds(judge.network, judge.start)
    subjects = {judge.table.limits[limit].subject for limit in np.flatnonzero(judge.to_relieve)}
    inside = {zone for name in subjects - network.switches.keys() for zone in network.sides_of(name)}
    onward = (name for zone in inside for name in network.zones[zone].switches)
    below = [
        name
        for name in onward
        if any(
            supply.get(end) and supply[end].switch == name and end not in inside for end in network.switches[name].zones
        )
    ]
    return inside | fed_through(network, supply, {*subjects, *below})
