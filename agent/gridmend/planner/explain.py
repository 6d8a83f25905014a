"""What an operator should know about a plan's final state."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gridmend.grid.plan import Outlook
from gridmend.grid.snapshot import Position, Snapshot
from gridmend.grid.topology import feeds, rerouted_zones
from gridmend.planner.protection.findings import protection_warnings
from gridmend.planner.stage2.sequence import Outcome
from gridmend.planner.verify.trial import Failure
from gridmend.planner.verify.verifier import SETTLED_S, Verifier


def warnings(verifier: Verifier, best: Outcome) -> Iterator[str]:
    """Rule 4: what the final state would break once generation returns, and the normal ratings that it exceeds."""
    network, table = verifier.network, verifier.table
    live = feeds(network, best.end)
    yield from (mesh.caution for mesh in network.meshes if any(map(best.end.positions.get, mesh.switches)))
    yield from protection_warnings(network, verifier.start, best.end)
    yield from best.breaks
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
    usual = (verifier.whole.normal_reading.stress[table.overloads] + 1).clip(min=0) * to_normal
    over = np.flatnonzero(loading > np.maximum(1.0, usual + 0.01))
    if over.size:
        worst = int(over[loading[over].argmax()])
        others = f", and {over.size - 1} more exceed theirs" if over.size > 1 else ""
        yield f"{table.branches[worst].name} ends at {loading[worst]:.0%} of its normal rating{others}"


def left_abnormal(verifier: Verifier, end: Snapshot, failures: Sequence[Failure]) -> Iterator[str]:
    """What a return to normal could not put back. `failures` are those of the ways back that were tried."""
    network = verifier.network
    switched = (name for name in end.positions if name in network.switches or name in network.loads)
    moved = [
        name for name in switched if (end.position(network, name) == "closed") != end.is_usually_closed(network, name)
    ]
    for device in sorted({*moved, *end.running, *end.commanded}):
        reason = end.why_inoperable(network, device) or "cannot be put back safely now"
        yield f"{device} stays out of its normal state: it {reason}"
    if moved and not (end.faults or end.lost_sources) and (complaint := _against_normal(verifier, end, moved)):
        yield complaint
    elif moved and failures:
        yield f"a way back was tried and is not safe ({failures[0]})"
    for relay in network.grouped:
        if (usual := end.usual_group(network, relay)) != end.group(network, relay):
            reason = end.why_inoperable(network, relay) or _against_the_group(verifier, end, relay, usual)
            yield f"{relay} does not go back to setting group {usual}: it {reason}"


def _against_normal(verifier: Verifier, end: Snapshot, moved: list[str]) -> str | None:
    """What is wrong with the state that a whole return would reach, once cold load has decayed."""
    network = verifier.network
    usual: dict[str, Position] = {name: "closed" if end.is_usually_closed(network, name) else "open" for name in moved}
    normal = replace(end, positions={**end.positions, **usual}, running=frozenset(), dark_since={}, pickups={})
    if complaint := verifier.complaint(verifier.probe(normal)):
        return f"at the present load, the normal state would break a limit: {complaint}"
    ders = {der for zone in rerouted_zones(network, end, normal) for der in network.zones[zone].ders}
    tripping = sorted(der for der in ders - end.generation_off if network.ders[der].normally_closed)
    broken = replace(normal, generation_off=end.generation_off.union(tripping))
    if tripping and (complaint := verifier.complaint(verifier.probe(broken))):
        kw = sum(network.ders[der].kw for der in tripping)
        return f"going back with a break would trip {kw:,.0f} kW of generation, and so break a limit: {complaint}"
    return None


def _against_the_group(verifier: Verifier, end: Snapshot, relay: str, group: int) -> str:
    reading = verifier.probe(replace(end, groups={**end.groups, relay: group}), may_regroup=False)
    complaint = verifier.complaint(reading)
    return f"would not suit this state in that group ({complaint})" if complaint else "cannot be put back safely now"


def not_lasting(outlook: Outlook) -> str:
    if outlook.until is None:
        return f"the final state would not last through the day: {outlook.why}"
    return f"the final state holds only until {outlook.until:%H:%M}: {outlook.why}"
