"""Which states break rule 12 by their wiring, and which setting groups mend that."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from gridmend.grid.laterals import laterals
from gridmend.grid.limits import Floats, Gap, LimitTable, Reading
from gridmend.grid.relays import UNKNOWN_GROUP
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds, supply_path
from gridmend.planner.protection.coverage import Coverage, ProtectionSurvey

_ROUNDING = 1e-6


class ProtectionRule:
    """For states that follow from `start`. As with any limit, what was broken already may get only a little worse."""

    def __init__(self, survey: ProtectionSurvey, table: LimitTable, start: Snapshot) -> None:
        self.survey, self._table, self._network, self._start = survey, table, survey.network, start
        self._reach, self._worsening = self._network.site.protection.reach, self._network.site.limits.worsening_rating
        self._before = (survey.normal, survey.cover(start))
        self._doubted = [name for name in self._network.grouped if start.group(self._network, name) == UNKNOWN_GROUP]
        self._needed: dict[tuple[str, ...], Floats] = {}
        self._start_pickups: Floats | None = None
        # Where it normally takes a device with unknown settings to see a fault, nothing can be said either way.
        normal = survey.normal.reach
        self._is_beyond_telling = normal.is_unknown_nearer & ~(normal.margins >= self._reach)
        self._gaps: dict[object, tuple[Gap, ...]] = {}

    def judged(self, state: Snapshot, reading: Reading) -> Reading:
        """With the state's setting groups and gaps. The first reading that it is given must be that of `start`.

        A pickup that the load would exceed in an unknown group is put up with, but only while the group stays unknown.
        """
        if self._start_pickups is None:
            self._start_pickups = reading.pickups
        reading = replace(self._table.in_groups(reading, state), gaps=self.gaps(state))
        if unknown := [name for name in self._doubted if state.group(self._network, name) == UNKNOWN_GROUP]:
            is_excused = np.array([row.device in unknown for row in self._table.pickup_rows]) & (
                self._start_pickups > 0
            )
            reading.stress[self._table.pickups] -= np.where(is_excused, self._start_pickups + self._worsening, 0.0)
        return reading

    def _margins_needed(self, state: Snapshot) -> Floats:
        """Likewise, a blind spot that an unknown group might have is no licence to choose that group."""
        settled = tuple(name for name in self._doubted if state.group(self._network, name) != UNKNOWN_GROUP)
        if settled not in self._needed:
            groups = {name: group for name, group in self._start.groups.items() if name not in settled}
            start = self.survey.cover(replace(self._start, groups=groups)) if settled else self._before[1]
            least = np.fmin(self.survey.normal.reach.margins, start.reach.margins)
            self._needed[settled] = np.where(least < self._reach, least - self._worsening * self._reach, self._reach)
        return self._needed[settled]

    def gaps(self, state: Snapshot) -> tuple[Gap, ...]:
        """One for each zone with a blind spot and each device beyond its rating, the worst first."""
        key = (tuple(feeds(self._network, state).items()), frozenset(state.groups.items()), state.generation_off)
        if key not in self._gaps:
            coverage = self.survey.cover(state)
            self._gaps[key] = (*self._blind_spots(coverage), *self._overduties(coverage))
        return self._gaps[key]

    def _blind_spots(self, coverage: Coverage) -> Iterator[Gap]:
        margins, _, is_unknown_nearer = coverage.reach
        is_blind = (margins < self._margins_needed(coverage.state) - _ROUNDING) & ~(
            is_unknown_nearer & self._is_beyond_telling
        )
        points, kinds = np.nonzero(is_blind)
        order, named = np.argsort(margins[points, kinds], kind="stable"), set()
        for point, kind in zip(points[order].tolist(), kinds[order].tolist(), strict=True):
            zone = laterals(self._network).host(int(self.survey.currents.zones[point]))
            if zone not in named:
                named.add(zone)
                yield self._blind_spot(coverage, zone, point, kind)

    def _blind_spot(self, coverage: Coverage, zone: int, point: int, kind: int) -> Gap:
        reach = coverage.reach_at(point, kind)
        fault = reach.fault_at
        if coverage.reach.devices[point, kind] < 0:
            why = f"{fault} would go unseen, as the island of {reach.device} has no earth"
        elif reach.margin == 0:
            why = f"{reach.device} would not see {fault}"
        else:
            times = f"{math.floor(reach.margin * 100) / 100:.2f} times the pickup of {reach.device}"
            why = f"{fault} would draw {times}, and {self._reach:g} is needed"
        if coverage.reach.is_unknown_nearer[point, kind]:
            why += " (a device nearer to it has no known settings)"
        return Gap(zone, reach.device, why)

    def _overduties(self, coverage: Coverage) -> Iterator[Gap]:
        for device, (zone, amps) in coverage.duties.items():
            if why := self.why_overduty(device, amps):
                yield Gap(laterals(self._network).host(zone), device, why)

    def why_overduty(self, device: str, amps: float) -> str | None:
        rating = self._network.fault_ratings[device]
        before_amps = max((it.duties[device][1] for it in self._before if device in it.duties), default=0.0)
        if amps <= (before_amps + self._worsening * rating.amps if before_amps > rating.amps else rating.amps):
            return None
        return f"a fault at {device} would draw {amps:,.0f} A, above its {rating.duty} rating of {rating.amps:,.0f} A"

    # Setting groups

    def best_groups(self, state: Snapshot, reading: Reading, allowed: Floats) -> Mapping[str, int]:
        """Changes as few as it can: first so that faults are seen, and then so that the load is carried."""
        network, supply = self._network, feeds(self._network, state)
        feeding = {switch for feed in supply.values() if (switch := feed.switch) in network.grouped}
        free = [name for name in network.grouped if name in feeding and not self._start.why_inoperable(network, name)]

        def judged(groups: Mapping[str, int]) -> tuple[tuple[Gap, ...], Floats]:
            found = self.judged(replace(state, groups=groups), reading)
            return found.gaps, (found.stress - allowed)[self._table.pickups].clip(min=0)

        def faults_of(groups: Mapping[str, int]) -> tuple[int, float]:
            gaps, excess = judged(groups)
            return len(gaps), float(excess.sum())

        def suspects(groups: Mapping[str, int]) -> set[str]:
            gaps, excess = judged(groups)
            loaded = {self._table.pickup_rows[row].device for row in np.flatnonzero(excess)}
            return loaded.union(*(supply_path(network, supply, gap.zone) for gap in gaps))

        groups = state.groups
        while involved := suspects(groups).intersection(free):
            options = [
                {**groups, name: group}
                for name in sorted(involved)
                for group in dict.fromkeys([state.usual_group(network, name), *network.grouped[name].groups])
            ]
            best = min(options, key=faults_of)
            if faults_of(best) >= faults_of(groups):
                break
            groups = best
        return groups
