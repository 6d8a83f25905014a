"""Decides, from the `agent` topic, whether this is the one agent of its site. Pure: statuses and the time in."""

from gridmend.grid.site import Policy
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import AgentStatus

ANNOUNCE_EVERY_S = 4.0
MIN_TAKEOVER_S = 20.0  # longer than it takes the other to reconnect to a broker that has restarted


class Presence:
    """An agent announces itself only if the broker holds no other's claim. Of two that both did, the elder stays."""

    def __init__(self, policy: Policy, run_id: str, previous_run_id: str | None, now_s: float) -> None:
        self.instance = f"{timestamp(now_s):%Y%m%dT%H%M%S.%f}Z-{run_id}"  # sorts by age
        self.rival: str | None = None
        # By then no command of the other can still be under way.
        self.takeover_s = max(MIN_TAKEOVER_S, policy.ack_timeout_s + policy.operate_timeout_s)
        self._dead_run_id = previous_run_id
        self._rival_heard_s = now_s
        self._has_claimed = False  # on this connection
        self._announce_at_s = now_s

    def status(self, now_s: float, *, online: bool) -> AgentStatus:
        return AgentStatus(ts=timestamp(now_s), online=online, instance=self.instance)

    def connected(self, now_s: float) -> None:
        self._has_claimed, self._announce_at_s = False, now_s
        self._rival_heard_s = now_s  # silence counts only while listening

    def hear(self, status: AgentStatus, now_s: float, *, retained: bool) -> None:
        other = status.instance or "unnamed"
        if status.online and other == self.instance:
            return
        # A claim outlives its process if the broker went down with it, as in a power cut.
        is_dead = other.rpartition("-")[2] == self._dead_run_id or now_s - status.ts_s > self.takeover_s
        is_left_over = retained and is_dead
        is_outranked = self._has_claimed and other > self.instance
        if status.online and not is_left_over and not is_outranked:
            self.rival, self._rival_heard_s, self._has_claimed = other, now_s, False
        self._announce_at_s = now_s  # that status has replaced ours at the broker

    def tick(self, now_s: float) -> AgentStatus | None:
        """What to announce now, if anything."""
        if self.rival:
            if now_s - self._rival_heard_s >= self.takeover_s:
                self._dead_run_id = self.rival.rpartition("-")[2]
                self.rival = None
            return None
        if now_s < self._announce_at_s:
            return None
        self._has_claimed, self._announce_at_s = True, now_s + ANNOUNCE_EVERY_S
        return self.status(now_s, online=True)
