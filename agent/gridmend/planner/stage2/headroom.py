"""How near the final topology's limits come under cold load, as a linear function of who is picked up when."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np

from gridmend.grid.limits import Floats, Reading
from gridmend.grid.snapshot import Pickup, Snapshot
from gridmend.planner.linear.flow import LinearFlow, loadings, worst_of_each
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.target import Target
from gridmend.planner.verify.verifier import OVERSHOOT, Verifier

LONGEST_DECAYS = 8  # after this many time constants, waiting longer frees nothing
_NOISE = 0.005  # a larger error that cold load does not explain is Stage 1's to learn from
_MAX_NEW_LIMITS = 40
_SEARCH_POINTS = np.linspace(0, 1, 200) ** 2


def all_at_once(start: Snapshot, end: Snapshot, at_s: float) -> Snapshot:
    """The final state, with all that it restores picked up at this time."""
    loads = sorted(start.outage.intersection(start.dark_since) - end.dark_since.keys())
    pickups = {load: Pickup(at_s, at_s - start.dark_since[load]) for load in loads}
    return replace(end, now_s=at_s, pickups={**start.pickups, **pickups})


class Headroom:
    """Each row is a limit on one phase. It agrees with AC power flow at the settled state and at the cold peak."""

    def __init__(self, linear: LinearNetwork, verifier: Verifier, start: Snapshot, target: Target, at_s: float) -> None:
        self._linear, self._verifier, self._start, self._settled = linear, verifier, start, target.reading
        self.curve, end = linear.network.site.cold_load, target.state
        self._flow = LinearFlow(linear, end)
        self.loads = sorted(start.outage.intersection(start.dark_since) - end.dark_since.keys())
        self._column = {load: column for column, load in enumerate(dict.fromkeys((*self.loads, *start.pickups)))}
        self._dark_since_s = min((start.dark_since[load] for load in self.loads), default=at_s)
        self.limits: list[int] = []
        self._effects = np.zeros((0, len(self._column)))  # of each load at its normal size
        self._spare: Floats = np.zeros(0)  # with none of these loads on
        self.gain: Floats = np.zeros(0)  # cold load counts for more than its size, as losses rise with its square
        if self.loads and target.reading.converged and self.curve.peak > self.curve.settled:
            peak = all_at_once(start, end, at_s)
            self._add_rows(peak, self._stress_at_peak(peak))

    def _stress_at_peak(self, state: Snapshot) -> Floats:
        """The linear model's estimate, checked in AC power flow only if that comes near a limit."""
        linear, controls, stresses = self._linear, self._verifier.controls, []
        for flow in (self._flow, LinearFlow(linear, state)):
            volts_pu = flow.solve(controls.taps, controls.capacitors)[0][linear.node_bus, linear.node_phase]
            stresses.append(np.concatenate([-volts_pu, volts_pu, loadings(linear, state, flow.flows)]))
        rise = stresses[1] - stresses[0]
        estimate: Floats = self._settled.stress + rise
        if (estimate + rise.clip(min=0) <= self._verifier.allowed).all():
            return estimate
        reading = self._verifier.probe(state, may_regroup=False)
        return reading.stress if reading.converged else estimate

    def _factors(self, state: Snapshot) -> Floats:
        network = self._linear.network
        return np.array(
            [0.0 if load in state.dark_since else state.cold_factor(network, load) for load in self._column]
        )

    def _add_rows(self, state: Snapshot, stress: Floats) -> None:
        linear = self._linear
        broken = worst_of_each(linear, stress - self._verifier.allowed, self._flow.paths_to(self._column))
        columns = [linear.demand.number[load] for load in self._column]
        rise = self._factors(state) - self.curve.settled
        for limit in [limit for limit in broken if linear.table.limits[limit].kind != "high voltage"][:_MAX_NEW_LIMITS]:
            for gradient in self._flow.gradients(limit):
                effects = self._flow.load_effects(gradient)[columns].clip(min=0)
                if effects[: len(self.loads)].any() and np.isfinite(self._settled.stress[limit]):
                    measured = (stress[limit] - self._settled.stress[limit]) / max(float(effects @ rise), 1e-9)
                    self._add_row(limit, effects, measured if (rise >= 0).all() else 1.0, gradient.slack)

    def _add_row(self, limit: int, effects: Floats, measured_share: float, slack: float) -> None:
        if self._linear.table.is_voltage[limit]:  # regulators make up part of a drop
            effects = effects * min(max(measured_share, 0.2), 1.0)
        room = self._verifier.allowed[limit] - self._settled.stress[limit] + slack
        self.limits.append(limit)
        self._effects = np.vstack([self._effects, effects])
        self._spare = np.append(self._spare, room + self.curve.settled * effects.sum())
        self.gain = np.append(self.gain, min(max(measured_share, 1.0), 1.5))

    def correct(self, state: Snapshot, reading: Reading) -> bool:
        """Tightens by the error that AC power flow measured in this state. False if cold load does not explain it."""
        excess = reading.stress - self._verifier.allowed
        worst = int(excess.argmax())
        if self.curve.peak == self.curve.settled or reading.gaps:
            return False
        if worst not in self.limits:
            self._add_rows(state, np.where(np.arange(len(excess)) == worst, reading.stress, -np.inf))
        rows = np.flatnonzero(np.array(self.limits) == worst)
        if not rows.size:
            return False
        left = self.left(
            {load: pickup for load, pickup in state.pickups.items() if load not in state.dark_since},
            np.array([state.now_s]),
        )[:, 0]
        row = rows[left[rows].argmin()]
        error = max(left[row] + excess[worst], 0.0) + OVERSHOOT
        cold = float(self._effects[row] @ (self._factors(state) - self.curve.settled).clip(min=0))
        if cold > 2 * error:
            self.gain[row] += error / cold
        elif error > _NOISE:
            return False
        else:
            self._spare[row] -= error
        return True

    def effect(self, loads: Iterable[str]) -> Floats:
        """On each row, at their normal size."""
        total: Floats = self._effects[:, [self._column[load] for load in loads if load in self._column]].sum(axis=1)
        return total

    def factor(self, at_s: float | Floats, now_s: float | Floats) -> Floats:
        """For each row (and time): what a unit of effect picked up at `at_s` counts for at `now_s`."""
        return self._factor(np.asarray(at_s) - self._dark_since_s, np.asarray(now_s) - at_s)

    def _factor(self, dark_s: float | Floats, since_s: float | Floats) -> Floats:
        curve = self.curve
        share = np.minimum(dark_s / curve.full_after_s, 1.0) if curve.full_after_s else 1.0
        decay = np.exp(-np.maximum(since_s - curve.hold_s, 0.0) / curve.decay_s)
        return curve.settled + np.multiply.outer(self.gain, (curve.peak - curve.settled) * share * decay)

    def left(self, pickups: Mapping[str, Pickup], times_s: Floats) -> Floats:
        """The room under each limit (rows) at each time (columns), given these pickups."""
        together: dict[Pickup, list[str]] = defaultdict(list)
        for load, pickup in pickups.items():
            together[pickup].append(load)
        left = np.repeat(self._spare[:, None], len(times_s), axis=1)
        for pickup, loads in together.items():
            left -= self.effect(loads)[:, None] * self._factor(pickup.dark_s, times_s - pickup.at_s)
        return left

    def left_before_pickups(self, times_s: Floats) -> Floats:
        """The room with only the cold load that was there before the plan."""
        return self.left(self._start.pickups, times_s)

    def earliest_s(self, loads: Collection[str], pickups: Mapping[str, Pickup], from_s: float) -> float | None:
        """When these loads first fit, or None if they never do."""
        curve, effect = self.curve, self.effect(loads)
        times_s = from_s + np.ceil((curve.hold_s + LONGEST_DECAYS * curve.decay_s) * _SEARCH_POINTS * 100) / 100
        fits = (effect[:, None] * self.factor(times_s, times_s) <= self.left(pickups, times_s))[effect > 0].all(axis=0)
        return float(times_s[fits.argmax()]) if fits.any() else None

    def compete(self, first: Collection[str], second: Collection[str]) -> bool:
        """Whether picking up one takes much of the room that the other needs."""
        effects = np.array([self.effect(first), self.effect(second)])
        return bool((effects > 0.2 * effects.max(axis=1, initial=0.0, keepdims=True)).all(axis=0).any())
