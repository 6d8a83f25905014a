"""Incidents: each outage that the agent has taken on, with its state and what the agent moved for it."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

from gridmend.control.facts.faults import Fault, Faults
from gridmend.control.trips.history import History
from gridmend.control.trips.openings import Opening, Openings
from gridmend.control.turn import NEVER_S, Turn
from gridmend.grid.network import Network
from gridmend.grid.plan import Step

PERMISSION_S = 900.0  # a release or a return that has made no progress for this long lapses (rule 11)

IncidentState = Literal["open", "aborted", "part-returning", "repaired", "returning", "closed"]
IncidentEvent = Literal["outage", "cleared", "abort", "resume", "return", "lapse", "put-back"]

# An event that is not listed leaves the state as it is. docs/safety.md draws its diagram from this table.
TRANSITIONS: Mapping[IncidentState, Mapping[IncidentEvent, IncidentState]] = {
    "open": {"cleared": "repaired", "abort": "aborted", "return": "part-returning"},
    "aborted": {"cleared": "repaired", "resume": "open", "return": "part-returning"},
    "part-returning": {
        "cleared": "repaired",
        "abort": "aborted",
        "outage": "open",
        "lapse": "open",
        "put-back": "open",
    },
    "repaired": {"outage": "open", "return": "returning", "put-back": "closed"},
    "returning": {"outage": "open", "abort": "repaired", "lapse": "repaired", "put-back": "closed"},
    "closed": {},
}
UNREPAIRED: tuple[IncidentState, ...] = ("open", "aborted", "part-returning")
RESTORING: tuple[IncidentState, ...] = ("open", "part-returning")
RETURNING: tuple[IncidentState, ...] = ("part-returning", "returning")


@dataclass
class Incident:
    incident_id: str
    state: IncidentState = "open"
    openings: set[int] = field(default_factory=set)  # by number
    zones: set[int] = field(default_factory=set)  # all that its openings have left dark, restored since or not
    loads: set[str] = field(default_factory=set)  # likewise
    causes: set[str] = field(default_factory=set)  # the faults and lost sources that keep it open
    releases: set[str] = field(default_factory=set)  # so do these, until their zones are live or they lapse
    moved: set[str] = field(default_factory=set)  # by the agent
    returnable: set[str] = field(default_factory=set)  # the faults that were repaired when the return was asked for
    returning_openings: set[int] = field(default_factory=set)  # the openings that had no cause left then
    progress_s: float = NEVER_S
    aborted_by: str | None = None

    def members(self, openings: Openings) -> list[Opening]:
        return [opening for opening in openings if opening.number in self.openings]

    def scope(self, openings: Openings) -> set[str]:
        """What a return may move: that, what tripped, and what was released."""
        return self.moved.union(opening.device for opening in self.members(openings) if opening.is_open)

    def repaired(self, network: Network, openings: Openings, faults: Faults) -> set[str]:
        """Faults that are cleared, in zones that have stayed dark and that no operator has released since."""
        return {
            element
            for opening in self.members(openings)
            for element in opening.evidence.repaired(faults)
            if not opening.zones.isdisjoint(network.zones_of(element))
            if opening.evidence.explains or not _is_released_since(opening, faults.known.get(element))
        }

    def mended(self, network: Network, openings: Openings, faults: Faults) -> bool:
        """Whether a return could bring anything back, though a fault may be left."""
        has_source_back = any(
            it.kind == "lost-source" and it.is_open and _is_mended(it, faults)
            for it in self.members(openings)
            if not (it.is_unit or it.is_explained)
        )
        return has_source_back or bool(self.repaired(network, openings, faults))


@dataclass
class Incidents:
    all: list[Incident] = field(default_factory=list)  # oldest first
    changes: int = 0  # a plan that was made before one of these is void

    def __iter__(self) -> Iterator[Incident]:
        return iter(self.all)

    def among(self, states: Collection[IncidentState]) -> list[Incident]:
        return [incident for incident in self.all if incident.state in states]

    def of(self, opening: Opening) -> Incident | None:
        return next((incident for incident in self.all if opening.number in incident.openings), None)

    def latest_id(self, states: Collection[IncidentState] = UNREPAIRED) -> str | None:
        return next((incident.incident_id for incident in reversed(self.among(states))), None)

    def zones(self, states: Collection[IncidentState] = TRANSITIONS.keys()) -> set[int]:
        return {zone for incident in self.among(states) for zone in incident.zones}

    def apply(self, incident: Incident, event: IncidentEvent) -> None:
        state = TRANSITIONS[incident.state].get(event, incident.state)
        self.changes += state != incident.state or event == "outage"
        incident.state = state

    # What operators ask

    def abort(self, incident: Incident, by: str) -> None:
        incident.aborted_by = by
        self.apply(incident, "abort")

    def begin_return(self, turn: Turn, incident: Incident, openings: Openings, faults: Faults) -> None:
        """The permission covers what is mended now, and nothing that is mended later."""
        incident.returnable, incident.progress_s = incident.repaired(turn.network, openings, faults), turn.now_s
        incident.returning_openings = {it.number for it in incident.members(openings) if _is_mended(it, faults)}
        self.changes += 1
        self.apply(incident, "return")

    def note_progress(self, incident: Incident, at_s: float) -> None:
        incident.progress_s = max(incident.progress_s, at_s)

    # What is moved

    def note_move(
        self, turn: Turn, step: Step, incident_id: str | None, *, energised: set[int], is_relief: bool = False
    ) -> None:
        """Incidents that share a device can only be put back together, so they become one."""
        zones = energised or turn.network.zones_of(step.device)
        owners = [it for it in self.all if step.device in it.moved]
        if step.purpose != "transfer" or not owners:
            owners += [it for it in self.all if it not in owners and it.zones & zones][-1:]
        owners = owners or [it for it in self.all if it.incident_id == incident_id] or self.all[-1:]
        if is_relief and not owners:  # it has no outage, and only waits to be put back
            self.all.append(Incident(turn.new_id("i"), "repaired"))
            owners = self.all[-1:]
        incident = self._merged(owners) if owners else self._begin(turn, step.device)
        incident.moved.add(step.device)
        incident.progress_s = turn.now_s

    def rename_latest(self, incident_id: str) -> None:
        if self.all:
            self.all[-1].incident_id = incident_id

    # Each turn

    def review(self, turn: Turn, openings: Openings, faults: Faults, history: History) -> set[int]:
        """Returns the openings of incidents that have closed."""
        was_unrepaired = {incident.incident_id for incident in self.among(UNREPAIRED)}
        for opening in openings:
            self._place(turn, opening, history)
        for incident in self.all:
            self._lapse_if_idle(turn, incident, openings)
            self._review_causes(turn, incident, openings, faults, history)
            if self._is_put_back(turn.network, incident, openings, history):
                self.apply(incident, "put-back")
            if incident.state == "closed":
                history.count_as_healthy(incident.loads)
                history.forget_groups(incident.moved)
            if incident.incident_id in was_unrepaired and incident.state not in UNREPAIRED:
                turn.notify("incident-closed", "No fault is left.", incident_id=incident.incident_id)
        closed = self.among(["closed"])
        self.all = [incident for incident in self.all if incident not in closed]
        return {number for incident in closed for number in incident.openings}

    def _begin(self, turn: Turn, device: str) -> Incident:
        incident = Incident(turn.new_id("i"), progress_s=turn.now_s)
        self.all.append(incident)
        _announce(turn, incident, device)
        return incident

    def _merged(self, incidents: list[Incident]) -> Incident:
        first, *others = sorted(incidents, key=self.all.index)
        for other in others:
            first.openings |= other.openings
            first.zones |= other.zones
            first.loads |= other.loads
            first.causes |= other.causes
            first.releases |= other.releases
            first.returnable |= other.returnable
            first.returning_openings |= other.returning_openings
            first.moved |= other.moved
            if first.state not in UNREPAIRED and other.state in UNREPAIRED:
                first.state, first.aborted_by = other.state, other.aborted_by
            self.all.remove(other)
        return first

    def _place(self, turn: Turn, opening: Opening, history: History) -> None:
        """An opening belongs to an incident for as long as the agent has a reason to act on it."""
        incident = self.of(opening)
        if not _is_the_agents(opening):
            if incident and (opening.zones or opening.is_open):
                incident.openings.remove(opening.number)
            return
        if incident is None:
            devices = {opening.device, *opening.area.values()}
            touched = [it for it in self.all if it.zones & opening.area.keys() or devices & it.moved]
            is_outage = bool(opening.zones or opening.loads)
            if not (touched or is_outage):
                touched = [it for it in self.all if it.zones & turn.network.sides_of(opening.device)]
            if not (touched or is_outage):
                return
            incident = self._merged(touched) if touched else self._begin(turn, opening.device)
            incident.openings.add(opening.number)
            if is_outage and opening.kind != "deliberate":
                history.count_as_healthy([it for it, up in history.likely.pickups.items() if up.at_s <= opening.at_s])
                self._take_outage(turn, incident, opening.device)
        incident.zones |= opening.zones
        incident.loads |= opening.loads

    def _take_outage(self, turn: Turn, incident: Incident, device: str) -> None:
        for returning in self.among(RETURNING):
            self._lapse(turn, returning, "there is a new outage")
        if incident.state not in UNREPAIRED:
            _announce(turn, incident, device)
        self.apply(incident, "outage")

    def _lapse(self, turn: Turn, incident: Incident, why: str) -> None:
        text = f"The return to normal has lapsed: {why}. Ask for it again."
        turn.notify("permission-lapsed", text, incident_id=incident.incident_id)
        self.apply(incident, "lapse")

    def _lapse_if_idle(self, turn: Turn, incident: Incident, openings: Openings) -> None:
        why = f"it has made no progress for {PERMISSION_S / 60:.0f} minutes"
        if incident.state in RETURNING and not turn.before(incident.progress_s + PERMISSION_S):
            self._lapse(turn, incident, why)
        for opening in _releases(incident, openings):
            is_idle = not turn.before(max(opening.released_s or NEVER_S, incident.progress_s) + PERMISSION_S)
            if is_idle or incident.state == "aborted":
                openings.release(opening, None)
                incident.openings.remove(opening.number)
                text = f"The release of {opening.device} has lapsed: {why if is_idle else 'it was aborted'}."
                turn.notify("permission-lapsed", text, opening.device)

    def _review_causes(
        self, turn: Turn, incident: Incident, openings: Openings, faults: Faults, history: History
    ) -> None:
        members = incident.members(openings)
        causes = {element for opening in members for element in opening.evidence.standing(faults)}
        causes |= {opening.device for opening in members if opening.has_dead_supply}
        releases = {opening.device for opening in _releases(incident, openings)}
        if new := (causes - incident.causes) | (releases - incident.releases):
            self._take_outage(turn, incident, min(new))
        # A return that was asked for with only a release left goes on to its end.
        is_mended = bool(incident.causes) or incident.state != "part-returning"
        # A trial close that holds clears nothing for the load that it left dark.
        is_over = bool(incident.causes) or incident.loads.isdisjoint(history.likely.dark_since)
        incident.causes, incident.releases = causes, releases
        if not (causes or releases) and is_mended:
            self.apply(incident, "cleared")
        if not causes and ((is_over and not releases) or incident.state in RETURNING):
            history.count_as_healthy(incident.loads)

    def _is_put_back(self, network: Network, incident: Incident, openings: Openings, history: History) -> bool:
        members = incident.members(openings)
        # A return has done all that it may once only the holds of others are left.
        is_returning = incident.state in RETURNING
        others = [opening for opening in openings if is_returning and not self.of(opening)]
        dark = {zone for opening in members for zone in opening.zones}.difference(*(it.zones for it in others))
        if incident.state == "part-returning" and incident.causes:
            waiting = [it for it in members if it.number in incident.returning_openings and it.kind != "deliberate"]
            is_back = all(dark.isdisjoint(network.zones_of(element)) for element in incident.returnable)
            return is_back and not any(it.zones & dark or it.is_open for it in waiting if not it.is_unit)
        return not dark and not any(_is_abnormal(network, history, device) for device in incident.scope(openings))


def _is_abnormal(network: Network, history: History, device: str) -> bool:
    if device in network.regulators or device in network.capacitors:
        return device in history.likely.commanded
    is_moved = history.is_closed(network, device) != history.is_usually_closed(network, device)
    return is_moved or history.is_regrouped(network, device)


def _is_released_since(opening: Opening, fault: Fault | None) -> bool:
    return bool(opening.released_s and fault and fault.cleared and opening.released_s > fault.cleared.arrived_s)


def _is_mended(opening: Opening, faults: Faults) -> bool:
    return not opening.has_dead_supply and not opening.evidence.standing(faults, explaining=True)


def _is_the_agents(opening: Opening) -> bool:
    if opening.released_s is not None:
        return True
    if (opening.too_old and not opening.is_explained) or opening.is_cycling:
        return False
    return opening.kind == "lost-source" or (opening.kind == "fault" and opening.evidence.explains)


def _releases(incident: Incident, openings: Openings) -> list[Opening]:
    """Those that leave something dark which nothing but an operator's word lets the agent restore."""
    members = incident.members(openings)
    found = [it for it in members if it.kind == "lost-source" or it.evidence.explains]
    return [
        opening
        for opening in members
        if opening.released_s is not None and opening not in found
        if _left_to(opening, [] if opening.kind == "fault" else found)
    ]


def _left_to(opening: Opening, others: list[Opening]) -> bool:
    zones, loads = (it.zones for it in others), (it.loads for it in others)
    return bool(opening.zones.difference(*zones) or opening.loads.difference(*loads))


def _announce(turn: Turn, incident: Incident, device: str) -> None:
    text = f"The outage at {device} is the agent's to restore."
    turn.notify("incident-opened", text, device, incident_id=incident.incident_id)
