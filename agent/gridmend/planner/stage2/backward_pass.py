"""Settles which cold load can be picked up at all, by working back from the last pickup."""

from dataclasses import replace

import numpy as np

from gridmend.grid.limits import Flags, Floats
from gridmend.planner.stage2.headroom import LONGEST_DECAYS, Headroom
from gridmend.planner.stage2.pickup_units import Units
from gridmend.planner.target import Shortfall

_DIGITS = 10  # so that a unit with nothing left beyond it has no effect at all
_ROOMY = 0.1  # of a limit's cold excess: with less room than this, the last pickups are small ones in a set order
_EASY_FIT = 0.7  # of the room: a unit that only just fits would wait for the very end of the decay
_FEWER_HOLDS = 0.1  # of the outage's worth: what any hold counts for beyond its own load, which favours large ones


class BackwardPass:
    """Takes off a unit that could go last, again and again, until the rest fits at once.

    Taking one off only frees room, so this finds an order whenever there is one. If none could go last, one is dropped.
    """

    def __init__(self, units: Units, headroom: Headroom, first_s: float) -> None:
        self._units, self._headroom = units, headroom
        self.effects = np.array([headroom.effect(unit.loads) for unit in units.all]).T  # [limit, unit]
        self.dropped: list[int] = []
        self.shortfall: Shortfall | None = None
        self._last_first: list[int] = []
        self._tail_size = 0
        if headroom.limits:
            curve = headroom.curve
            late_s = first_s + curve.hold_s + (LONGEST_DECAYS - 1) * curve.decay_s
            self._first = headroom.factor(first_s, first_s)
            self._settled = headroom.factor(late_s, 2 * late_s - first_s)
            self._excess = headroom.factor(late_s, late_s) - self._settled
            self._room_first, self._room_late = headroom.left_before_pickups(np.array([first_s, late_s])).T
            self._run()
        gone = units.at_or_beyond(self.dropped)
        self.order = [unit for unit in reversed(self._last_first) if not gone[unit]]
        self.tail = [unit for unit in self.order if unit in self._last_first[: self._tail_size]]
        if self.shortfall:
            self.shortfall = replace(self.shortfall, lost=float(units.values[gone].sum()))

    def _run(self) -> None:
        units = self._units
        on = np.ones(len(units.all), dtype=bool)
        beyond = np.vstack([units.values, self.effects]) @ units.beyond.T
        while ((over := self._first * (self.effects @ on) - self._room_first) > 0).any():
            unit = self._take_one_off(on, over, values=beyond[0], effects=beyond[1:])
            if unit is None:
                return
            on &= ~units.beyond[unit]
            above = units.beyond[:, unit]
            beyond[:, above] = np.round(beyond[:, above] - beyond[:, [unit]], _DIGITS)

    def _take_one_off(self, on: Flags, over: Floats, values: Floats, effects: Floats) -> int | None:
        """`over` is each limit's excess if all that is `on` came at once. The others count all beyond each unit."""
        units, total = self._units, self.effects @ on
        free = self._room_late - self._settled * total
        is_cramped = (over > 0) & (free < _ROOMY * self._excess * total)
        is_tail = bool(is_cramped.any()) and self._tail_size == len(self._last_first)
        relief = np.minimum(self._first[:, None] * effects, over[:, None])[is_cramped if is_tail else over > 0].sum(0)
        useful = on & units.may_hold & (relief > 0)
        if not useful.any():
            return None
        need = self._excess[:, None] * effects
        lack = np.where(effects > 0, need - free[:, None], -np.inf)
        fits = useful & (lack.max(axis=0) <= 0)
        if not fits.any():
            nearest = int(np.where(useful, lack.max(axis=0), np.inf).argmin())
            row = int(lack[:, nearest].argmax())
            least = min(lack[row, nearest], over[row] / self._first[row] if over[row] > 0 else np.inf)
            stuck = tuple(units.loads(on & (self.effects[row] > 0)))
            self.shortfall = self.shortfall or Shortfall(self._headroom.limits[row], float(least), stuck)
            self.dropped.append(int(np.where(on & units.may_hold & (effects[row] > 0), values, np.inf).argmin()))
            return self.dropped[-1]
        easy = fits & (need <= _EASY_FIT * free.clip(min=0)[:, None]).all(axis=0)
        merit = relief / (values + _FEWER_HOLDS * units.values.sum() + 1e-9)
        self._last_first.append(
            int((np.where(easy, merit, -1) if easy.any() else np.where(fits, -values, -np.inf)).argmax())
        )
        self._tail_size += is_tail
        return self._last_first[-1]
