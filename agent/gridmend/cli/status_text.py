"""The agent's state as `gridmend status` prints it."""

from gridmend.grid.text import printable
from gridmend.messages.outbound import PlanMessage, State

MISSED_HEARTBEATS = 3
MAX_NAMES = 12


def is_stale(state: State, now_s: float) -> bool:
    return now_s - state.ts_s > MISSED_HEARTBEATS * state.heartbeat_s


def status_text(site_name: str, state: State, plan: PlanMessage | None, now_s: float, *, is_live: bool) -> str:
    age = f"{max(0.0, now_s - state.ts_s):,.0f} s ago"
    restored = f"{state.restored_kw:,.0f} of {state.outage_kw:,.0f} kW" if state.outage_kw else ""
    rows = [
        ("Site", f"{site_name}, as of {age}" if is_live else f"{site_name}, OUT OF DATE: last heard {age}"),
        ("Mode", f"{state.mode}, paused" if state.paused else state.mode),
        ("Phase", state.phase),
        ("Waiting", state.waiting or ""),
        ("Incident", state.incident_id or ""),
        ("Faults", _names(state.faults)),
        ("Tripped", _names(state.tripped)),
        ("Lost", _names(state.lost_sources)),
        ("Dark", f"{state.dark_kw:,.0f} kW" if state.dark_kw else ""),
        ("Restored", restored),
        ("Islands", _names(state.running)),
        ("Abnormal", _names(tuple(f"{device} {position}" for device, position in state.positions.items()))),
        ("Tagged", _names(state.tagged)),
        ("Blocked", _names(tuple(f"{device} {why}" for device, why in state.blocked.items()))),
        *(("ALARM", f"{alarm.text} [{alarm.code}]") for alarm in state.alarms),
    ]
    lines = [f"{label:<9}{text}" for label, text in rows if text]
    if plan and plan.plan_id == state.plan_id:
        lines += _plan_lines(plan, state.step)
    return "\n".join(printable(" ".join(line.split("\n"))) for line in lines)


def _names(names: tuple[str, ...]) -> str:
    more = f" and {len(names) - MAX_NAMES} more (see --json)" if len(names) > MAX_NAMES else ""
    return ", ".join(names[:MAX_NAMES]) + more


def _plan_lines(plan: PlanMessage, present_step: int | None) -> list[str]:
    approval = f", approved by {plan.approved_by}" if plan.approved_by else ""
    lines = ["", f"Plan {plan.plan_id}: {plan.kind}, {plan.status}{approval}; restores {plan.restored_kw:,.0f} kW"]
    orders = [" ".join(str(part) for part in (s.action, s.device, s.value) if part is not None) for s in plan.steps]
    width = max(map(len, orders), default=0)
    for number, (step, order) in enumerate(zip(plan.steps, orders, strict=True), 1):
        marker = ">" if number == present_step else " "
        lines.append(f"{marker}{number:>3} {step.at_s:>6.0f} s  {order:<{width}}  {step.why}".rstrip())
    lines += [f"Stays dark: {area.kw:,.0f} kW, {area.why}" for area in plan.dark]
    return lines + [f"Warning: {warning}" for warning in plan.warnings]
