"""Virtual time: jobs in the order in which they fall due."""

import heapq
from collections.abc import Callable
from itertools import count


class Agenda:
    def __init__(self, now_s: float = 0.0) -> None:
        self.now_s = now_s
        self._jobs: list[tuple[float, int, Callable[[], object]]] = []
        self._order = count()

    @property
    def due_s(self) -> float | None:
        return self._jobs[0][0] if self._jobs else None

    def at(self, time_s: float, job: Callable[[], object]) -> None:
        heapq.heappush(self._jobs, (time_s, next(self._order), job))

    def after(self, delay_s: float, job: Callable[[], object]) -> None:
        self.at(self.now_s + delay_s, job)

    def run_until(self, end_s: float, after_each: Callable[[], object] = lambda: None) -> None:
        while self._jobs and self._jobs[0][0] <= end_s:
            time_s, _, job = heapq.heappop(self._jobs)
            self.now_s = max(self.now_s, time_s)
            job()
            after_each()
        self.now_s = end_s
