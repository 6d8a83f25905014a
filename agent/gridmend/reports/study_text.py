"""A study as plain text: its table, and its switching orders for printing."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from gridmend.files.text import printable
from gridmend.reports.switching_order import switching_order
from gridmend.study.results import Case, Study

TABLE_ROWS = 200


def study_table(study: Study) -> str:
    return printable("\n".join(_table_lines(study)))


def _title(study: Study) -> str:
    kind = "single faults" if study.depth == 1 else "pairs of faults"
    after = f", {study.outage_s:g} s after the trip" if study.outage_s else ""
    return f"{study.site}: {len(study.cases):,} {kind} at {study.load_level:.0%} load{after}"


def _table_lines(study: Study) -> Iterator[str]:
    planned = [case for case in study.cases if case.plan]
    limited = sum(bool(case.limited_by) for case in planned)
    yield _title(study)
    yield (
        f"{len(planned) - limited:,} restore all load outside the faulted area, {limited:,} leave some of it dark,"
        f" {len(study.failed):,} failed."
    )
    yield ""
    header = ("Zone", "Fault", "Outage kW", "Restored kW", "Dark kW", "Faulted kW", "Steps", "Limited by")
    yield from _columns([header, *map(_row, study.cases[:TABLE_ROWS])], numeric=range(2, 7))
    if len(study.cases) > TABLE_ROWS:
        yield f"... and {len(study.cases) - TABLE_ROWS:,} with less dark load, which --csv and --json list."
    if study.resources:
        rows = [(r.name, r.kind, f"{r.cases:,}", f"{r.total_kw:,.0f}", f"{r.peak_kw:,.0f}") for r in study.resources]
        yield ""
        yield from _columns([("Relied on", "Kind", "Cases", "Total kW", "Peak kW"), *rows], numeric=range(2, 5))


def _row(case: Case) -> tuple[str, ...]:
    named = case.title, " ".join(case.faults)
    if not case.plan:
        return *named, *["-"] * 5, f"failed: {case.error}"
    powers = case.plan.outage_kw, case.plan.restored_kw, case.dark_kw, case.faulted_kw
    return *named, *(f"{kw:,.0f}" for kw in powers), str(len(case.plan.steps)), case.limited_by


def _columns(rows: Sequence[Sequence[str]], numeric: range) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (cell.rjust(widths[n]) if n in numeric else cell.ljust(widths[n]) for n, cell in enumerate(row))
        yield "  ".join(cells).rstrip()


def write_orders(path: Path, study: Study) -> None:
    """An index, then a page for each case. Each page says when it holds, since pages get separated."""
    cases = sorted(study.cases, key=lambda case: case.zones)
    rows = [(str(number), case.title, " ".join(case.faults)) for number, case in enumerate(cases, 1)]
    index = "\n".join(_columns([("Order", "Zone", "Fault"), *rows], numeric=range(1)))
    with path.open("w", encoding="utf-8") as file:
        file.write(printable(f"Switching orders for {_title(study)}\n\n{index}\n"))
        for number, case in enumerate(cases, 1):
            file.write("\f" + printable(_page(number, case, study)))


def _page(number: int, case: Case, study: Study) -> str:
    order = switching_order(case.plan) if case.plan else f"There is no order: {case.error}"
    return (
        f"{study.site}, order {number}: a fault anywhere in zone {case.title}\n"
        f"Holds only from the normal state, with no tags, at {study.load_level:.0%} load"
        f" and begun {study.outage_s:g} s after the trip.\n\n{order}\n"
    )
