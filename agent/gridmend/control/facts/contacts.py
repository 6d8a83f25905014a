"""Where a device's contacts are, and what its relay has done, from reports that may come in any order."""

from dataclasses import dataclass, field
from typing import Literal

from gridmend.control.facts.clocks import MAX_TRIP_AGE_S, Stamp
from gridmend.control.turn import NEVER_S
from gridmend.grid.snapshot import Position
from gridmend.messages.inbound import Cause, SwitchStatus, SwitchTrip
from gridmend.messages.wire import MAX_LATE_S

Known = Literal["open", "closed"]


@dataclass(frozen=True)
class TripReport:
    stamp: Stamp
    cause: Cause | None  # None for a lockout flag alone, which many relays also raise when they are opened by hand
    lockout: bool

    @property
    def is_too_old(self) -> bool:
        return self.stamp.lag_s > MAX_TRIP_AGE_S


@dataclass
class Contacts:
    position: Known | None = None  # the last that was known. A unit that runs, or a live source, is "closed".
    unsure: bool = False  # it has since reported `unknown`, or contradicted itself
    opened: Stamp | None = None
    reclosed_s: float = NEVER_S  # when it was last heard to go from open to closed
    was_found_open: bool = False  # in the first report ever, so perhaps for years
    reported: Position | None = None  # in its newest status
    reported_s: float = NEVER_S  # that status's time, by its own clock
    reported_ts_s: float = NEVER_S  # the same, even if that clock is ahead
    confirmed_s: float = NEVER_S  # when a status last showed `position`
    bar_s: float = NEVER_S  # a `closed` from before this is older than the opening
    told: list[str] = field(default_factory=list)  # the causes, and "lockout", heard since it last closed
    shows_lockout: bool = False
    is_flag_latched: bool = False  # the lockout flag stayed up through a close, so it says nothing of the next opening
    is_lockout_unconfirmed: bool = False  # no status has shown it open since
    lockout_heard_s: float = NEVER_S
    single_pole: bool = False
    fault_trip: TripReport | None = None  # the latest
    unread: list[TripReport] = field(default_factory=list)

    @property
    def is_extent_unknown(self) -> bool:
        """Protection has acted, and nobody can say what that left dark."""
        return self.single_pole or (self.is_lockout_unconfirmed and (self.position != "open" or self.unsure))

    def read_trips(self) -> list[TripReport]:
        unread, self.unread = self.unread, []
        return unread

    def take_trip(self, trip: SwitchTrip, stamp: Stamp, *, is_switch: bool) -> None:
        if trip.single_pole:
            self.single_pole = True
            return
        # A breaker may well stay closed when its supply dies.
        if trip.cause != "loss-of-source" or not is_switch:
            is_shown_open = self.position == self.reported == "open"
            if trip.lockout or self.told or not is_shown_open:
                self.bar_s = max(self.bar_s, stamp.came_s if trip.lockout else stamp.latest_s)
            self.is_lockout_unconfirmed |= is_switch and trip.lockout and not is_shown_open
            self.unsure = self.reported == "unknown" or (
                self.shows_lockout and self.is_lockout_unconfirmed and self.reported == "closed"
            )
            self._open(stamp)
        self._tell(TripReport(stamp, trip.cause, trip.lockout))

    def take_status(self, status: SwitchStatus, stamp: Stamp) -> None:
        was_open, is_newest = self.position == "open", self._is_newest(stamp) and not stamp.is_refused
        if status.state == "closed" and status.lockout and not self.shows_lockout and status.cause != "loss-of-source":
            self.shows_lockout = self.is_lockout_unconfirmed = True  # it has failed to open, whatever its clock says
            self.unsure, self.lockout_heard_s = self.unsure or was_open, stamp.arrived_s
        if was_open and status.state == "closed" and status.lockout and self.is_lockout_unconfirmed:
            self.unsure = True  # it is stuck, however often it says so
        elif status.state:
            self.take_position(status.state, stamp)
        if status.single_pole or (status.single_pole is False and is_newest):
            self.single_pole = status.single_pole
        if was_open and self.position == "closed":
            self.shows_lockout &= bool(status.lockout)
            self.is_flag_latched = self.shows_lockout and not self.is_lockout_unconfirmed
        if status.lockout is False and is_newest and stamp.corrected_s >= self.bar_s:
            self.shows_lockout = self.is_flag_latched = self.is_lockout_unconfirmed = False
        if is_newest or status.state != "closed":
            self._take_relay_flags(status, stamp)

    def _take_relay_flags(self, status: SwitchStatus, stamp: Stamp) -> None:
        is_open, is_dead_supply = self.position == "open", status.cause == "loss-of-source"
        if status.lockout and not self.shows_lockout:
            self.shows_lockout, self.lockout_heard_s = True, stamp.arrived_s
            self.is_lockout_unconfirmed |= not is_dead_supply and (not is_open or self.reported != "open")
        lockout = self.shows_lockout and not self.is_flag_latched
        is_news = (lockout and "lockout" not in self.told) or (status.cause and status.cause not in self.told)
        if is_news and (is_open or (is_dead_supply and lockout)):
            self._tell(TripReport(stamp, status.cause, lockout or "lockout" in self.told))

    def take_position(self, state: Position, stamp: Stamp) -> None:
        is_newest = self._is_newest(stamp)
        if state == "unknown":
            self.unsure = True
        elif state == "open":
            is_newest = self._take_open(stamp, is_newest)
        elif not self._take_closed(stamp, is_newest):
            return
        if is_newest:
            self.reported, self.reported_s, self.reported_ts_s = state, stamp.earliest_s, stamp.ts_s
            if state != "unknown":
                self.confirmed_s = stamp.corrected_s

    def _is_newest(self, stamp: Stamp) -> bool:
        """A clock that was ahead and has been put right must not be locked out by its own earlier reports."""
        return stamp.earliest_s >= self.reported_s and (stamp.ts_s >= self.reported_ts_s or not stamp.is_ahead)

    def _take_open(self, stamp: Stamp, is_newest: bool) -> bool:
        """An opening counts whatever its time. Returns whether this is now the newest status."""
        if self.position != "open":
            # Dated before a close, it is either late or from a clock that was set back.
            self.unsure = not is_newest or stamp.latest_s < self.confirmed_s
            self.was_found_open = self.position is None
            self._open(stamp)
        elif is_newest or (self.told and self.reported == "closed"):  # a trip bears it out
            self.unsure = False
        else:
            return False
        self.is_lockout_unconfirmed = False
        if "lockout" not in self.told and stamp.latest_s >= self.bar_s:
            self.bar_s = NEVER_S  # from here on, the order of its own statuses decides
        return True

    def _take_closed(self, stamp: Stamp, is_newest: bool) -> bool:
        """Returns whether it was believed."""
        is_newer = stamp.corrected_s >= self.bar_s
        if "lockout" in self.told:
            is_newer = stamp.earliest_s >= self.bar_s or stamp.corrected_s >= self.bar_s + MAX_LATE_S
        if stamp.is_refused or not is_newest or (self.position == "open" and not is_newer):
            # It cannot be placed in time, so the device may have been closed: with a tie, that is a loop.
            self.unsure |= self.position != "closed" and not self.told and (stamp.is_refused or stamp.is_late)
            self.unsure |= is_newest and self.is_lockout_unconfirmed  # it may have failed to open
            return False
        if self.position == "open":
            self.is_lockout_unconfirmed &= stamp.arrived_s < self.bar_s + MAX_LATE_S
            self.told, self.reclosed_s = [], stamp.arrived_s
        self.position, self.unsure, self.was_found_open = "closed", False, False
        return True

    def take_done(self, target: Known, stamp: Stamp, sent_s: float) -> None:
        """A gateway has seen it reach this position. Only a status from after that overrules it."""
        if self.reported not in (None, target) and self.reported_s > max(stamp.corrected_s, sent_s):
            self.take_command(target)
            return
        if target == "open":
            self._open(stamp)
            self.bar_s = stamp.latest_s
        else:
            self.take_command(target)
            self.position, self.confirmed_s = "closed", stamp.latest_s
        self.unsure = False

    def take_command(self, target: Known) -> None:
        """The agent's close has taken effect, so whatever the relay says next is a new trip."""
        if target == "closed":
            self.told, self.is_lockout_unconfirmed, self.was_found_open = [], False, False

    def take_source_back(self, now_s: float, *, is_source: bool) -> None:
        if is_source:
            self.position, self.unsure, self.confirmed_s = "closed", False, now_s
        if self.position != "open":
            self.told, self.is_flag_latched = [], self.shows_lockout

    def settle_extent(self) -> None:
        """An operator has seen to it."""
        self.single_pole = self.is_lockout_unconfirmed = False
        self.is_flag_latched = self.shows_lockout and self.position != "open"

    def _open(self, stamp: Stamp) -> None:
        if self.position != "open":
            self.position, self.opened = "open", stamp

    def _tell(self, report: TripReport) -> None:
        self.told = sorted({*self.told, *filter(None, (report.cause, "lockout" if report.lockout else None))})
        self.unread.append(report)
        if report.cause == "fault":
            self.fault_trip = report
