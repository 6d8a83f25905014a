"""What the shell tells the controller. Every event can be stored as JSON and played again."""

import json
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import TypeAdapter

from gridmend.grid.plan import Plan
from gridmend.grid.prepared import Prepared
from gridmend.messages.inbound import Inbound
from gridmend.messages.wire import INBOUND

InhibitCode = Literal["journal-failed", "second-agent", "claim-lost"]


@dataclass(frozen=True, slots=True)
class Started:
    """A process has begun. It comes first, or straight after the journal has been played back."""

    run_id: str  # short, and never the same twice: every id that the agent makes contains it


@dataclass(frozen=True, slots=True)
class Connected:
    """The subscriptions are in place, and retained messages follow."""


@dataclass(frozen=True, slots=True)
class Disconnected:
    """Messages may be lost from here on."""


@dataclass(frozen=True, slots=True)
class Received:
    message: Inbound
    retained: bool = False  # true only for a copy that the broker had stored before the subscription


@dataclass(frozen=True, slots=True)
class Tick:
    """The time is at or past `Controller.wake_at_s`."""


@dataclass(frozen=True, slots=True)
class Planned:
    """The answer to a PlanRequest."""

    request_id: str
    plan: Plan
    prepared: Prepared | None = None  # what the planner was given to start from, so that a replay can do the same


@dataclass(frozen=True, slots=True)
class Checked:
    """The answer to a CheckRequest."""

    request_id: str
    problems: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class PlannerFailed:
    """A request will get no answer: the planner raised, crashed or hung."""

    request_id: str
    reason: str


@dataclass(frozen=True, slots=True)
class Inhibited:
    """No command may go out, until the same code is Permitted or a process is Started."""

    code: InhibitCode
    reason: str


@dataclass(frozen=True, slots=True)
class Permitted:
    code: InhibitCode


@dataclass(frozen=True, slots=True)
class GatewaysOffline:
    """The dialect's gateways that are offline now. The controller keeps them for the next process."""

    names: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Sampled:
    """The dialect only samples the position of this command's device, which may move and move back unseen."""

    command_id: str


@dataclass(frozen=True, slots=True)
class Claimed:
    """This process is now the one that commands the site."""

    epoch: int
    instance: str


@dataclass(frozen=True, slots=True)
class TookOver:
    """It follows another agent. If it `lacks` that agent's state, nothing is switched until `resume`."""

    predecessor: str
    lacks: str | None = None  # why


Event = (
    Started
    | Connected
    | Disconnected
    | Received
    | Tick
    | Planned
    | Checked
    | PlannerFailed
    | Inhibited
    | Permitted
    | GatewaysOffline
    | Sampled
    | Claimed
    | TookOver
)

# These names are part of the journal's format.
_NAMES: dict[type[Event], str] = {
    Started: "started",
    Connected: "connected",
    Disconnected: "disconnected",
    Tick: "tick",
    Planned: "planned",
    Checked: "checked",
    PlannerFailed: "planner-failed",
    Inhibited: "inhibited",
    Permitted: "permitted",
    GatewaysOffline: "gateways-offline",
    Sampled: "sampled",
    Claimed: "claimed",
    TookOver: "took-over",
}
_ADAPTERS: dict[str, TypeAdapter[Any]] = {name: TypeAdapter(event) for event, name in _NAMES.items()}


def dump_event(event: Event) -> tuple[str, str]:
    """The event's name and its body as a JSON object. A received message is named by its kind."""
    if isinstance(event, Received):
        fields = event.message.model_dump(mode="json", exclude_none=True)
        return event.message.topic, json.dumps({**fields, "retained": True} if event.retained else fields)
    name = _NAMES[type(event)]
    return name, _ADAPTERS[name].dump_json(event).decode()


def load_event(name: str, body: str) -> Event:
    """The inverse of `dump_event`. Raises ValueError for anything else."""
    if name in INBOUND:
        message = INBOUND[name].model_validate_json(body)
        return Received(message, retained=json.loads(body).get("retained") is True)
    if name not in _ADAPTERS:
        raise ValueError(f"there is no event {name!r}")
    event: Event = _ADAPTERS[name].validate_json(body)
    return event
