"""Stage 1: proposes the best final state that AC power flow does not fault."""

from dataclasses import dataclass, replace

from pyomo.core import Binary, UnitInterval

from gridmend.grid.limits import Reading
from gridmend.grid.snapshot import Snapshot
from gridmend.planner.choice import Choice, read_choice
from gridmend.planner.lessons import Lessons
from gridmend.planner.linear_network import LinearNetwork
from gridmend.planner.milp import Deadline, Solution, Solver
from gridmend.planner.scope import Scope
from gridmend.planner.stage1_model import TopologyModel
from gridmend.planner.verify import SETTLED_S, Verifier
from gridmend.planner.worth import Worth

_MAX_SCREENINGS = 40
_MAX_NODES = 2000
_KNAPSACK_NODES = 100
_FEW_PICKUPS = 12  # up to this many load switches are solved together with the topology


@dataclass(frozen=True)
class Target:
    choice: Choice
    reading: Reading  # which may be one that did not converge: Stage 2 then finds the step to blame


class Stage1:
    def __init__(
        self, linear: LinearNetwork, verifier: Verifier, start: Snapshot, scope: Scope, worth: Worth, deadline: Deadline
    ) -> None:
        self._network, self._verifier, self._worth, self._deadline = linear.network, verifier, worth, deadline
        self._settled = replace(start, now_s=start.now_s + SETTLED_S)
        self._milp = TopologyModel(linear, self._settled, scope, worth, dict(verifier.controls.taps))
        self.lessons = Lessons(linear, verifier, self._milp, self._settled)
        self._solver = Solver(self._milp.model, deadline)
        self._may_transfer = True
        self._held: Solution | None = None  # set while the topology is held and only the pickups are solved
        self.bound = worth.outage  # on the worth of any state, given all that has been learnt
        self.probes = 0

    @property
    def can_transfer(self) -> bool:
        return bool(self._milp.present_feeds)

    def propose(self, *, may_transfer: bool, to_beat: float, max_probes: int) -> Target | None:
        """None if no state is worth more than `to_beat`, or none was found before `probes` reached `max_probes`."""
        self._may_transfer, has_loosened = may_transfer, False
        self._release()
        while self.probes < max_probes and not self._deadline.passed():
            solution = self._choose(to_beat)
            if solution is None or solution.objective <= to_beat:
                return None
            choice = read_choice(self._network, self._milp, self._settled, solution.objective)
            reading = self._verifier.probe(choice.state)
            self.probes += 1
            if self.lessons.tighten(choice, reading):
                continue
            is_partial = any(load in choice.state.dark_since for load in self._milp.reachable)
            if (
                has_loosened
                or not is_partial
                or self._verifier.complaint(reading)
                or not self.lessons.loosen(choice, reading)
            ):
                return Target(choice, reading)
            has_loosened, max_probes = True, max_probes + 2
        return None

    def _choose(self, to_beat: float) -> Solution | None:
        """With many load switches, picks the topology with pickups relaxed, then holds it for the pickup knapsack."""
        milp, worth = self._milp, self._worth
        if len(milp.pickups) <= _FEW_PICKUPS:
            return self._topology(worth.tap_step / 2)
        if self._held:
            solution = self._screened(worth.operation / 2, _KNAPSACK_NODES)
            if solution and solution.bound >= self._held.objective - max(2 * worth.operation, 0.01 * worth.outage):
                return solution
            self._release()
        for picked in milp.pickups.values():
            picked.domain = UnitInterval
        self._held = self._topology(0.9 * worth.operation)
        if self._held is None or self._held.objective <= to_beat:
            return None
        for arc in milp.arcs:
            arc.used.bounds = (round(arc.used.value),) * 2
        for picked in milp.pickups.values():
            picked.domain = Binary
        return self._screened(worth.operation / 2, _KNAPSACK_NODES)

    def _topology(self, gap: float) -> Solution | None:
        solution = self._screened(gap, _MAX_NODES)
        if solution and (self._may_transfer or not self.can_transfer):
            self.bound = solution.bound
        return solution

    def _release(self) -> None:
        self._held = None
        for arc in self._milp.arcs:
            arc.used.bounds = (int(not self._may_transfer and arc in self._milp.present_feeds), 1)

    def _screened(self, gap: float, max_nodes: int) -> Solution | None:
        """Solves until the linear model's own flows are within every rating."""
        for _ in range(_MAX_SCREENINGS):
            solution = self._solver.solve(gap=gap, max_nodes=max_nodes)
            if solution is None or not self.lessons.screen(self._milp.solved_flows()) or self._deadline.passed():
                return solution
        return None
