"""Tries steps one by one against the interlocks and full AC power flow."""

import copy
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridmend.dss.controls import ControlState
from gridmend.dss.power_flow import PowerFlow
from gridmend.grid.interlocks import refusal
from gridmend.grid.limits import Floats, Reading
from gridmend.grid.plan import Action, Purpose, Step
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds
from gridmend.grid.transitions import operate
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.screen.screen import Screen
from gridmend.planner.verify.runaway import RunawayCheck

SETTLED_S = 1e7  # long enough for any cold load to have decayed
OVERSHOOT = 5e-4  # a corrected limit ends this far inside the true one, or corrections would creep for ever
_CONVERGENCE = 1e-4  # OpenDSS's own tolerance
_SCREEN_DOUBT_PU = 0.003
_SCREEN_DOUBT_RATING = 0.01
_NO_WORSE = 1e-3  # two solutions of one state differ by this much, with the order in which the engine met it


class Move(NamedTuple):
    """A step that has no time yet."""

    device: str
    action: Action
    purpose: Purpose
    why: str
    value: int | None = None


@dataclass(frozen=True)
class Failure:
    why: str
    move: Move | None = None  # None: at the end, once the cold load has settled
    reading: Reading | None = None  # given if a limit is broken

    def __str__(self) -> str:
        return f"{self.move.action} {self.move.device}: {self.why}" if self.move else f"at the end: {self.why}"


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

    def solve(self, snapshot: Snapshot) -> Reading:
        before = self.flow.controls.bus_solutions
        with self.clock:
            reading = self.flow.solve(snapshot)
        self.clock.bus_solutions += self.flow.controls.bus_solutions - before
        # Digits below the engine's tolerance depend on its past, and would tip the solver's choice among equals.
        return replace(reading, stress=np.ceil(reading.stress / _CONVERGENCE) * _CONVERGENCE)

    def probe(self, snapshot: Snapshot) -> Reading:
        """A state's reading if it were reached from the start in one leap."""
        self.flow.restore(self.controls)
        return self.solve(snapshot)

    def complaint(self, reading: Reading, no_worse_than: Reading | None = None) -> str | None:
        if not reading.converged:
            return "the power flow does not converge, or local controls hunt"
        excess = reading.stress - self._allowed_after(no_worse_than)
        if not excess.size or excess.max() <= 0:
            return None
        worst = int(excess.argmax())
        return self.table.describe(worst, float(reading.stress[worst]))

    def may_be_wrong(self, reading: Reading) -> bool:
        """Whether a screen's reading breaks a limit, but none by more than a screen may be out."""
        if self.flow is self.whole or self.complaint(reading) is None:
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


class Mark(NamedTuple):
    steps: tuple[Step, ...]
    snapshot: Snapshot
    reading: Reading
    controls: ControlState
    settles: tuple[float, ...]


class Trial:
    """One series of steps on the circuit. Only one trial may be under way at a time."""

    def __init__(self, verifier: Verifier) -> None:
        self._verifier, self._network = verifier, verifier.network
        self.steps: list[Step] = []
        self.snapshot, self.reading = verifier.start, verifier.reading
        self._settles: tuple[float, ...] = ()  # when the agent will pause for settle_s
        verifier.flow.restore(verifier.controls)

    @property
    def next_s(self) -> float:
        """The earliest time for the next step, on the snapshot's clock."""
        return self.snapshot.now_s + self._network.site.policy.step_s

    def mark(self) -> Mark:
        return Mark(tuple(self.steps), self.snapshot, self.reading, self._verifier.flow.control_state(), self._settles)

    def rewind(self, mark: Mark) -> None:
        self.steps = list(mark.steps)
        self.snapshot, self.reading, self._settles = mark.snapshot, mark.reading, mark.settles
        self._verifier.flow.restore(mark.controls)

    def attempt(self, move: Move, at_s: float | None = None) -> Failure | None:
        """Takes the step if it is safe. After a failure the circuit's controls are stale: rewind, or begin anew."""
        network, earliest_s = self._network, self.next_s
        before = replace(self.snapshot, now_s=earliest_s if at_s is None else at_s)
        if why := refusal(network, before, move.device, move.action, move.value):
            return Failure(why, move)
        after = operate(network, before, move.device, move.action, move.value)
        if why := self._overlong_transfer(before, after):
            return Failure(why, move)
        was, now = feeds(network, before), feeds(network, after)
        if was != now or (move.device not in network.switches and network.zones_of(move.device) & now.keys()):
            reading = self._verifier.solve(after)
            if why := self._verifier.complaint(reading, None if after.now_s > earliest_s else self.reading):
                return Failure(why, move, reading if reading.converged else None)
            if why := self._verifier.fragility(after, self.reading, reading):
                return Failure(why, move)
            self.reading = reading
            self._settles += (after.now_s,) * (move.action in ("close", "start"))
        self.snapshot = after
        self.steps.append(self._step(move, max(0.0, after.now_s - earliest_s)))
        return None

    def finish(self) -> Failure | None:
        """Checks the end state, and leaves its settled reading in `reading`."""
        start, end = self._verifier.start, self.snapshot
        if stranded := end.dark_since.keys() - end.outage - start.dark_since.keys():
            return Failure(f"{min(stranded)} is healthy and would be left dark")
        if end.pickups == start.pickups:
            return None
        reading = self._verifier.solve(replace(end, now_s=end.now_s + SETTLED_S))
        if why := self._verifier.complaint(reading):
            return Failure(why, None, reading if reading.converged else None)
        self.reading = reading
        return None

    def _overlong_transfer(self, before: Snapshot, after: Snapshot) -> str | None:
        """Load that was dark before the plan began is brought back however late."""
        policy, stranded = self._network.site.policy, self._verifier.start.dark_since
        moved = before.dark_since.keys() - after.dark_since.keys() - before.outage - stranded.keys()
        if not moved:
            return None
        since_s = min(before.dark_since[load] for load in moved)
        dark_s = after.now_s - since_s + policy.settle_s * sum(at_s > since_s for at_s in self._settles)
        return f"healthy load would be dark for {dark_s:.0f} s" if dark_s > policy.max_transfer_s + 1e-6 else None

    def _step(self, move: Move, wait_s: float) -> Step:
        network, state, reading = self._network, self.snapshot, self.reading
        back = sorted(state.outage - state.dark_since.keys())
        return Step(
            at_s=round(state.now_s - self._verifier.start.now_s, 6),
            device=move.device,
            action=move.action,
            value=move.value,
            purpose=move.purpose,
            why=move.why,
            wait_s=round(wait_s, 6),
            restored_kw=round(state.restored_kw(network), 1),
            demand_kw=round(sum(state.normal_kw(network, load) * state.cold_factor(network, load) for load in back), 1),
            voltage_min_pu=round(reading.voltage_min_pu, 4) if reading.converged else None,
            loading=round(reading.loading, 4) if reading.converged else None,
        )
