"""Stage 2's timing MILP: which loads and zones to hold back under cold load, and in what order to pick them up."""

import math
from dataclasses import dataclass, field

import numpy as np
from pyomo.core import Binary, ConcreteModel, ConstraintList, Objective, UnitInterval, Var

from gridmend.grid.limits import Floats
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Pickup
from gridmend.planner.changes import Changes
from gridmend.planner.headroom import LONGEST_DECAYS, Headroom
from gridmend.planner.milp import Deadline, Solver, weighted_sum
from gridmend.planner.worth import Worth

_WAVE_DECAYS = (0.4, 1.0, 1.8, 3.0)  # the later waves' times, in time constants after the first one's hold
_FEW_UNITS = 16  # with more, only the first wave is integer: the later ones then just give the order
_MAX_NODES = 20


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
    shortfall: tuple[int, float] | None = None  # the limit that made the first drop, and the headroom that it lacked


class Timing:
    def __init__(self, network: Network, changes: Changes, headroom: Headroom, worth: Worth, first_s: float) -> None:
        self._network, self._changes, self._headroom, self._first_s = network, changes, headroom, first_s
        self._curve, self._operation = network.site.cold_load, worth.operation
        self._units = self._find_units()
        self._index = {unit: number for number, unit in enumerate(self._units)}
        self._values = np.array([sum(map(worth.of, unit.loads)) for unit in self._units])
        self._effects = np.array([headroom.effect(unit.loads) for unit in self._units]).reshape(len(self._units), -1).T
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

    def solve(self, deadline: Deadline) -> Staging:
        """A backward pass settles what can be restored and which small units go last; the MILP times the others."""
        last_first, tail_count, dropped, shortfall = self._backward_pass()
        order = last_first[::-1]
        if len(last_first) > tail_count:
            tail = order[len(order) - tail_count :]
            rest = ~self._beyond[tail + dropped].any(axis=0)
            if (timed := self._time_waves(rest, deadline)) is not None:
                order = min(timed + tail, order, key=lambda held: self._cost(held, dropped))
        return Staging(self._devices(order), self._devices(dropped), shortfall)

    def _devices(self, units: list[int]) -> tuple[str, ...]:
        return tuple(self._units[unit].device for unit in units)

    def _left(self, *times_s: float) -> Floats:
        return self._headroom.left(dict(self._changes.start.pickups), np.array(times_s))

    def _backward_pass(self) -> tuple[list[int], int, list[int], tuple[int, float] | None]:
        """Takes off a unit that could go last, again and again, until the rest fits at once.

        Taking one off only frees room, so this finds an order whenever there is one.
        """
        curve, late_s = self._curve, self._first_s + self._curve.hold_s + LONGEST_DECAYS * self._curve.decay_s
        first, late = self._headroom.peak(self._first_s), self._headroom.peak(late_s)
        settled = curve.settled + (late - curve.settled) * math.exp(1 - LONGEST_DECAYS)
        room_first, room_late = self._left(self._first_s, late_s).T
        on = np.ones(len(self._units), dtype=bool)
        last_first: list[int] = []
        dropped: list[int] = []
        tail_count, shortfall = 0, None
        while ((over := first * self._effects @ on - room_first) > 0).any():
            groups = self._beyond & on
            effects, values = self._effects @ groups.T, groups @ self._values
            relief = np.minimum(first * effects, over.clip(min=0)[:, None]).sum(axis=0)
            useful = on & self._may_hold & (relief > 0)
            if not useful.any():
                break
            lack = (late - settled) * effects + (settled * self._effects @ on - room_late)[:, None]
            lack = np.where(effects > 0, lack, -np.inf)
            fits = useful & (lack.max(axis=0) <= 0)
            if fits.any():
                # Most relief for the least load kept waiting, with a bias to fewer and larger units.
                unit = int(np.where(fits, relief / (values + 0.1 * self._values.sum()), -1).argmax())
                last_first.append(unit)
                if (useful & ~fits & (groups @ (self._values > 0).astype(int) == 1)).any() and tail_count == len(
                    last_first
                ) - 1:
                    tail_count += 1
            else:
                nearest = int(np.where(useful, lack.max(axis=0), np.inf).argmin())
                row = int(lack[:, nearest].argmax())
                needed = min(lack[row, nearest], over[row] / first if over[row] > 0 else np.inf)
                shortfall = shortfall or (self._headroom.limits[row], float(needed))
                unit = int(np.where(on & self._may_hold & (effects[row] > 0), values, np.inf).argmin())
                dropped.append(unit)
            on &= ~groups[unit]
        gone = self._beyond[dropped].any(axis=0)
        return (
            [unit for unit in last_first if not gone[unit]],
            sum(not gone[unit] for unit in last_first[:tail_count]),
            dropped,
            shortfall,
        )

    def _time_waves(self, included: np.ndarray, deadline: Deadline) -> list[int] | None:
        curve, step_s = self._curve, self._network.site.policy.step_s
        times_s = [self._first_s] + [self._first_s + curve.hold_s + curve.decay_s * decays for decays in _WAVE_DECAYS]
        spans_s = np.diff([*times_s, times_s[-1] + curve.hold_s + 2 * curve.decay_s]).tolist()
        has_load = (self._beyond & included) @ self._values > 0
        units, waves = np.flatnonzero(included & has_load).tolist(), range(len(times_s))
        model = ConcreteModel()
        model.on = Var(
            units, waves, domain=lambda _, __, wave: UnitInterval if wave and len(units) > _FEW_UNITS else Binary
        )
        model.held, model.rows = Var(units, domain=UnitInterval), ConstraintList()
        for unit in units:
            parent = self._units[unit].parent
            model.on[unit, 0].setlb(int(not self._may_hold[unit]))
            for wave in waves:
                on, above = model.on[unit, wave], model.on[self._index[parent], wave] if parent else 1
                model.rows.add((0, above - on, 1))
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
        if not Solver(model, deadline).solve(gap=0.02 * spans_s[0] * float(self._values.sum()), max_nodes=_MAX_NODES):
            return None
        wave_of = {unit: sum(1 - model.on[unit, wave].value for wave in waves) for unit in units}

        def is_held(unit: int) -> bool:
            parent = self._units[unit].parent
            above = self._index[parent] if parent else None
            parent_is_first = above is None or model.on[above, 0].value > 0.5
            return bool(model.on[unit, 0].value < 0.5 if parent_is_first else wave_of[unit] > wave_of[above or 0] + 0.5)

        return sorted(filter(is_held, units), key=lambda unit: round(wave_of[unit], 3))

    def _cold_load_rows(self, model: ConcreteModel, units: list[int], times_s: list[float]) -> None:
        """In each wave, every earlier wave's load counts at its point on the cold-load curve."""
        curve, room = self._curve, self._left(*times_s)
        effects = self._effects[:, units]
        shares = effects / room[:, :1].clip(min=1e-9)
        for row, share in enumerate(shares):
            implied = (shares >= share).all(axis=1) & ((shares > share).any(axis=1) | (np.arange(len(shares)) < row))
            if implied.any() or share.sum() * curve.peak <= 1:
                continue
            for wave, now_s in enumerate(times_s):
                decays = [
                    math.exp(-max(0.0, now_s - at_s - curve.hold_s) / curve.decay_s) for at_s in times_s[: wave + 1]
                ]
                factors = [
                    curve.settled + (self._headroom.peak(at_s) - curve.settled) * decay
                    for at_s, decay in zip(times_s, decays, strict=False)
                ]
                steps = -np.diff([*factors, 0.0])
                terms = [
                    (float(step * effect), model.on[unit, earlier])
                    for earlier, step in enumerate(steps)
                    for unit, effect in zip(units, effects[row], strict=True)
                    if effect
                ]
                model.rows.add(weighted_sum(terms) <= max(float(room[row, wave]), 0.0))

    def _cost(self, held: list[int], dropped: list[int]) -> tuple[float, float]:
        """The weighted load that an order cannot pick up, then the weighted energy that it leaves unserved."""
        start, step_s = self._changes.start, self._network.site.policy.step_s
        waiting = self._beyond[held + dropped].any(axis=0)
        now_s = self._first_s + step_s * sum(self._units[unit].is_closed for unit in held)
        pickups, lost, energy = dict(start.pickups), 0.0, 0.0
        for turn, group in enumerate([~waiting] + [self._beyond[unit] for unit in held]):
            later = self._beyond[held[turn:] + dropped].any(axis=0)
            members = np.flatnonzero(group & ~later if turn else group)
            loads = [load for member in members for load in self._units[member].loads]
            at_s = self._headroom.earliest_s(loads, pickups, now_s + step_s) if turn else now_s
            if at_s is None:
                lost += self._values[members].sum()
                continue
            now_s = at_s
            pickups |= {load: Pickup(at_s, at_s - start.dark_since[load]) for load in loads}
            energy += self._values[members].sum() * (at_s - start.now_s)
        return lost, energy + len(held) * 2 * self._operation * (self._curve.hold_s + self._curve.decay_s)
