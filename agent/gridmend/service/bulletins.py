"""Publishes `readiness` and `telemetry`, which are large and can wait: only if changed, and not too often."""

import math
from collections.abc import Callable

from gridmend.messages.outbound import ReadinessReport, Telemetry


class Bulletin:
    def __init__(self, compose: Callable[[float], ReadinessReport | Telemetry], every_s: float) -> None:
        """With `every_s` 0 it is never published."""
        self._compose, self._every_s = compose, every_s
        self._due_s = -math.inf
        self._published: ReadinessReport | Telemetry | None = None

    def renew(self) -> None:
        """The broker may have lost its copy."""
        self._published = None

    def publish_if_due(self, publish: Callable[[ReadinessReport | Telemetry], bool], now_s: float) -> None:
        if not self._every_s or 0 < self._due_s - now_s <= self._every_s:
            return
        self._due_s, message = now_s + self._every_s, self._compose(now_s)
        is_news = self._published is None or message != self._published.model_copy(update={"ts": message.ts})
        if is_news and publish(message):
            self._published = message
