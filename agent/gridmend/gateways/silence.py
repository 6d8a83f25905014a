"""Notices a gateway that has fallen silent, in any dialect."""

import math


class Silence:
    """A gateway may be quiet for `quiet_s`. If it can be asked for a sign of life, it then has `answer_s` more."""

    def __init__(self, quiet_s: float | None, answer_s: float = 0.0) -> None:
        self._quiet_s, self._answer_s = quiet_s or math.inf, answer_s
        self._heard_s = math.inf
        self._asked_s: float | None = None

    @property
    def awaits_answer(self) -> bool:
        return self._asked_s is not None

    def hear(self, now_s: float) -> None:
        self._heard_s, self._asked_s = now_s, None

    def ask(self, now_s: float) -> None:
        if self._asked_s is None:
            self._asked_s = now_s

    def is_quiet(self, now_s: float) -> bool:
        self._heard_s = min(self._heard_s, now_s)  # the clock may have been set back
        return now_s - self._heard_s >= self._quiet_s

    def is_dead(self, now_s: float) -> bool:
        if not self._answer_s:
            return self.is_quiet(now_s)
        return self._asked_s is not None and abs(now_s - self._asked_s) >= self._answer_s
