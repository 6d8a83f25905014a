"""What a plan says of the load that it leaves dark."""

from dataclasses import replace

import pytest

from gridmend.grid.transitions import just_tripped
from tests.planner.test_voltage_control import regulator
from tests.support.feeders import Feeder, amps_for, plan_for


def reasons(plan):
    return [(area.cause, area.why, area.limit) for area in plan.dark if area.cause != "faulted"]


def weak_tie():
    feeder = Feeder().chain("a", 100, 2500, 300).chain("b", 100)
    return feeder.line("long", "b1", "far", km=14).tie("tie", "far", "a3")


def test_load_that_voltage_keeps_dark_says_so_only_once_the_search_is_over(tmp_path):
    assert [why for _, why, _ in reasons(plan_for(weak_tie().planner(tmp_path), "line.a1"))] == [
        "supplying it would cause low voltage at a2.1"
    ]
    plan = plan_for(weak_tie().planner(tmp_path, policy={"solve_limit_s": 1e-9}), "line.a1")
    assert reasons(plan) == [("time-limit", "solve_limit_s ended the search", None)]


@pytest.mark.parametrize(
    ("ratings", "why"),
    [
        ({"p_max_kw": 450, "q_max_kvar": 900}, "generator.g is too small to carry it, at 450 kW"),
        ({"p_max_kw": 900, "q_max_kvar": 150}, "generator.g is too small to carry it, at 150 kvar"),
    ],
)
@pytest.mark.parametrize("solve_limit_s", [15, 1e-9])
def test_a_unit_that_is_too_small_is_named_with_its_rating(tmp_path, ratings, why, solve_limit_s):
    feeder = Feeder().chain("a", 100, 0).load("a2", 600, kvar=200).add("new generator.g bus1=a2 kv=12.47 enabled=no")
    unit = {"generator.g": {"grid_forming": True, **ratings}}
    plan = plan_for(feeder.planner(tmp_path, der=unit, policy={"solve_limit_s": solve_limit_s}), "line.a1")
    assert reasons(plan) == [("limit", why, "generator.g")]


def test_a_unit_that_only_cold_load_or_its_own_report_makes_too_small(tmp_path):
    feeder = Feeder().chain("a", 100, 600).add("new generator.g bus1=a2 kv=12.47 enabled=no")
    unit = {"generator.g": {"grid_forming": True, "p_max_kw": 800, "q_max_kvar": 300}}
    planner = feeder.planner(tmp_path, der=unit, cold_load={"peak": 2.0})
    assert "at 800 kW" in reasons(plan_for(planner, "line.a1", outage_s=3600))[0][1]
    derated = replace(just_tripped(planner.network, ["line.a1"]), p_max_kw={"generator.g": 500})
    assert "at 500 kW" in reasons(planner.plan(derated))[0][1]


def test_a_unit_with_too_little_energy_is_named(tmp_path):
    feeder = Feeder().chain("a", 100, 300).add("new storage.s bus1=a2 kv=12.47 kwrated=600 kva=700 kwhrated=500")
    unit = {"storage.s": {"grid_forming": True, "p_max_kw": 600, "q_max_kvar": 300}}
    assert reasons(plan_for(feeder.planner(tmp_path, der=unit), "line.a1")) == [
        ("limit", "storage.s has too little stored energy to carry it for 4 hours", "storage.s")
    ]


def test_each_dark_part_names_its_own_limit(tmp_path):
    feeder = Feeder().chain("a", 100, 500).chain("b", 100, 500).chain("c", 100, amps=amps_for(300))
    feeder.chain("d", 100).tie("tie_c", "a2", "c1").tie("tie_d", "b2", "d1", amps=amps_for(200))
    plan = plan_for(feeder.planner(tmp_path), "line.a1", "line.b1")
    assert [limit for _, _, limit in reasons(plan)] == ["line.brk_c", "line.tie_d"]
    assert plan.gap == 0


def test_the_gap_is_not_zero_while_a_state_is_ruled_out_on_a_guess(tmp_path):
    feeder = Feeder().chain("a", 100, 500).chain("b", 100).tie("tie", "r", "b1")
    feeder.add(*(line.replace("b1", "a2") for line in regulator("reg", control="vreg=120")))
    plan = plan_for(feeder.planner(tmp_path), "line.a1")
    assert (plan.restored_kw, plan.cut_short) == (0, False)
    assert plan.gap > 0.5
