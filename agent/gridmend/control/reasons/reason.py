"""A hold or a permit on dark zones."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

Kind = Literal["hold", "permit"]

# The codes are public, in `state`. docs/safety.md explains each.
KINDS: Mapping[str, Kind] = {
    "located": "permit",
    "lost-source": "permit",
    "released": "permit",
    "trial-close": "permit",
    "transfer": "permit",
    "returning": "permit",
    "standby": "permit",
    "faulted": "hold",
    "repaired": "hold",
    "fuse-blown": "hold",
    "tagged": "hold",
    "reclosing": "hold",
    "not-located": "hold",
    "too-old": "hold",
    "shed": "hold",
    "opened": "hold",
    "extent-unknown": "hold",
    "live": "hold",
    "unit-running": "hold",
    "awaiting-news": "hold",
    "awaiting-return": "hold",
    "aborted": "hold",
    "feeder-off": "hold",
    "uncertain": "hold",
    "normally-dead": "hold",
}


@dataclass(frozen=True)
class Reason:
    code: str
    device: str | None
    text: str
    zones: frozenset[int]
    loads: frozenset[str] = frozenset()
    releasable: bool = False
    # A hold that should end by itself before this time. Plans are made as if it had, and the gate waits for it.
    until_s: float | None = None

    @property
    def kind(self) -> Kind:
        return KINDS[self.code]
