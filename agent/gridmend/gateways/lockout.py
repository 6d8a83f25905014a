"""Tells a trip from a lockout flag that merely stands."""

import math

from gridmend.gateways.bindings import Meaning

MAX_UNSEEN_S = 300.0  # as for a trip's own age: after longer, people may be out on the line


class Lockout:
    """Gateways repeat a standing flag with a new time, on every cycle and after every restart.

    So it is a trip only if the device was seen in service shortly before.
    """

    def __init__(self, max_status_age_s: float | None) -> None:
        self._report_holds_s = max_status_age_s or math.inf
        self.is_trip = False
        self._in_service_until_s = -math.inf
        self._is_spent = False
        self._last_position: Meaning = None

    def follow(self, flag: Meaning, position: Meaning, ts_s: float) -> None:
        if flag == "no":
            self._is_spent = False
        elif flag == "yes" and (self._last_position, position) == ("open", "closed"):
            self._is_spent = True  # left latched after a reclose, it must not make the next opening a trip
        if position in ("open", "closed"):
            self._last_position = position
        if flag == "no" or position == "closed":
            self.is_trip, self._in_service_until_s = False, ts_s + self._report_holds_s
            return
        self.lose_sight(ts_s)
        if flag == "yes" and position == "open" and not self._is_spent:
            self.is_trip |= ts_s - self._in_service_until_s <= MAX_UNSEEN_S

    def lose_sight(self, since_s: float) -> None:
        self._in_service_until_s = min(self._in_service_until_s, since_s)
