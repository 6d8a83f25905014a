"""What the controller asks of its shell, in order. A message is to be published; a Command is stored first."""

from dataclasses import dataclass
from typing import Literal, Protocol

from gridmend.control.events import Checked, Planned
from gridmend.grid.plan import CrewOrder, Plan, Step
from gridmend.grid.prepared import Prepared
from gridmend.grid.snapshot import Snapshot
from gridmend.messages.outbound import Command, Notice, PlanMessage, State

AdviceTopic = Literal["crew", "relief"]


class Planning(Protocol):
    """What the controller needs of a planner."""

    def plan(self, snapshot: Snapshot) -> Plan: ...

    def plan_from(self, snapshot: Snapshot, prepared: Prepared) -> Plan: ...

    def plan_return(self, snapshot: Snapshot) -> Plan: ...

    def plan_crew(self, snapshot: Snapshot) -> CrewOrder | None: ...

    def plan_relief(self, snapshot: Snapshot) -> Plan: ...

    def check(self, snapshot: Snapshot, steps: tuple[Step, ...]) -> list[str]: ...


@dataclass(frozen=True, slots=True)
class PlanRequest:
    """Only the latest request matters, so a shell may drop one that it has not begun."""

    request_id: str
    snapshot: Snapshot
    return_to_normal: bool = False
    prepared: Prepared | None = None  # a shell may add this

    @property
    def is_for_a_restoration(self) -> bool:
        return not (self.return_to_normal or isinstance(self, AdviceRequest))

    def answer(self, planner: Planning) -> Planned:
        if self.prepared:
            return Planned(self.request_id, planner.plan_from(self.snapshot, self.prepared), self.prepared)
        make = planner.plan_return if self.return_to_normal else planner.plan
        return Planned(self.request_id, make(self.snapshot))


@dataclass(frozen=True, slots=True)
class AdviceRequest(PlanRequest):
    """It can wait, so a shell should drop it for any later request, even once it has begun."""

    topic: AdviceTopic = "crew"

    def answer(self, planner: Planning) -> Planned:
        if self.topic == "crew":
            return Planned(self.request_id, Plan(crew=planner.plan_crew(self.snapshot)))
        return Planned(self.request_id, planner.plan_relief(self.snapshot))


@dataclass(frozen=True, slots=True)
class CheckRequest:
    """Asks whether steps, timed from the snapshot, keep within the limits in AC power flow."""

    request_id: str
    snapshot: Snapshot
    steps: tuple[Step, ...]

    def answer(self, planner: Planning) -> Checked:
        return Checked(self.request_id, tuple(planner.check(self.snapshot, self.steps)))


@dataclass(frozen=True, slots=True)
class Dropped:
    """The message just received was refused. The shell logs and counts it."""

    reason: str


Request = PlanRequest | CheckRequest
Effect = Command | PlanMessage | State | Notice | PlanRequest | CheckRequest | Dropped
