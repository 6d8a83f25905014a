"""Judges single states by full AC power flow and the protection settings."""

import copy
import time
from dataclasses import replace

import numpy as np

from gridmend.dss.power_flow import PowerFlow
from gridmend.grid.giving_way import give_way
from gridmend.grid.limits import Flags, Floats, Reading
from gridmend.grid.snapshot import Snapshot
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.protection.coverage import survey_of
from gridmend.planner.protection.rule import ProtectionRule
from gridmend.planner.screen.screen import Screen
from gridmend.planner.verify.runaway import RunawayCheck

SETTLED_S = 1e7  # long enough for any cold load to have decayed
OVERSHOOT = 5e-4  # a corrected limit ends this far inside the true one, or corrections would creep for ever
_CONVERGENCE = 1e-4  # OpenDSS's own tolerance
_RELIEVED_BY = 0.02  # of a rating: a relief that ends at the very limit would be needed again at once
_SCREEN_DOUBT_PU = 0.003
_SCREEN_DOUBT_RATING = 0.01
_NO_WORSE = 1e-3  # two solutions of one state differ by this much, with the order in which the engine met it


class AcClock:
    """Adds up the time spent in AC power flow, and the work."""

    def __init__(self) -> None:
        self.spent_s = 0.0
        self.bus_solutions = 0

    def __enter__(self) -> None:
        self.spent_s -= time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self.spent_s += time.perf_counter()


class Verifier:
    """Judges states that follow from `start`, where limits already broken may stay so and get a little worse."""

    def __init__(self, linear: LinearNetwork, flow: PowerFlow, start: Snapshot) -> None:
        self.flow: PowerFlow | Screen = flow
        self.whole, self.network, self.table, self.start = flow, flow.network, flow.table, start
        self.clock = AcClock()
        self.to_relieve: Flags = np.zeros(len(self.table.limits), dtype=bool)
        with self.clock:
            self.protection = (survey := survey_of(flow)) and ProtectionRule(survey, self.table, start)
        flow.reset()
        self.reading = self.solve(start)
        self.controls = flow.control_state()
        self._runaway = RunawayCheck(linear)
        # An overload that passes with the cold load does not license a lasting one.
        lasting = self.solve(replace(start, now_s=start.now_s + SETTLED_S)) if start.pickups else self.reading
        band = self.network.site.limits
        worsening = np.where(self.table.is_voltage, band.worsening_pu, band.worsening_rating)
        self.allowed = _tolerating(
            np.maximum(flow.normal_reading.stress, lasting.stress if lasting.converged else -np.inf), worsening
        )

    def screened(self, screen: Screen | None) -> "Verifier":
        """One that judges by the same limits on the screen, for states that may well be thrown away."""
        if screen is None:
            return self
        self._runaway.screen = screen
        screen.reset()
        rough = copy.copy(self)
        rough.flow = screen
        return rough

    def relieving(self, limits: Flags) -> "Verifier":
        """One for which these limits must hold, although they are broken at the start."""
        strict = copy.copy(self)
        relieved = np.where(self.whole.normal_reading.stress > 0, self.whole.normal_reading.stress, -_RELIEVED_BY)
        strict.to_relieve, strict.allowed = limits, np.where(limits, relieved, self.allowed)
        return strict

    def solve(self, snapshot: Snapshot, *, is_instant: bool = False) -> Reading:
        """A state that `is_instant` is solved on the whole model, before any local control acts."""
        give_way()
        before = self.flow.controls.bus_solutions
        with self.clock:
            reading = self.whole.solve(snapshot, is_instant=True) if is_instant else self.flow.solve(snapshot)
        self.clock.bus_solutions += self.flow.controls.bus_solutions - before
        # Digits below the engine's tolerance depend on its past, and would tip the solver's choice among equals.
        stress, pickups = (np.ceil(it / _CONVERGENCE) * _CONVERGENCE for it in (reading.stress, reading.pickups))
        return self._judged(snapshot, replace(reading, stress=stress, pickups=pickups))

    def _judged(self, state: Snapshot, reading: Reading) -> Reading:
        with self.clock:
            return self.protection.judged(state, reading) if self.protection else replace(reading, groups=state.groups)

    def probe(self, snapshot: Snapshot, *, may_regroup: bool = True) -> Reading:
        """A state's reading if it were reached from the start in one leap, in the setting groups that suit it best."""
        self.flow.restore(self.controls)
        reading = self.solve(snapshot)
        if not (may_regroup and self.protection and self.network.grouped):
            return reading
        with self.clock:
            groups = self.protection.best_groups(snapshot, reading, self.allowed)
        return self._judged(replace(snapshot, groups=groups), reading)

    def complaint(self, reading: Reading, no_worse_than: Reading | None = None) -> str | None:
        if reading.gaps:
            return reading.gaps[0].why
        if not reading.converged:
            return "the power flow does not converge, or local controls hunt"
        excess = reading.stress - self._allowed_after(no_worse_than)
        if not excess.size or excess.max() <= 0:
            return None
        worst = int(excess.argmax())
        return self.table.describe(worst, float(reading.stress[worst]))

    def may_be_wrong(self, reading: Reading) -> bool:
        """Whether a screen's reading breaks a limit, but none by more than a screen may be out."""
        if self.flow is self.whole or reading.gaps or self.complaint(reading) is None:
            return False
        doubt = np.where(self.table.is_voltage, _SCREEN_DOUBT_PU, _SCREEN_DOUBT_RATING)
        return reading.converged and bool((reading.stress <= self.allowed + doubt).all())

    def fragility(self, state: Snapshot, before: Reading, after: Reading) -> str | None:
        """Why the state just solved cannot be relied on, although it is within its limits."""
        with self.clock:
            return self._runaway.complaint(self.flow, state, before, after, self._allowed_after(after))

    def _allowed_after(self, reading: Reading | None) -> Floats:
        """Where cold load breaks a limit as the plan begins, a step need only make it no worse."""
        if reading is None or not reading.converged:
            return self.allowed
        passing = np.minimum(reading.stress, self.reading.stress)
        allowed: Floats = np.where(passing > self.allowed, _tolerating(passing, _NO_WORSE), self.allowed)
        return allowed


def _tolerating(stress: Floats, worsening: Floats | float) -> Floats:
    allowed: Floats = np.maximum(stress + worsening * (stress > 0), _CONVERGENCE)
    return allowed
