"""The site file's `[gateway]` table: how a gateway's points stand for the network's devices."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, JsonValue, model_validator

from gridmend.files.table import column_name
from gridmend.files.text import find_file
from gridmend.grid.table import Name, NonNegative, Positive, Table

Raw = bool | int | float | str  # a value as a gateway spells it
Signal = Literal[
    "position",
    "remote",
    "tagged",
    "lockout",
    "underfrequency",
    "load-shed",
    "loss-of-source",
    "single-pole",
    "side1-live",
    "side2-live",
    "fault-seen",
    "fault-located",
    "fault-cleared",
    "tap",
    "available",
    "running",
    "p-max-kw",
    "energy-kwh",
    "p-kw",
    "q-kvar",
    "command",
    "tap-command",
    "select",
    "selected",
    "result",
    "automatic",
    "group",
    "group-command",
]
TimeUnit = Literal["rfc3339", "s", "ms", "us", "ns"]


def keyword(typed: object) -> object:
    return column_name(typed) if isinstance(typed, str) else typed


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _numbered(value: object) -> object:
    return str(value) if type(value) is int else value


def _as_sent(value: object) -> object:
    return str(value).lower() if isinstance(value, int | float) else value


Keyword = Annotated[str, BeforeValidator(keyword)]
Raws = Annotated[tuple[Raw, ...], BeforeValidator(_listed, json_schema_input_type=Raw | tuple[Raw, ...])]
JsonPath = str | tuple[str, ...]
Status = Annotated[str | dict[str, Raw], BeforeValidator(_as_sent, json_schema_input_type=Raw | dict[str, Raw])]


class ValueMap(Table):
    """For each meaning, the value or values that have it. A command writes the first. Any other value is unknown."""

    open: Raws = ()
    """The position, and also the command."""
    closed: Raws = ()
    moving: Raws = ()
    """Between positions: unknown, unless the device is carrying out a command."""
    yes: Raws = ()
    no: Raws = ()
    close: Raws = ()
    start: Raws = ()
    stop: Raws = ()
    auto: Raws = ()
    """The command that hands a regulator or capacitor back to its local control."""
    accepted: Raws = ()
    rejected: Raws = ()
    failed: Raws = ()


class Channel(Table):
    """One shape of message. `{point}` stands for a point's name; a path is `a.b.0`, or a list of keys."""

    topic: str | None = None
    """Where the gateway reports. Without `{point}` it may hold wildcards."""
    items: JsonPath | None = None
    """The path to a batch's list of reports; empty if the payload is that list."""
    id: JsonPath | None = None
    """The path to the point's name, in a report."""
    value: JsonPath = ""
    """The path to the value. If omitted, the payload is a bare value."""
    quality: JsonPath | None = None
    good: Raws = ()
    """The qualities that are good. Any other, or none, makes the value unknown."""
    time: JsonPath | None = None
    """The path to the time, in the report or else in its batch. If omitted: the time of arrival."""
    time_unit: TimeUnit | None = None
    """`rfc3339`, or the unit of a count since the Unix epoch."""
    command_id: JsonPath | None = None
    """The path at which a `result` or `selected` report repeats the command's id."""
    errors: JsonPath | None = None
    """The path at which a message lists the points that could not be read. If omitted: `errors`, if there is one."""
    will_topic: str | None = None
    """Where the gateway says whether it is online. It needs `online_payload`, `will_payload` or both."""
    online_payload: Status | None = None
    """What means online; anything else on `will_topic` means offline. A table matches JSON that has its keys."""
    will_payload: Status | None = None
    """The gateway's last will. It makes the channel's points unknown."""
    max_silence_s: Positive | None = None
    """The gateway is offline if it reports nothing for so long."""
    interval_s: NonNegative = 0
    """The longest that the gateway holds a change back before it publishes it. Time-outs allow for it."""
    command_topic: str | None = None
    command_payload: JsonValue = "{value}"
    """A table or list is sent as JSON, and a string as bare text."""

    @model_validator(mode="after")
    def _nothing_is_guessed(self) -> Self:
        pairs = {
            "quality and good": (self.quality is not None, bool(self.good)),
            "time and time_unit": (self.time is not None, self.time_unit is not None),
            "will_topic and will_payload (or online_payload)": (
                self.will_topic is not None,
                (self.will_payload, self.online_payload) != (None, None),
            ),
        }
        for keys, (first, second) in pairs.items():
            if first != second:
                raise ValueError(f"{keys} go together: give both or neither")
        if self.online_payload in ("", {}):
            raise ValueError("online_payload is empty")
        if self.online_payload is not None and self.online_payload == self.will_payload:
            raise ValueError("online_payload and will_payload are the same")
        if self.max_silence_s is not None and not (self.topic and self.max_silence_s > self.interval_s):
            raise ValueError("max_silence_s needs a topic, and must be longer than interval_s")
        if not (self.topic or self.command_topic):
            raise ValueError("a channel needs a topic, a command_topic or both")
        return self


class Point(Table):
    """One of the gateway's points, and what it means."""

    point: Annotated[str, BeforeValidator(_numbered, json_schema_input_type=str | int), Field(min_length=1)]
    """The gateway's name for it, in the gateway's letter case."""
    device: Name
    signal: Annotated[Signal, BeforeValidator(keyword)]
    map: Keyword | None = None
    """A preset or one of `maps`. Every signal but a number needs one."""
    channel: str | None = None
    """One of `channels`, or for Sparkplug `group/node` or `group/node/device`. If omitted: the only channel."""
    path: JsonPath | None = None
    """The path to the value, in place of the channel's."""
    scale: float = 1.0
    offset: float = 0.0
    """A number means its value times `scale`, plus `offset`."""


class Gateway(Table):
    """For gateways that do not speak the native contract."""

    dialect: Literal["points", "sparkplug"]
    point_list: Path | None = None
    """A CSV file or .xlsx workbook of points, relative to the site file. They add to `points`."""
    name_column: str | None = None
    """The column of the point list that holds the utility's own name for each device."""
    points: tuple[Point, ...] = ()
    maps: dict[Keyword, ValueMap] = Field(default={})
    channels: dict[Name, Channel] = Field(default={})
    """For the `points` dialect."""
    select_timeout_s: Positive = 2
    """How long a command waits for its `selected` point."""
    host_id: Annotated[str, Field(pattern=r"^[^/+#\x00-\x1f]+$")] | None = None
    """The Sparkplug host id. It must not be another host's. If omitted: `gridmend-` and the site's name."""
    reorder_timeout_s: Positive = 2
    """How long a missing Sparkplug message is awaited before its node is asked for a rebirth."""
    quiet_s: Positive = 30
    """A Sparkplug node that has been quiet for so long is asked for a rebirth."""
    rebirth_timeout_s: Positive = 5
    """How long that node has to answer before its devices are unknown."""

    @model_validator(mode="after")
    def _suits_its_dialect(self) -> Self:
        if self.dialect == "points" and not self.channels:
            raise ValueError("the points dialect needs at least one [gateway.channels.NAME] table")
        if self.name_column and not self.point_list:
            raise ValueError("name_column needs a point_list")
        if self.dialect == "sparkplug" and self.channels:
            raise ValueError("the sparkplug dialect has no channel tables: a point's channel is group/node/device")
        return self

    def beside(self, folder: Path) -> Self:
        """A copy in which `point_list` is found from this folder."""
        if self.point_list is None:
            return self
        return self.model_copy(update={"point_list": find_file(folder, str(self.point_list))})
