"""The network with every hold and permit on it, worked out afresh from the facts on each turn.

A dark zone may be energised only if it has a permit and no hold.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from gridmend.control.incidents import RETURNING
from gridmend.control.memory import Memory
from gridmend.control.reasons import feeder_modes, hazards
from gridmend.control.reasons.causes import LOST_CLOSE, reasons_of, verdict
from gridmend.control.reasons.observed import doubtful_equipment, equipment, observed
from gridmend.control.reasons.reason import KINDS, Reason
from gridmend.control.switching.work import Aim
from gridmend.control.trips.areas import joined_in_the_dark
from gridmend.control.turn import Turn
from gridmend.grid.plan import Plan
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import fed_through, feeds
from gridmend.grid.wiring import digest, wiring

_NO_SWITCHING = ("reclosing", "extent-unknown", "aborted")  # beside these holds, not even to isolate
_STILL_IN_OUTAGE = ("faulted", "repaired", "tagged", "live", "unit-running", "feeder-off")  # plans say why


class Picture:
    def __init__(self, turn: Turn, memory: Memory) -> None:
        self.turn, self.memory, self.network = turn, memory, turn.network
        reported = observed(self.network, memory, turn.now_s)
        self.live = feeds(self.network, reported)
        self.dark = frozenset(range(len(self.network.zones))).difference(feeds(self.network, memory.history.likely))
        self.mismatches = hazards.mismatches(turn, memory, self.live, self.dark)
        self.unknown_extents = hazards.unknown_extents(turn, memory)
        self.reasons = list(self._reasons(reported))
        self.observed = replace(reported, blocked=self._others_devices() | dict(reported.blocked))

    def _reasons(self, reported: Snapshot) -> Iterator[Reason]:
        turn, memory, network = self.turn, self.memory, self.network
        for opening in memory.openings:
            yield from reasons_of(turn, memory, opening, reported)
        for fuse, outage in memory.fuses.blown.items():
            yield Reason("fuse-blown", fuse, f"the fuse on {fuse} is taken to have blown", self.dark & outage.zones)
        if zones := self.dark & network.standby_zones:
            yield Reason("standby", None, "it is normally dead, and kept ready for use", zones)
        if zones := frozenset(memory.history.cut_off - network.standby_zones):
            yield Reason("transfer", None, "the agent has cut it off, to move it", zones)
        for sent in memory.commands.in_doubt:
            if sent.went_unseen and (zones := sent.zones & self.dark):
                yield Reason("opened", sent.step.device, f"{sent.step.device} {LOST_CLOSE}", zones)
        yield from hazards.hazards(turn, memory, reported, self.dark)
        yield from feeder_modes.holds(network, memory, self.dark)
        yield from hazards.signs_of_voltage(turn, self.mismatches)
        for name, below in self.unknown_extents.items():
            yield Reason("extent-unknown", name, f"{name} has left an outage of unknown extent", below, releasable=True)
        if zones := frozenset(range(len(network.zones))).difference(self.live, self.dark):
            yield Reason("uncertain", None, "it is fed through a switch whose position is unknown", zones)
        if zones := self.dark.difference(feeds(network, Snapshot()), memory.history.fed_by, network.standby_zones):
            yield Reason("normally-dead", None, "it has no supply in the normal state", zones)

    def _others_devices(self) -> dict[str, str]:
        """What others have opened stays theirs, until the opening gives a permit."""
        blocked = {}
        for opening in self.memory.openings:
            if opening.is_open and opening.device in self.network.remote and not opening.is_explained:
                code, text = verdict(self.memory, opening)
                is_cut_from_source = (
                    opening.has_dead_supply and self.memory.devices[opening.device].contacts.position == "open"
                )
                if is_cut_from_source or (KINDS[code] == "hold" and code != "awaiting-return"):
                    blocked[opening.device] = text
        return blocked

    def coded(self, *codes: str) -> list[Reason]:
        return [reason for reason in self.reasons if reason.code in codes]

    def zones_with(self, *codes: str) -> set[int]:
        return {zone for reason in self.coded(*codes) for zone in reason.zones}

    def permits(self, aim: Aim) -> list[Reason]:
        found = [reason for reason in self.reasons if reason.kind == "permit"]
        return found if aim == "return-to-normal" else [reason for reason in found if reason.code != "returning"]

    def holds(self, aim: Aim) -> list[Reason]:
        """A zone that only a return may energise is held against any other plan."""
        found = [reason for reason in self.reasons if reason.kind == "hold" and reason.code != "uncertain"]
        on_trial = self.zones_with("trial-close")  # these come back the way that they were fed, and are put back after
        waiting = [replace(it, zones=it.zones - on_trial, loads=frozenset()) for it in self.coded("returning")]
        return found if aim == "return-to-normal" else found + waiting

    def needs_approval(self, plan: Plan) -> bool:
        if self.memory.orders.mode == "advisory" or plan.kind == "relief":
            return True
        zones = set().union(*feeder_modes.feeder_zones(self.network, self.memory, "advisory").values())
        return bool(zones) and any(zones & self.network.sides_of(step.device) for step in plan.steps)

    @cached_property
    def to_isolate(self) -> Snapshot:
        """The observed state, without the repaired faults that a return covers."""
        covered = {reason.device for reason in self.coded("returning")} - set(self.memory.standing_faults())
        return replace(self.observed, faults=self.observed.faults - covered)

    @cached_property
    def scope(self) -> str:
        """A digest of what is to be restored, and round which faults. A plan that was made for another is void."""
        memory = self.memory
        return digest(memory.standing_faults(), memory.incidents.changes, memory.loading.revisions)

    def situation(self, snapshot: Snapshot) -> str:
        """A digest of all that could make a new plan better than the last."""
        barriers = sorted(snapshot.blocked), sorted(snapshot.tagged), sorted(snapshot.held), sorted(snapshot.restorable)
        return digest(wiring(self.network, snapshot), self.scope, *barriers)

    # What the planner and the interlocks are given

    def view(self, aim: Aim) -> Snapshot:
        return self._for_restoration if aim == "restoration" else self._for_return

    @cached_property
    def _for_restoration(self) -> Snapshot:
        return self._view("restoration")

    @cached_property
    def _for_return(self) -> Snapshot:
        network, memory, view = self.network, self.memory, self._view("return-to-normal")
        returning = memory.incidents.among(RETURNING)
        scope = {device for incident in returning for device in incident.scope(memory.openings)}
        zones = view.restorable.intersection(zone for incident in returning for zone in incident.zones)
        # Switches that are closed and dark may stage the pickup. They end as they are.
        staging = {name for name in equipment(network, zones) if network.zones_of(name) <= zones} - network.ders.keys()
        others = network.remote - scope - {name for name in staging if view.position(network, name) == "closed"}
        return replace(
            view,
            blocked=dict.fromkeys(sorted(others), "was not moved for this incident") | dict(view.blocked),
            usual=dict(memory.history.usual),
            usual_groups={**view.groups, **memory.history.usual_groups},
        )

    def _view(self, aim: Aim) -> Snapshot:
        network, memory, snapshot = self.network, self.memory, self.to_isolate
        permits, holds = self.permits(aim), [hold for hold in self.holds(aim) if hold.until_s is None]
        held = {zone: f"is held, as {hold.text}" for hold in holds for zone in hold.zones & self.dark}
        permitted = frozenset(zone for permit in permits for zone in permit.zones)
        not_ours = {zone for hold in holds if hold.code not in _STILL_IN_OUTAGE for zone in hold.zones}
        loads = {load for permit in permits for load in permit.loads if network.loads[load].zone not in not_ours}
        loads = loads.difference(*(hold.loads for hold in holds)) | memory.history.stranded
        # A switch that may yet open would interrupt what is restored through it, so it guards its zones as a tag does.
        doubts = (sent for sent in memory.commands.in_doubt if snapshot.now_s < sent.may_move_until_s)
        opening = {sent.step.device for sent in doubts if sent.step.action == "open"} & network.switches.keys()
        members = (it for incident in memory.incidents for it in incident.members(memory.openings))
        return replace(
            snapshot,
            blocked=self._out_of_bounds(permitted) | dict(snapshot.blocked),
            tagged=snapshot.tagged | opening,
            tripped=frozenset(it.device for it in members if it.kind != "deliberate" and not it.is_explained),
            restorable=permitted,
            held=held,
            dark_since={load: since_s for load, since_s in snapshot.dark_since.items() if load in loads},
            outage=snapshot.outage.intersection(loads) | snapshot.restored,
        )

    def _out_of_bounds(self, permitted: frozenset[int]) -> dict[str, str]:
        """The devices that no plan may move, because of where they are."""
        network, memory = self.network, self.memory
        inside = (name for name in equipment(network, self.dark - permitted) if network.zones_of(name) <= self.dark)
        blocked = {
            name: "is in an outage that is not the agent's"
            for name in inside
            if permitted.isdisjoint(network.zones_of(name))
        }
        for hold in self.coded(*_NO_SWITCHING):
            blocked |= dict.fromkeys(equipment(network, hold.zones), f"borders on a zone that is held, as {hold.text}")
        for opening in memory.openings:
            if verdict(memory, opening)[0] == "trial-close":
                # What is closed may still be opened, where the whole load would be too much for one close.
                joined = opening.zones.union(joined_in_the_dark(network, memory.history, opening.zones))
                others = {name for name in equipment(network, joined) if not memory.history.is_closed(network, name)}
                others.difference_update(opening.entries(network, memory.history))
                if not opening.is_open:  # it was closed in the dark, so the close that tries it is further up
                    others.difference_update(memory.history.last_feed(network, zone) for zone in joined - opening.zones)
                blocked |= dict.fromkeys(sorted(others), f"may not take part in the trial close of {opening.device}")
        dead = {it.zone for it in self.mismatches if not it.is_live and self.turn.now_s >= it.until_s}
        blocked |= dict.fromkeys(equipment(network, self.fed_through(dead)), "borders on a zone that may be dead")
        blocked |= feeder_modes.out_of_use(network, memory, self.observed)
        return blocked | doubtful_equipment(network, memory, self.to_isolate)

    def fed_through(self, zones: set[int]) -> set[int]:
        """These live zones, and all that they feed."""
        switches = {switch for zone in zones if (switch := self.live[zone].switch)}
        sources = {self.live[zone].source for zone in zones if not self.live[zone].switch}
        if not zones:
            return set()
        of_sources = (zone for zone, feed in self.live.items() if feed.source in sources)
        return fed_through(self.network, self.live, switches).union(of_sources)
