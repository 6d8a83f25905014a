"""Virtual time."""

import heapq
from collections.abc import Callable
from itertools import count

START_S = 1_800_000_000.0


class Clock:
    def __init__(self) -> None:
        self.now_s = START_S
        self.transcript: list[str] = []
        self._due: list[tuple[float, int, Callable[[], object]]] = []
        self._order = count()

    def at(self, time_s: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._due, (time_s, next(self._order), action))

    def after(self, delay_s: float, action: Callable[[], object]) -> None:
        self.at(self.now_s + delay_s, action)

    def run_for(self, span_s: float) -> None:
        end_s = self.now_s + span_s
        while self._due and self._due[0][0] <= end_s:
            time_s, _, action = heapq.heappop(self._due)
            self.now_s = max(self.now_s, time_s)
            action()
        self.now_s = end_s

    def note(self, text: str) -> None:
        self.transcript.append(f"{self.now_s - START_S:9.3f}  {text}")
