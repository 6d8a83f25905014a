"""What is installed in the field, and how it is set. The defaults are plain: no reclosing, and true clocks."""

import math
from dataclasses import dataclass, field
from typing import Literal

DAY_S = 86_400.0
EVENING_PEAK_S = 18 * 3600.0
BOLTED_AMPS = 4000.0

Defect = Literal["never-recloses", "overreaches", "single-pole", "stuck-closed"]


@dataclass(frozen=True)
class Relay:
    """The control of a breaker or recloser."""

    pickup_amps: float = 0.0
    dead_times_s: tuple[float, ...] = ()  # one for each reclose shot
    reclaim_s: float = 20.0
    reports_target: bool = False  # its status gives `lockout` and `cause`
    locks_out_by_hand: bool = False  # it goes to lockout when someone opens it


@dataclass(frozen=True)
class Sectionaliser:
    """It counts the interruptions of fault current, and opens in the dead time."""

    counts: int = 2
    memory_s: float = 60.0
    reports_target: bool = True


@dataclass(frozen=True)
class Indicator:
    """A fault indicator, which latches."""

    threshold_amps: float = 400.0
    reset_s: float = 4 * 3600.0
    resets_on_restoration: bool = False
    is_polled: bool = False  # it speaks only when asked; otherwise on each change


@dataclass(frozen=True)
class LoadCurve:
    """Demand over the day (UTC), as a multiple of the model's."""

    night: float
    evening: float

    def scale(self, now_s: float) -> float:
        swing = math.cos(2 * math.pi * (now_s - EVENING_PEAK_S) / DAY_S)
        return self.night + (self.evening - self.night) * (1 + swing) / 2


@dataclass
class Equipment:
    """Each table is by device."""

    relays: dict[str, Relay] = field(default_factory=dict)
    defects: dict[str, Defect] = field(default_factory=dict)
    sectionalisers: dict[str, Sectionaliser] = field(default_factory=dict)
    indicators: dict[str, Indicator] = field(default_factory=dict)
    voltage_sensors: set[str] = field(default_factory=set)
    loss_of_voltage_s: dict[str, float] = field(default_factory=dict)  # a switch opens after this long without supply
    run_on_s: dict[str, float] = field(default_factory=dict)  # a unit that reports, and how long it outlasts a trip
    reconnect_s: float = 300.0  # of any grid-following unit, once their supply is back
    clock_offset_s: dict[str, float] = field(default_factory=dict)
    relay_offset_s: dict[str, float] = field(default_factory=dict)  # a relay's clock, against its gateway's
    load_curve: LoadCurve | None = None
    follows_profile: bool = False  # with no `load_curve`, load is as the site foresees it, and not as in the model

    def relay(self, device: str) -> Relay:
        return self.relays.get(device) or Relay()

    def reports_target(self, device: str) -> bool:
        return (self.sectionalisers.get(device) or self.relay(device)).reports_target
