"""The public API, which `gridmend` itself exports."""

from collections.abc import Sequence
from pathlib import Path

from gridmend.files.errors import InputError
from gridmend.grid.plan import DarkArea, Plan, Step
from gridmend.grid.transitions import just_tripped
from gridmend.planner import Planner
from gridmend.replay import Replay, replay
from gridmend.reports.switching_order import switching_order

__all__ = [
    "DarkArea",
    "InputError",
    "Plan",
    "Planner",
    "Replay",
    "Step",
    "load_site",
    "plan",
    "replay",
    "switching_order",
]


def load_site(site: Path | str) -> Planner:
    """Loads a site file and its model, once for any number of plans."""
    return Planner.open(site)


def plan(
    site: Planner | Path | str, faults: Sequence[str] | str, *, tripped: Sequence[str] | str = (), outage_s: float = 0.0
) -> Plan:
    """A verified plan for faults in the normal state. By default the protection above each fault has tripped."""
    planner = site if isinstance(site, Planner) else load_site(site)
    faults, tripped = ([names] if isinstance(names, str) else names for names in (faults, tripped))
    return planner.plan_with_crew(just_tripped(planner.network, faults, tripped, outage_s))
