"""What an agent would say about Millbrook, for tests that play the agent."""

import time

from gridmend.grid.plan import DarkArea, Step
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import Notice, PlanMessage, State

TOKEN = "a-token-for-the-tests"
MARKUP = """<img src=x onerror="document.title='run'"></script>&amp;"""

STEPS = (
    Step(at_s=3, device="line.sw_market", action="open", why="isolate the fault"),
    Step(at_s=6, device="line.sw_hill", action="open", why="isolate the fault"),
    Step(at_s=9, device="line.tie_hospital", action="close", restored_kw=900, voltage_min_pu=0.962, loading=0.87),
    Step(at_s=49, device="generator.hill_diesel", action="start", wait_s=37, restored_kw=1300, voltage_min_pu=0.97),
)
FAULTED = DarkArea(zones=("mill1",), kw=300, cause="faulted", why="it holds the fault")
TRIPPED = {
    "incident_id": "i1",
    "faults": ("line.mill_road",),
    "tripped": ("line.brk_mill",),
    "positions": {"line.brk_mill": "open"},
    "outage_kw": 2050,
    "dark_kw": 2050,
}


def state(phase="normal", at_s=None, **fields):
    # The long heartbeat keeps the view fresh however slow the machine is.
    fields = {"mode": "advisory", "heartbeat_s": 600} | fields
    return State(ts=timestamp(time.time() if at_s is None else at_s), phase=phase, **fields)


def awaiting(plan_id="p1", **fields):
    return state("awaiting-approval", **TRIPPED | {"plan_id": plan_id, "step": 1} | fields)


def plan(status="proposed", plan_id="p1", **fields):
    fields = {"steps": STEPS, "outage_kw": 2050, "restored_kw": 1300, "dark": (FAULTED,)} | fields
    return PlanMessage(ts=timestamp(time.time()), plan_id=plan_id, status=status, **fields)


def notice(text, code="note", severity="info", **fields):
    return Notice(ts=timestamp(time.time()), code=code, severity=severity, text=text, **fields)
