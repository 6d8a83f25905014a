"""The site file's settings."""

import math
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gridmend.grid.gateway import Gateway
from gridmend.grid.table import Name, NonNegative, Positive, Table

Mode = Literal["automatic", "advisory", "off"]


class Limits(Table):
    voltage_min_pu: Positive = 0.95
    voltage_max_pu: Positive = 1.05
    rating: Literal["emergency", "normal"] = "emergency"
    """Which OpenDSS ampere rating binds, per phase."""
    min_kv: NonNegative = 1.0
    """Buses under this line-to-line base, and equipment that touches them, are not limits."""
    worsening_pu: NonNegative = 0.005
    """By how much a voltage limit that was broken already may grow."""
    worsening_rating: NonNegative = 0.02
    """The same for a rating, as a fraction of it."""
    amps: dict[Name, Positive] = {}
    """A lower limit for single devices, such as a relay's pickup."""

    @model_validator(mode="after")
    def _band_is_open(self) -> Self:
        if self.voltage_min_pu >= self.voltage_max_pu:
            raise ValueError("voltage_min_pu must be below voltage_max_pu")
        return self


class Devices(Table):
    remote: tuple[Name, ...] | None = None
    """Glob patterns for what the agent may operate. If omitted: every switch in the model, fuses aside."""
    protective: tuple[Name, ...] | None = None
    """Glob patterns for breakers and reclosers. If omitted: found from the model."""
    may_energise: tuple[Name, ...] | None = None
    """Glob patterns for lines or other equipment in normally dead zones that a plan may energise."""


class ColdLoad(Table):
    peak: Positive = 2.0
    settled: Positive = 1.0
    hold_s: NonNegative = 300
    decay_s: Positive = 900
    full_after_s: NonNegative = 1800
    """The outage length that gives the whole peak; 0 means always."""

    @model_validator(mode="after")
    def _peak_is_highest(self) -> Self:
        if self.peak < self.settled:
            raise ValueError("peak must be at least settled")
        return self

    def factor(self, dark_s: float, since_pickup_s: float = 0.0) -> float:
        """The multiple of its normal demand that a load draws after `dark_s` without supply."""
        share = min(1.0, dark_s / self.full_after_s) if self.full_after_s else 1.0
        decay = math.exp(-max(0.0, since_pickup_s - self.hold_s) / self.decay_s)
        return self.settled + (self.peak - self.settled) * share * decay


class Policy(Table):
    mode: Mode = "advisory"
    isolation: Literal["command", "observe"] = "command"
    step_s: Positive = 2
    """The time that a plan allows for one action."""
    settle_s: NonNegative = 5
    """The wait after energising anything, to see that it holds."""
    ack_timeout_s: Positive = 10
    operate_timeout_s: Positive = 60
    require_status: bool = False
    """Whether `done` counts only together with a matching status."""
    max_transfer_s: NonNegative = 60
    """The longest that healthy load may be dark while it is moved; 0 forbids moving it."""
    solve_limit_s: Positive = 15
    """Bounds the search for a better plan than the first, which is always finished."""
    reclaim_s: Positive = 30
    """A close that has held this long ends a reclose sequence."""
    operation_cost_kw: NonNegative = 10
    """An operation must gain at least this much weighted load."""
    assume_normal: bool = False
    """Whether a remote device that has never reported is taken to be in its normal state."""
    max_status_age_s: Positive | None = None
    """A remote device that has been silent for longer is unknown."""
    report_interval_s: NonNegative = 0
    """The longest that any gateway holds a change back before it publishes it. Time-outs allow for it."""
    takeover_s: Annotated[float, Field(ge=1)] = 10
    """A standby takes over once the active agent has been silent for so long."""
    replicate: bool = True
    """Whether the active agent keeps its state on the broker, for a standby."""
    island_hours: Positive = 4
    """How long a storage-fed island must last on the energy that its unit reports."""


class DerSettings(Table):
    grid_forming: bool = False
    p_max_kw: Positive | None = None
    q_max_kvar: Positive | None = None
    voltage_pu: Positive = 1.0

    @model_validator(mode="after")
    def _former_is_rated(self) -> Self:
        if self.grid_forming and (self.p_max_kw is None or self.q_max_kvar is None):
            raise ValueError("a grid-forming unit needs both p_max_kw and q_max_kvar")
        return self


class Site(Table):
    """A site file."""

    format: Literal[1] = 1
    name: Annotated[str, Field(pattern=r"^[^/+#\x00-\x1f]+$")] | None = None
    """The topic segment. If omitted: the circuit's name."""
    model: Path
    """The OpenDSS master file, relative to the site file. Its state once loaded is the normal state."""
    limits: Limits = Limits()
    devices: Devices = Devices()
    priority: dict[Name, NonNegative] = {}
    """Glob pattern over load names = weight. The default weight is 1; of several matches the last wins."""
    cold_load: ColdLoad = ColdLoad()
    policy: Policy = Policy()
    der: dict[Name, DerSettings] = {}
    gateway: Gateway | None = None
    """For gateways that do not speak the native contract."""

    @property
    def report_delay_s(self) -> float:
        """How long news may wait in the slowest gateway."""
        channels = self.gateway.channels.values() if self.gateway else ()
        return max([self.policy.report_interval_s, *(channel.interval_s for channel in channels)])
