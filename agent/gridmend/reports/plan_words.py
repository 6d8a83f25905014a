"""What every form of a switching order says, in words: waits, who is interrupted, margins and what was checked."""

import math
from collections.abc import Sequence
from datetime import datetime

from gridmend.grid.plan import Interruption, Plan, Step
from gridmend.reports.chart import duration

_NAMED = 4


def some(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def load_in_words(kw: float, customers: int | None) -> str:
    return f"{kw:,.0f} kW" + ("" if customers is None else f" ({counted(customers, 'customer')})")


def wait_before(steps: Sequence[Step], number: int) -> str | None:
    """The wait before a step, counted from 1. A crew times it from the last step, so it is the whole interval."""
    step = steps[number - 1]
    if not step.wait_s:
        return None
    wait_s = math.ceil(round(step.at_s - (steps[number - 2].at_s if number > 1 else 0.0), 3))
    wait_s = wait_s if wait_s < 3600 else 60 * math.ceil(wait_s / 60)  # hours are shown to the minute
    return f"Wait at least {duration(wait_s)}{f' after step {number - 1}' * (number > 1)}, for cold load to decay."


def interruption_lines(cuts: Sequence[Interruption] | None) -> list[str]:
    """Nothing for a plan that does not say."""
    if cuts is None:
        return []
    return list(map(_interruption, cuts)) or ["Interrupts nobody who has supply."]


def _interruption(cut: Interruption) -> str:
    if cut.to_step is None or cut.dark_s is None:
        span = f"from step {cut.from_step}"
    else:
        span = f"from step {cut.from_step} to step {cut.to_step}, about {duration(math.ceil(cut.dark_s))}"
    priority = f" Priority load: {some(cut.priority_loads)}." if cut.priority_loads else ""
    zones = f"zone{'s' * (len(cut.zones) > 1)} {some(cut.zones)}"
    return f"Interrupts {load_in_words(cut.kw, cut.customers)} in {zones}, {span}.{priority}"


def margin_lines(steps: Sequence[Step]) -> list[str]:
    numbered, found = list(enumerate(steps, 1)), []
    if loaded := [(number, step) for number, step in numbered if step.loading and step.loading_at]:
        number, step = max(loaded, key=lambda pair: pair[1].loading or 0.0)
        found.append(f"{step.loading_at} at {step.loading:.0%} of its limit after step {number}")
    if fed := [(number, step) for number, step in numbered if step.voltage_min_pu and step.voltage_min_at]:
        number, step = min(fed, key=lambda pair: pair[1].voltage_min_pu or 0.0)
        found.append(f"{step.voltage_min_pu:.3f} pu at bus {step.voltage_min_at} after step {number}")
    return [f"Tightest margins: {'; '.join(found)}."] if found else []


def assurances(plan: Plan) -> list[str]:
    """What the plan was held to, beyond voltage and ratings at the present load. A failed outlook is a warning."""
    outlook = plan.outlook
    lines = [f"Holds for the load of the next {outlook.hours:g} hours."] if outlook and outlook.holds else []
    if not (check := plan.protection):
        return lines
    if not check.checked:
        return [*lines, "Protection: NOT CHECKED, as the site has no settings."]
    lines.append("Protection: checked" + (f", but not for {some(check.unchecked)}." if check.unchecked else "."))
    if reach := check.reach:
        lines.append(f"Least reach: {reach.fault_at} draws {reach.margin:.2f} times the pickup of {reach.device}.")
    return lines


def provenance(plan: Plan, issued: datetime) -> str:
    site = f" for {plan.site}" if plan.site else ""
    begins = f" It holds only from {plan.begins}." if plan.begins else ""
    return f"Issued {issued:%Y-%m-%d %H:%M %Z}{site}, on model version {plan.model_version or 'unknown'}.{begins}"
