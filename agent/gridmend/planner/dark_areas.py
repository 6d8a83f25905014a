"""Says what a plan leaves dark, and why. A limit is named only if supplying the load has been seen to break it."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cache

import numpy as np

from gridmend.grid.isolation import faulted_area
from gridmend.grid.laterals import laterals
from gridmend.grid.network import Network
from gridmend.grid.plan import Cause, DarkArea
from gridmend.grid.snapshot import Pickup, Snapshot
from gridmend.grid.topology import feeds, spread
from gridmend.planner.arcs import Arc, Arcs
from gridmend.planner.islands import drained_kw
from gridmend.planner.objective import PlanObjective
from gridmend.planner.scope import SUPPLY
from gridmend.planner.search import Findings
from gridmend.planner.verify.verifier import Verifier

_WAYS_TRIED = 3


def dark_areas(verifier: Verifier, arcs: Arcs, objective: PlanObjective, findings: Findings) -> list[DarkArea]:
    network, scope, end = verifier.network, arcs.scope, findings.best.end
    loads_in: dict[int, list[str]] = defaultdict(list)
    for load in sorted(end.dark_since):
        loads_in[network.loads[load].zone].append(load)
    area, live = faulted_area(network, end), feeds(network, end)
    groups: dict[DarkArea, list[int]] = defaultdict(list)
    in_reach = _InReach(verifier, arcs, objective, findings)
    why_no_path = cache(lambda zone: _why_no_path(network, end, zone, scope.barred.keys()))
    why_left = cache(in_reach.why)
    for zone in sorted(loads_in.keys() | (area - live.keys())):
        if zone in area:
            reason = _because("faulted", "in the faulted area")
        elif zone in scope.barred:
            reason = _because("barred", f"it {scope.barred[zone]}")
        elif zone not in scope.block_of:
            host = laterals(network).host(zone)  # a fused lateral is dark for the same reason
            reason = _because("no-path", why_no_path(zone if host in live or host in scope.barred else host))
        elif scope.block_of[zone] not in arcs.dark_loads:
            reason = _because("no-path", "no tie or grid-forming unit that reaches it has enough phases")
        else:
            reason = why_left(scope.block_of[zone], zone if zone in live else None)
        groups[reason].append(zone)
    return [
        reason.model_copy(
            update={
                "zones": tuple(network.zones[zone].name for zone in zones),
                "kw": round(sum(end.normal_kw(network, load) for zone in zones for load in loads_in[zone]), 1),
                "customers": network.customers(load for zone in zones for load in loads_in[zone]),
            }
        )
        for reason, zones in groups.items()
    ]


def _because(cause: Cause, why: str, limit: str | None = None) -> DarkArea:
    return DarkArea(zones=(), kw=0, cause=cause, why=why, limit=limit)


_NOT_WORTH_IT = _because("not-worth-it", "it is worth less than the operations that it needs")
_OUT_OF_TIME = _because("time-limit", "solve_limit_s ended the search")


def _why_no_path(network: Network, end: Snapshot, zone: int, barred: Collection[int]) -> str:
    live = feeds(network, end)
    dark = spread(
        network, [zone], lambda it: not any(side in live or side in barred for side in it.zones), trunk_only=True
    )
    trunk = laterals(network).trunk_switches
    ways = {switch.name for member in dark for switch in trunk[member] if switch.across(member) in live}
    ways.update(name for name, former in network.formers.items() if former.zone in dark)
    for device in sorted(ways):
        if reason := end.why_inoperable(network, device):
            return f"{device} would reach it, but {reason}"
    return "no usable tie or grid-forming unit reaches it"


class _InReach:
    """For load that a source could reach: tries the shortest ways to it from the plan's final state."""

    def __init__(self, verifier: Verifier, arcs: Arcs, objective: PlanObjective, findings: Findings) -> None:
        self._verifier, self._network, self._arcs = verifier, verifier.network, arcs
        self._objective, self._findings, self._end = objective, findings, findings.best.end
        self._feeding = arcs.feeding_in(self._end)
        self._obstacles: dict[tuple[Arc, ...], DarkArea | None] = {}
        self._ways: dict[int, list[tuple[Arc, ...]]] = defaultdict(list)
        for block in (SUPPLY, *self._feeding):
            for entry in arcs.leaving[block]:
                for way in self._ways_from(entry):
                    self._ways[way[-1].child].append(way)

    def _ways_from(self, entry: Arc) -> list[tuple[Arc, ...]]:
        ways: list[tuple[Arc, ...]] = [] if entry.child in self._feeding else [(entry,)]
        reached = {entry.child, *self._feeding}
        for way in ways:  # it grows as it is walked
            for arc in self._arcs.leaving[way[-1].child]:
                if arc.child not in reached:
                    reached.add(arc.child)
                    ways.append((*way, arc))
        return ways

    def why(self, block: int, live_zone: int | None) -> DarkArea:
        """For a dark block, or for the loads that are switched off in one live zone of a block."""
        network, findings = self._network, self._findings
        loads = [load for load in self._dark(block) if live_zone in (None, network.loads[load].zone)]
        stuck = {load: why for load in loads if (why := self._why_stuck_open(load))}
        if stuck and len(stuck) == len(loads):
            return _because("no-path", f"{loads[0]} is off, and {stuck[loads[0]]}")
        ways = sorted(self._ways[block], key=len)[:_WAYS_TRIED] or [()]
        if not any(self._is_worth_trying(way, loads) for way in ways):
            return _NOT_WORTH_IT
        # More time might have found room by moving load, but would not have made a unit larger.
        if findings.cut_short and not all(way and way[0].is_unit for way in ways):
            return _OUT_OF_TIME
        obstacles = [self._obstacle(way, loads) for way in ways]
        if all(obstacles):
            found = {obstacle.why: obstacle for obstacle in obstacles if obstacle}
            return _because("limit", "; ".join(found), next(iter(found.values())).limit)
        way = ways[obstacles.index(None)]
        if self._worth(self._loads_on(way) or loads) <= self._cost(way):
            return _NOT_WORTH_IT
        return _OUT_OF_TIME if findings.cut_short else self._why_not_taken(way)

    def _why_stuck_open(self, load: str) -> str | None:
        is_closed = self._end.position(self._network, load) == "closed"
        return None if is_closed else self._end.why_inoperable(self._network, load)

    def _is_worth_trying(self, way: tuple[Arc, ...], loads: list[str]) -> bool:
        """Whether all the dark load on it and beyond it would pay for its one close."""
        if not way:
            return self._worth(loads) > self._objective.load_switch
        beyond = (load for block in sorted(self._arcs.beyond(way[0])) for load in self._dark(block))
        return self._worth(beyond) > self._objective.closing(way[0].link)

    def _why_not_taken(self, way: tuple[Arc, ...]) -> DarkArea:
        """For a way whose final state is safe."""
        devices = {device for arc in way for device in arc.link.devices}
        failures = [each for each in self._findings.failures if each.move and each.move.device in devices]
        if failures:
            return _because("limit", f"no safe way was found ({failures[-1]})")
        return _because("limit", "no safe way was found to supply it as well")

    def _worth(self, loads: Iterable[str]) -> float:
        return sum(map(self._objective.of, loads))

    def _dark(self, block: int) -> list[str]:
        return [load for load in self._arcs.dark_loads[block] if load in self._end.dark_since]

    def _loads_on(self, way: Iterable[Arc]) -> list[str]:
        return [load for arc in way for load in self._dark(arc.child)]

    def _cost(self, way: tuple[Arc, ...]) -> float:
        objective, scope = self._objective, self._arcs.scope
        blocks, used = {arc.child for arc in way}, {arc.link for arc in way}
        edge = [link for link in scope.links if link.closed and link not in used and blocks & set(scope.ends(link))]
        edge += [fence for block in sorted(blocks) for fence in scope.blocks[block].fence]
        closes = sum(objective.closing(arc.link) for arc in way if arc is way[0] or not arc.link.closed)
        return closes + sum(map(objective.opening, edge)) + objective.load_switch * (not way)

    def _obstacle(self, way: tuple[Arc, ...], loads: list[str]) -> DarkArea | None:
        """What stops this way, or the first part of it. With no way, the loads' zone is live."""
        if not way:
            return self._broken_limit(way, self._least(loads))
        for length in range(1, len(way) + 1):
            part = way[:length]
            if part not in self._obstacles:
                has_load = self._dark(part[-1].child)
                self._obstacles[part] = (
                    self._broken_limit(part, self._least(self._loads_on(part))) if has_load else None
                )
            if self._obstacles[part]:
                return self._obstacles[part]
        return None

    def _least(self, loads: list[str]) -> list[str]:
        """The smallest load that has a switch of its own."""
        switched = [load for load in loads if not self._end.why_inoperable(self._network, load)]
        return sorted(switched, key=lambda load: self._end.normal_kw(self._network, load))[:1]

    def _broken_limit(self, way: tuple[Arc, ...], picked: list[str]) -> DarkArea | None:
        """With these loads just picked up, after all other cold load has settled."""
        network, verifier, end = self._network, self._verifier, self._end
        feeding = {**self._feeding, **{arc.child: arc for arc in way}}
        switched = {
            load: load not in end.dark_since or load in picked
            for loads in self._arcs.dark_loads.values()
            for load in loads
            if not end.why_inoperable(network, load)
        }
        state = self._arcs.final_state(feeding, switched)
        drained = drained_kw(network, self._arcs.settled, state)
        added = sorted(end.dark_since.keys() - state.dark_since.keys())
        cold = {load: Pickup(state.now_s, end.now_s - end.dark_since[load]) for load in added if load in end.outage}
        settings = {name: end.position(network, name) for name in end.commanded & network.capacitors.keys()}
        state = replace(
            state,
            pickups={**state.pickups, **cold},
            positions={**state.positions, **settings},
            taps=end.taps,
            groups=end.groups,
            commanded=end.commanded,
        )
        if drained:
            unit, hours = min(drained), network.site.policy.island_hours
            return _because("limit", f"{unit} has too little stored energy to carry it for {hours:g} hours", unit)
        reading = verifier.probe(state)
        if reading.gaps:
            return _because("limit", reading.gaps[0].why, reading.gaps[0].device)
        if not reading.converged:
            return _because("limit", "with it supplied, the power flow does not converge or local controls hunt")
        excess = reading.stress - verifier.allowed
        if excess.max(initial=0.0) <= 0:
            return None
        limit = verifier.table.limits[int(np.argmax(excess))]
        if limit.kind == "active overload":
            rating = f"{end.former_limit_kw(network, limit.subject):,.0f} kW"
        elif limit.kind == "reactive overload":
            rating = f"{network.ders[limit.subject].q_max_kvar:,.0f} kvar"
        else:
            return _because("limit", f"supplying it would cause {limit}", limit.place)
        return _because("limit", f"{limit.subject} is too small to carry it, at {rating}", limit.place)
