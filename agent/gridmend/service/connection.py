"""One MQTT connection, from its first byte to its last. It is never reopened, so nothing queued outlives it."""

import math
import socket
import ssl
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Literal, NamedTuple

import paho.mqtt.client as mqtt
import structlog
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from gridmend.service.broker import Broker
from gridmend.service.subscribing import AFTER_STORED, Request, Subscribing

KEEPALIVE_S = 5  # a silent link is noticed within twice this
HANDSHAKE_S = 15.0  # the longest that the broker may be silent before the last retained message is in
MAX_UNACKNOWLEDGED = 20_000
MAX_IN_FLIGHT = 20
RECEIVE_BUFFER_BYTES = 16 * 2**20
MAX_PACKET_BYTES = 16 * 2**20  # under MQTT 5 the broker does not even send a larger one
UNSUPPORTED_VERSION = 132

log = structlog.get_logger()


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool = False  # on receipt: the broker had stored it, so it may be of any age
    may_be_replay: bool = False  # on receipt, if asked for: its sender may have had it retained
    is_too_large: bool = False  # on receipt: its payload was left out


class Refused(Exception):
    """The connection could not be made."""

    def __init__(self, cause: str, *, maybe_version: bool = False) -> None:
        super().__init__(cause)
        self.maybe_version = maybe_version


class _Client(mqtt.Client):
    """A client that tells when its network thread ends, for whatever reason."""

    on_thread_end: Callable[[], None]

    def limit_in_flight(self, count: int) -> None:
        """paho's own setter refuses once the socket is open, which is before the broker has stated its limit."""
        self._max_inflight_messages = count

    def loop_forever(self, timeout: float = 1.0, retry_first_connection: bool = False) -> MQTTErrorCode:
        try:
            return super().loop_forever(timeout, retry_first_connection)
        except Exception:
            log.exception("network_thread_failed")
            return MQTTErrorCode.MQTT_ERR_UNKNOWN
        finally:
            self.on_thread_end()


class Connection:
    def __init__(
        self,
        broker: Broker,
        version: Literal["5", "3.1.1"],
        client_id: str,
        subscriptions: Sequence[str],
        on_message: Callable[[Message], None],
        will: Message | None,
        *,
        tells_replays: bool = False,
    ) -> None:
        self.version = version
        self.ended = threading.Event()
        self.refusals = 0  # messages that the broker has refused; only MQTT 5 tells, and only at QoS 1
        self._broker, self._on_message, self._tells_replays = broker, on_message, tells_replays
        self._subscribing = Subscribing(subscriptions)
        self._request: Request | None = None
        self._sees_retain_flags = False
        self._heard = 0
        self._max_packet_bytes = sys.maxsize
        self._decided = threading.Event()
        self._is_ready = False
        self._refusal: Refused | None = None
        self._unsent = 0
        self._all_sent = threading.Condition()
        protocol = mqtt.MQTTv5 if version == "5" else mqtt.MQTTv311
        client = _Client(CallbackAPIVersion.VERSION2, client_id, protocol=protocol, reconnect_on_failure=False)
        client.max_queued_messages_set(MAX_UNACKNOWLEDGED)
        if broker.tls:
            client.tls_set_context(broker.tls)
        if broker.username:
            client.username_pw_set(broker.username, broker.password)
        if will:
            client.will_set(will.topic, will.payload, qos=1, retain=will.retained)
        client.on_socket_open = _tune_socket
        client.on_connect = self._connected
        client.on_subscribe = self._subscribed
        client.on_unsubscribe = self._caught_up
        client.on_message = self._received
        client.on_publish = self._published
        client.on_thread_end = self._end
        self._client = client

    def open(self) -> None:
        """Return once subscribed and the retained messages have been delivered, or raise `Refused`."""
        properties = self._properties(PacketTypes.CONNECT, MaximumPacketSize=MAX_PACKET_BYTES)
        try:
            self._client.connect(self._broker.host, self._broker.port, KEEPALIVE_S, properties=properties)
        except ssl.SSLCertVerificationError as error:
            raise Refused(f"its certificate is not trusted: {error.verify_message}") from error
        except ssl.SSLError as error:
            raise Refused(f"the TLS handshake failed: {error.reason or error}") from error
        except OSError as error:
            raise Refused(error.strerror or str(error)) from error
        self._client.loop_start()
        heard = -1
        while heard != self._heard and not self._decided.is_set():
            heard = self._heard
            self._decided.wait(HANDSHAKE_S)
        answered = self._decided.is_set()
        if self._is_ready:
            return
        self.close()
        if trouble := not self._refusal and self._subscribing.why_unfinished():
            raise Refused(trouble)
        wanted = "a client certificate" if self._broker.tls else "TLS (mqtts://)"
        cause = f"it hung up or stayed silent; it may want {wanted}" if answered else "it did not answer"
        raise self._refusal or Refused(cause, maybe_version=answered)

    def publish(self, message: Message, qos: int, expiry_s: float | None) -> bool:
        properties = None
        if len(message.topic.encode()) + len(message.payload) + 16 > self._max_packet_bytes:  # the broker would hang up
            log.error("publish_refused", broker=self._broker.url, cause="it is too large", topic=message.topic)
            return False
        if expiry_s is not None:
            properties = self._properties(PacketTypes.PUBLISH, MessageExpiryInterval=max(1, math.ceil(expiry_s)))
        with self._all_sent:
            if self.ended.is_set() or self._unsent >= MAX_UNACKNOWLEDGED:
                return False
            self._unsent += 1
        is_taken = False
        try:
            is_taken = not self._client.publish(message.topic, message.payload, qos, message.retained, properties).rc
        finally:
            if not is_taken:
                self._count_sent()
        return is_taken

    def flush(self, timeout_s: float) -> bool:
        with self._all_sent:
            self._all_sent.wait_for(lambda: not self._unsent or self.ended.is_set(), timeout_s)
            return not self._unsent

    def close(self) -> None:
        self._client.disconnect()
        self.ended.wait(1.0)
        if isinstance(sock := self._client.socket(), socket.socket):
            with suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
        self.ended.wait(2.0)

    def _properties(self, packet_type: int, **values: int) -> Properties | None:
        if self.version != "5":
            return None
        properties = Properties(packet_type)  # type: ignore[no-untyped-call]
        for name, value in values.items():
            setattr(properties, name, value)
        return properties

    # What follows runs on the network thread.

    def _connected(self, _client: mqtt.Client, _data: Any, _flags: Any, reason: ReasonCode, properties: Any) -> None:
        if reason.is_failure:
            cause = f"it refused the connection: {str(reason).lower()}"
            self._decide(Refused(cause, maybe_version=reason.value == UNSUPPORTED_VERSION))
            return
        self._client.limit_in_flight(min(MAX_IN_FLIGHT, getattr(properties, "ReceiveMaximum", MAX_IN_FLIGHT)))
        self._max_packet_bytes = getattr(properties, "MaximumPacketSize", sys.maxsize)
        has_identifiers = self.version == "5" and getattr(properties, "SubscriptionIdentifierAvailable", True)
        self._sees_retain_flags = bool(self._tells_replays and has_identifiers)
        self._caught_up()

    def _subscribe(self, request: Request) -> None:
        # With a clean session QoS 1 would add nothing to TCP, and Mosquitto drops what overflows its QoS 1 queue.
        if not self._sees_retain_flags:
            self._client.subscribe([(topic, 0) for topic in request.filters])
            return
        handling = SubscribeOptions.RETAIN_DO_NOT_SEND if request.identifier == AFTER_STORED else 0
        options = SubscribeOptions(retainAsPublished=True, retainHandling=handling)
        properties = self._properties(PacketTypes.SUBSCRIBE, SubscriptionIdentifier=request.identifier)
        self._client.subscribe([(topic, options) for topic in request.filters], properties=properties)

    def _subscribed(self, client: mqtt.Client, _data: Any, _mid: int, reasons: list[ReasonCode], _: Any) -> None:
        filters = self._request.filters if self._request else ()
        refused = [topic for topic, reason in zip(filters, reasons, strict=False) if reason.is_failure]
        if refused:
            self._decide(Refused(f"it refused the subscription to {', '.join(refused[:10])}"))
        else:
            # Brokers answer in order, so the answer to this comes after the last retained message.
            client.unsubscribe("gridmend/-")

    def _caught_up(self, *_: Any) -> None:
        self._heard += 1
        self._request = self._subscribing.next_request(renews=self._sees_retain_flags)
        if self._request:
            self._subscribe(self._request)
        else:
            trouble = self._subscribing.why_unfinished()
            self._decide(Refused(trouble) if trouble else None)

    def _decide(self, refusal: Refused | None) -> None:
        self._refusal, self._is_ready = refusal, refusal is None
        self._decided.set()

    def _received(self, _client: mqtt.Client, _data: Any, message: mqtt.MQTTMessage) -> None:
        try:
            topic, payload, retain = message.topic, bytes(message.payload), bool(message.retain)
            is_stored = retain and AFTER_STORED not in getattr(message.properties, "SubscriptionIdentifier", ())
            if is_stored and not self._decided.is_set():
                self._heard += 1
                if not self._subscribing.is_new(topic, payload):
                    return
            may_be_replay = self._tells_replays and (retain or not self._sees_retain_flags)
            self._on_message(Message(topic, payload, is_stored, may_be_replay))
        except Exception:
            log.exception("message_handler_failed")

    def _published(self, _client: mqtt.Client, _data: Any, _mid: int, reason: ReasonCode, _properties: Any) -> None:
        if reason.is_failure:
            self.refusals += 1
            log.error("publish_refused", broker=self._broker.url, cause=str(reason).lower())
        self._count_sent()

    def _count_sent(self) -> None:
        with self._all_sent:
            self._unsent -= 1
            if not self._unsent:
                self._all_sent.notify_all()

    def _end(self) -> None:
        self.ended.set()
        self._decided.set()
        with self._all_sent:
            self._all_sent.notify_all()


def _tune_socket(_client: mqtt.Client, _data: Any, sock: Any) -> None:
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # Nagle's algorithm would add 40 ms to each command
    if sys.platform == "linux":
        # Retained messages come in one burst, and Mosquitto drops what the socket cannot take. Raising the low-water
        # mark for a moment grows the buffer, where SO_RCVBUF is capped at 208 kB on most machines.
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, RECEIVE_BUFFER_BYTES)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, 1)
