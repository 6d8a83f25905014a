"""A link as the agent's loop sees it, which lags behind its threads by whatever waits in the inbox."""

import time
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

from gridmend.service.broker import Broker
from gridmend.service.inbox import MAX_BACKLOG, MAX_BACKLOG_BYTES, Inbox
from gridmend.service.link import Link, Message
from gridmend.service.metrics import Metrics
from gridmend.service.planner_worker import Answer

FLOOD_PER_S = 500  # fewer measurements are read at once, since those just before a trip size its load


class Arrival(NamedTuple):
    channel: "Channel"
    what: Message | Literal["up", "down", "overflow", "wake"]


Item = Arrival | Answer


class Channel:
    def __init__(
        self,
        broker: Broker,
        role: str,
        subscriptions: Sequence[str],
        inbox: Inbox[Item],
        metrics: Metrics,
        *,
        max_payload_bytes: int,
        will: Callable[[], Message | None] | None = None,
        is_lossy: bool = False,
        is_dialect: bool = False,
        large_topic: str | None = None,
    ) -> None:
        self.is_up = False
        self.is_lossy = is_lossy  # only the latest message on each topic matters, and a gap does not
        self._inbox, self._metrics, self._max_payload_bytes = inbox, metrics, max_payload_bytes
        self._is_dialect, self._large_topic = is_dialect, large_topic
        self._held: list[Message] = []
        self._held_bytes = 0
        self._gaps = self._gaps_seen = 0  # the link's threads count the first, and the loop the second
        self._has_overflowed = False
        self._second = self._in_this_second = 0
        self.link = Link(
            broker,
            role,
            subscriptions=subscriptions,
            on_message=self._on_message,
            on_up=self._on_up,
            on_down=self._on_down,
            will=will,
            tells_replays=is_dialect,
        )

    @property
    def is_unbroken(self) -> bool:
        """Whether the connection that the loop knows of is still the present one, and has lost nothing."""
        return self.is_up and self._gaps == self._gaps_seen and not self._has_overflowed

    def went_down(self) -> None:
        self.is_up = False
        self._gaps_seen += 1

    def hold(self, message: Message) -> bool:
        """Keep a message until the whole bus is up, unless too much is held already."""
        self._held.append(message)
        self._held_bytes += len(message.topic) + len(message.payload)
        return len(self._held) < MAX_BACKLOG and self._held_bytes < MAX_BACKLOG_BYTES

    def release(self) -> list[Message]:
        held, self._held, self._held_bytes = self._held, [], 0
        return held

    # What follows runs on the link's threads.

    def _on_message(self, message: Message) -> None:
        size = len(message.topic) + len(message.payload)
        if len(message.payload) > self._max_payload_bytes and message.topic != self._large_topic:
            cause = f"the payload has {len(message.payload)} bytes, and the limit is {self._max_payload_bytes}"
            self._metrics.drop("too-large", message.topic, cause)
            if self._is_dialect:  # it may have held any of the points
                self._on_message(message._replace(payload=b"", is_too_large=True))
        elif self.is_lossy:
            if not self._inbox.offer_latest(message.topic, Arrival(self, message), size):
                self._metrics.drop("backlog", message.topic, "too many measurements are waiting")
            if self._is_flooded():
                self._inbox.give_way()
        elif not self._inbox.offer(Arrival(self, message), size):
            self._metrics.drop("backlog", message.topic, "too many messages are waiting")
            if not self._has_overflowed:
                self._has_overflowed = True
                self._inbox.put(Arrival(self, "overflow"))

    def _is_flooded(self) -> bool:
        second = int(time.monotonic())
        self._in_this_second = self._in_this_second + 1 if second == self._second else 1
        self._second = second
        return self._in_this_second > FLOOD_PER_S

    def _on_up(self) -> None:
        if not self.is_lossy:
            self._inbox.put(Arrival(self, "up"))
            if self._has_overflowed:  # before there was a connection to renew
                self._inbox.put(Arrival(self, "overflow"))

    def _on_down(self, _cause: str) -> None:
        if not self.is_lossy:
            self._gaps += 1
            self._has_overflowed = False
            self._inbox.put(Arrival(self, "down"))
