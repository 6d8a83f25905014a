"""`gridmend study`."""

import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

from gridmend.cli.broker_options import takes_broker
from gridmend.cli.starting_state import Closed, Live, Opened, Saved, Tagged, agents_state, with_changes
from gridmend.dss.loading.reader import load_site
from gridmend.files.errors import InputError
from gridmend.files.text import printable
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.reports.study_report import write_study_report
from gridmend.reports.study_text import study_table, write_orders
from gridmend.service.broker import Broker
from gridmend.study.cluster import plan_on_cluster
from gridmend.study.contingencies import contingencies
from gridmend.study.job import Job
from gridmend.study.ledger import Ledger, default_state_dir
from gridmend.study.results import Case, Study
from gridmend.study.runner import Planning, StudyRun
from gridmend.study.spreadsheet import write_csv
from gridmend.study.workers import plan_locally

A_CASE_FAILED = 1
INTERRUPTED = 130
MAX_LOAD_LEVEL = 10.0
PROGRESS_LINES = 20


def _file(flag: str, what: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(flag, metavar="FILE", help=f"Also write {what}.")
    return option


@takes_broker
def study(
    site: Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")],
    depth: Annotated[int, typer.Option(min=1, max=2, help="1: a fault in every zone. 2: in every pair.")] = 1,
    load_level: Annotated[float | None, typer.Option(help="A multiple of the model's load, such as 0.7.")] = None,
    outage_s: Annotated[float, typer.Option(help="How long before each plan its trip was.")] = 0.0,
    zone: Annotated[
        list[str] | None, typer.Option(metavar="PATTERN", help="Only cases with a fault in such a zone. Repeatable.")
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print JSON, with every plan, instead of the table.")] = False,
    csv: Annotated[Path | None, _file("--csv", "the table for a spreadsheet")] = None,
    report: Annotated[Path | None, _file("--report", "a self-contained HTML report")] = None,
    orders: Annotated[Path | None, _file("--orders", "the switching orders as text, a page each")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Keep the cases that an earlier run finished.")] = False,
    state_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep finished cases here, also after the study ends.")
    ] = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Local processes. Default: one a core.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    live: Live = False,
    saved: Saved = None,
    opened: Opened = None,
    closed: Closed = None,
    tagged: Tagged = None,
    broker: Broker | None = None,
) -> None:
    """Plan for a fault in every zone.

    It shows what stays dark, and why. Exits with 1 if a case could not be planned. The others are written all the same.
    """
    _require_sensible(1.0 if load_level is None else load_level, outage_s)
    if scheduler and workers:
        raise InputError("--workers counts local processes, so it does not go with --scheduler.")
    network, _ = load_site(site)
    _require_writable(
        [path for path in (csv, report, orders) if path], inputs=[site, network.site.model, saved or site]
    )
    start, in_words = with_changes(network, agents_state(network, live, broker, saved), opened, closed, tagged)
    if load_level:  # it takes the place of the measured load, and of its time of day
        start = replace(start, load_scale={}, loading_basis="model", epoch_s=None)
    job = Job.pack(network.site, load_level or 1.0, outage_s, start)
    ledger = Ledger(state_dir or default_state_dir(), job)
    run = StudyRun(job, contingencies(network, depth, zone or (), start), ledger)
    if resume:
        run.resume()
        _say(f"Resuming with {run.done:,} of {run.total:,} cases done." if run.done else "Nothing to resume.")
    _finish(run, partial(plan_on_cluster, scheduler=scheduler) if scheduler else partial(plan_locally, workers=workers))
    result = run.result(network, depth, in_words)
    print(result.model_dump_json(indent=2) if json else study_table(result))
    _write(network, result, start, csv=csv, report=report, orders=orders)
    if result.failed:
        _say(f"{len(result.failed):,} of {run.total:,} cases failed. --resume tries only those again.")
        raise typer.Exit(A_CASE_FAILED)
    if not state_dir:
        run.forget()


def _require_sensible(load_level: float, outage_s: float) -> None:
    if not 0 < load_level <= MAX_LOAD_LEVEL:
        raise InputError(f"--load-level must be above 0 and at most {MAX_LOAD_LEVEL:g}. Write 0.7 for 70%.")
    if not 0 <= outage_s < math.inf:
        raise InputError("--outage-s must be 0 or more.")


def _require_writable(outputs: list[Path], inputs: list[Path]) -> None:
    """Before the work, rather than after it."""
    taken = {path.resolve() for path in inputs}
    for path in outputs:
        if path.resolve() in taken:
            raise InputError(f"{path} is already in use as the site, its model or another output.")
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"{path} cannot be written. Name a file in a folder that exists and may be written to.")
        taken.add(path.resolve())


def _finish(run: StudyRun, planning: Planning) -> None:
    try:
        with _progress(run) as on_case:
            run.finish(planning, on_case)
    except (KeyboardInterrupt, InputError) as stop:
        if run.done:
            _say(f"Stopped after {run.done:,} of {run.total:,} cases. Add --resume to go on from there.")
        if isinstance(stop, InputError):
            raise
        raise typer.Exit(INTERRUPTED) from None


@contextmanager
def _progress(run: StudyRun) -> Iterator[Callable[[Case], None]]:
    """A bar on a terminal, and a few plain lines in a log."""
    console = Console(stderr=True)
    columns = (BarColumn(), MofNCompleteColumn(), "cases", TimeElapsedColumn(), TimeRemainingColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("", total=run.total, completed=run.done)

        def on_case(case: Case) -> None:
            bar.advance(task)
            if case.error:
                _say(f"Zone {case.name} failed: {case.error}")
            if bar.disable and (run.done == run.total or run.done % math.ceil(run.total / PROGRESS_LINES) == 0):
                _say(f"{run.done:,} of {run.total:,} cases")

        yield on_case


def _write(
    network: Network, result: Study, start: Snapshot, *, csv: Path | None, report: Path | None, orders: Path | None
) -> None:
    try:
        if csv:
            write_csv(csv, result)
        if report:
            write_study_report(report, network, result, start)
        if orders:
            write_orders(orders, result, datetime.now(network.site.local_time))
    except OSError as error:
        raise InputError(f"a result cannot be written: {error}. With --resume nothing is planned again.") from error


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)
