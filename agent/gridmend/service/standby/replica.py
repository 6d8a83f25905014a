"""What passes from one agent to the next: a checkpoint, and the messages that came after it."""

import base64
import zlib
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from gridmend.control.controller import Controller
from gridmend.control.events import Event, Received, Started
from gridmend.files.errors import InputError
from gridmend.grid.network import Network
from gridmend.messages.inbound import Inbound, Measurement, Operator

MAX_REPLICA_BYTES = 4_000_000
MAX_CHECKPOINT_BYTES = 128 * 2**20
ROUTINE_EVERY_S = 10.0  # what has led to nothing, such as measurements, is replicated this often
MARGIN_S = 2 * ROUTINE_EVERY_S
IN_FLIGHT_S = 2.0
MAX_OVERHEARD = 50_000


def pack(checkpoint: str) -> str:
    return base64.b64encode(zlib.compress(checkpoint.encode(), level=1)).decode()


def unpack(network: Network, packed: str) -> tuple[Controller | None, str | None]:
    """The predecessor's controller, if it can be had, and why it is not whole, if it is not."""
    try:
        checkpoint = zlib.decompressobj().decompress(base64.b64decode(packed), MAX_CHECKPOINT_BYTES).decode()
        controller = Controller(network, checkpoint)
    except (ValueError, zlib.error, InputError):
        return None, "the replica is damaged, or from a later version"
    return controller, None if controller.fits(checkpoint) else "the replica was made for another model"


def mark_of(topic: str, payload: bytes) -> int:
    return zlib.crc32(payload, zlib.crc32(topic.encode()))


class _Heard(NamedTuple):
    message: Inbound
    mark: int
    at_s: float


class Overheard:
    """The native messages that a standby has heard lately. Nobody will send a trip, an answer or a pause again."""

    def __init__(self) -> None:
        self._heard: deque[_Heard] = deque(maxlen=MAX_OVERHEARD)

    @property
    def has_overflowed(self) -> bool:
        return len(self._heard) == MAX_OVERHEARD

    def add(self, message: Inbound, mark: int, now_s: float, active_heard_s: float | None) -> None:
        while self._heard and active_heard_s is not None and self._heard[0].at_s < active_heard_s - MARGIN_S:
            self._heard.popleft()
        self._heard.append(_Heard(message, mark, now_s))

    def forget_up_to(self, last_heard: int | None, replica_heard_s: float) -> None:
        """Drop what a replica covers: an old `open` that was heard again would undo a later close."""
        covered = next((at + 1 for at, it in enumerate(self._heard) if it.mark == last_heard), None)
        if covered is None:  # one of the two agents has had a gap, or the message is older than all of these
            covered = sum(it.at_s < replica_heard_s - IN_FLIGHT_S for it in self._heard)
        for _ in range(covered):
            self._heard.popleft()

    def catch_up(self, run_id: str, since_s: float, now_s: float) -> Iterator[tuple[Event, float]]:
        """The events that bring a replica of `since_s` up to date, each with its time. The link is down in all."""
        at_s = min(since_s, now_s)
        yield Started(run_id), at_s
        for message, _, arrived_s in list(self._heard):
            if _still_counts(message):
                at_s = max(at_s, min(arrived_s, now_s))
                yield Received(message), at_s


def _still_counts(message: Inbound) -> bool:
    """An operator who got no answer must not find later that the agent has been allowed more."""
    if isinstance(message, Operator):
        return message.action in ("pause", "abort", "tag") or (message.action == "set-mode" and message.mode == "off")
    return not isinstance(message, Measurement)
