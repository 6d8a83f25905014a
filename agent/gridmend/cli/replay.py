"""`gridmend replay`"""

import json
import math
import sys
import time
from collections.abc import Iterator
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo, available_timezones

import typer

from gridmend.cli.broker_options import takes_broker
from gridmend.dss.loading.reader import load_site
from gridmend.files.errors import InputError, suggestion
from gridmend.files.spelling import DateOrder, DecimalMark, Spelling
from gridmend.files.text import printable
from gridmend.grid.names import renamed
from gridmend.grid.network import Network
from gridmend.replay import Replay
from gridmend.replay import replay as run_replay
from gridmend.replay.incident import Incident
from gridmend.replay.logs.reader import open_log
from gridmend.replay.publish import publish_log
from gridmend.service.broker import Broker
from gridmend.service.link import Link

DIFFERS = 1
LISTED_DIFFERENCES = 20
PROGRESS_EVERY_S = 5.0


@takes_broker
def replay(
    context: typer.Context,
    site: Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")],
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A capture, a CSV or .xlsx table, or a journal.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a self-contained HTML report.")] = None,
    approve: Annotated[
        bool, typer.Option(help="Approve an advisory site's plans, unless the log answers them.")
    ] = True,
    check: Annotated[bool, typer.Option("--check", help="Exit with 1 if a decision differs from the log's.")] = False,
    timezone: Annotated[
        str | None, typer.Option(metavar="NAME", help="For a table's times, and for clock times. Default: the site's.")
    ] = None,
    date_order: Annotated[DateOrder | None, typer.Option(help="For CSV dates such as 03/04/2026.")] = None,
    decimal_mark: Annotated[DecimalMark | None, typer.Option(help="For CSV numbers such as 1,234.")] = None,
    speed: Annotated[float, typer.Option(metavar="N", help="With --broker: how many times faster than life.")] = 1,
    max_wait_s: Annotated[float, typer.Option(metavar="N", min=0, help="With --broker: the longest pause.")] = 60,
    broker: Broker | None = None,
) -> None:
    """Run a recorded log through the agent's decisions.

    With --broker, publish its field events there instead, stamped as new. An agent on that broker acts on them, so
    GRIDMEND_BROKER alone publishes nothing.
    """
    zone, source = _zone(timezone) if timezone else None, context.get_parameter_source("url")
    if broker and source and source.name == "COMMANDLINE":
        if report or check:
            raise InputError("--report and --check need a replay on the virtual clock. Leave out --broker.")
        network, _ = load_site(site)
        spelling = Spelling(zone or network.site.local_time, date_order, decimal_mark)
        _publish(network, log, spelling, broker, speed, max_wait_s, as_json)
        return
    if speed != 1:
        raise InputError("--speed needs --broker. Without one, a replay runs as fast as it can plan.")
    if report and report.exists() and any(given.exists() and report.samefile(given) for given in (site, log)):
        raise InputError(f"the report would overwrite {report}. Name another file.")
    found = run_replay(
        site,
        log,
        approve=approve,
        timezone=zone,
        date_order=date_order,
        decimal_mark=decimal_mark,
        progress=_Progress(),
    )
    zone = zone or found.network.site.local_time
    _warn_of_skips(log, found.skipped, found.skipped_lines)
    lines = (_one_line(renamed(line, found.network.names)) for line in _summary(found, zone))
    print(json.dumps(found.summary(), indent=2) if as_json else "\n".join(lines))
    if report:
        from gridmend.reports.incident_report import write_incident_report

        write_incident_report(report, found.network, found.incidents, found.differences or (), zone)
    if check and found.differences:
        raise typer.Exit(DIFFERS)


class _Progress:
    """A line every few seconds, so a short log gets none."""

    def __init__(self) -> None:
        self._due_s = time.monotonic() + PROGRESS_EVERY_S

    def __call__(self, text: str) -> None:
        if time.monotonic() >= self._due_s:
            self._due_s = time.monotonic() + PROGRESS_EVERY_S
            print(f"gridmend: {text}", file=sys.stderr, flush=True)


def _zone(name: str) -> tzinfo:
    if name.upper() == "UTC":
        return UTC
    known = {zone.lower(): zone for zone in available_timezones()}
    if name.lower() not in known:
        raise InputError(
            f"there is no time zone {name!r}.{suggestion(name, known.values()) or ' Name one like Europe/Paris.'}"
        )
    return ZoneInfo(known[name.lower()])


def _publish(
    network: Network, log: Path, spelling: Spelling, broker: Broker, speed: float, max_wait_s: float, as_json: bool
) -> None:
    if not 0 < speed < math.inf:
        raise InputError("--speed must be a number above 0.")
    opened = open_log(log, network, spelling, _Progress())
    with Link(broker, "replay") as link:
        count = publish_log(opened, network.name, link, speed, max_wait_s)
    _warn_of_skips(log, opened.skips.count, tuple(opened.skips.first))
    summary = {"site": network.name, "published": count, "skipped": opened.skips.count}
    print(json.dumps(summary) if as_json else f"Published {count:,} messages to {broker.url}.")


def _warn_of_skips(log: Path, count: int, first: tuple[str, ...]) -> None:
    for cause in first:
        print(_one_line(f"gridmend: skipped {log}, {cause}"), file=sys.stderr)
    if count > len(first):
        print(f"gridmend: and {count - len(first):,} more lines", file=sys.stderr)


def _one_line(text: str) -> str:
    return printable(text).replace("\n", "\\n")


def _summary(found: Replay, zone: tzinfo) -> Iterator[str]:
    for number, incident in enumerate(found.incidents, 1):
        yield f"Incident {number}, {incident.clock(0, zone):%Y-%m-%d %H:%M:%S %Z}"
        yield from _incident_lines(incident, zone)
        yield ""
    counts = [(found.events, "event"), (len(found.incidents), "incident"), (len(found.commands), "command")]
    counts += [(found.skipped, "skipped line")] * bool(found.skipped)
    yield f"{found.network.name}: " + ", ".join(f"{count:,} {noun}{'s' * (count != 1)}" for count, noun in counts) + "."
    if found.waiting:
        yield f"At the end the agent is waiting: {found.waiting}."
    if found.differences:
        yield f"Differences from the recorded decisions: {len(found.differences):,}"
        yield from (f"  {difference}" for difference in found.differences[:LISTED_DIFFERENCES])
    elif found.differences is not None:
        yield "The decisions are the same as those recorded."


def _incident_lines(incident: Incident, zone: tzinfo) -> Iterator[str]:
    for entry in incident.timeline:
        yield f"{incident.clock(entry.at_s, zone):%H:%M:%S}{entry.at_s:9.1f} s  {entry.kind:<8}  {entry.text}"
    yield ""
    rows = [(f"restored in {stone.within_s} s", stone.restored_kw, stone.customers) for stone in incident.milestones]
    for label, kw, customers in (
        ("interrupted", incident.outage_kw, incident.outage_customers),
        *rows,
        ("restored in all", incident.restored_kw, incident.restored_customers),
        ("dark at the end", incident.still_dark_kw, incident.still_dark_customers),
    ):
        yield f"  {label:<18}{kw:9,.0f} kW {customers:8,} customers"
    yield f"  {incident.customer_minutes_lost:,.0f} customer minutes lost in {incident.duration_s / 60:,.0f} minutes"
