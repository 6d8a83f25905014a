"""Prepared plans, as an idle agent would have them: each from the state as it last was at rest."""

from dataclasses import replace

from gridmend.control.controller import Controller
from gridmend.control.effects import PlanRequest
from gridmend.grid.prepared import faulted_trunk
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds
from gridmend.messages.outbound import State
from gridmend.planner import Planner
from gridmend.service.readiness.preparer import AT_REST
from gridmend.service.readiness.requests import PrepareRequest

RENEWED_S = 60.0


class PreparedPlans:
    """Only the plan that turns out to be needed is made, which comes to the same and is quicker."""

    def __init__(self, planner: Planner) -> None:
        self._planner, self._network = planner, planner.network
        self._at_rest: Snapshot | None = None

    def follow(self, controller: Controller, state: State | None, now_s: float) -> None:
        is_due = self._at_rest is None or now_s - self._at_rest.now_s >= RENEWED_S
        if is_due and state and state.phase in AT_REST:
            self._at_rest = controller.snapshot(now_s)

    def added_to(self, request: PlanRequest) -> PlanRequest:
        if self._at_rest is None or not request.is_for_a_restoration:
            return request
        faulted = faulted_trunk(self._network, request.snapshot)
        for zone in sorted(faulted & feeds(self._network, self._at_rest).keys()):
            found = PrepareRequest("", self._at_rest, zone).answer(self._planner).found
            if found and faulted_trunk(self._network, found[0].start) == faulted:
                return replace(request, prepared=found[0])
        return request
