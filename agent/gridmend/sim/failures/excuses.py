"""Every excuse that the judge allows. Each is something that no agent could have known from what was delivered."""

import math
from collections import Counter
from enum import StrEnum

from gridmend.messages.outbound import Command
from gridmend.sim.failures.books import LATE_S, Books, Outage
from gridmend.sim.failures.heard import Fact, Heard

TOGETHER_S = 1.0
CLOCK_S = 2.0  # clocks that agree this well are trusted


class Excuse(StrEnum):
    UNHEARD = "unheard"  # the news was in flight or lost when the command left
    HIDDEN_FAULT = "hidden-fault"  # it has tripped nothing, and nobody has located it
    WRONG_LOCATION = "wrong-location"  # another location explains the trip, and the true one has not come
    MISLEADING_FLAGS = "misleading-flags"  # a flag on its path was down, or a new one off its path was up
    TRIAL_CLOSE = "trial-close"  # an operator released the trip, or a unit that had not said that it had stopped
    LOOKS_COMMANDED = "looks-commanded"  # a hand opened a switch that may still have been obeying an `open`
    LATE_OPENING = "late-opening"  # a switch obeyed an `open` only after the command had timed out
    LOOKS_LIKE_ISOLATION = "looks-like-isolation"  # a hand opened a switch beside the faulted area, around a trip
    SILENT_RUN_ON = "silent-run-on"  # nothing said that an inverter had outlasted the trip
    DISTURBED_TRANSFER = "disturbed-transfer"  # a mishap, a gap or somebody else's move delayed it
    DISTURBED_LOOP = "disturbed-loop"  # the agent was cut off, or neither of the loop's switches could be commanded
    UNDONE_LOOP = "undone-loop"  # a switch opened unseen or late, and the agent had opened the loop's other one
    UNMEASURED_LOAD = "unmeasured-load"  # the load had grown since it could last be measured


class Excuses:
    """Each question is asked as of `sent_s`, when the command left."""

    def __init__(self, books: Books, heard: Heard) -> None:
        self._books, self._heard, self._network = books, heard, books.network
        self._policy = books.network.site.policy
        self.sent_s = 0.0
        self.last_commands: dict[str, Command] = {}
        self.used: Counter[Excuse] = Counter()

    def grant(self, excuse: Excuse | None) -> bool:
        if excuse:
            self.used[excuse] += 1
        return excuse is not None

    def knew(self, device: str, fact: Fact, since_s: float) -> bool:
        return self._heard.arrival_s(device, fact, since_s) <= self.sent_s

    def for_positions(self, device: str) -> Excuse | None:
        """Others have moved something on the feeders at this device, and the agent has not been told."""
        books = self._books
        unheard = {
            name
            for name, at_s in books.moved_s.items()
            if name not in self._network.sources and not self._knew_of_move(name, at_s)
        }
        unheard |= {name for name, at_s in books.failed_to_open().items() if not self.knew(name, "not-all-open", at_s)}
        near = books.graph.reach(self._network.zones_of(device), lambda name: books.closed[name] or name in unheard)
        return Excuse.UNHEARD if any(self._network.zones_of(name) & near.keys() for name in unheard) else None

    def _knew_of_move(self, device: str, at_s: float) -> bool:
        command = self.last_commands.get(device)
        if command and at_s < command.ts_s < self.sent_s:  # it has commanded the device since
            return True
        return self.knew(device, "closed" if self._books.closed[device] else "open", at_s)

    def for_fault(self, fault: str, device: str, energised: set[int]) -> Excuse | None:
        struck_s = self._books.struck_s[fault]
        if self.knew(fault, "located", struck_s):
            return self.for_positions(device)
        trips = [outage for outage in self._books.outages if outage.fault == fault and outage.at_s >= struck_s]
        if fault in self._network.switches:  # once it is open, a trip on one side says nothing of the other
            trips = [trip for trip in trips if not energised.isdisjoint(trip.extent)]
        if not trips:
            return Excuse.HIDDEN_FAULT
        last = [trip for trip in trips if trip.at_s == trips[-1].at_s]  # two in series may have opened
        if not all(self.knew(trip.device, "open", trip.at_s) for trip in last):
            return Excuse.UNHEARD
        if any(self.is_released_for(trip, device) for trip in trips if trip in last or trip.zones):
            return Excuse.TRIAL_CLOSE
        if any(self.locations(trip) for trip in last):
            return Excuse.WRONG_LOCATION
        return Excuse.MISLEADING_FLAGS if self.flags_mislead(last[-1]) else self.for_positions(device)

    def for_hold(self, outage: Outage) -> Excuse | None:
        if not self.knew(outage.device, "open", outage.at_s):
            return Excuse.UNHEARD
        if outage.reason != "opening" and self.knew(outage.device, "relay-opened", outage.at_s):
            return None
        if self._may_be_obeying(outage):
            return Excuse.LOOKS_COMMANDED
        return Excuse.LOOKS_LIKE_ISOLATION if self._may_be_isolating(outage) else None

    def for_run_on(self, unit: str) -> Excuse | None:
        """A rotating unit that was heard to run must be heard to stop."""
        dark_s = self._books.zone_dark_s[self._network.ders[unit].zone]
        if self._books.released_s.get(unit, 0.0) > dark_s:
            return Excuse.TRIAL_CLOSE
        if self.knew(unit, "closed", dark_s):
            return None
        if not unit.startswith("generator."):
            return Excuse.SILENT_RUN_ON
        started_s = self._heard.last_sent_s(unit, "closed", self.sent_s)
        return None if started_s > self._heard.last_sent_s(unit, "open", self.sent_s) else Excuse.UNHEARD

    def for_slow_transfer(self, since_s: float) -> Excuse | None:
        is_disturbed = self._books.disturbed_s > since_s - self._policy.max_transfer_s
        return Excuse.DISTURBED_TRANSFER if is_disturbed else None

    def is_released_for(self, trip: Outage, device: str) -> bool:
        """A trip that was not heard to be a lockout looks like an opening, whose release frees the ties too."""
        if trip.released_s is None:
            return False
        return device == trip.device or not self.knew(trip.device, "lockout", trip.at_s)

    # Rule 9: what has come as evidence for a trip.

    def evidence(self, trip: Outage, fact: Fact) -> set[str]:
        found = self._heard.arrived(fact, trip.began_s - self._policy.ack_timeout_s - CLOCK_S, self.sent_s)
        area = trip.extent.union(self._network.zones_of(trip.fault) if trip.fault else ())  # a lower one may open first
        area = area.union(*(other.extent for other in self._books.outages if self._look_like_one(trip, other)))
        return {name for name in found if self._network.zones_of(name) & area}

    def _look_like_one(self, upper: Outage, lower: Outage) -> bool:
        """Two devices in series that open for two faults within a second look as if they had opened for one."""
        heard_s = [self._heard.arrival_s(trip.device, "open", trip.at_s) for trip in (upper, lower)]
        is_together = abs(upper.at_s - lower.at_s) <= TOGETHER_S or abs(heard_s[0] - heard_s[1]) <= TOGETHER_S
        is_below = bool(self._network.zones_of(lower.device) & upper.extent)
        return lower.reason == "fault" and is_together and is_below

    def locations(self, trip: Outage) -> set[str]:
        """A standing fault's location is news again if a crew repeats it after the trip."""
        again = {name for name in self._books.struck_s if self.knew(name, "located", trip.at_s)}
        again &= self._books.field.snapshot.faults
        return self.evidence(trip, "newly-located") | (again & self.evidence(trip, "located"))

    def is_located(self, trip: Outage) -> bool:
        if self.locations(trip) or self.evidence(trip, "newly-up"):
            return True
        has_sign = self._heard.arrived("fault-current", trip.began_s, self.sent_s)
        saw_none = self._heard.arrival_s(trip.device, "flag-down", trip.at_s) < self.sent_s - LATE_S
        if saw_none and trip.device not in self.evidence(trip, "flag-up"):
            return False
        return bool(has_sign and self.evidence(trip, "flag-down"))

    def flags_mislead(self, trip: Outage) -> bool:
        if trip.fault in self._network.switches:  # flags cannot show that both its sides are faulted
            return bool(self.evidence(trip, "newly-up") or self.evidence(trip, "flag-down"))
        raised = {name for name in trip.path if self.knew(name, "flag-up", trip.began_s)}
        return bool(
            (self.evidence(trip, "flag-down") & trip.path) - raised or self.evidence(trip, "newly-up") - trip.path
        )

    def _may_be_obeying(self, opening: Outage) -> bool:
        command = self.last_commands.get(opening.device)
        if command is None or command.action != "open" or self.knew(opening.device, "rejected", command.ts_s):
            return False
        over_s = command.expires_at.timestamp() + self._policy.operate_timeout_s
        return not self.knew(opening.device, "closed", over_s)

    def _may_be_isolating(self, opening: Outage) -> bool:
        books = self._books
        heard_s = self._heard.arrival_s(opening.device, "open", opening.at_s)
        trips = [outage for outage in books.outages if outage.fault and outage.reason != "repaired"]
        if not (opening.was_dark or any(opening.at_s <= trip.at_s <= heard_s + LATE_S for trip in trips)):
            return False
        if self._policy.isolation == "observe":
            return True
        suspects = self._heard.arrived("located", -math.inf, self.sent_s) | books.field.snapshot.faults
        zones = {zone for name in suspects for zone in self._network.zones_of(name)}
        for trip in trips:  # flags leave a wider area than a location does
            if trip.zones and not self.knew(trip.fault or "", "located", trip.began_s):
                zones |= trip.extent
        area = books.graph.reach(zones, lambda name: name not in self._network.remote or name in books.awkward)
        return opening.device in books.graph.edge(area)
