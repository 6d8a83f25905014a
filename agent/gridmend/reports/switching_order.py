"""A plan as a switching order for an operator to read."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from gridmend.files.text import printable
from gridmend.grid.names import Names, renamed
from gridmend.grid.plan import CrewOrder, CrewStep, DarkArea, Plan, Step
from gridmend.messages.outbound import PlanMessage
from gridmend.reports.plan_words import (
    assurances,
    interruption_lines,
    load_in_words,
    margin_lines,
    provenance,
    some,
    wait_before,
)

_HEADINGS = ("Step", "Time", "Action", "Device", "Restored", "Lowest V", "Loading", "Why")
_RIGHT_ALIGNED = (0, 1, 4, 5, 6)
_TO_SIGN = f"Approved by: {'_' * 28}   Date and time: {'_' * 20}"


def switching_order(plan: Plan, *, issued: datetime | None = None) -> str:
    """It is dated now, unless the plan is one that the agent has published or `issued` says otherwise."""
    issued = issued or (plan.ts if isinstance(plan, PlanMessage) else datetime.now(UTC)).astimezone()
    table = _table(plan.steps, plan.names) if plan.steps else ["Nothing can be switched."]
    prose = "\n".join(_findings(plan))
    lines = [
        renamed(f"{_title(plan)}\n{provenance(plan, issued)}", plan.names),
        "",
        *table,
        "",
        renamed(prose, plan.names),
    ]
    lines += ["", _approval(plan)] * bool(plan.steps)
    lines += ["", crew_order(plan.crew, plan.names)] if plan.crew else []
    return printable("\n".join(lines))


def crew_order(order: CrewOrder, names: Names) -> str:
    title = f"{renamed(order.summary, names)}. The agent never commands the crew's steps."
    notes = [*interruption_lines(order.interruptions), *(f"Warning: {warning}." for warning in order.warnings)]
    return printable(
        "\n".join([title, "", *_table(order.steps, names), "", renamed("\n".join(notes), names), "", _TO_SIGN])
    )


def _title(plan: Plan) -> str:
    if plan.kind == "return-to-normal":
        return "Return to normal."
    if plan.kind == "relief":
        return f"Relief of {plan.relieves}."
    faults = f"Fault on {', '.join(plan.faults)}" if plan.faults else "No fault"
    return f"{faults}; {', '.join(plan.tripped) or 'nothing'} tripped."


def _findings(plan: Plan) -> Iterator[str]:
    if plan.kind != "relief":
        share = f" ({plan.restored_kw / plan.outage_kw:.0%})" if plan.outage_kw else ""
        customers = (
            f", and {plan.restored_customers:,} of {plan.outage_customers:,} customers" if plan.outage_customers else ""
        )
        yield f"Restores {plan.restored_kw:,.0f} kW of {plan.outage_kw:,.0f} kW{share}{customers}."
    yield from map(_dark_line, plan.dark)
    yield from interruption_lines(plan.interruptions) if plan.steps else ()
    yield from (f"Warning: {warning}." for warning in plan.warnings)
    yield from margin_lines(plan.steps)
    yield from assurances(plan)
    yield f"Loading: {plan.loading_basis}."
    if plan.kind != "isolation":  # which opens only dark switches, and needs no power flow
        when = "before the fault" if plan.prepared == "used" else f"in {plan.timing.total_s:.2f} s"
        cut_short = "; the time limit cut the search short" if plan.cut_short else ""
        yield f"Verified in AC power flow {when}; optimality gap {plan.gap:.1%}{cut_short}."


def _approval(plan: Plan) -> str:
    if not (isinstance(plan, PlanMessage) and plan.approved_by):
        return _TO_SIGN
    return f"Approved by: {plan.approved_by}" + f", up to step {plan.approved_through}" * bool(plan.approved_through)


def _table(steps: Sequence[Step], names: Names) -> list[str]:
    rows = [_HEADINGS, *(_row(number, step, names) for number, step in enumerate(steps, 1))]
    widths, lines = [max(map(len, column)) for column in zip(*rows, strict=True)], []
    for number, row in enumerate(rows):
        if number and (wait := wait_before(steps, number)):
            lines.append(f"{'>>>':>{widths[0]}}  {wait}")
        cells = (
            cell.rjust(width) if column in _RIGHT_ALIGNED else cell.ljust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        lines.append("  ".join(cells).rstrip())
    return lines


def _row(number: int, step: Step, names: Names) -> tuple[str, ...]:
    return (
        str(number),
        f"{step.at_s:,.0f} s" if step.at_s >= 100 else f"{step.at_s:.3g} s",
        f"CREW: {step.operation}" if isinstance(step, CrewStep) and step.by == "crew" else step.operation,
        names.get(step.device, step.device),
        f"{step.restored_kw:,.0f} kW",
        f"{step.voltage_min_pu:.3f} pu" if step.voltage_min_pu else "-",
        f"{step.loading:.0%}" if step.loading is not None else "-",
        renamed(step.why, names),
    )


def _dark_line(area: DarkArea) -> str:
    zones = f"zone{'s' * (len(area.zones) > 1)} {some(area.zones)}"
    return f"Stays dark: {load_in_words(area.kw, area.customers)} in {zones}: {area.why}."
