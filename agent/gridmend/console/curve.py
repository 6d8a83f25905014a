"""The chart of load restored over time."""

from itertools import pairwise

from gridmend.console.approval import plan_progress
from gridmend.console.watch import View
from gridmend.reports.chart import Chart, Series, load_chart

TAIL_S = 30  # how long the curve runs on after the last change


def restored_load_chart(view: View, now_s: float) -> Chart | None:
    history = view.history
    if not history.points:
        return None
    began_s, last = history.points[0].at_s, history.points[-1]
    planned = _still_planned(view, round(now_s))
    until_s = max(last.at_s, round(now_s) if planned else min(round(now_s), last.at_s + TAIL_S))
    end_s = max([until_s, began_s + TAIL_S, *(at_s + 1 for at_s, _ in planned)])
    series = [
        Series("Lost", "limit", _stairs([(point.at_s, point.lost_kw) for point in history.points], end_s)),
        Series("Restored", "restored", _stairs([(point.at_s, point.restored_kw) for point in history.points], until_s)),
        Series("Planned", "planned", _stairs([(until_s, last.restored_kw), *planned], end_s) if planned else []),
    ]
    return load_chart(
        [line._replace(points=[(at_s - began_s, kw) for at_s, kw in line.points]) for line in series],
        "the trip" if history.from_start else "the console joined",
    )


def _still_planned(view: View, now_s: float) -> list[tuple[float, float]]:
    """When each remaining step would be made if the plan went on now, and the load restored by then."""
    current = plan_progress(view).current
    if not (current and view.plan and view.state) or view.plan.kind != "restoration":
        return []
    steps, until = view.plan.steps[current - 1 :], view.state.waiting_until
    next_s = max(now_s, until.timestamp()) if until and not view.state.command_id else now_s
    return [(next_s + step.at_s - steps[0].at_s, view.history.banked_kw + step.restored_kw) for step in steps]


def _stairs(levels: list[tuple[float, float]], end_s: float) -> list[tuple[float, float]]:
    """Each level, held until the next."""
    spans = pairwise([*levels, (end_s, 0.0)])
    return [corner for (start_s, kw), (next_s, _) in spans for corner in ((start_s, kw), (next_s, kw))]
