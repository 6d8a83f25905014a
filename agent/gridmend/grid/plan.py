"""A switching plan."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

Action = Literal["open", "close", "start", "stop", "tap", "auto", "group"]
Purpose = Literal[
    "isolate",
    "prepare",
    "transfer",
    "hold",
    "restore",
    "island",
    "pickup",
    "voltage",
    "normalise",
    "protection",
    "parallel",
]
Cause = Literal["faulted", "no-path", "barred", "limit", "not-worth-it", "time-limit"]


def operation_in_words(action: Action, value: int | None) -> str:
    """Such as `open`, `tap +3` or `group 2`."""
    if value is None:
        return action
    return f"{action} {value:+d}" if action == "tap" else f"{action} {value}"


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)


class Step(Record):
    """One command."""

    at_s: float
    """When the action takes effect, from the start of the plan."""
    device: str
    action: Action
    """`auto` hands a regulator or capacitor back to its local control. `group` changes a relay's setting group."""
    value: int | None = None
    """For `tap`: steps from neutral. For `group`: the group's number."""
    purpose: Purpose = "prepare"
    why: str = ""
    wait_s: float = 0.0
    """How much of the time since the step before is a wait for cold load to decay. It may not be cut short."""
    restored_kw: float = 0.0
    """The part of the outage that is supplied after this step."""
    restored_customers: int | None = None
    demand_kw: float | None = None
    """What that part then draws, cold load included."""
    voltage_min_pu: float | None = None
    """The lowest voltage after this step, in AC power flow."""
    voltage_min_at: str | None = None
    """Its bus."""
    loading: float | None = None
    """The highest loading after this step, as a fraction of its limit."""
    loading_at: str | None = None
    """Its equipment."""
    then_open: str | None = None
    """If this step closes a loop: the switch that the next step opens."""

    @property
    def operation(self) -> str:
        return operation_in_words(self.action, self.value)


class DarkArea(Record):
    """Load that the plan leaves without supply."""

    zones: tuple[str, ...]
    kw: float
    customers: int | None = None
    cause: Cause
    why: str
    limit: str | None = None
    """The element or node whose limit binds, if one does."""


class Interruption(Record):
    """Load that has supply, and loses it while the plan runs."""

    from_step: int
    to_step: int | None
    """The step that brings it back, if these steps do."""
    dark_s: float | None
    kw: float
    customers: int
    priority_loads: tuple[str, ...] = ()
    zones: tuple[str, ...] = ()


class Reach(Record):
    """How well the hardest fault to see is seen."""

    margin: float
    """Its current, as a multiple of the pickup that sees it best."""
    fault: Literal["phase", "earth"]
    bus: str
    device: str

    @property
    def fault_at(self) -> str:
        return f"{'an earth' if self.fault == 'earth' else 'a phase'} fault at {self.bus}"


class ProtectionCheck(Record):
    checked: bool = False
    """Whether the steps were held to any protection settings."""
    unchecked: tuple[str, ...] = ()
    """The protective devices and units that supply what the plan energises or moves, and whose settings are unknown."""
    reach: Reach | None = None
    """The least in those zones, at the end."""


class Outlook(Record):
    """Whether the final state carries the load of the hours ahead."""

    hours: float
    holds: bool
    until: datetime | None = None
    """If it does not, when a limit is first foreseen to break. Absent if the time of day is not known."""
    why: str = ""


class CrewStep(Step):
    by: Literal["crew", "agent"]


class CrewOrder(Record):
    """Verified steps from the plan's final state, some of them on manual switches. Those are never commanded."""

    switches: tuple[str, ...]
    """The manual ones."""
    gain_kw: float
    """The load that it restores beyond the plan's."""
    steps: tuple[CrewStep, ...]
    interruptions: tuple[Interruption, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def summary(self) -> str:
        *others, last = self.switches
        return f"With a crew at {', '.join(others)}{' and ' * bool(others)}{last}, {self.gain_kw:,.0f} kW more"

    @property
    def preparation(self) -> tuple[Step, ...]:
        """The agent's steps that must come before a crew may close anything."""
        closes = (number for number, step in enumerate(self.steps) if (step.by, step.action) == ("crew", "close"))
        ahead = self.steps[: next(closes, 0)]
        return tuple(Step(**step.model_dump(exclude={"by"})) for step in ahead if step.by == "agent")


class Timing(Record):
    stage1_s: float = 0.0
    stage2_s: float = 0.0
    verify_s: float = 0.0
    total_s: float = 0.0


class Plan(Record):
    """Verified steps from the present state."""

    format: Literal[1] = 1
    kind: Literal["restoration", "isolation", "return-to-normal", "relief"] = "restoration"
    faults: tuple[str, ...] = ()
    tripped: tuple[str, ...] = ()
    outage_s: float = 0.0
    outage_kw: float = 0.0
    """The normal load that the trips left dark, the faulted zones included."""
    restored_kw: float = 0.0
    """The part of `outage_kw` that is supplied at the end."""
    outage_customers: int | None = None
    restored_customers: int | None = None
    steps: tuple[Step, ...] = ()
    interruptions: tuple[Interruption, ...] | None = None
    """Absent from a plan of an earlier release, which does not say."""
    dark: tuple[DarkArea, ...] = ()
    warnings: tuple[str, ...] = ()
    loading_basis: str = "model"
    """Where the loads' sizes came from."""
    gap: float = 0.0
    """How far the plan's objective may lie under the best possible, as a fraction of the weighted outage."""
    cut_short: bool = False
    """Whether `solve_limit_s` ended the search."""
    timing: Timing = Timing()
    protection: ProtectionCheck | None = None
    """Absent from a plan that only isolates, which energises nothing."""
    outlook: Outlook | None = None
    """With `hold_hours`."""
    relieves: str | None = None
    """For a relief: the overload that is measured or foreseen."""
    crew: CrewOrder | None = None
    """What a crew could add."""
    prepared: Literal["used", "checked", "searched"] | None = None
    """What became of a plan that was prepared before the fault. It was `used` as verified then, or `checked` again
    in AC power flow and used, or the planner `searched` for a better one."""
    begins: str | None = None
    """For `gridmend plan`: the state before the fault, in words, if it is not the normal one."""
    site: str | None = None
    model_version: str | None = None
    names: dict[str, str] = Field(default={})
    """The utility's own name for each device that the plan mentions, if it has one."""

    @property
    def isolating_steps(self) -> int:
        """How many come first."""
        return next((number for number, step in enumerate(self.steps) if step.purpose != "isolate"), len(self.steps))
