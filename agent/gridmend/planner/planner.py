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
from gridmend.grid.consequences import labelled
from gridmend.grid.network import Network
from gridmend.grid.plan import CrewOrder, Plan, Step
from gridmend.grid.prepared import Exposure, Prepared
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import after_steps
from gridmend.planner.crews import crew_order
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.overloads import find_overloads
from gridmend.planner.prepared.fitting import Fit
from gridmend.planner.prepared.making import after_a_fault_in, exposure, with_its_margin
from gridmend.planner.protection.coverage import survey_of
from gridmend.planner.screen.screen import Screens
from gridmend.planner.task import Task
from gridmend.planner.verify import unknown_positions
from gridmend.planner.verify.steps import first_failure


class Planner:
    """Plans for one site. It owns an OpenDSS circuit, so use it from one thread at a time."""

    def __init__(self, network: Network, power_flow: PowerFlow) -> None:
        self.network, self.power_flow = network, power_flow
        self.linear = LinearNetwork(network, power_flow.table)
        self.screens = Screens(self.linear, power_flow)
        self.protection = survey_of(power_flow)

    @classmethod
    def open(cls, site: Path | str) -> Self:
        """Loads a site file and its model."""
        with PauseGC():
            return cls(*load_site(site))

    def plan(self, snapshot: Snapshot) -> Plan:
        """Isolates the faults and restores what can be. Healthy load that is dark comes back first."""
        return self._restoration(snapshot)

    def prepare(self, state: Snapshot, zone: int, earlier: Prepared | None = None) -> tuple[Prepared, Exposure]:
        """The plan for a fault in this live zone. An `earlier` one is kept if nothing has overtaken it."""
        start = after_a_fault_in(self.network, state, zone)
        if earlier and Fit(self.network, earlier, start).is_best:
            prepared = earlier
        else:
            prepared = with_its_margin(self.network, start, self.plan(start), self.check)
        return prepared, exposure(self.network, state, zone, prepared)

    def plan_from(self, snapshot: Snapshot, prepared: Prepared) -> Plan:
        """`plan`, with no more work than the difference between the real state and the prepared one calls for."""
        with PauseGC():
            task, fit = (
                Task(self.linear, self.screens, self.power_flow, snapshot),
                Fit(self.network, prepared, snapshot),
            )
            if fit.is_best and fit.is_verified:
                plan = fit.as_plan().model_copy(update={**task.particulars(), "prepared": "used"})
                return labelled(self.network, plan)
            if fit.is_best and (search := task.check(fit.steps)):
                outlook = task.forecast().outlook(search.findings.best.end) if self.network.profile else None
                return task.as_plan(search, outlook).model_copy(
                    update={"prepared": "checked", "gap": prepared.plan.gap}
                )
            is_worth_trying = fit.is_allowed and not fit.is_best  # if it is best, it has just failed its check
            plan = self._searched(task, fit.steps if is_worth_trying else ())
            return plan.model_copy(update={"prepared": "searched"})

    def plan_return(self, snapshot: Snapshot) -> Plan:
        """Goes as near to the normal state as is safe; its warnings name what stays out of it."""
        with PauseGC():
            task = Task(self.linear, self.screens, self.power_flow, snapshot, to_normal=True)
            search = task.search()
            return task.as_plan(
                search, task.forecast().outlook(search.findings.best.end) if self.network.profile else None
            )

    def plan_crew(self, snapshot: Snapshot) -> CrewOrder | None:
        """What a crew could add, once the agent has done what it can."""
        began = time.perf_counter()
        return crew_order(
            self.network, snapshot, lambda state, share: self._restoration(state, share, time.perf_counter() - began)
        )

    def plan_with_crew(self, snapshot: Snapshot) -> Plan:
        """`plan`, and then `plan_crew` from its final state. The plan's timing leaves the latter out."""
        plan = self.plan(snapshot)
        crew = self.plan_crew(after_steps(self.network, snapshot, plan.steps))
        return labelled(self.network, plan.model_copy(update={"crew": crew}))

    def plan_relief(self, snapshot: Snapshot) -> Plan:
        """Moves live load off what is overloaded, now or within `hold_hours`. `relieves` is None if nothing is."""
        with PauseGC():
            task = Task(
                self.linear,
                self.screens,
                self.power_flow,
                replace(snapshot, restorable=frozenset(), dark_since={}, outage=snapshot.restored),
            )
            forecast = task.forecast()
            attempts = find_overloads(forecast)
            for overloads in attempts:
                if (search := task.search(overloads.judge)).findings.value > -math.inf:
                    plan = task.as_plan(search, forecast.outlook(search.findings.best.end))
                    others = (it for it in attempts[1:] if overloads is not attempts[0] and it is not overloads)
                    warnings = (*plan.warnings, *(f"it does not relieve {it.text}" for it in others))
                    return plan.model_copy(
                        update={"kind": "relief", "relieves": overloads.text, "warnings": warnings, "gap": 0.0}
                    )
            relieves = attempts[0].text if attempts else None
            return Plan(kind="relief", relieves=relieves, loading_basis=snapshot.loading_basis)

    def check(self, snapshot: Snapshot, steps: Sequence[Step]) -> list[str]:
        """What is wrong with taking these steps from this state, each `step_s` and its `wait_s` after the last."""
        variants = unknown_positions.extremes(self.network, snapshot) or [snapshot]
        failure = first_failure(self.linear, self.screens, self.power_flow, snapshot, variants, steps)
        return [str(failure)] if failure else []

    def _restoration(self, snapshot: Snapshot, crew_share: float = 0.0, spent_s: float = 0.0) -> Plan:
        with PauseGC():  # a collection walks the whole network, and building a MILP would set off many
            return self._searched(
                Task(self.linear, self.screens, self.power_flow, snapshot, crew_share=crew_share, spent_s=spent_s)
            )

    def _searched(self, task: Task, prepared: Sequence[Step] = ()) -> Plan:
        """Of final states that restore as much, it takes one that lasts. No load is given up for the hours ahead."""
        search = task.search(prepared=prepared)
        if not self.network.profile:
            return task.as_plan(search)
        forecast, objective = task.forecast(), search.objective
        if broken := forecast.broken_peaks(search.findings.best.end):
            lasting = task.search(forecast.verifier_for(broken))
            end = lasting.findings.best.end
            lost = objective.restored(search.findings.best.end) - objective.restored(end)
            if lost <= objective.operation and len(still := forecast.broken_peaks(end)) < len(broken):
                search, broken = lasting, still
        return task.as_plan(search, forecast.outlook(search.findings.best.end, broken))
