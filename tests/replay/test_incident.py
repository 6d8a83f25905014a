import math

import pytest

from gridmend.dss.loading.reader import load_site
from gridmend.grid.plan import Plan, Step
from gridmend.grid.transitions import just_tripped
from gridmend.replay.incident import incident_from_plan
from gridmend.sim.demo_site import DEMO_SITE

STEPS = (
    Step(at_s=5, device="line.sw_market", action="open"),
    Step(at_s=10, device="line.sw_hospital", action="open"),
    Step(at_s=15, device="line.sw_docks", action="open"),
    Step(at_s=21, device="line.tie_docks", action="close"),
    Step(at_s=30, device="line.tie_hospital", action="close", voltage_min_pu=0.99, loading=0.8),
    Step(at_s=180, device="line.sw_hospital", action="close"),
)


@pytest.fixture(scope="module")
def network():
    return load_site(DEMO_SITE)[0]


def incident_after(network, outage_s, steps=STEPS):
    snapshot = just_tripped(network, ["line.mill_road"], outage_s=outage_s)
    return incident_from_plan(network, snapshot, Plan(steps=steps, outage_s=outage_s))


def test_milestones_count_from_the_trip(network):
    assert incident_after(network, 0).milestones == ((60, 800, 91), (180, 1400, 316), (300, 1400, 316))
    assert incident_after(network, 40).milestones == ((60, 0, 0), (180, 800, 91), (300, 1400, 316))


def test_moved_load_loses_minutes_but_is_no_part_of_the_outage(network):
    incident = incident_after(network, 0)
    assert (incident.outage_kw, incident.outage_customers) == (2050, 508)
    hospital, market, docks, never = 91 * 30, 225 * 180, 2 * 6, 192 * 300
    assert incident.customer_minutes_lost == pytest.approx((hospital + market + docks + never) / 60)


def test_each_pickup_makes_a_bump_that_follows_the_cold_load_curve(network):
    samples = incident_after(network, 0).samples
    assert [sample.demand_kw for sample in samples if sample.at_s == 30] == [0, 1600]
    hospital_kw = 800 * (1 + math.exp(-2))
    assert [sample.demand_kw for sample in samples if sample.at_s == 180] == pytest.approx(
        [hospital_kw, hospital_kw + 1200]
    )
    assert [sample.at_s for sample in samples] == sorted(sample.at_s for sample in samples)


def test_it_holds_the_network_before_and_after_and_the_figures_of_each_step(network):
    incident = incident_after(network, 0)
    assert incident.before.positions == {"line.brk_mill": "open"}
    assert incident.after.positions["line.tie_hospital"] == "closed"
    assert incident.operations[4][-3:] == (800, 0.99, 0.8)


def test_a_plan_without_steps_restores_nothing(network):
    incident = incident_after(network, 0, ())
    assert (incident.restored_kw, incident.customer_minutes_lost) == (0, 508 * 5)
