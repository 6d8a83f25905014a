"""Estimates SAIDI and SAIFI from a study of single faults, with the agent and without it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

from gridmend.dss.loading.zoning import matching
from gridmend.grid.laterals import laterals
from gridmend.grid.network import Network
from gridmend.grid.plan import Plan
from gridmend.grid.site import Reliability
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds, supplied_loads
from gridmend.study.results import Case, Estimate, Indices

Spell = tuple[int, float]  # customers, and the seconds for which they are dark


def estimate(network: Network, start: Snapshot, cases: Iterable[Case]) -> Estimate | None:
    """None unless the site gives failure rates, and every live zone has a plan."""
    settings, fused, live = network.site.reliability, laterals(network), feeds(network, start)
    plans = {case.zones[0]: case.plan for case in cases if case.plan and len(case.zones) == 1}
    trunk = [zone for zone in live if zone not in fused.host_of]
    customers = network.customers(supplied_loads(network, start))
    if settings is None or not customers or any(network.zones[zone].name not in plans for zone in trunk):
        return None
    rates, unmeasured = _faults_per_year(network, settings)
    behind_fuses = [
        (rates[zone], [(count, 3600 * settings.repair_hours)])
        for zone, count in _behind_fuses(network).items()
        if zone in live
    ]

    def indices(*, has_agent: bool) -> Indices:
        spells = (_spells(network, settings, plans[network.zones[zone].name], has_agent) for zone in trunk)
        faults = [*zip((rates[zone] for zone in trunk), map(list, spells), strict=True), *behind_fuses]
        counted = [
            (rate * count, dark_s) for rate, found in faults for count, dark_s in found if dark_s > settings.sustained_s
        ]
        return Indices(
            saidi_minutes=round(sum(share * dark_s for share, dark_s in counted) / 60 / customers, 2),
            saifi=round(sum(share for share, _ in counted) / customers, 4),
        )

    return Estimate(
        customers=customers,
        faults_per_year=round(sum(rates[zone] for zone in live), 3),
        lines_without_length=unmeasured,
        with_agent=indices(has_agent=True),
        without_agent=indices(has_agent=False),
    )


def _faults_per_year(network: Network, settings: Reliability) -> tuple[Mapping[int, float], int]:
    """By zone, and how many primary lines have no rate for want of a length."""
    rates: dict[str, float | None] = {}
    for name, branch in network.branches.items():
        is_primary = all(network.buses[bus].kv >= network.site.limits.min_kv for bus in branch.buses)
        if name.startswith("line.") and is_primary and name not in network.drawn_switches and branch.normally_closed:
            rates[name] = None if branch.km is None else branch.km * settings.faults_per_km_year
    for pattern, rate in settings.faults_per_year.items():
        rates |= dict.fromkeys(sorted(matching(network.elements, [pattern])), rate)
    by_zone: dict[int, float] = defaultdict(float)
    for name, own in rates.items():
        for zone in (zones := network.zones_of(name)):
            by_zone[zone] += (own or 0.0) / len(zones)
    return by_zone, sum(own is None for own in rates.values()) if settings.faults_per_km_year else 0


def _behind_fuses(network: Network) -> dict[int, int]:
    """For each lateral's zone, the customers that its fuse carries."""
    fused = laterals(network)
    counts = {zone: network.customers(network.zones[zone].loads) for zone in fused.fuse_of}
    for zone in reversed(counts):
        if (above := network.switches[fused.fuse_of[zone]].across(zone)) in counts:
            counts[above] += counts[zone]
    return counts


def _spells(network: Network, settings: Reliability, plan: Plan, has_agent: bool) -> Iterator[Spell]:
    """Without the agent, people restore the same customers, only later."""
    repair_s = 3600 * settings.repair_hours
    by_hand_s, restored, settles = min(3600 * settings.manual_switching_hours, repair_s), 0, 0
    for step in plan.steps:
        by_agent_s = plan.outage_s + step.at_s + settles * network.site.policy.settle_s
        yield (step.restored_customers or 0) - restored, by_agent_s if has_agent else by_hand_s
        restored, settles = step.restored_customers or 0, settles + (step.action in ("close", "start"))
    with_crew = (plan.crew.steps[-1].restored_customers or 0) if plan.crew else restored
    yield with_crew - restored, by_hand_s
    yield (plan.outage_customers or 0) - with_crew, repair_s
    yield from ((cut.customers, cut.dark_s or 0.0) for cut in plan.interruptions or ())
