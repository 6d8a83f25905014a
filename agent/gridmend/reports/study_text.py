"""A study as plain text: its table, and its switching orders for printing."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path

from gridmend.files.text import printable
from gridmend.grid.names import Names, renamed
from gridmend.reports.plan_words import load_in_words
from gridmend.reports.switching_order import switching_order
from gridmend.study.results import Case, Estimate, Study

TABLE_ROWS = 200
_IF_ANY = ("Reach", "Crew kW")  # columns that are left out while they are empty


def study_table(study: Study) -> str:
    return printable("\n".join(_table_lines(study)))


def _title(study: Study) -> str:
    kind = "single faults" if study.depth == 1 else "pairs of faults"
    after = f", {study.outage_s:g} s after the trip" if study.outage_s else ""
    return f"{study.site}: {len(study.cases):,} {kind} at {study.load_in_words}{after}"


def _table_lines(study: Study) -> Iterator[str]:
    planned = [case for case in study.cases if case.plan]
    limited = sum(bool(case.limited_by) for case in planned)
    yield _title(study)
    if begins := study.begins:
        yield f"It begins from {renamed(begins.state, study.names)}."
        yield f"Dark before any fault: {load_in_words(begins.dark_kw, begins.dark_customers)}."
    yield (
        f"{len(planned) - limited:,} restore all load outside the faulted area, {limited:,} leave some of it dark,"
        f" {len(study.failed):,} failed."
    )
    yield ""
    header = (
        "Zone",
        "Fault",
        "Outage kW",
        "Restored kW",
        "Dark kW",
        "Dark customers",
        "Faulted kW",
        "Steps",
        "Reach",
        "Crew kW",
        "Limited by",
    )
    rows = [header, *map(_row, study.cases[:TABLE_ROWS])]
    shown = [at for at, title in enumerate(header) if title not in _IF_ANY or any(row[at] != "-" for row in rows[1:])]
    yield from _columns([[row[at] for at in shown] for row in rows], range(2, len(shown) - 1), study.names)
    if len(study.cases) > TABLE_ROWS:
        yield f"... and {len(study.cases) - TABLE_ROWS:,} with less dark load, which --csv and --json list."
    if study.resources:
        rows = [(r.name, r.kind, f"{r.cases:,}", f"{r.total_kw:,.0f}", f"{r.peak_kw:,.0f}") for r in study.resources]
        yield ""
        yield from _columns([("Relied on", "Kind", "Cases", "Total kW", "Peak kW"), *rows], range(2, 5), study.names)
    if candidates := study.worth_automating:
        rows = [(it.name, f"{it.cases:,}", f"{it.gain_kw:,.0f}", " ".join(it.together_with)) for it in candidates]
        yield ""
        yield from _columns(
            [("Worth automating", "Cases", "Gain kW", "Together with"), *rows], range(1, 3), study.names
        )
    yield from _reliability_lines(study.reliability) if study.reliability else ()


def _reliability_lines(estimate: Estimate) -> Iterator[str]:
    pairs = ("Without the agent", estimate.without_agent), ("With the agent", estimate.with_agent)
    rows = [(title, f"{it.saidi_minutes:,.1f}", f"{it.saifi:.3f}") for title, it in pairs]
    yield ""
    yield from _columns([("Estimate for a year", "SAIDI, minutes", "SAIFI"), *rows], range(1, 3), {})
    yield f"That is for {estimate.faults_per_year:,.2f} faults a year and {estimate.customers:,} customers."
    if estimate.lines_without_length:
        yield f"Warning: it leaves out {estimate.lines_without_length:,} lines whose length has no unit in the model."


def _row(case: Case) -> tuple[str, ...]:
    named = case.title, " ".join(case.faults)
    if not case.plan:
        return *named, *["-"] * 8, f"failed: {case.error}"
    powers = case.plan.outage_kw, case.plan.restored_kw, case.dark_kw, case.dark_customers, case.faulted_kw
    extras = "-" if case.reach is None else f"{case.reach:.2f}", f"{case.crew_kw:,.0f}" if case.crew_kw else "-"
    return *named, *(f"{kw:,.0f}" for kw in powers), str(len(case.plan.steps)), *extras, case.limited_by


def _columns(rows: Sequence[Sequence[str]], numeric: range, names: Names) -> Iterator[str]:
    rows = [[renamed(cell, names) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (cell.rjust(widths[n]) if n in numeric else cell.ljust(widths[n]) for n, cell in enumerate(row))
        yield "  ".join(cells).rstrip()


def write_orders(path: Path, study: Study, issued: datetime) -> None:
    """An index, then a page for each case. Each page says when it holds, since pages get separated."""
    cases = sorted(study.cases, key=lambda case: case.zones)
    rows = [(str(number), case.title, " ".join(case.faults)) for number, case in enumerate(cases, 1)]
    index = "\n".join(_columns([("Order", "Zone", "Fault"), *rows], range(1), study.names))
    with path.open("w", encoding="utf-8") as file:
        file.write(printable(f"Switching orders for {_title(study)}\n\n{index}\n"))
        for number, case in enumerate(cases, 1):
            file.write("\f" + printable(_page(number, case, study, issued)))


def _page(number: int, case: Case, study: Study, issued: datetime) -> str:
    order = switching_order(case.plan, issued=issued) if case.plan else f"There is no order: {case.error}"
    return (
        f"{study.site}, order {number}: a fault anywhere in zone {case.title}\n"
        f"Holds only from {renamed(study.state_in_words, study.names)}, at {study.load_in_words}"
        f" and begun {study.outage_s:g} s after the trip.\n\n{order}\n"
    )
