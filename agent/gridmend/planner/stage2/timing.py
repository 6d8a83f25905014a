"""Stage 2's timing MILP: which loads and zones to hold back under cold load, and in what order to pick them up."""

from dataclasses import dataclass

import numpy as np
from pyomo.core import Binary, ConcreteModel, ConstraintList, Objective, UnitInterval, Var

from gridmend.grid.limits import Flags, Floats
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Pickup
from gridmend.planner.milp import Deadline, Solver, weighted_sum
from gridmend.planner.objective import PlanObjective
from gridmend.planner.stage2.backward_pass import BackwardPass
from gridmend.planner.stage2.changes import Changes
from gridmend.planner.stage2.headroom import LONGEST_DECAYS, Headroom
from gridmend.planner.stage2.pickup_units import Units
from gridmend.planner.target import Shortfall

_WAVES = ((0, 0.0), (1, 0.7), (2, 1.7), (3, 3.5))  # each wave's delay, in holds and in time constants
_TIMED_UNITS = 30  # the largest; a smaller one comes on with its parent
_WHOLE_UNITS = 8  # the largest; the others may be split among waves, which is enough to order them
_WHOLE = 0.999
_GAP = 0.05
_MAX_NODES = 8


@dataclass(frozen=True)
class Staging:
    held: tuple[str, ...] = ()  # the devices that close after the first wave, in order
    dropped: tuple[str, ...] = ()  # those whose load never fits
    split: tuple[str, ...] = ()  # those that close within the first wave, so that a setting can change in between


class Timing:
    def __init__(
        self, network: Network, changes: Changes, headroom: Headroom, objective: PlanObjective, first_s: float
    ) -> None:
        self._start, self._headroom, self._first_s = changes.start, headroom, first_s
        self._step_s, self._operation = network.site.policy.step_s, objective.operation
        self._units = Units(network, changes, headroom.loads, objective)

    def shortfall(self) -> Shortfall | None:
        return BackwardPass(self._units, self._headroom, self._first_s).shortfall

    def solve(self, deadline: Deadline | None) -> Staging:
        """The backward pass settles what is restored and what goes last. Given a deadline, the MILP times the rest."""
        units, backward = self._units, BackwardPass(self._units, self._headroom, self._first_s)
        order = backward.order
        if deadline and len(order) > len(backward.tail):
            included = ~units.at_or_beyond(backward.tail + backward.dropped)
            waves = _Waves(units, included, backward.effects, self._headroom, self._first_s)
            if (timed := waves.solve(self._step_s, self._operation, deadline)) is not None:
                order = min(timed + backward.tail, order, key=lambda held: self._cost(held, backward.dropped))
        return Staging(units.devices(order), units.devices(backward.dropped))

    def halving_switches(self) -> tuple[str, ...]:
        """The closed switches that hold back part of the dark load, the nearest to half of it first."""
        units = self._units
        shares = units.beyond @ units.values / (units.values.sum() or 1.0)
        parts = [
            number
            for number, unit in enumerate(units.all)
            if unit.is_closed and units.may_hold[number] and 0 < shares[number] < 1
        ]
        return units.devices(sorted(parts, key=lambda unit: abs(shares[unit] - 0.5)))

    def _cost(self, held: list[int], dropped: list[int]) -> tuple[float, float]:
        """The weighted load that an order cannot pick up, then the weighted energy that it leaves unserved."""
        start, units, headroom = self._start, self._units, self._headroom
        first_s = self._first_s + self._step_s * sum(units.all[unit].is_closed for unit in held)
        pickups, lost, energy = dict(start.pickups), 0.0, 0.0
        done: list[tuple[list[str], float]] = []
        for turn, group in enumerate([np.ones(len(units.all), dtype=bool), *units.beyond[held]]):
            members = group & ~units.at_or_beyond(held[turn:] + dropped)
            loads = units.loads(members)
            after_s = next((at_s for rival, at_s in done[::-1] if headroom.compete(rival, loads)), first_s)
            at_s = headroom.earliest_s(loads, pickups, after_s + self._step_s) if turn else first_s
            if at_s is None:
                lost += units.values[members].sum()
                continue
            done.append((loads, at_s))
            pickups |= {load: Pickup(at_s, at_s - start.dark_since[load]) for load in loads}
            energy += units.values[members].sum() * (at_s - start.now_s)
        return lost, energy + len(held) * 2 * self._operation * (headroom.curve.hold_s + headroom.curve.decay_s)


class _Waves:
    """`on[unit, wave]` is 1 if the unit has been picked up by that wave."""

    def __init__(self, units: Units, included: Flags, effects: Floats, headroom: Headroom, first_s: float) -> None:
        self._units, self._headroom, curve = units, headroom, headroom.curve
        self._times_s = np.array([first_s + holds * curve.hold_s + decays * curve.decay_s for holds, decays in _WAVES])
        self._beyond_values = (units.beyond & included) @ units.values
        self._parents = self._timed_units(included)
        self._timed = list(self._parents)
        members = np.zeros((len(units.all), len(self._timed)))
        for unit in np.flatnonzero(included):
            if owners := np.flatnonzero(units.beyond[self._timed, unit]).tolist():
                members[unit, owners[-1]] = 1
        self._values, self._effects = units.values @ members, effects @ members
        large = {self._timed[place] for place in np.argsort(-self._values, kind="stable")[:_WHOLE_UNITS]}
        self._model = model = ConcreteModel()
        model.on = Var(self._timed, range(len(_WAVES)), domain=UnitInterval)
        for unit in large:
            for wave in range(len(_WAVES) - 1):
                model.on[unit, wave].domain = Binary
        model.held, model.rows = Var(self._timed, domain=UnitInterval), ConstraintList()
        self._pickup_order()
        self._cold_load()

    def _timed_units(self, included: Flags) -> dict[int, int | None]:
        """Each with the nearest one above it. Of units with the same load beyond them, the first will do."""
        units, size = self._units.all, self._beyond_values
        candidates = [
            number
            for number, unit in enumerate(units)
            if included[number]
            and size[number] > 0
            and (unit.parent is None or size[number] < size[unit.parent] - 1e-9)
        ]
        largest = sorted(candidates, key=lambda number: -size[number])[:_TIMED_UNITS]
        timed = [number for number in candidates if number in largest or units[number].parent is None]
        above = {
            number: [other for other in timed if other != number and self._units.beyond[other, number]]
            for number in timed
        }
        return {number: max(above[number], default=None) for number in timed}

    def _pickup_order(self) -> None:
        """Restored load stays on, nothing comes on before its parent, and what comes on later is held."""
        model = self._model
        for unit, parent in self._parents.items():
            model.on[unit, 0].setlb(int(not self._units.may_hold[unit]))
            for wave in range(len(_WAVES)):
                on, above = model.on[unit, wave], 1 if parent is None else model.on[parent, wave]
                if parent is not None:
                    model.rows.add(on <= above)
                if wave:
                    model.rows.add(model.on[unit, wave - 1] <= on)
                if parent is not None or not wave:
                    model.rows.add(above - on <= model.held[unit])

    def _cold_load(self) -> None:
        """In each wave, every earlier wave's load counts at its point on the cold-load curve."""
        room, times_s = self._headroom.left_before_pickups(self._times_s), self._times_s
        shares = self._effects / room[:, :1].clip(min=1e-9)
        factors = [self._headroom.factor(times_s[: wave + 1], now_s) for wave, now_s in enumerate(times_s)]
        for row, share in enumerate(shares):
            implied = (shares >= share).all(axis=1) & ((shares > share).any(axis=1) | (np.arange(len(shares)) < row))
            if implied.any() or share.sum() * factors[-1][row, -1] <= 1:
                continue
            for wave, by_row in enumerate(factors):
                terms = [
                    (float(step * effect), self._model.on[unit, earlier])
                    for earlier, step in enumerate(-np.diff([*by_row[row], 0.0]))
                    for unit, effect in zip(self._timed, self._effects[row], strict=True)
                    if effect
                ]
                self._model.rows.add(weighted_sum(terms) <= max(float(room[row, wave]), 0.0))

    def solve(self, step_s: float, operation_kw: float, deadline: Deadline) -> list[int] | None:
        """The units to hold, in the order of their pickups, for the least weighted energy unserved."""
        model, curve, total = self._model, self._headroom.curve, float(self._values.sum())
        spans_s = np.diff([*self._times_s, self._times_s[-1] + curve.hold_s + LONGEST_DECAYS * curve.decay_s]).tolist()
        # A hold delays the first wave by a step, and must be worth its two operations.
        hold_cost = step_s * total / 2 + 2 * operation_kw * spans_s[0]
        terms = [(hold_cost * self._units.all[unit].is_closed, model.held[unit]) for unit in self._timed]
        for unit, value in zip(self._timed, self._values.tolist(), strict=True):
            terms += [(-span_s * value, model.on[unit, wave]) for wave, span_s in enumerate(spans_s)]
        model.unserved = Objective(expr=weighted_sum(terms))
        if (
            not self._timed
            or Solver(model, deadline).solve(gap=_GAP * spans_s[0] * total, max_nodes=_MAX_NODES) is None
        ):
            return None
        wave_of = {unit: sum(1 - model.on[unit, wave].value for wave in range(len(_WAVES))) for unit in self._timed}

        def is_held(unit: int) -> bool:
            parent = self._parents[unit]
            if parent is None or model.on[parent, 0].value > _WHOLE:
                return bool(model.on[unit, 0].value <= _WHOLE)
            return bool(wave_of[unit] > wave_of[parent] + 0.5)

        return sorted(
            filter(is_held, self._timed), key=lambda unit: (round(wave_of[unit], 3), -self._beyond_values[unit])
        )
