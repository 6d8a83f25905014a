"""Stage 1's MILP: the best final topology. docs/formulation.md gives each family of constraints by the same name."""

from collections import defaultdict
from dataclasses import dataclass

from pyomo.core import Binary, ConcreteModel, ConstraintList, Integers, Objective, Reals, VarList

from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds
from gridmend.planner.milp import Terms, Variable, weighted_sum
from gridmend.planner.objective import PlanObjective
from gridmend.planner.scope import SUPPLY, Link, Scope
from gridmend.planner.stage1.routes import Arc, Route, find_routes

_WHOLE_PICKUPS = 6


@dataclass(frozen=True)
class Setting:
    """A regulator's tap or a capacitor's state, which stays as it is unless `commanded`."""

    value: Variable
    commanded: Variable
    present: int


class TopologyModel:
    def __init__(
        self, network: Network, snapshot: Snapshot, scope: Scope, objective: PlanObjective, taps: dict[str, int]
    ) -> None:
        self._network, self._snapshot, self._objective, self.scope = network, snapshot, objective, scope
        self.model = ConcreteModel()
        self.model.variables, self.model.rows = VarList(), ConstraintList()
        self._gains: Terms = []
        self.one = self.variable(1, 1)
        self.require([(1, self.one)], at_least=1)  # HiGHS gives no solution for a model without rows
        self.live = {number: self.one if block.is_live else self.binary() for number, block in scope.blocks.items()}
        # Whole arcs make whole routes, and branching on an arc splits the search more evenly.
        self.routes = {route: self.variable(0, 1) for route in find_routes(network, scope)}
        self.arcs = {arc: self.binary() for arc in dict.fromkeys(route.arc for route in self.routes)}
        self._routes_to: dict[int, list[Route]] = defaultdict(list)
        for route in self.routes:
            self._routes_to[route.arc.child].append(route)
        self._one_parent()
        self._tied_to_source()
        self.present_feeds: set[Arc] = set()
        self.undisturbed = self._undisturbed()
        self.reachable = sorted(load for load in snapshot.dark_since if network.loads[load].zone in scope.block_of)
        self.pickups = self._load_pickup()
        # The pickups that stay whole while the topology is chosen: a sliver of a large load is no answer.
        self.whole = set(sorted(self.pickups, key=objective.of, reverse=True)[:_WHOLE_PICKUPS])
        self._island_pickup()
        self.taps, self.capacitors = self._tap_settings(taps), self._capacitor_settings()
        self._operations()
        self.model.loss = Objective(expr=weighted_sum((-gain, variable) for gain, variable in self._gains))

    def variable(self, low: float, high: float | None, domain: object = Reals) -> Variable:
        variable = self.model.variables.add()
        variable.domain, variable.bounds = domain, (low, high)
        return variable

    def binary(self) -> Variable:
        return self.variable(0, 1, Binary)

    def require(self, terms: Terms, *, at_least: float | None = None, at_most: float | None = None) -> None:
        self.model.rows.add((at_least, weighted_sum(terms), at_most))

    def use_of(self, link: Link) -> list[Variable]:
        """One variable for each way in which the link can feed."""
        ends = self.scope.ends(link)
        return [self.arcs[arc] for arc in (Arc(link, *ends), Arc(link, *ends[::-1])) if arc in self.arcs]

    # Radiality

    def _one_parent(self) -> None:
        entering: dict[int, Terms] = defaultdict(list)
        for arc, used in self.arcs.items():
            entering[arc.child].append((1, used))
        for block, live in self.live.items():
            if block != SUPPLY:
                self.require([*entering[block], (-1, live)], at_least=0, at_most=0)

    def _tied_to_source(self) -> None:
        """A used arc ends exactly one chosen route, and a route is chosen only with the one that it extends."""
        ending: dict[Arc, Terms] = defaultdict(list)
        for route, chosen in self.routes.items():
            ending[route.arc].append((1, chosen))
            if route.above:
                self.require([(1, chosen), (-1, self.routes[route.above])], at_most=0)
        for arc, used in self.arcs.items():
            self.require([*ending[arc], (-1, used)], at_least=0, at_most=0)

    def _undisturbed(self) -> dict[int, Variable]:
        """1 for a live block that keeps its route. Any other goes dark briefly, and loses its generation."""
        present: dict[int, Route | None] = {SUPPLY: None}
        undisturbed = {SUPPLY: self.one}
        for zone, feed in feeds(self._network, self._snapshot).items():
            block, device = self.scope.block_of[zone], feed.switch or feed.source
            for route in () if block in present else self._routes_to[block]:
                if device in route.arc.link.devices and route.above is present.get(route.arc.parent, route):
                    present[block], undisturbed[block] = route, self.routes[route]
                    self.present_feeds.add(route.arc)
                    cost = self._objective.moving(self.scope.blocks[block].zones)
                    self._gains += [(cost, self.routes[route]), (-cost, self.one)]
        return undisturbed

    def close_routes_over(self, terms: Terms, most: float) -> None:
        """Rules out the routes whose own blocks already take `terms` over `most`. Presolve does not see these."""
        factors: dict[int, float] = defaultdict(float)
        for factor, variable in terms:
            factors[id(variable)] += factor
        # Whatever could lower the sum is taken to do so, which errs towards keeping a route.
        lowest: dict[int, float] = defaultdict(float)
        own = {route: factors.pop(id(chosen), 0.0) for route, chosen in self.routes.items()}
        for route, factor in own.items():
            if factor < 0:
                lowest[route.arc.child] = min(lowest[route.arc.child], factor)
        fixed = factors.pop(id(self.one), 0.0) + sum(lowest.values()) + sum(min(f, 0.0) for f in factors.values())
        least: dict[Route | None, float] = {None: fixed}
        for route, chosen in self.routes.items():
            least[route] = least[route.above] + max(own[route], 0.0)
            if least[route] > most:
                chosen.setub(0)

    def split_among_routes(self, amount: Terms, block: int) -> list[tuple[Route, Variable]]:
        """Variables of which the chosen route's equals `amount`, which is at most 1, and the others are 0."""
        parts = [(route, self.variable(0, 1)) for route in self._routes_to[block]]
        for route, part in parts:
            self.require([(1, part), (-1, self.routes[route])], at_most=0)
        self.require([*amount, *((-1, part) for _, part in parts)], at_least=0, at_most=0)
        return parts

    # Objective

    def _load_pickup(self) -> dict[str, Variable]:
        """A variable for each dark load whose own switch can decide it. The other dark loads come with their block."""
        network, snapshot, pickups = self._network, self._snapshot, {}
        by_block: dict[int, float] = defaultdict(float)
        for load in self.reachable:
            block = self.scope.block_of[network.loads[load].zone]
            is_closed = snapshot.position(network, load) == "closed"
            if snapshot.why_inoperable(network, load) or (is_closed and load not in snapshot.outage):
                by_block[block] += self._objective.of(load) if is_closed else 0.0
                continue
            pickups[load] = picked = self.binary()
            self.require([(1, picked), (-1, self.live[block])], at_most=0)
            cost = self._objective.load_switch
            self._gains.append((self._objective.of(load) + (cost if is_closed else -cost), picked))
            by_block[block] -= cost if is_closed else 0.0
        self._gains += [(gain, self.live[block]) for block, gain in by_block.items()]
        return pickups

    def _island_pickup(self) -> None:
        """No island takes a load whose cold peak alone is more than its unit's rating."""
        network, snapshot = self._network, self._snapshot
        islands = {
            route: route.arcs[-1].link.devices[0] for route in self.routes if route.arcs[-1].link.zones[0] == SUPPLY
        }
        for load, picked in self.pickups.items():
            peak_kw = snapshot.normal_kw(network, load) * network.site.cold_load.factor(-snapshot.dark_since[load])
            routes = self._routes_to[self.scope.block_of[network.loads[load].zone]]
            too_small = [
                route
                for route in routes
                if route in islands and peak_kw > snapshot.former_limit_kw(network, islands[route])
            ]
            if too_small:
                self.require([(1, picked), *((1, self.routes[route]) for route in too_small)], at_most=1)

    def _operations(self) -> None:
        """Every change from the present state costs; a switch between dark blocks keeps its position for nothing."""
        for number, block in self.scope.blocks.items():
            self._gains += [(-self._objective.opening(fence), self.live[number]) for fence in block.fence]
        for route, chosen in self.routes.items():
            block = self.scope.blocks[route.arc.child]
            if block.is_live and not (head := route.arcs[-1].link).closed and head.zones[0] == SUPPLY:
                self._gains.append((-self._objective.islanding(block.zones), chosen))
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

    def _tap_settings(self, taps: dict[str, int]) -> dict[str, Setting]:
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

    def while_live(self, variable: Variable, block: int) -> Variable:
        """The product of a binary and a block's being live."""
        product = self.variable(0, 1)
        self.require([(1, product), (-1, variable)], at_most=0)
        self.require([(1, product), (-1, self.live[block])], at_most=0)
        self.require([(1, variable), (1, self.live[block]), (-1, product)], at_most=1)
        return product
