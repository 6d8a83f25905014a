"""The live parts of the console's page, as HTML."""

from dataclasses import replace
from typing import NamedTuple

from gridmend.console.alarms import listed_alarms, other_events
from gridmend.console.approval import approvable_plan, approvals, plan_progress
from gridmend.console.curve import restored_load_chart
from gridmend.console.devices import details
from gridmend.console.watch import View
from gridmend.grid.laterals import laterals
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import after_steps
from gridmend.messages.outbound import ReadinessReport
from gridmend.messages.snapshots import snapshot_of, strangers_in
from gridmend.reports.diagram.heat import heat_bounds, shade
from gridmend.reports.diagram.scene import Diagram, Stroke
from gridmend.reports.pages import Templates


class Choices(NamedTuple):
    """What one page has chosen to look at."""

    showing: str = "now"  # or "plan" for the state after it, or "readiness"
    through_step: int | None = None  # with "plan"
    device: str | None = None
    can_strike: bool = False


class Panels:
    """Renders a view for one layout."""

    def __init__(self, diagram: Diagram) -> None:
        self.diagram, self._network = diagram, diagram.network
        self.render = Templates(diagram.network.names, __package__).render
        self._drawn: dict[str, tuple[object, dict[str, str]]] = {}  # by what is showing

    def of(self, view: View, now_s: float, choices: Choices) -> dict[str, str]:
        """The HTML for each element of the page, by its id."""
        network, state, doubt = self._network, view.state, view.doubt(now_s)
        snapshot, alarms = snapshot_of(network, state) if state else Snapshot(), listed_alarms(view)
        common = {"view": view, "state": state, "plan": view.plan, "trusted": not doubt, "place": self.place}
        chosen = choices.device if choices.device in network.elements else None
        shows_readiness = choices.showing == "readiness" and not (state and state.plan_id)
        values: dict[str, tuple[str, dict[str, object]]] = {
            "banner": ("banner", {"doubt": doubt, "strangers": strangers_in(network, state) if state else []}),
            "status": ("status", {}),
            "plan": ("readiness", {}) if shows_readiness else ("plan", {"progress": plan_progress(view)}),
            "actions": ("actions", {"approvable": approvable_plan(view), "approvals": approvals(network, view)}),
            "curve": ("curve", {"chart": restored_load_chart(view, now_s)}),
            "alarms": ("alarms", {"alarms": alarms}),
            "events": ("events", {"events": other_events(view, alarms)}),
            "device": (
                "device",
                {
                    "device": state and chosen and details(network, view, state, snapshot, chosen),
                    "can_strike": choices.can_strike,
                },
            ),
        }
        panels = {name: self.render(f"panels/{page}.html", **common, **own) for name, (page, own) in values.items()}
        return panels | self._map(view, snapshot, choices)

    def place(self, element: str) -> str:
        return str(self.diagram.layout.locate(self._network, element)) if element in self._network.elements else ""

    def _map(self, view: View, snapshot: Snapshot, choices: Choices) -> dict[str, str]:
        """The diagram is the costly part, and changes least."""
        progress, snapshot = plan_progress(view), replace(snapshot, epoch_s=None)
        steps = view.plan.steps[progress.done : choices.through_step] if view.plan and progress.current else ()
        steps = steps if all(step.device in self._network.elements for step in steps) else ()
        readiness = view.readiness if choices.showing == "readiness" else None
        showing = "plan" if choices.showing == "plan" and steps else "readiness" if readiness else "now"
        subject = snapshot, steps, readiness and readiness.faults
        if self._drawn.get(showing, (None,))[0] != subject:
            if showing == "plan":
                scene = self.diagram.scene(after_steps(self._network, snapshot, steps))
            else:
                scene = self.diagram.scene(snapshot, steps[0].device if steps else None)
            bounds_kw = heat_bounds(fault.dark_kw for fault in readiness.faults) if readiness else []
            if readiness:
                scene = replace(scene, strokes=self._shaded(scene.strokes, readiness, bounds_kw))
            shown = {"layout": self.diagram.layout, "scene": scene, "showing": showing, "bounds_kw": bounds_kw}
            shown["last_step"] = progress.done + len(steps)
            self._drawn[showing] = subject, {it: self.render(f"panels/{it}.html", **shown) for it in ("drawing", "key")}
        return self._drawn[showing][1]

    def _shaded(
        self, strokes: tuple[Stroke, ...], readiness: ReadinessReport, bounds_kw: list[float]
    ) -> tuple[Stroke, ...]:
        """What is dark or faulted now stays so."""
        network, faults = self._network, {fault.zone: fault for fault in readiness.faults}

        def shaded(zone: int, stroke: Stroke) -> Stroke:
            name = network.zones[zone].name
            if stroke.look in ("dark", "faulted", "uncertain", "idle"):
                return stroke
            if fault := faults.get(name):
                return Stroke(
                    shade(bounds_kw, fault.dark_kw), f"Zone {name}: a fault would leave {fault.dark_kw:,.0f} kW dark"
                )
            is_lateral = zone in laterals(network).host_of
            return Stroke(
                "idle", f"Zone {name}: {'its fuse needs no plan' if is_lateral else 'no plan is prepared yet'}"
            )

        return tuple(shaded(zone, stroke) for zone, stroke in enumerate(strokes))
