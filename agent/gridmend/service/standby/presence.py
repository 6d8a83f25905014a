"""Decides, from what agents publish, whether this is the site's active one. Pure: messages and the time in."""

import math
from typing import NamedTuple

from gridmend.grid.site import Policy
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import AgentStatus, Readiness, Replica, StandbyStatus

BEATS_PER_TAKEOVER = 5
BEATS_PER_LEASE = 3  # so the active agent stops before a standby starts
AFTER_WILL_S = 1.0  # an agent whose connection only broke is back by then
MIN_BLIND_WAIT_S = 20.0
MAX_COUNTED_S = 1.0  # of the time between two ticks: an agent that was frozen has not been listening

Version = tuple[float, float]  # epoch and revision
_ANY: Version = (0, 1)
_UNATTAINABLE: Version = (math.inf, 0)


class Past(NamedTuple):
    """What this agent's own journal says."""

    run_ids: frozenset[str] = frozenset()  # of the processes whose state it has
    epoch: int = 0
    was_standby: bool = False


class Succession(NamedTuple):
    predecessor: str
    replica: Replica | None  # None if this agent's own state is the best there is
    lacks: str | None  # why that is not known to be the predecessor's last
    replica_heard_s: float


class Presence:
    """An agent claims the site in a new epoch, unless the broker holds another's claim. A later epoch outranks."""

    def __init__(self, policy: Policy, run_id: str, past: Past, now_s: float) -> None:
        self.instance = f"{timestamp(now_s):%Y%m%dT%H%M%S.%f}Z-{run_id}"  # sorts by age
        self.epoch = self.revision = 0  # the first is 0 while it has no claim, the second until it may command
        self.beat_s = policy.takeover_s / BEATS_PER_TAKEOVER
        self.rival: str | None = "an earlier agent" if past.was_standby else None
        self.rival_heard_s: float | None = None  # when its claim last came live
        self._policy, self._highest_epoch = policy, past.epoch
        self._own_runs, self._own_epoch = (frozenset(), 0) if past.was_standby else (past.run_ids, past.epoch)
        self._needed = _ANY if past.was_standby else None  # the replica that a takeover needs, if any
        self._basis: Version = (self._own_epoch, math.inf)  # the state that its own claim rests on
        self._replica: Replica | None = None
        self._replica_heard_s = now_s
        self._rivals_status: AgentStatus | None = None
        self._patience_s, self._silent_s, self._ticked_s = policy.takeover_s, 0.0, now_s
        self._standby: tuple[Readiness, float] | None = None
        self._beats = 0
        self._unechoed: dict[str | None, float] = {}  # when each beat was sent
        self._echoed_s = self._announced_s = -math.inf

    # This agent's own claim

    def renew(self, now_s: float) -> None:
        """On a new connection only new echoes count, and silence counts only from now."""
        self._unechoed, self._echoed_s, self._announced_s = {}, -math.inf, -math.inf
        self._silent_s, self._ticked_s = 0.0, now_s

    def holds_claim(self, now_s: float) -> bool:
        """Whether a claim that it sent lately has come back, with no better one before it."""
        return bool(self.epoch) and 0 <= now_s - self._echoed_s <= BEATS_PER_LEASE * self.beat_s

    def is_due(self, now_s: float) -> bool:
        return not 0 <= now_s - self._announced_s < self.beat_s

    def claim(self, now_s: float) -> AgentStatus:
        if not self.epoch:
            self.epoch = self._highest_epoch = self._highest_epoch + 1
        self._beats, self._announced_s = self._beats + 1, now_s
        recent = {beat: at_s for beat, at_s in self._unechoed.items() if now_s - at_s < self._policy.takeover_s}
        self._unechoed = recent | {str(self._beats): now_s}
        return self._status(now_s, online=True, id=str(self._beats), standby=self.standby(now_s))

    def revise(self) -> None:
        self.revision, self._own_epoch, self._needed = self.revision + 1, self.epoch, None

    def farewell(self, now_s: float, *, is_will: bool) -> AgentStatus:
        """A will is written before the commands that it will follow."""
        return self._status(now_s, online=False, revision=max(self.revision, int(is_will)))

    def _status(self, now_s: float, **fields: object) -> AgentStatus:
        own = {"ts": timestamp(now_s), "instance": self.instance, "epoch": self.epoch, "revision": self.revision}
        return AgentStatus.model_validate(own | fields)

    def standby(self, now_s: float) -> Readiness | None:
        is_heard = self._standby and abs(now_s - self._standby[1]) < self._policy.takeover_s
        return self._standby[0] if self._standby and is_heard else None

    # What others say

    def hear(self, message: AgentStatus | Replica | StandbyStatus, now_s: float, *, retained: bool) -> None:
        if isinstance(message, AgentStatus):
            self._hear_status(message, now_s, retained)
        elif isinstance(message, Replica):
            self._hear_replica(message, now_s, retained)
        elif not retained and message.instance != self.instance:
            if self.epoch and self.standby(now_s) != message.readiness and self.standby(now_s) != "ready":
                self._announced_s = -math.inf
            self._standby = message.readiness, now_s

    def _hear_status(self, status: AgentStatus, now_s: float, retained: bool) -> None:
        if status.instance == self.instance and status.online:
            self._echoed_s = self._unechoed.pop(status.id, self._echoed_s)
            return
        self._highest_epoch = max(self._highest_epoch, status.epoch or 0)
        if not self._gives_way_to(status, now_s, retained):
            if not self.rival:
                self._announced_s = -math.inf  # that status has replaced ours at the broker
            return
        is_live = status.online and not retained
        self._need_the_state_behind(status, is_live)
        self._stand_by(status.instance or "unnamed", is_online=status.online, retained=retained)
        self._rivals_status, self.rival_heard_s = status, now_s if is_live else self.rival_heard_s

    def _gives_way_to(self, status: AgentStatus, now_s: float, retained: bool) -> bool:
        other, epoch = status.instance or "unnamed", status.epoch
        # A claim outlives its process if the broker went down with it, as in a power cut.
        if self._is_own(other) and (retained or not status.online or other == self.instance):
            return False
        if retained and self.epoch and status == self._rivals_status:  # the one that it has taken over from
            return False
        if epoch is None:  # an agent of the first release, which knows neither epochs nor replicas
            return status.online and not (retained and now_s - status.ts_s > self._blind_wait_s)
        if not self.epoch:
            return status.online or epoch >= self._own_epoch
        if epoch > self.epoch:
            return True
        if not status.online:
            return not self.revision and epoch < self.epoch and (epoch, status.revision or 0) > self._basis
        if bool(status.revision) != bool(self.revision):
            return not self.revision  # one that has yet to command gives way to one that does
        return epoch == self.epoch and other < self.instance

    def _is_own(self, instance: str) -> bool:
        return instance == self.instance or instance.rpartition("-")[2] in self._own_runs

    def _need_the_state_behind(self, status: AgentStatus, is_live: bool) -> None:
        if status.epoch is None:
            self._needed = _UNATTAINABLE
        elif status.revision and is_live:
            self._needed = status.epoch, status.revision
        elif status.revision and status.epoch >= self._own_epoch:
            self._need((status.epoch, status.revision))
        elif not status.revision and status.epoch - 1 > self._own_epoch:
            self._need((self._replica.epoch if self._replica and is_live else status.epoch - 1, 1))

    def _need(self, version: Version) -> None:
        self._needed = max(self._needed or version, version)

    def _hear_replica(self, replica: Replica, now_s: float, retained: bool) -> None:
        version, last = (replica.epoch, replica.revision), self._replica
        if not (retained and last and version <= (last.epoch, last.revision)):  # a broker may come back with an old one
            self._replica, self._replica_heard_s = replica, now_s
        self._highest_epoch = max(self._highest_epoch, replica.epoch)
        if not (self.revision or self._is_own(replica.instance)) and version > self._basis:
            self._need(version)
            if not self.rival:
                self._stand_by(replica.instance, is_online=not retained, retained=retained)

    def _stand_by(self, rival: str, *, is_online: bool, retained: bool) -> None:
        self.rival, self.epoch, self.revision, self._silent_s = rival, 0, 0, 0.0
        self._basis = self._own_epoch, math.inf
        self._patience_s = self._policy.takeover_s if is_online else 0.0 if retained else AFTER_WILL_S

    # As a standby

    def sign_of_life(self, now_s: float) -> StandbyStatus:
        self._announced_s = now_s
        readiness: Readiness = "behind" if self._lacks else "ready"
        return StandbyStatus(ts=timestamp(now_s), instance=self.instance, readiness=readiness)

    @property
    def _lacks(self) -> str | None:
        replica = self._replica
        if self._needed is None:
            return None
        if replica is None or not replica.checkpoint:
            return "the broker has no replica of it"
        return "the replica is out of date" if (replica.epoch, replica.revision) < self._needed else None

    @property
    def _blind_wait_s(self) -> float:
        """By then no command of the other can still be under way, and it has had time to restart."""
        policy = self._policy
        return max(MIN_BLIND_WAIT_S, policy.takeover_s, policy.ack_timeout_s + policy.operate_timeout_s)

    def take_over_if_due(self, now_s: float) -> Succession | None:
        """Call only while listening."""
        self._silent_s += min(MAX_COUNTED_S, max(0.0, now_s - self._ticked_s))
        self._ticked_s, lacks, has_watched = now_s, self._lacks, self.rival_heard_s is not None
        wait_s = self._patience_s if not lacks else self._blind_wait_s if has_watched else self._policy.takeover_s
        if not self.rival or self._silent_s < wait_s:
            return None
        replica = self._replica if self._needed and self._replica and self._replica.checkpoint else None
        if self._needed:
            self._basis = max(self._needed, (self._replica.epoch, self._replica.revision) if self._replica else _ANY)
        if lacks and replica and (has_watched or replica.epoch <= self._own_epoch):
            replica = None  # it has heard for itself what came after that
        succession = Succession(self.rival, replica, lacks, self._replica_heard_s)
        self.epoch = self._highest_epoch = self._highest_epoch + 1
        self.rival, self.rival_heard_s, self._standby = None, None, None
        return succession
