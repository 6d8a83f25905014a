"""Stage 1: proposes the best final state that AC power flow does not fault."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import networkx as nx
from pyomo.core import Binary, UnitInterval

from gridmend.grid.limits import Reading
from gridmend.planner.arcs import Arcs, Feeding
from gridmend.planner.first.plan import FirstPlan
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.milp import Deadline, Solver, Variable
from gridmend.planner.objective import PlanObjective
from gridmend.planner.stage1.choice import Choice, read_choice, read_feeding
from gridmend.planner.stage1.cuts import Cuts
from gridmend.planner.stage1.flows import Flows
from gridmend.planner.stage1.model import TopologyModel
from gridmend.planner.target import Shortfall, Target
from gridmend.planner.verify.trial import Failure
from gridmend.planner.verify.verifier import Verifier

# The search is bounded by counts rather than seconds, which keeps plans repeatable.
_WORK = 65_000  # in simplex iterations; sending a row to HiGHS counts as one
_BUSES_AN_ITERATION = 30  # solving so many buses in AC takes about as long as one
_MAX_NODES = 400
_TRIMMING_NODES = 200
_TELLING_LOADING = 0.3  # a rating that is loaded less is not the one with least margin
_FEW_PICKUPS = 12  # up to this many load switches are solved together with the topology


class _Held(NamedTuple):
    feeding: Feeding
    least_value: float  # for less, another topology is looked for


class Stage1:
    def __init__(
        self, linear: LinearNetwork, verifier: Verifier, arcs: Arcs, objective: PlanObjective, deadline: Deadline
    ) -> None:
        self._verifier, self._objective, self._deadline = verifier, objective, deadline
        self._milp = TopologyModel(linear.network, arcs, objective, verifier.controls.taps)
        self._flows = Flows(linear, self._milp)
        self._cuts = Cuts(linear, verifier, self._milp, self._flows)
        self._solver = Solver(self._milp.model, deadline)
        self._choice: Choice  # the last that was proposed
        self._held: _Held | None = None
        self._reclosed: list[int] = []
        self._rows_sent = 0
        self._open_bound = math.inf  # of the last solve for a topology, guesses included
        self.bound = math.inf  # on the value of any safe state

    def start_from(self, first: FirstPlan, restored: float) -> None:
        """Restores no less than the first plan did, and knows what stood in its way."""
        self._milp.require([*self._milp.restored, (0.0, self._milp.one)], at_least=restored - 1e-3)
        self._reclosed = first.reclosed_blocks
        if first.has_backfed:
            self._cuts.forbid_backfeeding()
        for obstacle in first.obstacles:
            self._cuts.ratings.anticipate(obstacle.flows)
            self._cuts.voltages.watch(limit for limit in obstacle.limits if limit < len(self._verifier.table.nodes))

    def propose(self, to_beat: float) -> Target | None:
        """None if no state is worth more than `to_beat`, or the work allowed is spent."""
        found: tuple[Choice, Reading] | None = None
        while choice := self._choose(found[0].value + self._objective.tap_step if found else to_beat):
            reading = self._verifier.probe(choice.state)
            if self._verifier.complaint(reading) is None:
                may_loosen = found is None and not self._milp.arcs.is_whole(choice.state)
                found = (choice, reading)
                if not (may_loosen and self._cuts.ratings.loosen(choice.flows, reading)):
                    break
            elif not (self._cuts.tighten(choice, reading) or self._cuts.discourage(choice, None)):
                break
        if found is None:
            return None
        self._choice, reading = self._with_more_margin(found[0]) or found
        return Target.of(self._choice.state, self._choice.value, reading)

    def may_do_better(self, value: float) -> bool:
        """Whether the last solve ran out of nodes while much better states were still open."""
        is_open = self._open_bound > value + self._objective.bearable_loss(is_whole=False)
        if is_open:
            self._held = None
        return is_open

    def make_room(self, shortfall: Shortfall) -> bool:
        return self._cuts.make_room(self._choice, shortfall)

    def learn(self, failure: Failure) -> bool:
        move = failure.move
        adds_load = move is None or (move.action in ("close", "start") and move.purpose != "voltage")
        if adds_load and failure.reading and self._cuts.sagged(self._choice, failure.reading):
            return True
        return self._cuts.discourage(self._choice, move.device if move else None)

    def _choose(self, to_beat: float) -> Choice | None:
        """A topology is dear to find, so it is first trimmed to what has been learnt since, if that loses little."""
        milp = self._milp
        if self._cuts.has_guessed:  # nothing can be proved any more, so the search may as well be narrower
            for block in self._reclosed:
                milp.live[block].setlb(1)
        trimmed = self._trimmed(self._held.feeding, to_beat) if self._held else None
        if trimmed and self._held and trimmed.value >= self._held.least_value:
            return trimmed
        return self._topology(trimmed.value if trimmed else to_beat) or trimmed

    def _topology(self, to_beat: float) -> Choice | None:
        """With many load switches, their pickups are relaxed until the topology is chosen."""
        milp, objective = self._milp, self._objective
        is_many = len(milp.pickups) > _FEW_PICKUPS
        relaxed = [picked for load, picked in milp.pickups.items() if is_many and load not in milp.whole]
        for picked in relaxed:
            picked.domain = UnitInterval
        gap = 0.9 * objective.operation if is_many else objective.tap_step
        choice = self._screened(gap, _MAX_NODES, to_beat, _WORK)
        if choice is None and -self._solver.bound > to_beat + objective.bearable_loss(is_whole=False):
            choice = self._screened(gap, 3 * _MAX_NODES, to_beat, _WORK)
        for picked in relaxed:
            picked.domain = Binary
        self._open_bound = bound = -self._solver.bound
        if not self._cuts.has_guessed:
            self.bound = min(self.bound, bound)
        if choice is None:
            return None
        if bound > choice.value + objective.operation:  # the nodes ran out, and may well do so again
            self._held = _Held(choice.feeding, -math.inf)
        elif is_many:
            self._held = _Held(choice.feeding, choice.value - objective.bearable_loss(milp.arcs.is_whole(choice.state)))
        else:
            self._held = None
        return self._trimmed(choice.feeding, to_beat) if is_many else choice

    def _trimmed(self, feeding: Feeding, to_beat: float) -> Choice | None:
        """The best state that uses no arcs but these."""
        unused = [(used, False) for arc, used in self._milp.used.items() if feeding.get(arc.child) != arc]
        with _fixed(unused):
            return self._screened(self._objective.load_switch, _TRIMMING_NODES, to_beat, _WORK * 3 // 2)

    def _with_more_margin(self, choice: Choice) -> tuple[Choice, Reading] | None:
        """Where supplies share all the dark load, moves the open points between them to where most margin is left."""
        milp, verifier = self._milp, self._verifier
        ties = [(used, choice.feeding.get(arc.child) == arc) for arc, used in milp.used.items() if not arc.link.closed]
        is_shared = sum(is_closed for _, is_closed in ties) > 1 and milp.arcs.is_whole(choice.state)
        if not is_shared or choice.state.commanded:
            return None
        self._cuts.ratings.anticipate(choice.flows, share=_TELLING_LOADING)
        with _fixed([*ties, *((picked, True) for picked in milp.pickups.values()), (milp.margin, None)]):
            wider = self._screened(self._objective.margin / 100, _TRIMMING_NODES, choice.value - 1e-6, _WORK)
        if wider is None or wider.feeding == choice.feeding:
            return None
        reading = verifier.probe(wider.state)
        return None if verifier.complaint(reading) else (wider, reading)

    def _screened(self, gap: float, max_nodes: int, to_beat: float, work: int) -> Choice | None:
        """Solves until the state is radial and its linear flows are within every rating."""
        while self._work_done() < work and not self._deadline.passed():
            self._rows_sent += len(self._milp.model.rows)
            loss = self._solver.solve(gap=gap, max_nodes=max_nodes, below=-to_beat)
            if loss is None:
                return None
            flows = self._flows.solved()
            if not (self._forbid_rings() or self._cuts.ratings.screen(flows)):
                return read_choice(self._milp, -loss, flows)
        self._solver.bound = -math.inf  # the last solve was of some other question
        return None

    def _work_done(self) -> float:
        ac_work = self._verifier.clock.bus_solutions / _BUSES_AN_ITERATION
        return self._solver.iterations + self._rows_sent + ac_work

    def _forbid_rings(self) -> bool:
        """Blocks with no demand could feed each other in a ring (6). True if some did."""
        feeding = read_feeding(self._milp)
        rings = list(nx.simple_cycles(nx.DiGraph((arc.parent, arc.child) for arc in feeding.values())))
        for ring in rings:
            self._milp.forbid(feeding[block] for block in ring)
        return bool(rings)


@contextmanager
def _fixed(variables: Sequence[tuple[Variable, bool | None]]) -> Iterator[None]:
    """Holds variables at 0 or 1 for a while. With None, one is free between the two."""
    bounds = [variable.bounds for variable, _ in variables]
    for variable, value in variables:
        variable.bounds = (0, 1) if value is None else (int(value),) * 2
    yield
    for (variable, _), before in zip(variables, bounds, strict=True):
        variable.bounds = before
