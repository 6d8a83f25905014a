"""Picks up dark sections one at a time, the most valuable first. It moves no healthy load and commands no tap."""

from collections import Counter, defaultdict
from dataclasses import replace

from gridmend.grid.limits import Reading
from gridmend.planner.arcs import Arc, Arcs, Feeding
from gridmend.planner.backfeeding import backfeeding_arcs
from gridmend.planner.first.margin import balanced, strain
from gridmend.planner.first.obstacles import Obstacle, find_obstacle
from gridmend.planner.first.sections import Ceiling, Section, Sections
from gridmend.planner.islands import drained_kw
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.objective import PlanObjective
from gridmend.planner.scope import SUPPLY
from gridmend.planner.target import Shortfall, Target
from gridmend.planner.verify.trial import Failure
from gridmend.planner.verify.verifier import Verifier

_TRIES = 7  # states that may fail for each tie
_CLOSE_TRIES = 2  # after so many, each next try is smaller than the limits ask for
_SHRINK = 0.6


class FirstPlan:
    def __init__(
        self, linear: LinearNetwork, verifier: Verifier, rough: Verifier, arcs: Arcs, objective: PlanObjective
    ) -> None:
        self._linear, self._network, self._verifier, self._rough = linear, linear.network, verifier, rough
        self._arcs, self._objective, start = arcs, objective, arcs.settled
        self._sections = Sections(self._network, arcs, objective)
        self._backfeeding = backfeeding_arcs(linear, arcs)
        self._switched_off = [
            load
            for loads in arcs.dark_loads.values()
            for load in loads
            if start.position(self._network, load) == "open" and not start.why_inoperable(self._network, load)
        ]
        self._safe: dict[frozenset[Arc], Reading] = {}
        self._failures: Counter[Arc] = Counter()
        self._ceilings: dict[Arc, list[Ceiling]] = defaultdict(list)  # what is restored meanwhile only lowers them
        self._chosen: list[Section] = []
        self.has_backfed = False  # whether a state has failed that fed a regulator backwards
        self.obstacles: list[Obstacle] = []

    @property
    def reclosed_blocks(self) -> list[int]:
        """Those that it puts back on their usual supply."""
        return [block for section in self._chosen if self._arcs.is_usual(section.entry) for block in section.feeding]

    def propose(self, to_beat: float) -> Target | None:
        feeding: Feeding = self._arcs.present
        reading = self._rough.reading
        self._chosen = []
        while found := self._best_section(feeding, reading):
            section, reading = found
            self._chosen.append(section)
            feeding = {**feeding, **section.feeding}
        if feeding.keys() >= {block for block, loads in self._arcs.dark_loads.items() if loads} - {SUPPLY}:
            feeding, reading = balanced(self._rough, self._arcs, feeding, reading)
        state = self._arcs.final_state(feeding, {})
        if self._switched_off:
            fuller = self._arcs.final_state(feeding, dict.fromkeys(self._switched_off, True))
            fuller_reading = self._rough.probe(fuller)
            if not self._rough.complaint(fuller_reading) and not drained_kw(self._network, self._arcs.settled, fuller):
                state, reading = fuller, fuller_reading
        value = self._objective.of_state(self._arcs.settled, state)
        return Target.of(state, value, reading) if value > to_beat else None

    def may_do_better(self, value: float) -> bool:
        return False

    def make_room(self, shortfall: Shortfall) -> bool:
        blocks = {self._arcs.scope.block_of[self._network.loads[load].zone] for load in shortfall.loads}
        return self._withdraw([section for section in self._chosen if not blocks.isdisjoint(section.feeding)])

    def learn(self, failure: Failure) -> bool:
        device = failure.move.device if failure.move else None
        return self._withdraw([section for section in self._chosen if device in section.entry.link.devices])

    def _withdraw(self, suspects: list[Section]) -> bool:
        """Gives up the last of these, or else the last thing that was added. False if nothing was."""
        if self._switched_off and not suspects:
            self._switched_off = []
            return True
        for section in (suspects or self._chosen)[-1:]:
            self._give_up(section, [])
        return bool(self._chosen)

    def _give_up(self, section: Section, ceilings: list[Ceiling]) -> None:
        self._failures[section.entry] += 1
        if backfed := [arc.child for arc in section.arcs if arc in self._backfeeding]:
            self.has_backfed = True
            ceilings = [Ceiling({block: 1.0}, 0.0) for block in backfed]
        elif not ceilings or self._failures[section.entry] > _CLOSE_TRIES:
            values = {block: max(self._sections.values[block], 0.0) for block in section.feeding}
            ceilings = [*ceilings, Ceiling(values, _SHRINK * sum(values.values()))]
        self._ceilings[section.entry] += ceilings

    def _best_section(self, feeding: Feeding, before: Reading) -> tuple[Section, Reading] | None:
        """Always tries next the highest in rank. Of equals that are safe, takes the one with fewest drawbacks."""
        leaving = (arc for block in (SUPPLY, *feeding) for arc in self._arcs.leaving[block])
        entries = [arc for arc in leaving if not arc.link.closed and arc.child not in feeding]
        untried = [section for entry in entries if (section := self._largest(entry, feeding))]
        safe: list[tuple[Section, Reading]] = []
        while untried:
            section = max(untried, key=self._rank)
            if safe and self._rank(section) < self._rank(safe[0][0]):
                break
            untried.remove(section)
            if reading := self._try(feeding, section):
                safe.append((section, reading))
            elif smaller := self._largest(section.entry, feeding):
                untried.append(smaller)
        return min(safe, key=lambda found: self._drawbacks(before, found[1]), default=None)

    def _drawbacks(self, before: Reading, after: Reading) -> tuple[float, float]:
        start = self._arcs.settled
        return self._objective.regrouping(start, replace(start, groups=after.groups)), strain(
            self._rough, before, after
        )

    def _largest(self, entry: Arc, feeding: Feeding) -> Section | None:
        if self._failures[entry] >= _TRIES:
            return None
        return self._sections.largest_part(self._sections.whole(entry, feeding), self._ceilings[entry])

    def _rank(self, section: Section) -> tuple[bool, bool, float]:
        """Healthy load comes first, and a feeder's own breaker before any tie."""
        is_urgent = section.value > self._objective.outage
        return is_urgent, self._arcs.is_usual(section.entry), round(section.value, 6)

    def _try(self, feeding: Feeding, section: Section) -> Reading | None:
        """The reading with this section live, if that is safe."""
        key = frozenset([*feeding.values(), *section.arcs])
        if key not in self._safe:
            state = self._arcs.final_state({**feeding, **section.feeding}, {})
            reading = self._rough.probe(state)
            if self._arcs.is_usual(section.entry) and self._rough.may_be_wrong(reading):
                reading = self._verifier.probe(state)  # a screen's error must not cost a feeder its own breaker
            if obstacle := find_obstacle(self._linear, self._rough, self._arcs, section, state, reading):
                self.obstacles.append(obstacle)
                self._give_up(section, obstacle.ceilings)
                return None
            self._safe[key] = reading
        return self._safe[key]
