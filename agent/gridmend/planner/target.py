"""What Stage 1 hands to Stage 2, and what Stage 2 hands back."""

from dataclasses import dataclass, replace
from typing import Self

from gridmend.grid.limits import Reading
from gridmend.grid.snapshot import Snapshot


@dataclass(frozen=True)
class Target:
    """A final state that is safe, with its cold load settled."""

    state: Snapshot
    value: float
    reading: Reading

    @classmethod
    def of(cls, state: Snapshot, value: float, reading: Reading) -> Self:
        """In the setting groups that the reading is for."""
        return cls(replace(state, groups=reading.groups), value, reading)


@dataclass(frozen=True)
class Shortfall:
    """Loads that are too large for any of them to come on last under a limit."""

    limit: int
    lack: float  # the further headroom that the smallest would need
    loads: tuple[str, ...]
    lost: float = 0.0  # the value of all that is dropped for this and any further shortfall
