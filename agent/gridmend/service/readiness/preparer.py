"""Decides which plan to prepare next, and when. The controller knows nothing of it, so journals play back alike."""

import itertools
import math
from collections.abc import Callable

from gridmend.control.events import PlannerFailed
from gridmend.grid.names import mentioned
from gridmend.grid.network import Network
from gridmend.grid.prepared import Exposure
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds, supplied_loads
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import Notice, Phase, ReadinessReport, State
from gridmend.service.readiness.requests import Preparation, PrepareRequest
from gridmend.service.readiness.store import Basis, PlanStore
from gridmend.service.readiness.ways_back import WaysBack

QUIET_S = 1.0  # after a change, for the rest of its news
WAITING_S = 60.0  # an agent that has waited so long for a location or an approval counts as at rest
RETRY_S = 3600.0  # for a zone that could not be planned
AT_REST: tuple[Phase, ...] = ("normal", "restored", "held")
_WAITING: tuple[Phase, ...] = ("locating", "awaiting-approval")


class Preparer:
    def __init__(self, network: Network) -> None:
        self.store = PlanStore(network)
        self._network, self._ways_back = network, WaysBack()
        self._normal = self._basis = Basis(network, Snapshot())
        self._is_at_rest = False
        self._phase: tuple[Phase, float] = ("reading-field", 0.0)  # and since when
        self._current: set[int] = set()  # the zones whose plans hold for the basis
        self._asked: tuple[PrepareRequest, Basis, float] | None = None  # and when
        self._ids = itertools.count(1)
        self._quiet_at_s = self._rested_at_s = 0.0
        self._failed_s: dict[int, float] = {}

    def follow(self, state: State, snapshot: Callable[[], Snapshot], *, is_active: bool) -> list[Notice]:
        """Call with each `state`. It costs nothing while the agent is at work."""
        now_s, was_at_rest, earlier = state.ts_s, self._is_at_rest, self._basis
        self._phase = self._phase if self._phase[0] == state.phase else (state.phase, now_s)
        has_waited = state.phase in _WAITING and now_s - self._phase[1] >= WAITING_S
        self._is_at_rest = is_active and self._network.site.policy.prepare and (state.phase in AT_REST or has_waited)
        if not self._is_at_rest:
            self._asked, self._current = None, set()
            return []
        self._basis = Basis(self._network, snapshot())
        if not was_at_rest or self._basis.circuit != earlier.circuit:
            self._asked, self._quiet_at_s = None, now_s + QUIET_S
        self._current = {zone for zone in self._basis.zones if self.store.is_current(zone, self._basis)}
        return self._review(now_s)

    def request(self, now_s: float) -> PrepareRequest | None:
        """What the planner should be at, while it has nothing better to do."""
        is_quiet = not 0 < self._quiet_at_s - now_s <= QUIET_S
        if self._asked is None and self._is_at_rest and is_quiet and (wanted := self._next(now_s)):
            zone, basis = wanted
            earlier = self.store.reusable(zone, basis) if basis is self._basis else None
            self._asked = PrepareRequest(f"prepare-{next(self._ids)}", basis.state, zone, earlier), basis, now_s
        return self._asked[0] if self._asked else None

    def _next(self, now_s: float) -> tuple[int, Basis] | None:
        zones = [zone for zone in self._basis.zones if now_s - self._failed_s.get(zone, -math.inf) >= RETRY_S]
        normally_live = feeds(self._network, self._normal.state)
        for zone in zones:
            entry = self.store.get(zone)
            if entry is None or entry.circuit != self._basis.circuit:
                return zone, self._basis
            if zone in normally_live and self._ways_back.needs_the_normal_plan(zone, entry.exposure):
                return zone, self._normal
        # Load never stops moving. Following it takes at most half of the planner's time.
        stale = (zone for zone in zones if zone not in self._current and now_s >= self._rested_at_s)
        oldest = min(stale, key=self._prepared_s, default=None)
        return None if oldest is None else (oldest, self._basis)

    def _prepared_s(self, zone: int) -> float:
        entry = self.store.get(zone)
        return entry.prepared.start.now_s if entry else -math.inf

    def take(self, answer: Preparation | PlannerFailed, now_s: float) -> list[Notice]:
        if self._asked is None or self._asked[0].request_id != answer.request_id:
            return []
        (request, basis, asked_s), self._asked = self._asked, None
        self._rested_at_s = now_s + min(max(now_s - asked_s, 0.0), WAITING_S)
        if isinstance(answer, PlannerFailed) or answer.found is None:
            self._failed_s[request.zone] = now_s
            return []
        prepared, exposure = answer.found
        if basis.circuit == self._normal.circuit:
            self._ways_back.note_normal(request.zone, exposure.priority_dark, is_model_load=not basis.state.load_scale)
        if basis is not self._normal:
            self.store.put(request.zone, basis, prepared, exposure)
            if self.store.is_current(request.zone, self._basis):
                self._current.add(request.zone)
        return self._review(now_s)

    def _exposures(self) -> dict[int, Exposure]:
        return {zone: entry.exposure for zone in self._basis.zones if (entry := self.store.get(zone))}

    def _review(self, now_s: float) -> list[Notice]:
        is_complete = self._current.union(self._failed_s).issuperset(self._basis.zones)
        supplied = supplied_loads(self._network, self._basis.state) if is_complete else ()
        return list(self._ways_back.review(self._exposures(), now_s, supplied=supplied))

    def report(self, now_s: float) -> ReadinessReport:
        faults = (
            exposure if zone in self._current else exposure.model_copy(update={"current": False})
            for zone, exposure in self._exposures().items()
        )
        return ReadinessReport(
            ts=timestamp(now_s),
            zones=len(self._basis.zones),
            prepared=len(self._current),
            preparing=self._network.site.policy.prepare,
            faults=tuple(sorted(faults, key=lambda exposure: (-exposure.dark_kw, exposure.zone))),
            lost_ways_back=self._ways_back.lost,
            names=mentioned(" ".join(lost.text for lost in self._ways_back.lost), self._network.names),
        )
