"""What each opening says of the zones that it left dark: a permit, or a hold (rules 8, 9 and 11)."""

from collections.abc import Iterator
from dataclasses import replace

from gridmend.control.incidents import RETURNING
from gridmend.control.memory import Memory
from gridmend.control.reasons.reason import Reason
from gridmend.control.trips.locating import INDICATOR_WAIT_S
from gridmend.control.trips.openings import Opening
from gridmend.control.turn import Turn
from gridmend.grid.isolation import faulted_area
from gridmend.grid.snapshot import Snapshot

LOST_CLOSE = "may have closed while it was out of sight, and opened again"
RELEASABLE = ("reclosing", "not-located", "too-old", "shed", "opened")


def reasons_of(turn: Turn, memory: Memory, opening: Opening, observed: Snapshot) -> Iterator[Reason]:
    if opening.is_explained:
        return  # the opening above it answers for its zones
    zones, loads = frozenset(opening.zones), frozenset(opening.loads)
    code, text = verdict(memory, opening)
    entry = opening.entries(turn.network, memory.history)[0]
    reason = Reason(code, entry, f"{opening.device} {text}", zones, loads, code in RELEASABLE)
    is_ordered = opening.was_dark and opening.device in memory.advice.to_be_opened
    if code == "opened" and (is_ordered or _isolates(turn, opening, observed)):
        # The switch stays theirs, and what lies beyond it stays the trip's. An order may be for a released outage too.
        trips = [it for it in memory.openings if it.kind != "deliberate" or (is_ordered and it.released_s is not None)]
        reason = replace(
            reason,
            zones=zones.difference(*(it.zones for it in trips)),
            loads=loads.difference(*(it.loads for it in trips)),
        )
    yield reason
    incident = memory.incidents.of(opening)
    if reason.kind == "permit" and incident and incident.state == "aborted":
        yield Reason("aborted", None, f"{incident.aborted_by} aborted the plan; `resume` plans again", zones)
    if reason.kind == "permit" and (until_s := _news_due_s(turn, memory, opening)) and turn.now_s < until_s:
        yield Reason(
            "awaiting-news", opening.device, f"more may yet be heard of {opening.device}", zones, until_s=until_s
        )


def verdict(memory: Memory, opening: Opening) -> tuple[str, str]:
    """A code of `reason.KINDS`, and what to say of the device."""
    is_released = opening.released_s is not None
    if opening.kind in ("deliberate", "shedding"):
        return ("released", "is released") if is_released else _why_switched_off(opening)
    if opening.is_cycling:
        return "reclosing", "has tripped and may reclose"
    if opening.too_old and not is_released:
        return "too-old", "tripped too long ago to act on"
    if opening.kind == "lost-source":
        is_lost = not opening.is_source_back or opening.is_unit
        return (
            ("lost-source", "has lost its source") if is_lost else _when_mended(memory, opening, "has its source back")
        )
    if opening.evidence.standing(memory.faults, explaining=True):
        return "located", "has tripped for a fault that is located"
    if opening.evidence.explains:
        return _when_mended(memory, opening, "tripped for a fault that is repaired")
    if is_released:
        return "trial-close", "is released for one trial close"
    return "not-located", "has tripped, and no fault is located below it"


def _why_switched_off(opening: Opening) -> tuple[str, str]:
    if opening.kind == "shedding":
        return "shed", f"was opened by {'underfrequency ' if opening.cause == 'underfrequency' else ''}load shedding"
    if opening.follows_lost_close:
        return "opened", LOST_CLOSE
    return "opened", "was opened by someone else"


def _when_mended(memory: Memory, opening: Opening, text: str) -> tuple[str, str]:
    incident = memory.incidents.of(opening)
    is_asked_for = incident and incident.state in RETURNING and opening.number in incident.returning_openings
    return ("returning", text) if is_asked_for else ("awaiting-return", f"{text}, and waits for `return-to-normal`")


def _isolates(turn: Turn, opening: Opening, observed: Snapshot) -> bool:
    """Whether it was opened by hand to cut off a known fault, and so for no reason of its own."""
    if not opening.was_dark or opening.follows_lost_close or not observed.faults:
        return False
    is_on_the_edge = not turn.network.sides_of(opening.device).isdisjoint(faulted_area(turn.network, observed))
    return is_on_the_edge or turn.policy.isolation == "observe"


def _news_due_s(turn: Turn, memory: Memory, opening: Opening) -> float | None:
    """Until when news may be on its way that would take the permit back: a flag, or an opening further up."""
    evidence, network = opening.evidence, turn.network
    if evidence.suspects and evidence.first_flag_s is not None:
        return evidence.first_flag_s + INDICATOR_WAIT_S + turn.delay_s
    if opening.has_dead_supply and opening.device in network.switches:
        above = network.sides_of(opening.device) - opening.area.keys()
        if any(memory.history.last_feed(network, zone) for zone in above):
            return opening.heard_s + turn.news_timeout_s
    return None
