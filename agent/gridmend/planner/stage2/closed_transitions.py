"""Make before break: moves live load by closing one listed switch and then opening another, where that is safe.

Those that can be made at once come first, to make room. Those that need a dark zone to be live come after its pickup.
Whatever is left is moved with a break.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from gridmend.grid.banks import poles_of
from gridmend.grid.loops import loop_through, why_not_parallel
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds, rerouted_zones, supplied_loads
from gridmend.grid.transitions import operate
from gridmend.planner.objective import PlanObjective
from gridmend.planner.stage2.sequence import Draft, Outcome, Stage2
from gridmend.planner.stage2.setting_groups import change_groups
from gridmend.planner.target import Target
from gridmend.planner.verify.trial import Failure, Mark, Move, Trial
from gridmend.planner.verify.verifier import Verifier

_DECAYS_WAITED = (1, 3)  # for cold load to leave room for a loop, rather than break a supply


class ClosedTransitions:
    def __init__(
        self, verifier: Verifier, rough: Verifier, stage2: Stage2, isolated: Mark, objective: PlanObjective
    ) -> None:
        self._verifier, self._rough, self._network = verifier, rough, verifier.network
        self._stage2, self._isolated, self._objective = stage2, isolated, objective
        self._refused: dict[tuple[str, str], str] = {}  # by the switch to close and the one to open

    def realise(self, draft: Draft) -> Outcome | Failure:
        """As `Stage2.realise`. No load is given up for the sake of a closed transition."""
        clock, work = self._verifier.clock, self._verifier.clock.bus_solutions
        closed = self._with_closed_transitions(draft) if self._network.paralleling else None
        clock.bus_solutions = work  # or Stage 1 would have less of its allowance than without closed transitions
        restored = self._objective.restored
        if closed and restored(closed.end) >= restored(draft.target.state) - 1e-3:
            return self._explained(closed)
        broken = self._stage2.realise(draft)
        if closed and (isinstance(broken, Failure) or restored(closed.end) >= restored(broken.end) - 1e-3):
            return self._explained(closed)
        return broken if isinstance(broken, Failure) else self._explained(broken)

    def _explained(self, outcome: Outcome) -> Outcome:
        made = {step.device for step in outcome.steps if step.then_open}
        breaks = (
            f"{opening} opens before {closing} closes, so the load between them is interrupted: {why}"
            for (closing, opening), why in self._refused.items()
            if closing not in made and outcome.end.position(self._network, opening) == "open"
        )
        return replace(outcome, breaks=tuple(breaks))

    def _with_closed_transitions(self, draft: Draft) -> Outcome | None:
        """None if none can be made."""
        end = draft.target.state
        mark = self._exchange(self._isolated, end)
        for is_pickup_only in (True, False):  # the moves with a break come before the late ones only if they must
            if halfway := self._before_late_ones(mark.snapshot, end):
                leg = self._leg(mark, self._picked_up(mark.snapshot, end) if is_pickup_only else halfway, draft)
                if leg and (later := self._exchange(leg.mark, end)).steps != leg.steps:
                    mark = later
        return self._leg(mark, end, draft, is_last=True) if mark.steps != self._isolated.steps else None

    def _leg(self, mark: Mark, end: Snapshot, draft: Draft, *, is_last: bool = False) -> Outcome | None:
        """Ordinary steps from there to this state, in which load that keeps its supply keeps its generation too."""
        network, start = self._network, mark.snapshot
        broken = feeds(network, start).keys() & rerouted_zones(network, start, end)
        state = replace(end, generation_off=start.generation_off.union(*(network.zones[zone].ders for zone in broken)))
        reading = self._rough.probe(state if is_last else replace(state, groups=start.groups))
        if self._rough.complaint(reading):
            return None
        stage2 = self._stage2.from_there(mark, is_last_leg=is_last)
        outcome = stage2.realise(
            stage2.draft(Target.of(state, draft.target.value, reading), is_stopgap=draft.is_stopgap)
        )
        return outcome if isinstance(outcome, Outcome) else None

    def _pairs(self, state: Snapshot, end: Snapshot) -> Iterator[tuple[str, str]]:
        """A listed switch that `end` has closed, and one on its loop that `end` has open."""
        network = self._network
        for closing in sorted(network.paralleling):
            if (state.position(network, closing), end.position(network, closing)) == ("open", "closed"):
                for opening in loop_through(network, state, closing):
                    if opening in network.paralleling and end.position(network, opening) == "open":
                        yield closing, opening

    def _exchange(self, mark: Mark, end: Snapshot) -> Mark:
        """Makes closed transitions towards `end`, for as long as one is safe."""
        trial = Trial(self._verifier)
        trial.rewind(mark)
        while any(self._make(trial, pair, end) for pair in list(self._pairs(trial.snapshot, end))):
            pass
        return trial.mark()

    def _make(self, trial: Trial, pair: tuple[str, str], end: Snapshot) -> bool:
        network, (closing, opening), mark = self._network, pair, trial.mark()
        state, curve = trial.snapshot, network.site.cold_load
        moved = set(rerouted_zones(network, state, _exchanged(network, state, closing, opening)))
        kw = state.total_kw(network, (it for it in supplied_loads(network, state) if network.loads[it].zone in moved))
        moves = [
            Move(closing, "close", "parallel", f"close a loop, to move {kw:,.0f} kW without a break", None, opening),
            Move(opening, "open", "parallel", "open the loop"),
        ]
        change_groups(network, trial, end)
        failure = trial.attempt_all(moves)
        last_s = max((pickup.at_s for pickup in state.pickups.values()), default=-math.inf)
        for decays in _DECAYS_WAITED if curve.peak > curve.settled else ():
            at_s = last_s + curve.hold_s + decays * curve.decay_s
            if failure and failure.reading and not failure.reading.gaps and at_s > trial.next_s:
                failure = trial.attempt_all(moves, at_s)
        if failure:
            self._refused[pair] = failure.why
            trial.rewind(mark)
        return failure is None

    def _picked_up(self, start: Snapshot, end: Snapshot) -> Snapshot:
        """The dark zones as they end, and all that is live as it is."""
        network, live, will_be = self._network, feeds(self._network, start), feeds(self._network, end)
        dark = [zone for zone in will_be if zone not in live]
        feeders = {will_be[zone].switch or will_be[zone].source for zone in dark}
        inside = (name for name in {*start.positions, *end.positions} if live.keys().isdisjoint(network.sides_of(name)))
        moved = {*inside, *(pole for name in feeders & network.switches.keys() for pole in poles_of(network, name))}
        moved.update(load for load in start.dark_since if load in end.positions)
        return replace(
            end,
            positions={**start.positions, **{name: end.position(network, name) for name in sorted(moved)}},
            running=start.running | (end.running & feeders),
            taps=start.taps,
            commanded=start.commanded,
        )

    def _before_late_ones(self, start: Snapshot, end: Snapshot) -> Snapshot | None:
        """The final state, but with load left where it is if a closed transition could move it from there."""
        network, halfway = self._network, end
        for opening, closing in list(self._pairs(end, start)):
            is_feeding = any(feed.switch == opening for feed in feeds(network, start).values())
            if (
                is_feeding
                and halfway.position(network, opening) == "open"
                and closing in loop_through(network, halfway, opening)
            ):
                earlier = _exchanged(network, halfway, opening, closing)
                if why := why_not_parallel(network, earlier, closing, opening):
                    self._refused[closing, opening] = why
                else:
                    halfway = earlier
        return None if halfway is end else halfway


def _exchanged(network: Network, state: Snapshot, closing: str, opening: str) -> Snapshot:
    return operate(network, operate(network, state, closing, "close"), opening, "open")
