"""One record for each time that something other than the agent opens a device. A reclose sequence is one record.

A record answers for each zone below its device until that zone is live again, even once the device has closed.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Literal

from gridmend.control.facts.clocks import TOLERANCE_S, Stamp
from gridmend.control.facts.contacts import TripReport
from gridmend.control.trips.areas import Area, area_below, dark_loads, joined_in_the_dark
from gridmend.control.trips.history import History
from gridmend.control.trips.locating import RECLOSING_S, Evidence
from gridmend.control.turn import NEVER_S, Turn
from gridmend.grid.network import Network
from gridmend.grid.topology import feeds
from gridmend.messages.inbound import Cause
from gridmend.messages.wire import MAX_LATE_S

SAME_FAULT_S = 1.0  # devices in series that open this close together have seen the same fault
MAX_DEAD_TIME_S = 60.0  # the longest that a recloser waits between two shots

Kind = Literal["fault", "shedding", "lost-source", "deliberate"]
_KINDS: dict[Cause | None, Kind] = {
    None: "fault",
    "fault": "fault",
    "underfrequency": "shedding",
    "load-shed": "shedding",
    "loss-of-source": "lost-source",
}


@dataclass
class Opening:
    number: int
    device: str
    began_s: float  # the first shot of its sequence
    at_s: float  # the latest
    heard_s: float
    evidence: Evidence
    area: Area = field(default_factory=dict)
    zones: set[int] = field(default_factory=set)  # those of its area that have not been live since
    loads: set[str] = field(default_factory=set)  # likewise
    cause: Cause | None = None
    lockout: bool = False
    too_old: bool = False
    was_dark: bool = False  # it was opened inside an outage that had already begun
    was_long_dark: bool = False  # and too long after any trip to have had a part in it
    follows_lost_close: bool = False  # the agent's close may have taken effect in a gap, and been undone by hand
    is_explained: bool = False  # a loss of source that an opening above it accounts for
    is_source_back: bool = False
    is_unit: bool = False  # an island's, which is replaced at once and needs no repair
    closed_s: float | None = None
    may_reopen: bool = False  # its close has yet to hold for `reclaim_s`
    released_s: float | None = None

    @property
    def kind(self) -> Kind:
        return _KINDS[self.cause] if self.cause or self.lockout else "deliberate"

    @property
    def is_open(self) -> bool:
        return self.closed_s is None

    @property
    def is_cycling(self) -> bool:
        return self.kind in ("fault", "lost-source") and self.is_open and not (self.lockout or self.released_s)

    @property
    def may_have_held(self) -> bool:
        """Its reclose was heard of later than any dead time lasts, so it may be much older than the news of it."""
        return not self.lockout and self.closed_s is not None and self.closed_s > self.heard_s + MAX_DEAD_TIME_S

    @property
    def has_dead_supply(self) -> bool:
        is_lost = self.kind == "lost-source" and self.lockout and self.is_open
        return is_lost and not (self.is_explained or self.is_source_back or self.is_unit)

    def entries(self, network: Network, history: History) -> list[str]:
        """The open devices whose closing would bring back what it left dark, the way that it was fed."""
        if self.is_open:
            return [self.device]
        feeders = {switch for zone in self.zones if (switch := self.area.get(zone))}
        is_edge = [name for name in sorted(feeders) if not self.zones.issuperset(network.switches[name].zones)]
        return [name for name in is_edge if not history.is_closed(network, name)] or [self.device]

    def narrow_evidence(self, network: Network, zones: Collection[int], shot: Stamp) -> None:
        """A further shot has reached only these zones."""
        until_s = max(self.at_s, shot.earliest_s - SAME_FAULT_S)
        self.evidence.spend_flags_of_a_fault_in(network, self.area.keys() - set(zones), until_s)
        self.evidence.narrow_to(network, zones)

    def take_on(self, network: Network, history: History, area: Area) -> None:
        self.area = area | self.area
        self.zones |= area.keys() - feeds(network, history.likely).keys()
        self.loads |= dark_loads(network, history, self.zones) | ({self.device} & history.likely.dark_since.keys())


@dataclass
class Openings:
    records: list[Opening] = field(default_factory=list)  # oldest first
    made: int = 0
    spent_s: dict[int, float] = field(default_factory=dict)  # by zone: evidence up to this time is used up

    def __iter__(self) -> Iterator[Opening]:
        return iter(self.records)

    def open_at(self, device: str) -> list[Opening]:
        return [opening for opening in self.records if opening.device == device and opening.is_open]

    def lost_sources(self) -> list[Opening]:
        return [opening for opening in self.records if opening.has_dead_supply]

    def awaits_evidence_since(self, network: Network, element: str) -> float | None:
        """If it lies in what a trip has left dark, the time after which a report is evidence for every such trip."""
        zones = network.zones_of(element)
        trips = (it for it in self.records if it.kind == "fault" and not it.zones.isdisjoint(zones))
        return max((max(it.at_s, it.heard_s, it.evidence.spent_s) for it in trips), default=None)

    # Opening

    def area_of(self, turn: Turn, history: History, device: str, at_s: float, stuck: Collection[str]) -> Area:
        """To be called before `history` follows the opening. Devices in series may all trip for one fault, and one
        may trip because those that are `stuck` below it have failed to open."""
        closed_s = max((it.closed_s for it in self.records if it.device == device and it.closed_s), default=NEVER_S)
        opened_with = [other.device for other in self._tripped_with(turn, at_s) if other.heard_s >= closed_s]
        return area_below(turn.network, history, device, [*opened_with, *stuck])

    def _tripped_with(self, turn: Turn, at_s: float) -> list[Opening]:
        return [
            other
            for other in self.records
            if other.kind in ("fault", "deliberate") and other.is_open and not other.was_dark
            if at_s - other.at_s <= SAME_FAULT_S
            or (other.kind == "fault" and turn.now_s - other.heard_s <= SAME_FAULT_S)
        ]

    def note_opening(self, turn: Turn, history: History, device: str, area: Area, stamp: Stamp) -> None:
        """A device is open that was closed. If its last close had not held, its sequence goes on."""
        opening = next((it for it in self.records if it.device == device and it.may_reopen), None)
        if opening is None:
            opening = self._begin(turn, device, area, stamp)
        else:
            if opening.closed_s and opening.may_have_held:  # so this may be another fault
                opening.began_s, opening.evidence = stamp.latest_s, Evidence.since(opening.closed_s, stamp)
            # The fault is still there, so it is not beyond anything that has opened since the first shot.
            opening.narrow_evidence(turn.network, area.keys(), stamp)
            opening.area, opening.zones, opening.loads = {}, set(), set()
            opening.at_s, opening.heard_s = stamp.latest_s, turn.now_s
            opening.cause = "fault" if opening.kind == "fault" and opening.cause else None
            opening.closed_s, opening.released_s, opening.may_reopen, opening.lockout = None, None, False, False
        opening.take_on(turn.network, history, area)
        for other in self._tripped_with(turn, opening.at_s):
            if not other.area and not turn.network.sides_of(other.device).isdisjoint(area):
                other.take_on(turn.network, history, area)  # the first end of a loop to open darkens nothing

    def _begin(self, turn: Turn, device: str, area: Area, stamp: Stamp) -> Opening:
        over = [other for other in self.records if area and other.zones.issuperset(area)]
        # A sectionaliser opens in the dead time of the recloser above it, whose sequence it shares.
        began_s = min([stamp.latest_s, *(other.began_s for other in over if _is_in_sequence(turn, other))])
        spent_s = max((self.spent_s.get(zone, NEVER_S) for zone in area), default=NEVER_S)
        self.made += 1
        opening = Opening(self.made, device, began_s, stamp.latest_s, turn.now_s, Evidence.since(spent_s, stamp))
        opening.is_unit = device in turn.network.formers
        opening.was_dark = any(other.began_s <= stamp.earliest_s for other in over)
        is_quiet = not any(_is_in_sequence(turn, other) or stamp.earliest_s < other.at_s + MAX_LATE_S for other in over)
        opening.was_long_dark = opening.was_dark and is_quiet
        self.records.append(opening)
        return opening

    def doubt_the_dark(self, device: str, above: Collection[str]) -> None:
        """These devices may have failed to open, so this one may not have been dark when it was opened."""
        opening = self.open_at(device)[-1]
        if any(
            other.device in above and other is not opening and other.zones & opening.zones for other in self.records
        ):
            opening.was_dark = opening.was_long_dark = False

    def note_lost_close(self, turn: Turn, history: History, device: str, zones: Collection[int]) -> None:
        """`zones` are those that the close was to energise."""
        area = {zone: history.last_feed(turn.network, zone) for zone in zones}
        opening = self._begin(turn, device, area, Stamp(turn.now_s, turn.now_s))
        opening.follows_lost_close = True
        opening.take_on(turn.network, history, area)

    def note_trip(self, turn: Turn, history: History, device: str, area: Area, trip: TripReport) -> None:
        """A relay has said why a device is open. A second reason gets a record of its own, so that both count."""
        opening = next((it for it in reversed(self.open_at(device)) if _can_be_one(turn, it, trip)), None)
        if opening is None:
            opening = self._begin(turn, device, area, trip.stamp)
            opening.take_on(turn.network, history, area)
        if trip.cause is None and opening.kind == "deliberate" and opening.was_long_dark:
            return  # no current could flow, so its relay shows a lockout because it was opened by hand
        before = opening.cause, opening.lockout
        if opening.kind == "deliberate":  # the relay knows the time better than a status from after a gap
            opening.began_s, opening.at_s = min(opening.began_s, trip.stamp.latest_s), trip.stamp.latest_s
        if opening.is_cycling and opening.kind == "fault":
            self._leave_out_what_was_cut_off(turn, history, opening, trip.stamp)
        is_next_shot = trip.stamp.earliest_s > opening.at_s + TOLERANCE_S
        opening.cause, opening.lockout = trip.cause or opening.cause, trip.lockout or (before[1] and not is_next_shot)
        opening.at_s = max(opening.at_s, trip.stamp.latest_s)
        opening.heard_s = turn.now_s if is_next_shot else opening.heard_s
        opening.too_old |= trip.is_too_old
        opening.released_s = None
        if opening.kind == "shedding" and device in turn.network.switches:  # also what is cut off from it just now
            below = history.last_fed_through(turn.network, device)
            opening.take_on(turn.network, history, {zone: history.last_feed(turn.network, zone) for zone in below})
        if before != (opening.cause, opening.lockout):
            verb = "locked out" if opening.lockout else "tripped"
            turn.notify("trip", f"{device} has {verb} ({opening.cause or 'no cause is given'}).", device)

    def _leave_out_what_was_cut_off(self, turn: Turn, history: History, opening: Opening, stamp: Stamp) -> None:
        """It has tripped again, and the news of its reclose may be lost or late.

        What was cut off before that shot drew none of its current, so a fault there does not explain it.
        """
        for other in self.records:
            is_below = other.device != opening.device and other.device in opening.area.values()
            was_earlier = opening.began_s <= other.at_s < stamp.earliest_s - SAME_FAULT_S - turn.delay_s
            if is_below and was_earlier and other.is_open and not history.is_closed(turn.network, other.device):
                opening.narrow_evidence(turn.network, opening.area.keys() - other.zones, stamp)
                opening.area = {zone: feed for zone, feed in opening.area.items() if zone not in other.zones}
                opening.zones -= other.zones
                opening.loads -= other.loads

    def explain_lost_sources(self, turn: Turn, history: History) -> list[str]:
        """Hand each loss of source to the opening above that explains it. Returns the switches of those."""
        explained = []
        for loss in self.lost_sources():
            above = turn.network.sides_of(loss.device) - loss.area.keys()
            cause = next((other for other in self.records if _explains(turn, other, loss, above)), None)
            if loss.device in turn.network.switches and (cause or not above.isdisjoint(history.cut_off)):
                if cause:
                    cause.take_on(turn.network, history, {zone: loss.area[zone] for zone in loss.zones})
                    loss.zones, loss.loads = set(), set()
                loss.is_explained = True
                explained.append(loss.device)
        return explained

    # Closing

    def note_closing(self, turn: Turn, history: History, device: str, sent_s: float | None = None) -> None:
        """`sent_s` is given if the agent closed it."""
        for opening in self.open_at(device):
            if not opening.is_explained:
                opening.closed_s, opening.is_source_back = turn.now_s, opening.kind == "lost-source"
                opening.may_reopen = sent_s is None and (opening.kind == "fault" or _may_be_a_shot(turn, opening))
                opening.released_s = None if opening.kind == "fault" else opening.released_s
                if opening.kind == "deliberate" and opening.was_dark and sent_s is None:
                    self._hand_back(opening)
        # A close onto a fault trips something above it, and that news can overtake the news of the close.
        since_s = turn.now_s - MAX_LATE_S if sent_s is None else sent_s
        ends = turn.network.sides_of(device)
        for opening in self.records:
            if (
                opening.kind != "lost-source"
                and opening.is_open
                and opening.heard_s >= since_s
                and ends & opening.zones
            ):
                opening.take_on(turn.network, history, joined_in_the_dark(turn.network, history, opening.zones))

    def take_on_fused(self, network: Network, history: History, fuse: str) -> None:
        """A fuse is whole again in the dark, so what it feeds is now part of each outage above it."""
        for opening in self.records:
            if above := opening.zones & network.sides_of(fuse):
                beyond = joined_in_the_dark(network, history, above)
                opening.take_on(network, history, {zone: it for zone, it in beyond.items() if zone not in opening.area})

    def _hand_back(self, opening: Opening) -> None:
        """A switch that was opened and closed again in the dark leaves its zones to the outage that they were in."""
        for other in self.records:
            if other is not opening and other.number < opening.number:
                opening.zones -= other.zones
                opening.loads -= other.loads

    def spend(self, zones: Collection[int], at_s: float) -> None:
        """The agent has closed on these zones. Their evidence, and any trial close that was allowed, is used up."""
        self.spent_s |= dict.fromkeys(sorted(zones), at_s)
        for opening in self.records:
            if opening.kind == "fault" and not opening.evidence.explains and not opening.zones.isdisjoint(zones):
                opening.released_s = None

    def end_sequences(self, turn: Turn) -> list[Opening]:
        """Returns those whose close has now held."""
        held = []
        for opening in self.records:
            if opening.may_reopen and opening.closed_s and not turn.before(opening.closed_s + turn.policy.reclaim_s):
                opening.may_reopen = False
                self.spent_s |= dict.fromkeys(sorted(opening.area.keys() - opening.zones), opening.closed_s)
                held.append(opening)
        return held

    def source_is_back(self, device: str) -> bool:
        losses = [loss for loss in self.lost_sources() if loss.device == device]
        for loss in losses:
            loss.is_source_back = True
        return bool(losses)

    def release(self, opening: Opening, at_s: float | None) -> None:
        opening.released_s = at_s

    def lose_unit(self, opening: Opening) -> None:
        """No trip has said why an island's unit stopped, so it is a lost source."""
        opening.cause, opening.lockout = "loss-of-source", True

    # Forgetting

    def strike_off_the_live(self, network: Network, history: History) -> None:
        live = feeds(network, history.likely)
        for opening in self.records:
            # A close that has not held has proved nothing.
            if opening.may_reopen and not opening.may_have_held and (opening.kind == "fault" or not opening.was_dark):
                opening.take_on(network, history, {z: it for z, it in opening.area.items() if z not in history.cut_off})
            opening.zones.difference_update(live)
            opening.loads &= history.likely.dark_since.keys()
            # Its supply is back and it never opened.
            if opening.is_explained and opening.is_open and history.is_closed(network, opening.device):
                opening.closed_s = history.disturbed_s if network.sides_of(opening.device) <= live.keys() else None

    def forget(self, in_incidents: Collection[int], their_zones: Collection[int], ended: Collection[int]) -> None:
        """`ended` are those of incidents that have just closed."""

        def matters(opening: Opening) -> bool:
            if opening.number in in_incidents or opening.may_reopen:
                return True
            if opening.number in ended or not (opening.zones or opening.loads or opening.is_open):
                return False
            # While an incident lasts, a switch that others opened in it can still be released to its return.
            is_open_point = opening.kind == "deliberate" and opening.area.keys().isdisjoint(their_zones)
            return bool(opening.zones or opening.loads) or not (is_open_point or opening.released_s)

        self.records = list(filter(matters, self.records))


def _may_be_a_shot(turn: Turn, opening: Opening) -> bool:
    """Many gateways show a recloser's shots only as its position."""
    switch = turn.network.switches.get(opening.device)
    is_recent = turn.now_s - opening.heard_s <= RECLOSING_S
    return opening.kind == "deliberate" and is_recent and switch is not None and switch.protective


def _is_in_sequence(turn: Turn, opening: Opening) -> bool:
    return opening.is_cycling or _may_be_a_shot(turn, opening)


def _can_be_one(turn: Turn, opening: Opening, trip: TripReport) -> bool:
    is_recent = turn.now_s - opening.heard_s <= RECLOSING_S and not opening.follows_lost_close
    if opening.kind == "deliberate" or (opening.cause is None and is_recent):
        return is_recent
    if trip.cause is None:
        return True
    if opening.kind != _KINDS[trip.cause] or opening.is_source_back:
        return False
    return opening.kind != "fault" or is_recent or not opening.lockout


def _explains(turn: Turn, other: Opening, loss: Opening, above: Collection[int]) -> bool:
    if other is loss or other.device == loss.device or other.is_explained:
        return False
    if not other.zones.isdisjoint(above):
        return other.heard_s <= loss.heard_s + turn.news_timeout_s + TOLERANCE_S
    # The news has come late, and the dead time is over.
    was_in_dead_time = other.closed_s and other.began_s - TOLERANCE_S <= loss.evidence.earliest_s <= other.closed_s
    return bool(was_in_dead_time) and not other.area.keys().isdisjoint(above)
