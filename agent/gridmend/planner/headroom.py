"""How near the final topology's limits come under cold load, as a linear function of who is picked up when."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from gridmend.grid.limits import Floats, Reading
from gridmend.grid.snapshot import Pickup, Snapshot
from gridmend.planner.linear_flow import LinearFlow, loadings
from gridmend.planner.linear_network import LinearNetwork
from gridmend.planner.stage1 import Target
from gridmend.planner.verify import Verifier

LONGEST_DECAYS = 8  # after this many time constants, waiting longer frees nothing
_OVERSHOOT = 5e-4
_MAX_NEW_ROWS = 24
_SEARCH_POINTS = 400


class Headroom:
    """Each row is one limit. Its slope is the chord between two AC solutions, which errs on the safe side between them."""

    def __init__(self, linear: LinearNetwork, verifier: Verifier, start: Snapshot, target: Target, at_s: float) -> None:
        self._linear, self._verifier, self._start, self._target = linear, verifier, start, target
        self._curve = linear.network.site.cold_load
        self._flow = LinearFlow(linear, target.snapshot)
        self.loads = sorted((start.dark_since.keys() - target.snapshot.dark_since.keys()) & start.outage)
        self._columns = [linear.demand.number[load] for load in (*self.loads, *start.pickups)]
        self._column = {load: column for column, load in enumerate((*self.loads, *start.pickups))}
        self.limits: list[int] = []
        self._effects = np.zeros((0, len(self._columns)))
        self.spare: Floats = np.zeros(0)  # under each limit, with none of these loads on
        if self.loads and target.reading.converged and self.peak(at_s) > self._curve.settled:
            pickups = {load: Pickup(at_s, at_s - start.dark_since[load]) for load in self.loads}
            all_at_once = replace(target.snapshot, now_s=at_s, pickups={**start.pickups, **pickups})
            self._add_rows(all_at_once, self._stress_at_peak(all_at_once))

    def _stress_at_peak(self, state: Snapshot) -> Floats:
        reading = self._verifier.probe(state)
        if reading.converged:
            return reading.stress
        linear, controls = self._linear, self._verifier.controls
        stresses = []
        for flow in (self._flow, LinearFlow(linear, state)):
            volts_pu = flow.solve(controls.taps, controls.capacitors)[0][linear.node_bus, linear.node_phase]
            stresses.append(np.concatenate([-volts_pu, volts_pu, loadings(linear, state, flow.flows)]))
        stress: Floats = self._target.reading.stress + stresses[1] - stresses[0]
        return stress

    def _factors(self, state: Snapshot) -> Floats:
        network = self._linear.network
        return np.array(
            [0.0 if load in state.dark_since else state.cold_factor(network, load) for load in self._column]
        )

    def _add_rows(self, state: Snapshot, stress: Floats) -> bool:
        linear, table, settled = self._linear, self._linear.table, self._target.reading.stress
        excess = stress - self._verifier.allowed
        worst: dict[tuple[object, ...], int] = {}
        for limit in np.argsort(-excess)[: int((excess > 0).sum())].tolist():
            kind, _, phase = table.limits[limit]
            if kind != "high voltage":
                worst.setdefault((kind, phase, int(table.zones[limit])), limit)
        rise = self._factors(state) - self._curve.settled
        added = False
        for limit in list(worst.values())[:_MAX_NEW_ROWS]:
            for gradient in self._flow.gradients(limit):
                effects = self._flow.load_effects(gradient)[self._columns].clip(min=0)
                if effects[: len(self.loads)].any():
                    self._add_row(limit, effects, rise, stress[limit] - settled[limit], gradient.slack)
                    added = True
        return added

    def _add_row(self, limit: int, effects: Floats, rise: Floats, stress_rise: float, slack: float) -> None:
        predicted = float(effects @ rise)
        if predicted > 0.01 and stress_rise > 0:
            effects = effects * min(
                max(stress_rise / predicted, 0.2 if self._linear.table.is_voltage[limit] else 1.0), 3.0
            )
        room = self._verifier.allowed[limit] - self._target.reading.stress[limit] + slack
        self.limits.append(limit)
        self._effects = np.vstack([self._effects, effects])
        self.spare = np.append(self.spare, room + self._curve.settled * effects.sum())

    def correct(self, state: Snapshot, reading: Reading) -> bool:
        """Tightens by the error that AC power flow measured in this state. False if cold load does not explain it."""
        excess = reading.stress - self._verifier.allowed
        worst = int(excess.argmax())
        if worst not in self.limits:
            self._add_rows(state, np.where(np.arange(len(excess)) == worst, reading.stress, -np.inf))
        rows = np.flatnonzero(np.array(self.limits) == worst)
        if not rows.size:
            return False
        margins = (self.spare - self._effects @ self._factors(state))[rows]
        self.spare[rows[margins.argmin()]] -= max(margins.min() + excess[worst], 0.0) + _OVERSHOOT
        return True

    def effect(self, loads: Iterable[str]) -> Floats:
        """On each row, at their normal size."""
        total: Floats = self._effects[:, [self._column[load] for load in loads if load in self._column]].sum(axis=1)
        return total

    def peak(self, at_s: float) -> float:
        """The cold-load factor, at its pickup, of the load that has been dark longest."""
        return self._curve.factor(at_s - min((self._start.dark_since[load] for load in self.loads), default=at_s))

    def left(self, pickups: dict[str, Pickup], times_s: Floats) -> Floats:
        """The room under each limit (rows) at each time (columns), given these pickups."""
        together: dict[Pickup, list[str]] = defaultdict(list)
        for load, pickup in pickups.items():
            together[pickup].append(load)
        curve, left = self._curve, np.repeat(self.spare[:, None], len(times_s), axis=1)
        for pickup, loads in together.items():
            decay = np.exp(-np.maximum(times_s - pickup.at_s - curve.hold_s, 0.0) / curve.decay_s)
            left -= np.outer(self.effect(loads), curve.settled + (curve.factor(pickup.dark_s) - curve.settled) * decay)
        return left

    def earliest_s(self, loads: Collection[str], pickups: dict[str, Pickup], from_s: float) -> float | None:
        """When these loads first fit, or None if they never do."""
        curve, effect = self._curve, self.effect(loads)
        span_s = curve.hold_s + LONGEST_DECAYS * curve.decay_s
        times_s = from_s + np.unique(np.ceil(span_s * np.linspace(0, 1, _SEARCH_POINTS) ** 2 * 100) / 100)
        dark_s = times_s - min((self._start.dark_since[load] for load in loads), default=from_s)
        share = np.minimum(dark_s / curve.full_after_s, 1.0) if curve.full_after_s else np.ones_like(dark_s)
        needed = np.outer(effect, curve.settled + (curve.peak - curve.settled) * share)
        fits = (needed <= self.left(pickups, times_s))[effect > 0].all(axis=0)
        return float(times_s[fits.argmax()]) if fits.any() else None
