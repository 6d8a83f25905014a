"""Stage 1's MILP: the best final topology. docs/formulation.md gives each family of constraints by the same name."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from pyomo.core import Binary, ConcreteModel, ConstraintList, Integers, Objective, Reals, VarList, maximize

from gridmend.grid.limits import Floats
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds
from gridmend.planner.forest import Complexes
from gridmend.planner.linear_network import LinearNetwork
from gridmend.planner.milp import Variable, weighted_sum
from gridmend.planner.scope import SUPPLY, Link, Scope
from gridmend.planner.worth import Worth

Terms = list[tuple[float, Variable]]
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True, eq=False)
class Arc:
    """A link that feeds `child` from `parent`."""

    link: Link
    parent: int
    child: int
    used: Variable


@dataclass(frozen=True)
class Setting:
    """A regulator's tap or a capacitor's state, which stays as it is unless `commanded`."""

    value: Variable
    commanded: Variable
    present: int


class TopologyModel:
    def __init__(
        self, linear: LinearNetwork, snapshot: Snapshot, scope: Scope, worth: Worth, taps: dict[str, int]
    ) -> None:
        """`snapshot` is the present state with its cold load settled."""
        self._linear, self._network, self._snapshot, self._worth = linear, linear.network, snapshot, worth
        self.scope = scope
        self.model = ConcreteModel()
        self.model.variables, self.model.rows = VarList(), ConstraintList()
        self._gains: Terms = []
        self.one = self.variable(1, 1)
        self.live = {number: self.one if block.is_live else self.binary() for number, block in scope.blocks.items()}
        self.arcs = [arc for link in scope.links for arc in self._arcs(link)]
        self.arcs_of: dict[Link, list[Arc]] = {link: [] for link in scope.links}
        for arc in self.arcs:
            self.arcs_of[arc.link].append(arc)
        self.require([(1, self.one)], at_least=1)  # HiGHS gives no solution for a model without rows
        self._one_parent()
        self._tied_to_source()
        self.present_feeds: set[Arc] = set()  # the arcs that supply live blocks now
        self.undisturbed = self._undisturbed()
        self.reachable = [load for load in snapshot.dark_since if self._network.loads[load].zone in scope.block_of]
        self.pickups = self._load_pickup()
        self.taps, self.capacitors = self._tap_settings(taps), self._capacitor_settings()
        self._operations()
        self._collect_demand()
        self._power_balance()
        self.model.worth = Objective(expr=weighted_sum(self._gains), sense=maximize)

    def variable(self, low: float, high: float | None, domain: object = Reals) -> Variable:
        variable = self.model.variables.add()
        variable.domain, variable.bounds = domain, (low, high)
        return variable

    def binary(self) -> Variable:
        return self.variable(0, 1, Binary)

    def require(self, terms: Terms, *, at_least: float | None = None, at_most: float | None = None) -> None:
        self.model.rows.add((at_least, weighted_sum(terms), at_most))

    # Radiality

    def _arcs(self, link: Link) -> Iterator[Arc]:
        for end, child in enumerate(self.scope.ends(link)):
            if child != SUPPLY and self.scope.dead_ends.get(link, child) == child and self._has_phases(link, end):
                yield Arc(link, self.scope.ends(link)[1 - end], child, self.binary())

    def _has_phases(self, link: Link, end: int) -> bool:
        """Whether the link brings every phase that the block at this end needs."""
        network, zone = self._network, link.zones[end]
        if link.zones[0] == SUPPLY:
            brought = set(network.ders[link.devices[0]].nodes)
        else:
            brought = set()
            for switch in (network.switches[name] for name in link.devices):
                side = switch.zones.index(zone)
                offered = network.zones[switch.across(zone)].phases
                pairs = zip(switch.phases[side], switch.phases[1 - side], strict=True)
                brought.update(here for here, there in pairs if there in offered or switch.normally_closed)
        return all(
            network.zones[member].phases <= brought for member in self.scope.blocks[self.scope.block_of[zone]].zones
        ) or (self._is_present_feed(link, zone))

    def _is_present_feed(self, link: Link, zone: int) -> bool:
        """A feed of the normal state is good for its zones, whatever a transformer beyond makes of its phases."""
        switch = self._network.switches.get(link.devices[0])
        return bool(switch and switch.normally_closed and self._network.zones[zone].name in switch.buses)

    def _one_parent(self) -> None:
        entering: dict[int, Terms] = defaultdict(list)
        for arc in self.arcs:
            entering[arc.child].append((1, arc.used))
        for block in self.scope.blocks.keys() - {SUPPLY}:
            self.require([*entering[block], (-1, self.live[block])], at_least=0, at_most=0)
        for link, arcs in self.arcs_of.items():
            for live in {id(self.live[end]): self.live[end] for end in self.scope.ends(link)}.values():
                if len(arcs) > 1 or (arcs and live is not self.one):
                    self.require([*((1, arc.used) for arc in arcs), (-1, live)], at_most=0)

    def _tied_to_source(self) -> None:
        """Each live block takes one unit of a token that only SUPPLY gives, so no ring of blocks feeds itself."""
        core = self.scope.blocks.keys() - self.scope.dead_ends.values() - {SUPPLY}
        net: dict[int, Terms] = defaultdict(list)
        for arc in self.arcs:
            if arc.link not in self.scope.dead_ends:
                token = self.variable(0, len(core))
                self.require([(1, token), (-len(core), arc.used)], at_most=0)
                net[arc.child].append((1, token))
                net[arc.parent].append((-1, token))
        for block in sorted(core):
            self.require([*net[block], (-1, self.live[block])], at_least=0, at_most=0)

    def _undisturbed(self) -> dict[int, Variable]:
        """1 for a live block that keeps its whole supply path. Any other goes dark briefly, and loses its generation."""
        supply, undisturbed = feeds(self._network, self._snapshot), {SUPPLY: self.one}
        feeding = {(device, arc.child): arc for arc in self.arcs for device in arc.link.devices}
        for zone, feed in supply.items():
            block = self.scope.block_of[zone]
            if block not in undisturbed:
                undisturbed[block] = kept = self.variable(0, 1)
                arc = feeding.get((feed.switch or feed.source, block))
                if arc is None:
                    kept.setub(0)
                    continue
                self.present_feeds.add(arc)
                self.require([(1, kept), (-1, arc.used)], at_most=0)
                self.require([(1, kept), (-1, undisturbed[arc.parent])], at_most=0)
                self.require([(1, arc.used), (1, undisturbed[arc.parent]), (-1, kept)], at_most=1)
                cost = self._worth.moving(self.scope.blocks[block].zones)
                self._gains += [(cost, kept), (-cost, self.one)]
        return undisturbed

    # Objective

    def _load_pickup(self) -> dict[str, Variable]:
        """A variable for each dark load whose own switch can decide it. The other dark loads come with their block."""
        network, snapshot, pickups = self._network, self._snapshot, {}
        by_block: dict[int, float] = defaultdict(float)
        for load in sorted(self.reachable):
            block = self.scope.block_of[network.loads[load].zone]
            is_closed = snapshot.position(network, load) == "closed"
            if snapshot.why_inoperable(network, load) or (is_closed and load not in snapshot.outage):
                by_block[block] += self._worth.of(load) if is_closed else 0.0
                continue
            pickups[load] = picked = self.binary()
            self.require([(1, picked), (-1, self.live[block])], at_most=0)
            cost = self._worth.load_switch
            self._gains.append((self._worth.of(load) + (cost if is_closed else -cost), picked))
            by_block[block] -= cost if is_closed else 0.0
        self._gains += [(gain, self.live[block]) for block, gain in by_block.items()]
        return pickups

    def _operations(self) -> None:
        """Every change from the present state costs; a switch between dark blocks keeps its position for nothing."""
        for number, block in self.scope.blocks.items():
            self._gains += [(-self._worth.opening(fence), self.live[number]) for fence in block.fence]
        for link, arcs in self.arcs_of.items():
            if link.closed:
                opened = self.variable(0, 1)
                self._gains.append((-self._worth.opening(link), opened))
                used = [(1.0, arc.used) for arc in arcs]
                for live in {id(self.live[end]): self.live[end] for end in self.scope.ends(link)}.values():
                    self.require([(1, opened), *used, (-1, live)], at_least=0)
                self.require([(1, opened), *used], at_most=1)
            else:
                self._gains += [(-self._worth.closing(link), arc.used) for arc in arcs]

    def _may_set(self, device: str, zone: int) -> bool:
        return zone in self.scope.block_of and not self._snapshot.why_inoperable(self._network, device)

    def _setting(self, low: int, high: int, present: int) -> Setting:
        setting = Setting(self.variable(low, high, Integers), self.binary(), present)
        travel = self.variable(0, high - low)
        self.require([(1, travel), (-1, setting.value)], at_least=-present)
        self.require([(1, travel), (1, setting.value)], at_least=present)
        self.require([(1, travel), (low - high, setting.commanded)], at_most=0)
        self._gains += [(-self._worth.operation, setting.commanded), (-self._worth.tap_step, travel)]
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

    # Power flow

    def _while_live(self, variable: Variable, block: int) -> Variable:
        """The product of a binary and a block's being live."""
        product = self.variable(0, 1)
        self.require([(1, product), (-1, variable)], at_most=0)
        self.require([(1, product), (-1, self.live[block])], at_most=0)
        self.require([(1, variable), (1, self.live[block]), (-1, product)], at_most=1)
        return product

    def _collect_demand(self) -> None:
        """Lists every demand as a bus, its kVA, and the variable that it is multiplied by."""
        linear, network, snapshot, block_of = self._linear, self._network, self._snapshot, self.scope.block_of
        self._scalers: list[Variable] = list(self.live.values())
        self._scaler_block = list(self.live)
        by_block = {block: number for number, block in enumerate(self.live)}
        by_zone = np.array([by_block.get(block_of.get(zone, -2), -1) for zone in range(len(network.zones))])

        def own_scaler(variable: Variable, zone: int) -> int:
            self._scalers.append(variable)
            self._scaler_block.append(block_of[zone])
            return len(self._scalers) - 1

        factors, load_scalers = linear.demand.factors(snapshot), by_zone[linear.bus_zone[linear.load_bus]]
        scales = linear.demand.scales(snapshot)
        for load in snapshot.dark_since:
            number = linear.demand.number[load]
            if load in self.pickups:
                load_scalers[number] = own_scaler(self.pickups[load], network.loads[load].zone)
            if load in snapshot.outage and (factors[number] or load in self.pickups):
                factors[number] = scales[number] * network.site.cold_load.settled
        kept = {
            block: own_scaler(variable, self.scope.blocks[block].zones[0])
            for block, variable in self.undisturbed.items()
            if self.scope.blocks[block].zones
        }
        der_scalers = [
            -1
            if name in snapshot.generation_off or name in snapshot.running
            else kept.get(block_of.get(der.zone, -2), -1)
            for name, der in network.ders.items()
        ]
        capacitor_scalers = [
            own_scaler(self._while_live(self.capacitors[name].value, block_of[bank.zone]), bank.zone)
            if name in self.capacitors
            else by_zone[bank.zone]
            if snapshot.position(network, name) == "closed"
            else -1
            for name, bank in network.capacitors.items()
        ]
        buses = np.concatenate([linear.load_bus, np.arange(len(linear.bus)), linear.der_bus, linear.capacitor_bus])
        kva = np.concatenate(
            [linear.load_kva * factors[:, None], linear.losses(snapshot), linear.der_kva, linear.capacitor_kva]
        )
        scalers = np.concatenate([load_scalers, by_zone[linear.bus_zone], der_scalers, capacitor_scalers]).astype(
            np.intp
        )
        counts = (scalers >= 0) & kva.any(axis=1)
        self._demand_bus, self._demand_kva, self._demand_scaler = buses[counts], kva[counts], scalers[counts]

    def _power_balance(self) -> None:
        """Flows exist only on links that can feed either way. Everything else follows from the tree it hangs in."""
        linear, scope = self._linear, self.scope
        region = {block: block for block in scope.blocks}
        for link, child in reversed(scope.dead_ends.items()):
            region[child] = region[sum(scope.ends(link)) - child]
        heads = sorted(set(region.values()) - {SUPPLY})
        starts = [linear.bus[name] for name in scope.fixed if name in linear.bus]
        starts += [linear.bus[self._network.zones[scope.blocks[head].zones[0]].name] for head in heads]
        self._forest = linear.forest([*scope.fixed, *(link.devices[0] for link in scope.dead_ends)], starts)
        totals = np.zeros((len(self._scalers), 3), dtype=complex)
        np.add.at(totals, self._demand_scaler, self._demand_kva)
        parts = totals.view(float)  # kW and kvar of each phase in turn
        regions = np.array([region[block] for block in self._scaler_block])
        movable = parts[regions != SUPPLY]
        drawn, given = movable.clip(min=0).sum(axis=0), -movable.clip(max=0).sum(axis=0)
        self.flows = {link: self._link_flows(link, drawn, given) for link in scope.links if link not in scope.dead_ends}
        for head in heads:
            members = np.flatnonzero(regions == head).tolist()
            ports = [
                (1.0 if scope.ends(link)[0] == head else -1.0, flows)
                for link, flows in self.flows.items()
                if head in scope.ends(link)
            ]
            for part in range(6):
                terms = [
                    (float(parts[member, part]), self._scalers[member]) for member in members if parts[member, part]
                ]
                self.require(terms + [(sign, flows[part]) for sign, flows in ports], at_least=0, at_most=0)

    def _link_flows(self, link: Link, drawn: Floats, given: Floats) -> list[Variable]:
        """Positive from the link's first end to its second, and zero unless the link is used."""
        flows, second = [], self.scope.ends(link)[1]
        for most, least in zip(drawn.tolist(), given.tolist(), strict=True):
            reach = [(most, least) if arc.child == second else (least, most) for arc in self.arcs_of[link]]
            flow = self.variable(-max((back for _, back in reach), default=0), max((on for on, _ in reach), default=0))
            pairs = list(zip(reach, self.arcs_of[link], strict=True))
            if flow.ub:
                self.require([(1, flow), *((-on, arc.used) for (on, _), arc in pairs if on)], at_most=0)
            if flow.lb:
                self.require([(1, flow), *((back, arc.used) for (_, back), arc in pairs if back)], at_least=0)
            flows.append(flow)
        return flows

    def terms_for(self, weights: Complexes) -> Terms:
        """Re(sum(weights * flows)) over all edges, in the model's variables."""
        at_bus = self._forest.path_sums(weights)
        effects = (at_bus[self._demand_bus] * self._demand_kva).real.sum(axis=1)
        totals = np.bincount(self._demand_scaler, effects, len(self._scalers))
        terms = list(zip(totals.tolist(), self._scalers, strict=True))
        for link, flows in self.flows.items():
            edge = self._linear.edge[link.devices[0]]
            first, second = self._linear.ends[edge]
            terms += zip(
                (at_bus[first] - at_bus[second] + weights[edge]).conj().view(float).tolist(), flows, strict=True
            )
        return [term for term in terms if abs(term[0]) > _NEGLIGIBLE]

    def paths(self) -> Complexes:
        """Equal for two edges if the same links with flow variables lie beyond them."""
        linear = self._linear
        ports = sorted({bus for link in self.flows for bus in linear.ends[linear.edge[link.devices[0]]]})
        return self._forest.fingerprints(ports)

    def solved_flows(self) -> Complexes:
        """Every edge's flow in the loaded solution."""
        demand = np.zeros((len(self._linear.bus), 3), dtype=complex)
        np.add.at(demand, self._demand_bus, self._demand_kva * values(self._scalers)[self._demand_scaler, None])
        through = {
            self._linear.edge[link.devices[0]]: values(flows).view(complex) for link, flows in self.flows.items()
        }
        for edge, kva in through.items():
            demand[self._linear.ends[edge][0]] += kva
            demand[self._linear.ends[edge][1]] -= kva
        flows = self._forest.flows(demand)
        for edge, kva in through.items():
            flows[edge] = kva
        return flows


def values(variables: Sequence[Variable]) -> Floats:
    """A variable that no row mentions has no value, and stands at its lower bound or zero."""
    return np.array(
        [max(variable.lb, 0.0) if variable.value is None else variable.value for variable in variables], float
    )
