"""The agent's state as `gridmend status` prints it."""

from gridmend.files.text import printable
from gridmend.grid.names import renamed
from gridmend.messages.outbound import PlanMessage, Readiness, ReadinessReport, State
from gridmend.reports.plan_words import load_in_words
from gridmend.reports.switching_order import crew_order, switching_order

MISSED_HEARTBEATS = 3
MAX_NAMES = 12
_STANDBY = {"ready": "ready", "behind": "BEHIND: it lacks the agent's state, and would take over only as held"}


def is_stale(state: State, now_s: float) -> bool:
    return now_s - state.ts_s > MISSED_HEARTBEATS * state.heartbeat_s


def status_text(
    site_name: str,
    state: State,
    plan: PlanMessage | None,
    now_s: float,
    *,
    is_live: bool,
    standby: Readiness | None = None,
    readiness: ReadinessReport | None = None,
) -> str:
    age = f"{max(0.0, now_s - state.ts_s):,.0f} s ago"
    restored = f"{state.restored_kw:,.0f} of {state.outage_kw:,.0f} kW" if state.outage_kw else ""
    if plan and plan.plan_id != state.plan_id and (not state.incident_id or plan.incident_id != state.incident_id):
        plan = None  # the retained plan of an incident that is over
    rows = [
        ("Site", f"{site_name}, as of {age}" if is_live else f"{site_name}, OUT OF DATE: last heard {age}"),
        ("Mode", f"{state.mode}, paused" if state.paused else state.mode),
        ("Feeders", _names(tuple(f"{head} {mode}" for head, mode in state.feeder_modes.items()))),
        ("Standby", _STANDBY[standby] if standby and is_live else ""),
        ("Phase", state.phase),
        ("Waiting", state.waiting or ""),
        ("Incident", state.incident_id or ""),
        ("Faults", _names(state.faults)),
        ("Repaired", _names(state.repaired)),
        ("Tripped", _names(state.tripped)),
        ("Lost", _names(state.lost_sources)),
        ("Dark", load_in_words(state.dark_kw, state.dark_customers) if state.dark_kw else ""),
        *((reason.kind.capitalize(), f"{_names(reason.zones)}: {reason.text}") for reason in state.dark_reasons),
        ("Restored", restored),
        ("Islands", _names(state.running)),
        ("Abnormal", _names(tuple(f"{device} {position}" for device, position in state.positions.items()))),
        ("Groups", _names(tuple(f"{relay} in {group or 'an unknown one'}" for relay, group in state.groups.items()))),
        ("Tagged", _names(state.tagged)),
        *(("Tag", f"{tag.device} by {tag.by}" + f": {tag.note}" * bool(tag.note)) for tag in state.operator_tags),
        ("Blocked", _names(tuple(f"{device} {why}" for device, why in state.blocked.items()))),
        *(("ALARM", f"{alarm.text} [{alarm.code}]") for alarm in state.alarms),
        (
            "Ready",
            f"{readiness.prepared} of {readiness.zones} zones have a prepared plan"
            if readiness and readiness.preparing
            else "",
        ),
        *(("Warning", lost.text) for lost in (readiness.lost_ways_back if readiness else ())),
        ("Plan", _progress(plan, state.step) if plan else ""),
        ("Crew", f"order {state.crew.order_id}, below" if state.crew else ""),
    ]
    names = {**(readiness.names if readiness else {}), **state.names}
    lines = [f"{label:<9}{printable(renamed(' '.join(text.splitlines()), names))}" for label, text in rows if text]
    orders = [switching_order(plan) if plan else "", crew_order(state.crew, names) if state.crew else ""]
    return "\n\n".join(filter(None, ["\n".join(lines), *orders]))


def _names(names: tuple[str, ...]) -> str:
    more = f" and {len(names) - MAX_NAMES} more (see --json)" if len(names) > MAX_NAMES else ""
    return ", ".join(names[:MAX_NAMES]) + more


def _progress(plan: PlanMessage, step: int | None) -> str:
    approval = f", approved by {plan.approved_by}" if plan.approved_by else ""
    approval += f" up to step {plan.approved_through}" * bool(plan.approved_through)
    place = f", at step {step} of {len(plan.steps)}" if step and plan.status == "executing" else ""
    return f"{plan.plan_id}, {plan.status}{approval}{place}"
