"""Whether a channel's gateway is alive. A message that a broker or a bridge could have kept proves nothing."""

import math
import zlib
from typing import Literal

from pydantic_core import from_json

from gridmend.gateways.dialect import Packet
from gridmend.gateways.silence import Silence
from gridmend.gateways.value_maps import spelling
from gridmend.grid.gateway import Channel, Raw, Status
from gridmend.messages.wire import MAX_LATE_S

BURST_S = 1.0  # a bridge that reconnects sends a retained will and the retained points together, in any order
MAX_TOPICS = 100_000

State = Literal[
    "alive",
    "unproved",  # nothing has been heard against it, and nothing for it
    "restarted",  # it has said something that may be a greeting or a farewell
    "offline",
]


class Liveness:
    """Reports pass through it. Those that come before the proof of life wait for it."""

    def __init__(self, channel: Channel) -> None:
        self._channel, self._silence = channel, Silence(channel.max_silence_s)
        self.state: State = "unproved"
        self._says_offline = False  # and has yet to send its online payload
        self._retained_will_s = -math.inf
        self._retained: dict[str, int] = {}  # a checksum of what the broker may hold on each topic
        self._waiting: dict[str, tuple[Packet, float]] = {}

    @property
    def is_offline(self) -> bool:
        return self.state in ("restarted", "offline")

    def connected(self, now_s: float, *, was_offline: bool) -> None:
        channel = self._channel
        if was_offline or self.is_offline:
            self.state = "offline"
        else:  # a gateway that has no way to prove itself has to be taken on trust
            self.state = "unproved" if channel.topic and (channel.online_payload or channel.max_silence_s) else "alive"
        self._says_offline, self._waiting = False, {}  # its greeting may have come in the gap
        self._silence.hear(now_s)

    def hear_status(self, packet: Packet, now_s: float) -> tuple[bool, list[Packet]]:
        """Returns whether the points are now unknown, and the reports that now count."""
        channel, is_replay = self._channel, self._is_replay(packet, is_status=True)
        if channel.online_payload is not None and _says(packet.payload, channel.online_payload):
            self._says_offline = False
            is_enough = not is_replay or (self.state == "unproved" and not channel.max_silence_s)
            return False, self._come_alive(now_s) if is_enough else []
        if channel.online_payload is not None or _says(packet.payload, channel.will_payload or ""):
            self._says_offline = channel.online_payload is not None
            self._retained_will_s = now_s if packet.may_be_replay and not packet.retain else -math.inf
            self._go_offline()
            return True, []
        if packet.retain or (is_replay and self.state == "offline"):
            return False, []
        self.state, self._waiting = "restarted", {}
        return True, []

    def admit(self, packet: Packet, now_s: float) -> list[Packet]:
        """Takes a readable report. Returns those that now count, oldest first."""
        is_replay = self._is_replay(packet, is_status=False)
        if self.state == "alive":
            if not packet.retain:
                self._silence.hear(now_s)
            return [packet]
        if packet.retain and self.is_offline:
            return []
        is_fresh = not (is_replay or (packet.may_be_replay and 0 <= now_s - self._retained_will_s < BURST_S))
        self._waiting.pop(packet.topic, None)
        if self.state == "restarted" or (is_fresh and not self._says_offline):
            return [*self._come_alive(now_s), packet]
        if len(self._waiting) < MAX_TOPICS:
            self._waiting[packet.topic] = packet, now_s
        return []

    def has_fallen_silent(self, now_s: float) -> bool:
        if self.is_offline or not self._silence.is_dead(now_s):
            return False
        self._go_offline()
        return True

    def _go_offline(self) -> None:
        self.state, self._waiting = "offline", {}

    def _come_alive(self, now_s: float) -> list[Packet]:
        """What came just before the proof is taken for the start of the gateway's own first report."""
        oldest_s = now_s - MAX_LATE_S if self.is_offline else -math.inf
        reports = [packet for packet, at_s in self._waiting.values() if at_s >= oldest_s]
        self.state, self._waiting = "alive", {}
        self._silence.hear(now_s)
        return reports

    def _is_replay(self, packet: Packet, *, is_status: bool) -> bool:
        """Whether it may be the broker's copy. A first value may be, for all that is known; a first greeting is not."""
        if not (packet.retain or packet.may_be_replay):
            return False
        last, checksum = self._retained.get(packet.topic), zlib.crc32(packet.payload)
        if last is not None or len(self._retained) < MAX_TOPICS:
            self._retained[packet.topic] = checksum
        return packet.retain or last == checksum or (last is None and not is_status and self.is_offline)


def _says(payload: bytes, status: Status) -> bool:
    text = payload.decode("utf-8-sig", errors="replace").strip()
    if isinstance(status, str):
        return spelling(text) == spelling(status)
    try:
        document = from_json(text)
    except ValueError:
        return False
    found = {key: document.get(key) if isinstance(document, dict) else None for key in status}
    return all(isinstance(value, Raw) and spelling(value) == spelling(status[key]) for key, value in found.items())
