"""Says what a plan leaves dark and why, and what an operator should know about its final state."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from gridmend.grid.isolation import faulted_area
from gridmend.grid.network import Network, Switch
from gridmend.grid.plan import DarkArea
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds, spread
from gridmend.planner.linear.flow import LinearFlow
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.objective import PlanObjective
from gridmend.planner.stage_loop import Findings
from gridmend.planner.verify.verifier import SETTLED_S, Verifier

_OPERATIONS_TO_RESTORE = 3  # the most that a plain pickup by a tie needs


def dark_areas(
    linear: LinearNetwork, verifier: Verifier, findings: Findings, objective: PlanObjective, end: Snapshot
) -> list[DarkArea]:
    network, scope = linear.network, findings.scope
    loads_in: dict[int, list[str]] = defaultdict(list)
    for load in sorted(end.dark_since):
        loads_in[network.loads[load].zone].append(load)
    area, live = faulted_area(network, end), feeds(network, end)
    groups: dict[DarkArea, list[int]] = defaultdict(list)
    flow = LinearFlow(linear, findings.best.end) if loads_in.keys() & scope.block_of.keys() else None
    for zone in sorted(loads_in.keys() | (area - live.keys())):
        if zone in area:
            reason = DarkArea(zones=(), kw=0, cause="faulted", why="in the faulted area")
        elif zone in scope.barred:
            reason = DarkArea(zones=(), kw=0, cause="barred", why=f"it {scope.barred[zone]}")
        elif flow is None or zone not in scope.block_of:
            reason = DarkArea(
                zones=(), kw=0, cause="no-path", why=_why_no_path(network, end, zone, scope.barred.keys())
            )
        else:
            reason = _why_left(
                linear, verifier, findings, flow, zone, sum(map(objective.of, loads_in[zone])) / objective.operation
            )
        groups[reason].append(zone)
    return [
        reason.model_copy(
            update={
                "zones": tuple(network.zones[zone].name for zone in zones),
                "kw": round(sum(end.normal_kw(network, load) for zone in zones for load in loads_in[zone]), 1),
            }
        )
        for reason, zones in groups.items()
    ]


def _why_no_path(network: Network, end: Snapshot, zone: int, barred: Collection[int]) -> str:
    live = feeds(network, end)
    dark = spread(network, [zone], lambda switch: not any(side in live or side in barred for side in switch.zones))
    ways = {
        name
        for member in dark
        for name in network.zones[member].switches
        if network.switches[name].across(member) in live
    }
    ways.update(name for name, former in network.formers.items() if former.zone in dark)
    for device in sorted(ways):
        if reason := end.why_inoperable(network, device):
            return f"{device} would reach it, but {reason}"
    return "no usable tie or grid-forming unit reaches it"


def _why_left(
    linear: LinearNetwork, verifier: Verifier, findings: Findings, flow: LinearFlow, zone: int, operations_worth: float
) -> DarkArea:
    """For a zone that a source could reach."""
    network, end = linear.network, findings.best.end
    live = feeds(network, end)

    def is_usable(switch: Switch) -> bool:
        return all(side in findings.scope.block_of for side in switch.zones) and not all(
            side in live for side in switch.zones
        )

    nearby = [linear.bus[network.zones[near].name] for near in spread(network, [zone], is_usable) if near in live]
    margins = {}
    for limit in findings.limits:
        is_dark = not np.isfinite(findings.best.reading.stress[limit])
        if is_dark or flow.forest.path_sums(flow.gradient(limit).weights)[nearby].real.max(initial=0.0) > 0:
            margins[limit] = 1.0 if is_dark else verifier.allowed[limit] - findings.best.reading.stress[limit]
    if margins:
        nearest = linear.table.limits[min(margins, key=margins.__getitem__)]
        return DarkArea(zones=(), kw=0, cause="limit", why=f"supplying it would cause {nearest}", limit=nearest.place)
    if findings.failures:
        return DarkArea(zones=(), kw=0, cause="limit", why=f"no safe way was found ({findings.failures[-1]})")
    if findings.cut_short:
        return DarkArea(zones=(), kw=0, cause="time-limit", why="solve_limit_s ended the search")
    if operations_worth <= _OPERATIONS_TO_RESTORE:
        return DarkArea(zones=(), kw=0, cause="not-worth-it", why="it is worth less than the operations that it needs")
    return DarkArea(
        zones=(), kw=0, cause="no-path", why="no tie with enough phases, or unit with enough energy, reaches it"
    )


def warnings(verifier: Verifier, findings: Findings) -> Iterator[str]:
    """Rule 4: what the final state would break once generation returns, and the normal ratings that it exceeds."""
    network, table, best = verifier.network, verifier.table, findings.best
    live = feeds(network, best.end)
    returning = {
        name
        for name in best.end.generation_off
        if network.ders[name].normally_closed and network.ders[name].zone in live
    }
    if returning - best.end.running:
        state = replace(best.end, now_s=best.end.now_s + SETTLED_S, generation_off=best.end.generation_off - returning)
        verifier.flow.restore(best.controls)
        if complaint := verifier.complaint(verifier.solve(state)):
            yield f"once the tripped generation returns: {complaint}"
    to_normal = np.array([branch.limit_amps / (branch.normal_amps or np.inf) for branch in table.branches])
    loading = (best.reading.stress[table.overloads] + 1).clip(min=0) * to_normal
    usual = (verifier.flow.normal_reading.stress[table.overloads] + 1).clip(min=0) * to_normal
    over = np.flatnonzero(loading > np.maximum(1.0, usual + 0.01))
    if over.size:
        worst = int(over[loading[over].argmax()])
        others = f", and {over.size - 1} more exceed theirs" if over.size > 1 else ""
        yield f"{table.branches[worst].name} ends at {loading[worst]:.0%} of its normal rating{others}"


def left_abnormal(network: Network, end: Snapshot) -> Iterator[str]:
    """What a return to normal could not put back."""
    switched = (name for name in end.positions if name in network.switches or name in network.loads)
    moved = [
        name for name in switched if (end.position(network, name) == "closed") != end.is_usually_closed(network, name)
    ]
    for device in sorted({*moved, *end.running, *end.commanded}):
        reason = end.why_inoperable(network, device) or "cannot be put back safely now"
        yield f"{device} stays out of its normal state: it {reason}"
