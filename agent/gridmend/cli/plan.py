"""`gridmend plan`."""

from datetime import datetime, time
from pathlib import Path
from typing import Annotated

import typer

from gridmend.cli.broker_options import takes_broker
from gridmend.cli.starting_state import Closed, Live, Opened, Saved, Tagged, agents_state, with_changes
from gridmend.files.errors import InputError
from gridmend.grid.consequences import labelled
from gridmend.grid.network import Network
from gridmend.grid.transitions import at_time_of_day, just_tripped
from gridmend.reports.switching_order import switching_order
from gridmend.service.broker import Broker


@takes_broker
def plan(
    site: Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")],
    fault: Annotated[list[str], typer.Option(metavar="ELEMENT", help="A faulted element; repeat for more.")],
    tripped: Annotated[
        list[str] | None,
        typer.Option(metavar="DEVICE", help="What tripped; repeat for more. Default: the protection above each fault."),
    ] = None,
    outage_s: Annotated[float, typer.Option(min=0, help="Seconds since the trip, for cold load.")] = 0.0,
    at: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="The site's local time, as 15:00 or 2026-07-01T15:00, for its load profile."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the plan as JSON.")] = False,
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write an HTML report.")] = None,
    live: Live = False,
    saved: Saved = None,
    opened: Opened = None,
    closed: Closed = None,
    tagged: Tagged = None,
    broker: Broker | None = None,
) -> None:
    """Print a verified switching order for a fault."""
    from gridmend.planner import Planner

    planner = Planner.open(site)
    network = planner.network
    start, in_words = with_changes(network, agents_state(network, live, broker, saved), opened, closed, tagged)
    snapshot = just_tripped(network, fault, tripped or (), outage_s, start)
    snapshot = snapshot if at is None else at_time_of_day(network, snapshot, _local_time(network, at))
    found = labelled(network, planner.plan_with_crew(snapshot).model_copy(update={"begins": in_words}))
    order = switching_order(found, issued=datetime.now(network.site.local_time))
    print(found.model_dump_json(indent=2, exclude_none=True) if as_json else order)
    if report:
        from gridmend.replay.incident import incident_from_plan
        from gridmend.reports.incident_report import write_incident_report

        write_incident_report(report, network, [incident_from_plan(network, snapshot, found, start)])


def _local_time(network: Network, typed: str) -> datetime:
    zone, text = network.site.local_time, typed.strip()
    try:
        if len(text.partition(":")[0]) <= 2:
            return datetime.combine(
                datetime.now(zone), time.fromisoformat(text.zfill(5) if ":" in text else text), zone
            )
        found = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"--at {typed!r} is not a time. Write 15:00, or 2026-07-01T15:00.") from None
    return found if found.tzinfo else found.replace(tzinfo=zone)
