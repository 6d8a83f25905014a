"""Messages to the agent."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator
from pydantic.json_schema import SkipJsonSchema

from gridmend.grid.site import Mode
from gridmend.grid.snapshot import Position
from gridmend.messages.base import MAX_NAME_CHARS, AnyCase, DeviceName, Identifier, Message

Cause = Literal["fault", "underfrequency", "load-shed", "loss-of-source"]
Voltage = Literal["live", "dead", "unknown"]
Result = Literal["accepted", "done", "rejected", "failed"]
OperatorAction = Literal[
    "approve",
    "abort",
    "pause",
    "resume",
    "release",
    "set-mode",
    "return-to-normal",
    "record",
    "locate",
    "withdraw",
    "clear",
    "tag",
    "untag",
]
Power = Annotated[float, Field(ge=-1e9, le=1e9)]
Amount = Annotated[float, Field(ge=0, le=1e9)]

_ARGUMENTS = {"approve": ["plan_id"], "set-mode": ["mode"], "record": ["device", "state"]} | {
    action: ["device"] for action in ("release", "locate", "withdraw", "clear", "tag", "untag")
}


class FieldMessage(Message):
    """A message about one device or element, which its topic names and its payload does not."""

    device: SkipJsonSchema[DeviceName]


class SwitchTrip(FieldMessage):
    """Protection has opened a switch or stopped a grid-forming unit."""

    topic = "switch-trip"

    lockout: bool = True
    """False while a recloser is still cycling."""
    cause: Annotated[Cause, AnyCase] = "fault"
    single_pole: bool | None = None
    """True if only some of its poles have opened."""


class SwitchStatus(FieldMessage):
    """The state of a switch, load switch or capacitor. A field that is left out keeps its last value."""

    topic = "switch-status"
    retain = True

    state: Annotated[Position, AnyCase] | None = None
    remote: bool | None = None
    """False in local control. At first true."""
    tagged: bool | None = None
    """At first false."""
    lockout: bool | None = None
    """True if protection has opened it and will not reclose."""
    cause: Annotated[Cause, AnyCase] | None = None
    single_pole: bool | None = None
    """True while some of its poles are open and others closed."""
    group: Annotated[int, Field(ge=0, le=1000)] | None = None
    """Its relay's active setting group; 0 if that is not known."""


class VoltageStatus(FieldMessage):
    """Whether each side of a switch is live. A field that is left out keeps its last value."""

    topic = "voltage-status"
    retain = True

    side1: Annotated[Voltage, AnyCase] | None = None
    """At the switch's `bus1` in the model."""
    side2: Annotated[Voltage, AnyCase] | None = None
    """At its `bus2`."""


class TapStatus(FieldMessage):
    """The state of a regulator. A field that is left out keeps its last value."""

    topic = "tap-status"
    retain = True

    tap: Annotated[int, Field(ge=-1000, le=1000)] | None = None
    """Steps from neutral."""
    remote: bool | None = None
    tagged: bool | None = None


class FaultLocation(FieldMessage):
    """An element is faulted, or has been repaired."""

    topic = "fault-location"

    state: Annotated[Literal["located", "cleared"], AnyCase] = "located"


class FaultIndicator(FieldMessage):
    """Whether fault current passed a switch or line."""

    topic = "fault-indicator"

    seen: bool


class DerStatus(FieldMessage):
    """The state of a generator, storage unit or PV system. A field that is left out keeps its last value."""

    topic = "der-status"
    retain = True

    available: bool | None = None
    running: bool | None = None
    tagged: bool | None = None
    p_max_kw: Amount | None = None
    """The most that it can give now, if that is less than its rating."""
    p_kw: Power | None = None
    energy_kwh: Amount | None = None
    """Usable stored energy."""


class Measurement(FieldMessage):
    """The power through a switch."""

    topic = "measurement"

    p_kw: Power
    q_kvar: Power = 0.0


class Ack(FieldMessage):
    """A gateway's answer to a command."""

    topic = "ack"

    command_id: Identifier
    result: Annotated[Result, AnyCase]
    """`done` means that the gateway has seen the device reach the position."""
    reason: str | None = None


class Operator(Message):
    """An operator's request."""

    topic = "operator"

    action: Annotated[OperatorAction, AnyCase]
    by: Identifier
    """Who asks."""
    plan_id: Identifier | None = None
    """Needed by `approve`. With `abort`, only that plan is aborted."""
    through_step: Annotated[int, Field(ge=1)] | None = None
    """With `approve`: the last step that is approved, if not all are."""
    device: DeviceName | None = None
    """Its name in the model, with or without its class, or the utility's own. With `set-mode`: a feeder's breaker."""
    note: Annotated[str, Field(max_length=MAX_NAME_CHARS)] | None = None
    """With `tag`: why it is hung."""
    state: Annotated[Literal["open", "closed"], AnyCase] | None = None
    """Needed by `record`: where a crew has put a manual switch."""
    mode: Annotated[Mode, AnyCase] | None = None
    """Needed by `set-mode`."""

    @model_validator(mode="after")
    def _has_its_argument(self) -> Self:
        for needed in _ARGUMENTS.get(self.action, ()):
            if getattr(self, needed) is None:
                raise ValueError(f"{self.action} needs {needed}")
        return self


Inbound = (
    SwitchTrip
    | SwitchStatus
    | VoltageStatus
    | TapStatus
    | FaultLocation
    | FaultIndicator
    | DerStatus
    | Measurement
    | Ack
    | Operator
)
