"""How often one plan gets ieee-9500 all the way back to normal, after a fault in each zone and its repair.

python -m benchmarks.returns --feeders FOLDER
"""

import argparse
import os
from dataclasses import replace
from pathlib import Path

from benchmarks.planner import LARGE_SITE, every_zone
from gridmend.dss.loading.reader import load_model
from gridmend.grid.site_file import read_site
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds
from gridmend.grid.transitions import after_steps
from gridmend.planner import Planner

REPAIR_S = 6 * 3600


def repaired(planner: Planner, tripped: Snapshot) -> Snapshot:
    """Hours after the restoration. The generation in live zones has reconnected."""
    network = planner.network
    end = after_steps(network, tripped, planner.plan(tripped).steps)
    live = feeds(network, end)
    return replace(
        end,
        now_s=end.now_s + REPAIR_S,
        faults=frozenset(),
        lost_sources=frozenset(),
        restored=frozenset(),
        outage=frozenset(end.dark_since),
        restorable=frozenset(range(len(network.zones))),
        generation_off=frozenset(der for der in end.generation_off if network.ders[der].zone not in live),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--feeders", type=Path, default=os.environ.get("GRIDMEND_FEEDERS"), help="the public systems")
    site = read_site(parser.parse_args().feeders / LARGE_SITE)
    listed = site.closed_transition.model_copy(update={"switches": ("line.*_sw",)})
    lower = site.limits.model_copy(update={"voltage_min_pu": 0.9})
    for title, changes in (
        ("as it is", {}),
        ("with closed transitions", {"closed_transition": listed}),
        ("with a lowest voltage of 0.90 pu", {"limits": lower}),
    ):
        planner = Planner(*load_model(site.model_copy(update=changes)))
        plans = [planner.plan_return(repaired(planner, state)) for state in every_zone(planner).values()]
        partial = [plan for plan in plans if any("stays out of its normal state" in it for it in plan.warnings)]
        dark = sum(plan.restored_kw < plan.outage_kw for plan in plans)
        print(f"{title}: {len(plans) - len(partial)} of {len(plans)} are whole, and {dark} leave load dark", flush=True)


if __name__ == "__main__":
    main()
