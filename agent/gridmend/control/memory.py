"""All that the controller remembers. Each part is written only by the module that defines it."""

from dataclasses import dataclass, field
from typing import Literal

from gridmend.control.facts.clocks import Clocks
from gridmend.control.facts.devices import Devices
from gridmend.control.facts.faults import Faults
from gridmend.control.incidents import Incidents
from gridmend.control.link import Link
from gridmend.control.orders import Orders
from gridmend.control.switching.advice import Advice
from gridmend.control.switching.commands import Commands
from gridmend.control.switching.work import Work
from gridmend.control.trips.fuses import Fuses
from gridmend.control.trips.history import History
from gridmend.control.trips.loading import Loading
from gridmend.control.trips.openings import Openings
from gridmend.control.turn import NEVER_S, Ids, Turn
from gridmend.messages.outbound import Alarm, Phase


@dataclass(frozen=True)
class Status:
    phase: Phase
    waiting: str | None = None
    until_s: float | None = None


@dataclass
class Stops:
    """Why no command at all may be sent."""

    inhibits: dict[str, str] = field(default_factory=dict)  # by the shell
    unmapped: dict[str, str] = field(default_factory=dict)  # name -> "fault", "tag" or "lock" that the model has lost
    broken: str | None = None  # an invariant
    missing_state: str | None = None  # since a takeover

    def inhibit(self, code: str, reason: str | None) -> None:
        self.inhibits = {other: why for other, why in {**self.inhibits, code: reason}.items() if why}

    def restart(self) -> None:
        self.inhibits = {}

    def note_unmapped(self, name: str, what: str) -> None:
        self.unmapped[name] = what

    def settle_unmapped(self, name: str, what: str | None = None) -> bool:
        return self.unmapped.get(name) == (what or self.unmapped.get(name, "")) and bool(self.unmapped.pop(name))

    def note_missing_state(self, why: str | None) -> None:
        self.missing_state = why

    def note_broken(self, why: str | None) -> None:
        self.broken = why


@dataclass
class Memory:
    layout: str
    orders: Orders
    format: Literal[2] = 2
    ids: Ids = field(default_factory=Ids)
    link: Link = field(default_factory=Link)
    stops: Stops = field(default_factory=Stops)
    # Facts
    clocks: Clocks = field(default_factory=Clocks)
    devices: Devices = field(default_factory=Devices)
    faults: Faults = field(default_factory=Faults)
    # Trips
    history: History = field(default_factory=History)
    openings: Openings = field(default_factory=Openings)
    fuses: Fuses = field(default_factory=Fuses)
    loading: Loading = field(default_factory=Loading)
    # The agent's own doings
    incidents: Incidents = field(default_factory=Incidents)
    work: Work = field(default_factory=Work)
    commands: Commands = field(default_factory=Commands)
    advice: Advice = field(default_factory=Advice)
    # The last turn
    last_event_s: float = NEVER_S
    wake_at_s: float | None = None
    status: Status = Status("reading-field", "the agent has not reached the broker yet")
    alarms: dict[str, Alarm] = field(default_factory=dict)

    def standing_faults(self) -> list[str]:
        """Those that are reported, and those that indicators point to."""
        return sorted(set(self.faults.standing).union(*(opening.evidence.suspects for opening in self.openings)))

    def why_inhibited(self) -> str | None:
        stops = self.stops
        unmapped = (f"the model no longer has {name}, which has a {what}" for name, what in stops.unmapped.items())
        return (
            "; ".join([*stops.inhibits.values(), *unmapped, *filter(None, [stops.broken, stops.missing_state])]) or None
        )

    def source_is_back(self, turn: Turn, name: str) -> bool:
        """End a loss of source, if this device has reported one."""
        if not self.openings.source_is_back(name):
            return False
        self.devices.touch(name).contacts.take_source_back(turn.now_s, is_source=name in turn.network.sources)
        self.devices.flag(name)
        return True

    def end_turn(self, turn: Turn, status: Status, alarms: dict[str, Alarm]) -> None:
        self.last_event_s, self.wake_at_s, self.status, self.alarms = turn.now_s, turn.wake_at_s, status, alarms
