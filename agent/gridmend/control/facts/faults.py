"""What locators, crews and fault indicators have said. Which trip it explains is for `trips.locating` to say."""

from dataclasses import dataclass, field

from gridmend.control.facts.clocks import Latch, Stamp
from gridmend.control.turn import NEVER_S, Turn
from gridmend.messages.base import timestamp
from gridmend.messages.inbound import FaultIndicator, FaultLocation


@dataclass
class Fault:
    stands: Latch = field(default_factory=Latch)
    since_s: float = NEVER_S  # tells one fault on this element from the next
    located: Stamp | None = None
    cleared: Stamp | None = None
    is_polled: bool = False  # its sender repeats it with new times, so a repeat is no new evidence


@dataclass
class Indicator:
    seen: bool
    reported_s: float
    raised: Stamp | None = None
    lowered: Stamp | None = None
    reset_s: float = NEVER_S
    is_polled: bool = False


@dataclass
class Faults:
    """`awaited_s` is given if the device lies in what a trip has left dark. A repeat at any other time is a poll.

    Of the repeats after `awaited_s`, only the first is news.
    """

    known: dict[str, Fault] = field(default_factory=dict)
    indicators: dict[str, Indicator] = field(default_factory=dict)

    @property
    def standing(self) -> list[str]:
        return sorted(element for element, fault in self.known.items() if fault.stands.is_set)

    def take_location(self, turn: Turn, message: FaultLocation, stamp: Stamp, awaited_s: float | None) -> bool:
        element, fault = message.device, self.known.setdefault(message.device, Fault())
        changed = fault.stands.take(message.state == "located", stamp)
        if message.state == "cleared":
            if fault.stands.is_set or stamp.is_refused or not (changed or _is_wanted(fault.cleared, awaited_s)):
                return False
            fault.cleared = stamp
            if changed:
                turn.notify("fault-cleared", f"The fault on {element} is cleared.", element)
        elif changed:
            fault.since_s, fault.located, fault.is_polled = turn.now_s, None if stamp.is_refused else stamp, False
            turn.notify("fault-located", f"A fault is located on {element}.", element)
        elif fault.is_polled or stamp.is_stored or stamp.is_refused:
            return False
        elif awaited_s is None:
            fault.is_polled = True
        elif _is_wanted(fault.located, awaited_s):
            fault.located = stamp
        else:
            return False
        return True

    def take_operators_location(self, turn: Turn, element: str) -> None:
        """It is news even if the fault stands already, and a gateway has been repeating it."""
        stamp = Stamp(turn.now_s, turn.now_s)
        self.take_location(turn, FaultLocation(ts=timestamp(turn.now_s), device=element), stamp, None)
        self.known[element].located, self.known[element].is_polled = stamp, False

    def withdraw(self, turn: Turn, element: str) -> None:
        self.known[element].stands.lift(turn.now_s)

    def pass_off(self, turn: Turn, element: str) -> None:
        self.withdraw(turn, element)
        turn.notify("fault-passed", f"A recloser has cleared the fault on {element}.", element)

    def take_flag(self, message: FaultIndicator, stamp: Stamp, awaited_s: float | None) -> bool:
        last, is_awaited = self.indicators.get(message.device), awaited_s is not None
        is_newest = last is None or stamp.earliest_s >= last.reported_s
        if stamp.is_refused or not (message.seen or is_newest):
            return False
        flag = self.indicators.setdefault(message.device, Indicator(message.seen, stamp.earliest_s))
        if last and flag.seen == message.seen:
            if stamp.is_stored or (flag.is_polled and (flag.seen or not is_awaited)):
                return False
            if not is_awaited:
                flag.is_polled = True
                return True
            if not _is_wanted(flag.raised if flag.seen else flag.lowered, awaited_s):
                return False
        if message.seen:
            flag.raised = stamp
        else:
            flag.lowered, flag.reset_s = stamp, stamp.latest_s if flag.seen else flag.reset_s
        if is_newest:
            flag.seen, flag.reported_s = message.seen, stamp.earliest_s
        return True


def _is_wanted(last: Stamp | None, awaited_s: float | None) -> bool:
    return awaited_s is not None and (last is None or last.earliest_s <= awaited_s)
