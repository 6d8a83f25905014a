"""Snapshot in, verified plan out."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Self

from pyomo.common.gc_manager import PauseGC

from gridmend.dss.loading.reader import load_site
from gridmend.dss.power_flow import PowerFlow
from gridmend.grid.interlocks import refusal
from gridmend.grid.network import Network
from gridmend.grid.plan import Plan, Step, Timing
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import operate
from gridmend.planner import explain
from gridmend.planner.dark_areas import dark_areas
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.objective import PlanObjective
from gridmend.planner.screen.screen import Screens
from gridmend.planner.search import Findings, Search
from gridmend.planner.verify import unknown_positions
from gridmend.planner.verify.verifier import Failure, Move, Trial, Verifier


class Planner:
    """Plans for one site. It owns an OpenDSS circuit, so use it from one thread at a time."""

    def __init__(self, network: Network, power_flow: PowerFlow) -> None:
        self.network, self.power_flow = network, power_flow
        self.linear = LinearNetwork(network, power_flow.table)
        self.screens = Screens(self.linear, power_flow)

    @classmethod
    def open(cls, site: Path | str) -> Self:
        """Loads a site file and its model."""
        with PauseGC():
            return cls(*load_site(site))

    def plan(self, snapshot: Snapshot) -> Plan:
        """Isolates the faults and restores what can be. Healthy load that is dark comes back first."""
        with PauseGC():  # a collection walks the whole network, and building a MILP would set off many
            return self._plan(snapshot, to_normal=False)

    def plan_return(self, snapshot: Snapshot) -> Plan:
        """Goes as near to the normal state as is safe; its warnings name what stays out of it."""
        with PauseGC():
            return self._plan(snapshot, to_normal=True)

    def check(self, snapshot: Snapshot, steps: Sequence[Step]) -> list[str]:
        """What is wrong with taking these steps from this state, each `step_s` and its `wait_s` after the last."""
        variants = unknown_positions.extremes(self.network, snapshot) or [snapshot]
        failure = self._first_failure(snapshot, variants, steps)
        return [str(failure)] if failure else []

    def _first_failure(self, snapshot: Snapshot, variants: Sequence[Snapshot], steps: Sequence[Step]) -> Failure | None:
        moves = [Move(step.device, step.action, step.purpose, step.why, step.value) for step in steps]
        for move in moves:
            if why := refusal(self.network, snapshot, move.device, move.action, move.value):
                return Failure(why, move)
            snapshot = operate(self.network, snapshot, move.device, move.action, move.value)
        for variant in variants:
            verifier = Verifier(self.linear, self.power_flow, variant)
            verifier.screened(self.screens.around(variant, (step.device for step in steps)))
            trial = Trial(verifier)
            for move, step in zip(moves, steps, strict=True):
                if failure := trial.attempt(move, trial.next_s + step.wait_s):
                    return failure
            if failure := trial.finish():
                return failure
        return None

    def _plan(self, given: Snapshot, *, to_normal: bool) -> Plan:
        began, network = time.perf_counter(), self.network
        snapshot = _from_zero(given)
        extremes = unknown_positions.extremes(network, snapshot)
        verifier = Verifier(self.linear, self.power_flow, unknown_positions.presumed(network, snapshot))
        search = Search(
            self.linear,
            verifier,
            self.screens,
            [device for device in unknown_positions.unknown_devices(snapshot) if device in network.switches],
            lambda steps: self._first_failure(snapshot, extremes, steps) if extremes else None,
            to_normal=to_normal,
        )
        findings = search.run(network.site.policy.solve_limit_s - (time.perf_counter() - began))
        end = findings.best.end
        if extremes:  # load beyond an unknown switch is not counted as restored
            end = snapshot
            for step in findings.best.steps:
                end = operate(network, end, step.device, step.action, step.value)
        warnings = [
            *explain.warnings(search.rough, findings.best),
            *(explain.left_abnormal(network, end) if to_normal else ()),
        ]
        dark = dark_areas(search.rough, search.arcs, search.objective, findings)
        return Plan(
            kind="return-to-normal" if to_normal else "restoration",
            faults=tuple(sorted(snapshot.faults)),
            tripped=tuple(sorted(snapshot.tripped)),
            outage_s=_outage_s(snapshot),
            outage_kw=round(snapshot.outage_kw(network), 1),
            restored_kw=round(end.restored_kw(network), 1),
            steps=findings.best.steps,
            dark=tuple(dark),
            warnings=tuple(warnings),
            loading_basis=snapshot.loading_basis,
            gap=_gap(search.objective, findings),
            cut_short=findings.cut_short,
            timing=Timing(
                stage1_s=round(findings.spent_s[1], 4),
                stage2_s=round(findings.spent_s[2], 4),
                verify_s=round(verifier.clock.spent_s, 4),
                total_s=round(time.perf_counter() - began, 4),
            ),
        )


def _gap(objective: PlanObjective, findings: Findings) -> float:
    """Rounded up, so that it is 0 only if nothing can be better by more than the solver's own tolerance."""
    if findings.bound <= findings.value + 2 * objective.tap_step:
        return 0.0
    share = (
        1.0 if findings.bound == math.inf else (findings.bound - findings.value) / max(objective.outage, findings.bound)
    )
    return math.ceil(min(share, 1.0) * 1e4) / 1e4


def _outage_s(snapshot: Snapshot) -> float:
    """How long the outage's longest-waiting load has been dark."""
    waiting = snapshot.outage.intersection(snapshot.dark_since)
    return round(max((snapshot.now_s - snapshot.dark_since[load] for load in waiting), default=0.0), 3)


def _from_zero(snapshot: Snapshot) -> Snapshot:
    """The same state on a clock that reads zero now, so that equal states give equal plans at any date."""
    now_s = snapshot.now_s
    return replace(
        snapshot,
        now_s=0.0,
        dark_since={load: since_s - now_s for load, since_s in snapshot.dark_since.items()},
        pickups={load: pickup._replace(at_s=pickup.at_s - now_s) for load, pickup in snapshot.pickups.items()},
    )
