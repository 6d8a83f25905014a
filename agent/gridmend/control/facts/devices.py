"""What each device has said of itself."""

from dataclasses import dataclass, field

from gridmend.control.facts.clocks import Latch, Stamp
from gridmend.control.facts.contacts import Contacts
from gridmend.control.turn import NEVER_S
from gridmend.grid.relays import UNKNOWN_GROUP
from gridmend.messages.inbound import DerStatus, SwitchStatus, TapStatus, Voltage, VoltageStatus

RATING_STEP = 0.05  # a smaller rise in a unit's rating, or change in its energy, is not worth a new plan

Status = SwitchStatus | TapStatus | DerStatus


@dataclass
class Side:
    """The voltage on one side of a switch."""

    voltage: Voltage
    reported_s: float  # by its own clock
    since_s: float  # when that value arrived


@dataclass
class Device:
    contacts: Contacts = field(default_factory=Contacts)
    heard_s: float | None = None  # None if it has been silent since a gap, or for too long
    gap_s: float | None = None  # when a gap began, until its first report after that has been followed
    tag: Latch = field(default_factory=Latch)
    local: Latch = field(default_factory=Latch)
    unavailable: Latch = field(default_factory=Latch)
    runs: Latch = field(default_factory=Latch)  # a close onto a unit that runs would be out of step
    ran_s: float = NEVER_S  # when it last said so
    sides: dict[int, Side] = field(default_factory=dict)  # by terminal, from 0
    tap: int | None = None
    p_max_kw: float | None = None
    energy_kwh: float | None = None
    group: int | None = None  # its relay's setting group
    values_s: float = NEVER_S  # the time of the newest tap, group or rating

    def summary(self) -> tuple[object, ...]:
        """All that a decision rests on."""
        contacts, latches = self.contacts, (self.tag, self.local, self.unavailable, self.runs)
        relay = contacts.shows_lockout, contacts.is_lockout_unconfirmed, contacts.single_pole, len(contacts.unread)
        position = contacts.position, contacts.unsure, contacts.reported, contacts.bar_s
        values = self.tap, self.group, self.p_max_kw, self.energy_kwh
        return *position, *relay, *(latch.is_set for latch in latches), *values

    def take_status(self, status: Status, stamp: Stamp) -> None:
        self.tag.take(status.tagged, stamp)
        if isinstance(status, DerStatus):
            self._take_unit(status, stamp)
            return
        self.local.take(None if status.remote is None else not status.remote, stamp)
        if isinstance(status, SwitchStatus):
            self.contacts.take_status(status, stamp)
            if status.group is not None:
                self.take_group(status.group, stamp)
        elif status.tap is not None:
            self.take_tap(status.tap, stamp)

    def agrees_with(self, status: Status) -> bool:
        """After a gap, only a report that is the newest, or agrees with it, shows where the device is."""
        if isinstance(status, SwitchStatus):
            return status.state is not None and (self.contacts.unsure or status.state == self.contacts.position)
        if isinstance(status, TapStatus):
            return status.tap in (None, self.tap)
        return status.running is None or status.running == (self.contacts.position == "closed")

    def take_tap(self, tap: int, stamp: Stamp) -> None:
        if stamp.corrected_s >= self.values_s and not stamp.is_refused:
            self.tap, self.values_s = tap, stamp.corrected_s

    def take_group(self, group: int, stamp: Stamp) -> None:
        """A report that cannot be placed in time, and differs, leaves the group in doubt."""
        if stamp.corrected_s >= self.values_s and not stamp.is_refused:
            self.group, self.values_s = group, stamp.corrected_s
        elif group != self.group and (stamp.is_refused or stamp.is_late):
            self.doubt_group()

    def doubt_group(self) -> None:
        self.group = UNKNOWN_GROUP

    def _take_unit(self, status: DerStatus, stamp: Stamp) -> None:
        self.unavailable.take(None if status.available is None else not status.available, stamp)
        self.runs.take(status.running, stamp)
        if status.running is not None:
            self.contacts.take_position("closed" if status.running else "open", stamp)
        is_newest = stamp.corrected_s >= self.values_s and not stamp.is_refused
        self.values_s = stamp.corrected_s if is_newest else self.values_s
        if (p_max_kw := status.p_max_kw) is not None:
            is_derated = self.p_max_kw is None or p_max_kw < self.p_max_kw
            if is_derated or (is_newest and p_max_kw >= (1 + RATING_STEP) * (self.p_max_kw or 0)):
                self.p_max_kw = p_max_kw
        if (kwh := status.energy_kwh) is not None and is_newest:
            is_slight = self.energy_kwh and abs(kwh - self.energy_kwh) < RATING_STEP * self.energy_kwh
            self.energy_kwh = self.energy_kwh if is_slight else kwh

    def note_running(self, stamp: Stamp) -> None:
        self.ran_s = max(self.ran_s, stamp.latest_s)

    def take_voltage(self, status: VoltageStatus, stamp: Stamp) -> bool:
        """Returns whether a side changed. Live and dead each forbid something, so a misplaced report is unknown."""
        before = {end: side.voltage for end, side in self.sides.items()}
        for end, voltage in enumerate((status.side1, status.side2)):
            last = self.sides.get(end)
            if voltage is None:
                continue
            is_late_news = stamp.is_late and last and last.voltage != "unknown"
            if stamp.is_refused or is_late_news or (last and stamp.earliest_s < last.reported_s):
                voltage = voltage if last and last.voltage == voltage else "unknown"
            since_s = last.since_s if last and last.voltage == voltage else stamp.arrived_s
            self.sides[end] = Side(voltage, stamp.earliest_s, since_s)
        return before != {end: side.voltage for end, side in self.sides.items()}

    def forget_voltage(self) -> None:
        self.sides = {}

    def hear(self, heard_s: float, now_s: float, max_age_s: float | None) -> bool:
        """Note a sign of life. Most are not kept, so that a steady stream of them need not be journalled."""
        if max_age_s is not None and now_s - heard_s >= max_age_s:
            return False
        if self.heard_s is not None and (max_age_s is None or heard_s - self.heard_s < max_age_s / 10):
            return False
        self.heard_s = heard_s
        return True

    def lose_sight(self, since_s: float) -> None:
        if self.heard_s is not None:
            self.heard_s, self.gap_s = None, since_s if self.gap_s is None else self.gap_s
        self.sides = {end: Side("unknown", side.reported_s, since_s) for end, side in self.sides.items()}

    def end_gap(self) -> None:
        if self.heard_s is not None:
            self.gap_s = None


_NO_REPORT = Device()


@dataclass
class Devices:
    known: dict[str, Device] = field(default_factory=dict)
    unfollowed: set[str] = field(default_factory=set)  # those whose news `trips` has yet to follow

    def __getitem__(self, name: str) -> Device:
        """For reading."""
        return self.known.get(name, _NO_REPORT)

    def touch(self, name: str) -> Device:
        """For writing."""
        if name not in self.known:
            self.known[name] = Device()
        return self.known[name]

    def flag(self, name: str) -> None:
        self.touch(name)
        self.unfollowed.add(name)

    def drain(self) -> list[str]:
        names, self.unfollowed = sorted(self.unfollowed), set()
        return names
