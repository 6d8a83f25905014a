"""When a report was made, as far as its `ts` and its arrival can tell, and whether it has been heard before."""

import zlib
from dataclasses import dataclass, field
from typing import Annotated

from pydantic import Field

from gridmend.messages.inbound import FieldMessage
from gridmend.messages.wire import MAX_AHEAD_S, MAX_LATE_S

TOLERANCE_S = 2.0  # a `ts` this near to its arrival is trusted
MAX_TRIP_AGE_S = 300.0  # news of an older trip starts nothing: people may be out on the line by now
REMEMBERED_REPORTS = 16  # on each topic


@dataclass(frozen=True, slots=True)
class Stamp:
    ts_s: float
    arrived_s: float
    is_stored: bool = False  # a broker kept it, so its arrival says nothing of its age
    known_lag_s: float = 0.0  # how far this sender's clock was already known to be behind
    batch_s: float = 0.0  # how long its gateway is stated to hold reports back

    @property
    def lag_s(self) -> float:
        return self.arrived_s - self.ts_s

    @property
    def is_ahead(self) -> bool:
        return self.lag_s < -TOLERANCE_S

    @property
    def is_refused(self) -> bool:
        """So far ahead that it counts only for what it forbids."""
        return self.lag_s < -MAX_AHEAD_S

    @property
    def is_late(self) -> bool:
        return not self.is_stored and self.lag_s > MAX_LATE_S + self.batch_s

    @property
    def earliest_s(self) -> float:
        """The time to go by for what a report permits."""
        return min(self.ts_s, self.arrived_s)

    @property
    def latest_s(self) -> float:
        """The time to go by for what it forbids: its arrival, unless its clock is trusted."""
        return self.earliest_s if self.is_stored or self.lag_s <= TOLERANCE_S else self.arrived_s

    @property
    def came_s(self) -> float:
        return self.earliest_s if self.is_stored else self.arrived_s

    @property
    def corrected_s(self) -> float:
        return min(self.arrived_s, self.earliest_s + max(0.0, self.known_lag_s))


@dataclass
class Latch:
    """A state that forbids, such as a tag. Any report sets it, and only one that is provably newer lifts it."""

    is_set: bool = False
    bar_s: float = 0.0

    def take(self, forbids: bool | None, stamp: Stamp) -> bool:
        """Returns whether it changed."""
        was_set = self.is_set
        if forbids:
            self.is_set, self.bar_s = True, max(self.bar_s, stamp.earliest_s if was_set else stamp.latest_s)
        elif forbids is not None and not stamp.is_refused:
            if stamp.ts_s > self.bar_s and not (stamp.is_ahead or stamp.is_late):
                self.is_set = False
            if not self.is_set:
                self.bar_s = max(self.bar_s, stamp.ts_s)
        return self.is_set != was_set

    def lift(self, now_s: float) -> None:
        self.is_set, self.bar_s = False, max(self.bar_s, now_s)


@dataclass
class Clocks:
    """Each topic of each device may have a clock of its own: a relay's trips, a gateway's statuses."""

    lags_s: dict[str, dict[str, float]] = field(default_factory=dict)  # device, then topic: those that disagree
    journalled: dict[str, list[int]] = field(default_factory=dict)
    # Reports that changed nothing are not journalled. Forgetting one in a restart errs on the side of doubt.
    passed_over: Annotated[dict[str, list[int]], Field(exclude=True)] = field(default_factory=dict)

    def stamp(self, message: FieldMessage, now_s: float, *, is_stored: bool, batch_s: float = 0.0) -> Stamp:
        known_lag_s = self.lags_s.get(message.device, {}).get(message.topic, 0.0)
        return Stamp(message.ts_s, now_s, is_stored, known_lag_s, batch_s)

    def is_repeat(self, message: FieldMessage) -> bool:
        stream, mark = _mark_of(message)
        return mark in self.journalled.get(stream, ()) or mark in self.passed_over.get(stream, ())

    def remember(self, message: FieldMessage, *, is_journalled: bool) -> None:
        stream, mark = _mark_of(message)
        marks = (self.journalled if is_journalled else self.passed_over).setdefault(stream, [])
        marks[:] = [*marks[1 - REMEMBERED_REPORTS :], mark]

    def compare(self, message: FieldMessage, stamp: Stamp, *, is_news: bool) -> bool:
        """Returns whether the clock has begun or ceased to disagree. A routine report may wait in a batch."""
        lags_s = self.lags_s.get(message.device, {})
        did_disagree = message.topic in lags_s
        is_behind = stamp.lag_s > TOLERANCE_S + stamp.batch_s
        if stamp.is_ahead or stamp.is_late or (is_news and is_behind and not stamp.is_stored):
            if is_news or not did_disagree:
                self.lags_s[message.device] = lags_s | {message.topic: stamp.lag_s}
            return not did_disagree
        if did_disagree and not is_behind:
            del lags_s[message.topic]
            if not lags_s:
                self.forget(message.device)
            return True
        return False

    def forget(self, device: str) -> bool:
        return self.lags_s.pop(device, None) is not None


def _mark_of(message: FieldMessage) -> tuple[str, int]:
    content = [value for name, value in vars(message).items() if name != "ts"]
    return f"{message.topic}/{message.device}", zlib.crc32(repr((message.ts_s, content)).encode())
