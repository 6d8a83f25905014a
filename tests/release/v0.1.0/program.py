"""A user's program for release 0.1.0. It uses every name in that release's docs/python-api.md, and is never edited."""

import json
import sys
from datetime import UTC
from pathlib import Path

import gridmend
from gridmend import DarkArea, InputError, Plan, Planner, Replay, Step

folder = Path(sys.argv[1])
site = gridmend.load_site(site=folder / "site.toml")
print(isinstance(site, Planner), len(site.network.switches), len(site.network.loads), len(site.network.zones))

plan = gridmend.plan(site=site, faults=["line.mill_road"], tripped=["line.brk_mill"], outage_s=0)
print(isinstance(plan, Plan), plan.format, plan.faults, plan.tripped, plan.outage_kw, plan.restored_kw >= 1800)
print(all(isinstance(step, Step) for step in plan.steps), plan.steps[0].action, plan.steps[0].at_s > 0)
print([(isinstance(area, DarkArea), area.cause, area.kw) for area in plan.dark])
print(Plan.model_validate_json(plan.model_dump_json()) == plan, "line.sw_market" in gridmend.switching_order(plan=plan))
print(gridmend.plan(str(folder / "site.toml"), "line.park_road").tripped)

run = gridmend.replay(
    site=folder / "site.toml",
    log=str(folder / "logs" / "storm.csv"),
    approve=True,
    timezone=UTC,
    date_order=None,
    decimal_mark=None,
)
print(isinstance(run, Replay), run.commands[0].action, run.commands[0].device, run.differences, run.skipped_lines)
print([(incident.faults, incident.outage_kw) for incident in run.incidents])
print(json.loads(json.dumps(run.summary()))["format"])

try:
    gridmend.plan(site, ["line.nowhere"])
except InputError as error:
    print("line.nowhere" in str(error))
