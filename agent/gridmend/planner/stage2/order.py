"""Stage 2's ordering MILP: in what order to open, close and set, so that the least weighted energy goes unserved."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import networkx as nx
from pyomo.core import Binary, ConcreteModel, ConstraintList, Objective, VarList

from gridmend.grid.banks import poles_of
from gridmend.grid.network import Network
from gridmend.grid.topology import supply_path
from gridmend.planner.milp import Deadline, Expression, Solver
from gridmend.planner.objective import PlanObjective
from gridmend.planner.stage2.changes import Changes, Section
from gridmend.planner.verify.trial import Move

_MAX_NODES = 200


@dataclass(eq=False)
class Job:
    """Commands that go out back to back: one that changes what is live, or dark openings that serve the same closes."""

    moves: list[Move]
    is_live: bool
    weight: float = 0.0
    after: list["Job"] = field(default_factory=list)


class Ordering:
    def __init__(
        self,
        network: Network,
        changes: Changes,
        sections: Sequence[Section],
        objective: PlanObjective,
        deadline: Deadline,
    ) -> None:
        self._network, self._changes, self._objective = network, changes, objective
        self._closes = {section: self._closing_job(section) for section in sections}
        self._interruptions = self._opening_jobs()
        # A setting goes first, unless AC power flow rules that out.
        settings = [Job([move], True, weight=2 * objective.outage + 1) for move in changes.settings()]
        self._make_room_first()
        graph = nx.DiGraph((earlier, job) for job in self._closes.values() for earlier in job.after)
        self._jobs = list(dict.fromkeys([*settings, *graph, *self._closes.values()]))
        graph.add_nodes_from(self._jobs)
        self._precedes = nx.transitive_closure_dag(graph)
        self._model = model = ConcreteModel()
        model.variables, model.rows = VarList(domain=Binary), ConstraintList()
        self._free = {
            (first, second): model.variables.add()
            for first, second in combinations(self._jobs, 2)
            if not self._precedes.has_edge(first, second) and not self._precedes.has_edge(second, first)
        }
        self._is_possible = True
        self._transitive()
        self._transfers_stay_reversible()
        self._unserved_energy()
        self._solver = Solver(model, deadline)

    def _closing_job(self, section: Section) -> Job:
        dark = [load for load in section.loads if load in self._changes.start.dark_since]
        return Job(list(section.closes), True, weight=sum(map(self._objective.of, dark)))

    def _opening_jobs(self) -> dict[str, Job]:
        """A section is energised only after its parent, and after every switch on its edge has opened."""
        needed_by: dict[Move, list[Job]] = defaultdict(list)
        for section, job in self._closes.items():
            job.after += [self._closes[section.parent]] if section.parent else []
            for move in section.opens:
                needed_by[move].append(job)
        interruptions, groups = {}, {}
        for move, closes in needed_by.items():
            is_live = not self._network.zones_of(move.device).isdisjoint(self._changes.was)
            key = (poles_of(self._network, move.device) if is_live else None, *closes)
            if key not in groups:
                groups[key] = Job([], is_live)
                for close in closes:
                    close.after.append(groups[key])
            groups[key].moves.append(move)
            if is_live:
                interruptions[move.device] = groups[key]
        return interruptions

    def _old_path(self, zone: int) -> list[str]:
        was = self._changes.was
        return [*supply_path(self._network, was, zone), was[zone].source]

    def _make_room_first(self) -> None:
        """Load leaves a feeder before other load joins it, so no feeder ever carries more than at the start or end."""
        network, changes = self._network, self._changes

        def feeder(path: list[str], kv: float) -> set[str]:
            buses = {name: network.switches[name].buses[0] for name in path if name in network.switches}
            return {
                name
                for name in path
                if name in network.formers or (name in buses and network.buses[buses[name]].kv < 2 * kv)
            }

        for device, opening in self._interruptions.items():
            if switch := network.switches.get(device):
                kv = network.buses[switch.buses[0]].kv
                relieved = feeder(min((self._old_path(zone) for zone in switch.zones), key=len), kv)
                for section, close in self._closes.items():
                    zone = section.zones[0] if section.zones else network.loads[section.loads[0]].zone
                    path = [*supply_path(network, changes.will_be, zone), changes.will_be[zone].source]
                    if not relieved.isdisjoint(path) and opening not in close.after:
                        close.after.append(opening)

    def _before(self, first: Job, second: Job) -> Expression:
        if (first, second) in self._free:
            return self._free[first, second]
        if (second, first) in self._free:
            return 1 - self._free[second, first]
        return int(self._precedes.has_edge(first, second))

    def _require(self, relation: Expression) -> None:
        if isinstance(relation, bool):
            self._is_possible &= relation
        else:
            self._model.rows.add(relation)

    def _transitive(self) -> None:
        for first, second, third in combinations(self._jobs, 3):
            if ((first, second) in self._free) + ((second, third) in self._free) + ((first, third) in self._free) > 1:
                ring = self._before(first, second) + self._before(second, third) + self._before(third, first)
                self._model.rows.add((1, ring, 2))

    def _duration_s(self, job: Job) -> float:
        policy = self._network.site.policy
        return policy.step_s * len(job.moves) + policy.settle_s * (job.moves[0].action in ("close", "start"))

    def _done_s(self, job: Job) -> Expression:
        earlier = sum(self._duration_s(other) * self._before(other, job) for other in self._jobs if other is not job)
        return earlier + self._network.site.policy.step_s * len(job.moves)

    def _transfers(self) -> Iterator[tuple[float, Job, list[Job]]]:
        """For each section with moved load: its weighted kW, its close, and the openings that darken it."""
        for section, close in self._closes.items():
            moved = [load for load in section.loads if load not in self._changes.start.dark_since]
            if moved:
                path = self._old_path(self._network.loads[moved[0]].zone)
                weight = sum(self._objective.weighted_kw(load) for load in moved)
                yield weight, close, [self._interruptions[name] for name in path if name in self._interruptions]

    def _transfers_stay_reversible(self) -> None:
        """No outage load comes on while healthy load is dark: it could take the room that undoing the move needs."""
        transfers = list(self._transfers())
        for pickup in self._closes.values():
            serves_one = any(pickup is close or self._precedes.has_edge(pickup, close) for _, close, _ in transfers)
            if pickup.weight and not serves_one:
                for _, close, openings in transfers:
                    for opening in openings:
                        self._require(self._before(pickup, opening) + self._before(close, pickup) >= 1)

    def _unserved_energy(self) -> None:
        model, done_s = self._model, {job: self._done_s(job) for job in self._jobs}
        model.dark_s = VarList(bounds=(0, self._network.site.policy.max_transfer_s))
        energy = sum(job.weight * done_s[job] for job in self._jobs if job.weight)
        for weight, close, openings in self._transfers():
            dark_s = model.dark_s.add()
            energy += weight * dark_s
            for opening in openings:
                self._require(dark_s >= done_s[close] - done_s[opening])
        self._scale = 1 + sum(job.weight for job in self._jobs)
        model.energy = Objective(expr=energy + sum(self._free.values()) * 1e-6)

    def solve(self) -> list[Job] | None:
        has_choice = bool(self._free) or len(self._model.dark_s) > 0
        if not self._is_possible or (
            has_choice and self._solver.solve(gap=1e-3 * self._scale, max_nodes=_MAX_NODES) is None
        ):
            return None

        def is_before(first: Job, second: Job) -> bool:
            if (first, second) in self._free:
                return bool(self._free[first, second].value > 0.5)
            if (second, first) in self._free:
                return bool(self._free[second, first].value < 0.5)
            return bool(self._precedes.has_edge(first, second))

        return sorted(
            self._jobs, key=lambda job: sum(is_before(other, job) for other in self._jobs if other is not job)
        )

    def forbid(self, done: Sequence[Job], failed: Job) -> None:
        """Rules out the state in which `failed` has just followed exactly these jobs."""
        others = [job for job in self._jobs if job.is_live and job is not failed]
        changed = sum(self._before(failed, job) if job in done else self._before(job, failed) for job in others)
        self._require(changed >= 1)
