"""The right to command a site, and the one connection on which the agent that has it speaks.

That connection has the same client id for every agent of the site, and is never reopened by itself. So the broker cuts
off a stalled agent as soon as its successor connects, and nothing that it still had to say gets through.
"""

import hashlib
import math
from collections.abc import Callable

import structlog

from gridmend.messages import wire
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import Outbound, Replica
from gridmend.service.link import Link, Message
from gridmend.service.standby.presence import Presence
from gridmend.service.standby.replica import MAX_REPLICA_BYTES, pack

RETRY_S = 2.0

log = structlog.get_logger()


def commander_id(site_name: str) -> str:
    """Every broker must take 23 letters and digits."""
    return f"gridmend{hashlib.blake2b(site_name.encode(), digest_size=7).hexdigest()}"


class Claim:
    """It claims on the ordinary link, connects as the commander once that has come back, and then claims again."""

    def __init__(
        self, site_name: str, presence: Presence, ordinary: Link, wake: Callable[[], None], *, replicates: bool
    ):
        self._site_name, self._presence, self._ordinary, self._wake = site_name, presence, ordinary, wake
        self._replicates = replicates
        self._commander: Link | None = None
        self._was_up = False
        self._tried_s = -math.inf

    @property
    def link(self) -> Link:
        return self._commander if self._commander and self._was_up else self._ordinary

    @property
    def is_cut_off(self) -> bool:
        return self._was_up and not self.link.is_up

    def holds(self, now_s: float) -> bool:
        return self._was_up and self.link.is_up and self._presence.holds_claim(now_s)

    def publish(self, message: Outbound) -> bool:
        topic, payload = wire.topic_of(self._site_name, message), wire.payload_of(message)
        return self.link.publish(topic, payload, qos=1, retain=message.retain)

    def tick(self, now_s: float) -> None:
        """Call only while subscribed."""
        presence = self._presence
        if presence.rival:
            if self._replicates and presence.is_due(now_s):
                self.publish(presence.sign_of_life(now_s))
            return
        if self._commander and not self._was_up:
            if self._commander.is_up:
                self._was_up = True
                presence.renew(now_s)  # another may have claimed while this one was connecting
            elif not self._commander.is_alive:
                self._commander = None
        if not self._commander and presence.holds_claim(now_s) and abs(now_s - self._tried_s) >= RETRY_S:
            self._connect(now_s)
        if presence.is_due(now_s):
            self.publish(presence.claim(now_s))

    def _connect(self, now_s: float) -> None:
        farewell = self._presence.farewell(now_s, is_will=True)
        will = Message(wire.topic_of(self._site_name, farewell), wire.payload_of(farewell), retained=True)
        self._tried_s, sole_id = now_s, commander_id(self._site_name)
        self._commander = Link(self._ordinary.broker, "commands", on_up=self._wake, will=lambda: will, sole_id=sole_id)
        self._commander.start()

    def replicate(self, checkpoint: Callable[[], str], last_heard: int | None, now_s: float) -> None:
        """The claim that follows tells a standby which replica it needs, even if the broker has refused that one."""
        presence = self._presence
        presence.revise()
        if self._replicates and not self.link.refusals:
            replica = Replica(
                ts=timestamp(now_s),
                instance=presence.instance,
                epoch=presence.epoch,
                revision=presence.revision,
                last_heard=last_heard,
                checkpoint=pack(checkpoint()),
            )
            if len(replica.checkpoint) > MAX_REPLICA_BYTES or not self.publish(replica):
                log.error("replica_not_sent", bytes=len(replica.checkpoint))
                self.publish(replica.model_copy(update={"checkpoint": ""}))  # the last one must not pass for current
        self.publish(presence.claim(now_s))

    def let_go(self) -> None:
        """Close the commander's connection, without its will and without what it has yet to send."""
        if self._commander:
            self._commander.close(flush_s=0)
        self._commander, self._was_up, self._tried_s = None, False, -math.inf

    def resign(self, now_s: float) -> None:
        if self._presence.epoch:
            self.publish(self._presence.farewell(now_s, is_will=False))
            self.link.flush(2.0)
