"""A switching plan."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

Action = Literal["open", "close", "start", "stop", "tap", "auto"]
Purpose = Literal["isolate", "prepare", "transfer", "hold", "restore", "island", "pickup", "voltage", "normalise"]
Cause = Literal["faulted", "no-path", "barred", "limit", "not-worth-it", "time-limit"]


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)


class Step(Record):
    """One command."""

    at_s: float
    """When the action takes effect, from the start of the plan."""
    device: str
    action: Action
    """`auto` hands a regulator or capacitor back to its local control."""
    value: int | None = None
    """For `tap`: steps from neutral."""
    purpose: Purpose = "prepare"
    why: str = ""
    wait_s: float = 0.0
    """How much of the time since the step before is a wait for cold load to decay. It may not be cut short."""
    restored_kw: float = 0.0
    """The part of the outage that is supplied after this step."""
    demand_kw: float | None = None
    """What that part then draws, cold load included."""
    voltage_min_pu: float | None = None
    """The lowest voltage after this step, in AC power flow."""
    loading: float | None = None
    """The highest loading after this step, as a fraction of its limit."""


class DarkArea(Record):
    """Load that the plan leaves without supply."""

    zones: tuple[str, ...]
    kw: float
    cause: Cause
    why: str
    limit: str | None = None
    """The element or node whose limit binds, if one does."""


class Timing(Record):
    stage1_s: float = 0.0
    stage2_s: float = 0.0
    verify_s: float = 0.0
    total_s: float = 0.0


class Plan(Record):
    """Verified steps from the present state."""

    format: Literal[1] = 1
    kind: Literal["restoration", "isolation", "return-to-normal"] = "restoration"
    faults: tuple[str, ...] = ()
    tripped: tuple[str, ...] = ()
    outage_s: float = 0.0
    outage_kw: float = 0.0
    """The normal load that the trips left dark, the faulted zones included."""
    restored_kw: float = 0.0
    """The part of `outage_kw` that is supplied at the end."""
    steps: tuple[Step, ...] = ()
    dark: tuple[DarkArea, ...] = ()
    warnings: tuple[str, ...] = ()
    loading_basis: str = "model"
    """Where the loads' sizes came from."""
    gap: float = 0.0
    """How far the plan's objective may lie under the best possible, as a fraction of the weighted outage."""
    cut_short: bool = False
    """Whether `solve_limit_s` ended the search."""
    timing: Timing = Timing()
