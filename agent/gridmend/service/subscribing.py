"""The order in which a connection subscribes, so that no retained message is lost unnoticed.

A broker queues only so many messages for a client, 1,000 on a default Mosquitto, and drops the rest in silence.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

SAFE_BURST = 500
MAX_READINGS = 4
WITH_STORED, AFTER_STORED = 1, 2  # subscription identifiers


class Request(NamedTuple):
    filters: Sequence[str]
    identifier: int = WITH_STORED


class Subscribing:
    """Topics go in small groups. A wildcard that brings many messages is read until two readings agree."""

    def __init__(self, filters: Sequence[str]) -> None:
        self._groups = list(_groups(filters))
        self._requests: Iterator[Request] | None = None
        self._reading: set[str] = set()
        self._seen: dict[str, int] = {}
        self._filter = ""

    def next_request(self, *, renews: bool) -> Request | None:
        """Call once the last has been answered. If it `renews` them, later messages bear another identifier."""
        self._requests = self._requests or self._all_requests(renews)
        return next(self._requests, None)

    def is_new(self, topic: str, payload: bytes) -> bool:
        """Takes a retained message. False if an earlier reading has brought it."""
        self._reading.add(topic)
        last, self._seen[topic] = self._seen.get(topic), hash(payload)
        return last != hash(payload)

    def why_unfinished(self) -> str | None:
        if len(self._seen) <= SAFE_BURST:
            return None
        return (
            f"it dropped some of the retained messages on {self._filter}, which are more than its queue holds. "
            "On Mosquitto, raise max_queued_messages above their number"
        )

    def _all_requests(self, renews: bool) -> Iterator[Request]:
        for group in self._groups:
            self._filter, last = group[0], None
            for _ in range(MAX_READINGS):
                self._reading = set()
                yield Request(group)
                if len(self._seen) <= SAFE_BURST or self._reading == last:
                    break
                last = self._reading
            else:
                return
            self._seen = {}
        if renews:
            yield from (Request(group, AFTER_STORED) for group in self._groups)


def _groups(filters: Sequence[str]) -> Iterator[list[str]]:
    """In their order, with each `#` alone. A Sparkplug node has many filters with a `+`, and nothing retained."""
    group: list[str] = []
    for topic in filters:
        if group and (len(group) == SAFE_BURST or topic.endswith("#") or group[-1].endswith("#")):
            yield group
            group = []
        group.append(topic)
    if group:
        yield group
