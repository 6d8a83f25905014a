"""Prepares the plan for a fault in one zone."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from gridmend.grid.consequences import priority_loads
from gridmend.grid.contingencies import faults_in
from gridmend.grid.isolation import faulted_area, switches_to_isolate
from gridmend.grid.network import Network
from gridmend.grid.plan import Plan, Step
from gridmend.grid.prepared import LOAD_BAND, Exposure, Prepared
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import after_steps, just_tripped

LOCATING_S = 10.0  # a location seldom takes longer, and the load is that much colder
SPARE_S = 120.0
SPARE_LOADS = (LOAD_BAND[1], 1.04, 1.03, 1.02, 1.01, 1.0)  # a plan gets the first of these that it bears

Check = Callable[[Snapshot, Sequence[Step]], list[str]]


def after_a_fault_in(network: Network, state: Snapshot, zone: int) -> Snapshot:
    """The state from which the agent would plan."""
    start = just_tripped(network, faults_in(network, state, zone), outage_s=LOCATING_S, start=state)
    if network.site.policy.isolation == "command":
        return start
    return replace(start, positions={**start.positions, **dict.fromkeys(switches_to_isolate(network, start), "open")})


def with_its_margin(network: Network, start: Snapshot, plan: Plan, check: Check) -> Prepared:
    """Real load is never quite what was planned for. A plan that is known to bear more needs no check at the fault."""
    dark_since = {load: since_s - SPARE_S * (load in start.outage) for load, since_s in start.dark_since.items()}
    for growth in SPARE_LOADS if start.load_scale else (1.0,):
        load_scale = {zone: growth * start.load_scale.get(zone, 1.0) for zone in range(len(network.zones))}
        harder = replace(start, load_scale=load_scale, dark_since=dark_since)
        is_harder = growth > 1 or network.site.cold_load.full_after_s > LOCATING_S
        if is_harder and not (plan.steps and check(harder, plan.steps)):
            return Prepared(start, plan, growth, SPARE_S)
    return Prepared(start, plan)


def exposure(network: Network, state: Snapshot, zone: int, prepared: Prepared) -> Exposure:
    start, plan = prepared.start, prepared.plan
    end = after_steps(network, start, plan.steps)
    lost = start.dark_since.keys() - state.dark_since.keys()
    dark, area = lost & end.dark_since.keys(), faulted_area(network, end)
    faulted = {load for load in dark if network.loads[load].zone in area}
    stranded_zones = {network.zones[network.loads[load].zone].name for load in dark - faulted}
    causes = sorted((it for it in plan.dark if not stranded_zones.isdisjoint(it.zones)), key=lambda it: -it.kw)
    return Exposure(
        zone=network.zones[zone].name,
        fault=faults_in(network, state, zone)[0],
        outage_kw=round(start.total_kw(network, lost), 1),
        outage_customers=network.customers(lost),
        dark_kw=round(start.total_kw(network, dark), 1),
        dark_customers=network.customers(dark),
        faulted_kw=round(start.total_kw(network, faulted), 1),
        priority_dark=priority_loads(network, dark),
        why=tuple(dict.fromkeys(it.why for it in causes)),
        steps=len(plan.steps),
    )
