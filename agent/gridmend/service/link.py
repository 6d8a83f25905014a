"""The link to the broker that every client of the bus uses. It reconnects, and queues nothing across a gap."""

import random
import secrets
import threading
from collections.abc import Callable, Sequence
from typing import Literal, Self

import structlog

from gridmend.files.errors import InputError
from gridmend.service.broker import Broker
from gridmend.service.connection import Connection, Message, Refused

__all__ = ["Link", "Message"]

FIRST_RETRY_S = 0.2
LONGEST_RETRY_S = 5.0

log = structlog.get_logger()


def _ignore(*_: object) -> None:
    """The default for a callback."""


class Link:
    """`with Link(...)` connects or raises `InputError`; `start()` keeps trying instead. Both then reconnect for ever.

    Callbacks run on the link's own threads and must not block. On each connection `on_message` first gets the
    retained messages, then `on_up` is called; `on_down` follows the last message, with the cause.

    With a `sole_id` it connects once, under that client id, and so cuts off whoever had it.
    """

    def __init__(
        self,
        broker: Broker,
        role: str,
        *,
        subscriptions: Sequence[str] = (),
        on_message: Callable[[Message], None] = _ignore,
        on_up: Callable[[], None] = _ignore,
        on_down: Callable[[str], None] = _ignore,
        will: Callable[[], Message | None] | None = None,
        tells_replays: bool = False,
        sole_id: str | None = None,
    ) -> None:
        self.broker, self._tells_replays, self._sole_id = broker, tells_replays, sole_id
        self._role, self._subscriptions, self._will = role, subscriptions, will
        self._on_message, self._on_up, self._on_down = on_message, on_up, on_down
        self._connection: Connection | None = None
        self._dropped: Connection | None = None  # the last one that was closed on purpose
        self._trouble: str | None = None
        self._tried = threading.Event()
        self._closing = threading.Event()
        self._hurried = threading.Event()
        self._thread = threading.Thread(target=self._keep_connected, name=f"link-{role}", daemon=True)

    def __enter__(self) -> Self:
        self.connect()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def is_up(self) -> bool:
        connection = self._connection
        return connection is not None and not connection.ended.is_set()

    @property
    def is_alive(self) -> bool:
        """Whether it is connected or still trying."""
        return self._thread.is_alive()

    @property
    def mqtt_version(self) -> str | None:
        connection = self._connection
        return connection.version if connection else None

    @property
    def refusals(self) -> int:
        """How many messages the broker has said that it refused, on this connection."""
        connection = self._connection
        return connection.refusals if connection else 0

    def start(self) -> None:
        self._tried.set()
        self._thread.start()

    def connect(self) -> None:
        self._thread.start()
        self._tried.wait()  # every stage of an attempt has its own time limit
        if self._closing.is_set():
            raise InputError(f"cannot connect to the broker at {self.broker.url}: {self._trouble}.")

    def publish(
        self, topic: str, payload: bytes | str, *, qos: int = 0, retain: bool = False, expiry_s: float | None = None
    ) -> bool:
        """Hand a message to the present connection. If that returns false, the message is gone for good."""
        connection = self._connection
        message = Message(topic, payload.encode() if isinstance(payload, str) else payload, retain)
        return connection is not None and connection.publish(message, qos, expiry_s)

    def flush(self, timeout_s: float = 5.0) -> bool:
        """Wait until all is written and, at QoS 1, acknowledged. Not to be called from `on_message`."""
        connection = self._connection
        return connection is not None and connection.flush(timeout_s)

    def reconnect(self) -> None:
        """Drop the connection and make a new one, which reads the retained messages afresh."""
        if connection := self._connection:
            self._dropped = connection
            connection.close()

    def hurry(self) -> None:
        """If it is backing off, try now."""
        if not self.is_up:
            self._hurried.set()

    def close(self, flush_s: float = 2.0) -> None:
        """Send what is pending and leave in good order, so without the will."""
        self._closing.set()
        self._hurried.set()
        self.flush(flush_s)
        self.reconnect()
        if self._thread.is_alive():
            self._thread.join(2.0)

    def _keep_connected(self) -> None:
        delay_s = FIRST_RETRY_S
        while not self._closing.is_set():
            try:
                self._serve(self._open())
                delay_s = FIRST_RETRY_S
            except Refused as refusal:
                self._report(str(refusal))
                delay_s = min(2 * delay_s, LONGEST_RETRY_S)
            if self._sole_id:
                return
            if not self._closing.is_set():
                self._hurried.wait(delay_s * random.uniform(0.5, 1.0))  # jitter: a fleet does not return all at once
                self._hurried.clear()

    def _open(self) -> Connection:
        if self.broker.mqtt_version != "auto":
            return self._open_as(self.broker.mqtt_version)
        try:
            return self._open_as("5")
        except Refused as refusal:
            if not refusal.maybe_version:
                raise
        return self._open_as("3.1.1")

    def _open_as(self, version: Literal["5", "3.1.1"]) -> Connection:
        # Clients that share an id and reconnect would evict each other for ever.
        client_id = self._sole_id or f"gridmend-{self._role}-{secrets.token_hex(4)}"
        will = self._will() if self._will else None
        connection = Connection(
            self.broker,
            version,
            client_id,
            self._subscriptions,
            self._on_message,
            will,
            tells_replays=self._tells_replays,
        )
        connection.open()
        return connection

    def _serve(self, connection: Connection) -> None:
        self._connection = connection
        if not self._closing.is_set():
            if self._trouble:
                log.info("broker_reached", broker=self.broker.url, link=self._role)
            self._trouble = None
            try:
                self._on_up()
            finally:
                self._tried.set()
            connection.ended.wait()
        self._connection = None
        connection.close()
        if connection is not self._dropped and not self._closing.is_set():
            self._report("the connection was lost")
        elif not self._closing.is_set():
            self._on_down("it is being renewed")

    def _report(self, cause: str) -> None:
        is_news, self._trouble = cause != self._trouble, cause
        if not self._tried.is_set():  # `connect` is waiting, and raises
            self._closing.set()
            self._tried.set()
            return
        if is_news:
            log.error("broker_unreachable", broker=self.broker.url, link=self._role, cause=cause, then="trying again")
        self._on_down(cause)
