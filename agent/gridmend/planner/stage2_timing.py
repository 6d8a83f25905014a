"""Stage 2's timing MILP: which loads and zones to hold back under cold load, and in what order to pick them up."""

from dataclasses import dataclass, field, replace

import numpy as np
from pyomo.core import Binary, ConcreteModel, ConstraintList, Objective, UnitInterval, Var

from gridmend.grid.limits import Flags, Floats
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Pickup
from gridmend.planner.changes import Changes
from gridmend.planner.choice import Shortfall
from gridmend.planner.headroom import LONGEST_DECAYS, Headroom
from gridmend.planner.milp import Deadline, Model, Solver, weighted_sum
from gridmend.planner.worth import Worth

_WAVES = ((0, 0.0), (1, 0.7), (2, 1.7), (3, 3.5))  # each wave's delay, in holds and time constants
_WHOLE_UNITS = 8  # the largest; the others may be split among waves, which is enough to order them
_ROOMY = 0.1  # of a limit's cold excess: with less room than this, the last pickups are small ones in a set order
_WHOLE = 0.999
_EASY_FIT = 0.7
_GAP = 0.05
_MAX_NODES = 8


@dataclass(eq=False)
class Unit:
    """Dark load that one switch can hold back, apart from the units beyond it."""

    device: str
    parent: "Unit | None"
    is_closed: bool  # so that holding it costs two more commands
    loads: list[str] = field(default_factory=list)
    is_urgent: bool = False  # healthy load waits on it


@dataclass(frozen=True)
class Staging:
    held: tuple[str, ...] = ()  # the devices that close after the first wave, in order
    dropped: tuple[str, ...] = ()  # those whose load never fits


@dataclass
class _Peeled:
    last_first: list[int] = field(default_factory=list)
    tail: list[int] = field(default_factory=list)  # those of them that were taken off for want of room at the end
    dropped: list[int] = field(default_factory=list)
    shortfall: Shortfall | None = None


class Timing:
    def __init__(self, network: Network, changes: Changes, headroom: Headroom, worth: Worth, first_s: float) -> None:
        self._network, self._changes, self._headroom, self._first_s = network, changes, headroom, first_s
        self._curve, self._operation = network.site.cold_load, worth.operation
        self._units = self._find_units()
        self._index = {unit: number for number, unit in enumerate(self._units)}
        self._values = np.array([sum(map(worth.of, unit.loads)) for unit in self._units])
        self._effects = np.zeros((0, len(self._units)))
        self._beyond = np.eye(len(self._units), dtype=bool)  # [u, v]: v is u or lies beyond it
        for unit in reversed(self._units):
            if unit.parent:
                self._beyond[self._index[unit.parent]] |= self._beyond[self._index[unit]]
        self._may_hold = ~(self._beyond @ np.array([unit.is_urgent for unit in self._units], dtype=bool))

    def _find_units(self) -> list[Unit]:
        """Parents first."""
        network, changes, start = self._network, self._changes, self._changes.start
        cold, units = set(self._headroom.loads), []
        unit_of: dict[int | None, Unit] = {}

        def add(device: str, parent: Unit | None) -> Unit:
            units.append(Unit(device, parent, not changes.must_close(device)))
            return units[-1]

        for zone in changes.will_be:
            feeder, above = changes.feeder_of(zone), unit_of.get(changes.parent_zone(zone))
            if zone not in changes.undisturbed:
                may_split = changes.must_close(feeder) or (zone not in changes.was and self._may_open(feeder))
                unit_of[zone] = add(feeder, above) if may_split or not above else above
            for load in network.zones[zone].loads:
                if load in cold:
                    is_switched = not start.why_inoperable(network, load)
                    (add(load, unit_of.get(zone)) if is_switched else unit_of[zone]).loads.append(load)
                elif zone in unit_of and load not in changes.end.dark_since:
                    unit_of[zone].is_urgent = True
        return units

    def _may_open(self, name: str) -> bool:
        network, start = self._network, self._changes.start
        ends = set(network.switches[name].zones)
        bank = [other for other in network.zones[min(ends)].switches if set(network.switches[other].zones) == ends]
        is_alone = sum(start.position(network, other) == "closed" for other in bank) == 1
        return is_alone and not start.why_inoperable(network, name)

    def shortfall(self) -> Shortfall | None:
        peeled = self._peel()
        lost = float(self._values[self._at_or_beyond(peeled.dropped)].sum())
        return replace(peeled.shortfall, lost=lost) if peeled.shortfall else None

    def solve(self, deadline: Deadline) -> Staging:
        """A backward pass settles what can be restored and which small units go last; the MILP times the others."""
        peeled = self._peel()
        gone = self._at_or_beyond(peeled.dropped)
        order = [unit for unit in reversed(peeled.last_first) if not gone[unit]]
        tail = [unit for unit in order if unit in peeled.tail]
        if len(order) > len(tail):
            timed = self._time_waves(~self._at_or_beyond(tail + peeled.dropped), deadline)
            if timed is not None:
                order = min(timed + tail, order, key=lambda held: self._cost(held, peeled.dropped))
        return Staging(self._devices(order), self._devices(peeled.dropped))

    def _at_or_beyond(self, units: list[int]) -> Flags:
        return np.asarray(self._beyond[units].any(axis=0))

    def _devices(self, units: list[int]) -> tuple[str, ...]:
        return tuple(self._units[unit].device for unit in units)

    def _left(self, *times_s: float) -> Floats:
        return self._headroom.left(self._changes.start.pickups, np.array(times_s))

    def _peel(self) -> _Peeled:
        """Takes off a unit that could go last, again and again, until the rest fits at once.

        Taking one off only frees room, so this finds an order whenever there is one.
        """
        curve, factor, peeled = self._curve, self._headroom.factor, _Peeled()
        if not self._headroom.limits:
            return peeled
        self._effects = np.array([self._headroom.effect(unit.loads) for unit in self._units]).T
        late_s = self._first_s + curve.hold_s + (LONGEST_DECAYS - 1) * curve.decay_s
        first, late = factor(self._first_s, self._first_s), factor(late_s, late_s)
        settled = factor(late_s, 2 * late_s - self._first_s)
        room_first, room_late = self._left(self._first_s, late_s).T
        on = np.ones(len(self._units), dtype=bool)
        while ((over := first * (self._effects @ on) - room_first) > 0).any():
            groups = self._beyond & on
            effects, values = self._effects @ groups.T, groups @ self._values
            free = room_late - settled * (self._effects @ on)
            is_cramped = (over > 0) & (free < _ROOMY * (late - settled) * (self._effects @ on))
            is_tail = bool(is_cramped.any()) and len(peeled.tail) == len(peeled.last_first)
            relief = np.minimum(first[:, None] * effects, over.clip(min=0)[:, None])[
                is_cramped if is_tail else over > 0
            ].sum(axis=0)
            useful = on & self._may_hold & (relief > 0)
            if not useful.any():
                break
            need = (late - settled)[:, None] * effects
            lack = np.where(effects > 0, need - free[:, None], -np.inf)
            fits = useful & (lack.max(axis=0) <= 0)
            if fits.any():
                # A unit that only just fits would wait for the very end of the decay.
                easy = fits & (need <= _EASY_FIT * free.clip(min=0)[:, None]).all(axis=0)
                merit = relief / (values + 0.1 * self._values.sum() + 1e-9)
                unit = int((np.where(easy, merit, -1) if easy.any() else np.where(fits, -values, -np.inf)).argmax())
                peeled.last_first.append(unit)
                peeled.tail += [unit] * is_tail
            else:
                nearest = int(np.where(useful, lack.max(axis=0), np.inf).argmin())
                row = int(lack[:, nearest].argmax())
                needed = min(lack[row, nearest], over[row] / first[row] if over[row] > 0 else np.inf)
                stuck = np.flatnonzero(on & (self._effects[row] > 0))
                loads = tuple(load for unit in stuck for load in self._units[unit].loads)
                peeled.shortfall = peeled.shortfall or Shortfall(self._headroom.limits[row], float(needed), loads)
                unit = int(np.where(on & self._may_hold & (effects[row] > 0), values, np.inf).argmin())
                peeled.dropped.append(unit)
            on &= ~groups[unit]
        return peeled

    def _time_waves(self, included: Flags, deadline: Deadline) -> list[int] | None:
        curve, step_s = self._curve, self._network.site.policy.step_s
        times_s = [self._first_s + share * curve.hold_s + decays * curve.decay_s for share, decays in _WAVES]
        spans_s = np.diff([*times_s, times_s[-1] + curve.hold_s + LONGEST_DECAYS * curve.decay_s]).tolist()
        beyond = (self._beyond & included) @ self._values
        units, waves = np.flatnonzero(included & (beyond > 0)).tolist(), range(len(times_s))
        large = set(sorted(units, key=lambda unit: -self._values[unit])[:_WHOLE_UNITS])
        model = ConcreteModel()
        model.on = Var(
            units,
            waves,
            domain=lambda _, unit, wave: Binary if unit in large and wave < len(_WAVES) - 1 else UnitInterval,
        )
        model.held, model.rows = Var(units, domain=UnitInterval), ConstraintList()
        for unit in units:
            parent = self._units[unit].parent
            model.on[unit, 0].setlb(int(not self._may_hold[unit]))
            for wave in waves:
                on, above = model.on[unit, wave], model.on[self._index[parent], wave] if parent else 1
                if parent:
                    model.rows.add(on <= above)
                model.rows.add(above - on <= model.held[unit])
                if wave:
                    model.rows.add(model.on[unit, wave - 1] <= on)
        self._cold_load_rows(model, units, times_s)
        # A hold delays the first wave by a step, and must be worth its two operations.
        hold_cost = step_s * float(self._values.sum()) / 2 + 2 * self._operation * spans_s[0]
        waiting = [
            (-spans_s[wave] * float(self._values[unit]), model.on[unit, wave]) for unit in units for wave in waves
        ]
        holding = [(hold_cost * self._units[unit].is_closed, model.held[unit]) for unit in units]
        model.unserved = Objective(expr=weighted_sum(waiting + holding))
        if (
            Solver(model, deadline).solve(gap=_GAP * spans_s[0] * float(self._values.sum()), max_nodes=_MAX_NODES)
            is None
        ):
            return None
        wave_of = {unit: sum(1 - model.on[unit, wave].value for wave in waves) for unit in units}

        def is_held(unit: int) -> bool:
            parent = self._units[unit].parent
            above = self._index[parent] if parent else None
            parent_is_first = above is None or model.on[above, 0].value > _WHOLE
            return bool(
                model.on[unit, 0].value <= _WHOLE if parent_is_first else wave_of[unit] > wave_of[above or 0] + 0.5
            )

        return sorted(filter(is_held, units), key=lambda unit: (round(wave_of[unit], 3), -beyond[unit]))

    def _cold_load_rows(self, model: Model, units: list[int], times_s: list[float]) -> None:
        """In each wave, every earlier wave's load counts at its point on the cold-load curve."""
        room, effects = self._left(*times_s), self._effects[:, units]
        shares = effects / room[:, :1].clip(min=1e-9)
        factors = [self._headroom.factor(np.array(times_s[: wave + 1]), now_s) for wave, now_s in enumerate(times_s)]
        for row, share in enumerate(shares):
            implied = (shares >= share).all(axis=1) & ((shares > share).any(axis=1) | (np.arange(len(shares)) < row))
            if implied.any() or share.sum() * factors[-1][row, -1] <= 1:
                continue
            for wave, by_row in enumerate(factors):
                terms = [
                    (float(step * effect), model.on[unit, earlier])
                    for earlier, step in enumerate(-np.diff([*by_row[row], 0.0]))
                    for unit, effect in zip(units, effects[row], strict=True)
                    if effect
                ]
                model.rows.add(weighted_sum(terms) <= max(float(room[row, wave]), 0.0))

    def _cost(self, held: list[int], dropped: list[int]) -> tuple[float, float]:
        """The weighted load that an order cannot pick up, then the weighted energy that it leaves unserved."""
        start, step_s = self._changes.start, self._network.site.policy.step_s
        first_s = self._first_s + step_s * sum(self._units[unit].is_closed for unit in held)
        pickups, lost, energy = dict(start.pickups), 0.0, 0.0
        done: list[tuple[list[str], float]] = []
        for turn, group in enumerate([np.ones(len(self._units), dtype=bool), *self._beyond[held]]):
            members = np.flatnonzero(group & ~self._at_or_beyond(held[turn:] + dropped))
            loads = [load for member in members for load in self._units[member].loads]
            after_s = next((at_s for rival, at_s in done[::-1] if self._headroom.compete(rival, loads)), first_s)
            at_s = self._headroom.earliest_s(loads, pickups, after_s + step_s) if turn else first_s
            if at_s is None:
                lost += self._values[members].sum()
                continue
            done.append((loads, at_s))
            pickups |= {load: Pickup(at_s, at_s - start.dark_since[load]) for load in loads}
            energy += self._values[members].sum() * (at_s - start.now_s)
        return lost, energy + len(held) * 2 * self._operation * (self._curve.hold_s + self._curve.decay_s)
