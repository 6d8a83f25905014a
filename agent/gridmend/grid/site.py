"""The site file's settings."""

import math
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator, model_validator

from gridmend.grid.gateway import Gateway
from gridmend.grid.protection_settings import Protection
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
    hold_hours: Annotated[float, Field(ge=0, le=168)] = 0
    """How long a plan's final state should carry the load that the profile foresees; 0 looks only at the present."""
    overload_s: NonNegative = 300
    """With `hold_hours`: a measured overload that lasts so long gets a plan that relieves it."""
    crew_switches: Annotated[int, Field(ge=0, le=20)] = 4
    """The most manual switches in an order for a crew; 0 offers none."""
    prepare: bool = True
    """Whether the idle agent prepares a plan for a fault in each zone, and publishes `readiness`."""
    telemetry_s: NonNegative = 10
    """The time between two `telemetry` messages, from which the console shows measurements; 0 sends none."""


class ClosedTransition(Table):
    """Make before break."""

    switches: tuple[Name, ...] = ()
    """Glob patterns for the remote switches that are fit to close a loop and to open one."""
    max_difference_pu: Positive = 0.05
    """Between the voltages on the two sides of the switch that is to close, on any phase."""
    max_angle_deg: Annotated[float, Field(gt=0, le=30)] = 10
    max_amps: Positive | None = None
    """Through either of the two switches while the loop is closed. Ratings and pickups bind in any case."""
    max_loop_s: Positive = 30
    """If the second switch has not opened by then, the first is opened again."""


class DailyProfile(Table):
    daily: Annotated[tuple[NonNegative, ...], Field(min_length=2, max_length=1440)]
    """Multiples of the model's load at even intervals from midnight, for each load that has no shape in the model."""

    @model_validator(mode="after")
    def _is_in_multiples(self) -> Self:
        if not 0 < max(self.daily) <= 10:
            raise ValueError("daily holds multiples of the model's load: write 0.8 for 80%")
        return self


class Reliability(Table):
    """For a study's estimate of SAIDI and SAIFI."""

    faults_per_km_year: NonNegative = 0
    """Permanent faults on primary lines."""
    faults_per_year: dict[Name, NonNegative] = {}
    """Glob pattern over elements = the rate of each, in place of that by length. Of several matches the last wins."""
    repair_hours: Positive = 4
    manual_switching_hours: Positive = 1
    """How long people take to restore what switching can."""
    sustained_s: NonNegative = 300
    """A shorter interruption is not counted."""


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
    timezone: str = "UTC"
    """Such as `Europe/Dublin`. Load shapes and the daily profile go by it."""
    limits: Limits = Limits()
    devices: Devices = Devices()
    priority: dict[Name, NonNegative] = {}
    """Glob pattern over load names = weight. The default weight is 1; of several matches the last wins."""
    cold_load: ColdLoad = ColdLoad()
    policy: Policy = Policy()
    der: dict[Name, DerSettings] = {}
    protection: Protection = Protection()
    load_profile: DailyProfile | None = None
    closed_transition: ClosedTransition = ClosedTransition()
    reliability: Reliability | None = None
    names: dict[Name, str] = {}
    """The utility's own name for each device that has one."""
    gateway: Gateway | None = None
    """For gateways that do not speak the native contract."""

    @field_validator("timezone")
    @classmethod
    def _timezone_exists(cls, name: str) -> str:
        try:
            _timezone_named(name)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"there is no time zone {name!r}. Write one such as Europe/Dublin") from None
        return name

    @property
    def local_time(self) -> tzinfo:
        return _timezone_named(self.timezone)

    @property
    def report_delay_s(self) -> float:
        """How long news may wait in the slowest gateway."""
        channels = self.gateway.channels.values() if self.gateway else ()
        return max([self.policy.report_interval_s, *(channel.interval_s for channel in channels)])


def _timezone_named(name: str) -> tzinfo:
    return UTC if name.upper() == "UTC" else ZoneInfo(name)
