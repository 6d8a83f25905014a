"""Gaps in what the agent hears. After one, nothing is decided until the field has been read again."""

from dataclasses import dataclass, field
from typing import Literal

from gridmend.control.facts.devices import Devices
from gridmend.control.turn import NEVER_S, Turn

READ_S = 0.5  # retained messages come at once, but nothing marks their end
QUIET_S = 0.25
MAX_READ_S = 10.0


@dataclass
class Link:
    state: Literal["down", "reading", "up"] = "down"
    since_s: float = NEVER_S
    last_report_s: float = NEVER_S
    awaited: set[str] = field(default_factory=set)  # devices that were known before the gap
    offline_gateways: tuple[str, ...] = ()

    def note_offline(self, gateways: tuple[str, ...]) -> None:
        self.offline_gateways = gateways

    def lose(self, turn: Turn, devices: Devices, since_s: float) -> None:
        """Nothing has been heard since `since_s`."""
        heard = {name for name, device in devices.known.items() if device.heard_s is not None}
        self.awaited = (self.awaited | heard) & turn.network.remote
        self.state, self.since_s = "down", self.since_s if self.state == "down" else since_s
        for device in devices.known.values():
            device.lose_sight(since_s)

    def regain(self, turn: Turn) -> None:
        self.state, self.since_s, self.last_report_s = "reading", turn.now_s, NEVER_S

    def note_retained(self, turn: Turn) -> None:
        if self.state == "reading":
            self.last_report_s = turn.now_s

    def is_up(self, turn: Turn, devices: Devices) -> bool:
        if self.state == "reading":
            is_complete = all(devices[name].heard_s is not None for name in self.awaited)
            least_s = READ_S if is_complete else max(READ_S, turn.news_timeout_s)
            latest_s = self.since_s + MAX_READ_S + turn.delay_s
            until_s = min(max(self.since_s + least_s, self.last_report_s + QUIET_S), latest_s)
            if not turn.before(until_s):
                self.state, self.since_s, self.awaited = "up", turn.now_s, set()
        return self.state == "up"
