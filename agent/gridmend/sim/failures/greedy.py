"""A quick planner for most seeds: isolate, then pick up whatever fits. The real verifier passes every step.

What it cannot finish goes to the real planner.
"""

from collections.abc import Iterator, Sequence

from gridmend.grid.isolation import barred_zones, faulted_area, switches_to_isolate
from gridmend.grid.plan import CrewOrder, DarkArea, Plan, Step
from gridmend.grid.prepared import Prepared
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import conducting, feeds, spread
from gridmend.planner import Planner
from gridmend.planner.verify import unknown_positions
from gridmend.planner.verify.trial import Move, Trial
from gridmend.planner.verify.verifier import Verifier


class GreedyPlanner:
    def __init__(self, planner: Planner) -> None:
        self._planner, self._network = planner, planner.network

    def check(self, snapshot: Snapshot, steps: tuple[Step, ...]) -> list[str]:
        return self._planner.check(snapshot, steps)

    def plan_crew(self, snapshot: Snapshot) -> CrewOrder | None:
        return self._planner.plan_crew(snapshot)

    def plan_from(self, snapshot: Snapshot, prepared: Prepared) -> Plan:
        return self._planner.plan_from(snapshot, prepared)

    def plan_relief(self, snapshot: Snapshot) -> Plan:
        return self._planner.plan_relief(snapshot)

    def plan(self, snapshot: Snapshot) -> Plan:
        trial = self._isolated(snapshot)
        while trial and any(_attempt(trial, moves) for moves in self._pickups(trial.snapshot)):
            pass
        if trial and self._is_sound(snapshot, trial):
            return self._as_plan(snapshot, trial)
        return self._planner.plan(snapshot)

    def plan_return(self, snapshot: Snapshot) -> Plan:
        trial = None if snapshot.commanded else self._isolated(snapshot)
        while trial and any(self._go_back(trial, opening) for opening in [None, *self._openings(trial.snapshot)]):
            pass
        if trial and not self._astray(trial.snapshot) and self._is_sound(snapshot, trial):
            return self._as_plan(snapshot, trial).model_copy(update={"kind": "return-to-normal"})
        return self._planner.plan_return(snapshot)

    def _isolated(self, snapshot: Snapshot) -> Trial | None:
        network = self._network
        if any(snapshot.position(network, load) == "open" for load in snapshot.dark_since):
            return None
        start = unknown_positions.presumed(network, snapshot)
        trial = Trial(Verifier(self._planner.linear, self._planner.power_flow, start))
        moves = [Move(name, "open", "isolate", "") for name in switches_to_isolate(network, snapshot)]
        return trial if _attempt(trial, moves) else None

    def _is_sound(self, start: Snapshot, trial: Trial) -> bool:
        if trial.finish() or trial.snapshot.dark_since.keys() - start.outage:
            return False
        return not (unknown_positions.unknown_devices(start) and self._planner.check(start, trial.steps))

    def _is_free(self, state: Snapshot, device: str) -> bool:
        return state.why_inoperable(self._network, device) is None

    def _pickups(self, state: Snapshot) -> Iterator[list[Move]]:
        """Each way to energise a dark section: the whole of it, or its first zones alone."""
        network, live = self._network, feeds(self._network, state)
        barred, is_closed = barred_zones(network, state), conducting(network, state, unknown=True)
        ways = [
            (Move(name, "close", "restore", ""), zone)
            for name, switch in sorted(network.switches.items(), key=lambda item: not item[1].normally_closed)
            for zone in switch.zones
            if zone not in live and switch.across(zone) in live
        ]
        ways += [(Move(name, "start", "island", ""), unit.zone) for name, unit in network.formers.items()]
        for move, zone in ways:
            if zone in live or zone in barred or not self._is_free(state, move.device):
                continue
            yield [move]
            first = spread(network, [zone], lambda switch: is_closed(switch) and not self._is_free(state, switch.name))
            edge = [network.switches[name] for near in first for name in network.zones[near].switches]
            if cuts := [switch.name for switch in edge if is_closed(switch) and not first.keys() >= {*switch.zones}]:
                yield [*(Move(name, "open", "hold", "") for name in cuts), move]

    def _astray(self, state: Snapshot) -> list[str]:
        """What a return has yet to move."""
        network = self._network
        moved = [
            name
            for name in network.switches
            if (state.position(network, name) == "closed") != state.is_usually_closed(network, name)
        ]
        return sorted(name for name in [*moved, *state.running] if self._is_free(state, name))

    def _openings(self, state: Snapshot) -> list[Move]:
        return [
            Move(name, "stop" if name in state.running else "open", "normalise", "")
            for name in self._astray(state)
            if name in state.running or state.position(self._network, name) == "closed"
        ]

    def _go_back(self, trial: Trial, opening: Move | None) -> bool:
        """One opening and the closes that it frees, if they leave nothing dark that was live."""
        mark, live = trial.mark(), feeds(self._network, trial.snapshot).keys()
        if opening and not _attempt(trial, [opening]):
            return False
        while any(_attempt(trial, [move]) for move in self._closings(trial.snapshot)):
            pass
        if live <= feeds(self._network, trial.snapshot).keys():
            return len(trial.steps) > len(mark.steps)
        trial.rewind(mark)
        return False

    def _closings(self, state: Snapshot) -> list[Move]:
        live = feeds(self._network, state).keys()
        opened = [name for name in self._astray(state) if name not in state.running]
        opened = [name for name in opened if state.position(self._network, name) == "open"]
        return [
            Move(name, "close", "normalise", "") for name in opened if len(self._network.zones_of(name) & live) == 1
        ]

    def _as_plan(self, start: Snapshot, trial: Trial) -> Plan:
        network, end = self._network, trial.snapshot
        faulted, barred = faulted_area(network, end), barred_zones(network, end)
        dark = [
            DarkArea(
                zones=(network.zones[zone].name,),
                kw=network.zones[zone].kw,
                cause="faulted" if zone in faulted else "barred" if zone in barred else "limit",
                why="no single close picks it up",
            )
            for zone in sorted({network.loads[load].zone for load in end.dark_since})
        ]
        return Plan(
            faults=tuple(sorted(start.faults)),
            tripped=tuple(sorted(start.tripped)),
            outage_kw=round(start.outage_kw(network), 1),
            restored_kw=round(end.restored_kw(network), 1),
            steps=tuple(trial.steps),
            dark=tuple(dark),
            loading_basis=start.loading_basis,
        )


def _attempt(trial: Trial, moves: Sequence[Move]) -> bool:
    """Take all the moves, or none."""
    return trial.attempt_all(moves) is None
