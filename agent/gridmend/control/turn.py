"""The handling of one event: its time, and the effects and timers that it gathers."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from gridmend.control.effects import Effect
from gridmend.grid.names import mentioned
from gridmend.grid.network import Network
from gridmend.grid.site import Policy
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import Notice, Severity

NEVER_S = -1e18  # earlier than any time, and still a JSON number

# The codes are public. An "alarm" stays in `state` for as long as its condition lasts.
SEVERITIES: Mapping[str, Severity] = {
    "incident-opened": "info",
    "incident-closed": "info",
    "trip": "warning",
    "moved-by-others": "info",
    "fault-located": "warning",
    "fault-cleared": "info",
    "fault-passed": "info",
    "command-done": "info",
    "command-rejected": "warning",
    "command-failed": "warning",
    "command-timed-out": "warning",
    "plan-superseded": "info",
    "plan-completed": "info",
    "transfer-undoing": "warning",
    "loop-undoing": "warning",
    "crew-order": "warning",
    "relief-proposed": "warning",
    "planner-failed": "warning",
    "operator-accepted": "info",
    "operator-refused": "warning",
    "permission-lapsed": "warning",
    "took-over": "warning",
    "alarm-cleared": "info",
    "lockout": "alarm",
    "reclose-incomplete": "alarm",
    "outage-extent-unknown": "alarm",
    "load-left-dark": "alarm",
    "telemetry-lost": "alarm",
    "clock-skew": "alarm",
    "voltage-unexpected": "alarm",
    "unit-running": "alarm",
    "approval-needed": "alarm",
    "model-changed": "alarm",
    "invariant-broken": "alarm",
    "trip-not-located": "alarm",
    "trip-too-old": "alarm",
    "fault-on-live-zone": "alarm",
    "fault-without-trip": "alarm",
    "fuse-blown": "alarm",
    "bank-split": "alarm",
    "device-locked": "alarm",
    "position-unknown": "alarm",
    "healthy-load-dark": "alarm",
    "overload": "alarm",
    "overload-foreseen": "alarm",
    "loop-closed": "alarm",
    "group-unknown": "alarm",
    "unit-overloaded": "alarm",
    "gave-up": "alarm",
    "journal-failed": "alarm",
    "second-agent": "alarm",
    "claim-lost": "alarm",
    "state-missing": "alarm",
}


class RefusedError(Exception):
    """A well-formed message that cannot be used. Nothing has been changed."""


class InvariantError(Exception):
    """The controller has contradicted itself, so it must stop switching."""


@dataclass
class Ids:
    run_id: str = ""
    made: int = 0
    epoch: int | None = None

    def begin_run(self, run_id: str) -> None:
        self.run_id = run_id

    def begin_epoch(self, epoch: int) -> None:
        self.epoch = epoch


@dataclass
class Turn:
    network: Network
    ids: Ids
    now_s: float
    effects: list[Effect] = field(default_factory=list)
    wake_at_s: float | None = None

    @property
    def policy(self) -> Policy:
        return self.network.site.policy

    @property
    def delay_s(self) -> float:
        """How long news may wait in a gateway's batch."""
        return self.network.site.report_delay_s

    @property
    def news_timeout_s(self) -> float:
        """How long to wait for news of what has just happened."""
        return self.policy.ack_timeout_s + self.delay_s

    def new_id(self, prefix: str) -> str:
        self.ids.made += 1
        return f"{prefix}{self.ids.made}-{self.ids.run_id}"

    def before(self, time_s: float) -> bool:
        """Whether that time is still to come. If so, the controller is woken then."""
        if self.now_s >= time_s:
            return False
        self.wake_at_s = time_s if self.wake_at_s is None else min(self.wake_at_s, time_s)
        return True

    def notify(self, code: str, text: str, device: str | None = None, **about: str | None) -> None:
        fields = {"ts": timestamp(self.now_s), "code": code, "severity": SEVERITIES[code], "text": text}
        names = mentioned(text, self.network.names) if about.get("by") else {}
        self.effects.append(Notice.model_validate({**fields, "device": device, "names": names, **about}))
