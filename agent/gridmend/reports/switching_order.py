"""A plan as a switching order for an operator to read."""

from collections.abc import Sequence

from gridmend.files.text import printable
from gridmend.grid.plan import CrewOrder, CrewStep, DarkArea, Plan, Step

_HEADINGS = ("Step", "Time", "Action", "Device", "Restored", "Lowest V", "Loading", "Why")
_RIGHT_ALIGNED = (0, 1, 4, 5, 6)
_NAMED = 4


def switching_order(plan: Plan) -> str:
    lines = [_title(plan), "", *(_table(plan.steps) if plan.steps else ["Nothing can be switched."]), ""]
    share = f" ({plan.restored_kw / plan.outage_kw:.0%})" if plan.outage_kw else ""
    lines += (
        [] if plan.kind == "relief" else [f"Restores {plan.restored_kw:,.0f} kW of {plan.outage_kw:,.0f} kW{share}."]
    )
    lines += [_dark_line(area) for area in plan.dark]
    lines += [f"Warning: {warning}." for warning in plan.warnings]
    lines += assurances(plan)
    cut_short = "; the time limit cut the search short" if plan.cut_short else ""
    lines.append(f"Loading: {plan.loading_basis}.")
    lines.append(f"Verified in AC power flow in {plan.timing.total_s:.2f} s; optimality gap {plan.gap:.1%}{cut_short}.")
    return "\n".join(map(printable, [*lines, *(["", crew_order(plan.crew)] if plan.crew else [])]))


def crew_order(order: CrewOrder) -> str:
    lines = [f"{order.summary}. The agent never commands the crew's steps.", "", *_table(order.steps)]
    return "\n".join(map(printable, [*lines, *(f"Warning: {warning}." for warning in order.warnings)]))


def assurances(plan: Plan) -> list[str]:
    """What the plan was held to, beyond voltage and ratings at the present load."""
    return [*_outlook_lines(plan), *_protection_lines(plan)]


def _outlook_lines(plan: Plan) -> list[str]:
    """One that does not hold is among the warnings."""
    return (
        [f"Holds for the load of the next {plan.outlook.hours:g} hours."] if plan.outlook and plan.outlook.holds else []
    )


def _protection_lines(plan: Plan) -> list[str]:
    if not (check := plan.protection):
        return []
    if not check.checked:
        return ["Protection: NOT CHECKED, as the site has no settings."]
    lines = ["Protection: checked" + (f", but not for {_some(check.unchecked)}." if check.unchecked else ".")]
    if reach := check.reach:
        lines.append(f"Least reach: {reach.fault_at} draws {reach.margin:.2f} times the pickup of {reach.device}.")
    return lines


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)


def _title(plan: Plan) -> str:
    if plan.kind == "return-to-normal":
        return "Return to normal."
    if plan.kind == "relief":
        return f"Relief of {plan.relieves}."
    faults = f"Fault on {', '.join(plan.faults)}" if plan.faults else "No fault"
    return f"{faults}; {', '.join(plan.tripped) or 'nothing'} tripped."


def _table(steps: Sequence[Step]) -> list[str]:
    rows = [_HEADINGS, *(_row(number, step) for number, step in enumerate(steps, 1))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligned = (
        [
            cell.rjust(width) if column in _RIGHT_ALIGNED else cell.ljust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        for row in rows
    )
    return ["  ".join(cells).rstrip() for cells in aligned]


def _row(number: int, step: Step) -> tuple[str, ...]:
    return (
        str(number),
        f"{step.at_s:,.0f} s" if step.at_s >= 100 else f"{step.at_s:.3g} s",
        f"CREW: {step.operation}" if isinstance(step, CrewStep) and step.by == "crew" else step.operation,
        step.device,
        f"{step.restored_kw:,.0f} kW",
        f"{step.voltage_min_pu:.3f} pu" if step.voltage_min_pu else "-",
        f"{step.loading:.0%}" if step.loading is not None else "-",
        step.why,
    )


def _dark_line(area: DarkArea) -> str:
    names = _some(area.zones)
    return f"Stays dark: {area.kw:,.0f} kW in {'zones' if len(area.zones) > 1 else 'zone'} {names}: {area.why}."
