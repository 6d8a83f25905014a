"""The live parts of the console's page, as HTML."""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

from gridmend.console.watch import View
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.messages.outbound import State
from gridmend.reports.chart import Chart, Series, load_chart
from gridmend.reports.diagram.scene import Diagram
from gridmend.reports.pages import Templates

TAIL_S = 30  # how long the curve runs on after the last change

render = Templates(__package__).render


class Progress(NamedTuple):
    done: int  # steps that are known to have been made
    current: int | None  # the step that is under way or comes next, from 1


class Panels:
    """Renders a view for one layout."""

    def __init__(self, diagram: Diagram) -> None:
        self.diagram = diagram
        self._drawn: tuple[object, dict[str, str]] = (None, {})

    def of(self, view: View, now_s: float) -> dict[str, str]:
        """The HTML for each element of the page, by its id."""
        network, state, plan = self.diagram.network, view.state, view.plan
        progress, doubt = plan_progress(view), view.doubt(now_s)
        next_device = plan.steps[progress.current - 1].device if plan and progress.current else None
        strangers = sorted(_named_in(state) - network.elements.keys()) if state else []
        return {
            "banner": render("panels/banner.html", doubt=doubt, strangers=strangers, standby=view.standby),
            "status": render("panels/status.html", state=state, standby=not doubt and view.standby, place=self._place),
            "plan": render("panels/plan.html", state=state, plan=plan, progress=progress, place=self._place),
            "actions": render("panels/actions.html", view=view, trusted=not doubt, approvable=approvable_plan(view)),
            "curve": render("panels/curve.html", chart=restored_load_chart(view, now_s)),
            "alarms": render("panels/alarms.html", state=state, notices=view.notices, trusted=not doubt),
            **self._drawing(_snapshot(network, state), next_device if next_device in network.elements else None),
        }

    def _place(self, element: str) -> str:
        network = self.diagram.network
        return str(self.diagram.layout.locate(network, element)) if element in network.elements else ""

    def _drawing(self, snapshot: Snapshot, next_device: str | None) -> dict[str, str]:
        """The diagram is the costly part, and changes least."""
        subject, parts = self._drawn
        if subject != (snapshot, next_device):
            scene = self.diagram.scene(snapshot, next_device)
            parts = {
                part: render(f"panels/{part}.html", layout=self.diagram.layout, scene=scene)
                for part in ("drawing", "key")
            }
            self._drawn = ((snapshot, next_device), parts)
        return parts


def plan_progress(view: View) -> Progress:
    state, plan = view.state, view.plan
    if plan and plan.status == "completed":
        return Progress(len(plan.steps), None)
    if plan and state and state.plan_id == plan.plan_id and state.step and 1 <= state.step <= len(plan.steps):
        return Progress(state.step - 1, state.step)
    return Progress(0, None)


def approvable_plan(view: View) -> str | None:
    """The id of the plan on show, if it is also the one that the agent waits to have approved."""
    state, plan = view.state, view.plan
    return plan.plan_id if plan and state and plan.status == "proposed" and state.plan_id == plan.plan_id else None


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


def _named_in(state: State) -> set[str]:
    return {*state.positions, *state.running, *state.lost_sources, *state.faults, *state.tagged, *state.blocked}


def _snapshot(network: Network, state: State | None) -> Snapshot:
    """As much of the agent's state as this model can show."""
    if state is None:
        return Snapshot()

    def known(names: Iterable[str]) -> frozenset[str]:
        return frozenset(network.elements.keys() & names)

    return Snapshot(
        positions={name: state.positions[name] for name in known(state.positions)},
        running=frozenset(network.ders.keys() & state.running),
        lost_sources=known(state.lost_sources),
        faults=known(state.faults),
        tagged=known(state.tagged),
        blocked={name: state.blocked[name] for name in known(state.blocked)},
    )
