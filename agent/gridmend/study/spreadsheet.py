"""A study as CSV, one row a case."""

import csv
import re
from pathlib import Path

from gridmend.files.text import printable
from gridmend.study.results import Case, Study

COLUMNS = (
    *("zones", "faults", "tripped", "outage_kw", "restored_kw", "dark_kw", "faulted_kw"),
    *("steps", "duration_s", "limited_by", "uses", "warnings", "error", "alike"),
    *("reach", "crew_kw", "crew_switches", "outage_customers", "dark_customers"),
)
# Where a spreadsheet could begin a formula: at the start, or after what some locales take for the separator.
_FORMULA = re.compile(r"(^|;)(?=[\s\"]*[-=+@])")


def write_csv(path: Path, study: Study) -> None:
    """With a byte-order mark, without which Excel does not read UTF-8."""
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS, quoting=csv.QUOTE_NONNUMERIC)
        writer.writeheader()
        for case in study.cases:
            writer.writerow({key: _text(cell) if isinstance(cell, str) else cell for key, cell in _row(case).items()})


def _text(cell: str) -> str:
    return _FORMULA.sub(r"\1'", printable(cell).replace("\n", " "))


def _row(case: Case) -> dict[str, str | float]:
    # A bare bus name such as 007, 1e3 or mar-1 would be turned into a number or a date.
    row: dict[str, str | float] = {"zones": f"zone {case.name}", "faults": " ".join(case.faults)}
    row["alike"] = f"zones {' '.join(case.alike)}" if case.alike else ""
    if not (plan := case.plan):
        return row | {"error": case.error or ""}
    return row | {
        "tripped": " ".join(plan.tripped),
        "outage_kw": round(plan.outage_kw, 1),
        "restored_kw": round(plan.restored_kw, 1),
        "dark_kw": round(case.dark_kw, 1),
        "faulted_kw": round(case.faulted_kw, 1),
        "steps": len(plan.steps),
        "duration_s": plan.steps[-1].at_s if plan.steps else 0,
        "limited_by": case.limited_by,
        "uses": " ".join(case.carried_kw),
        "warnings": " ".join(plan.warnings),
        "reach": "" if case.reach is None else case.reach,
        "crew_kw": case.crew_kw,
        "outage_customers": plan.outage_customers or 0,
        "dark_customers": case.dark_customers,
        "crew_switches": " ".join(plan.crew.switches) if plan.crew else "",
    }
