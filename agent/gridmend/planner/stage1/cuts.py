"""What Stage 1's MILP learns from a choice that fails in AC power flow or in Stage 2."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gridmend.grid.limits import Gap, Reading
from gridmend.planner.arcs import Arc, path_to
from gridmend.planner.backfeeding import backfeeding_arcs
from gridmend.planner.linear.flow import Gradient, LinearFlow, loading_gradient, worst_of_each
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.milp import Terms, Variable
from gridmend.planner.scope import SUPPLY
from gridmend.planner.stage1.choice import Choice
from gridmend.planner.stage1.flows import Flows
from gridmend.planner.stage1.model import TopologyModel
from gridmend.planner.stage1.ratings import Ratings
from gridmend.planner.stage1.voltages import Voltages
from gridmend.planner.target import Shortfall
from gridmend.planner.verify.verifier import OVERSHOOT, Verifier

_MEASURED_PU = 0.003  # losses explain an error up to this size; a larger one comes of local controls
_CORRECTED_NODES = 3
_EXACT_CUTS = 4
_RATIONS = (0.85, 0.5)


class Cuts:
    """A cut is a *guess* if it may also rule out safe states."""

    def __init__(self, linear: LinearNetwork, verifier: Verifier, milp: TopologyModel, flows: Flows) -> None:
        self._linear, self._network, self._table = linear, linear.network, linear.table
        self._verifier, self._milp, self._flows, self._start = verifier, milp, flows, milp.arcs.settled
        self.ratings = Ratings(linear, verifier, milp, flows)
        self.voltages = Voltages(linear, verifier, milp, flows)
        self.has_guessed = False
        self._backfeeding = backfeeding_arcs(linear, milp.arcs)
        self._shortfalls = 0
        self._rationed: Counter[frozenset[Arc]] = Counter()
        self._unexplained: Counter[Arc] = Counter()
        self._has_solved: set[Arc] = set()

    # From AC power flow

    def tighten(self, choice: Choice, reading: Reading) -> bool:
        """Corrects the limits that this reading breaks. True if that changes what Stage 1 may choose."""
        if reading.converged:
            self._has_solved.update(choice.feeding.values())
        if self._protection_reach(choice, reading.gaps) or self._blames_backfeeding(choice):
            return True
        if not np.isfinite(reading.stress).any():  # perhaps for want of voltage
            return self.voltages.watch([self.voltages.lowest_in(choice.state)])
        excess = reading.stress - self._verifier.allowed
        broken = worst_of_each(self._linear, excess, self.ratings.paths)
        voltages = [limit for limit in broken if self._table.is_voltage[limit]]
        # While some voltages are too low, the high ones are mostly the controls' answer to that.
        low = [limit for limit in voltages if self._table.limits[limit].kind == "low voltage"]
        # Currents measured at a wrong voltage say little about the currents at a right one, so voltages go first.
        if voltages and self._correct_voltages(choice, {limit: excess[limit] for limit in low or voltages}):
            return True
        ratings = [limit for limit in broken if limit not in voltages]
        sensitive = [limit for limit in ratings if not self.ratings.has_row_for(limit)]
        for limit in sensitive:
            self._sensitive_group(choice, reading, limit)
        others = [limit for limit in ratings if limit not in sensitive]
        return self.ratings.tighten(choice.flows, reading, others) or bool(sensitive)

    def _ways_to(self, choice: Choice, gaps: Iterable[Gap]) -> list[list[Arc]]:
        """The arcs that feed each gap's block, less those ways that lead through another of them."""
        blocks = {self._milp.scope.block_of.get(gap.zone) for gap in gaps}
        ways = (list(path_to(choice.feeding, block)) for block in choice.feeding if block in blocks)
        return [way for way in ways if blocks.isdisjoint(arc.child for arc in way[1:])]

    def _protection_reach(self, choice: Choice, gaps: Iterable[Gap]) -> bool:
        """Fault current depends only on the way from the source, so no state may feed that block that way."""
        present = self._milp.arcs.present
        ways = [way for way in self._ways_to(choice, gaps) if any(present.get(arc.child) != arc for arc in way)]
        for way in ways:
            self._milp.forbid(way)
        return bool(ways)

    def _sensitive_group(self, choice: Choice, reading: Reading, limit: int) -> None:
        """While it feeds what its roomiest group would not see, a relay carries only what this group allows."""
        relay, rule = self._network.relays[self._table.limits[limit].subject], self._verifier.protection
        roomy = replace(choice.state, groups={**reading.groups, relay.name: relay.roomiest_group})
        ways = self._ways_to(choice, rule.gaps(roomy) if rule else ())
        self.has_guessed |= len(relay.groups) > 2 or not ways
        gradient = loading_gradient(self._linear, self._start, choice.flows, limit)
        allowed_share = (1 + self._verifier.allowed[limit]) / (1 + reading.stress[limit])
        most = gradient.along(choice.flows) * allowed_share - OVERSHOOT
        for way in ways or [[]]:
            self._require_if([self._milp.used[arc] for arc in way], [], self._flows.terms_for(gradient.weights), most)

    def _blames_backfeeding(self, choice: Choice) -> bool:
        if is_to_blame := not self._backfeeding.isdisjoint(choice.feeding.values()):
            self.forbid_backfeeding()
        return is_to_blame

    def forbid_backfeeding(self) -> None:
        self.has_guessed = True
        for arc in filter(self._backfeeding.__contains__, self._milp.used):
            self._milp.forbid([arc])

    def _correct_voltages(self, choice: Choice, excesses: Mapping[int, float]) -> bool:
        phase_count = len(self.voltages.phases)
        self.voltages.watch(excesses)
        # New variables account for a plain drop, but not for what local controls make of it.
        is_plain = len(self.voltages.phases) > phase_count and not self._network.regulators
        return is_plain or self._lower(choice, excesses) or len(self.voltages.phases) > phase_count

    def _lower(self, choice: Choice, excesses: Mapping[int, float]) -> bool:
        flow, taps = LinearFlow(self._linear, choice.state), self._verifier.flow.control_state().taps
        added = [
            self._residual_voltage(choice, limit, flow.gradient(limit, taps), float(excess))
            for limit, excess in list(excesses.items())[:_CORRECTED_NODES]
        ]
        return any(added)

    def _residual_voltage(self, choice: Choice, limit: int, gradient: Gradient, excess: float) -> bool:
        """The model's error at one node, which holds only while that is fed and regulated in the same way."""
        milp, block = self._milp, self._milp.scope.block_of.get(int(self._table.zones[limit]))
        if block is None or block not in (SUPPLY, *choice.feeding):
            return False
        path = list(path_to(choice.feeding, block))
        taps = {name: per_step for name, per_step in gradient.taps.items() if name in milp.taps}
        here = gradient.along(choice.flows) + sum(per_step * choice.settings[name] for name, per_step in taps.items())
        # Far from a limit the gradient is too flat, so a cut takes only half of a large excess.
        most = here - min(excess, (_MEASURED_PU + excess) / 2) - OVERSHOOT / 5
        if all(milp.arcs.present.get(arc.child) == arc for arc in path):
            idle = gradient.along(self.ratings.idle_flows)
            idle += sum(per_step * milp.taps[name].present for name, per_step in taps.items())
            if most < idle:  # that would forbid leaving things as they are, so the gradient explains it only in part
                most = (here + idle) / 2
                if here - most < OVERSHOOT:
                    return False
        self.has_guessed |= excess > _MEASURED_PU or bool(gradient.following)
        overridden = [
            name for name in taps if self._network.regulators[name].control and name not in self._start.commanded
        ]
        self._require_if(
            [*(milp.taps[name].commanded for name in overridden), *(milp.used[arc] for arc in path)],
            [milp.taps[name].commanded for name in gradient.following if name in milp.taps],
            self._flows.terms_for(gradient.weights) + [(step, milp.taps[name].value) for name, step in taps.items()],
            most,
        )
        return True

    def _require_if(self, on: Iterable[Variable], off: Iterable[Variable], terms: Terms, most: float) -> None:
        """`terms` add up to at most `most` whenever all of `on` are 1 and all of `off` are 0."""
        relief = max(sum(factor * (variable.ub if factor > 0 else variable.lb) for factor, variable in terms) - most, 0)
        switched = [(relief, variable) for variable in on]
        undone = [(-relief, variable) for variable in off]
        self._milp.require([*terms, *switched, *undone, (0.0, self._milp.one)], at_most=most + relief * len(switched))

    # From Stage 2

    def sagged(self, choice: Choice, reading: Reading) -> bool:
        """For a state on the way to this choice, whose voltage sagged further than the final one's."""
        if reading.gaps:
            return False
        shortfall = (reading.stress - self._verifier.allowed)[: len(self._table.nodes)]
        low = worst_of_each(self._linear, shortfall, self.ratings.paths)
        self.has_guessed = True
        return self._lower(choice, {limit: shortfall[limit] for limit in low})

    def make_room(self, choice: Choice, shortfall: Shortfall) -> bool:
        """Rules out the cold load that did not fit. True if that rules the choice out."""
        if self._table.is_voltage[shortfall.limit]:
            self._verifier.probe(choice.state)  # for its taps
            self.has_guessed = True
            return self._lower(choice, {shortfall.limit: shortfall.lack})
        self._shortfalls += 1
        # Blunter, since it binds whatever loads come, but it ends the search sooner.
        if self._shortfalls > _EXACT_CUTS and self.ratings.has_row_for(shortfall.limit):
            self.has_guessed = True
            return self.ratings.reserve(choice.flows, shortfall.limit, shortfall.lack)
        self._cut_combination(choice, shortfall)
        return True

    def _cut_combination(self, choice: Choice, shortfall: Shortfall) -> None:
        """These loads share the limit again only if healthy load makes way. Shedding smaller ones would not help."""
        milp, linear = self._milp, self._linear
        blocks = {milp.scope.block_of[self._network.loads[load].zone] for load in shortfall.loads}
        arcs = dict.fromkeys(arc for block in sorted(blocks) for arc in path_to(choice.feeding, block))
        together = [milp.used[arc] for arc in arcs]
        together += [milp.pickups[load] for load in shortfall.loads if load in milp.pickups]
        milp.whole.update(shortfall.loads)
        gradient = loading_gradient(linear, self._start, choice.flows, shortfall.limit)
        most = gradient.along(choice.flows) - shortfall.lack - OVERSHOOT
        effects = LinearFlow(linear, choice.state).load_effects(gradient) * self._network.site.cold_load.settled
        terms = self._flows.terms_for(gradient.weights)
        for load, picked in milp.pickups.items():
            if load not in shortfall.loads and (effect := float(effects[linear.demand.number[load]])) > 0:
                terms.append((-effect, picked))
                most -= effect * (load not in choice.state.dark_since)
        self._require_if(together, [], terms, most)

    def discourage(self, choice: Choice, device: str | None) -> bool:
        """For a failure that no limit explains. Restricts the device whose step failed, or else what is new."""
        self.has_guessed = True
        suspects = [device] if device else sorted(choice.state.commanded - self._start.commanded)
        if self._blames_backfeeding(choice) or any(self._restrict(choice, suspect) for suspect in suspects):
            return True
        closings = [arc for arc in choice.feeding.values() if not arc.link.closed]
        ties = [arc for arc in closings if not self._milp.arcs.is_usual(arc)] or closings
        # A tie that has been in such a failure before, and never in a state that solved, is blamed alone.
        repeaters = [arc for arc in ties if self._unexplained[arc] and arc not in self._has_solved]
        self._unexplained.update(ties)
        if ties:
            self._ration(choice, [max(repeaters, key=self._unexplained.__getitem__)] if repeaters else ties)
        return bool(ties)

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
        arc = next((arc for arc in choice.feeding.values() if arc.link == link and not arc.link.closed), None)
        if arc:
            self._ration(choice, [arc])
        return arc is not None

    def _ration(self, choice: Choice, arcs: Sequence[Arc]) -> None:
        """Each time that these arcs fail together, allows less load through them, and at last forbids them."""
        weights = np.zeros_like(choice.flows)
        for arc in arcs:
            weights[self._linear.edge[arc.device]] = 1 if arc.end else -1
        carried_kw, tries = Gradient(weights).along(choice.flows), self._rationed[frozenset(arcs)]
        self._rationed[frozenset(arcs)] += 1
        if tries < len(_RATIONS) and carried_kw > 1:
            used = [self._milp.used[arc] for arc in arcs]
            self._require_if(used, [], self._flows.terms_for(weights), _RATIONS[tries] * carried_kw)
        else:
            self._milp.forbid(arcs)
