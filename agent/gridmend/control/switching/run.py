"""A plan, and how far it has got."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from gridmend.control.turn import NEVER_S
from gridmend.grid.plan import Plan, Step
from gridmend.messages.outbound import PlanStatus


@dataclass
class Run:
    plan_id: str
    plan: Plan
    status: PlanStatus
    scope: str  # the faults and incidents that it was made for
    origin_s: float  # when the plan's own clock began, as it was last verified
    verified_for: str  # the wiring from which its next step passed AC power flow; empty if it must pass again
    sent: int = 0
    lag_s: float = 0.0  # the most that any step has been late
    allowance_s: float = 0.0  # how late its pickups were allowed for
    checked_step: int | None = None  # the step that was next when it last passed a check, and when that was
    checked_s: float = NEVER_S
    approved_by: str | None = None
    undo_from: int = 0  # if not 0, the steps from here on undo a transfer
    incident_id: str | None = None
    load_scale: Mapping[int, float] = field(default_factory=dict)  # the loading that it was verified for
    aborted_by: str | None = None
    cut_at: int | None = None  # it is given up after this many steps, which isolate or end a transfer
    why_cut: str = ""
    approved_through: int | None = None  # the last step that the approval covers, if not all

    @property
    def undoing(self) -> bool:
        return self.undo_from > 0

    @property
    def is_live(self) -> bool:
        return self.status in ("proposed", "executing")

    @property
    def is_next_step_approved(self) -> bool:
        return self.approved_by is not None and (self.approved_through is None or self.sent < self.approved_through)

    @property
    def remaining(self) -> tuple[Step, ...]:
        return self.plan.steps[self.sent : self.cut_at]

    @property
    def only_isolates(self) -> bool:
        """That opens only dark switches, so it needs no power flow."""
        is_cut_to_it = self.cut_at is not None and all(step.purpose == "isolate" for step in self.remaining)
        return is_cut_to_it or self.plan.kind == "isolation"


@dataclass
class Transfer:
    """Healthy load that a plan has cut off in order to move it."""

    run: Run  # a copy, as of the last command sent
    first: int  # the step that cut it off
    loads: set[str]
    wiring_before: str
    undo_attempts: int = 0
    groups_before: Mapping[str, int] = field(default_factory=dict)


@dataclass
class Loop:
    """A closed transition, from its first command until the loop is known to be open."""

    run: Run  # a copy, as of the last command sent
    closing: str
    opening: str
    undo_attempts: int = 0
