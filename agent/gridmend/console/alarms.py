"""The console's list of alarms: what stands, how urgent it is, and who has acknowledged it."""

from datetime import datetime
from typing import Literal, NamedTuple

from gridmend.console.watch import View
from gridmend.messages.outbound import Notice

Priority = Literal["high", "medium", "low"]

_ORDER: tuple[Priority, ...] = ("high", "medium", "low")
# High: someone may be in danger, customers wait for an operator, or the agent has stopped. Low: it can wait for hours.
_PRIORITIES: dict[str, Priority] = {
    **dict.fromkeys(("fault-on-live-zone", "voltage-unexpected", "outage-extent-unknown", "bank-split"), "high"),
    **dict.fromkeys(("loop-closed", "unit-overloaded", "unit-running", "healthy-load-dark"), "high"),
    **dict.fromkeys(("trip-not-located", "trip-too-old", "reclose-incomplete", "approval-needed"), "high"),
    **dict.fromkeys(("invariant-broken", "journal-failed", "claim-lost", "state-missing"), "high"),
    **dict.fromkeys(("model-changed", "gave-up"), "high"),
    **dict.fromkeys(("clock-skew", "overload-foreseen", "group-unknown", "way-back-lost"), "low"),
}


class ListedAlarm(NamedTuple):
    code: str
    device: str | None
    text: str
    since: datetime
    acknowledged_by: str | None = None

    @property
    def key(self) -> str:
        """An alarm that ends and comes again is a new one."""
        return f"{self.code} {self.device} {self.since.timestamp():.3f}"

    @property
    def priority(self) -> Priority:
        return _PRIORITIES.get(self.code, "medium")


def listed_alarms(view: View) -> list[ListedAlarm]:
    """Those that are not acknowledged come first, and then the most urgent and the newest."""
    alarms = [ListedAlarm(it.code, it.device, it.text, it.since) for it in (view.state.alarms if view.state else ())]
    lost_ways = view.readiness.lost_ways_back if view.readiness else ()
    alarms += [ListedAlarm("way-back-lost", it.load, it.text, it.since) for it in lost_ways]
    alarms = [alarm._replace(acknowledged_by=view.acknowledged.get(alarm.key)) for alarm in alarms]
    return sorted(alarms, key=lambda it: (bool(it.acknowledged_by), _ORDER.index(it.priority), -it.since.timestamp()))


def other_events(view: View, alarms: list[ListedAlarm]) -> list[Notice]:
    """An alarm joins the events only once it has ended."""
    standing = {(alarm.code, alarm.device): alarm.since for alarm in alarms}
    return [it for it in view.notices if (it.code, it.device) not in standing or it.ts < standing[it.code, it.device]]
