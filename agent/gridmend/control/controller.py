"""The state machine."""

from gridmend.control.effects import Effect
from gridmend.control.events import Event
from gridmend.grid.network import Network
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import State


class Controller:
    def __init__(self, network: Network, checkpoint: str | None = None) -> None:
        self.network = network
        self.mattered = False  # whether the last event must be journalled
        self.wake_at_s: float | None = None  # when the next Tick is due

    def handle(self, event: Event, now_s: float) -> list[Effect]:
        return []

    def state(self, now_s: float) -> State:
        return State(ts=timestamp(now_s), phase="reading-field", mode=self.network.site.policy.mode)

    def checkpoint(self) -> str:
        return "{}"
