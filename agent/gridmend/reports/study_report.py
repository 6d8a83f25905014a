"""The HTML report of a contingency study."""

from collections import defaultdict
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from gridmend.grid.laterals import fused_kw, laterals
from gridmend.grid.network import Network
from gridmend.grid.plan import Plan
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import operate, trip
from gridmend.reports.diagram.heat import heat_bounds, shade
from gridmend.reports.diagram.scene import Diagram, Mark, Scene, Stroke
from gridmend.reports.pages import write_report
from gridmend.study.results import Case, Study

# Pairs of faults run to tens of thousands, which no browser or binder holds. Single faults are never left out.
MOST_PAIRS_LISTED = 2000
MOST_PAIRS_WITH_ORDERS = 200


class _Order(NamedTuple):
    """How the map looks once a case's plan has been carried out."""

    looks: list[str]  # by zone
    marks: list[Mark]  # only those that differ from the normal state's


class _Row(NamedTuple):
    case: Case
    zones: list[int]
    alike: list[int]
    order: _Order | None


class _Limit(NamedTuple):
    why: str
    cases: int
    total_kw: float


def write_study_report(path: Path, network: Network, study: Study, start: Snapshot | None = None) -> None:
    """Write one self-contained page, with a map and the switching orders."""
    diagram = Diagram.best(network)
    start = start or Snapshot()
    normal = diagram.scene(start)
    bounds_kw = heat_bounds(case.dark_kw for case in study.cases)
    write_report(
        path,
        "study_report.html",
        ["diagram.js", "study.js"],
        network,
        issued=datetime.now(network.site.local_time),
        layout=diagram.layout,
        study=study,
        planned=[case for case in study.cases if case.plan],
        limited=[case for case in study.cases if case.limited_by],
        normal=normal,
        heat=replace(normal, strokes=_heat(network, study, bounds_kw), trouble=()),
        bounds_kw=bounds_kw,
        rows=_rows(diagram, normal, study, start),
        limits=_limits(study),
        contents=_contents(network),
        bounds=_bounds(network),
    )


def _heat(network: Network, study: Study, bounds_kw: list[float]) -> tuple[Stroke, ...]:
    """Each zone, shaded by the worst case that has a fault in it."""
    worst = {zone: case for case in reversed(study.cases) for zone in case.zones}
    grouped, lateral_kw = {zone for case in study.cases for zone in case.alike}, fused_kw(network)
    strokes = []
    for number, zone in enumerate(network.zones):
        case = worst.get(zone.name)
        if zone.name in grouped:
            kw = lateral_kw[number] * study.load_level
            look, words = (
                shade(bounds_kw, kw),
                f"{kw:,.0f} kW stays dark after a fault behind its fuse",
            )
        elif case is None:
            look, words = "idle", "not studied"
        elif case.plan is None:
            look, words = "uncertain", f"no plan for {case.name}"
        else:
            look = shade(bounds_kw, case.dark_kw)
            words = f"{case.dark_kw:,.0f} kW stays dark after a fault in {case.name}"
        strokes.append(Stroke(look, f"Zone {zone.name}: {words}"))
    return tuple(strokes)


def _rows(diagram: Diagram, normal: Scene, study: Study, start: Snapshot) -> list[_Row]:
    numbers = {zone.name: number for number, zone in enumerate(diagram.network.zones)}
    rows, pairs = [], 0
    for case in study.cases:
        is_single = len(case.zones) == 1
        pairs += not is_single
        if is_single or pairs <= MOST_PAIRS_LISTED:
            plan = case.plan if is_single or pairs <= MOST_PAIRS_WITH_ORDERS else None
            order = _order(diagram, normal, plan, start) if plan else None
            rows.append(_Row(case, [numbers[zone] for zone in case.zones], [numbers[it] for it in case.alike], order))
    return rows


def _order(diagram: Diagram, normal: Scene, plan: Plan, start: Snapshot) -> _Order:
    network = diagram.network
    snapshot = trip(network, start, plan.faults, plan.tripped)
    for step in plan.steps:
        snapshot = operate(network, snapshot, step.device, step.action, step.value)
    scene, usual = diagram.scene(snapshot), set(normal.marks)
    changed = [mark for mark in scene.marks if mark not in usual]
    return _Order([stroke.look for stroke in scene.strokes], changed)


def _limits(study: Study) -> list[_Limit]:
    """What keeps load outside the faulted areas dark, over all cases, the most first."""
    kw_by_case: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for case in study.cases:
        for area in case.plan.dark if case.plan else ():
            if area.cause != "faulted" and area.kw > 0:
                kw_by_case[area.why][case.name] += area.kw
    limits = (_Limit(why, len(kw), sum(kw.values())) for why, kw in kw_by_case.items())
    return sorted(limits, key=lambda limit: -limit.total_kw)


def _bounds(network: Network) -> list[str]:
    """By zone, what bounds it. The fuses of its laterals are only counted."""
    fused, found = laterals(network), []
    for number, zone in enumerate(network.zones):
        named = [name for name in zone.switches if name not in fused.fuses or name == fused.fuse_of.get(number)]
        count = len(zone.switches) - len(named)
        found.append(", ".join([*named, *[f"{count:,} fuse{'s' * (count > 1)}"] * bool(count)]) or "no switch")
    return found


def _contents(network: Network) -> list[list[str]]:
    """By zone, the names by which a reader may look for it."""
    names = [[zone.name] for zone in network.zones]
    for name, branch in network.branches.items():
        if any(network.buses[bus].kv >= network.site.limits.min_kv for bus in branch.buses):
            for zone in network.zones_of(name):
                names[zone] += [name, network.names[name].lower()] if name in network.names else [name]
    return names
