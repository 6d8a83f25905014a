"""The limits in Stage 1's MILP. Each is added only once a solution breaks it, and corrected by AC power flow."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from gridmend.grid.limits import Flags, Floats, Reading
from gridmend.grid.snapshot import Snapshot
from gridmend.planner.linear.flow import Gradient, LinearFlow, loading_gradient, loadings, worst_of_each
from gridmend.planner.linear.forest import Complexes
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.milp import Terms, Variable
from gridmend.planner.scope import SUPPLY
from gridmend.planner.stage1.choice import Choice, Shortfall
from gridmend.planner.stage1.flows import Flows
from gridmend.planner.stage1.model import TopologyModel
from gridmend.planner.stage1.routes import Arc
from gridmend.planner.verify.verifier import OVERSHOOT, Verifier

_LIKELY_TO_BIND = 0.6  # a rating loaded this far before the plan is given its rows at once
_HOPELESS = 1.1  # no correction by AC power flow loosens a rating this much
_NEARLY_BROKEN = -0.1
_VOLTAGE_ROWS_A_ROUND = 9
_TRUSTED_PU = 0.002  # a row made further than this beyond its limit takes only part of the excess, and is refined later
_TRUSTED_SHARE = 0.5
_REGULATOR_RANGE_PU = 0.1
_EXACT_CUTS = 4
_RATIONS = (0.85, 0.5)


class Cuts:
    def __init__(
        self, linear: LinearNetwork, verifier: Verifier, milp: TopologyModel, flows: Flows, settled: Snapshot
    ) -> None:
        """`settled` is the present state once its cold load has decayed."""
        self._linear, self._network, self._table = linear, linear.network, linear.table
        self._verifier, self._milp, self._start = verifier, milp, settled
        self._first = self._table.overloads.start  # the ratings are numbered from here in the limit table
        self._flows, self._paths = flows, flows.paths()
        self._idle_flows = LinearFlow(linear, settled).flows
        self._idle = loadings(linear, settled, self._idle_flows)
        present = loadings(linear, settled, LinearFlow(linear, verifier.start).flows) if settled.pickups else self._idle
        self._true_per_linear = _ratios(verifier.reading.stress[self._first :] + 1, present)
        self._reserve = np.zeros_like(self._idle)
        self._room: dict[int, Variable] = {}
        self._shortfalls = 0
        self._rationed: Counter[str] = Counter()
        self.limits: dict[int, None] = {}  # all that a solution has come up against, in order
        self._island_energy()
        likely = self._worst_ratings(self._idle - self._caps(), _LIKELY_TO_BIND - 1)
        self._add_ratings([limit for limit in likely if self._is_shared(limit)], self._idle_flows)
        units = [
            limit
            for limit in range(self._table.overloads.stop, len(self._table.limits))
            if self._table.limits[limit].kind == "active overload"
        ]
        self._add_ratings(units, self._idle_flows)

    # Ratings

    def _caps(self) -> Floats:
        """The linear loading that each rating allows. Leaving things as they are is always allowed."""
        true_caps = 1 + self._verifier.allowed[self._first :] - self._reserve
        caps: Floats = np.maximum(true_caps / self._true_per_linear, self._idle + 1e-6)
        return caps

    def _is_shared(self, limit: int) -> bool:
        row = limit - self._first
        return row < len(self._linear.branch_edge) and abs(self._paths[self._linear.branch_edge[row], 0]) > 1e-6

    def _worst_ratings(self, excess: Floats, above: float) -> list[int]:
        return worst_of_each(self._linear, np.append(np.full(self._first, -np.inf), excess), self._paths, above)

    def screen(self, flows: Complexes) -> bool:
        """Adds the ratings that these linear flows break. True if they broke any."""
        excess = loadings(self._linear, self._start, flows) - self._caps()
        if excess.max(initial=0.0) <= 2 * OVERSHOOT:
            return False
        near = self._worst_ratings(excess, _NEARLY_BROKEN)
        broken = [limit for limit in near if excess[limit - self._first] > 0]
        self.limits |= dict.fromkeys(broken)
        self._add_ratings(broken + [limit for limit in near if limit not in broken and limit not in self._room], flows)
        return True

    def _add_ratings(self, limits: Iterable[int], flows: Complexes) -> None:
        caps = self._caps()
        for limit in limits:
            if is_new := limit not in self._room:
                self._room[limit] = self._milp.variable(0, None)
            is_branch = self._table.limits[limit].kind == "overload"
            phases = np.flatnonzero(self._linear.branch_per_kva[limit - self._first]).tolist() if is_branch else [None]
            for phase in phases:
                gradient = loading_gradient(self._linear, self._start, flows, limit, phase)
                terms = self._flows.terms_for(gradient.weights)
                self._milp.require([*terms, (-1, self._room[limit])], at_most=0)
                if is_new:
                    self._milp.close_routes_over(terms, _HOPELESS * caps[limit - self._first])
        for limit, room in self._room.items():
            room.bounds = (float(caps[limit - self._first]),) * 2

    def _through(self, device: str, sign: int = 1) -> Gradient:
        """The kW that a switch or unit carries."""
        gradient = Gradient(np.zeros_like(self._idle_flows))
        gradient.weights[self._linear.edge[device]] = sign
        return gradient

    def _island_energy(self) -> None:
        """A storage-fed island must last `island_hours`, the extra energy of its cold load included."""
        site, curve = self._network.site, self._network.site.cold_load
        cold_hours = (curve.peak / curve.settled - 1) * (curve.hold_s + curve.decay_s) / 3600
        for name, former in self._network.formers.items():
            if (energy_kwh := self._start.energy_kwh.get(name, former.energy_kwh)) is not None:
                output = self._through(name)
                most_kw = max(
                    energy_kwh / (site.policy.island_hours + cold_hours), output.along(self._idle_flows) + 1e-3
                )
                if terms := self._flows.terms_for(output.weights):
                    self._milp.require(terms, at_most=most_kw)

    # From AC power flow

    def tighten(self, choice: Choice, reading: Reading) -> bool:
        """Corrects the limits that this reading breaks by the measured error. True if that rules the choice out."""
        if not np.isfinite(reading.stress).any():
            return self._tighten_collapsed(choice)
        excess = reading.stress - self._verifier.allowed
        broken = worst_of_each(self._linear, excess, self._paths)
        if not broken:
            return False
        self.limits |= dict.fromkeys(broken)
        voltages = [limit for limit in broken if limit < self._first]
        # While some voltages are too low, the high ones are mostly the controls' answer to that.
        low = [limit for limit in voltages if self._table.limits[limit].kind == "low voltage"]
        if voltages:
            # Currents measured at a wrong voltage say little about the currents at a right one.
            is_ruled_out = self._add_voltages(
                choice, {limit: excess[limit] for limit in (low or voltages)[:_VOLTAGE_ROWS_A_ROUND]}
            )
            if is_ruled_out or len(voltages) == len(broken):
                return is_ruled_out
        linear, measured, is_near = self._measure(choice, reading)
        self._true_per_linear[is_near] = np.maximum(measured, self._true_per_linear)[is_near]
        ratings = [limit for limit in broken if limit >= self._first]
        self._add_ratings(ratings, choice.flows)
        return bool((linear > self._caps())[[limit - self._first for limit in ratings]].any())

    def tighten_voltages(self, choice: Choice, reading: Reading) -> bool:
        """For a state on the way to this choice, whose voltage sagged further than the final one's."""
        shortfall = (reading.stress - self._verifier.allowed)[: len(self._table.nodes)]
        low = worst_of_each(self._linear, shortfall, self._paths)[:_VOLTAGE_ROWS_A_ROUND]
        fed = [
            limit
            for limit in low
            if self._milp.scope.block_of[int(self._table.zones[limit])] in (SUPPLY, *choice.routes)
        ]
        return self._add_voltages(choice, {limit: shortfall[limit] for limit in fed})

    def loosen(self, choice: Choice, reading: Reading) -> bool:
        """Takes back what the linear model overstates in this safe state. True if that frees enough to matter."""
        before = self._caps()
        _, measured, is_near = self._measure(choice, reading)
        self._true_per_linear[is_near] = measured[is_near]
        self._add_ratings([], choice.flows)
        gains = (self._caps() - before)[[limit - self._first for limit in self._room]]
        return bool(gains.max(initial=0.0) > 4 * OVERSHOOT)

    def _measure(self, choice: Choice, reading: Reading) -> tuple[Floats, Floats, Flags]:
        """The linear loadings, the true loading for each unit of them, and which are near enough to their limits."""
        linear, true = loadings(self._linear, self._start, choice.flows), reading.stress[self._first :] + 1
        is_near = np.maximum(linear / self._caps(), true) > 1 + _NEARLY_BROKEN
        return linear, _ratios(true, linear) * (1 + OVERSHOOT), is_near

    def _tighten_collapsed(self, choice: Choice) -> bool:
        """AC has no solution, so the linear model must say whether that is for want of voltage."""
        linear, controls = self._linear, self._verifier.controls
        volts_pu, _ = LinearFlow(linear, choice.state).solve(dict.fromkeys(controls.taps, 0), controls.capacitors)
        lowest_pu = self._network.site.limits.voltage_min_pu - 2 * _REGULATOR_RANGE_PU
        shortfall = lowest_pu - volts_pu[linear.node_bus, linear.node_phase]
        low = worst_of_each(linear, shortfall - self._verifier.allowed[: len(shortfall)], self._paths)
        return self._add_voltages(choice, {limit: shortfall[limit] for limit in low[:_VOLTAGE_ROWS_A_ROUND]})

    def _add_voltages(self, choice: Choice, excesses: Mapping[int, float]) -> bool:
        if not excesses:
            return False
        flow, taps = LinearFlow(self._linear, choice.state), self._verifier.flow.control_state().taps
        added = [
            self._add_voltage(choice, limit, flow.gradient(limit, taps), float(excess))
            for limit, excess in excesses.items()
        ]
        return any(added)

    def _add_voltage(self, choice: Choice, limit: int, gradient: Gradient, excess: float) -> bool:
        """The row is linearised at this choice, and holds only while its node is fed and regulated the same way."""
        milp = self._milp
        route = choice.routes.get(milp.scope.block_of[int(self._table.zones[limit])])
        taps = {name: per_step for name, per_step in gradient.taps.items() if name in milp.taps}
        here = gradient.along(choice.flows) + sum(per_step * choice.settings[name] for name, per_step in taps.items())
        most = here - min(excess, _TRUSTED_PU + _TRUSTED_SHARE * (excess - _TRUSTED_PU)) - OVERSHOOT
        if np.isfinite(self._verifier.reading.stress[limit]) and (
            not route or milp.present_feeds.issuperset(route.arcs)
        ):
            idle = gradient.along(self._idle_flows) + sum(
                per_step * milp.taps[name].present for name, per_step in taps.items()
            )
            if most < idle:  # that would forbid leaving things as they are, so the gradient explains it only in part
                most = (here + idle) / 2
                if here - most < OVERSHOOT:
                    return False
        overridden = [
            name for name in taps if self._network.regulators[name].control and name not in self._start.commanded
        ]
        on = [milp.taps[name].commanded for name in overridden] + ([milp.routes[route]] if route else [])
        off = [milp.taps[name].commanded for name in gradient.following if name in milp.taps]
        self._require_if(on, off, replace(gradient, taps=taps), most)
        return True

    def _require_if(self, on: list[Variable], off: list[Variable], gradient: Gradient, most: float) -> None:
        """What the gradient measures is at most `most` whenever all of `on` are 1 and all of `off` are 0."""
        taps: Terms = [(per_step, self._milp.taps[name].value) for name, per_step in gradient.taps.items()]
        highest = self._flows.highest(gradient.weights) + sum(
            abs(per_step) * (tap.ub - tap.lb) for per_step, tap in taps
        )
        relief = max(highest - most, 0.0)
        switched = [(relief, variable) for variable in on] + [(-relief, variable) for variable in off]
        terms = [*self._flows.terms_for(gradient.weights), *taps, *switched, (0.0, self._milp.one)]
        self._milp.require(terms, at_most=most + relief * len(on))

    # From Stage 2

    def make_room(self, choice: Choice, shortfall: Shortfall) -> bool:
        """Rules out the cold load that did not fit. True if that rules the choice out."""
        self.limits[shortfall.limit] = None
        if shortfall.limit < self._first:
            self._verifier.probe(choice.state)  # for its taps
            return self._add_voltages(choice, {shortfall.limit: shortfall.lack})
        self._shortfalls += 1
        if self._shortfalls > _EXACT_CUTS:
            return self._reserve_headroom(choice, shortfall.limit, shortfall.lack)
        self._cut_combination(choice, shortfall)
        return True

    def _cut_combination(self, choice: Choice, shortfall: Shortfall) -> None:
        """These loads share the limit again only if healthy load makes way. Shedding smaller ones would not help."""
        milp, loads = self._milp, self._network.loads
        blocks = {milp.scope.block_of[loads[load].zone] for load in shortfall.loads} - {SUPPLY}
        together = [milp.routes[choice.routes[block]] for block in sorted(blocks)]
        together += [milp.pickups[load] for load in shortfall.loads if load in milp.pickups]
        milp.whole.update(shortfall.loads)
        gradient = loading_gradient(self._linear, self._start, choice.flows, shortfall.limit)
        healthy = {id(milp.routes[route]): route for route in milp.routes if milp.scope.blocks[route.arc.child].is_live}
        terms = [term for term in self._flows.terms_for(gradient.weights) if id(term[1]) in healthy]
        chosen = set(choice.routes.values())
        most = sum(factor for factor, variable in terms if healthy[id(variable)] in chosen) - shortfall.lack - OVERSHOOT
        relief = max(self._flows.highest(gradient.weights) - most, 1.0)
        milp.require(
            [*terms, *((relief, variable) for variable in together), (0.0, milp.one)],
            at_most=most + relief * len(together),
        )

    def _reserve_headroom(self, choice: Choice, limit: int, shortfall: float) -> bool:
        """Blunter than a cut, since it binds whatever loads come, but it ends the search sooner."""
        row = limit - self._first
        loading = loadings(self._linear, self._start, choice.flows)[row]
        kept = 1 + self._verifier.allowed[limit] - loading * self._true_per_linear[row]
        self._reserve[row] = kept + shortfall + 3 * OVERSHOOT
        self._add_ratings([limit], choice.flows)
        return bool(loading > self._caps()[row])

    def discourage(self, choice: Choice, device: str | None) -> bool:
        """Rules out the choice's use of the device whose step failed, or else of one of its ties."""
        if device is not None and self._restrict(choice, device):
            return True
        closings = [route.arc for route in choice.routes.values() if not route.arc.link.closed]
        if closings:
            self._ration(choice, min(closings, key=lambda arc: self._rationed[arc.link.devices[0]]))
        return bool(closings)

    def _restrict(self, choice: Choice, device: str) -> bool:
        milp = self._milp
        if setting := milp.taps.get(device) or milp.capacitors.get(device):
            travel = choice.settings[device] - setting.present
            if abs(travel) <= 1:
                setting.commanded.setub(0)
            else:
                (setting.value.setub if travel > 0 else setting.value.setlb)(setting.present + int(0.75 * travel))
            return True
        link = next((link for link in milp.scope.links if device in link.devices), None)
        if link and link.closed and milp.scope.blocks[milp.scope.ends(link)[1]].is_live:
            milp.require([(1, milp.one), *((-1, used) for used in milp.use_of(link))], at_most=0)
            return True
        arc = next(
            (route.arc for route in choice.routes.values() if route.arc.link == link and not route.arc.link.closed),
            None,
        )
        if arc:
            self._ration(choice, arc)
        return arc is not None

    def _ration(self, choice: Choice, arc: Arc) -> None:
        """Allows less load through an arc each time that it fails, and at last none."""
        device = arc.link.devices[0]
        carried = self._through(device, 1 if arc.child == self._milp.scope.ends(arc.link)[1] else -1)
        carried_kw, tries = carried.along(choice.flows), self._rationed[device]
        self._rationed[device] += 1
        if tries < len(_RATIONS) and carried_kw > 1:
            self._require_if([self._milp.arcs[arc]], [], carried, _RATIONS[tries] * carried_kw)
        else:
            self._milp.require([(1, self._milp.arcs[arc])], at_most=0)


def _ratios(true: Floats, linear: Floats) -> Floats:
    """True loading for each unit of linear loading, where there is enough of it to tell."""
    telling = np.isfinite(true) & (linear > 0.3)
    return np.where(telling, np.maximum(true, 0.0) / np.where(telling, linear, 1.0), 1.0).clip(min=0.5)
