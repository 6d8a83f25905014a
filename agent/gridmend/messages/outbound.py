"""Messages from the agent."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from gridmend.grid.plan import Action, CrewOrder, Plan
from gridmend.grid.prepared import Exposure
from gridmend.grid.site import Mode
from gridmend.grid.snapshot import Position
from gridmend.messages.base import DeviceName, Identifier, Message, Timestamp

HEARTBEAT_S = 5.0  # `state` is published at least this often

PlanStatus = Literal["proposed", "executing", "completed", "superseded", "aborted"]
Severity = Literal["info", "warning", "alarm"]
Readiness = Literal["ready", "behind"]
Count = Annotated[int, Field(ge=0, lt=2**53)]
Phase = Literal[
    "reading-field",
    "normal",
    "locating",
    "awaiting-isolation",
    "planning",
    "awaiting-approval",
    "isolating",
    "restoring",
    "restored",
    "returning",
    "held",
]


class Command(Message):
    """One operation of one device. A gateway starts a `command_id` once, and never after `expires_at`."""

    topic = "command"

    command_id: Identifier
    plan_id: Identifier
    step: int
    """Its place in the plan, from 1."""
    device: DeviceName
    action: Action
    value: int | None = None
    """For `tap`: steps from neutral. For `group`: the setting group's number."""
    expires_at: Timestamp
    epoch: int | None = None
    """Rises whenever an agent starts or takes over. A gateway may refuse a lower one than it has seen."""


class PlanMessage(Plan, Message):
    """The latest plan, and what has become of it."""

    topic = "plan"
    retain = True

    plan_id: Identifier
    status: PlanStatus
    incident_id: str | None = None
    approved_by: str | None = None
    approved_through: int | None = None
    """The last step that is approved, if not all are."""


class Notice(Message):
    """An alarm or a notice."""

    topic = "event"

    code: str
    """Stable, for programs to match on."""
    severity: Severity
    text: str
    device: str | None = None
    incident_id: str | None = None
    plan_id: str | None = None
    command_id: str | None = None
    by: str | None = None
    """The operator, if it answers a request."""
    request_id: str | None = None
    """The `id` of that request."""
    action: str | None = None
    """Its `action`."""
    names: dict[str, str] = Field(default={})
    """With such an answer: the utility's own name for each device in the text that has one."""


class Alarm(BaseModel):
    """A condition that needs an operator, for as long as it lasts."""

    model_config = ConfigDict(frozen=True)

    code: str
    text: str
    device: str | None = None
    since: Timestamp


class DarkReason(BaseModel):
    """A hold on some dark zones, or the permit to energise them. Any hold outweighs a permit."""

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

    kind: Literal["hold", "permit"]
    code: str
    """Stable, for programs to match on."""
    text: str
    device: str | None = None
    zones: tuple[str, ...]
    releasable: bool = False
    """Whether `release` of the device lifts this hold."""


class OperatorTag(BaseModel):
    model_config = ConfigDict(frozen=True)

    device: str
    by: str
    note: str | None = None
    since: Timestamp


class CrewOffer(CrewOrder):
    order_id: Identifier
    """To `approve` it has the agent take those of its own steps that must come before a crew closes anything."""


class State(Message):
    """What the agent knows and is doing."""

    topic = "state"
    retain = True

    phase: Phase
    mode: Mode
    feeder_modes: dict[str, Mode] = Field(default={})
    """The feeders that have a stricter mode of their own, each by its breaker."""
    paused: bool = False
    waiting: str | None = None
    """Why the agent is not switching, if there is something to do."""
    waiting_until: Timestamp | None = None
    incident_id: str | None = None
    plan_id: str | None = None
    """The plan that is proposed or executing."""
    step: int | None = None
    """The step of that plan that is under way or comes next, from 1."""
    command_id: str | None = None
    """The command that has no answer yet."""
    faults: tuple[str, ...] = ()
    repaired: tuple[str, ...] = ()
    """Faults that are cleared, and kept dark until `return-to-normal`."""
    tripped: tuple[str, ...] = ()
    lost_sources: tuple[str, ...] = ()
    positions: dict[str, Position] = Field(default={})
    """Switches, load switches and capacitors that are not in their normal position."""
    taps: dict[str, int] = Field(default={})
    """Regulators that the agent has taken off their local control."""
    groups: dict[str, int] = Field(default={})
    """Relays that are not in their normal setting group; 0 if the group is not known."""
    running: tuple[str, ...] = ()
    """Grid-forming units that hold an island."""
    tagged: tuple[str, ...] = ()
    operator_tags: tuple[OperatorTag, ...] = ()
    """Those that only an operator can lift."""
    blocked: dict[str, str] = Field(default={})
    """Devices that the agent will not operate, each with the reason."""
    faulted_zones: tuple[str, ...] = ()
    dark_zones: tuple[str, ...] = ()
    """Zones not known to be live, the faulted ones included."""
    dark_reasons: tuple[DarkReason, ...] = ()
    """Every dark zone is in at least one of these."""
    dark_kw: float = 0.0
    """All normal load that has no supply, for whatever reason."""
    outage_kw: float = 0.0
    """The normal load that the trips left dark."""
    restored_kw: float = 0.0
    """The part of `outage_kw` that is supplied again."""
    dark_customers: int | None = None
    outage_customers: int | None = None
    restored_customers: int | None = None
    loading: dict[str, float] = Field(default={})
    """Each zone's load as a multiple of the model's, where measurements tell. Fused laterals go with their zone."""
    names: dict[str, str] = Field(default={})
    """The utility's own name for each device that this message mentions, if it has one."""
    crew: CrewOffer | None = None
    """What a crew could restore from this state."""
    alarms: tuple[Alarm, ...] = ()
    heartbeat_s: float = HEARTBEAT_S
    """The longest time between two of these messages. After a few of them the view is stale."""


class LostWayBack(BaseModel):
    """A priority load that could be restored after these faults in the normal state, and now could not."""

    model_config = ConfigDict(frozen=True)

    load: str
    zones: tuple[str, ...]
    text: str
    since: Timestamp


class ReadinessReport(Message):
    """What a fault in each zone would leave dark."""

    topic = "readiness"
    retain = True

    zones: int
    """How many live zones need a plan. A fused lateral needs none."""
    prepared: int
    """How many of them have one that is current."""
    preparing: bool = True
    """False if the site file has switched it off."""
    faults: tuple[Exposure, ...] = ()
    """For each zone that has a plan, current or not. The most dark load comes first."""
    lost_ways_back: tuple[LostWayBack, ...] = ()
    names: dict[str, str] = Field(default={})
    """The utility's own name for each device in `lost_ways_back` that has one."""


class DeviceReport(BaseModel):
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

    heard: Timestamp
    measured: Timestamp | None = None
    """When the values below were reported."""
    p_kw: float | None = None
    q_kvar: float | None = None
    energy_kwh: float | None = None
    tap: int | None = None


class Telemetry(Message):
    """When each device last reported, and what it measured, in whichever dialect it speaks."""

    topic = "telemetry"
    retain = True

    devices: dict[str, DeviceReport]


class AgentStatus(Message):
    """Whether the agent is running."""

    topic = "agent"
    retain = True

    online: bool
    """True once it is subscribed and ready to plan; false as its last will."""
    instance: str | None = None
    """Tells one agent process from another."""
    epoch: Count | None = None
    """That of its commands."""
    revision: Count | None = None
    """That of its latest replica; 0 until it may command."""
    standby: Readiness | None = None
    """Whether a standby could take over with the whole state. Absent if none is heard."""


class Replica(Message):
    """All that the active agent knows, for a standby. Only agents read it."""

    topic = "replica"
    retain = True

    instance: Identifier
    epoch: Count
    revision: Count
    last_heard: int | None = None
    """A checksum of the last native message that it covers."""
    checkpoint: str
    """Compressed with zlib, in base64. Empty if the broker would not take it."""


class StandbyStatus(Message):
    """A standby's sign of life."""

    topic = "standby"

    instance: Identifier
    readiness: Readiness


Outbound = Command | PlanMessage | State | Notice | ReadinessReport | Telemetry | AgentStatus | Replica | StandbyStatus
