"""The one queue into the agent's loop. Other threads put, and the loop takes."""

import threading
from collections import deque
from collections.abc import Hashable
from itertools import islice
from typing import Generic, TypeVar

MAX_BACKLOG = 50_000
MAX_BACKLOG_BYTES = 32 * 2**20
MAX_MEASUREMENTS = 10_000
MAX_MEASUREMENT_BYTES = 8 * 2**20
BATCH = 200
MEASUREMENTS_PER_BATCH = 25  # the most that ever stand between a trip and the controller
GIVE_WAY_S = 0.05

Item = TypeVar("Item")


class Inbox(Generic[Item]):
    """Ordered items first come, first served; measurements in a lane of their own, the latest for each key."""

    def __init__(self) -> None:
        self._ordered: deque[tuple[Item, int]] = deque()
        self._measurements: dict[Hashable, tuple[Item, int]] = {}
        self._ordered_bytes = self._measurement_bytes = 0
        self._news = threading.Condition(threading.Lock())
        self._calm = threading.Event()  # the loop has dealt with every ordered item
        self._calm.set()

    def __len__(self) -> int:
        return len(self._ordered) + len(self._measurements)

    @property
    def has_ordered(self) -> bool:
        return bool(self._ordered)

    def put(self, item: Item) -> None:
        """For what may never be refused, and comes at a pace that the agent sets itself."""
        with self._news:
            self._ordered.append((item, 0))
            self._calm.clear()
            self._news.notify()

    def offer(self, item: Item, size: int) -> bool:
        """Queue a message, unless the backlog is full."""
        with self._news:
            if len(self._ordered) >= MAX_BACKLOG or self._ordered_bytes + size > MAX_BACKLOG_BYTES:
                return False
            self._ordered.append((item, size))
            self._ordered_bytes += size
            self._calm.clear()
            self._news.notify()
            return True

    def give_way(self) -> None:
        """Pause a thread that reads measurements while the loop has better things to do with the interpreter."""
        self._calm.wait(GIVE_WAY_S)

    def offer_latest(self, key: Hashable, item: Item, size: int) -> bool:
        """Queue a measurement in place of one with the same key that still waits, unless the lane is full."""
        with self._news:
            replaced = self._measurements.get(key)
            total = self._measurement_bytes + size - (replaced[1] if replaced else 0)
            if total > MAX_MEASUREMENT_BYTES or (not replaced and len(self._measurements) >= MAX_MEASUREMENTS):
                return False
            self._measurements[key] = (item, size)
            self._measurement_bytes = total
            self._news.notify()
            return True

    def take(self, wait_s: float) -> list[Item]:
        """A batch, or nothing after `wait_s`. Measurements lead it, as those just before a trip size its load."""
        with self._news:
            if not self._ordered:
                self._calm.set()
            self._news.wait_for(self.__len__, wait_s)
            keys = list(islice(self._measurements, MEASUREMENTS_PER_BATCH))
            measurements = [self._measurements.pop(key) for key in keys]
            ordered = [self._ordered.popleft() for _ in range(min(BATCH, len(self._ordered)))]
            self._measurement_bytes -= sum(size for _, size in measurements)
            self._ordered_bytes -= sum(size for _, size in ordered)
        return [item for item, _ in measurements + ordered]
