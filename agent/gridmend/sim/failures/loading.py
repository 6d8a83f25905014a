"""Rule 3: AC power flow at the true load, as far as that load could have been measured."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gridmend.grid.limits import Floats, Reading
from gridmend.grid.snapshot import Pickup, Snapshot
from gridmend.sim.equipment import DAY_S
from gridmend.sim.failures.books import Books
from gridmend.sim.failures.excuses import Excuse, Excuses
from gridmend.sim.failures.graph import Closed

SLACK_RATING = 0.03  # for losses, and for the age and error of measurements
SLACK_PU = 0.005  # the planner's tap history is not the field's
MEASUREMENT_LIFE_S = 900.0
SPARE_RATING, SPARE_PU = 0.15, 0.01  # a pickup that leaves this much is plainly possible


class Loading:
    def __init__(self, books: Books, excuses: Excuses) -> None:
        self._books, self._excuses, self._field, self._flow = books, excuses, books.field, books.field.flow
        self._measured: dict[int, dict[str, tuple[float, float]]] = defaultdict(dict)  # zone, meter: scale and time
        self._highest = 1.0

    def _scale(self, at_s: float) -> float:
        curve = self._field.equipment.load_curve
        return curve.scale(at_s) if curve else 1.0

    def hear_measurement(self, device: str, sent_s: float) -> None:
        """While an incident has a feeder out of its shape, its meters cannot tell one zone's load from another's."""
        books, scale = self._books, self._scale(sent_s)
        self._highest = max(self._highest, scale)
        if not books.closed[device]:
            return
        substations = {source.zone for source in books.network.sources.values()}
        inner = books.graph.edge(substations)
        ends = books.network.zones_of(device) - substations
        feeder = books.graph.reach(ends, lambda name: books.closed[name] and name not in inner)
        edge = books.graph.edge(feeder)
        is_in_shape = all(books.closed[name] == books.resting[name] for name in edge)
        for zone in feeder.keys() & books.fed.keys():
            meters = self._measured[zone]
            if is_in_shape:
                meters = self._measured[zone] = {name: value for name, value in meters.items() if name in edge}
            meters[device] = (scale if is_in_shape else min(scale, meters.get(device, (1.0,))[0]), sent_s)

    def _knowable_scale(self, zone: int) -> float:
        now_s = self._field.agenda.now_s
        is_cold = any(load in self._books.pickups for load in self._books.network.zones[zone].loads)
        until_s = self._books.zone_dark_s.get(zone, now_s) if is_cold else now_s  # dark load is as it was last measured
        known = [
            scale if until_s - at_s < MEASUREMENT_LIFE_S else min(scale, 1.0)
            for scale, at_s in self._measured[zone].values()
        ]
        return min(self._scale(now_s), *(known or [1.0]))

    def overload(self) -> str | None:
        """The limit that the present state breaks, beyond what was broken already."""
        books, now_s = self._books, self._field.agenda.now_s
        if not self._broken(dict.fromkeys(books.graph.zones, self._scale(now_s)), books.pickups):
            return None
        broken = self._broken({zone: self._knowable_scale(zone) for zone in books.graph.zones}, books.pickups)
        return None if self._excuses.grant(None if broken else Excuse.UNMEASURED_LOAD) else broken

    def _broken(self, scales: Mapping[int, float], pickups: Mapping[str, Pickup]) -> str | None:
        books = self._books
        reading = self._solve(books.closed, scales, pickups)
        if not reading.converged:
            return "the power flow does not converge"
        excess = reading.stress - self._margins(SLACK_PU, SLACK_RATING)
        if excess.max() <= 0:
            return None
        controls = self._flow.control_state()
        before = [self._solve(closed, scales, pickups) for closed in (books.resting, books.as_others_left_it)]
        self._flow.restore(controls)
        excess -= np.maximum.reduce([np.zeros_like(excess), *(earlier.stress for earlier in before)])
        worst = int(excess.argmax())
        return self._flow.table.describe(worst, float(reading.stress[worst])) if excess[worst] > 0 else None

    def overload_ahead(self, hours: float) -> str | None:
        """The limit that the present state would break in these hours, at the true load as far as it is foreseeable."""
        now_s, zones = self._field.agenda.now_s, self._books.graph.zones
        ratios = {zone: self._knowable_scale(zone) / self._foreseen(now_s) for zone in zones}
        ratios = {zone: ratio if self._is_metered(zone) else min(ratio, 1.0) for zone, ratio in ratios.items()}
        times_s = np.arange(now_s, now_s + hours * 3600, 600).tolist()
        scales = {
            zone: max(min(self._scale(at_s), ratios[zone] * self._foreseen(at_s)) for at_s in times_s) for zone in zones
        }
        controls = self._flow.control_state()
        broken = self._broken(scales, {})
        self._flow.restore(controls)
        return broken

    def _foreseen(self, at_s: float) -> float:
        profile = self._books.network.site.load_profile
        daily = profile.daily if profile else (1.0,)
        return float(np.interp(at_s, np.arange(len(daily)) * DAY_S / len(daily), daily, period=DAY_S))

    def has_room_all_day(self) -> bool:
        """Even if the highest load seen were to grow as much as the site's profile does."""
        profile = self._books.network.site.load_profile
        return self.has_room_for(self._books.closed, max(profile.daily) / min(profile.daily) if profile else 1.0)

    def _is_metered(self, zone: int) -> bool:
        now_s = self._field.agenda.now_s
        return bool(self._measured[zone]) and all(
            now_s - at_s < MEASUREMENT_LIFE_S for _, at_s in self._measured[zone].values()
        )

    def has_room_for(self, closed: Closed, growth: float = 1.0, groups: Mapping[str, int] | None = None) -> bool:
        """Whether this state is well within the limits, at the highest load seen and with all cold load at its peak.

        By default the relays are in the setting groups that they are in now.
        """
        books, now_s = self._books, self._field.agenda.now_s
        cold = dict.fromkeys(books.cold | books.brought_back, Pickup(now_s, float("inf")))
        controls = self._flow.control_state()
        state = self._state(closed, dict.fromkeys(books.graph.zones, self._highest * growth), cold)
        groups = state.groups if groups is None else groups
        reading = self._flow.solve(replace(state, groups=groups, generation_off=frozenset(books.network.ders)))
        self._flow.restore(controls)
        return reading.converged and bool((reading.stress + self._margins(SPARE_PU, SPARE_RATING)).max() < 0)

    def _margins(self, voltage_pu: float, rating: float) -> Floats:
        return np.where(self._flow.table.is_voltage, voltage_pu, rating)

    def _solve(self, closed: Closed, scales: Mapping[int, float], pickups: Mapping[str, Pickup]) -> Reading:
        return self._flow.solve(self._state(closed, scales, pickups))

    def _state(self, closed: Closed, scales: Mapping[int, float], pickups: Mapping[str, Pickup]) -> Snapshot:
        books, true = self._books, self._field.snapshot
        derated = {
            unit for unit in true.p_max_kw if self._excuses.knew(unit, "derated", books.marked_s[unit, "derated"])
        }
        p_max_kw = {unit: true.p_max_kw[unit] for unit in derated}
        return replace(books.wiring(closed), p_max_kw=p_max_kw, load_scale=scales, pickups=pickups)
