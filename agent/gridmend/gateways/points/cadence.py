"""Measures how often a gateway publishes positions, and says whether the time-outs allow for that."""

from collections import defaultdict, deque
from itertools import pairwise

from gridmend.gateways.dialect import Notice
from gridmend.grid.site import Site

SAME_BATCH_S = 0.25
STEADY_GAPS = 3
REMEMBERED = 20
SPREAD = 0.1


class Cadence:
    """A gateway that also sends changes at once breaks its own beat, and then has no interval."""

    def __init__(self, name: str, site: Site) -> None:
        self._name, self._policy, self._stated_s = name, site.policy, site.report_delay_s
        self._arrivals: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=REMEMBERED))
        self._told: set[str] = set()

    def connected(self) -> None:
        self._arrivals.clear()
        self._told.clear()

    def hear(self, topic: str, now_s: float) -> list[Notice]:
        arrivals = self._arrivals[topic]
        if arrivals and abs(now_s - arrivals[-1]) < SAME_BATCH_S:
            return []
        arrivals.append(now_s)
        gaps = [later - earlier for earlier, later in pairwise(arrivals)]
        interval_s = max(gaps[-STEADY_GAPS:], default=0.0)
        if len(gaps) < STEADY_GAPS or min(gaps) < (1 - SPREAD) * interval_s:
            return []
        notice = self._verdict(interval_s)
        is_news = notice.code not in self._told
        self._told.add(notice.code)
        return [notice] if is_news else []

    def _verdict(self, interval_s: float) -> Notice:
        policy, measured = self._policy, f"Channel {self._name} publishes every {interval_s:.1f} s"
        if interval_s + policy.step_s > policy.ack_timeout_s + self._stated_s:
            cure = f"Unless it also sends changes at once, shorten that or set interval_s = {interval_s:.1f}."
            return Notice("gateway-slow", f"{measured}, so a command could time out after it has worked. {cure}")
        return Notice("gateway-interval", f"{measured}, which the time-outs allow for.", "info")
