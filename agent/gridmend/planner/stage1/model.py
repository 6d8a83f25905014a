"""Stage 1's MILP: the best final topology. docs/formulation.md gives each family of constraints by the same name."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import networkx as nx
from pyomo.core import Binary, ConcreteModel, ConstraintList, Integers, Objective, Reals, VarList

from gridmend.grid.network import Network
from gridmend.planner.arcs import Arc, Arcs
from gridmend.planner.milp import Terms, Variable, weighted_sum
from gridmend.planner.objective import PlanObjective
from gridmend.planner.scope import SUPPLY, Link
from gridmend.planner.verify.verifier import SETTLED_S

_WHOLE_PICKUPS = 6


@dataclass(frozen=True)
class Setting:
    """A regulator's tap or a capacitor's state, which stays as it is unless `commanded`."""

    value: Variable
    commanded: Variable
    present: int


class TopologyModel:
    def __init__(self, network: Network, arcs: Arcs, objective: PlanObjective, taps: Mapping[str, int]) -> None:
        self._network, self._snapshot, self._objective = network, arcs.settled, objective
        self.arcs, self.scope = arcs, arcs.scope
        self.model = ConcreteModel()
        self.model.variables, self.model.rows = VarList(), ConstraintList()
        self._gains: Terms = []
        self.one = self.variable(1, 1)
        self.require([(1, self.one)], at_least=1)  # HiGHS gives no solution for a model without rows
        self.live = {
            number: self.one if block.is_live else self.binary() for number, block in self.scope.blocks.items()
        }
        self.used = {arc: self.binary() for arc in arcs.all}
        self._uses: dict[Link, list[Variable]] = defaultdict(list)
        for arc, used in self.used.items():
            self._uses[arc.link].append(used)
        self._one_parent()
        self.undisturbed = self._undisturbed()
        self.restored: Terms = []  # the value of the load that comes back
        self.pickups = self._load_pickup()
        # The pickups that stay whole while the topology is chosen: a sliver of a large load is no answer.
        self.whole = set(sorted(self.pickups, key=objective.of, reverse=True)[:_WHOLE_PICKUPS])
        self._islands()
        self.taps, self.capacitors = self._tap_settings(taps), self._capacitor_settings()
        self._operations()
        self.margin = self.variable(0, 0)  # that every rating and voltage keeps, once it is let rise
        gains = [*self.restored, *self._gains, (objective.margin, self.margin)]
        self.model.loss = Objective(expr=weighted_sum((-gain, variable) for gain, variable in gains))

    def variable(self, low: float | None, high: float | None, domain: object = Reals) -> Variable:
        variable = self.model.variables.add()
        variable.domain, variable.bounds = domain, (low, high)
        return variable

    def binary(self) -> Variable:
        return self.variable(0, 1, Binary)

    def require(self, terms: Terms, *, at_least: float | None = None, at_most: float | None = None) -> None:
        self.model.rows.add((at_least, weighted_sum(terms), at_most))

    def use_of(self, link: Link) -> list[Variable]:
        """One variable for each way in which the link can feed."""
        return self._uses[link]

    # Radiality

    def _one_parent(self) -> None:
        for block, live in self.live.items():
            if block != SUPPLY:
                entering = [(1.0, self.used[arc]) for arc in self.arcs.entering[block]]
                self.require([*entering, (-1, live)], at_least=0, at_most=0)
        for link, uses in self._uses.items():
            for live in {id(self.live[end]): self.live[end] for end in self.scope.ends(link)}.values():
                if len(uses) > 1 or live is not self.one:
                    self.require([*((1, used) for used in uses), (-1, live)], at_most=0)

    def forbid(self, arcs: Iterable[Arc]) -> None:
        """Not all of these are used together."""
        terms: Terms = [(1, self.used[arc]) for arc in arcs]
        self.require(terms, at_most=len(terms) - 1)

    def _undisturbed(self) -> dict[int, Variable]:
        """1 for a live block that keeps its path. Any other goes dark briefly, and loses its generation."""
        undisturbed = {SUPPLY: self.one}
        for block, arc in self.arcs.present.items():
            above = undisturbed[arc.parent]
            undisturbed[block] = kept = self.used[arc] if above is self.one else self.product(self.used[arc], above)
            cost = self._objective.moving(self.scope.blocks[block].zones)
            self._gains += [(cost, kept), (-cost, self.one)]
        return undisturbed

    def product(self, first: Variable, second: Variable) -> Variable:
        """Of two variables that are 0 or 1."""
        product = self.variable(0, 1)
        self.require([(1, product), (-1, first)], at_most=0)
        self.require([(1, product), (-1, second)], at_most=0)
        self.require([(1, first), (1, second), (-1, product)], at_most=1)
        return product

    # Objective

    def _load_pickup(self) -> dict[str, Variable]:
        """A variable for each dark load whose own switch can decide it. The other dark loads come with their block."""
        network, snapshot, objective, pickups = self._network, self._snapshot, self._objective, {}
        for block, loads in self.arcs.dark_loads.items():
            with_block = 0.0
            for load in loads:
                is_closed = snapshot.position(network, load) == "closed"
                if snapshot.why_inoperable(network, load) or (is_closed and load not in snapshot.outage):
                    with_block += objective.of(load) if is_closed else 0.0
                    continue
                pickups[load] = picked = self.binary()
                self.require([(1, picked), (-1, self.live[block])], at_most=0)
                self.restored.append((objective.of(load), picked))
                self._gains.append((objective.load_switch * (1 if is_closed else -1), picked))
                self._gains.append((-objective.load_switch * is_closed, self.live[block]))
            self.restored.append((with_block, self.live[block]))
        return pickups

    def _islands(self) -> None:
        """Healthy load on an island costs more. No unit takes a load whose cold peak alone exceeds its rating."""
        network, snapshot = self._network, self._snapshot
        if not (self.pickups or self.arcs.present):
            return
        for unit in (arc for arc in self.arcs.leaving[SUPPLY] if arc.is_unit):
            rating_kw = snapshot.former_limit_kw(network, unit.device)
            for block, is_fed in self._fed_by(unit, rating_kw).items():
                if self.scope.blocks[block].is_live and not unit.link.closed:
                    self._gains.append((-self._objective.islanding(self.scope.blocks[block].zones), is_fed))
                for load in filter(self.pickups.__contains__, self.arcs.dark_loads[block]):
                    peak = network.site.cold_load.factor(snapshot.now_s - SETTLED_S - snapshot.dark_since[load])
                    if snapshot.normal_kw(network, load) * peak > rating_kw:
                        self.require([(1, self.pickups[load]), (1, is_fed)], at_most=1)

    def _fed_by(self, unit: Arc, rating_kw: float) -> dict[int, Variable]:
        """At least 1 for the blocks on a unit's island, of those that it could reach within its rating."""
        network, snapshot = self._network, self._snapshot
        forced_kw = {
            number: sum(
                snapshot.normal_kw(network, load)
                for zone in block.zones
                for load in network.zones[zone].loads
                if block.is_live and load not in snapshot.dark_since and snapshot.position(network, load) == "closed"
            )
            for number, block in self.scope.blocks.items()
            if number != SUPPLY
        }
        arcs = [arc for arc in self.arcs.all if arc.parent != SUPPLY or arc is unit]
        graph = nx.DiGraph((arc.parent, arc.child, {"weight": forced_kw[arc.child]}) for arc in arcs)
        in_reach = nx.single_source_dijkstra_path_length(graph, SUPPLY, cutoff=rating_kw).keys() - {SUPPLY}
        fed = {block: self.variable(0, 1) for block in sorted(in_reach)}
        for arc in arcs:
            if arc.child in fed and (arc is unit or arc.parent in fed):
                above = self.one if arc is unit else fed[arc.parent]
                self.require([(1, self.used[arc]), (1, above), (-1, fed[arc.child])], at_most=1)
        return fed

    def _operations(self) -> None:
        """Every change from the present state costs; a switch between dark blocks keeps its position for nothing."""
        for number, block in self.scope.blocks.items():
            self._gains += [(-self._objective.opening(fence), self.live[number]) for fence in block.fence]
        for link in self.scope.links:
            used = [(1.0, variable) for variable in self.use_of(link)]
            if not link.closed:
                self._gains += [(-self._objective.closing(link), variable) for _, variable in used]
            elif any(self.scope.blocks[end].is_live for end in self.scope.ends(link)):
                cost = self._objective.opening(link)
                self._gains += [(-cost, self.one), *((cost, variable) for _, variable in used)]
            else:
                opened = self.variable(0, 1)
                self._gains.append((-self._objective.opening(link), opened))
                for end in self.scope.ends(link):
                    self.require([(1, opened), *used, (-1, self.live[end])], at_least=0)
                self.require([(1, opened), *used], at_most=1)

    def _may_set(self, device: str, zone: int) -> bool:
        return zone in self.scope.block_of and not self._snapshot.why_inoperable(self._network, device)

    def _setting(self, low: int, high: int, present: int) -> Setting:
        setting = Setting(self.variable(low, high, Integers), self.binary(), present)
        travel = self.variable(0, high - low)
        self.require([(1, travel), (-1, setting.value)], at_least=-present)
        self.require([(1, travel), (1, setting.value)], at_least=present)
        self.require([(1, travel), (low - high, setting.commanded)], at_most=0)
        self._gains += [(-self._objective.operation, setting.commanded), (-self._objective.tap_step, travel)]
        return setting

    def _tap_settings(self, taps: Mapping[str, int]) -> dict[str, Setting]:
        return {
            name: self._setting(
                -regulator.max_tap, regulator.max_tap, max(-regulator.max_tap, min(regulator.max_tap, taps[name]))
            )
            for name, regulator in self._network.regulators.items()
            if self._may_set(name, regulator.zone)
        }

    def _capacitor_settings(self) -> dict[str, Setting]:
        settings = {}
        for name, capacitor in self._network.capacitors.items():
            if self._may_set(name, capacitor.zone):
                settings[name] = self._setting(0, 1, int(self._snapshot.position(self._network, name) == "closed"))
        return settings
