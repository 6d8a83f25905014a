"""Tries steps one by one against the interlocks, protection and full AC power flow."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from gridmend.dss.controls import ControlState
from gridmend.grid.interlocks import refusal
from gridmend.grid.limits import Reading
from gridmend.grid.plan import Action, Purpose, Step
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds
from gridmend.grid.transitions import operate
from gridmend.planner.verify.closed_loop import solve_loop, why_out_of_step
from gridmend.planner.verify.verifier import SETTLED_S, Verifier


class Move(NamedTuple):
    """A step that has no time yet."""

    device: str
    action: Action
    purpose: Purpose
    why: str
    value: int | None = None
    then_open: str | None = None

    @classmethod
    def of(cls, step: Step) -> Self:
        return cls(step.device, step.action, step.purpose, step.why, step.value, step.then_open)


@dataclass(frozen=True)
class Failure:
    why: str
    move: Move | None = None  # None: at the end, once the cold load has settled
    reading: Reading | None = None  # given if a limit is broken

    def __str__(self) -> str:
        return f"{self.move.action} {self.move.device}: {self.why}" if self.move else f"at the end: {self.why}"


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
        if why := self._why_out_of_turn(move) or refusal(
            network, before, move.device, move.action, move.value, move.then_open
        ):
            return Failure(why, move)
        after = operate(network, before, move.device, move.action, move.value)
        if why := self._overlong_transfer(before, after):
            return Failure(why, move)
        was, now = feeds(network, before), feeds(network, after)
        is_setting = move.action == "group" or move.device not in network.switches
        if move.then_open:
            if failure := self._close_loop(move, before, after):
                return failure
        elif was != now or self._owed_opening or (is_setting and network.sides_of(move.device) & now.keys()):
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

    def attempt_all(self, moves: Iterable[Move], at_s: float | None = None) -> Failure | None:
        """Takes all these steps, the first at `at_s`, or none of them."""
        mark = self.mark()
        for number, move in enumerate(moves):
            if failure := self.attempt(move, None if number else at_s):
                self.rewind(mark)
                return failure
        return None

    @property
    def is_mid_transfer(self) -> bool:
        """Whether these steps have left healthy load dark."""
        return bool(self._stranded())

    def _stranded(self) -> set[str]:
        return self.snapshot.dark_since.keys() - self.snapshot.outage - self._verifier.start.dark_since.keys()

    @property
    def _owed_opening(self) -> str | None:
        return self.steps[-1].then_open if self.steps else None

    def _why_out_of_turn(self, move: Move) -> str | None:
        if self._owed_opening and (move.action, move.device) != ("open", self._owed_opening):
            return f"the loop is still closed at {self._owed_opening}"
        if move.device in self.snapshot.crewed and self.is_mid_transfer:
            return "healthy load would be dark until a crew had switched"
        return None

    def _close_loop(self, move: Move, before: Snapshot, after: Snapshot) -> Failure | None:
        if why := why_out_of_step(self._verifier, before, move.device):
            return Failure(why, move)
        reading, why = solve_loop(self._verifier, after, (move.device, move.then_open or ""), self.reading)
        if why:
            return Failure(why, move, reading if reading.converged else None)
        self.reading = reading
        return None

    def finish(self) -> Failure | None:
        """Checks the end state, and leaves its settled reading in `reading`."""
        start, end = self._verifier.start, self.snapshot
        if self._owed_opening:
            return Failure(f"the loop is still closed at {self._owed_opening}")
        if stranded := self._stranded():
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
            then_open=move.then_open,
            purpose=move.purpose,
            why=move.why,
            wait_s=round(wait_s, 6),
            restored_kw=round(state.restored_kw(network), 1),
            restored_customers=network.customers(back),
            demand_kw=round(sum(state.normal_kw(network, load) * state.cold_factor(network, load) for load in back), 1),
            voltage_min_pu=round(reading.voltage_min_pu, 4) if reading.converged else None,
            voltage_min_at=self._verifier.table.lowest_voltage_at(reading),
            loading=round(reading.loading, 4) if reading.converged else None,
            loading_at=self._verifier.table.highest_loading_at(reading),
        )
