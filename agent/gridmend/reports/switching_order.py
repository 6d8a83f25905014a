"""A plan as a switching order for an operator to read."""

from gridmend.files.text import printable
from gridmend.grid.plan import DarkArea, Plan, Step

_HEADINGS = ("Step", "Time", "Action", "Device", "Restored", "Lowest V", "Loading", "Why")
_RIGHT_ALIGNED = (0, 1, 4, 5, 6)
_ZONES_NAMED = 4


def switching_order(plan: Plan) -> str:
    lines = [_title(plan), "", *(_table(plan.steps) if plan.steps else ["Nothing can be switched."]), ""]
    share = f" ({plan.restored_kw / plan.outage_kw:.0%})" if plan.outage_kw else ""
    lines.append(f"Restores {plan.restored_kw:,.0f} kW of {plan.outage_kw:,.0f} kW{share}.")
    lines += [_dark_line(area) for area in plan.dark]
    lines += [f"Warning: {warning}." for warning in plan.warnings]
    cut_short = "; the time limit cut the search short" if plan.cut_short else ""
    lines.append(f"Loading: {plan.loading_basis}.")
    lines.append(f"Verified in AC power flow in {plan.timing.total_s:.2f} s; optimality gap {plan.gap:.1%}{cut_short}.")
    return "\n".join(map(printable, lines))


def _title(plan: Plan) -> str:
    if plan.kind == "return-to-normal":
        return "Return to normal."
    faults = f"Fault on {', '.join(plan.faults)}" if plan.faults else "No fault"
    return f"{faults}; {', '.join(plan.tripped) or 'nothing'} tripped."


def _table(steps: tuple[Step, ...]) -> list[str]:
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
        step.action if step.value is None else f"{step.action} {step.value:+d}",
        step.device,
        f"{step.restored_kw:,.0f} kW",
        f"{step.voltage_min_pu:.3f} pu" if step.voltage_min_pu else "-",
        f"{step.loading:.0%}" if step.loading is not None else "-",
        step.why,
    )


def _dark_line(area: DarkArea) -> str:
    names = ", ".join(area.zones[:_ZONES_NAMED])
    if len(area.zones) > _ZONES_NAMED:
        names += f" and {len(area.zones) - _ZONES_NAMED} more"
    return f"Stays dark: {area.kw:,.0f} kW in {'zones' if len(area.zones) > 1 else 'zone'} {names}: {area.why}."
