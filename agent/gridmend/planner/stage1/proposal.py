"""Stage 1: proposes the best final state that AC power flow does not fault."""

import math
from dataclasses import dataclass, replace

from pyomo.core import Binary, UnitInterval

from gridmend.grid.limits import Reading
from gridmend.grid.snapshot import Snapshot
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.milp import Deadline, Solver, values
from gridmend.planner.objective import PlanObjective
from gridmend.planner.scope import Scope
from gridmend.planner.stage1.choice import Choice, read_choice
from gridmend.planner.stage1.cuts import Cuts
from gridmend.planner.stage1.flows import Flows
from gridmend.planner.stage1.model import TopologyModel
from gridmend.planner.verify.verifier import SETTLED_S, Verifier

_MAX_SCREENINGS = 40
_MAX_NODES = 2000
_LARGE_MODEL_NODES = 150
_MAX_PROBES = 40
_KNAPSACK_NODES = 30
_FEW_ROUTES = 150
_FEW_PICKUPS = 12  # up to this many load switches are solved together with the topology


@dataclass(frozen=True)
class Target:
    choice: Choice
    reading: Reading
    is_safe: bool  # if not, Stage 1 could not tell why, and Stage 2 must find the step to blame


class Stage1:
    def __init__(
        self,
        linear: LinearNetwork,
        verifier: Verifier,
        start: Snapshot,
        scope: Scope,
        objective: PlanObjective,
        deadline: Deadline,
    ) -> None:
        self._network, self._verifier, self._objective, self._deadline = linear.network, verifier, objective, deadline
        self._settled = replace(start, now_s=start.now_s + SETTLED_S)
        self._milp = TopologyModel(linear.network, self._settled, scope, objective, dict(verifier.controls.taps))
        self._flows = Flows(linear, self._milp, self._settled)
        self.cuts = Cuts(linear, verifier, self._milp, self._flows, self._settled)
        self._solver = Solver(self._milp.model, deadline)
        self._may_transfer = True
        self._held: float | None = None  # the relaxed value of the topology that is held while its pickups are solved
        self.bound = objective.outage  # on the value of any state, given all that has been learnt
        self.topologies = 0  # how many have been proposed

    @property
    def can_transfer(self) -> bool:
        return bool(self._milp.present_feeds)

    @property
    def reachable(self) -> list[str]:
        return self._milp.reachable

    @property
    def is_large(self) -> bool:
        return len(self._milp.routes) > _FEW_ROUTES

    def estimate(self) -> tuple[float, bool]:
        """The linear model's best value without a transfer, and whether that restores all that can be reached."""
        self._may_transfer = False
        self._release()
        value = self._topology(0.0)
        live = [self._milp.live[self._milp.scope.block_of[self._network.loads[load].zone]] for load in self.reachable]
        return value or 0.0, value is not None and bool((values([*live, *self._milp.pickups.values()]) > 0.999).all())

    def propose(self, *, may_transfer: bool, to_beat: float, max_topologies: int) -> Target | None:
        """None if no state is worth more than `to_beat`, or none was found before `topologies` reached its most."""
        self._may_transfer, has_loosened = may_transfer, False
        self._release()
        for _ in range(_MAX_PROBES):
            value = None if self._deadline.passed() else self._choose(to_beat, max_topologies + has_loosened)
            if value is None:
                return None
            choice = read_choice(self._network, self._milp, self._settled, value, self._flows.solved())
            reading = self._verifier.probe(choice.state)
            if self.cuts.tighten(choice, reading):
                continue
            is_partial = not choice.state.dark_since.keys().isdisjoint(self.reachable)
            is_safe = self._verifier.complaint(reading) is None
            if has_loosened or not is_partial or not is_safe or not self.cuts.loosen(choice, reading):
                return Target(choice, reading, is_safe)
            has_loosened = True
        return None

    def _choose(self, to_beat: float, max_topologies: int) -> float | None:
        """With many load switches, picks the topology with pickups relaxed, then holds it for the pickup knapsack."""
        milp, operation = self._milp, self._objective.operation
        if self._held is not None:
            value = self._screened(operation / 2, _KNAPSACK_NODES, to_beat)
            has_held_up = -self._solver.bound >= self._held - max(2 * operation, 0.01 * self._objective.outage)
            if value is not None and (has_held_up or self.topologies >= max_topologies):
                return value
            self._release()
        if self.topologies >= max_topologies:
            return None
        self.topologies += 1
        value = self._topology(to_beat)
        if value is None or len(milp.pickups) <= _FEW_PICKUPS:
            return value
        self._held = value
        for used in milp.arcs.values():
            used.bounds = (round(used.value),) * 2
        for picked in milp.pickups.values():
            picked.domain = Binary
        return self._screened(operation / 2, _KNAPSACK_NODES, to_beat)

    def _topology(self, to_beat: float) -> float | None:
        is_relaxed = len(self._milp.pickups) > _FEW_PICKUPS
        for load, picked in self._milp.pickups.items():
            picked.domain = UnitInterval if is_relaxed and load not in self._milp.whole else Binary
        gap = 0.9 * self._objective.operation if is_relaxed or self.is_large else self._objective.tap_step / 2
        value = self._screened(gap, _LARGE_MODEL_NODES if self.is_large else _MAX_NODES, to_beat)
        if (self._may_transfer or not self.can_transfer) and self._solver.bound > -math.inf:
            self.bound = -self._solver.bound
        return value

    def _release(self) -> None:
        self._held = None
        for arc, used in self._milp.arcs.items():
            used.bounds = (int(not self._may_transfer and arc in self._milp.present_feeds), 1)

    def _screened(self, gap: float, max_nodes: int, to_beat: float) -> float | None:
        """Solves until the linear model's own flows are within every rating, and gives the solution's value."""
        for _ in range(_MAX_SCREENINGS):
            loss = self._solver.solve(gap=gap, max_nodes=max_nodes, below=-to_beat)
            if loss is None:
                return None
            if not self.cuts.screen(self._flows.solved()) or self._deadline.passed():
                return -loss
        return None
