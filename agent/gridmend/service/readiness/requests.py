"""What passes between the agent and the planner's process for a prepared plan. None of it is journalled."""

from dataclasses import dataclass
from typing import Protocol

from gridmend.files.errors import InputError
from gridmend.grid.prepared import Exposure, Prepared
from gridmend.grid.snapshot import Snapshot


class Preparing(Protocol):
    def prepare(self, state: Snapshot, zone: int, earlier: Prepared | None = None) -> tuple[Prepared, Exposure]: ...


@dataclass(frozen=True)
class Preparation:
    request_id: str
    found: tuple[Prepared, Exposure] | None  # None if nothing would clear a fault there


@dataclass(frozen=True)
class PrepareRequest:
    request_id: str
    state: Snapshot
    zone: int
    earlier: Prepared | None = None

    def answer(self, planner: Preparing) -> Preparation:
        try:
            return Preparation(self.request_id, planner.prepare(self.state, self.zone, self.earlier))
        except InputError:
            return Preparation(self.request_id, None)
