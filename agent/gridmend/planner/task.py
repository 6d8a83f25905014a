"""One request to the planner: the searches made for it, within one time limit, and the plan that comes of them."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gridmend.dss.power_flow import PowerFlow
from gridmend.grid.consequences import interruptions, labelled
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

    def search(self, ahead: Verifier | None = None, *, prepared: Sequence[Step] = ()) -> Search:
        search = self._new_search(ahead)
        search.run(self._network.site.policy.solve_limit_s - (time.perf_counter() - self._began), prepared)
        return search

    def check(self, prepared: Sequence[Step]) -> Search | None:
        """These steps as the outcome, if they are safe."""
        search = self._new_search(None)
        return search if search.take_prepared(prepared) else None

    def _new_search(self, ahead: Verifier | None) -> Search:
        unknown = unknown_positions.unknown_devices(self._snapshot)
        search = Search(
            self._linear,
            Verifier(self._linear, self._flow, self._start),
            self._screens,
            [device for device in unknown if device in self._network.switches],
            self._second_opinion,
            objective=self._objective,
            ahead=ahead,
        )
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
            *(explain.left_abnormal(search.rough, end, findings.failures) if to_normal else ()),
            *([explain.not_lasting(outlook)] if outlook and not outlook.holds else ()),
        ]
        dark = dark_areas(search.rough_judge, search.arcs, search.objective, findings)
        plan = Plan(
            kind="return-to-normal" if to_normal else "restoration",
            **self.particulars(),
            outage_kw=round(snapshot.outage_kw(network), 1),
            restored_kw=round(end.restored_kw(network), 1),
            outage_customers=network.customers(snapshot.outage),
            restored_customers=network.customers(end.outage.difference(end.dark_since)),
            steps=findings.best.steps,
            interruptions=interruptions(network, self._start, findings.best.steps),
            dark=tuple(dark),
            warnings=tuple(warnings),
            gap=_gap(search.objective, findings),
            cut_short=any(it.findings.cut_short for it in self._searches),
            protection=protection_check(network, survey_of(self._flow), self._start, findings.best.end),
            outlook=outlook,
        )
        return labelled(network, plan)

    def particulars(self) -> dict[str, Any]:
        """The fields of a plan that belong to this request, however its steps were come by."""
        return {
            "faults": tuple(sorted(self._snapshot.faults)),
            "tripped": tuple(sorted(self._snapshot.tripped)),
            "outage_s": _outage_s(self._snapshot),
            "loading_basis": self._snapshot.loading_basis,
            "timing": Timing(
                stage1_s=round(sum(it.findings.spent_s[1] for it in self._searches), 4),
                stage2_s=round(sum(it.findings.spent_s[2] for it in self._searches), 4),
                verify_s=round(sum(it.rough.clock.spent_s for it in self._searches), 4),
                total_s=round(time.perf_counter() - self._began, 4),
            ),
        }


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
