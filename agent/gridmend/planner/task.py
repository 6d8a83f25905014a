"""One request to the planner: the searches made for it, within one time limit, and the plan that comes of them."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

from gridmend.dss.power_flow import PowerFlow
from gridmend.grid.plan import Outlook, Plan, Step, Timing
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import after_steps
from gridmend.planner import explain
from gridmend.planner.dark_areas import dark_areas
from gridmend.planner.forecast import Forecast
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.objective import PlanObjective
from gridmend.planner.protection.coverage import survey_of
from gridmend.planner.protection.findings import protection_check
from gridmend.planner.screen.screen import Screens
from gridmend.planner.search import Findings, Search
from gridmend.planner.verify import unknown_positions
from gridmend.planner.verify.steps import first_failure
from gridmend.planner.verify.trial import Failure
from gridmend.planner.verify.verifier import Verifier


class Task:
    def __init__(
        self,
        linear: LinearNetwork,
        screens: Screens,
        flow: PowerFlow,
        given: Snapshot,
        *,
        to_normal: bool = False,
        crew_share: float = 0.0,
        spent_s: float = 0.0,
    ) -> None:
        self._began, self._network = time.perf_counter() - spent_s, linear.network
        self._linear, self._screens, self._flow = linear, screens, flow
        self._snapshot = _from_zero(given)
        self._extremes = unknown_positions.extremes(self._network, self._snapshot)
        self._start = unknown_positions.presumed(self._network, self._snapshot)
        self._objective = PlanObjective(self._network, self._start, to_normal=to_normal, crew_share=crew_share)
        self._searches: list[Search] = []

    def forecast(self) -> Forecast:
        return Forecast(self._linear, self._flow, self._start, self._network.profile)

    def search(self, ahead: Verifier | None = None) -> Search:
        network = self._network
        search = Search(
            self._linear,
            Verifier(self._linear, self._flow, self._start),
            self._screens,
            [device for device in unknown_positions.unknown_devices(self._snapshot) if device in network.switches],
            self._second_opinion,
            objective=self._objective,
            ahead=ahead,
        )
        search.run(network.site.policy.solve_limit_s - (time.perf_counter() - self._began))
        self._searches.append(search)
        return search

    def _second_opinion(self, steps: Sequence[Step]) -> Failure | None:
        if not self._extremes:
            return None
        return first_failure(self._linear, self._screens, self._flow, self._snapshot, self._extremes, steps)

    def as_plan(self, search: Search, outlook: Outlook | None = None) -> Plan:
        network, snapshot, findings, to_normal = (
            self._network,
            self._snapshot,
            search.findings,
            self._objective.to_normal,
        )
        # Load beyond an unknown switch is not counted as restored.
        end = after_steps(network, snapshot, findings.best.steps) if self._extremes else findings.best.end
        warnings = [
            *explain.warnings(search.rough, findings.best),
            *(explain.left_abnormal(network, end) if to_normal else ()),
            *([explain.not_lasting(outlook)] if outlook and not outlook.holds else ()),
        ]
        dark = dark_areas(search.rough_judge, search.arcs, search.objective, findings)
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
            cut_short=self._searches[0].findings.cut_short or findings.cut_short,
            protection=protection_check(network, survey_of(self._flow), self._start, findings.best.end),
            outlook=outlook,
            timing=Timing(
                stage1_s=round(sum(it.findings.spent_s[1] for it in self._searches), 4),
                stage2_s=round(sum(it.findings.spent_s[2] for it in self._searches), 4),
                verify_s=round(sum(it.rough.clock.spent_s for it in self._searches), 4),
                total_s=round(time.perf_counter() - self._began, 4),
            ),
        )


def _gap(objective: PlanObjective, findings: Findings) -> float:
    """Rounded up, so that it is 0 only if nothing can be better by more than the solver's own tolerance."""
    if findings.bound <= findings.value + 2 * objective.tap_step:
        return 0.0
    whole = max(objective.outage, findings.bound)
    share = (findings.bound - findings.value) / whole if 0 < whole < math.inf else 1.0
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
        epoch_s=None if snapshot.epoch_s is None else snapshot.epoch_s + now_s,
        dark_since={load: since_s - now_s for load, since_s in snapshot.dark_since.items()},
        pickups={load: pickup._replace(at_s=pickup.at_s - now_s) for load, pickup in snapshot.pickups.items()},
    )
