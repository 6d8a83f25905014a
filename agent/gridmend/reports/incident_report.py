"""The HTML report of a replay or a plan."""

from collections.abc import Sequence
from datetime import datetime, tzinfo
from pathlib import Path
from typing import NamedTuple

from gridmend.grid.network import Network
from gridmend.replay.incident import Incident
from gridmend.reports.chart import Chart, Series, load_chart, step_chart
from gridmend.reports.diagram.scene import Diagram, Scene
from gridmend.reports.pages import write_report


class _Section(NamedTuple):
    incident: Incident
    before: Scene
    after: Scene
    load: Chart
    voltage: Chart | None
    loading: Chart | None


def write_incident_report(
    path: Path,
    network: Network,
    incidents: Sequence[Incident],
    differences: Sequence[str] = (),
    timezone: tzinfo | None = None,
) -> None:
    """Write one self-contained page. `differences` are where a replay departed from its journal."""
    diagram = Diagram.best(network)
    write_report(
        path,
        "incident_report.html",
        ["diagram.js"],
        network,
        timezone=timezone or network.site.local_time,
        issued=datetime.now(timezone or network.site.local_time),
        layout=diagram.layout,
        sections=[_section(diagram, incident) for incident in incidents],
        differences=differences,
    )


def _section(diagram: Diagram, incident: Incident) -> _Section:
    operations, samples = incident.operations, incident.samples
    load = [
        Series("Lost in the trip", "limit", [(0, incident.outage_kw), (incident.duration_s, incident.outage_kw)]),
        Series("Restored", "restored", [(sample.at_s, sample.restored_kw) for sample in samples]),
        Series("Drawn, with cold load", "demand", [(sample.at_s, sample.demand_kw) for sample in samples]),
    ]
    loadings = [None if operation.loading is None else 100 * operation.loading for operation in operations]
    return _Section(
        incident,
        diagram.scene(incident.before),
        diagram.scene(incident.after),
        load_chart(load, "the trip"),
        _readings([operation.voltage_min_pu for operation in operations], diagram.network.site.limits.voltage_min_pu),
        _readings(loadings, 100),
    )


def _readings(values: Sequence[float | None], limit: float) -> Chart | None:
    points = [(step, value) for step, value in enumerate(values, 1) if value is not None]
    if not points:
        return None
    limit_line = Series("Limit", "limit", [(0.5, limit), (len(values) + 0.5, limit)])
    return step_chart([limit_line, Series("AC power flow", "reading", points)], len(values))
