"""What each device has said of itself, whatever order its messages came in."""

from dataclasses import dataclass, field
from typing import Literal

from gridmend.control.turn import NEVER_S
from gridmend.grid.snapshot import Position
from gridmend.messages.inbound import Cause, DerStatus, SwitchStatus, SwitchTrip, TapStatus

MAX_TRIP_AGE_S = 300.0  # news of an older trip starts nothing: people may be out on the line by now
RATING_STEP = 0.05  # a smaller rise in a unit's rating, or change in its energy, is not worth a new plan
MAX_SAME_TS = 8

Known = Literal["open", "closed"]


@dataclass(frozen=True)
class Trip:
    at_s: float
    cause: Cause
    lockout: bool
    too_old: bool


@dataclass
class Device:
    """Methods that take a message return whether it changed anything that a decision rests on."""

    position: Known | None = None  # the last that was known. A unit that runs, or a live source, is "closed".
    unsure: bool = False  # it has since reported `unknown`
    heard_s: float | None = None  # None if it has been silent since a gap, or for too long
    gap_s: float | None = None  # when a gap began, until its first report after that has been followed
    remote: bool = True
    tagged: bool = False
    available: bool = True
    tap: int | None = None
    p_max_kw: float | None = None
    energy_kwh: float | None = None
    trip: Trip | None = None  # what protection has done since it last closed
    lock: str | None = None  # why it is out of use until an operator releases it

    # Each field has its own newest `ts`, so a late tag is not lost behind a newer position.
    stamps: dict[str, float] = field(default_factory=dict)
    said: list[str] = field(default_factory=list)  # the reports that share the position's stamp
    last_trip: str = ""
    flags_are_spent: bool = False  # its source is back, though its relay still shows the loss

    def stamp(self, name: str) -> float:
        return self.stamps.get(name, NEVER_S)

    @property
    def has_dead_supply(self) -> bool:
        return self.trip is not None and self.trip.lockout and self.trip.cause == "loss-of-source"

    def take_switch_status(self, status: SwitchStatus, now_s: float) -> bool:
        ts_s = status.ts_s
        changed = self._take_flags(ts_s, remote=status.remote, tagged=status.tagged)
        if status.state:
            changed |= self.take_position(status.state, ts_s, status.id)
        if status.lockout is not None or status.cause:
            changed |= self._take_relay_flags(status, now_s)
        return changed

    def take_tap_status(self, status: TapStatus) -> bool:
        return self._take_flags(status.ts_s, tap=status.tap, remote=status.remote, tagged=status.tagged)

    def take_der_status(self, status: DerStatus) -> bool:
        p_max_kw, energy_kwh = status.p_max_kw, status.energy_kwh
        if p_max_kw and self.p_max_kw and 0 < p_max_kw - self.p_max_kw < RATING_STEP * self.p_max_kw:
            p_max_kw = self.p_max_kw
        if energy_kwh and self.energy_kwh and abs(energy_kwh - self.energy_kwh) < RATING_STEP * self.energy_kwh:
            energy_kwh = self.energy_kwh
        changed = self._take_flags(status.ts_s, available=status.available, p_max_kw=p_max_kw, energy_kwh=energy_kwh)
        if status.running is not None:
            changed |= self.take_position("closed" if status.running else "open", status.ts_s, status.id)
        return changed

    def take_trip(self, trip: SwitchTrip, now_s: float) -> bool:
        ts_s, mark = trip.ts_s, f"{trip.ts_s}/{trip.id}/{trip.lockout}/{trip.cause}"
        # A breaker may well stay closed when its supply dies, so only a later closing ends that.
        is_dead_supply = trip.cause == "loss-of-source"
        over_s = self.stamp("reclosed" if is_dead_supply else "closed")
        if mark == self.last_trip or ts_s < max(over_s, self.stamp("trip")):
            return False
        if self.trip and self.trip.lockout and not trip.lockout and ts_s == self.stamp("trip"):
            return False
        self.last_trip, self.stamps["trip"] = mark, ts_s
        self.trip = Trip(ts_s, trip.cause, trip.lockout, too_old=now_s - ts_s > MAX_TRIP_AGE_S)
        if not is_dead_supply:
            self.take_position("open", max(ts_s, self.stamp("position")), mark)
        return True

    def take_position(self, state: Position, ts_s: float, report_id: str | None) -> bool:
        mark = f"{report_id}/{state}"
        if ts_s > self.stamp("position"):
            self.said = [mark]
        elif ts_s < self.stamp("position") or mark in self.said:
            return False
        else:
            self.said = [*self.said[-MAX_SAME_TS:], mark]
        self.stamps["position"] = ts_s
        before = self.position, self.unsure
        self.unsure = state == "unknown"
        if state == "closed":
            self.stamps["closed"] = ts_s
            if self.position == "open":
                self.stamps["reclosed"], self.trip, self.flags_are_spent = ts_s, None, False
        if state != "unknown":
            self.position = state
        return before != (self.position, self.unsure)

    def take_done(self, state: Known, ts_s: float, sent_s: float) -> None:
        """A gateway has seen it reach a position. A trip at once may bear an earlier `ts` than that news."""
        closed_s = self.stamp("closed")
        self.take_position(state, ts_s, "done")
        if state == "closed":
            self.stamps["closed"] = max(closed_s, min(ts_s, sent_s))

    def _take_relay_flags(self, status: SwitchStatus, now_s: float) -> bool:
        ts_s, before = status.ts_s, self.trip
        if ts_s < max(self.stamp("trip"), self.stamp("reclosed")):
            return False
        if self.flags_are_spent and status.lockout is not False and status.cause in (None, "loss-of-source"):
            return False
        was_spent, self.flags_are_spent = self.flags_are_spent, False
        cause = status.cause or (before.cause if before else "fault")
        lockout = bool(before and before.lockout) if status.lockout is None else status.lockout
        if before is None and not lockout and (status.cause is None or self.position != "open"):
            return was_spent
        self.stamps["trip"] = ts_s
        if before and (before.cause, before.lockout) == (cause, lockout):
            return False
        is_reset = not lockout and self.position != "open"
        self.trip = None if is_reset else Trip(ts_s, cause, lockout, too_old=now_s - ts_s > MAX_TRIP_AGE_S)
        return True

    def _take_flags(self, ts_s: float, **values: float | None) -> bool:
        changed = False
        for name, value in values.items():
            if value is not None and ts_s >= self.stamp(name):
                self.stamps[name] = ts_s
                changed |= getattr(self, name) != value
                setattr(self, name, value)
        return changed

    def hear(self, ts_s: float, now_s: float, max_age_s: float | None) -> bool:
        """Note a sign of life. Most are not kept, so that a steady stream of them need not be journalled."""
        heard_s = min(ts_s, now_s)
        if max_age_s is not None and now_s - heard_s >= max_age_s:
            return False
        if self.heard_s is not None and (max_age_s is None or heard_s - self.heard_s < max_age_s / 10):
            return False
        self.heard_s = heard_s
        return True
