"""Stage 2: turns a final state into timed steps, each verified in AC power flow."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from gridmend.dss.controls import ControlState
from gridmend.grid.limits import Reading
from gridmend.grid.plan import Step
from gridmend.grid.snapshot import Position, Snapshot
from gridmend.grid.transitions import operate
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.milp import Deadline
from gridmend.planner.objective import PlanObjective
from gridmend.planner.stage2.changes import Changes, Section, retiring_standby
from gridmend.planner.stage2.headroom import Headroom, all_at_once
from gridmend.planner.stage2.order import Job, Ordering
from gridmend.planner.stage2.setting_groups import attempt_in_groups, change_groups, put_groups_back
from gridmend.planner.stage2.timing import Staging, Timing
from gridmend.planner.target import Shortfall, Target
from gridmend.planner.verify.trial import Failure, Mark, Move, Trial
from gridmend.planner.verify.verifier import Verifier

_MAX_RETIMINGS = 4
_MAX_REORDERINGS = 4
_MAX_SPLITS = 3
_MAX_DELAYS = 5


@dataclass(frozen=True)
class Outcome:
    """Verified steps."""

    steps: tuple[Step, ...]
    end: Snapshot
    reading: Reading  # of the end state, settled
    controls: ControlState
    mark: Mark  # after the last step
    breaks: tuple[str, ...] = ()  # why a transfer between listed switches is not a closed one

    @classmethod
    def at(cls, mark: Mark) -> Self:
        return cls(mark.steps, mark.snapshot, mark.reading, mark.controls, mark)


@dataclass(frozen=True)
class Draft:
    """A target, and what its cold load allows."""

    target: Target
    headroom: Headroom
    timing: Timing
    shortfall: Shortfall | None
    is_stopgap: bool


class Stage2:
    def __init__(
        self,
        linear: LinearNetwork,
        verifier: Verifier,
        rough: Verifier,
        isolated: Mark,
        objective: PlanObjective,
        deadline: Deadline,
        *,
        to_normal: bool,
    ) -> None:
        """`rough` may judge on a screen. `verifier` has the last word."""
        self._linear, self._network, self._verifier, self._rough = linear, linear.network, verifier, rough
        self._isolated, self._objective, self._deadline, self._to_normal = isolated, objective, deadline, to_normal
        self.start = isolated.snapshot
        # Without local controls an order seldom fails, and the whole model is quick.
        self._rehearser = rough if verifier.whole.controls.targets else verifier

        self._is_last_leg = True

    def from_there(self, mark: Mark, *, is_last_leg: bool) -> "Stage2":
        """One that goes on from these steps."""
        later = copy.copy(self)
        later._isolated, later.start, later._is_last_leg = mark, mark.snapshot, is_last_leg
        return later

    def _changes(self, end: Snapshot) -> Changes:
        return Changes(self._network, self.start, end, to_normal=self._to_normal)

    def draft(self, target: Target, *, is_stopgap: bool) -> Draft:
        """A stopgap's pickups are put in a safe order, but not in the best."""
        changes = self._changes(target.state)
        sections = changes.sections(held=())
        commands = len(sections) + len({move for section in sections for move in section.opens})
        first_s = self.start.now_s + commands * self._network.site.policy.step_s
        target = self._grouped_for_cold_load(target, first_s)
        headroom = Headroom(self._linear, self._rough, self.start, target, first_s)
        timing = Timing(self._network, changes, headroom, self._objective, first_s)
        return Draft(target, headroom, timing, timing.shortfall(), is_stopgap)

    def _grouped_for_cold_load(self, target: Target, at_s: float) -> Target:
        """A setting group that carries the cold load is better than a wait for it to decay."""
        if not self._network.grouped or target.state.dark_since == self.start.dark_since:
            return target
        groups = self._rough.probe(all_at_once(self.start, target.state, at_s)).groups
        if groups == target.state.groups:
            return target
        state = replace(target.state, groups=groups)
        reading = self._rough.probe(state, may_regroup=False)
        return target if self._rough.complaint(reading) else Target(state, target.value, reading)

    def realise(self, draft: Draft) -> Outcome | Failure:
        for _ in range(_MAX_RETIMINGS):
            staging = draft.timing.solve(None if draft.is_stopgap else self._deadline)
            changes = self._without(draft.target.state, staging.dropped)
            outcome, is_retimed = self._sequence(changes, staging, draft.headroom)
            if not is_retimed or self._deadline.passed():
                break
        # A tap or capacitor may suit neither none of the load nor all of it, only some.
        splits = [device for device in draft.timing.halving_switches() if device not in staging.held + staging.dropped]
        for device in splits[:_MAX_SPLITS] if changes.settings() else ():
            if isinstance(outcome, Failure) and not self._deadline.passed():
                retried, _ = self._sequence(changes, replace(staging, split=(device,)), draft.headroom)
                outcome = retried if isinstance(retried, Outcome) else outcome
        return outcome

    def _without(self, end: Snapshot, dropped: Sequence[str]) -> Changes:
        """The changes to a final state in which these devices feed nothing."""
        formers = self._network.formers.keys() & dropped
        opened: dict[str, Position] = {device: "open" for device in dropped if device not in formers}
        return self._changes(replace(end, positions={**end.positions, **opened}, running=end.running - formers))

    def _sequence(self, changes: Changes, staging: Staging, headroom: Headroom) -> tuple[Outcome | Failure, bool]:
        """The outcome, and whether it is a failure that has corrected `headroom`, so that new timing may cure it."""
        sections = changes.sections(staging.held + staging.split)
        turn: dict[Section, int] = {}  # 0 for the first wave
        for section in sections:
            own = staging.held.index(section.close.device) + 1 if section.close.device in staging.held else 0
            turn[section] = max(own, turn[section.parent] if section.parent else 0)
        ordering = Ordering(
            self._network, changes, [s for s in sections if not turn[s]], self._objective, self._deadline
        )
        failure = Failure(
            "no order of switching keeps every transfer within max_transfer_s", self._longest_transfer(sections)
        )
        for _ in range(_MAX_REORDERINGS):
            if (jobs := ordering.solve()) is None:
                break
            trial, number, failed = self._attempt(jobs, changes.end, self._rehearser)
            is_doubtful = failed is None or (failed.reading and self._rehearser.may_be_wrong(failed.reading))
            if is_doubtful and self._rehearser is not self._verifier:
                trial, number, failed = self._attempt(jobs, changes.end, self._verifier)
            if failed is None:
                later = sorted((section for section in sections if turn[section]), key=turn.__getitem__)
                return self._finish(trial, changes.end, later, headroom), False
            failure = failed
            is_set = not any(job.moves[0].purpose == "voltage" for job in jobs[number:])
            if is_set and self._corrects(headroom, trial, failed, trial.next_s):
                return failure, True
            if self._deadline.passed():
                break
            ordering.forbid(jobs[:number], jobs[number])
        return failure, False

    def _attempt(self, jobs: Sequence[Job], end: Snapshot, verifier: Verifier) -> tuple[Trial, int, Failure | None]:
        """The trial as far as it got, with the number of the job that failed and why, if one did."""
        trial = Trial(verifier)
        trial.rewind(self._isolated)
        for number, job in enumerate(jobs):
            if failure := attempt_in_groups(self._network, trial, job.moves, end):
                return trial, number, failure
        return trial, 0, None

    def _longest_transfer(self, sections: Sequence[Section]) -> Move | None:
        return next(
            (
                move
                for section in reversed(sections)
                for move in section.opens
                if move.purpose in ("transfer", "normalise")
            ),
            None,
        )

    def _corrects(self, headroom: Headroom, trial: Trial, failure: Failure, at_s: float) -> bool:
        if not (failure.reading and failure.move and failure.move.action in ("close", "start")):
            return False
        before = replace(trial.snapshot, now_s=at_s)
        return headroom.correct(
            operate(self._network, before, failure.move.device, failure.move.action), failure.reading
        )

    def _finish(self, trial: Trial, end: Snapshot, later: Sequence[Section], headroom: Headroom) -> Outcome | Failure:
        waiting = list(later)
        while waiting and not self._deadline.passed():
            section = self._next_pickup(trial, waiting, headroom)
            waiting.remove(section)
            change_groups(self._network, trial, end)
            if not self._pick_up(trial, section, headroom):
                waiting = [other for other in waiting if not other.lies_beyond(section)]
        change_groups(self._network, trial, end)
        if self._to_normal and self._is_last_leg:
            trial.attempt_all(retiring_standby(self._network, trial.snapshot))
            self._hand_back(trial)
            put_groups_back(self._network, trial)
        mark = trial.mark()
        return trial.finish() or Outcome(mark.steps, mark.snapshot, trial.reading, trial.mark().controls, mark)

    def _next_pickup(self, trial: Trial, waiting: Sequence[Section], headroom: Headroom) -> Section:
        """The first to fit, of those that compete with none before them: each feeder keeps its own order."""
        heads = [
            section
            for turn, section in enumerate(waiting)
            if not any(
                section.parent is other or headroom.compete(section.loads, other.loads) for other in waiting[:turn]
            )
        ]
        pickups = trial.snapshot.pickups
        return min(heads, key=lambda section: headroom.earliest_s(section.loads, pickups, trial.next_s) or math.inf)

    def _pick_up(self, trial: Trial, section: Section, headroom: Headroom) -> bool:
        """Closes a held section as soon as AC power flow agrees that it fits."""
        mark = trial.mark()
        for _ in range(_MAX_DELAYS):
            opens = [move for move in section.opens if trial.snapshot.position(self._network, move.device) == "closed"]
            failure = next(filter(None, map(trial.attempt, opens)), None)
            at_s = None if failure else headroom.earliest_s(section.loads, trial.snapshot.pickups, trial.next_s)
            if at_s is not None:
                other_poles = map(trial.attempt, section.closes[1:])
                if not (failure := trial.attempt(section.close, at_s) or next(filter(None, other_poles), None)):
                    return True
            may_retry = failure and at_s is not None and self._corrects(headroom, trial, failure, at_s)
            trial.rewind(mark)
            if not may_retry:
                break
        return False

    def _hand_back(self, trial: Trial) -> None:
        """Regulators and capacitors return to their local controls, or to their normal settings if they have none."""
        network = self._network
        for device in sorted(trial.snapshot.commanded):
            moves = [Move(device, "auto", "normalise", "hand back to local control")]
            why = "return to the normal setting"
            if (regulator := network.regulators.get(device)) and not regulator.control:
                moves.insert(0, Move(device, "tap", "normalise", why, regulator.normal_tap))
            elif (capacitor := network.capacitors.get(device)) and not capacitor.has_control:
                moves.insert(0, Move(device, "close" if capacitor.normally_closed else "open", "normalise", why))
            trial.attempt_all(moves)
